//! The gate, on outcomes that are made up, so that each figure is known.

use std::time::Duration;

use freshet_base::stats::Counters;
use freshet_scenario::{Named, experiment_from_args};
use freshet_stats::{Measurements, Outcome, PopulationMeasurements};

use super::Reason::*;
use super::*;
use crate::search::{Ending, Finding, SearchReport, Trial};

const RATE: &str = "sustain.transactions_per_second";
const P50: &str = "requests.home.latency_us.p50";
const P99: &str = "requests.home.latency_us.p99";
const NONE: [(&str, Reason); 0] = [];

/// Ten sustained seconds, in which each of the populations `a` and `b` made 1,000 connections and
/// 1,000 transactions named `home`, after `change` to `b`. Only `b` may have latencies.
fn run_with(flags: &str, change: impl FnOnce(&mut PopulationMeasurements)) -> Report {
    let line = "client --dev null --local 198.18.0.1 --to 198.19.0.1:80 --workload http --seed 1";
    let args = line.split(' ').chain(flags.split_whitespace());
    let mut experiment = experiment_from_args(args).unwrap();
    let populations = &mut experiment.scenario.populations;
    populations[0].workload.named = vec![Named {
        name: "home".into(),
        expect_status: Vec::new(),
    }];
    populations.push(populations[0].clone());
    (populations[0].name, populations[1].name) = ("a".into(), "b".into());
    let mut members = [(); 2].map(|()| {
        let mut member = PopulationMeasurements::reserved(1).unwrap();
        member.counters = Counters {
            connections_opened: 1000,
            connections_established: 1000,
            connections_completed: 1000,
            ..Counters::default()
        };
        transact(&mut member, 1000);
        member
    });
    change(&mut members[1]);
    let mut client = Measurements::default();
    for (index, member) in members.into_iter().enumerate() {
        client.all.add_unnamed(&member);
        client.populations.insert(index, member);
    }
    client.sustain.span = Duration::from_secs(10);
    client.sustain.counters = client.all.counters;
    (client.sustain.established, client.sustain.open) = (1, 1);
    let outcome = Outcome {
        elapsed: Duration::from_secs(10),
        client: Some(client),
        ..Outcome::default()
    };
    Report::new(&experiment, &outcome, None, "22.11.0")
}

fn run(change: impl FnOnce(&mut PopulationMeasurements)) -> Report {
    run_with("", change)
}

fn transact(member: &mut PopulationMeasurements, count: u64) {
    member.counters.transactions = count;
    let home = &mut member.requests[0];
    (home.transactions, home.in_sustain) = (count, count);
}

/// With so many samples of each latency.
fn timed(samples: &[(u64, u64)]) -> Report {
    run(|member| {
        for &(count, micros) in samples {
            (0..count).for_each(|_| member.requests[0].latency.record(micros));
        }
    })
}

/// With so many of `b`'s 1,000 responses a 500.
fn erring(count: u64) -> Report {
    run(|member| {
        for statuses in [
            &mut member.statuses[..],
            &mut member.requests[0].statuses[..],
        ] {
            (statuses[200], statuses[500]) = (1000 - count, count);
        }
    })
}

fn compared(before: Saved, after: Saved, limit: f64) -> Comparison {
    Comparison::judged(("old".into(), before), ("new".into(), after), Some(limit)).unwrap()
}

fn gate(before: &Report, after: &Report, limit: f64) -> Gate {
    let [before, after] = [before, after].map(|it| Saved::Run(it.clone().into()));
    compared(before, after, limit).gate.unwrap()
}

fn keys(concerns: &[Concern]) -> Vec<(&str, Reason)> {
    Vec::from_iter(concerns.iter().map(|it| (it.key.as_str(), it.reason)))
}

fn unfair(gate: &Gate) -> Vec<&str> {
    Vec::from_iter(gate.unfair.iter().map(|it| it.key.as_str()))
}

/// What the gate holds against one key.
fn reason(gate: &Gate, key: &str) -> Option<Reason> {
    let mut all = gate.regressions.iter().chain(&gate.inconclusive);
    all.find(|it| it.key == key).map(|it| it.reason)
}

