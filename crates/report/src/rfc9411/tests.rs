//! The procedure, against devices that are only a rule for which trials pass.

use std::path::Path;
use std::time::{Duration, SystemTime};

use freshet_scenario::testbed::Testbed;
use freshet_scenario::{Node, Options, Variable};

use super::*;
use crate::bisection::Purpose;
use crate::origin::Origin;

/// A device says what failed a trial, if anything did.
type Device<'a> = &'a mut dyn FnMut(&Due) -> Option<Limiter>;

fn plan(tests: &str, assignments: &[&str]) -> Plan {
    let overrides = assignments
        .iter()
        .map(|it| Node::assignment("--set", it).unwrap());
    let path = Path::new("../../config/testbed.toml");
    let testbed = Testbed::read(path, overrides.collect(), Options::default()).unwrap();
    let tests = Vec::from_iter(tests.split(',').map(|it| Test::parse(it).unwrap()));
    Plan::new(testbed, &tests, false).unwrap()
}

/// Frames are a quarter more than their payload.
fn trial(due: &Due, limited_by: Option<Limiter>) -> Trial {
    let (vary, step) = (due.case.variable(), due.next.trial);
    let load = step.load as f64;
    let goodput_bps = match vary {
        Variable::Bandwidth => load,
        Variable::Rate => load * 8e3,
        _ => 0.0,
    };
    Trial {
        number: due.number,
        case: due.case.id(),
        step: due.next.step,
        purpose: step.purpose,
        vary,
        load: step.load,
        achieved: load,
        started_at: Some("2031-05-17T09:30:00.000Z".into()),
        pause_seconds: step.pause.as_secs_f64(),
        ramp_seconds: due.profile.ramp.as_secs_f64(),
        sustain_seconds: due.profile.duration.as_secs_f64(),
        passed: limited_by.is_none(),
        set_aside: false,
        criteria: Vec::new(),
        limited_by,
        generator_fell_short: limited_by == Some(Limiter::Generator),
        reasons: Vec::new(),
        figures: Figures {
            connections_per_second: load,
            concurrent_connections: load,
            goodput_bps,
            throughput_bps: goodput_bps * 1.25,
            ..Figures::default()
        },
        applications: Vec::new(),
        samples: Vec::new(),
    }
}

fn qualify(tests: &str, assignments: &[&str], device: Device) -> Qualification {
    let mut campaign = Campaign::new(plan(tests, assignments), Vec::new());
    while let Some(due) = campaign.next() {
        assert!(due.number < 500, "it never ends");
        campaign.trials.push(trial(&due, device(&due)));
    }
    report_of(&campaign)
}

fn report_of(campaign: &Campaign) -> Qualification {
    let figures = Figures {
        transactions_per_second: 1e7,
        ..Figures::default()
    };
    campaign.report(Circumstances {
        interrupted: false,
        error: None,
        equipment: Origin::new(&campaign.plan.sample, Some(SystemTime::now()), "22.11"),
        devices: Vec::new(),
        reference: Some(Reference {
            through_ports: true,
            started_at: None,
            figures,
        }),
    })
}

fn above(limit: u64, due: &Due) -> Option<Limiter> {
    (due.next.trial.load > limit).then_some(Limiter::Dut)
}

fn first(report: &Qualification) -> &CaseResult {
    &report.tests[0].cases[0]
}

const ONE_SIZE: &str = "plan.sizes=1k";

#[test]
fn rfc9411_7_the_cases_have_the_sizes_and_suites_of_the_text() {
    let all = plan("7.1,7.2,7.3,7.4,7.5,7.6,7.7,7.8,7.9", &[]).cases;
    let of = |section: &'static str| all.iter().filter(move |it| it.test.section() == section);
    let labels = |section| Vec::from_iter(of(section).map(|it| it.label())).join("; ");
    assert_eq!(labels("7.2"), "1 kB; 2 kB; 4 kB; 16 kB; 64 kB");
    assert_eq!(labels("7.3"), "1 kB; 16 kB; 64 kB; 256 kB; mixed objects");
    assert_eq!(
        labels("7.4"),
        "1 kB, 1 GET; 16 kB, 1 GET; 64 kB, 1 GET; 1 kB, 10 GETs; 16 kB, 10 GETs; 64 kB, 10 GETs"
    );
    assert_eq!(labels("7.5"), "1 kB");
    for (plain, encrypted) in [
        ("7.2", "7.6"),
        ("7.3", "7.7"),
        ("7.4", "7.8"),
        ("7.5", "7.9"),
    ] {
        assert_eq!(labels(encrypted), vec![labels(plain); 4].join("; "));
    }
}

