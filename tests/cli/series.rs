//! The record per second.

use serde_json::{Value, json};

use crate::{assert_has, run, run_with_lines};

fn sum<'a>(values: impl Iterator<Item = &'a Value>) -> u64 {
    values.map(|value| value.as_u64().unwrap_or(0)).sum()
}

#[test]
fn the_records_add_up_to_the_totals() {
    let load = "--workload http --requests 2 --response-size 5k --rate 100 --duration 2300ms \
                --ramp-down 500ms --impair loss=10%,corrupt=2% --set tcp.retries=1 \
                --tcp datacenter --cores 0,1";
    for command in ["sim", "loopback"] {
        let (result, records) = run_with_lines(&format!("{command} {load}"), "--json-lines");
        assert!(result["totals"]["connections_failed"].as_u64() > Some(0));
        for (side, whole) in [("client", &result), ("server", &result["server"])] {
            let parts = || records.iter().map(|record| &record[side]);
            let counters = records[0][side]["counters"].as_object().unwrap();
            for key in counters.keys() {
                let counts = parts().map(|part| &part["counters"][key]);
                assert_eq!(sum(counts), whole["totals"][key], "{side} {key}");
            }
            for table in ["drops", "failures"] {
                for (key, total) in whole[table].as_object().unwrap() {
                    assert_eq!(sum(parts().map(|it| &it[table][key])), *total, "{key}");
                }
            }
            for (key, total) in whole["latency_us"].as_object().unwrap() {
                let each = |figure| parts().map(move |it| &it["latency_us"][key][figure]);
                assert_eq!(sum(each("count")), total["count"], "{side} {key}");
                let max = each("max").flat_map(Value::as_u64).max();
                assert_eq!(max.unwrap_or(0), total["max"], "{side} {key}");
            }
        }
        let spans: f64 = records.iter().flat_map(|it| it["span"].as_f64()).sum();
        assert!((spans - result["seconds"].as_f64().unwrap()).abs() < 1e-6);
        assert!((records.iter().zip(1..)).all(|(record, number)| record["second"] == number));
    }
}

#[test]
fn the_asked_load_and_the_latencies_follow_the_phases() {
    let args = "sim --workload rr --requests 1 --rate 100 --ramp-up 2s --duration 1500ms";
    let (_, records) = run_with_lines(args, "--json-lines");
    // The area under the ramp.
    let expected = [
        ("ramp_up", 25.0),
        ("ramp_up", 75.0),
        ("sustain", 100.0),
        ("finished", 100.0),
    ];
    assert_eq!(records.len(), expected.len());
    for (record, (phase, rate)) in records.iter().zip(expected) {
        let (client, span) = (&record["client"], record["span"].as_f64().unwrap());
        assert_eq!(record["phase"], phase);
        assert!((client["asked"]["rate"].as_f64().unwrap() - rate).abs() < 0.1);
        let opened = client["counters"]["connections_opened"].as_f64().unwrap();
        assert!((opened - rate * span).abs() <= 1.0, "{record}");
        let samples = &client["latency_us"]["transaction"]["count"];
        assert_eq!(*samples, client["counters"]["transactions"]);
    }
    let args = "sim --workload rr --think 1s --connections 40 --ramp-up 4s --duration 1s";
    let (_, records) = run_with_lines(args, "--json-lines");
    assert_eq!(records[0]["client"]["asked"], json!({"connections": 10.0}));
}

#[test]
fn a_worker_is_busy_only_for_as_long_as_it_has_work() {
    let busy = |load| {
        let args = format!("loopback --duration 1100ms {load}");
        let (_, records) = run_with_lines(&args, "--json-lines");
        let share = |side: &str| records[0][side]["busy"][0].as_f64().unwrap();
        share("client").max(share("server"))
    };
    let (idle, flooded) = (busy("--workload rr --think 1h"), busy("--connections 8"));
    assert!(idle < flooded / 2.0 && flooded <= 1.0, "{idle} {flooded}");
}

#[test]
fn records_on_standard_output_move_the_text_to_standard_error() {
    let ended = run("sim --bytes 1k --json-lines -", 0);
    assert_eq!(ended.json()["client"]["counters"]["bytes_acked"], 1000);
    assert_has(&ended.stderr, "1 opened");
}

#[test]
fn a_search_numbers_its_records_by_trial_and_refuses_what_is_for_one_run() {
    let search = "search config/loopback.toml --sim --set phases={duration='1s',ramp_up=0} \
                  --set search={vary='rate',min=10,max=20} --set load.rate=10";
    let (result, records) = run_with_lines(search, "--json-lines");
    let trials = result["trials"].as_array().unwrap();
    assert!(trials.len() > 1);
    for (trial, number) in trials.iter().zip(1..) {
        let own = records.iter().filter(|record| record["trial"] == number);
        let transactions = sum(own.map(|it| &it["client"]["counters"]["transactions"]));
        assert_eq!(transactions, trial["result"]["totals"]["transactions"]);
    }
    for flag in ["--pcap", "--trace"] {
        let ended = run(&format!("{search} {flag} /dev/null"), 2);
        assert_has(&ended.stderr, "give it to `freshet run`");
    }
}