#[test]
fn a_rate_may_fall_by_the_limit_and_rise_by_anything() {
    let before = run(|_| {});
    // With `a`'s 1,000, the side has 5% fewer at 900.
    for (count, expected) in [(900, None), (899, Some(Worse)), (9000, None)] {
        let gate = gate(&before, &run(|it| transact(it, count)), 0.05);
        assert_eq!(reason(&gate, RATE), expected, "{count}");
    }
}

#[test]
fn a_population_is_judged_where_the_totals_hide_it() {
    let gate = gate(&run(|_| {}), &run(|it| transact(it, 920)), 0.05);
    let key = "populations.b.transactions_per_second";
    assert_eq!(keys(&gate.regressions), [(key, Worse)]);
    assert_eq!(gate.regressions[0].text, "100/s -> 92/s (-8%)");
    assert!(!gate.passed);
}

#[test]
fn a_slow_close_does_not_lower_the_rates_of_populations() {
    let (before, mut after) = (run(|_| {}), run(|_| {}));
    after.seconds += 5.0;
    assert_eq!(keys(&gate(&before, &after, 0.0).regressions), NONE);
}

#[test]
fn a_rate_of_few_events_or_one_event_less_is_inconclusive() {
    let key = "populations.b.transactions_per_second";
    for (old, new, expected) in [
        (9, 4, FewSamples),
        (10, 4, Worse),
        (10, 9, Noise),
        (10, 0, Worse),
    ] {
        let [before, after] = [old, new].map(|count| run(|it| transact(it, count)));
        let gate = gate(&before, &after, 0.05);
        assert_eq!(reason(&gate, key), Some(expected), "{old} {new}");
    }
}

#[test]
fn a_names_count_may_vary_as_much_as_drawing_it_would() {
    // 100 of 1,100 deviate by 9.5, 70 of 1,070 by 8.1, and 50 of 1,050 by 6.9. Three deviations and
    // one event of each come to 39 and 37.
    let key = "populations.b.requests.home.transactions_per_second";
    for (count, expected) in [(70, Noise), (50, Worse)] {
        let [before, after] = [100, count].map(|count| run(|it| transact(it, count)));
        assert_eq!(reason(&gate(&before, &after, 0.05), key), Some(expected));
    }
}

#[test]
fn poisson_arrivals_widen_the_noise_of_a_rate() {
    // 2,000 connections deviate by 2.2%, so two runs may be 9% apart.
    for (arrivals, count, expected) in [
        ("even", 860, Worse),
        ("poisson", 860, Noise),
        ("poisson", 760, Worse),
    ] {
        let flags = format!("--rate 200 --arrivals {arrivals}");
        let [before, after] = [1000, count].map(|count| run_with(&flags, |it| transact(it, count)));
        assert_eq!(reason(&gate(&before, &after, 0.05), RATE), Some(expected));
    }
}

#[test]
fn a_latency_may_rise_by_the_limit_and_fall_by_anything() {
    let before = timed(&[(1000, 1000)]);
    for (micros, expected) in [(1050, None), (1051, Some(Worse)), (1, None)] {
        let gate = gate(&before, &timed(&[(1000, micros)]), 0.05);
        assert_eq!([P50, P99].map(|it| reason(&gate, it)), [expected; 2]);
    }
}

#[test]
fn one_step_of_the_histogram_is_no_regression() {
    // From 65,536 to 131,071 a bucket is 64 wide.
    for (old, new, expected) in [
        (3, 4, Noise),
        (3, 5, Worse),
        (0, 1, Noise),
        (0, 5, Appeared),
        (65_599, 65_600, Noise),
        (65_599, 65_664, Worse),
    ] {
        let gate = gate(&timed(&[(100, old)]), &timed(&[(100, new)]), 0.0);
        assert_eq!(reason(&gate, P50), Some(expected), "{old} {new}");
    }
}

#[test]
fn a_percentile_needs_enough_samples_in_both() {
    for (old, new, expected) in [
        (9, 500, [FewSamples, FewSamples]),
        (500, 9, [FewSamples, FewSamples]),
        (10, 10, [Worse, FewSamples]),
        (99, 99, [Worse, FewSamples]),
        (100, 100, [Worse, Worse]),
    ] {
        let gate = gate(&timed(&[(old, 100)]), &timed(&[(new, 200)]), 0.05);
        assert_eq!([P50, P99].map(|it| reason(&gate, it).unwrap()), expected);
        assert_eq!(gate.passed, expected[0] == FewSamples);
    }
}

