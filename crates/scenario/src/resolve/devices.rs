//! Devices, and what they require of the populations on them.

use freshet_base::error::Result;
use freshet_wire::Mac;

use super::populations::HopKeys;
use super::{Options, default_name, error_at, nic, tunnel};
use crate::document::{Device, Document, Impair};
use crate::syntax::quote;
use crate::{
    Addresses, DeviceConfig, DeviceKind, Ids, Impairment, Macs, NextHop, NicConfig, Population,
    Role, Scenario,
};

const DEFAULT_MTU: u16 = 1500;
/// Where frames go on a device that has no peer to resolve. Locally administered.
const NOBODY: Mac = Mac([2, 0, 0, 0, 0, 0xfe]);
/// RFC 8200 section 5.
const MIN_IPV6_MTU: u16 = 1280;
const MIN_IPV4_MTU: u16 = 576;
const NO_ROUTER: &str = "the two ends of `loopback` have no router between them: leave this out";

pub fn resolve(
    document: &Document,
    populations: &mut [Population],
    options: Options,
) -> Result<Vec<DeviceConfig>> {
    let tables = &document.device.0;
    let role = |(index, keys)| role(keys, index, populations);
    let roles: Vec<Role> = tables.iter().enumerate().map(role).collect::<Result<_>>()?;
    let mut devices = Vec::new();
    for (index, keys) in tables.iter().enumerate() {
        let name = (keys.name.get()).unwrap_or_else(|| default_name(&roles, index));
        let mut device = device(keys, name, roles[index], options)?;
        let users: Vec<_> = populations.iter().filter(|p| p.device == index).collect();
        device.has_tunnels = users.iter().any(|it| it.tunnel.is_some());
        device.has_host_macs =
            (users.iter()).any(|it| it.macs == Macs::PerAddress && it.tunnel.is_none());
        device.nic = nic::resolve(keys, &device, &users);
        for earlier in &devices {
            require_distinct(keys, &device, earlier)?;
        }
        devices.push(device);
    }
    require_paired(document, &devices, options)?;
    for (population, keys) in populations.iter_mut().zip(&document.population.0) {
        let device = &devices[population.device];
        let is_direct = tables[population.device].is_loopback();
        let fit = |hop, keys| fit_next_hop(hop, keys, (&device.kind, is_direct), options);
        if population.has_link() {
            population.next_hop = fit(population.next_hop, (&keys.gateway, &keys.gateway_mac))?;
        }
        if let Some(it) = &mut population.tunnel {
            it.next_hop = fit(it.next_hop, tunnel::hop_keys(keys, it.kind))?;
        }
        require_mtu(&tables[population.device], device.mtu, population)?;
    }
    require_few_neighbours(document, populations)?;
    Ok(devices)
}

/// The default fits a Linux interface whose own MTU is the usual one.
pub fn mtu(keys: &Device) -> u16 {
    let is_on_linux = matches!(
        keys.dev.peek(),
        Some(DeviceKind::AfPacket(_) | DeviceKind::AfXdp(_))
    );
    let vlan = keys.vlan.peek().filter(|_| is_on_linux);
    let default = DEFAULT_MTU - vlan.map_or(0, |it| it.linux_mtu_overhead());
    keys.mtu.get().map_or(default, |it| it as u16)
}

/// `is_direct` says that the scenario itself joins the device to another.
fn fit_next_hop(
    hop: NextHop,
    (gateway, mac): HopKeys,
    (kind, is_direct): (&DeviceKind, bool),
    options: Options,
) -> Result<NextHop> {
    match hop {
        NextHop::Gateway(_) if is_direct => Err(gateway.error(NO_ROUTER)),
        NextHop::Mac(_) if is_direct => Err(mac.error(NO_ROUTER)),
        _ if options.simulate => Ok(NextHop::OnLink),
        NextHop::OnLink if has_no_peer(kind) => Ok(NextHop::Mac(NOBODY)),
        NextHop::Gateway(_) if has_no_peer(kind) => {
            Err(gateway.error("nobody answers on `null`: leave this out, or give a MAC address"))
        }
        _ => Ok(hop),
    }
}

fn require_mtu(keys: &Device, mtu: u16, population: &Population) -> Result<()> {
    let (family, least) = match population.local.addresses.is_v4() {
        true => ("IPv4", MIN_IPV4_MTU),
        false => ("IPv6", MIN_IPV6_MTU),
    };
    let overhead = mtu - population.mtu(mtu);
    let problem = match population.tunnel {
        Some(it) if !it.local.is_v4() && mtu < MIN_IPV6_MTU => {
            format!("IPv6 needs an MTU of at least {MIN_IPV6_MTU}")
        }
        _ if mtu >= least + overhead => return Ok(()),
        Some(_) => format!(
            "{family} in this tunnel needs an MTU of at least {}",
            least + overhead
        ),
        None => format!("{family} needs an MTU of at least {least}"),
    };
    Err(keys.mtu.error(problem))
}

fn role(keys: &Device, index: usize, populations: &[Population]) -> Result<Role> {
    let mut roles = (populations.iter().filter(|p| p.device == index)).map(Population::role);
    let problem = match roles.next() {
        Some(role) if roles.all(|other| other == role) => return Ok(role),
        Some(_) => "clients and servers cannot share a device: give each side its own",
        None => "no population uses this device: add one, or leave the device out",
    };
    Err(error_at(&keys.source, problem))
}

