//! What a user is told of real servers and routers, healthy and not.

use std::io::{self, BufRead, BufReader, Write};
use std::net::TcpStream;
use std::thread::{scope, spawn};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::Family::V4;
use crate::harness::{Ended, Host, Lab, Network, Nginx, start_haproxy};

const STRICT: &str = "--threshold max_failed=0% --threshold max_failed_transactions=0%";

#[track_caller]
fn assert_verdict(run: &Ended, status: i32, reached: bool, limit: Option<&str>, phrases: &[&str]) {
    assert_eq!(run.outcome(), json!([status, reached, limit]));
    let text = run.get("verdict.text").to_string();
    for phrase in phrases {
        assert!(text.contains(phrase), "no `{phrase}` in: {text}");
    }
}

/// Reads all that one connection to port 80 sends.
fn start_sink(host: &Host) {
    let listener = host.listen("0.0.0.0:80");
    spawn(move || {
        let mut stream = listener.accept().unwrap().0;
        io::copy(&mut stream, &mut io::sink())
    });
}

#[test]
fn nginx_passes_and_its_errors_lead_the_verdict() {
    let Some(lab) = Lab::with_root() else { return };
    let lab = lab.alone();
    let network = Network::direct(&lab);
    // Of each connection's ten requests, the last.
    let tenth = "location /tenth { if ($connection_requests = 10) { return 503; } return 200; }";
    let _nginx = Nginx::start(
        &lab,
        &network.linux,
        &format!("{tenth} location /busy {{ return 503; }}"),
    );
    let run = |flags: &str| {
        let load = "--workload http --requests 10 --rate 20 --duration 1s";
        let flags = format!("{load} {STRICT} --threshold max_http_errors=0% {flags}");
        network.client(V4, &flags).wait()
    };
    let done = "20 of 20 connections and 200 transactions";
    assert_verdict(&run("--path /page"), 0, true, None, &[done]);
    let all = "200 of 200 responses had an unexpected status (503: 200)";
    assert_verdict(&run("--path /busy"), 1, true, None, &[all]);
    let tenth = run("--path /tenth");
    assert_verdict(&tenth, 1, true, None, &["20 of 200 responses"]);
    assert_eq!(tenth.get("unexpected_statuses"), &json!({ "503": 20 }));
    assert_verdict(
        &run("--path /tenth --expect-status 200,503"),
        0,
        true,
        None,
        &[done],
    );
    assert_verdict(
        &run("--path /page --expect-status 204"),
        1,
        true,
        None,
        &["(200: 200)"],
    );
}

#[test]
fn haproxy_that_is_stopped_midway_fails_the_run() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let config = "
        frontend answers
            mode http
            timeout client 30s
            bind :80
            http-request return status 200 content-type text/plain string hello";
    let haproxy = start_haproxy(&lab, &network.linux, config);
    let run = |flags: &str| {
        let load = "--workload http --connections 8 --think 1ms --duration 3s --ramp-down 500ms";
        let client = network
            .client(V4, &format!("{load} {STRICT} {flags}"))
            .under_way();
        let mut ended = None;
        haproxy.while_paused(|| ended = Some(client.wait()));
        ended.unwrap()
    };

    let hung = run("");
    let phrases = [
        "8 connections were left open and overdue",
        "8 requests were never answered",
    ];
    assert_verdict(&hung, 1, false, Some("peer"), &phrases);
    assert!(hung.count("latency_us.transaction.max") > 1_000_000);

    let timed = run("--timeout 700ms");
    assert_verdict(&timed, 1, false, Some("peer"), &["as response_timeout"]);
    assert!(timed.count("failures.response_timeout") >= 8);
    assert!(timed.count("latency_us.transaction.max") >= 700_000);
}

#[test]
fn requests_that_get_no_answer_fail_the_run_though_another_connection_thrives() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let listener = network.linux.listen("0.0.0.0:80");
    let answer = |stream: TcpStream, count: usize| {
        let lines = BufReader::new(&stream).lines().map_while(Result::ok);
        for (number, _) in lines.filter(String::is_empty).enumerate() {
            if number < count {
                let _ = (&stream).write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n");
            }
        }
    };
    let flags = "--workload http --connections 8 --duration 2s --ramp-down 1s \
                 --threshold max_failed_transactions=0 --threshold max_latency.transaction.max=500ms";
    let run = scope(|threads| {
        let client = network.client(V4, flags);
        for count in [usize::MAX, 3, 3, 3, 3, 3, 3, 3] {
            let stream = listener.accept().unwrap().0;
            stream
                .set_read_timeout(Some(crate::harness::LIMIT))
                .unwrap();
            threads.spawn(move || answer(stream, count));
        }
        client.wait()
    });
    assert_verdict(
        &run,
        1,
        false,
        Some("peer"),
        &["1 of 8", "7 requests were never answered"],
    );
    assert_eq!(run.total("transactions_unfinished"), 7);
    assert!(run.count("latency_us.transaction.max") > 2_000_000);
    let checks = run.get("thresholds").as_array().unwrap();
    assert!(checks.iter().all(|it| it["passed"] == false), "{checks:?}");
}