#[test]
fn a_handful_of_slow_samples_is_no_regression() {
    let before = timed(&[(200, 100)]);
    for (slow, expected) in [(1, None), (9, Some(Noise)), (10, Some(Worse))] {
        let gate = gate(&before, &timed(&[(200 - slow, 100), (slow, 900)]), 0.05);
        assert_eq!(reason(&gate, P99), expected, "{slow}");
        assert_eq!(gate.passed, slow < 10);
    }
}

#[test]
fn a_percentile_that_lies_between_two_modes_is_inconclusive() {
    // Of 10,000 samples, the rank of p99 deviates by 10.
    let with = |slow| timed(&[(10_000 - slow, 100), (slow, 900)]);
    assert_eq!(reason(&gate(&with(95), &with(105), 0.05), P99), Some(Noise));
    assert_eq!(reason(&gate(&with(50), &with(150), 0.05), P99), Some(Worse));
}

#[test]
fn samples_that_are_gone_are_a_regression_unless_they_were_a_handful() {
    for (count, expected) in [(10, Missing), (9, FewSamples)] {
        let gate = gate(&timed(&[(count, 100)]), &timed(&[]), 1.0);
        assert_eq!(reason(&gate, P50), Some(expected));
    }
    assert!(!gate(&timed(&[]), &timed(&[(500, 100)]), 0.0).has_doubts());
}

#[test]
fn one_error_where_there_was_none_is_a_regression_at_any_limit() {
    let gate = gate(&erring(0), &erring(1), 1.0);
    let owners = [
        "",
        "requests.home.",
        "populations.b.",
        "populations.b.requests.home.",
    ];
    let all = owners.map(|it| format!("{it}shares.http_errors"));
    assert_eq!(
        keys(&gate.regressions),
        all.each_ref().map(|it| (&**it, Appeared))
    );
    assert_eq!(gate.regressions[0].text, "0% -> 0.1%");
}

#[test]
fn a_share_of_errors_must_rise_by_more_than_chance() {
    // 100 and 140 of 1,000 deviate by 9.5 and 11, and thrice by 43.5 together.
    for (old, new, expected) in [
        (1, 2, Some(Noise)),
        (100, 105, None),
        (100, 140, Some(Noise)),
        (100, 150, Some(Worse)),
        (100, 0, None),
    ] {
        let gate = gate(&erring(old), &erring(new), 0.05);
        assert_eq!(reason(&gate, "shares.http_errors"), expected, "{old} {new}");
    }
}

#[test]
fn an_unanswered_request_counts_only_if_a_connection_was_lost() {
    for (failed, expected) in [(0, None), (1, Some(Appeared))] {
        let after = run(|it| {
            (
                it.counters.transactions_unfinished,
                it.requests[0].unfinished,
            ) = (1, 1);
            it.counters.connections_failed = failed;
            it.counters.connections_completed = 999;
        });
        let gate = gate(&run(|_| {}), &after, 0.05);
        for key in [
            "shares.failed",
            "shares.failed_transactions",
            "populations.b.shares.failed",
            "requests.home.shares.failed_transactions",
        ] {
            assert_eq!(reason(&gate, key), expected, "{key}");
        }
        let other = "populations.a.requests.home.shares.failed_transactions";
        assert_eq!(reason(&gate, other), None);
    }
}

#[test]
fn figures_that_are_not_headline_ones_are_not_judged() {
    let (before, mut after) = (timed(&[(1000, 100)]), timed(&[(999, 100), (1, 90_000)]));
    after.side.totals.counters.retransmits = 500;
    after.side.sustain.busiest_cpu = Some(1.0);
    let gate = gate(&before, &after, 0.0);
    assert!(gate.passed && !gate.has_doubts(), "{gate:?}");
}

