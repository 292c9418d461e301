//! A client and a server on two ports of one process, with a device under test between them.

use std::fs;

use crate::harness::Family::{self, V4};
use crate::harness::{Bench, Ended, Lab, start_haproxy};

const CONNECTIONS: u64 = 200;

/// Sends verified requests to `to`, for a server at host 1 of subnet 1.
fn run(lab: &Lab, bench: &Bench, family: Family, to: &str, flags: &str) -> Ended {
    let (first, last) = (family.address(0, 10), family.address(0, 19));
    let (gateway, listen) = (family.router(0), family.endpoint(1, 1));
    let scenario = format!(
        r#"format = 1

        [[device]]
        name = "outside"
        dev = "af_packet:outside"

        [[device]]
        name = "inside"
        dev = "af_packet:inside"

        [[population]]
        name = "clients"
        device = "outside"
        local = "{first}-{last}"
        to = "{to}"
        gateway = "{gateway}"

        [[population]]
        device = "inside"
        listen = "{listen}"

        [workload]
        kind = "http"
        requests = 3
        request_size = 2000
        response_size = "100:3,20k:1"
        verify = true

        [load]
        connections = 20
        total = {CONNECTIONS}

        [thresholds]
        max_failed = "0%"
        max_http_errors = "0%"
        "#
    );
    fs::write(lab.path("bench.toml"), scenario).unwrap();
    let run = bench.ours.run(&format!("freshet run bench.toml {flags}"));
    let run = run.completed(CONNECTIONS);
    assert_eq!(run.total("transactions"), 3 * CONNECTIONS);
    assert_eq!(run.count("server.totals.transactions"), 3 * CONNECTIONS);
    run
}

/// Sends host 1 of subnet 9 to the server, and hides the clients behind random ports of the router.
fn translate(bench: &Bench) {
    bench.middle.nft(
        "table inet nat {
            chain before {
                type nat hook prerouting priority dstnat;
                ip daddr 198.18.9.1 tcp dport 8080 counter dnat ip to 198.18.1.1:80;
                ip6 daddr 2001:2:0:9::1 tcp dport 8080 counter dnat ip6 to [2001:2:0:1::1]:80;
            }
            chain after {
                type nat hook postrouting priority srcnat;
                oifname inside tcp dport 80 counter masquerade fully-random;
            }
        }",
    );
}

#[test]
fn client_and_server_work_through_source_and_destination_nat() {
    let Some(lab) = Lab::with_root() else { return };
    let bench = Bench::new(&lab);
    translate(&bench);
    for (family, to) in Family::BOTH
        .into_iter()
        .zip(["198.18.9.1", "[2001:2:0:9::1]"])
    {
        let run = run(&lab, &bench, family, &format!("{to}:8080"), "");
        let server = |name| run.count(&format!("server.totals.{name}"));
        assert_eq!(server("connections_completed"), CONNECTIONS);
        assert_eq!(server("bytes_received"), run.total("bytes_acked"));
        assert_eq!(server("bytes_acked"), run.total("bytes_received"));
    }
    let translated = bench.middle.nft_counters();
    assert_eq!(translated, [CONNECTIONS, CONNECTIONS, 2 * CONNECTIONS]);
}

#[test]
fn tuples_that_are_reused_at_once_pass_a_stateful_firewall() {
    let Some(lab) = Lab::with_root() else { return };
    let bench = Bench::new(&lab);
    bench.middle.nft(
        "table inet firewall { chain forward {
            type filter hook forward priority 0; ct state invalid drop; ct state new counter;
        }; }",
    );
    let flags = "--set population.clients.local_ports=2000-2002 --set workload.close_by=client";
    let run = run(&lab, &bench, V4, "198.18.1.1:80", flags);
    // Each of 30 tuples is a new connection to the firewall every time.
    assert!(run.total("time_wait_reused") > 0);
    assert!(bench.middle.nft_counters()[0] >= CONNECTIONS);
}

/// It answers with a shut window and a cookie, and then shifts sequence numbers and timestamps.
#[test]
fn client_and_server_work_through_a_syn_proxy() {
    let Some(lab) = Lab::with_root() else { return };
    let bench = Bench::new(&lab);
    (bench.middle).set_up("sysctl -w net.netfilter.nf_conntrack_tcp_loose=0");
    bench.middle.nft(
        "table ip guard {
            chain before {
                type filter hook prerouting priority raw; iifname outside tcp flags == syn notrack;
            }
            chain forward {
                type filter hook forward priority 0;
                iifname outside ct state untracked counter;
                iifname outside ct state invalid,untracked \
                    synproxy mss 1460 wscale 7 timestamp sack-perm;
                ct state invalid drop;
            }
        }",
    );
    run(&lab, &bench, V4, "198.18.1.1:80", "");
    assert!(bench.middle.nft_counters()[0] >= CONNECTIONS);
}

#[test]
fn client_and_server_work_through_haproxy_in_tcp_and_http_mode() {
    let Some(lab) = Lab::with_root() else { return };
    let bench = Bench::new(&lab);
    let config = "
        defaults
            timeout connect 30s
            timeout client 30s
            timeout server 30s
        listen streams
            mode tcp
            bind 198.18.0.254:8001
            server freshet 198.18.1.1:80
        listen requests
            mode http
            bind 198.18.0.254:8002
            http-reuse always
            option forwardfor
            server freshet 198.18.1.1:80";
    let _haproxy = start_haproxy(&lab, &bench.middle, config);

    let streams = run(&lab, &bench, V4, "198.18.0.254:8001", "");
    assert_eq!(
        streams.count("server.totals.connections_established"),
        CONNECTIONS
    );
    let received = streams.count("server.totals.bytes_received");
    assert_eq!(received, streams.total("bytes_acked"));
    let requests = run(&lab, &bench, V4, "198.18.0.254:8002", "");
    let received = requests.count("server.totals.bytes_received");
    assert!(
        received > requests.total("bytes_acked"),
        "no header was added"
    );
}
