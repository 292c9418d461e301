//! freshet's HTTP client against nginx, whose access log is the judge.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Read, Write};
use std::net::TcpStream;

use serde_json::json;

use crate::harness::Family::{self, V4};
use crate::harness::{Ended, Lab, Network, Nginx, eventually};

/// Runs a client, and holds its counts of connections, statuses and bytes to nginx's log.
fn run(lab: &Lab, network: &Network, family: Family, directives: &str, flags: &str) -> Ended {
    let nginx = Nginx::start(lab, &network.linux, directives);
    let flags = format!("--workload http --path /page --ramp-down 30s {flags}");
    let client = network.client(family, &flags).wait().succeeded();
    let log = nginx.stop(client.total("transactions"));
    assert!(!log.is_empty());
    assert_eq!(client.total("transactions"), log.len() as u64);
    let mut statuses = BTreeMap::new();
    for request in &log {
        *statuses.entry(request.status.to_string()).or_insert(0) += 1;
    }
    assert_eq!(client.get("http_statuses"), &json!(statuses));
    let bytes_out: u64 = log.iter().map(|request| request.bytes_out).sum();
    assert_eq!(client.total("bytes_received"), bytes_out);
    let bytes_in: u64 = log.iter().map(|request| request.bytes_in).sum();
    assert_eq!(client.total("bytes_acked"), bytes_in);
    let connections: BTreeSet<_> = log.iter().map(|request| request.connection).collect();
    client.completed(connections.len() as u64)
}

/// Eight connections, of five requests each if nginx allows it.
fn run_briefly(lab: &Lab, directives: &str, flags: &str) -> Ended {
    let flags = format!("--connections 4 --total 8 --requests 5 {flags}");
    run(lab, &Network::direct(lab), V4, directives, &flags).completed(8)
}

#[test]
fn transactions_equal_the_access_log_on_one_worker_and_two_over_ipv4_and_ipv6() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    for family in Family::BOTH {
        let totals = [String::new(), lab.two_cores()].map(|cores| {
            let flags = format!("--connections 21 --total 101 --requests 7 {cores}");
            let client = run(&lab, &network, family, "", &flags).completed(101);
            ["transactions", "bytes_acked", "bytes_received"].map(|name| client.total(name))
        });
        assert_eq!(totals[0][0], 707);
        assert_eq!(totals[0], totals[1]);
    }
}

#[test]
fn transactions_equal_the_access_log_when_the_clock_ends_the_run() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    for load in ["--connections 20", "--rate 200 --requests 3 --think 100ms"] {
        let flags = format!("{load} --duration 1s {}", lab.two_cores());
        run(&lab, &network, V4, "keepalive_requests 50;", &flags);
    }
}

#[test]
fn a_chunked_response_ends_at_its_last_chunk() {
    let Some(lab) = Lab::with_root() else { return };
    // A filter hides the length, and each buffer becomes a chunk.
    let directives = "ssi on; ssi_types *; output_buffers 1 1001; add_trailer Checked yes;";
    assert_eq!(run_briefly(&lab, directives, "").total("transactions"), 40);
}

#[test]
fn a_response_with_no_length_ends_at_the_close() {
    let Some(lab) = Lab::with_root() else { return };
    let directives = "ssi on; ssi_types *; chunked_transfer_encoding off;";
    let client = run_briefly(&lab, directives, "");
    assert_eq!(client.total("transactions"), 8);
    assert!(client.total("bytes_received") > 8 * Nginx::PAGE_LEN);
}

#[test]
fn responses_with_and_without_bodies_share_a_connection_and_are_counted_by_status() {
    let Some(lab) = Lab::with_root() else { return };
    let directives = "if ($connection_requests = 1) { return 204; }
                      if ($connection_requests = 2) { return 304; }
                      if ($connection_requests = 3) { return 404; }
                      if ($connection_requests = 4) { return 503; }";
    let statuses = json!({"200": 8, "204": 8, "304": 8, "404": 8, "503": 8});
    let client = run_briefly(&lab, directives, "");
    assert_eq!(client.get("http_statuses"), &statuses);
}

#[test]
fn a_response_to_head_has_a_length_and_no_body() {
    let Some(lab) = Lab::with_root() else { return };
    let client = run_briefly(&lab, "", "--method HEAD");
    assert_eq!(client.total("transactions"), 40);
    assert!(client.total("bytes_received") < Nginx::PAGE_LEN);
}

#[test]
fn heads_may_span_segments_in_both_directions() {
    let Some(lab) = Lab::with_root() else { return };
    let flags = format!("--header 'Filler: {}' --set tcp.mss=300", "f".repeat(4000));
    let client = run_briefly(&lab, "add_header Filler $http_filler;", &flags);
    assert_eq!(client.total("transactions"), 40);
    assert!(client.total("bytes_received") > 40 * (Nginx::PAGE_LEN + 4000));
}

#[test]
fn a_request_body_arrives_whole_and_100_continue_is_no_transaction() {
    let Some(lab) = Lab::with_root() else { return };
    let flags = "--method PUT --request-size 100003 --header 'Expect: 100-continue'";
    let client = run_briefly(&lab, "dav_methods PUT;", flags);
    assert_eq!(client.get("http_statuses"), &json!({"204": 40}));
    assert_eq!(lab.path("page").metadata().unwrap().len(), 100_003);
}

