//! Which of a NIC's offloads suit a device's traffic.

use crate::document::Device;
use crate::kinds::Switch;
use crate::section::Key;
use crate::{
    Addresses, Content, DeviceConfig, DeviceKind, Http, NicConfig, Population, Protocol, Role,
    Scenario,
};

const NOT_PCI: &str = "only a PCI device has this setting";

pub fn resolve(keys: &Device, device: &DeviceConfig, populations: &[&Population]) -> NicConfig {
    let is_pci = matches!(device.kind, DeviceKind::Pci(_));
    let switch = |key: &Key<Switch>, default, obstacle: Option<&'static str>| {
        let obstacle = if is_pci { obstacle } else { Some(NOT_PCI) };
        let given = key.get_or_note(obstacle.is_none(), obstacle.unwrap_or_default());
        obstacle.is_none() && given.unwrap_or(default)
    };
    let corrupts = device.impair.is_some_and(|it| it.corrupt > 0.0);
    let mends = corrupts.then_some("it is off, or the NIC would repair what `corrupt` damages");
    let is_hidden = device
        .has_tunnels
        .then_some("it is off, since the NIC would have to look inside a tunnel");
    let tx_checksum = switch(&keys.tx_checksum, true, mends.or(is_hidden));
    let against_tso = match (device.impair, tx_checksum) {
        (Some(_), _) => Some("it is off, since `impair` acts on single segments"),
        (None, false) => Some("it is off without `tx_checksum`"),
        _ if populations.iter().any(|it| it.tcp.push_all) => {
            Some("it is off, since a NIC sets PSH only on a frame's last segment")
        }
        (None, true) => None,
    };
    // TSO rules out fast free, and puts some drivers on a path that is slower for short frames.
    let fast_free = switch(&keys.fast_free, true, None);
    let prefers_tso = !(fast_free && keys.fast_free.is_set())
        && (populations.iter()).any(|it| longest_message(it) > 2 * u64::from(device.mtu));
    let descriptors = keys.descriptors.get_or_note(is_pci, NOT_PCI);
    NicConfig {
        rx_checksum: switch(&keys.rx_checksum, true, None),
        tx_checksum,
        tso: switch(&keys.tso, prefers_tso, against_tso),
        fast_free,
        rss: switch(&keys.rss, true, None),
        descriptors: descriptors.filter(|_| is_pci).map(|count| count as u16),
        pause_frames: keys.pause_frames.get_or_note(is_pci, NOT_PCI),
        ipv6_hosts: None,
    }
}

/// Tells each NIC its IPv6 addresses, as the scenario now has them.
pub fn find_hosts(scenario: &mut Scenario) {
    for index in 0..scenario.devices.len() {
        let is_pci = matches!(scenario.devices[index].kind, DeviceKind::Pci(_));
        let sets = scenario
            .populations_on(index)
            .map(|(_, it)| match it.tunnel {
                Some(tunnel) => Addresses::single(tunnel.local),
                None => it.local.addresses.clone(),
            });
        let hosts = Addresses::union(sets.filter(|it| is_pci && !it.is_v4()));
        scenario.devices[index].nic.ipv6_hosts = hosts;
    }
}

/// Of those that a population sends, in bytes.
fn longest_message(population: &Population) -> u64 {
    let is_server = population.role() == Role::Server;
    match &population.workload.protocol {
        Protocol::Bulk { reverse, .. } if *reverse != is_server => 0,
        Protocol::Bulk { content, .. } => match content {
            Content::Endless => u64::MAX,
            Content::Bytes(bytes) => *bytes,
            Content::File(_, bytes) => bytes.len() as u64,
        },
        Protocol::Script(script) => script.longest_line,
        Protocol::Http(
            _,
            Http {
                list: Some(list), ..
            },
        ) => (list.entries.iter().map(|it| it.longest_body(&list.rows))).fold(0, u64::max),
        Protocol::Rr(exchange) | Protocol::Http(exchange, _) => {
            let sizes = exchange.sent_by(population.role());
            sizes.0.iter().map(|&(size, _)| size).max().unwrap_or(0)
        }
    }
}

#[cfg(test)]
mod tests;
