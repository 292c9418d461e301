//! What the user is told of a load in steps.

use serde_json::{Value, json};

use crate::folder::Folder;
use crate::{assert_has, result, run};

/// Four connections carry just under 200 requests per second.
const RISING: &str = "sim --seed 1 --workload http --connections 4 --impair delay=10ms \
    --step ramp=1s,duration=2s,request_rate=50 --step duration=2s,request_rate=150 \
    --step ramp=1s,duration=2s,request_rate=400";

fn each(result: &Value, pointer: &str) -> Value {
    let steps = result["steps"].as_array().unwrap().iter();
    steps
        .map(|it| it.pointer(pointer).expect(pointer).clone())
        .collect()
}

#[test]
fn each_step_has_its_figures_and_its_verdict_in_every_output() {
    let folder = Folder::new();
    let summary = folder
        .run(&format!("{RISING} --json r --html page --csv table"), 0)
        .stdout;
    let result = folder.json("r");
    assert_eq!(each(&result, "/start_seconds"), json!([1.0, 3.0, 6.0]));
    assert_eq!(
        each(&result, "/transactions_scheduled"),
        json!([100, 300, 800])
    );
    assert_eq!(
        each(&result, "/verdict/reached"),
        json!([true, true, false])
    );
    assert_eq!(result["steps"][2]["verdict"]["limit"], "connection_cap");
    assert_eq!(result["verdict"]["reached"], false);
    for key in result["sustain"].as_object().unwrap().keys() {
        assert!(result["steps"][2].get(key).is_some(), "{key}");
    }
    let tails = each(&result, "/latency_us/transaction/p99");
    assert!(
        tails[1].as_u64() < Some(21_000) && tails[2].as_u64() > Some(900_000),
        "{tails}"
    );

    assert_has(
        &summary,
        "1 of 3 steps fell short, and the first was step 3.",
    );
    assert_has(&summary, "2 150 requests/s");
    let page = folder.read("page");
    assert_has(
        &page,
        "Latency of transaction, by requests per second asked",
    );
    assert_has(&page, "Step 3: The request rate was not reached");
    let rows = folder.table("table");
    let rows = rows
        .iter()
        .filter(|it| it["record"] == "step" && it["side"] == "client");
    assert_eq!(
        Vec::from_iter(rows.map(|it| &it["asked_request_rate"])),
        ["50", "150", "400"]
    );

    assert_eq!(
        folder.save("again", "run r --sim")["steps"],
        result["steps"]
    );
    assert_has(&folder.run("report r", 0).stdout, "2 150 requests/s");
}

#[test]
fn a_steps_thresholds_judge_that_step_alone() {
    let bound = "--set load.step.thresholds.max_latency.transaction.p99=50ms";
    let folder = Folder::new();
    let summary = folder.run(&format!("{RISING} {bound} --json r"), 1).stdout;
    assert_eq!(
        each(&folder.json("r"), "/passed"),
        json!([true, true, false])
    );
    assert_has(&summary, "pass step.2.max_latency.transaction.p99 is 50 ms");
    assert_has(&summary, "FAIL step.3.max_latency.transaction.p99 is 50 ms");
    folder.run("run r --sim", 1);
}

#[test]
fn connections_that_fail_in_a_step_are_a_share_of_those_that_it_had() {
    // The queue of the second step's load outlasts the timeout.
    let flags = "sim --seed 1 --workload rr --response-size 10k --timeout 300ms \
        --impair rate=10M,queue=2000 --connections 100 --step duration=2s,request_rate=50 \
        --step duration=2s,request_rate=500 --set load.step.thresholds.max_failed=1%";
    let result = result(flags, 1);
    let step = &result["steps"][1];
    let count = |key: &str| step["counters"][key].as_f64().unwrap();
    let share = count("connections_failed") / (count("connections_opened") + 100.0);
    assert!(share > 0.0);
    assert_eq!(result["thresholds"][0]["measured"], 0.0);
    assert_eq!(result["thresholds"][1]["measured"], share);
    assert_has(
        step["verdict"]["text"].as_str().unwrap(),
        &format!("{} connections failed", count("connections_failed")),
    );
}

