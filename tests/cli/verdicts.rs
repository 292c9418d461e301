//! What a run is told of the work that it did, in virtual time.

use serde_json::{Value, json};

use crate::folder::Folder;
use crate::{assert_has, result, run};

const STRICT: &str = "--threshold max_failed=0% --threshold max_failed_transactions=0%";

fn sim(flags: &str, status: i32) -> Value {
    result(&format!("sim --seed 1 {flags}"), status)
}

fn verdict(result: &Value) -> Value {
    json!([result["verdict"]["reached"], result["verdict"]["limit"]])
}

#[track_caller]
fn assert_says(result: &Value, words: &str) {
    assert_has(result["verdict"]["text"].as_str().unwrap(), words);
}

/// The link carries 118 of these responses a second, and all the connections share it.
const FLOOD: &str = "--workload http --response-size 1M --rate 1k --requests 1 --duration 5s";

#[test]
fn a_rate_that_is_opened_and_not_completed_is_neither_reached_nor_passed() {
    let flood = sim(&format!("{FLOOD} --threshold max_failed=0%"), 1);
    let (totals, load) = (&flood["totals"], &flood["load"]["rate"]);
    assert_eq!(totals["connections_opened"], 5000);
    assert_eq!(flood["verdict"]["reached"], false);
    assert!(load["achieved"].as_f64() < Some(118.0) && load["shortfall"].as_f64() > Some(0.88));
    let open = totals["connections_open"].as_f64().unwrap();
    assert_eq!(flood["thresholds"][0]["measured"], open / 5000.0);
    assert_eq!(flood["latency_us"]["transaction"]["count"], 5000);
    assert_says(&flood, "per second of 1,000");
}

#[test]
fn max_left_open_alone_judges_what_was_left_where_it_is_set() {
    let flags = "--workload http --response-size 1M --rate 300 --requests 1 --duration 2s";
    sim(&format!("{flags} --ramp-down 0s {STRICT}"), 1);
    sim(
        &format!("{flags} --ramp-down 0s {STRICT} --threshold max_left_open=100%"),
        0,
    );
}

#[test]
fn a_backlog_that_a_long_ramp_down_clears_is_still_a_rate_not_reached() {
    // The link carries about 115 of these requests per second.
    let flags = "--workload rr --requests 1 --request-size 10k --duration 4s --ramp-down 1h";
    for (rate, reached) in [(100, true), (140, false)] {
        let ran = sim(
            &format!("{flags} --rate {rate} --impair rate=10M,queue=10000"),
            0,
        );
        assert_eq!(ran["totals"]["connections_completed"], 4 * rate);
        assert_eq!(
            verdict(&ran),
            json!([reached, (!reached).then_some("impairment")])
        );
    }
}

#[test]
fn work_in_flight_when_a_healthy_run_is_cut_off_is_counted_and_is_no_failure() {
    for load in [
        "--workload rr --connections 100",
        "--workload http --rate 500 --requests 3 --threshold rate_tolerance=1%",
        "--workload http --rate 500 --requests 3 --think 300ms --threshold rate_tolerance=1%",
        "--workload http --rate 100 --threshold rate_tolerance=1%",
        "--workload http --connections 20 --response-size 1k:99,3M:1",
        "--workload http --connections 500 --bandwidth 1M --ramp-up 2s",
    ] {
        let flags = format!("{load} {STRICT} --impair delay=50ms --duration 5s --ramp-down 0s");
        let ran = sim(&flags, 0);
        assert_eq!(ran["verdict"]["reached"], true, "{}", ran["verdict"]);
        assert_eq!(ran["totals"]["connections_overdue"], 0);
        assert!(ran["totals"]["transactions_unfinished"].as_u64() > Some(0));
        assert_says(&ran, "cut off by the end of the run");
    }
}

#[test]
fn streams_that_wait_for_their_own_pacing_are_not_overdue() {
    for direction in ["", "--reverse"] {
        let load = "--connections 200 --bandwidth 100k --duration 5s --ramp-down 0s";
        let ran = sim(&format!("{load} {direction} --threshold max_failed=0%"), 0);
        assert_eq!(ran["load"]["connections"]["reached"], true);
    }
}

