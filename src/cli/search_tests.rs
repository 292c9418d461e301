//! Searches over outcomes that are made up, so that the limit and its cause are known.

use serde_json::{Value, json};

use super::*;
use crate::scenario::Variable;
use crate::stats::{Limit, Measurements};

/// The result and the verdict of a search from 1,000 to 4,000 connections a second, in which
/// `change` spoils trials that would be perfect.
fn search(flags: &str, change: impl FnMut(u64, &mut Measurements)) -> (Value, String) {
    search_until(None, flags, change)
}

/// The same, with a fault at one load.
fn search_until(
    fault: Option<u64>,
    flags: &str,
    mut change: impl FnMut(u64, &mut Measurements),
) -> (Value, String) {
    let line = format!("sim --bytes 1 --rate 1k {flags}");
    let experiment = &crate::cli::experiment_from_args(line.split_whitespace()).unwrap();
    let mut trials = Trials {
        experiment,
        origin: Origin::new(experiment, None),
        range: &Search {
            vary: Variable::Rate,
            min: 1000,
            max: 4000,
            precision: 1.0,
            settle: Duration::ZERO,
        },
        console: Console::Stderr,
        interrupt: &AtomicUsize::new(0),
        bracket: Bracket::default(),
        records: Vec::new(),
        doubted: None,
        generator_is_limit: false,
    };
    let run = |scenario: &Scenario| {
        let (load, mut side) = (scenario.load.rate.unwrap() as u64, Measurements::default());
        side.sustain.span = Duration::from_secs(1);
        side.connections_scheduled = load;
        side.all.counters.connections_opened = load;
        side.all.counters.connections_established = load;
        side.all.counters.connections_completed = load;
        change(load, &mut side);
        Ok(Outcome {
            fault: (fault == Some(load)).then(|| Error::Machine("it broke".into())),
            elapsed: side.sustain.span,
            client: Some(side),
            ..Outcome::default()
        })
    };
    assert_eq!(trials.run(run).is_err(), fault.is_some());
    let report = trials.finish();
    (json!(report), report.search.conclusion())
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
    let mut stalls = vec![2000, 4000, 4000, 4000];
    let (result, verdict) = search("", |load, side| {
        if stalls.first() == Some(&load) {
            stalls.remove(0);
            side.connections_scheduled *= 2;
            side.held_back[Limit::Generator] = 1;
        }
    });
    let trials = result["trials"].as_array().unwrap();
    let loads: Vec<_> = trials.iter().map(|it| it["load"].clone()).collect();
    assert_eq!(loads, [1000, 2000, 2000, 4000, 4000]);
    assert_eq!(result["search"]["best"], 2000);
    assert_eq!(result["search"]["limited_by_generator"], true);
    assert!(
        verdict.contains("The generator set this limit"),
        "{verdict}"
    );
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
