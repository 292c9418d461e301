//! Finding a limit, seeing a stall, and outlasting an overload.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use crate::harness::Family::V4;
use crate::harness::{Bench, Ended, Lab, Network, Nginx, Process};

/// Searches through a router that resets the SYNs which match `excess`.
fn search(lab: &Lab, excess: &str, tables: &str) -> Ended {
    let bench = Bench::new(lab);
    bench.middle.nft(&format!(
        "table ip police {{ chain forward {{
            type filter hook forward priority 0; tcp flags == syn {excess} reject with tcp reset;
        }}; }}"
    ));
    let scenario = format!(
        r#"format = 1
        device = [
            {{ name = "outside", dev = "af_packet:outside" }},
            {{ name = "inside", dev = "af_packet:inside" }},
        ]
        thresholds = {{ max_failed = "0%" }}
        {tables}

        [[population]]
        device = "outside"
        local = "198.18.0.1"
        to = "198.18.1.1:80"
        gateway = "198.18.0.254"

        [[population]]
        device = "inside"
        listen = "198.18.1.1:80"
        "#
    );
    fs::write(lab.path("search.toml"), scenario).unwrap();
    let search = bench.ours.run("freshet search search.toml");
    assert_eq!(search.get("search.ending"), "found");
    search.succeeded()
}

#[test]
fn search_finds_a_limit_on_concurrency_to_within_5_percent() {
    let Some(lab) = Lab::with_root() else { return };
    let tables = r#"
        workload = { kind = "rr", think = "10s" }
        load = { connections = 20 }
        phases = { ramp_up = "600ms", duration = "400ms" }
        search = { vary = "connections", min = 10, max = 100, precision = "4%", settle = "0.1s" }
    "#;
    let best = search(&lab, "ct count over 33", tables).count("search.best");
    assert!((32..=33).contains(&best), "{best}");
}

#[test]
fn search_finds_a_limit_on_the_rate_to_within_5_percent() {
    let Some(lab) = Lab::with_root() else { return };
    // The bucket is 4% of a trial's connections, so under 52 a second get through. It also absorbs the
    // burst that follows a stall of up to 100 ms.
    let excess = "limit rate over 50/second burst 5 packets";
    let tables = r#"
        workload = { kind = "rr", requests = 1 }
        load = { rate = 40, total = 125 }
        search = { vary = "rate", min = 20, max = 1000, precision = "5%", settle = "0.2s" }
    "#;
    // After a longer stall the load really was uneven or short, and the search is made again.
    let has_stalled = |trial: &serde_json::Value| {
        let longest = trial["result"]["latency_us"]["connect"]["max"].as_u64();
        longest.unwrap() > 40_000 || trial["result"]["load"]["rate"]["reached"] == false
    };
    for attempts_left in (0..3).rev() {
        let search = search(&lab, excess, tables);
        let best = search.count("search.best");
        if (48..=52).contains(&best) {
            return;
        }
        let trials = search.get("trials").as_array().unwrap();
        assert!(
            attempts_left > 0 && trials.iter().any(has_stalled),
            "{best}"
        );
    }
}

const OPEN_LOOP: &str = "--workload http --path /page --requests 1 --rate 200 --duration 30s";

/// Stops `paused` for one of about four seconds. The worst hundredth waits for nearly all of it.
fn pause(paused: &Process) {
    sleep(Duration::from_secs(1));
    paused.while_paused(|| sleep(Duration::from_secs(1)));
    sleep(Duration::from_secs(1));
}

fn assert_shows_the_pause(client: Process, latency: &str) {
    let client = client.interrupt().succeeded();
    let level = |level| client.count(&format!("latency_us.{latency}.{level}"));
    assert!(level("p99") > 800_000, "{}", level("p99"));
    assert!(level("p50") < level("p99") / 2, "{}", level("p50"));
}

#[test]
fn a_server_paused_for_a_second_shows_in_the_p99_of_an_open_loop() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let nginx = Nginx::start(&lab, &network.linux, "");
    let client = network.client(V4, OPEN_LOOP).once_it_prints("sustain");
    pause(&nginx.process);
    assert_shows_the_pause(client, "transaction");
}

#[test]
fn a_pause_of_the_generator_itself_does_not_hide_from_the_p99() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let _nginx = Nginx::start(&lab, &network.linux, "");
    let client = network.client(V4, OPEN_LOOP).once_it_prints("sustain");
    pause(&client);
    assert_shows_the_pause(client, "connect");
}

#[test]
fn the_server_outlasts_more_syns_than_it_has_room_for() {
    let Some(lab) = Lab::with_root() else { return };
    let Bench { ours, middle } = Bench::new(&lab);
    // These clients never hear an answer, so their connections stay half open.
    middle.nft(
        "table ip deaf { chain forward {
            type filter hook forward priority 0; iifname inside drop;
        }; }",
    );
    let line = "freshet server --dev af_packet:inside --listen 198.18.1.1:80 --workload http \
                --connections 200";
    let server = ours.start(line).listening();
    let line = "freshet client --dev af_packet:outside --local 198.18.0.1 --to 198.18.1.1:80 \
                --gateway 198.18.0.254 --rate 2000 --total 2000 --set tcp.retries=0";
    assert_eq!(ours.run(line).count("failures.connect_timeout"), 2000);
    middle.set_up("curl -q -sSf --noproxy * -m 50 -o body http://198.18.1.1/");
    let server = server.interrupt().succeeded();
    assert_eq!(server.total("connections_completed"), 1);
    let opened = server.total("connections_opened");
    assert!(opened > 1000, "{opened}");
    assert!(server.count("failures.displaced") >= opened - 200);
}