#[test]
fn a_test_brings_only_the_cases_that_it_depends_on() {
    let ids = |tests| Vec::from_iter(plan(tests, &[]).cases.iter().map(|it| it.id())).join(" ");
    assert_eq!(ids("7.5"), "7.2-1000 7.5-1000");
    assert!(
        ids("7.4").starts_with("7.2-1000 7.2-16000 7.2-64000 7.3-1000 7.3-16000 7.3-64000 7.4-")
    );
}

#[test]
fn rfc9411_7_2_4_a_tenth_then_the_target_then_a_search_that_ends_at_full_length() {
    for (limit, outcome) in [(150_000, Outcome::Passed), (70_000, Outcome::TargetMissed)] {
        let report = qualify("7.2", &[ONE_SIZE], &mut |due| above(limit, due));
        let case = first(&report);
        let steps = case
            .trials
            .iter()
            .map(|it| (it.step, it.load, it.sustain_seconds));
        let steps = Vec::from_iter(steps);
        assert_eq!(steps[..2], [(1, 10_000, 300.0), (2, 100_000, 300.0)]);
        assert!(steps[2..].iter().all(|it| it.0 == 3) && steps[2].2 == 30.0);
        let best = case.shown().unwrap();
        assert!((limit * 99 / 100..=limit).contains(&best.load) && best.sustain_seconds == 300.0);
        assert_eq!(
            (case.outcome, case.limited_by),
            (outcome, Some(Limiter::Dut))
        );
        assert_eq!(
            (report.passed, report.conforms),
            (outcome == Outcome::Passed, true)
        );
    }
}

#[test]
fn a_device_that_fails_only_after_minutes_is_held_to_that() {
    let mut device = |due: &Due| match due.profile.duration.as_secs() {
        ..300 => above(190_000, due),
        _ => above(110_000, due),
    };
    let report = qualify("7.2", &[ONE_SIZE], &mut device);
    assert!((108_900..=110_000).contains(&first(&report).shown().unwrap().load));
}

#[test]
fn rfc9411_7_2_4_1_a_failed_first_step_ends_the_case_and_those_that_need_it() {
    let report = qualify("7.5", &[], &mut |due| above(0, due));
    let outcomes = Vec::from_iter(report.cases().map(|it| (it.1.outcome, it.1.trials.len())));
    assert_eq!(outcomes, [(Outcome::Failed, 1), (Outcome::NotRun, 0)]);
    assert_eq!(report.status(), "FAILED");
}

#[test]
fn a_first_step_is_tried_again_once_an_overloaded_device_has_rested() {
    let mut was_overloaded = false;
    let mut device = |due: &Due| {
        let is_tired =
            was_overloaded && due.next.step == 1 && due.pause() < Duration::from_secs(60);
        let failure = above(if is_tired { 0 } else { 150_000 }, due);
        was_overloaded = failure.is_some();
        failure
    };
    let report = qualify("7.2", &["plan.sizes=['1k','2k']"], &mut device);
    let second = &report.tests[0].cases[1];
    let start = Vec::from_iter(
        second.trials[..2]
            .iter()
            .map(|it| (it.step, it.purpose, it.set_aside)),
    );
    assert_eq!(
        start,
        [(1, Purpose::Explore, true), (1, Purpose::Check, false)]
    );
    assert!(report.passed);
}

#[test]
fn a_limit_of_the_generators_is_a_lower_bound_and_is_said_to_be() {
    let mut device = |due: &Due| above(150_000, due).and(Some(Limiter::Generator));
    let report = qualify("7.2", &[ONE_SIZE], &mut device);
    assert_eq!(first(&report).limited_by, Some(Limiter::Generator));
    assert!(
        report
            .summary()
            .contains("1 kB: at least 150,000 connections/s")
    );
    assert!(
        report
            .conclusion()
            .ends_with("The generator, and not the device, was the limit in 7.2.")
    );
}

#[test]
fn a_target_of_throughput_is_at_layer_2_and_latency_is_measured_at_half() {
    let mut device = |due: &Due| match due.case.variable() {
        Variable::Bandwidth => above(8_000_000_000, due),
        _ => above(200_000, due),
    };
    let report = qualify("7.4", &[ONE_SIZE], &mut device);
    assert_eq!(report.tests[1].cases[0].trials[1].load, 8_000_000_000);
    assert_eq!(
        report.tests[1].cases[0].result.unwrap().throughput_bps,
        1e10
    );
    let loads = |case: &CaseResult| Vec::from_iter(case.trials.iter().map(|it| it.load));
    let latencies = Vec::from_iter(report.tests[2].cases.iter().map(loads));
    assert_eq!(latencies, [[10_000, 100_000], [400_000_000, 4_000_000_000]]);
    assert!(report.passed);
}

