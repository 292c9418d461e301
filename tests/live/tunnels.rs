//! VXLAN against Linux's, QinQ and GTP-U as Wireshark reads them, and many MAC addresses on a bridge.

use std::collections::BTreeSet;
use std::net::UdpSocket;

use crate::harness::{Capture, Family, Host, LIMIT, Lab, Network, Nginx};

/// Wireshark's status for a checksum that it found right.
const GOOD: &str = "1";
/// The subnet inside the tunnels.
const INSIDE: u8 = 7;

/// Gives Linux a VXLAN interface to freshet's endpoint, with host 2 of `subnet` on it.
fn end_tunnel(network: &Network, outer: Family, vni: u32, subnet: u8) {
    let (ours, theirs) = (outer.ours().ip(), network.peer(outer).ip());
    let [v4, v6] = Family::BOTH.map(|it| it.address(subnet, 2));
    network.linux.set_up(&format!(
        "ip link add vx{vni} up type vxlan id {vni} local {theirs} remote {ours} dstport 4789 dev eth0
         ip address add {v4}/24 dev vx{vni}
         ip address add {v6}/64 dev vx{vni} nodad"
    ));
}

/// freshet's end of that tunnel.
fn device(network: &Network, outer: Family, ids: &str) -> String {
    let (ours, theirs) = (outer.ours().ip(), network.peer(outer).ip());
    format!("--dev af_packet:wire --tunnel kind=vxlan,local={ours},remote={theirs},id={ids}")
}

fn route(inner: Family) -> String {
    let [first, last] = [10, 19].map(|host| inner.address(INSIDE, host));
    format!("--local {first}-{last} --to {}", inner.endpoint(INSIDE, 2))
}

#[test]
fn nginx_behind_linuxs_vxlan_logs_what_freshet_counted_on_one_worker_and_two() {
    let Some(lab) = Lab::with_root() else { return };
    for outer in Family::BOTH {
        let network = Network::direct(&lab);
        end_tunnel(&network, outer, 7, INSIDE);
        // Each kind of run is made in each family, and each pair of families is tried.
        let mut kinds = [
            String::new(),
            format!("{} --macs per_address", lab.two_cores()),
        ];
        kinds.rotate_left(outer as usize);
        for (inner, kind) in Family::BOTH.into_iter().zip(kinds) {
            let nginx = Nginx::start(&lab, &network.linux, "");
            let client = network.ours.run(&format!(
                "freshet client {} {} {kind} --workload http --path /page --connections 20 --total 50 --requests 4",
                device(&network, outer, "7"),
                route(inner),
            ));
            let (client, log) = (client.completed(50), nginx.stop(200));
            assert_eq!((client.total("transactions"), log.len()), (200, 200));
            assert_eq!(
                client.total("bytes_received"),
                log.iter().map(|it| it.bytes_out).sum::<u64>()
            );
            assert_eq!(
                client.total("bytes_acked"),
                log.iter().map(|it| it.bytes_in).sum::<u64>()
            );
            assert_eq!(
                client.count("drops.bad_checksum") + client.count("drops.wrong_tunnel"),
                0
            );
            assert_eq!(client.total("packets_handed_off") > 0, !kind.is_empty());
            client.assert_says("VNI 7");
        }
    }
}

#[test]
fn linux_finds_pings_and_fetches_from_a_server_inside_each_of_its_vnis() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    // Linux then fills in and cuts up its packets itself, as a wire would have them.
    network.linux.set_up("ethtool -K eth0 tx off");
    end_tunnel(&network, Family::V4, 7, 7);
    end_tunnel(&network, Family::V4, 8, 8);
    end_tunnel(&network, Family::V4, 9, 9);
    let server = network.ours.start(
        "freshet server --dev af_packet:wire --tunnel kind=vxlan,local=198.18.0.1,id=7-8 --connections 99 \
         --listen 198.18.7.1,198.18.8.1,198.18.9.1:80 --workload http --response-size 300k",
    );
    let server = server.listening();
    network.linux.set_up(
        "ping -c 1 -W 30 198.18.0.1
         ping -c 1 -W 30 -s 1422 -M do 198.18.7.1
         curl -q -sSf --noproxy * -m 50 -o 7 http://198.18.7.1/ -o 8 http://198.18.8.1/",
    );
    assert_eq!(std::fs::read(lab.path("8")).unwrap().len(), 300_000);
    let refused = network
        .linux
        .run("curl -q --noproxy * -m 50 http://198.18.8.1:81/");
    assert_eq!(refused.status, Some(7));
    assert_eq!(
        network.linux.run("ping -c 1 -W 0.2 198.18.9.1").status,
        Some(1)
    );
    server.interrupt().completed(2);
}

#[test]
fn a_narrow_routed_underlay_is_discovered_from_inside_the_tunnel() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::routed(&lab);
    end_tunnel(&network, Family::V4, 7, INSIDE);
    network.router().set_up("ip link set far mtu 1400");
    let nginx = Nginx::start(&lab, &network.linux, "dav_methods PUT;");
    let client = network.ours.run(&format!(
        "freshet client {},gateway={} {} --workload http --method PUT --path /up --request-size 100k \
         --requests 1 --total 1",
        device(&network, Family::V4, "7"),
        Family::V4.router(0),
        route(Family::V4),
    ));
    assert_eq!(client.completed(1).total("mtu_reductions"), 1);
    assert_eq!(nginx.stop(1)[0].status, 201);
}