#[test]
fn a_server_that_closes_every_connection_early_fails_a_run_with_no_threshold() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let _nginx = Nginx::start(&lab, &network.linux, "return 444;");
    let run = network
        .client(V4, "--workload http --connections 8 --total 40")
        .wait();
    assert_verdict(
        &run,
        1,
        false,
        Some("peer"),
        &["40 connections failed, as closed_early"],
    );
    assert!(run.stdout.contains("no transaction was completed"));
}

#[test]
fn a_path_that_drops_full_sized_packets_is_suspected_of_a_small_mtu() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::routed(&lab);
    let _nginx = Nginx::start(&lab, &network.linux, "");
    network.router().nft(
        "table ip small { chain forward {
            type filter hook forward priority 0; ip length > 1400 drop;
        }; }",
    );
    for (flags, fault) in [
        ("", "no payload was delivered"),
        (
            "--workload http --path /page",
            "no transaction was completed",
        ),
    ] {
        let run = network
            .client(V4, &format!("{flags} --duration 1s --ramp-down 200ms"))
            .wait();
        assert_verdict(&run, 1, false, Some("peer"), &["suspect the MTU"]);
        assert!(run.stdout.contains(fault));
    }
}

#[test]
fn a_router_that_tbf_shapes_is_the_limit() {
    let Some(lab) = Lab::with_root() else { return };
    let lab = lab.alone();
    let network = Network::routed(&lab);
    start_sink(&network.linux);
    (network.router()).set_up("tc qdisc add dev far root tbf rate 200mbit burst 64kb latency 10ms");
    let flags = "--bandwidth 300M --duration 2s --threshold bandwidth_tolerance=5%";
    let run = network.client(V4, flags).wait();
    assert_verdict(
        &run,
        1,
        false,
        Some("peer"),
        &["of 300 Mbit/s", "busiest CPU was busy"],
    );
    assert!(run.get("load.bandwidth.achieved").as_f64() < Some(200e6));
}

#[test]
fn a_router_that_limits_new_connections_is_the_limit() {
    let Some(lab) = Lab::with_root() else { return };
    let lab = lab.alone();
    let network = Network::routed(&lab);
    let _nginx = Nginx::start(&lab, &network.linux, "return 200;");
    network.router().nft(
        "table ip guard { chain forward {
            type filter hook forward priority 0;
            tcp flags == syn limit rate over 500/second burst 20 packets drop;
        }; }",
    );
    let flags =
        "--workload http --requests 1 --rate 800 --duration 3s --threshold rate_tolerance=5%";
    let run = network.client(V4, flags).wait();
    assert_verdict(&run, 1, false, Some("peer"), &["per second of 800"]);
    let achieved = run.get("load.rate.achieved").as_f64().unwrap();
    assert!((450.0..510.0).contains(&achieved), "{achieved}");
    let detail = run.get("thresholds.0.detail").to_string();
    assert!(detail.ends_with(" per second of 800\""), "{detail}");
    assert!(run.stdout.contains(detail.trim_matches('"')));
}

#[test]
fn a_routers_work_on_the_senders_cpu_is_not_called_the_generators() {
    let Some(lab) = Lab::with_root() else { return };
    let lab = lab.alone();
    let network = Network::routed(&lab);
    start_sink(&network.linux);
    let rules: String = (1000..7000)
        .map(|port| format!("tcp dport {port} drop\n"))
        .collect();
    network.router().nft(&format!(
        "table ip many {{ chain forward {{ type filter hook forward priority 0;\n{rules} }}; }}"
    ));
    let run = network.client(V4, "--bandwidth 10G --duration 2s").wait();
    assert_eq!(run.get("verdict.reached"), false);
    let limit = run.get("verdict.limit");
    assert!([json!("peer"), Value::Null].contains(limit), "{limit}");
}

#[test]
fn a_vhost_server_that_is_killed_is_the_limit_and_the_shortfall_is_the_true_one() {
    let lab = Lab::new().alone();
    let workload = "--workload rr --requests 1";
    let [ours, theirs] = lab.two_cpus();
    let server = format!("freshet server --dev vhost:link --listen 198.19.0.1:80 --cores {theirs}");
    let server = lab
        .start(&format!("{server} {workload} --connections 4096"))
        .listening();
    let client = lab.start(&format!(
        "freshet client --dev virtio:link --local 198.18.0.1-198.18.0.8 --to 198.19.0.1:80 \
         {workload} --rate 10k --duration 5s --ramp-down 500ms --cores {ours}"
    ));
    let client = client.under_way();
    server.signal(Signal::KILL);
    let run = client.wait();
    assert_verdict(
        &run,
        0,
        false,
        Some("peer"),
        &["per second of 10,000", "overdue"],
    );
    let missing = 1.0 - run.total("connections_completed") as f64 / 50_000.0;
    let shortfall = run.get("load.rate.shortfall").as_f64().unwrap();
    assert!(
        (shortfall - missing).abs() < 0.01,
        "{shortfall} for {missing}"
    );
}

#[test]
fn an_impairment_is_named_as_itself() {
    let lab = Lab::new().alone();
    for (flags, phrase) in [
        ("--impair rate=100M", "of its 100 Mbit/s"),
        (
            "--workload rr --connections 10 --impair delay=20ms",
            "adds 40 ms",
        ),
    ] {
        let run = lab.run(&format!("freshet loopback {flags} --duration 2s"));
        assert_verdict(&run, 0, true, Some("impairment"), &[phrase]);
    }
}
