//! A sequence of loads, each measured by itself.

use freshet_base::stats::Counters;
use freshet_scenario::Role;

use crate::harness::{MILLISECOND, Ran, SECOND, assert_near, failures, millis_at, sim};

fn steps(kind: &str, amounts: &[&str]) -> String {
    let each = amounts
        .iter()
        .map(|it| format!(" --step duration=2s,{kind}={it}"));
    each.collect()
}

fn each(ran: &Ran, count: impl Fn(&Counters) -> u64) -> Vec<u64> {
    let steps = ran.client.steps.iter();
    steps.map(|it| count(&it.sustain.counters)).collect()
}

#[test]
fn each_step_starts_exactly_its_rate() {
    for cores in ["0", "0-1"] {
        let amounts = ["100", "1k", "0", "50"];
        let flags = format!("--workload rr --cores {cores}");
        let ran = sim(&format!("{flags} --requests 1 {}", steps("rate", &amounts))).run();
        assert_eq!(each(&ran, |it| it.connections_opened), [200, 2000, 0, 100]);
        assert_eq!(ran.client.connections_scheduled, 2300);
        ran.assert_completed(2300);
        let ran = sim(&format!("{flags} {}", steps("request_rate", &amounts))).run();
        assert_eq!(each(&ran, |it| it.transactions), [200, 2000, 0, 100]);
        for (step, count) in ran.client.steps.iter().zip([200, 2000, 0, 100]) {
            assert_eq!(step.sustain.span, 2 * SECOND);
            assert_eq!(step.all.latency.transaction.count(), count);
        }
    }
}

#[test]
fn a_ramp_counts_in_the_run_and_in_no_step() {
    let load = "--step ramp=1s,duration=1s,rate=100 --step ramp=2s,duration=1s,rate=300 \
                --step ramp=1s,duration=1s,rate=0";
    let ran = sim(&format!("--bytes 1 {load}")).run();
    assert_eq!(each(&ran, |it| it.connections_opened), [100, 300, 0]);
    ran.assert_completed(50 + 100 + 400 + 300 + 150);
    assert_eq!(ran.client.sustain.span, 6 * SECOND);
}

#[test]
fn a_lower_step_closes_connections_without_losing_any_work() {
    for workload in [
        "--workload rr --think 300ms",
        "--workload rr --impair delay=20ms --cores 0-2",
        "--workload http --tls --think 300ms",
        "--workload rr --udp --think 300ms",
        "--bandwidth 10M",
        "--udp --bandwidth 1M",
    ] {
        let ran = sim(&format!(
            "{workload} {}",
            steps("connections", &["10", "25", "4", "0", "7"])
        ));
        let ran = ran.run();
        let open = Vec::from_iter(ran.client.steps.iter().map(|it| it.sustain.established));
        assert_eq!(open, [10, 25, 4, 0, 7]);
        assert_eq!(each(&ran, |it| it.connections_completed), [0, 0, 21, 4, 0]);
        ran.assert_completed(32);
        assert_eq!(ran.totals().transactions_unfinished, 0);
        assert_eq!(failures(&ran.server), []);
    }
}

#[test]
fn connections_follow_a_ramp_down() {
    let load = "--step duration=1s,connections=100 --step ramp=4s,duration=1s,connections=20";
    let ran = sim(&format!("--workload rr --think 1s --cores 0-1 {load}")).run();
    for (second, wanted) in ran.seconds.iter().zip([100, 80, 60, 40, 20, 20]) {
        assert!(second.client.unwrap().established.abs_diff(wanted) <= 2);
    }
}

#[test]
fn the_request_rate_follows_the_connections_from_worker_to_worker() {
    let load = "--request-rate 300 --cores 0-2";
    let ran = sim(&format!(
        "--workload rr {load} {}",
        steps("connections", &["30", "1", "2"])
    ));
    let ran = ran.run();
    for count in each(&ran, |it| it.transactions) {
        assert_near(count as f64, 600.0, 0.005);
    }
}

#[test]
fn each_step_keeps_its_bandwidth() {
    for workload in [
        "",
        "--reverse --cores 0-1",
        "--udp",
        "--workload http --response-size 10k",
        "--workload http --response-size 1M",
    ] {
        let load = steps("bandwidth", &["20M", "2M", "0", "50M"]);
        let ran = sim(&format!("{workload} --connections 4 {load}")).run();
        let moved = |it: &Counters| match it.datagram_bytes_sent {
            0 => it.goodput_bytes(),
            sent => sent,
        };
        for (bytes, bits) in each(&ran, moved).into_iter().zip([20e6, 2e6, 0.0, 50e6]) {
            // What is in flight at a step's end is counted in the next.
            let error = (bytes as f64 - bits / 4.0).abs();
            assert!(error <= 0.005 * bits / 4.0 + 15e3, "{bytes} at {bits}");
        }
    }
}

#[test]
fn an_overloaded_step_leaves_the_next_one_alone() {
    // Two connections carry 100 per second.
    let flags = "--workload rr --connections 2 --impair delay=10ms";
    let ran = sim(&format!(
        "{flags} {}",
        steps("request_rate", &["50", "200", "50"])
    ))
    .run();
    let [first, second, third] = &ran.client.steps[..] else {
        panic!("there are three steps");
    };
    assert_eq!([first, third].map(|it| it.transactions_unsent), [0, 0]);
    assert_eq!(second.transactions_scheduled, 400);
    assert_near(second.transactions_unsent as f64, 200.0, 0.02);
    assert!(millis_at(&second.all.latency.transaction, 0.99) > 900.0);
    // Only the few that were in hand when the step began are late.
    assert!(millis_at(&third.all.latency.transaction, 0.95) < 60.0);
}

#[test]
fn a_worker_that_sleeps_through_a_step_still_reports_it() {
    let run = sim(&format!(
        "--bytes 1 {}",
        steps("rate", &["100", "100", "100"])
    ));
    let pause = 1900 * MILLISECOND..4100 * MILLISECOND;
    let ran = run.with(|it| it.pause = Some((Role::Client, pause))).run();
    assert_eq!(each(&ran, |it| it.connections_opened)[..2], [190, 0]);
    assert_eq!(ran.client.steps[1].connections_scheduled, 200);
    assert_eq!(ran.client.connections_scheduled, 600);
}