#[test]
fn an_endpoint_that_is_absent_or_has_another_vni_is_named() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    end_tunnel(&network, Family::V4, 7, INSIDE);
    let client = |device: String| {
        network
            .ours
            .start(&format!("freshet client {device} {}", route(Family::V4)))
    };
    let wrong = client(device(&network, Family::V4, "7-8"));
    let absent = client(device(&network, Family::V4, "7") + ",local=198.18.0.8,remote=198.18.0.9");
    (wrong.wait()).failed_with(
        1,
        &[
            "198.18.7.2 did not answer ARP in VNI 8",
            "has this VNI and port",
        ],
    );
    (absent.wait()).failed_with(
        1,
        &[
            "198.18.0.9",
            "did not answer ARP on",
            "--tunnel gateway=ADDR",
        ],
    );
}

/// Both ends are freshet, because not every kernel has 802.1ad or GTP.
#[test]
fn wireshark_decodes_qinq_and_gtp_with_good_checksums() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let capture = Capture::start(&lab, &network.linux);
    let flags =
        "--vlan 100.200 --workload rr --request-size 5k --response-size 5k --requests 1 --verify";
    for (outer, inner) in [(Family::V4, Family::V6), (Family::V6, Family::V4)] {
        let (ours, theirs, to) = (
            outer.ours().ip(),
            outer.address(0, 3),
            inner.endpoint(INSIDE, 1),
        );
        let [first, last] = [10, 12].map(|host| inner.address(INSIDE, host));
        let server = network.ours.start(&format!(
            "freshet server --dev af_packet:wire --listen {to} --connections 99 {flags} \
             --tunnel kind=gtpu,local={ours},id=0x10-0x12"
        ));
        let server = server.listening();
        let client = network.linux.run(&format!(
            "freshet client --dev af_packet:eth0 --local {first}-{last} --to {to} --total 3 {flags} \
             --tunnel kind=gtpu,local={theirs},remote={ours},id=0x10-0x12"
        ));
        client.completed(3).assert_says("TEID 16-18; QinQ 100.200");
        server.interrupt().completed(3);
    }
    let fields = [
        "ip.checksum.status",
        "udp.checksum.status",
        "tcp.checksum.status",
        "ieee8021ad.id",
        "vlan.id",
        "gtp.teid",
        "frame.len",
        "_ws.malformed",
    ];
    let frames = capture.finish("gtp", fields);
    for frame in &frames.0 {
        assert_eq!(frame[..5], [GOOD, GOOD, GOOD, "100", "200"]);
        assert_eq!(frame[7], "");
    }
    assert_eq!(frames.values(5), ["0x00000010", "0x00000011", "0x00000012"]);
    // On a Linux interface, both tags come out of its MTU.
    assert_eq!(frames.largest(6), Some(1514));
}

#[test]
fn a_gtp_peer_gets_its_echo_and_a_client_is_told_when_none_listens() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let client = network.ours.start(
        "freshet client --dev af_packet:wire --local 10.0.0.1 --to 10.1.0.1:80 --connections 2 --total 2 --set tcp.retries=1 \
         --tunnel kind=gtpu,local=198.18.0.1,remote=198.18.0.2,id=1",
    );
    let client = client.under_way();
    let peer = network
        .linux
        .inside(|| UdpSocket::bind("198.18.0.2:0").unwrap());
    peer.set_read_timeout(Some(LIMIT)).unwrap();
    peer.connect("198.18.0.1:2152").unwrap();
    // TS 29.281 7.2.1 and 7.2.2.
    peer.send(b"\x32\x01\0\x04\0\0\0\0\x12\x34\0\0").unwrap();
    let mut answer = [0; 99];
    let len = peer.recv(&mut answer).unwrap();
    assert_eq!(&answer[..len], b"\x32\x02\0\x06\0\0\0\0\x12\x34\0\0\x0e\0");
    client.wait().assert_peer_failed(2, "host_unreachable");
}

/// The addresses that a bridge has learnt on its port `eth0`.
fn learnt(host: &Host) -> BTreeSet<String> {
    let table = host
        .run("bridge fdb show brport eth0 dynamic")
        .succeeded()
        .stdout;
    table.lines().map(|line| line[..17].into()).collect()
}

#[test]
fn a_linux_bridge_learns_a_thousand_mac_addresses() {
    let Some(lab) = Lab::with_root() else { return };
    let (ours, linux) = (lab.host(), lab.host());
    ours.set_up("sysctl -w net.ipv6.conf.default.disable_ipv6=1");
    ours.connect("wire", &linux, "eth0");
    linux.set_up(
        "ip link add br0 up type bridge
         ip link set eth0 master br0
         ip address add 198.18.8.1/16 dev br0",
    );
    let nginx = Nginx::start(&lab, &linux, "");
    let client = ours.run(
        "freshet client --dev af_packet:wire --local 198.18.0.1-198.18.3.232 --to 198.18.8.1:80 \
         --macs per_address --workload http --method HEAD --path /page --requests 1 --connections 20 --total 1000",
    );
    client.completed(1000);
    assert_eq!(nginx.stop(1000).len(), 1000);
    let learnt = learnt(&linux);
    assert_eq!(learnt.len(), 1000);
    assert!(learnt.contains("02:04:c6:12:03:e8"));
}
