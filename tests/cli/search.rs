//! `search`, against limits that the modelled link sets.

use crate::{assert_has, result, run};

/// A link of 10 Mbit/s carries 9.5 Mbit/s of payload in full segments with timestamps.
const NARROW: &str = "search config/loopback.toml --sim --seed 1 --set workload= \
    --set thresholds= --set load= --set load.connections=4 --set device.impair=rate=10M,delay=1ms \
    --set search={vary='bandwidth',precision='2%'}";

#[test]
fn a_search_finds_what_a_link_carries() {
    let result = result(
        &format!("{NARROW} --set search.min=1M --set search.max=100M"),
        0,
    );
    assert_eq!(result["search"]["ending"], "found");
    let best = result["search"]["best"].as_u64().unwrap();
    assert!((9_000_000..10_000_000).contains(&best), "{best}");
    let trials = result["trials"].as_array().unwrap();
    assert_ne!(trials[0]["result"]["seed"], trials[1]["result"]["seed"]);
    for trial in trials {
        assert_eq!(trial["passed"], trial["load"].as_u64().unwrap() <= best);
    }
}

#[test]
fn a_search_says_when_its_upper_bound_passes() {
    let ended = run(
        &format!("{NARROW} --set search.min=1M --set search.max=3M"),
        0,
    );
    assert_has(&ended.stdout, "search.max, 3 Mbit/s, passes");
}

#[test]
fn a_search_in_which_nothing_passes_exits_with_1() {
    let ended = run(
        &format!("{NARROW} --set search.min=20M --set search.max=30M"),
        1,
    );
    assert_has(&ended.stdout, "The bandwidth was not reached");
    assert_has(&ended.stdout, "No load passes");
}

#[test]
fn a_search_holds_each_trial_to_the_thresholds() {
    let tight = "--set search.min=1M --set search.max=3M --set thresholds.max_latency.rtt.p50=1ms";
    assert_has(
        &run(&format!("{NARROW} {tight}"), 1).stdout,
        "FAIL max_latency.rtt.p50",
    );
}

#[test]
fn trials_follow_each_other_on_the_same_devices() {
    let args = "search config/loopback.toml --set phases={duration='1s',ramp_up=0} \
                --set workload={think='10ms',requests=1000} --set load={connections=2} \
                --set load.rate= --set search={vary='connections',min=2,max=8,settle=0}";
    let result = result(args, 0);
    assert_eq!(result["search"]["ending"], "max_passed");
    assert_eq!(
        result["trials"][2]["result"]["totals"]["connections_peak"],
        8
    );
}
