//! Finding the limit of a router.

use std::fs;

use crate::harness::{Bench, Ended, Lab};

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
    let lab = lab.alone();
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
    let lab = lab.alone();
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
