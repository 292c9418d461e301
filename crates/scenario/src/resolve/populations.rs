//! Populations: their roles, devices and addresses.

use freshet_base::error::Result;
use freshet_wire::udp;

use super::files::Files;
use super::{Options, default_name, devices, error_at, tcp, tunnel, workload};
use crate::document::Document;
use crate::kinds::{Host, Kind, MacAddress};
use crate::public::first_public;
use crate::section::Key;
use crate::syntax::url::PortGiven;
use crate::syntax::{quote, suggest};
use crate::{Addresses, Endpoints, Macs, NextHop, Population, Ports, Role, Transport, document};

const CLIENTS_ONLY: &str = "only a client opens connections";

pub fn resolve(
    document: &Document,
    files: &mut Files,
    options: Options,
) -> Result<Vec<Population>> {
    let tables = &document.population.0;
    if tables.is_empty() {
        let cure = "add [population] with `local` and `to`, or with `listen`";
        let problem = format!("there is no population: {cure}");
        return Err(error_at(&document.source, problem));
    }
    let roles: Vec<Role> = tables.iter().map(role).collect::<Result<_>>()?;
    let mut populations = Vec::new();
    for (index, (keys, &role)) in tables.iter().zip(&roles).enumerate() {
        let ephemeral = Ports::ephemeral(keys.tcp.dialect_over(&document.tcp));
        let (mut local, remote) = endpoints(keys, role, ephemeral, options)?;
        let device = device(document, keys)?;
        let tunnel = tunnel::resolve(document, keys, (role, device), options)?;
        let has_link = tunnel.is_none_or(|it| it.kind.carries_ethernet());
        let macs = keys.macs.get().unwrap_or(Macs::Shared);
        if macs == Macs::PerAddress && !has_link {
            return Err(keys
                .macs
                .error("GTP-U carries no MAC addresses: leave this out"));
        }
        let mtu = devices::mtu(&document.device.0[device]);
        let mtu = tunnel.map_or(mtu, |it| it.inner_mtu(mtu));
        let largest = udp::largest_payload(!local.addresses.is_v4(), mtu).into();
        let workload = workload::resolve(keys, &document.workload, (role, largest), files)?;
        let tcp = match workload.uses(Transport::Tcp) {
            true => tcp::resolve(&keys.tcp, &document.tcp)?,
            false => tcp::unused(&keys.tcp, &document.tcp),
        };
        let weight = keys.weight.get_if(role == Role::Client, CLIENTS_ONLY);
        let mut population = Population {
            name: (keys.name.get()).unwrap_or_else(|| default_name(&roles, index)),
            device,
            weight: weight.unwrap_or(1) as u32,
            next_hop: match has_link {
                true => next_hop(
                    (&keys.gateway, &keys.gateway_mac),
                    &mut local.addresses,
                    options,
                )?,
                false => NextHop::OnLink,
            },
            tunnel,
            macs,
            local,
            remote,
            dscp: keys.dscp.get().unwrap_or(0) as u8,
            workload,
            tcp,
        };
        take_ports(keys, &mut population)?;
        for earlier in &populations {
            require_distinct(keys, &population, earlier)?;
            tunnel::require_consistent(keys, &population, earlier)?;
        }
        populations.push(population);
    }
    Ok(populations)
}

fn role(keys: &document::Population) -> Result<Role> {
    keys.listen.exclude(&keys.to)?;
    match (keys.to.is_set(), keys.listen.is_set()) {
        (true, _) => Ok(Role::Client),
        (_, true) => Ok(Role::Server),
        _ => Err(error_at(
            &keys.source,
            "give `to` for a client, or `listen` for a server: there is no default target",
        )),
    }
}

fn device(document: &Document, keys: &document::Population) -> Result<usize> {
    let devices = &document.device.0;
    let names: Vec<String> = devices.iter().filter_map(|d| d.name.get()).collect();
    let names: Vec<&str> = names.iter().map(String::as_str).collect();
    match (keys.device.get(), devices.len()) {
        (_, 0) => Err(error_at(
            &document.source,
            "there is no device: add [device] with `dev`",
        )),
        (None, 1) => Ok(0),
        (None, _) => Err(error_at(
            &keys.source,
            "there are several devices: give each a `name`, and this population a `device`",
        )),
        (Some(name), _) => (devices.iter())
            .position(|device| device.name.get().as_ref() == Some(&name))
            .ok_or_else(|| {
                let hint = suggest(&name, &names);
                (keys.device).error(format!("no device is named {}: {hint}", quote(&name)))
            }),
    }
}

