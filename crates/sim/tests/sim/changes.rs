//! Changes of load while it runs.

use std::time::Duration;

use freshet_base::stats::Counters;
use freshet_engine::Plan;
use freshet_scenario::{Level, LoadCurve};

use crate::harness::{Ran, SECOND, assert_near, sim};

fn level(change: &str) -> Level {
    let (key, value) = change.split_once('=').unwrap();
    Level::parse(&[(key.into(), value.into())]).unwrap()
}

/// Each change comes after so many seconds.
fn run(flags: &str, changes: &[(u32, &str)]) -> Ran {
    let changes = changes.iter().map(|it| (it.0 * SECOND, level(it.1)));
    sim(flags).with(|it| it.changes = changes.collect()).run()
}

fn by_second(ran: &Ran, count: impl Fn(&Counters) -> u64) -> Vec<u64> {
    let totals = ran
        .seconds
        .iter()
        .map(|it| count(&it.client.unwrap().counters));
    let gains = totals.scan(0, |before, now| Some(now - std::mem::replace(before, now)));
    gains.collect()
}

#[test]
fn a_rate_can_be_raised_paused_and_lowered() {
    for (flags, key) in [
        ("--requests 1 --rate", "rate"),
        ("--request-rate", "request_rate"),
    ] {
        let [raised, paused, lowered] = ["1k", "0", "10"].map(|it| format!("{key}={it}"));
        let ran = run(
            &format!("--workload rr --duration 4s --cores 0-1 {flags} 100"),
            &[(1, &raised), (2, &paused), (3, &lowered)],
        );
        assert_eq!(
            by_second(&ran, |it| it.transactions)[..4],
            [100, 1000, 0, 10]
        );
    }
}

#[test]
fn a_change_in_the_ramp_up_ends_the_ramp_of_its_own_kind() {
    let flags = "--workload rr --request-rate 400 --connections 40 --ramp-up 4s --duration 1s";
    let ran = run(flags, &[(2, "request_rate=30")]);
    assert_eq!(
        by_second(&ran, |it| it.transactions)[..5],
        [50, 150, 30, 30, 30]
    );
    assert_eq!(
        by_second(&ran, |it| it.connections_opened)[..5],
        [10, 10, 10, 10, 0]
    );
}

#[test]
fn connections_can_be_added_up_to_the_room_and_taken_away() {
    let flags = "--workload rr --think 100ms --connections 5 --max-connections 300 --cores 0-2";
    let changes = [(1, "connections=300"), (2, "connections=1")];
    let ran = run(&format!("{flags} --duration 3s"), &changes);
    let open = ran.seconds.iter().map(|it| it.client.unwrap().established);
    assert_eq!(Vec::from_iter(open)[..3], [5, 300, 1]);
    ran.assert_completed(300);
}

#[test]
fn a_higher_bandwidth_does_not_wait_for_what_the_lower_one_was_owed() {
    for flags in ["", "--reverse", "--workload http --response-size 100k"] {
        let ran = run(
            &format!("{flags} --connections 2 --bandwidth 100k --duration 4s"),
            &[
                (1, "bandwidth=80M"),
                (2, "bandwidth=0"),
                (3, "bandwidth=8M"),
            ],
        );
        let bytes = by_second(&ran, Counters::goodput_bytes);
        assert_near(bytes[1] as f64, 10e6, 0.02);
        assert!(bytes[2] < 100_000, "{bytes:?}");
        assert_near(bytes[3] as f64, 1e6, 0.1);
    }
}

#[test]
fn a_change_that_the_run_could_not_keep_is_refused_with_its_cause() {
    let check = |flags: &str, seconds, change| {
        let scenario = sim(&format!("--workload rr {flags}")).scenario;
        let (plan, curve) = (Plan::new(&scenario).unwrap(), LoadCurve::of(&scenario));
        plan.check_change(
            &scenario,
            &curve,
            Duration::from_secs(seconds),
            &level(change),
        )
    };
    for (flags, seconds, change, cause) in [
        (
            "--connections 9",
            1,
            "connections=10",
            "capacity is 9: start it with a higher --max",
        ),
        (
            "--connections 9",
            1,
            "rate=10",
            "no rate to change: start it with --rate",
        ),
        (
            "--connections 9",
            10,
            "connections=1",
            "the sustain phase is over",
        ),
        (
            "--rate 10",
            1,
            "rate=1M",
            "would keep 9,000,000 connections open",
        ),
        (
            "--request-rate 10",
            1,
            "connections=0",
            "at least one connection",
        ),
        (
            "--requests 1 --total 9",
            1,
            "connections=1",
            "a run with a total",
        ),
        (
            "--step duration=5s,rate=1",
            1,
            "rate=2",
            "follows its steps",
        ),
    ] {
        let error = check(flags, seconds, change).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
    assert_eq!(check("--rate 10 --requests 1", 1, "rate=1M"), Ok(()));
    assert_eq!(check("--max-connections 10", 1, "connections=10"), Ok(()));
}