#[test]
fn a_server_that_ends_keep_alive_early_fails_no_connection() {
    let Some(lab) = Lab::with_root() else { return };
    let client = run_briefly(&lab, "keepalive_requests 2;", "");
    assert_eq!(client.total("transactions"), 16);
}

#[test]
fn a_new_run_reopens_tuples_that_the_server_still_has_in_time_wait() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let flags =
        "--local-ports 2000-2019 --connections 20 --total 20 --requests 1 --close-by server";
    // Whatever a seed chooses, one of these changes is a step back.
    for seed in [1, 2, 1] {
        let client = run(&lab, &network, V4, "", &format!("{flags} --seed {seed}"));
        assert_eq!(client.count("drops.unacceptable"), 0);
    }
    let waiting = network
        .linux
        .run("ss -Htn state time-wait sport :80")
        .stdout;
    assert!(waiting.matches("198.18.0.1").count() >= 10, "{waiting}");
}

#[test]
fn an_impaired_link_loses_no_transaction() {
    let Some(lab) = Lab::with_root() else { return };
    let flags = "--method PUT --request-size 50k --seed 1 \
                 --impair loss=2%,delay=5ms,reorder=2%,duplicate=2%,corrupt=1%";
    let client = run_briefly(&lab, "dav_methods PUT;", flags);
    assert_eq!(client.total("transactions"), 40);
    assert!(client.count("drops.impair_loss") > 0);
    assert!(client.total("retransmits") > 0);
    assert!(client.count("latency_us.connect.min") >= 5000);
}

#[test]
fn rfc9112_3_2_each_target_is_sent_its_own_host() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let directives = r#"listen [::]:81 ipv6only=off;
        set $own $server_addr:$server_port;
        if ($own ~ "^::ffff:(.*)") { set $own $1; }
        if ($own ~ "^(2001.*)(:8.)$") { set $own [$1]$2; }
        if ($own ~ "(.*):80$") { set $own $1; }
        if ($http_host = $own) { return 204; }
        return 421;"#;
    for (family, more) in Family::BOTH
        .into_iter()
        .zip(["", "--request-size 1:1,3k:1 --impair loss=3%"])
    {
        let targets = [2, 3, 100].map(|host| family.address(0, host));
        for address in &targets[1..] {
            network
                .linux
                .set_up(&format!("ip address add {address} dev eth0"));
        }
        let to = targets.map(|address| format!("[{address}]")).join(",");
        let nginx = Nginx::start(&lab, &network.linux, directives);
        let flags = format!(
            "--to http://{to}:80-81/ --connections 12 --total 24 --requests 9 --ramp-down 30s {more}"
        );
        let client = network.client(family, &flags).wait().completed(24);
        assert_eq!(client.get("http_statuses"), &json!({"204": 216}));
        nginx.stop(216);
    }
}

const UPLOAD: u64 = 20_000_000;

/// Three uploads, one after another, each of which is answered with `status`.
fn assert_cut_short(client: Ended, status: &str) {
    let client = client.completed(3);
    assert_eq!(client.get("http_statuses"), &json!({status: 3}));
    assert_eq!(client.total("transactions"), 3);
    assert!(client.total("bytes_acked") < UPLOAD);
}

#[test]
fn rfc9112_9_5_nginx_refuses_an_upload_and_it_stops() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let _nginx = Nginx::start(&lab, &network.linux, "client_max_body_size 1m;");
    let flags = format!("--workload http --request-size {UPLOAD} --total 3 --bandwidth 20M");
    assert_cut_short(network.client(V4, &flags).wait(), "413");
}

#[test]
fn rfc9112_9_5_an_early_response_ends_an_upload_whatever_the_server_does_next() {
    type Next = fn(TcpStream) -> Option<TcpStream>;
    let stops_reading: Next = Some;
    let resets: Next = |_| None;
    let reads_to_the_end: Next = |mut stream| {
        assert!(io::copy(&mut stream, &mut io::sink()).unwrap() < UPLOAD);
        stream.write_all(b"!").ok().and(None)
    };
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let listener = network.linux.listen("0.0.0.0:80");
    listener.set_nonblocking(true).unwrap();
    for (size, status, rest, next) in [
        (UPLOAD, "413", "Content-Length: 0\r\n", stops_reading),
        (UPLOAD, "200", "Content-Length: 0\r\n", stops_reading),
        (UPLOAD, "413", "Content-Length: 0\r\n", resets),
        (2000, "413", "Content-Length: 0\r\n", resets),
        (UPLOAD, "413", "Content-Length: 1\r\n", reads_to_the_end),
        (50 * UPLOAD, "413", "", reads_to_the_end),
    ] {
        let flags = format!("--workload http --request-size {size} --total 3");
        let client = network.client(V4, &flags);
        let _held = [(); 3].map(|()| {
            let (mut stream, _) = eventually("a connection", || listener.accept().ok());
            stream.read_exact(&mut [0; 100]).unwrap();
            let head = format!("HTTP/1.1 {status} No\r\nConnection: close\r\n{rest}\r\n");
            stream.write_all(head.as_bytes()).unwrap();
            next(stream)
        });
        assert_cut_short(client.wait(), status);
    }
}
