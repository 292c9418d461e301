//! What runs report, and the status that they exit with.

use crate::{assert_has, result, run};

const SMALL: &str = "sim --workload http --rate 100 --requests 2 --duration 2s --impair delay=5ms";

#[test]
fn a_result_has_the_keys_that_scripts_rely_on() {
    let result = result(SMALL, 0);
    assert_eq!(
        (&result["format"], &result["interrupted"]),
        (&1.into(), &false.into())
    );
    let totals = "connections_opened connections_established connections_completed \
        connections_failed connections_open connections_peak transactions bytes_acked \
        bytes_received packets_sent packets_received retransmits fast_retransmits timeouts \
        limited_transmits";
    let sustain = "seconds connections_per_second transactions_per_second goodput_bps";
    let spread = "count min p50 p90 p99 p999 max";
    for (table, keys) in [
        ("totals", totals),
        ("sustain", sustain),
        ("latency_us/rtt", spread),
        ("latency_us/connect", spread),
        ("latency_us/first_byte", spread),
        ("latency_us/transaction", spread),
        ("drops", "bad_checksum"),
        ("failures", "timeout"),
    ] {
        for key in keys.split_whitespace() {
            for side in ["", "/server"] {
                let path = format!("{side}/{table}/{key}");
                assert!(
                    result.pointer(&path).is_some_and(|v| v.is_number()),
                    "{path}"
                );
            }
        }
    }
}

#[test]
fn the_figures_follow_from_the_flags() {
    let result = result(SMALL, 0);
    assert_eq!(result["totals"]["connections_completed"], 200);
    assert_eq!(
        result["server"]["totals"]["transactions"],
        result["totals"]["transactions"]
    );
    assert_eq!(
        result["http_statuses"]["200"],
        result["totals"]["transactions"]
    );
    assert_eq!(result["load"]["rate"]["reached"], true);
    let connect = result["latency_us"]["connect"]["p50"].as_u64().unwrap();
    assert!((10_000..10_500).contains(&connect), "{connect}");
}

#[test]
fn a_person_gets_a_line_a_second_and_a_summary() {
    let text = run(&format!("{SMALL} --seed 5"), 0).stdout;
    for wanted in [
        "1s sustain",
        "200 opened",
        "p99",
        "http statuses 200:",
        "seed 5",
    ] {
        assert_has(&text, wanted);
    }
}

#[test]
fn the_same_seed_gives_the_same_file() {
    let lossy = |seed| {
        run(
            &format!("{SMALL} --impair loss=5% --seed {seed} --json -"),
            0,
        )
    };
    assert_eq!(lossy(1).stdout, lossy(1).stdout);
    assert_ne!(lossy(1).json()["totals"], lossy(2).json()["totals"]);
}

#[test]
fn thresholds_set_the_exit_status() {
    run(
        &format!("{SMALL} --threshold max_latency.connect.p99=11ms"),
        0,
    );
    let missed = run(
        &format!("{SMALL} --threshold max_latency.connect.p99=9ms"),
        1,
    );
    assert_has(
        &missed.stdout,
        "FAIL max_latency.connect.p99 is 9 ms, measured 10",
    );
}

#[test]
fn a_client_that_establishes_nothing_exits_with_1_and_still_has_a_result() {
    let result = result(
        "sim --total 3 --set population.server.listen=198.19.0.1:81 --to 198.19.0.1:80",
        1,
    );
    assert_eq!(result["failures"]["refused"], 3);
}

#[test]
fn a_load_that_was_not_reached_is_said_in_words() {
    let slow = "sim --workload rr --requests 1 --duration 2s --impair delay=50ms";
    for (load, words) in [
        (
            "--rate 1k --connections 10",
            "The cap on open connections was reached",
        ),
        (
            "--rate 1k --local 198.18.0.1 --local-ports 2000-2009",
            "Every tuple was in use",
        ),
        ("--bandwidth 1G", "The bandwidth was not reached"),
    ] {
        assert_has(&run(&format!("{slow} {load}"), 0).stdout, words);
    }
    let lossy = "sim --workload rr --think 1s --connections 100 --duration 2s --impair loss=50%";
    assert_has(&run(lossy, 0).stdout, "The connections were not held");
}

#[test]
fn a_closed_loop_of_short_connections_has_reached_its_load() {
    for connections in [1, 7, 300] {
        let churn = "sim --workload rr --requests 1 --duration 1s --impair delay=5ms,jitter=2ms";
        let result = result(&format!("{churn} --connections {connections}"), 0);
        assert_eq!(
            result["load"]["connections"]["reached"], true,
            "{}",
            result["load"]
        );
    }
}

#[test]
fn loopback_moves_every_byte_and_ends_by_itself() {
    let result = result("loopback --connections 4 --bytes 100k --verify", 0);
    assert_eq!(result["totals"]["connections_completed"], 4);
    assert_eq!(result["server"]["totals"]["bytes_received"], 400_000);
}

#[test]
fn a_server_alone_is_described_at_the_top_level() {
    let result = result(
        "server --dev null --listen 198.19.0.1:80 --duration 100ms",
        0,
    );
    assert_eq!(result["role"], "server");
    assert!(result.get("server").is_none());
}

#[test]
fn a_run_with_no_duration_ends_when_its_peer_never_answers() {
    let args = "loopback --workload rr --requests 1 --total 1 --ramp-down 100ms \
                --set population.server.workload.request_size=2 --set tcp={max_rto='1s',fin_wait='1s'}";
    let result = result(args, 1);
    assert_eq!(result["totals"]["connections_open"], 1);
    assert_has(&result["notes"].to_string(), "nothing had moved for");
}

#[test]
fn gather_is_repeated_in_the_simulator_and_noted_in_a_live_run() {
    let folder = crate::folder::Folder::new();
    let first = folder.save("first", "sim --bytes 300k --gather 200us");
    assert_eq!(first["scenario"]["gather"], "200us");
    assert_eq!(folder.save("second", "run first --sim"), first);
    let live = folder.run("run first --json live", 0).stderr;
    crate::assert_has(
        &live,
        "gather has no effect: a real device makes its own bursts",
    );
    assert_eq!(folder.json("live")["scenario"].get("gather"), None);
    crate::assert_has(&folder.run("sim --gather 1s", 2).stderr, "100ms");
}
