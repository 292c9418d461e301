//! Searches over outcomes that are made up, so that the limit and its cause are known.

use freshet_base::stats::Limit;
use freshet_scenario::{Latency, Named, Percentile, Threshold, Variable};
use freshet_stats::{DeviceSummary, Measurements, PopulationMeasurements, Second, SideSecond};
use serde_json::{Value, json};

use super::*;

/// The result and the verdict of a search from 1,000 to 4,000 connections per second, in which
/// `change` spoils trials that would be perfect.
fn search(flags: &str, change: impl FnMut(u64, &mut Measurements)) -> (Value, String) {
    search_until(None, flags, change)
}

/// The same, with a fault at one load.
fn search_until(
    fault: Option<u64>,
    flags: &str,
    change: impl FnMut(u64, &mut Measurements),
) -> (Value, String) {
    search_of(&experiment(flags), fault, change)
}

fn experiment(flags: &str) -> Experiment {
    let line = format!("sim --bytes 1 --rate 1k {flags}");
    freshet_scenario::experiment_from_args(line.split_whitespace()).unwrap()
}

fn search_of(
    experiment: &Experiment,
    fault: Option<u64>,
    mut change: impl FnMut(u64, &mut Measurements),
) -> (Value, String) {
    let range = Search {
        vary: Variable::Rate,
        min: 1000,
        max: 4000,
        precision: 1.0,
        settle: Duration::ZERO,
        max_settle: Duration::from_secs(4),
    };
    let mut trials = Trials {
        experiment,
        origin: Origin::new(experiment, None, freshet_dpdk::VERSION),
        range: &range,
        console: Console::Stderr,
        interrupt: &AtomicUsize::new(0),
        // The device may remember, but the pauses are not waited out.
        bisection: bisection(&experiment.scenario, &range, false),
        records: Vec::new(),
    };
    let run = |scenario: &Scenario| {
        let (load, mut side) = (scenario.load.rate.unwrap() as u64, Measurements::default());
        side.sustain.span = Duration::from_secs(1);
        side.connections_scheduled = load;
        side.all.counters.connections_opened = load;
        carry(load, &mut side);
        change(load, &mut side);
        side.sustain.counters = side.all.counters;
        // The one worker had work for as long as it kept connections waiting.
        let worker = SideSecond {
            busy: vec![side.held_back[Limit::Generator] as f64 / 1e9],
            ..SideSecond::default()
        };
        let second = Second {
            span: 1.0,
            client: Some(worker),
            ..Second::default()
        };
        let device = DeviceSummary {
            cores: vec![0],
            ..DeviceSummary::default()
        };
        Ok(Outcome {
            series: vec![second],
            devices: vec![device],
            fault: (fault == Some(load)).then(|| Error::Machine("it broke".into())),
            elapsed: side.sustain.span,
            client: Some(side),
            ..Outcome::default()
        })
    };
    assert_eq!(trials.run(run).is_err(), fault.is_some());
    let report = trials.finish();
    (json!(report), report.conclusion())
}

fn carry(count: u64, side: &mut Measurements) {
    side.all.counters.connections_established = count;
    side.all.counters.connections_completed = count;
    side.all.counters.bytes_acked = count;
    side.all.counters.connections_overdue = side.all.counters.connections_open();
}

fn column(result: &Value, key: &str) -> Value {
    let trials = result["trials"].as_array().unwrap();
    trials.iter().map(|it| it[key].clone()).collect()
}

#[test]
fn the_load_achieved_is_the_headline() {
    let (result, verdict) = search("--threshold max_failed=5%", |load, side| {
        carry(load.min(1995), side);
    });
    let loads = json!([1000, 2000, 4000, 2000, 4000]);
    assert_eq!(column(&result, "load"), loads);
    let achieved = json!([1000.0, 1995.0, 1995.0, 1995.0, 1995.0]);
    assert_eq!(column(&result, "achieved"), achieved);
    assert_eq!(result["search"]["achieved"], 1995.0);
    assert_eq!(result["search"]["limited_by_generator"], false);
    assert_eq!(
        verdict,
        "Achieved: 1,995 connections/s. The highest load that passes is 2,000 connections/s \
         (2 of 2 trials); 4,000 connections/s fails (2 of 2 trials). \
         The peer, or the path to it, set this limit."
    );
}

#[test]
fn a_threshold_on_one_name_sets_the_limit() {
    let mut experiment = experiment("");
    experiment.scenario.populations[0].workload.named = vec![Named {
        name: "login".into(),
        expect_status: Vec::new(),
    }];
    experiment.thresholds = vec![Threshold {
        key: "requests.login.max_latency.p99".into(),
        metric: Metric::Latency(Latency::Transaction, Percentile::P99),
        limit: 250.0,
    }];
    let (result, _) = search_of(&experiment, None, |load, side| {
        let mut population = PopulationMeasurements::reserved(1).unwrap();
        population.requests[0].latency.record(load / 10);
        side.populations.insert(0, population);
    });
    assert_eq!(result["search"]["best"], 2000);
    let reason = "requests.login.max_latency.p99 is 250 us, measured 400 us";
    assert_eq!(column(&result, "reasons")[2], json!([reason]));
}

