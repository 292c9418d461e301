//! Which of a NIC's offloads suit a device's traffic.

use crate::document::Device;
use crate::kinds::Switch;
use crate::section::Key;
use crate::{Content, DeviceConfig, DeviceKind, NicConfig, Population, Protocol, Role};

const NOT_PCI: &str = "only a PCI device has this setting";

pub fn resolve(keys: &Device, device: &DeviceConfig, populations: &[&Population]) -> NicConfig {
    let is_pci = matches!(device.kind, DeviceKind::Pci(_));
    let switch = |key: &Key<Switch>, default, obstacle: Option<&'static str>| {
        let obstacle = if is_pci { obstacle } else { Some(NOT_PCI) };
        let given = key.get_or_note(obstacle.is_none(), obstacle.unwrap_or_default());
        obstacle.is_none() && given.unwrap_or(default)
    };
    let corrupts = device.impair.is_some_and(|it| it.corrupt > 0.0);
    let mends = corrupts.then_some("it is off, or the NIC would mend what `corrupt` damages");
    let tx_checksum = switch(&keys.tx_checksum, true, mends);
    let against_tso = match (device.impair, tx_checksum) {
        (Some(_), _) => Some("it is off, since `impair` acts on single segments"),
        (None, false) => Some("it is off without `tx_checksum`"),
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
        multicast: is_pci && populations.iter().any(|it| !it.local.addresses.is_v4()),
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
        Protocol::Rr(exchange) | Protocol::Http(exchange, _) => {
            let sizes = match is_server {
                true => &exchange.response_size,
                false => &exchange.request_size,
            };
            sizes.0.iter().map(|&(size, _)| size).max().unwrap_or(0)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLIENT: &str = "client --dev 0000:3b:00.0 --local 198.18.0.1 --to 198.18.0.2:80";
    const SERVER: &str = "server --dev 0000:3b:00.0 --listen 198.18.0.2:80";

    fn nic(command: &str, flags: &str) -> NicConfig {
        let words = command.split(' ').chain(flags.split_whitespace());
        crate::scenario_from_args(words).unwrap().devices[0].nic
    }

    #[test]
    fn tso_is_asked_for_where_a_side_sends_long_messages() {
        for (command, flags, tso) in [
            (CLIENT, "", true),
            (CLIENT, "--reverse", false),
            (CLIENT, "--bytes 1k", false),
            (CLIENT, "--workload http", false),
            (CLIENT, "--workload rr --request-size 1:9,64k:1", true),
            (SERVER, "", false),
            (SERVER, "--reverse", true),
            (SERVER, "--workload http --response-size 64k", true),
            (SERVER, "--set device.tso=true", true),
            (CLIENT, "--set device.tso=false", false),
            (CLIENT, "--set device.fast_free=true", false),
            (CLIENT, "--set device.tx_checksum=false", false),
        ] {
            assert_eq!(nic(command, flags).tso, tso, "{command} {flags}");
        }
    }

    #[test]
    fn no_offload_undoes_an_impairment() {
        let forced = "--set device.tso=true --set device.tx_checksum=true --impair";
        let lossy = nic(CLIENT, &format!("{forced} loss=1%"));
        assert_eq!((lossy.tso, lossy.tx_checksum), (false, true));
        let corrupting = nic(CLIENT, &format!("{forced} corrupt=1%"));
        assert_eq!((corrupting.tso, corrupting.tx_checksum), (false, false));
    }

    #[test]
    fn only_a_pci_device_has_offloads() {
        let line = "client --dev null --local 198.18.0.1 --to 198.18.0.2:80";
        let flags = "--set device.tso=true --set device.descriptors=256";
        assert_eq!(nic(line, flags), NicConfig::default());
    }
}
