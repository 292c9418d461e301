//! A client and a server in one process, with HAProxy between them to end TLS and start it again.

use std::fs;

use serde_json::{Value, json};

use super::certify_web;
use crate::harness::{Bench, Ended, Lab, start_haproxy};

const CONNECTIONS: u64 = 20;

/// Each hop has its own version, and each end of a hop verifies the other.
const HAPROXY: &str = "
    defaults
        timeout connect 30s
        timeout client 30s
        timeout server 30s
        default-server ssl crt web.pem ca-file ca.crt verifyhost web.test
    listen streams
        mode tcp
        bind :8001 ssl crt web.pem ca-file ca.crt verify required force-tlsv13
        server freshet 198.18.1.1:443 force-tlsv12
    listen requests
        mode http
        bind :8002 ssl crt web.pem ca-file ca.crt verify required force-tlsv12
        server freshet 198.18.1.1:443 force-tlsv13";

/// Runs each of `workloads` through a `port` of HAProxy, and gives its result to `check`.
fn run(port: u16, impair: &str, workloads: &[&str], check: impl Fn(&Ended)) {
    let Some(lab) = Lab::with_root() else { return };
    let bench = Bench::new(&lab);
    certify_web(&lab);
    let _haproxy = start_haproxy(&lab, &bench.middle, HAPROXY);
    for workload in workloads {
        let scenario = format!(
            "format = 1
             load = {{ connections = 5, total = {CONNECTIONS} }}
             phases.ramp_down = '30s'
             tcp.min_rto = '50ms'
             tls = {{ cert_file = 'web.crt', key_file = 'web.key', ca_file = 'ca.crt' }}

             [workload]
             verify = true
             {workload}

             [[device]]
             name = 'outside'
             dev = 'af_packet:outside'
             {impair}

             [[device]]
             name = 'inside'
             dev = 'af_packet:inside'
             {impair}

             [[population]]
             device = 'outside'
             local = '198.18.0.10-198.18.0.19'
             to = '198.18.0.254:{port}'
             tls.server_name = 'web.test'

             [[population]]
             device = 'inside'
             listen = '198.18.1.1:443'"
        );
        fs::write(lab.path("bench.toml"), scenario).unwrap();
        let run = bench.ours.run("freshet run bench.toml");
        let run = run.completed(CONNECTIONS);
        assert_eq!(run.total("tls_handshakes"), CONNECTIONS);
        check(&run);
    }
}

fn versions(run: &Ended) -> [&Value; 2] {
    ["tls", "server.tls"].map(|side| run.get(&format!("{side}.negotiated.0.version")))
}

#[test]
fn streams_transactions_and_scripts_cross_haproxy_in_tcp_mode() {
    let workloads = [
        "bytes = 300007",
        "bytes = 300007\nreverse = true",
        "kind = 'rr'\nrequests = 5\nrequest_size = '10:1,40k:1'\nresponse_size = '1:1,70k:1'",
        r#"steps = [{ server = "HELLO\n" }, { repeat = 3, steps = [
            { client = ["PUT ", { size = "20k" }] }, { server = "OK\n", expect = "OK" },
        ] }]"#,
    ];
    run(8001, "", &workloads, |run| {
        let server = |name| run.count(&format!("server.totals.{name}"));
        assert_eq!(server("connections_completed"), CONNECTIONS);
        assert_eq!(server("tls_handshakes"), CONNECTIONS);
        assert_eq!(server("transactions"), run.total("transactions"));
        assert_eq!(server("bytes_received"), run.total("bytes_acked"));
        assert_eq!(server("bytes_acked"), run.total("bytes_received"));
        assert_eq!(versions(run), ["1.3", "1.2"]);
    });
}

#[test]
fn requests_cross_haproxy_in_http_mode_through_loss_reordering_and_duplication() {
    let workload =
        "kind = 'http'\nrequests = 5\nrequest_size = '30k'\nresponse_size = '100:1,50k:1'";
    let impair = "impair = 'loss=2%,delay=1ms,reorder=3%,duplicate=3%'";
    run(8002, impair, &[workload], |run| {
        assert_eq!(run.get("http_statuses"), &json!({"200": 5 * CONNECTIONS}));
        assert_eq!(run.count("server.totals.transactions"), 5 * CONNECTIONS);
        assert_eq!(run.count("server.failures.corrupt_data"), 0);
        assert!(run.total("retransmits") > 0 && run.count("server.totals.retransmits") > 0);
        assert_eq!(versions(run), ["1.2", "1.3"]);
    });
}