#[test]
fn a_device_that_recovers_late_has_its_bad_trials_set_aside() {
    let mut room = [4000, 0, 0].into_iter();
    let (result, verdict) = search("", |load, side| {
        carry(load.min(room.next().unwrap_or(4000)), side);
    });
    let purposes = ["explore", "explore", "check", "check", "repeat", "explore"];
    assert_eq!(
        column(&result, "purpose").as_array().unwrap()[..6],
        purposes
    );
    let set_aside = json!([false, true, true, false, false, false, false]);
    assert_eq!(column(&result, "set_aside"), set_aside);
    assert_eq!(result["search"]["ending"], "max_passed");
    assert_eq!(result["search"]["settle_seconds"], 1.0);
    assert!(verdict.ends_with("trials grew to 1 s."), "{verdict}");
}

#[test]
fn a_device_that_does_not_recover_fails_the_search() {
    let mut room = [4000, 4000].into_iter();
    let (result, verdict) = search("", |load, side| {
        carry(load.min(room.next().unwrap_or(0)), side);
    });
    assert_eq!(result["passed"], false);
    assert_eq!(result["search"]["ending"], "unfinished");
    assert_eq!(result["search"]["gave_up"], "not_recovered");
    assert_eq!(result["search"]["lowest_failed"], Value::Null);
    let said = "the device has not recovered: it now fails 2,000 connections/s";
    assert!(verdict.contains(said), "{verdict}");
}

#[test]
fn the_limit_is_named_as_the_deciding_trial_names_it() {
    let (mut result, _) = search("--threshold max_failed=1%", |load, side| {
        carry(load.min(2000), side);
    });
    for (reached, limit, said) in [
        (false, json!("peer"), "The peer, or the path to it, set"),
        (false, json!("device"), "freshet's own port or its link set"),
        (false, json!("impairment"), "freshet's own impairment set"),
        (false, json!("tuples"), "The number of tuples set"),
        (
            false,
            json!("connection_cap"),
            "The cap on open connections",
        ),
        (false, json!("generator"), "so the peer may take more"),
        (false, Value::Null, "The evidence does not say"),
        (true, json!("peer"), "was reached, but missed a threshold"),
    ] {
        let verdict = &mut result["trials"][4]["result"]["verdict"];
        (verdict["reached"], verdict["limit"]) = (reached.into(), limit);
        let report: SearchReport = serde_json::from_str(&result.to_string()).unwrap();
        let verdict = report.conclusion();
        assert!(verdict.contains(said), "{verdict}");
        assert!(!verdict.contains("The generator set"), "{verdict}");
    }
}

#[test]
fn connections_left_open_count_as_failed_unless_they_have_their_own_threshold() {
    let silent = |load: u64, side: &mut Measurements| {
        side.all.counters.connections_completed = load.min(2000);
    };
    let (result, verdict) = search("--threshold max_failed=1%", silent);
    assert_eq!(result["search"]["best"], 2000);
    assert!(!verdict.contains("generator"), "{verdict}");
    let both = "--threshold max_failed=1% --threshold max_left_open=60%";
    assert_eq!(search(both, silent).0["search"]["best"], 4000);
}

#[test]
fn a_trial_that_only_the_generator_failed_is_repeated_once() {
    // A worker that is 15% busy was kept from running, and more cores would not help it.
    for (percent_busy, said) in [
        (100, "The generator set this limit"),
        (15, "A worker was late or kept from running"),
    ] {
        let mut stalls = vec![2000, 4000, 4000, 4000, 4000];
        let (result, verdict) = search("", |load, side| {
            if stalls.first() == Some(&load) {
                stalls.remove(0);
                side.connections_scheduled *= 2;
                side.held_back[Limit::Generator] = percent_busy * 10_000_000;
            }
        });
        let loads = json!([1000, 2000, 2000, 4000, 4000, 2000, 4000]);
        assert_eq!(column(&result, "load"), loads);
        assert_eq!(result["search"]["best"], 2000);
        assert_eq!(
            result["search"]["limited_by_generator"],
            percent_busy == 100
        );
        assert!(verdict.contains(said), "{verdict}");
    }
}

#[test]
fn a_trial_that_a_fault_ends_is_kept_with_its_cause_and_decides_nothing() {
    let (result, _) = search_until(Some(2000), "", |_, _| {});
    assert_eq!(result["search"]["ending"], "unfinished");
    assert_eq!(result["search"]["lowest_failed"], Value::Null);
    let last = &result["trials"][1]["result"];
    assert_eq!(last["error"], "it broke");
    assert_eq!(last["totals"]["connections_opened"], 2000);
}
