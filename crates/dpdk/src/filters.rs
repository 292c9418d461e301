//! A NIC's receive filters, opened as far as a run's addresses need.

use std::collections::BTreeSet;
use std::io;

use freshet_scenario::{Addresses, DeviceConfig};
use freshet_wire::{Mac, icmp};

use super::offloads::Offloads;
use super::port::Started;
use super::quirks;

/// ixgbe's and igb's virtual functions leave out any more, and do not say so.
const MOST_GROUPS: usize = 30;

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Filters {
    pub is_promiscuous: bool,
    /// The run counts on a mode that a virtual function has only if its host trusts it.
    pub needs_trust: bool,
}

pub(super) fn open(config: &DeviceConfig, driver: &str, started: &Started) -> io::Result<Filters> {
    let port = &started.port;
    let filters_vlans = started.offloads().contains(Offloads::VLAN_FILTER);
    let vlan = config.vlan.filter(|_| filters_vlans);
    let hosts = config.nic.ipv6_hosts.as_ref();
    let has_joined = hosts
        .and_then(groups)
        .is_some_and(|it| port.join_groups(&it).is_ok());
    let needs_met = [
        port.mac()? != Mac::default() && !config.has_host_macs,
        vlan.is_none_or(|vlan| port.accept_vlan(vlan.id).is_ok()),
        hosts.is_none() || port.accept_multicast().is_ok() || has_joined,
    ];
    let needs_all = needs_met.contains(&false);
    Ok(Filters {
        // A NIC that refuses this too may have no filters.
        is_promiscuous: needs_all && port.accept_all().is_ok(),
        needs_trust: quirks::may_be_untrusted(driver)
            && (needs_all || hosts.is_some() && !has_joined),
    })
}

/// The multicast groups in which neighbours look for `hosts`, unless there are too many to join.
fn groups(hosts: &Addresses) -> Option<Vec<Mac>> {
    let ranges = hosts.ranges().iter();
    let some = ranges.flat_map(|&(first, last)| (first.0..=last.0).take(MOST_GROUPS));
    let solicited = some.map(|it| icmp::solicited_node(freshet_wire::Address(it)).0.0);
    let all = BTreeSet::from_iter(solicited.chain([icmp::all_nodes().0.0]));
    (all.len() <= MOST_GROUPS).then(|| all.into_iter().map(Mac).collect())
}

#[cfg(test)]
mod tests;