#[test]
fn what_is_gone_is_one_regression_and_what_is_new_is_none() {
    let (whole, mut less) = (timed(&[(500, 100)]), timed(&[(500, 100)]));
    less.side.details.requests.clear();
    less.side.populations.shift_remove("a");
    let gone = [
        "requests.home",
        "populations.a",
        "populations.a.requests.home",
    ];
    let regressions = gate(&whole, &less, 0.05).regressions;
    assert_eq!(keys(&regressions), gone.map(|it| (it, Missing)));
    assert!(gate(&less, &whole, 0.05).passed);
}

#[test]
fn a_failure_is_a_regression_unless_both_failed_alike() {
    let (passed, failed) = (run(|_| {}), run_with("--threshold min_goodput=1G", |_| {}));
    let mut faulty = failed.clone();
    faulty.error = Some("the link went down".into());
    for (before, after, expected) in [
        (&passed, &failed, Some(Failed)),
        (&failed, &failed, Some(BothFailed)),
        (&failed, &faulty, Some(Failed)),
        (&failed, &passed, None),
    ] {
        let gate = gate(before, after, 1.0);
        assert_eq!(reason(&gate, "passed"), expected);
        assert_eq!(gate.passed, expected != Some(Failed));
    }
}

#[test]
fn another_load_or_kind_of_run_is_unfair_and_another_tcp_is_not() {
    let before = run_with("--rate 200", |_| {});
    for (flags, expected) in [
        ("--rate 200 --tcp linux --impair loss=1%", &[][..]),
        ("--rate 100", &["load.rate"]),
        ("--rate 200 --connections 9", &["load.connections"]),
        ("--rate 200 --duration 1m", &["phases.duration"]),
        (
            "--rate 200 --requests 3",
            &[
                "population.a.workload.requests",
                "population.b.workload.requests",
            ],
        ),
    ] {
        assert_eq!(
            unfair(&gate(&before, &run_with(flags, |_| {}), 0.05)),
            expected
        );
    }
    let mut after = before.clone();
    (after.origin.simulated, after.interrupted) = (false, true);
    assert_eq!(
        unfair(&gate(&before, &after, 0.05)),
        ["simulated", "interrupted"]
    );
}

/// `best` passed, with latencies of `micros`, and `failed` did not.
fn search(best: Option<u64>, failed: u64, micros: u64) -> Saved {
    let result = timed(&[(500, micros)]);
    let achieved = best.map(|it| it as f64);
    Saved::Search(Box::new(SearchReport {
        format: FORMAT,
        interrupted: false,
        passed: best.is_some(),
        search: Finding {
            vary: freshet_scenario::Variable::Rate,
            min: 1,
            max: 9000,
            precision: 0.25,
            ending: best.map_or(Ending::NonePassed, |_| Ending::Found),
            gave_up: None,
            achieved,
            best,
            lowest_failed: Some(failed),
            limited_by_generator: false,
            settle_seconds: None,
        },
        origin: result.origin.clone(),
        trials: Vec::from_iter(best.map(|load| Trial {
            load,
            achieved,
            purpose: Default::default(),
            passed: true,
            set_aside: false,
            reasons: Vec::new(),
            result,
        })),
    }))
}

#[test]
fn a_search_regresses_if_it_fails_a_load_that_passed() {
    for (best, failed, expected) in [
        (Some(950), 960, None),
        (Some(900), 1000, Some(Worse)),
        (Some(900), 1001, Some(Noise)),
        (None, 1, Some(Missing)),
    ] {
        let both = compared(
            search(Some(1000), 1100, 100),
            search(best, failed, 100),
            0.05,
        );
        let gate = both.gate.unwrap();
        assert_eq!(reason(&gate, "search.best"), expected);
        assert_eq!(reason(&gate, "search.achieved"), expected);
        assert_eq!(reason(&gate, "passed"), best.is_none().then_some(Failed));
    }
}

#[test]
fn the_best_trials_are_judged_only_at_the_same_load() {
    for (best, expected) in [(1000, Some(Worse)), (2000, None)] {
        let both = compared(
            search(Some(1000), 1100, 100),
            search(Some(best), 2200, 300),
            0.05,
        );
        assert_eq!(reason(&both.gate.unwrap(), P50), expected);
    }
}
