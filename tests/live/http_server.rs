//! curl, wrk and ab against `freshet server`.

use std::fs;

use crate::harness::Family::{self, V4};
use crate::harness::{Lab, Network, wrk_requests};

/// Returns a line for each transfer: its status, new connections, and bytes sent and received.
fn curl(network: &Network, family: Family, flags: &str, transfers: usize) -> Vec<String> {
    let report = r"%{response_code} %{num_connects} %{size_upload} %{size_download}\n";
    let urls = format!("-o body http://{}/ ", family.ours()).repeat(transfers);
    let line = format!("curl -q -sSg --noproxy * -m 50 -w '{report}' {flags} {urls}");
    let curl = network.linux.run(&line).succeeded();
    curl.stdout.lines().map(String::from).collect()
}

fn wrk(network: &Network, family: Family, flags: &str) -> u64 {
    let ours = family.ours();
    let line = format!("wrk -t 1 -c 16 -d 1s --timeout 30s {flags} http://{ours}/");
    wrk_requests(network.linux.run(&line))
}

#[test]
fn curl_keeps_its_connection_for_get_and_head_over_ipv4_and_ipv6() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    for family in Family::BOTH {
        let flags = "--workload http --response-size 5000 --header 'Colour: green'";
        let server = network.server(family, flags);
        let gets = curl(&network, family, "", 3);
        assert_eq!(gets, ["200 1 0 5000", "200 0 0 5000", "200 0 0 5000"]);
        let heads = curl(&network, family, "--head", 2);
        assert_eq!(heads, ["200 1 0 0", "200 0 0 0"]);
        let head = fs::read_to_string(lab.path("body")).unwrap();
        assert!(head.contains("Content-Length: 5000\r\n") && head.contains("Colour: green\r\n"));
        assert_eq!(server.interrupt().completed(2).total("transactions"), 5);
    }
}

#[test]
fn curl_uploads_with_a_length_after_100_continue_and_in_chunks() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    fs::write(lab.path("upload"), "0\r\n\r\n".repeat(60_000)).unwrap();
    let server = network.server(V4, "--workload http");
    let upload = |flags| curl(&network, V4, &format!("--data-binary @upload {flags}"), 2);
    let whole = ["200 1 300000 64", "200 0 300000 64"];
    assert_eq!(upload("-H Expect:"), whole);
    let expect = "-H 'Expect: 100-continue' --expect100-timeout 60 -D heads";
    assert_eq!(upload(expect), whole);
    let heads = fs::read_to_string(lab.path("heads")).unwrap();
    assert_eq!(heads.matches("HTTP/1.1 100 Continue\r\n").count(), 2);
    let chunked = upload("-H 'Transfer-Encoding: chunked'");
    assert!(chunked[0].starts_with("200 1 ") && chunked[1].starts_with("200 0 "));
    let server = server.interrupt().completed(3);
    assert_eq!(server.total("transactions"), 6);
    assert!(server.total("bytes_received") > 6 * 300_000);
}

#[test]
fn curl_downloads_a_large_response_whose_bytes_pass_verification() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let server = network.server(V4, "--workload http --response-size 20M --verify");
    assert_eq!(curl(&network, V4, "", 1), ["200 1 0 20000000"]);
    fs::rename(lab.path("body"), lab.path("upload")).unwrap();
    let echo = curl(&network, V4, "--data-binary @upload", 1);
    assert_eq!(echo, ["200 1 20000000 20000000"]);
    server.interrupt().completed(2);
}

#[test]
fn the_server_closes_for_http_1_0_on_request_and_with_its_last_response() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let server = network.server(V4, "--workload http --requests 2");
    let (new, kept) = ("200 1 0 64", "200 0 0 64");
    assert_eq!(curl(&network, V4, "--http1.0", 2), [new, new]);
    assert_eq!(curl(&network, V4, "-H Connection:close", 2), [new, new]);
    assert_eq!(curl(&network, V4, "", 4), [new, kept, new, kept]);
    server.interrupt().completed(6);
}

#[test]
fn wrk_meets_no_error_on_one_worker_and_two_over_ipv4_and_ipv6() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let pipeline = "request = function() return wrk.format():rep(4) end";
    fs::write(lab.path("pipeline.lua"), pipeline).unwrap();
    for (family, cores) in Family::BOTH
        .into_iter()
        .zip([String::new(), lab.two_cores()])
    {
        let flags = format!("--workload http --response-size 100:3,10k:1 --ramp-down 1s {cores}");
        let server = network.server(family, &flags);
        let modes = ["", "-H 'Connection: close'", "-s pipeline.lua"];
        let requests: u64 = modes.map(|mode| wrk(&network, family, mode)).iter().sum();
        let server = server.interrupt().succeeded();
        // wrk abandons the requests that are under way when its time is up.
        let abandoned = server.total("transactions") - requests;
        assert!(abandoned <= 16 * (1 + 1 + 4), "{abandoned}");
        let failed = server.total("connections_failed");
        assert_eq!(failed, server.count("failures.reset"));
        assert!(failed <= 3 * 16);
    }
}

#[test]
fn ab_keeps_its_http_1_0_connections_only_if_it_asks_to() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    for (flags, kept, connections) in [
        ("-k", Some("40"), 1),
        ("-k -i", Some("40"), 1),
        ("", None, 40),
    ] {
        let server = network.server(V4, "--workload http");
        let line = format!("ab -n 40 -s 50 {flags} http://{}/", V4.ours());
        let report = network.linux.run(&line).succeeded().stdout;
        let figure = |name| (report.lines()).find_map(|line| Some(line.strip_prefix(name)?.trim()));
        assert_eq!(figure("Complete requests:"), Some("40"));
        assert_eq!(figure("Failed requests:"), Some("0"));
        assert_eq!(figure("Keep-Alive requests:"), kept);
        assert_eq!(
            server
                .interrupt()
                .completed(connections)
                .total("transactions"),
            40
        );
    }
}

#[test]
fn curl_is_told_400_for_a_bad_request_and_the_server_counts_it() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let server = network.server(V4, "--workload http");
    assert_eq!(
        curl(&network, V4, "-H Content-Length:x", 2),
        ["400 1 0 0"; 2]
    );
    let server = server.interrupt();
    assert_eq!(server.count("failures.bad_message"), 2);
    assert_eq!(server.count("http_statuses.400"), 2);
    assert_eq!(server.total("resets_sent"), 0);
}
