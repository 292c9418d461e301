use super::*;

const CLIENT: &str = "client --dev 0000:3b:00.0 --local 198.18.0.1 --to 198.18.0.2:80";
const SERVER: &str = "server --dev 0000:3b:00.0 --listen 198.18.0.2:80";

fn nic(command: &str, flags: &str) -> NicConfig {
    let words = command.split(' ').chain(flags.split_whitespace());
    crate::scenario_from_args(words)
        .unwrap()
        .devices
        .remove(0)
        .nic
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
    let flags = "--set device.tso=true --set device.descriptors=256 --set device.pause_frames=off";
    assert_eq!(nic(line, flags), NicConfig::default());
}

#[test]
fn a_nic_is_told_only_its_own_shards_ipv6_addresses() {
    let hosts = |flags| nic(CLIENT, flags).ipv6_hosts.map(|it| it.to_string());
    assert_eq!(hosts(""), None);
    let flags = "--local 2001:2::1-2001:2::4 --to [2001:2::9]:80 --connections 2 --shard 2/2";
    assert_eq!(hosts(flags).unwrap(), "2001:2::3-2001:2::4");
}
