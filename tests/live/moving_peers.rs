//! A next hop whose MAC address changes under open connections.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::harness::{Family, Host, LIMIT, Lab, Network, Process, eventually};

/// Starts one process with a population of each family, each with `keys`.
fn start(lab: &Lab, network: &Network, keys: impl Fn(Family) -> String, flags: &str) -> Process {
    let [v4, v6] = Family::BOTH.map(keys);
    let scenario = format!(
        r#"format = 1
        device = [{{ name = "wire", dev = "af_packet:wire" }}]
        population = [{{ name = "v4", {v4} }}, {{ name = "v6", {v6} }}]
        workload = {{ kind = "rr", request_size = 1, response_size = 1, requests = 3 }}
        tcp.min_rto = "100ms""#
    );
    std::fs::write(lab.path("moving.toml"), scenario).unwrap();
    (network.ours).start(&format!("freshet run moving.toml {flags}"))
}

/// Changes `hop`'s MAC address twice, and has `exchange` prove that freshet followed. The first
/// time `hop` says nothing unless it is asked. The second time it announces, and never answers.
fn move_twice(network: &Network, (hop, interface): (&Host, &str), mut exchange: impl FnMut()) {
    let ours = network.ours.run("cat /sys/class/net/wire/address").stdout;
    let (ours, [v4, v6]) = (ours.trim(), Family::BOTH.map(|it| it.ours().ip()));
    for (announces, arp, discovery) in [
        (0, "request", "type nd-neighbor-solicit"),
        (
            1,
            "{ request, reply }",
            "type { nd-neighbor-solicit, nd-neighbor-advert }",
        ),
    ] {
        let chain = "chain out { type filter hook output priority 0";
        hop.nft(&format!(
            "table arp mute {{ {chain}; arp daddr ip {v4} arp operation {arp} drop; }}; }}
             table ip6 mute {{ {chain}; ip6 daddr != ff02::1 icmpv6 {discovery} drop; }}; }}"
        ));
        hop.set_up(&format!(
            "sysctl -w net.ipv4.conf.{interface}.arp_notify={announces}
             sysctl -w net.ipv6.conf.{interface}.ndisc_notify={announces}
             ip link set {interface} address 02:00:00:00:01:0{announces}
             ip neighbour replace {v4} dev {interface} lladdr {ours}
             ip neighbour replace {v6} dev {interface} lladdr {ours}"
        ));
        exchange();
    }
}

fn read_byte(mut stream: &TcpStream) {
    stream.set_read_timeout(Some(LIMIT)).unwrap();
    stream.read_exact(&mut [0]).unwrap();
}

fn exchange(streams: &[TcpStream]) {
    for mut stream in streams {
        stream.write_all(b"x").unwrap();
    }
    streams.iter().for_each(read_byte);
}

fn client_follows(lab: &Lab, network: &Network, hop: (&Host, &str), is_gateway: bool) {
    let listener = network.linux.listen("[::]:80");
    listener.set_nonblocking(true).unwrap();
    let keys = |family: Family| {
        let (local, to) = (family.ours().ip(), network.peer(family));
        let gateway = format!(r#", gateway = "{}""#, family.router(0));
        let gateway = if is_gateway { &gateway } else { "" };
        format!(r#"local = "{local}", to = "{to}"{gateway}"#)
    };
    let client = start(lab, network, keys, "--set load={connections=2,total=2}");
    let streams = [(); 2].map(|()| eventually("a connection", || listener.accept().ok()).0);
    streams.iter().for_each(read_byte);
    move_twice(network, hop, || exchange(&streams));
    for mut stream in streams {
        stream.write_all(b"x").unwrap();
    }
    assert!(client.wait().completed(2).total("timeouts") > 0);
}

#[test]
fn a_client_follows_its_gateways_mac_address_announced_or_not() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::routed(&lab);
    client_follows(&lab, &network, (network.router(), "near"), true);
}

#[test]
fn a_client_follows_the_mac_address_of_a_peer_on_its_link_announced_or_not() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    client_follows(&lab, &network, (&network.linux, "eth0"), false);
}

#[test]
fn a_server_with_no_gateway_follows_the_router_that_its_syns_came_from() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::routed(&lab);
    let keys = |family: Family| format!(r#"listen = "{}""#, family.ours());
    let server = start(&lab, &network, keys, "--set device.wire.room=64").listening();
    let connect = |family: Family| TcpStream::connect_timeout(&family.ours(), LIMIT).unwrap();
    let streams = network.linux.inside(|| Family::BOTH.map(connect));
    exchange(&streams);
    move_twice(&network, (network.router(), "near"), || exchange(&streams));
    drop(streams);
    assert_eq!(server.interrupt().completed(2).total("transactions"), 6);
}
