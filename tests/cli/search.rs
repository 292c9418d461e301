//! `search`, against limits that the modelled link sets.

use crate::folder::Folder;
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
    let [.., confirmed, failed] = &trials[..] else {
        panic!("too few trials")
    };
    assert_eq!(confirmed["load"], best);
    assert_eq!(failed["load"], result["search"]["lowest_failed"]);
    assert_eq!([&confirmed["purpose"], &failed["purpose"]], ["repeat"; 2]);
    let goodput = &confirmed["result"]["sustain"]["goodput_bps"];
    assert_eq!(&result["search"]["achieved"], goodput);
    assert_eq!(result["search"]["limited_by_generator"], false);
    assert_eq!(failed["result"]["verdict"]["limit"], "impairment");
    for trial in trials {
        // 1,448 bytes of payload in a frame of 1,514.
        assert!(trial["achieved"].as_f64().unwrap() < 10e6 * 1448.0 / 1514.0);
        assert_eq!(trial["passed"], trial["load"].as_u64().unwrap() <= best);
    }
}

#[test]
fn the_load_achieved_leads_in_the_summary_the_page_and_the_table() {
    let folder = Folder::new();
    let range = "--set search.min=8M --set search.max=16M --set search.precision=100%";
    folder.save("found", &format!("{NARROW} {range}"));
    let summary = folder.run("report found --html page --csv table", 0).stdout;
    let headline = "Achieved: 8 Mbit/s. The highest load that passes is 8 Mbit/s (2 of 2 trials)";
    assert_has(&summary, headline);
    assert_has(&summary, "16 Mbit/s achieved 9.");
    let page = std::fs::read_to_string(folder.path("page")).unwrap();
    assert_has(&page, headline);
    assert_has(&page, "<th>asked</th><th>achieved</th>");
    assert_has(&page, "<td>16 Mbit/s</td><td>9.");
    let achieved: f64 = folder.table("table")[1]["achieved"].parse().unwrap();
    assert!((9e6..10e6).contains(&achieved), "{achieved}");
}

#[test]
fn check_says_how_long_a_search_may_take() {
    // 100, 200, 400, 800, 600 and 500, and two repeats. Pauses of 4 s and 8 s allow six more.
    let check = "check config/loopback.toml --set load={rate=100} \
        --set search={vary='rate',min=100,max=800,precision='25%',settle='2s',max_settle='8s'} \
        --set phases={ramp_up='1s',duration='6s',ramp_down='3s'}";
    let said = "The search takes up to 8 trials and 94 s, or up to 30 trials and 8.87 min if";
    assert_has(&run(check, 0).stdout, said);
    let until_done = format!("{check} --set phases.duration= --set load.total=500");
    assert_has(&run(&until_done, 0).stdout, "8 trials and 14 s of pauses");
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
