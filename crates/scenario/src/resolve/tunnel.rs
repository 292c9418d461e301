//! A population's tunnel, and what tunnels require of a scenario.

use freshet_base::error::Result;
use freshet_wire::Address;

use super::populations::{guard, next_hop, require_family};
use super::{Options, error_at};
use crate::document::{self, Document};
use crate::kinds::Hosts;
use crate::section::Key;
use crate::syntax::quote;
use crate::{Addresses, NextHop, Population, Role, Scenario, Tunnel, TunnelKind};

/// RFC 7348 section 5.
const MOST_VNI: u32 = (1 << 24) - 1;

pub fn resolve(
    document: &Document,
    population: &document::Population,
    (role, device): (Role, usize),
    options: Options,
) -> Result<Option<Tunnel>> {
    let keys = &population.tunnel;
    if keys.source.is_none() {
        return Ok(None);
    }
    let missing = |what| error_at(&keys.source, format!("a tunnel needs {what}"));
    let kind = (keys.kind.get()).ok_or_else(|| missing("`kind`, which is vxlan or gtpu"))?;
    let ids = (keys.id.get()).ok_or_else(|| missing("`id`, its VNI or TEID"))?;
    if kind == TunnelKind::Vxlan && ids.last > MOST_VNI {
        return Err(keys.id.error(format!("a VNI is at most {MOST_VNI}")));
    }
    let is_direct = document.device.0[device].is_loopback();
    let local = endpoint(&keys.local, document, is_direct, options)?;
    let local = local.ok_or_else(|| missing("`local`, this side's endpoint"))?;
    let remote = endpoint(&keys.remote, document, true, options)?;
    let mut own = Addresses::single(local);
    match remote {
        Some(remote) if remote == local => {
            return Err(keys
                .remote
                .error(format!("{local} is this side's own endpoint")));
        }
        Some(remote) => require_family(&keys.remote, &Addresses::single(remote), &own)?,
        None if role == Role::Client => return Err(missing("`remote`, the other endpoint")),
        None if kind.carries_ethernet() && population.gateway.is_set() => {
            return Err(missing("`remote` to reach the gateway that is inside it"));
        }
        None => {}
    }
    if !kind.carries_ethernet() {
        keys.gateway.exclude(&population.gateway)?;
        keys.gateway_mac.exclude(&population.gateway_mac)?;
    }
    Ok(Some(Tunnel {
        kind,
        local,
        remote,
        port: keys.port.get().map_or(kind.port(), |it| it as u16),
        ids,
        next_hop: next_hop(hop_keys(population, kind), &mut own, options)?,
    }))
}

/// The keys of the outer packets' next hop. GTP-U has no link inside, so the population's own serve too.
pub fn hop_keys(
    population: &document::Population,
    kind: TunnelKind,
) -> super::populations::HopKeys<'_> {
    let keys = &population.tunnel;
    match kind.carries_ethernet() {
        true => (&keys.gateway, &keys.gateway_mac),
        false => (
            keys.gateway.or(&population.gateway),
            keys.gateway_mac.or(&population.gateway_mac),
        ),
    }
}

/// The one address, or this shard's of as many as there are shards.
fn endpoint(
    key: &Key<Hosts>,
    document: &Document,
    may_be_shared: bool,
    options: Options,
) -> Result<Option<Address>> {
    let Some(addresses) = key.get() else {
        return Ok(None);
    };
    guard(key, &addresses, options)?;
    let (index, shards) = document
        .shard
        .peek()
        .map_or((1, 1), |it| (it.index, it.count));
    match addresses.count() {
        count if count == u64::from(shards) => Ok(addresses.iter().nth(index as usize - 1)),
        1 if may_be_shared => Ok(Some(addresses.first())),
        _ if shards == 1 => Err(key.error("an endpoint is one address: use a population for each")),
        count => Err(key.error(format!(
            "{shards} shards need {shards} endpoints, one each, and this gives {count}"
        ))),
    }
}

/// An address is on one link, and has one MAC address. An endpoint's port is for one kind of tunnel.
pub fn require_consistent(
    keys: &document::Population,
    new: &Population,
    old: &Population,
) -> Result<()> {
    let (name, [ours, theirs]) = (quote(&old.name), [new, old].map(|it| &it.local.addresses));
    if new.device != old.device {
        return Ok(());
    }
    if let Some((a, b)) = new.tunnel.zip(old.tunnel)
        && (a.local, a.port) == (b.local, b.port)
        && a.kind != b.kind
    {
        let problem =
            format!("population {name} has another kind of tunnel on this endpoint and port");
        return Err(error_at(&keys.tunnel.source, problem));
    }
    let deals_ids = new.remote.is_some() && new.tunnel.is_some_and(|it| it.ids.count() > 1);
    let is_alike = (new.tunnel, new.macs) == (old.tunnel, old.macs)
        && (!deals_ids || ours.first() == theirs.first());
    match ours.first_shared(theirs).filter(|_| !is_alike) {
        Some(address) => Err(keys.to.or(&keys.listen).error(format!(
            "population {name} has {address} too, in another tunnel or with another MAC address: \
             give each its own addresses"
        ))),
        None => Ok(()),
    }
}

/// The simulator has nothing between the sides to end a tunnel that only one of them has.
pub fn fit_to_simulator(document: &Document, populations: &mut [Population]) -> Option<String> {
    let meets = |client: &Population, server: &Population| {
        let is_target = client
            .remote
            .as_ref()
            .is_some_and(|it| it.overlaps(&server.local));
        server.remote.is_some()
            || !is_target
            || match (client.tunnel, server.tunnel) {
                (Some(a), Some(b)) => {
                    (a.kind, a.port, a.remote, a.ids) == (b.kind, b.port, Some(b.local), b.ids)
                }
                (a, b) => a.is_none() && b.is_none(),
            }
    };
    let all_meet = populations
        .iter()
        .all(|a| populations.iter().all(|b| meets(a, b)));
    if all_meet || document.device.0.iter().all(document::Device::is_loopback) {
        return None;
    }
    populations
        .iter_mut()
        .for_each(|it| (it.tunnel, it.next_hop) = (None, NextHop::OnLink));
    Some(
        "the tunnels are left out, since they end at a device that the simulator does not have"
            .into(),
    )
}

/// A note for each client that has more identifiers than it can use.
pub fn unused_ids(scenario: &Scenario) -> impl Iterator<Item = String> {
    let clients = scenario.populations.iter().filter(|it| it.remote.is_some());
    clients.filter_map(|it| {
        let (ids, hosts) = (it.tunnel?.ids.count(), it.local.addresses.count());
        (hosts < ids).then(|| {
            format!(
                "population {} uses {hosts} of its tunnel's {ids} identifiers, since each source \
                 address has one: give it more addresses",
                quote(&it.name)
            )
        })
    })
}

/// Where each of a client's addresses has an identifier of its own, it keeps that in a shard's `part`.
pub fn narrow_ids(population: &mut Population, part: &Addresses) {
    let whole = &population.local.addresses;
    let span = whole.ranges().last().map_or(0, |it| it.1.0) - whole.first().0;
    if let Some(tunnel) = population
        .tunnel
        .as_mut()
        .filter(|_| population.remote.is_some())
        && span < tunnel.ids.count().into()
    {
        tunnel.ids.first = tunnel.ids.of_host(part.first().low(), whole.first().low());
    }
}

#[cfg(test)]
mod tests;