fn device(keys: &Device, name: String, role: Role, options: Options) -> Result<DeviceConfig> {
    let missing = || error_at(&keys.source, "a device needs `dev`, such as af_packet:eth1");
    let kind = keys.dev.get().ok_or_else(missing)?;
    Ok(DeviceConfig {
        name,
        kind: match options.simulate {
            true => DeviceKind::Loopback,
            false => kind,
        },
        role,
        cores: keys.cores.get().unwrap_or_default(),
        vlan: keys.vlan.get(),
        has_tunnels: false,
        has_host_macs: false,
        mtu: mtu(keys),
        impair: impairment(&keys.impair),
        room: (keys.room).get_if(
            role == Role::Server,
            "a client's capacity follows from its load",
        ),
        nic: NicConfig::default(),
    })
}

fn impairment(keys: &Impair) -> Option<Impairment> {
    let queue = (keys.queue).get_or_note(keys.rate.is_set(), "frames queue only behind a `rate`");
    let impairment = Impairment {
        loss: keys.loss.get().unwrap_or_default(),
        delay: keys.delay.get().unwrap_or_default(),
        jitter: keys.jitter.get().unwrap_or_default(),
        reorder: keys.reorder.get().unwrap_or_default(),
        duplicate: keys.duplicate.get().unwrap_or_default(),
        corrupt: keys.corrupt.get().unwrap_or_default(),
        mark: keys.mark.get().unwrap_or_default(),
        rate: keys.rate.get(),
        queue: queue.map(|frames| frames as u32),
    };
    (impairment != Impairment::default()).then_some(impairment)
}

fn has_no_peer(kind: &DeviceKind) -> bool {
    match kind {
        DeviceKind::Vdev(text) => text.starts_with("net_null"),
        _ => *kind == DeviceKind::Null,
    }
}

fn require_distinct(keys: &Device, new: &DeviceConfig, old: &DeviceConfig) -> Result<()> {
    let name = quote(&old.name);
    let may_repeat = match new.kind {
        DeviceKind::Null | DeviceKind::Loopback => true,
        DeviceKind::Memif(_) => new.role != old.role,
        _ => false,
    };
    if new.name == old.name {
        let problem = format!("two devices are named {name}");
        return Err(error_at(&keys.source, problem));
    }
    match new.kind == old.kind && !may_repeat {
        true => Err(keys.dev.error(format!("device {name} is {} too", new.kind))),
        false => Ok(()),
    }
}

fn require_paired(document: &Document, devices: &[DeviceConfig], options: Options) -> Result<()> {
    let ends: Vec<_> = (devices.iter().zip(&document.device.0))
        .filter(|(device, _)| device.kind == DeviceKind::Loopback)
        .collect();
    let link = match options.simulate {
        true => "the simulator",
        false => "`loopback`",
    };
    match ends[..] {
        [] => Ok(()),
        [(a, a_keys), (b, b_keys)] if a.role != b.role => match a.workers() == b.workers() {
            true => Ok(()),
            false => Err((b_keys.cores.or(&a_keys.cores))
                .error(format!("{link} needs as many workers on each side"))),
        },
        [.., (_, keys)] => Err(keys.dev.error(format!(
            "{link} joins exactly two devices, one with clients and one with servers"
        ))),
    }
}

/// Each VXLAN network is a link of its own, on which the same addresses are resolved again.
fn require_few_neighbours(document: &Document, populations: &[Population]) -> Result<()> {
    /// A device, its VNIs, and whether the addresses are IPv4.
    type Place = (usize, Option<Ids>, bool);
    let mut known: Vec<(Place, Addresses, u64)> = Vec::new();
    for (population, keys) in populations.iter().zip(&document.population.0) {
        let (ids, is_client) = (
            population.tunnel.map(|it| it.ids),
            population.remote.is_some(),
        );
        let hosts = if is_client {
            population.local.addresses.count()
        } else {
            u64::MAX
        };
        let links = ids.map_or(1, Ids::count).min(hosts);
        if is_client && population.has_link() && links > Scenario::MAX_NEIGHBOURS {
            let most = Scenario::MAX_NEIGHBOURS;
            return Err(keys
                .tunnel
                .id
                .error(format!("a client can be in at most {most} VXLAN networks")));
        }
        let Some(new) = population.neighbours() else {
            continue;
        };
        let place = (population.device, ids, new.is_v4());
        match known.iter_mut().find(|it| it.0 == place) {
            Some((_, old, most)) => {
                *old = Addresses::union([old.clone(), new.clone()]).unwrap_or(new);
                *most = links.max(*most);
            }
            None => known.push((place, new, links)),
        }
        let here = known.iter().filter(|it| it.0.0 == population.device);
        let count = here
            .map(|it| it.1.count().saturating_mul(it.2))
            .fold(0, u64::saturating_add);
        if count > Scenario::MAX_NEIGHBOURS {
            let cure = match links {
                1 => "give fewer targets, or a gateway",
                _ => "give fewer targets or VNIs, or a gateway's MAC address",
            };
            return Err(keys.to.or(&keys.listen).error(format!(
                "a device resolves at most {} addresses by ARP or ND, and this makes {count}: {cure}",
                Scenario::MAX_NEIGHBOURS
            )));
        }
    }
    Ok(())
}
