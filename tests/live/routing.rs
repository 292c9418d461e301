//! Through a Linux router: gateways, path MTU discovery, ICMP errors and ECN.

use crate::harness::Family::{self, V4, V6};
use crate::harness::{Ended, Lab, Network, Nginx};

const UPLOADS: &str =
    "--workload http --method PUT --path /upload --request-size 300k --requests 1";

fn forward_rules(network: &Network, rules: &str) {
    network.router().nft(&format!(
        "flush ruleset
         table inet path {{ chain forward {{ type filter hook forward priority 0; {rules}; }}; }}"
    ));
}

/// Four uploads to nginx, by default one after another.
fn upload(lab: &Lab, network: &Network, family: Family, flags: &str) -> Ended {
    let nginx = Nginx::start(lab, &network.linux, "dav_methods PUT;");
    let client = network.client(family, &format!("{UPLOADS} --total 4 {flags}"));
    let client = client.wait().completed(4);
    assert_eq!(nginx.stop(4).len(), 4);
    assert_eq!(lab.path("upload").metadata().unwrap().len(), 300_000);
    client
}

fn download(network: &Network, family: Family, flags: &str) -> Ended {
    let flags = format!("--workload http --response-size 300k {flags}");
    let server = network.server(family, &flags);
    let url = format!("http://{}/", family.ours());
    let line = format!("curl -q -sSg --noproxy * -m 50 -o body -w %{{size_download}} {url}");
    assert_eq!(network.linux.run(&line).succeeded().stdout, "300000");
    server.interrupt().completed(1)
}

#[test]
fn a_narrow_hop_is_discovered_once_by_client_and_server_over_ipv4_and_ipv6() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::routed(&lab);
    // The peer's own link stays wide, so its MSS gives nothing away.
    network.router().set_up("ip link set far mtu 1300");
    for family in Family::BOTH {
        let client = upload(&lab, &network, family, "");
        assert_eq!(client.total("mtu_reductions"), 1);
        assert_eq!(download(&network, family, "").total("mtu_reductions"), 1);
    }
}

#[test]
fn an_icmp_error_reaches_the_worker_that_owns_its_connection() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::routed(&lab);
    network.router().set_up("ip link set far mtu 1300");
    // Each worker needs one, on whichever queue it arrives.
    let flags = format!("--connections 2 {}", lab.two_cores());
    let client = upload(&lab, &network, V4, &flags);
    assert_eq!(client.total("mtu_reductions"), 2);
}

#[test]
fn a_gateway_may_be_given_by_its_mac_address() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::routed(&lab);
    let _nginx = Nginx::start(&lab, &network.linux, "");
    let mac = network
        .router()
        .run("cat /sys/class/net/near/address")
        .stdout;
    for family in Family::BOTH {
        let (local, peer) = (family.ours().ip(), network.peer(family));
        let client = network.ours.run(&format!(
            "freshet client --dev af_packet:wire --gateway-mac {mac} --local {local} --to {peer} \
             --workload http --path /page --requests 1 --total 4"
        ));
        assert_eq!(client.completed(4).count("http_statuses.200"), 4);
    }
}

#[test]
fn a_gateway_that_does_not_answer_is_named() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let clients = [(V4, "ARP"), (V6, "neighbour discovery")].map(|(family, protocol)| {
        let gateway = family.router(0).to_string();
        let client = network.client(family, &format!("--gateway {gateway}"));
        (client, gateway, protocol)
    });
    for (client, gateway, protocol) in clients {
        client.wait().failed_with(
            1,
            &[&gateway, protocol, "af_packet:wire", "another gateway"],
        );
    }
}

#[test]
fn icmp_unreachable_is_the_reason_that_a_connection_fails() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::routed(&lab);
    let no_limits = "sysctl -w net.ipv4.icmp_ratelimit=0 net.ipv6.icmp.ratelimit=0";
    network.router().set_up(no_limits);
    for (rule, reason) in [
        ("reject with icmpx host-unreachable", "host_unreachable"),
        ("reject with icmpx no-route", "network_unreachable"),
        ("reject with icmpx port-unreachable", "refused"),
        ("drop", "connect_timeout"),
    ] {
        forward_rules(&network, rule);
        for family in Family::BOTH {
            let flags = "--total 2 --connections 2 --set tcp.retries=2 --set tcp.initial_rto=100ms";
            let client = network.client(family, flags).wait();
            assert_eq!(client.status, Some(1));
            assert_eq!(client.count(&format!("failures.{reason}")), 2, "{rule}");
        }
    }
}

#[test]
fn marks_from_a_router_cut_the_window_of_client_and_server() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::routed(&lab);
    network.linux.set_up("sysctl -w net.ipv4.tcp_ecn=1");
    // Some kernels skip a rule that writes only a part of IPv6's first word, as `ip6 ecn set` does.
    for (family, ip, set_ce) in [
        (V4, "ip", "ip ecn set ce"),
        (V6, "ip6", "@nh,0,32 set 0x60300000"),
    ] {
        let mark = format!("{ip} ecn ect0 numgen inc mod 20 == 5 {set_ce} counter");
        let rules =
            format!("iifname near {mark}; iifname near tcp flags & (syn | cwr) == cwr counter");
        forward_rules(&network, &rules);
        let client = upload(&lab, &network, family, "--set tcp.ecn=on");
        let server = download(&network, family, "--set tcp.ecn=on");
        assert!(client.total("ecn_reductions") >= 4 && server.total("ecn_reductions") >= 1);
        assert!(
            network
                .router()
                .nft_counters()
                .iter()
                .all(|&count| count >= 5)
        );
    }
}

#[test]
fn marks_on_what_linux_sends_are_echoed_only_if_ecn_was_agreed() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::routed(&lab);
    let _nginx = Nginx::start(&lab, &network.linux, "");
    for (ecn, is_agreed) in [("on", true), ("off", false)] {
        let rules = "iifname far ip ecn ect0 ip ecn set ce counter
                     iifname near tcp flags & (syn | ecn) == ecn counter";
        forward_rules(&network, rules);
        let flags =
            format!("--workload http --path /page --requests 5 --total 1 --set tcp.ecn={ecn}");
        network.client(V4, &flags).wait().completed(1);
        let counters = network.router().nft_counters();
        assert_eq!([counters[0] > 0, counters[1] > 0], [is_agreed; 2]);
    }
}

#[test]
fn every_local_ipv6_address_answers_neighbour_discovery_and_ping_and_no_other_does() {
    let Some(lab) = Lab::with_root() else { return };
    let Network { ours, linux, .. } = Network::direct(&lab);
    let line = "freshet server --dev af_packet:wire --listen [2001:2::10-2001:2::14]:80";
    let server = ours.start(line).listening();
    for host in 10..=14 {
        linux.set_up(&format!("ping -c 1 -w 30 -s 1452 2001:2::{host}"));
    }
    for host in ["f", "15"] {
        let ping = linux.run(&format!("ping -c 1 -W 0.3 2001:2::{host}"));
        assert_eq!(ping.status, Some(1));
    }
    let neighbours = linux.run("ip -6 neighbour show to 2001:2::/64").stdout;
    assert_eq!(neighbours.matches("lladdr").count(), 5, "{neighbours}");
    server.interrupt().succeeded();
}
