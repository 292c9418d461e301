//! Finding the limit of a router.

use std::fs;

use crate::harness::{Bench, Ended, Lab};

/// A router that resets the SYNs which match `excess`.
fn policing<'a>(lab: &'a Lab, excess: &str) -> Bench<'a> {
    let bench = Bench::new(lab);
    bench.middle.nft(&format!(
        "table ip police {{ chain forward {{
            type filter hook forward priority 0; tcp flags == syn {excess} reject with tcp reset;
        }}; }}"
    ));
    bench
}

/// A router that tracks 100 connections, each for `memory`, and drops the SYNs of others.
/// The size of the kernel's own table is the same in every namespace, so this one is a set.
fn tracking<'a>(lab: &'a Lab, memory: &str) -> Bench<'a> {
    let bench = Bench::new(lab);
    bench.middle.nft(&format!(
        "table ip track {{
            set known {{
                typeof tcp sport; size 100; flags dynamic, timeout; timeout {memory};
                gc-interval 100ms;
            }};
            chain forward {{
                type filter hook forward priority 0;
                tcp flags == syn add @known {{ tcp sport }} accept;
                tcp flags == syn drop;
            }};
        }}"
    ));
    bench
}

fn search(lab: &Lab, bench: &Bench, tables: &str) -> Ended {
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
    bench.ours.run("freshet search search.toml")
}

fn found(lab: &Lab, bench: &Bench, tables: &str) -> Ended {
    let search = search(lab, bench, tables);
    assert_eq!(search.get("search.ending"), "found");
    search.succeeded()
}

#[test]
fn search_finds_a_limit_on_concurrency_to_within_5_percent() {
    let Some(lab) = Lab::with_root() else { return };
    let lab = lab.alone();
    let tables = r#"
        workload = { kind = "rr", think = "10s" }
        load = { connections = 20 }
        phases = { ramp_up = "600ms", duration = "400ms" }
        search = { vary = "connections", min = 10, max = 100, precision = "4%", settle = "0.1s" }
    "#;
    let best = found(&lab, &policing(&lab, "ct count over 33"), tables).count("search.best");
    assert!((32..=33).contains(&best), "{best}");
}

#[test]
fn search_finds_a_limit_on_the_rate_to_within_5_percent() {
    let Some(lab) = Lab::with_root() else { return };
    let lab = lab.alone();
    // The bucket is 4% of a trial's connections, so under 52 per second get through. It also absorbs the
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
        let search = found(&lab, &policing(&lab, excess), tables);
        let best = search.count("search.best");
        if (48..=52).contains(&best) {
            // The loads that failed were offered in full, but the router let no more through.
            for trial in search.get("trials").as_array().unwrap() {
                assert!(trial["achieved"].as_f64().unwrap() < 55.0);
            }
            let achieved = search.get("search.achieved").as_f64().unwrap();
            assert!((45.0..53.0).contains(&achieved), "{achieved}");
            return;
        }
        let trials = search.get("trials").as_array().unwrap();
        assert!(
            attempts_left > 0 && trials.iter().any(has_stalled),
            "{best}"
        );
    }
}

#[test]
fn a_shaped_router_is_the_limit_and_the_generator_is_not() {
    let Some(lab) = Lab::with_root() else { return };
    let lab = lab.alone();
    let bench = Bench::new(&lab);
    (bench.middle).set_up("tc qdisc add dev inside root tbf rate 20mbit burst 32k latency 50ms");
    let tables = r#"
        load = { connections = 4 }
        phases = { ramp_up = "200ms", duration = "1s" }
        search = { vary = "bandwidth", min = "24M", max = "48M", settle = 0, max_settle = 0 }
    "#;
    let search = search(&lab, &bench, tables);
    let achieved = search.get("trials.1.achieved").as_f64().unwrap();
    assert!((10e6..21e6).contains(&achieved), "{achieved}");
    assert_eq!(search.get("search.ending"), "none_passed");
    assert_eq!(search.get("search.limited_by_generator"), false);
    assert!(search.stdout.contains("to it, set this limit"));
}

/// The first two trials fill the table of [`tracking`].
const FILLING: &str = r#"
    workload = { kind = "rr", think = "10s" }
    load = { connections = 40 }
    phases = { duration = "300ms", ramp_down = "200ms" }
    search.vary = "connections"
    search.min = 10
    search.max = 160
    search.precision = "100%"
    search.settle = 0
"#;

#[test]
fn search_waits_for_a_full_table_to_empty() {
    let Some(lab) = Lab::with_root() else { return };
    let tables = format!(r#"{FILLING}search.max_settle = "2s""#);
    let search = found(&lab, &tracking(&lab, "1800ms"), &tables);
    assert_eq!(search.count("search.best"), 80);
    assert_eq!(search.get("search.achieved"), 80.0);
    assert!(search.stdout.contains("To let the device recover"));
}

#[test]
fn search_says_when_a_table_stays_full() {
    let Some(lab) = Lab::with_root() else { return };
    let tables = format!(r#"{FILLING}search.max_settle = "1s""#);
    let search = search(&lab, &tracking(&lab, "1h"), &tables);
    assert_eq!(search.status, Some(1));
    assert_eq!(search.get("search.gave_up"), "not_recovered");
    assert!(search.get("search.lowest_failed").is_null());
    assert!(search.stdout.contains("the device has not recovered"));
}