#[test]
fn rfc9411_7_2_4_2_a_rate_that_the_throughput_limits_is_not_reported() {
    let mut device =
        |due: &Due| (trial(due, None).figures.throughput_bps > 1.2e10).then_some(Limiter::Dut);
    let report = qualify("7.2,7.3", &[ONE_SIZE], &mut device);
    assert_eq!(
        (first(&report).outcome, first(&report).result),
        (Outcome::NotValid, None)
    );
    assert_eq!(report.tests[1].outcome, Outcome::Passed);
    assert!(report.passed);

    let report = qualify("7.2,7.3", &[ONE_SIZE, "target.rate=2M"], &mut device);
    assert_eq!(
        (first(&report).outcome, first(&report).result, report.passed),
        (Outcome::TargetMissed, None, false)
    );
}

#[test]
fn a_target_of_throughput_is_judged_by_the_frames_that_were_carried() {
    // Step 1 has another share of payload than the others.
    for (overhead, limit, outcome) in [
        (1.5, 7_500_000_000, Outcome::TargetMissed),
        (1.1, 8_500_000_000, Outcome::Passed),
    ] {
        let mut campaign = Campaign::new(plan("7.3", &[ONE_SIZE]), Vec::new());
        while let Some(due) = campaign.next() {
            let mut trial = trial(&due, above(limit, &due));
            if trial.step == 1 {
                trial.figures.throughput_bps = trial.figures.goodput_bps * overhead;
            }
            campaign.trials.push(trial);
        }
        assert_eq!(first(&report_of(&campaign)).outcome, outcome);
    }
}

#[test]
fn saved_trials_count_only_with_the_same_sizes_and_tls() {
    let plain = "application=[{name='web'}]";
    let settings = |other| plan("7.2", &[plain, other]).settings();
    assert_eq!(settings("seed=1"), settings("dut.model=other"));
    assert_ne!(settings("seed=1"), settings(ONE_SIZE));
    assert_ne!(settings("seed=1"), settings("tls.server_name=other.test"));
}

#[test]
fn the_plans_ramp_and_longest_pause_hold_in_every_test() {
    let mut device = |due: &Due| {
        assert!(due.profile.ramp.as_secs() >= 100 && due.pause().as_secs() <= 2);
        above(3_000_000, due)
    };
    let report = qualify(
        "7.5",
        &["plan.ramp=100s", "plan.max_settle=2s"],
        &mut device,
    );
    assert!(report.tests[1].cases[0].result.is_some());
}

#[test]
fn rfc9411_7_5_3_2_connections_open_at_half_the_rate_and_think_for_a_tenth_of_the_time() {
    let mut profiles = Vec::new();
    let mut device = |due: &Due| match due.case.variable() {
        Variable::Rate => above(1000, due),
        _ => {
            profiles.push(due.profile);
            above(3_000_000, due)
        }
    };
    qualify("7.5", &["target.rate=1000"], &mut device);
    for profile in &profiles {
        let [ramp, think] = [profile.ramp, profile.think].map(|it| it.as_millis());
        assert!(profile.level.connections.unwrap() / profile.ramp.as_secs_f64() <= 500.0);
        assert_eq!(profile.think * 10, profile.ramp + profile.duration);
        assert!(ramp % think == 0 && profile.duration.as_secs() >= 30);
    }
    assert!(profiles.len() > 3 && profiles[..2].iter().all(|it| it.duration.as_secs() >= 300));
}

#[test]
fn each_departure_is_listed_and_only_a_requirement_breaks_conformance() {
    for (tests, assignment, section, is_grave) in [
        ("7.2", "plan.duration=299s", "4.3.4", true),
        ("7.2", "device.impair.delay=1ms", "5", true),
        ("7.6", "plan.suites=TLS_AES_128_GCM_SHA256", "7.6.1", true),
        ("7.2", "plan.init=1s", "4.3.4", false),
        ("7.2", "tcp.retries=9", "4.3.1", false),
        ("7.2", "dut.acls=", "6.1", false),
    ] {
        let has = |assignments: &[&str]| {
            let report = qualify(tests, assignments, &mut |due| above(150_000, due));
            let listed = report.deviations.iter().find(|it| it.section == section);
            (listed.map(|it| it.breaks_conformance), report.conforms)
        };
        assert_eq!(has(&[ONE_SIZE]), (None, true), "{assignment}");
        assert_eq!(
            has(&[ONE_SIZE, assignment]),
            (Some(is_grave), !is_grave),
            "{assignment}"
        );
    }
}