fn endpoints(
    keys: &document::Population,
    role: Role,
    ephemeral: Ports,
    options: Options,
) -> Result<(Endpoints, Option<Endpoints>)> {
    let key = keys.to.or(&keys.listen);
    let service = key.get().ok_or_else(|| key.error("missing"))?.endpoints;
    guard(key, &service.addresses, options)?;
    if role == Role::Server {
        keys.local.skip("a server's addresses are in `listen`");
        keys.local_ports.skip("a server's ports are in `listen`");
        return Ok((service, None));
    }
    let missing = || key.error("a client also needs `local` (--local), its source addresses");
    let addresses = keys.local.get().ok_or_else(missing)?;
    guard(&keys.local, &addresses, options)?;
    require_family(key, &service.addresses, &addresses)?;
    let addresses = addresses.without(&service.addresses).ok_or_else(|| {
        let shared = addresses.first();
        let problem = format!("{shared} is both a source and a target: give another source");
        keys.local.error(problem)
    })?;
    let ports = keys.local_ports.get().unwrap_or(ephemeral);
    Ok((Endpoints { addresses, ports }, Some(service)))
}

/// Where `to` or `listen` has no port, the conversations must have their own.
fn take_ports(keys: &document::Population, population: &mut Population) -> Result<()> {
    let key = keys.to.or(&keys.listen);
    let own = population
        .workload
        .protocol
        .script()
        .and_then(|it| it.port_range());
    match (own, key.get().map(|it| it.port)) {
        (Some(ports), _) => {
            population
                .remote
                .as_mut()
                .unwrap_or(&mut population.local)
                .ports = ports
        }
        (None, Some(PortGiven::No(problem))) => return Err(key.error(problem)),
        (None, _) => {}
    }
    Ok(())
}

/// A `gateway`, and its `gateway_mac`.
pub type HopKeys<'a> = (&'a Key<Host>, &'a Key<MacAddress>);

/// A gateway inside the `local` block is taken out of it.
pub fn next_hop((key, mac): HopKeys, local: &mut Addresses, options: Options) -> Result<NextHop> {
    key.exclude(mac)?;
    let Some(gateway) = key.get() else {
        return Ok(mac.get().map_or(NextHop::OnLink, NextHop::Mac));
    };
    let addresses = Addresses::single(gateway);
    guard(key, &addresses, options)?;
    require_family(key, &addresses, local)?;
    *local = local.without(&addresses).ok_or_else(|| {
        key.error(format!(
            "{gateway} is this side's only address: give the router's"
        ))
    })?;
    Ok(NextHop::Gateway(gateway))
}

pub fn guard<K: Kind>(key: &Key<K>, addresses: &Addresses, options: Options) -> Result<()> {
    match first_public(addresses).filter(|_| !options.allow_public) {
        Some(address) => Err(key.error(format!(
            "{address} is a public address: use 198.18.0.0/15, 2001:2::/48 or a private block, \
             or pass --allow-public if the network is yours to load"
        ))),
        None => Ok(()),
    }
}

pub fn require_family<K: Kind>(
    key: &Key<K>,
    addresses: &Addresses,
    local: &Addresses,
) -> Result<()> {
    match addresses.is_v4() == local.is_v4() {
        true => Ok(()),
        false => Err(key.error(format!(
            "{} cannot be reached from {}: use IPv4 for both, or IPv6 for both",
            addresses.first(),
            local.first()
        ))),
    }
}

fn require_distinct(keys: &document::Population, new: &Population, old: &Population) -> Result<()> {
    let name = quote(&old.name);
    if new.name == old.name {
        let problem = format!("two populations are named {name}");
        return Err(error_at(&keys.source, problem));
    }
    let shares_transport = [Transport::Tcp, Transport::Udp]
        .into_iter()
        .any(|it| new.uses(it) && old.uses(it));
    if !shares_transport || new.device != old.device || !new.local.overlaps(&old.local) {
        return Ok(());
    }
    match (&new.remote, &old.remote) {
        (None, None) => Err(keys.listen.error(format!(
            "population {name} listens there too: give each its own addresses or ports"
        ))),
        (Some(new), Some(old)) if new.overlaps(old) => Err(keys.local.error(format!(
            "population {name} uses the same tuples: give each its own sources, ports or targets"
        ))),
        _ => Ok(()),
    }
}