#[test]
fn shards_share_each_step_and_their_results_merge() {
    let folder = Folder::new();
    let flags = "sim --workload rr --requests 1 --step duration=1s,rate=100 \
                 --step duration=1s,rate=300,thresholds.min_connections_per_second=290";
    for index in 1..=2 {
        let part = folder.save(&format!("{index}"), &format!("{flags} --shard {index}/2"));
        assert_eq!(
            each(&part, "/counters/connections_opened"),
            json!([50, 150])
        );
    }
    let merged = folder.save("all", "report 1 2");
    assert_eq!(each(&merged, "/load/rate/asked"), json!([100.0, 300.0]));
    assert_eq!(
        each(&merged, "/latency_us/transaction/count"),
        json!([100, 300])
    );
    assert_eq!(merged["load"]["rate"]["asked"], 200.0);
    assert_eq!(merged["verdict"]["reached"], true);
    let check = &merged["thresholds"][0];
    assert_eq!([&check["limit"], &check["measured"]], [290.0, 300.0]);
}

#[test]
fn the_example_reaches_every_step() {
    let ended = run("run config/steps.toml --sim", 0);
    assert_has(&ended.stdout, "The load was reached in every step.");
}

#[test]
fn steps_that_make_no_sense_are_refused_with_the_cause() {
    let one = "--step duration=1s,rate=1";
    for (flags, cause) in [
        ("--step rate=1", "a step needs a `duration`"),
        ("--step duration=1s", "no step has a load"),
        ("--step duration=1s,rate=0", "`rate` is zero in every step"),
        ("--step duration=1s,rat=1", "did you mean `rate`"),
        ("--step 10", "not of the form KEY=VALUE"),
        (
            &format!("--step duration=1s,connections=1 {one}"),
            "the first step has no `rate`",
        ),
        (
            &format!("{one} --duration 1s"),
            "--duration: this cannot go with --step",
        ),
        (
            &format!("{one} --total 5"),
            "--total: this cannot go with --step",
        ),
        (
            &format!("{one} --rate 5"),
            "--rate has no effect: the first step has its own",
        ),
        (
            &format!("{one},request_rate=1"),
            "this workload makes no requests",
        ),
        (
            &format!("{one},thresholds.max_left_open=0"),
            "only the end of the run",
        ),
        (&format!("{one} ").repeat(101), "at most 100"),
    ] {
        assert_has(&run(&format!("sim {flags}"), 2).stderr, cause);
    }
}

#[test]
fn connections_that_finished_their_handshakes_in_the_ramp_are_held_in_the_step() {
    let result = result(
        "sim --workload http --tls --think 1s --step ramp=1s,duration=1s,connections=5",
        0,
    );
    assert_eq!(result["steps"][0]["load"]["connections"]["achieved"], 5.0);
    assert_eq!(result["verdict"]["reached"], true);
}

#[test]
fn one_odd_second_fails_the_thresholds_of_steadiness() {
    let flags = "sim --workload rr --think 100ms --threshold max_traffic_deviation=5% \
                 --threshold max_concurrency_deviation=10%";
    let steady = result(
        &format!("{flags} --connections 200 --ramp-up 1s --duration 4s"),
        0,
    );
    assert!(steady["thresholds"][0]["measured"].as_f64().unwrap() < 0.01);
    // Seconds of 1,000, 1,000, 600 and 1,000 transactions, less the one that is excused.
    let steps = [(2, 1000), (1, 600), (1, 1000)]
        .map(|it| format!(" --step duration={}s,request_rate={}", it.0, it.1));
    let dip = result(&format!("{flags} --connections 200{}", steps.concat()), 1);
    let [traffic, concurrency] = [0, 1].map(|it| &dip["thresholds"][it]);
    assert!((traffic["measured"].as_f64().unwrap() - 299.0 / 900.0).abs() < 0.002);
    assert_has(traffic["detail"].as_str().unwrap(), "3 s into the phase");
    assert_eq!(concurrency["measured"], 0.0);

    let fall = result(
        &format!("{flags} --step duration=3s,connections=200 --step duration=1s,connections=120"),
        1,
    );
    assert_eq!(fall["thresholds"][1]["measured"], 60.0 / 180.0);
    assert_has(
        &run(&format!("{flags} --duration 1500ms"), 1).stdout,
        "judging this takes at least two full seconds",
    );
}