#[test]
fn a_long_transaction_that_is_under_way_is_not_nothing_done() {
    for size in ["--request-size 1G", "--response-size 1G"] {
        let flags = format!("--workload rr {size} --impair rate=10M --duration 3s --ramp-down 0s");
        let ran = sim(&format!("{flags} {STRICT}"), 0);
        assert_eq!(ran["totals"]["transactions"], 0);
        assert_eq!(ran["totals"]["transactions_unfinished"], 1);
    }
}

#[test]
fn a_rate_of_less_than_one_a_second_meets_a_tight_tolerance() {
    let ran = sim(
        "--rate 0.5 --bytes 1k --duration 5s --threshold rate_tolerance=1%",
        0,
    );
    assert_eq!(ran["totals"]["connections_completed"], 3);
    assert_eq!(ran["thresholds"][0]["measured"], 0.0);
}

#[test]
fn a_missed_tolerance_gives_the_load_that_was_kept() {
    // Ten at a time, each for a few round trips of 100 ms.
    let load = "--workload rr --requests 1 --rate 8k --connections 10 --impair delay=50ms";
    let ended = run(
        &format!("sim {load} --duration 10s --threshold rate_tolerance=5%"),
        1,
    );
    assert_has(&ended.stdout, "rate_tolerance is 5%, measured 99.");
    assert_has(&ended.stdout, "per second of 8,000");
    assert_has(&ended.stdout, "The cap on open connections was reached");
}

#[test]
fn each_kind_of_impairment_is_named_as_itself() {
    for (flags, reached, words) in [
        ("--impair rate=50M", true, "of its 50 Mbit/s"),
        ("--impair rate=50M --reverse", true, "the server's link"),
        (
            "--impair rate=50M --bandwidth 80M",
            false,
            "of its 50 Mbit/s",
        ),
        ("--impair loss=2%,delay=5ms", true, "it lost"),
        ("--workload rr --impair delay=10ms", true, "it adds 20 ms"),
    ] {
        let ran = sim(&format!("{flags} --duration 2s"), 0);
        assert_eq!(verdict(&ran), json!([reached, "impairment"]), "{flags}");
        assert_says(&ran, words);
    }
}

#[test]
fn a_wait_for_pacing_is_not_the_peers_latency() {
    for (shape, most) in [("--response-size 16k", 1000), ("--request-size 100k", 2000)] {
        let load = "--workload http --requests 10 --connections 50 --bandwidth 100M";
        let ran = sim(&format!("{load} {shape} --duration 2s"), 0);
        // The link takes 8 us for each kB, and 50 us for a round trip.
        let tail = ran["latency_us"]["transaction"]["p99"].as_u64().unwrap();
        assert!(tail < most, "{shape}: {tail}");
    }
}

#[test]
fn unexpected_statuses_are_in_the_verdict_the_summary_and_the_top_of_the_page() {
    let flags = "sim --workload http --requests 5 --total 4 --expect-status 204";
    let summary = run(flags, 0).stdout;
    assert_has(&summary, "200: 20 (unexpected)");
    assert_has(
        &summary,
        "20 of 20 responses had an unexpected status (200: 20)",
    );
    let page = run(&format!("{flags} --html -"), 0).stdout;
    let top = page.split("<svg").next().unwrap();
    assert_has(top, "class=\"verdict mixed\"");
    assert_has(top, "HTTP statuses: 200: 20 (unexpected)");
    let ran = result(&format!("{flags} --threshold max_http_errors=99%"), 1);
    let population = ran["populations"]
        .as_object()
        .unwrap()
        .values()
        .next()
        .unwrap();
    assert_eq!(population["unexpected_statuses"], json!({ "200": 20 }));
    assert_has(
        &run("sim --workload http --requests 5 --total 4 --html -", 0).stdout,
        "class=\"verdict\"",
    );
}

#[test]
fn a_saved_result_that_passed_with_nothing_done_is_shown_as_it_was_judged() {
    let folder = Folder::new();
    let unanswered = "--workload rr --duration 1s --set population.server.workload.request_size=2";
    let mut saved = sim(unanswered, 1);
    folder.write("failed.json", &saved);
    saved["passed"] = true.into();
    folder.write("passed.json", &saved);
    let fault = "no transaction was completed";
    assert_has(&folder.run("report failed.json", 1).stdout, fault);
    assert!(!folder.run("report passed.json", 0).stdout.contains(fault));
}
