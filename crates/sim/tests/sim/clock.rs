//! Runs that cross the wraps of the clock's units.

use freshet_base::timer::Time;
use freshet_scenario::Role;

use crate::harness::{Ran, Sim, assert_near, sim};

/// When microseconds, 64 µs ticks and millisecond timestamps each wrap, or change sign, in 32 bits.
pub const WRAPS: [u64; 6] = [
    1000 << 31,
    1000 << 32,
    64_000 << 31,
    64_000 << 32,
    1_000_000 << 31,
    1_000_000 << 32,
];

#[test]
fn no_wrap_of_the_clock_disturbs_a_run() {
    let flags = "--workload rr --requests 4 --think 300ms --response-size 20k --rate 100 \
                 --total 400 --impair delay=20ms,loss=2% --verify";
    for wrap in WRAPS {
        let ran = sim(flags)
            .with(|it| it.clock = Time(wrap - 2_000_000_000))
            .run();
        ran.assert_completed(400);
        let latency = &ran.client.all.latency;
        assert!(latency.rtt.histogram().min() >= 40_000);
        assert!(latency.transaction.histogram().max() < 20_000_000);
        assert!(ran.client.timer_lateness.histogram().max() < 1000);
    }
}

fn days(flags: &str) -> Ran {
    sim(&format!("{flags} --duration 168h --impair delay=10ms")).run()
}

#[test]
fn a_slow_rate_holds_for_a_week() {
    let ran = days("--workload http --requests 2 --think 2h --rate 0.01 --connections 100");
    ran.assert_completed(6048);
    assert_eq!(ran.totals().retransmits + ran.served().retransmits, 0);
    let slowest = ran.client.all.latency.transaction.histogram().max();
    assert_near(slowest as f64, 40_000.0, 0.01);
}

#[test]
fn connections_that_idle_for_a_day_at_a_time_last_a_week() {
    let ran = days("--workload rr --think 24h --connections 10 --response-size 100k --verify");
    ran.assert_completed(10);
    assert_eq!(ran.totals().transactions, 70);
    assert_eq!(ran.totals().retransmits + ran.served().retransmits, 0);
}

#[test]
fn keepalive_probes_an_idle_connection_on_time_for_a_week() {
    let ran = days("--workload rr --think 24h --set population.client.tcp.keepalive=5h");
    ran.assert_completed(1);
    assert_eq!(ran.totals().keepalive_probes, 7 * 4);
}

#[test]
fn a_trickle_of_bandwidth_holds_for_a_week() {
    let ran = days("--bandwidth 100 --verify");
    ran.assert_completed(1);
    assert_near(ran.served().bytes_received as f64, 12.5 * 604_800.0, 0.005);
}

#[test]
fn timestamps_on_the_wire_wrap_under_loss() {
    for (side, edge) in [
        (Role::Client, 1u32 << 31),
        (Role::Client, 0),
        (Role::Server, 0),
    ] {
        let faults = "--impair loss=5%,reorder=5%,duplicate=5%,delay=20ms";
        let mut run = sim(&format!(
            "--workload rr --requests 20 --response-size 9k --total 1 {faults}"
        ));
        let stamps = |run: &Sim| {
            let (ran, packets) = run.record();
            let sent = packets.iter().filter(|it| it.from == side);
            (ran, Vec::from_iter(sent.filter_map(|it| it.timestamp)))
        };
        // A random offset hides the clock, so the wraps of the two are apart.
        let millis = edge.wrapping_sub(stamps(&run).1[0]).wrapping_sub(500);
        run.options.clock.0 += 1_000_000 * u64::from(millis);
        let (ran, stamps) = stamps(&run);
        ran.assert_completed(1);
        let crosses = |pair: &[u32]| pair[0].wrapping_sub(edge) > pair[1].wrapping_sub(edge);
        assert_eq!(stamps.windows(2).filter(|pair| crosses(pair)).count(), 1);
        assert!(ran.served().retransmits > 0);
    }
}

#[test]
fn timers_in_the_wheels_top_level_cross_its_wrap_under_loss() {
    let flags = "--workload http --requests 3 --think 10m --rate 0.2 --duration 40m \
                 --impair loss=5%,delay=10ms --ramp-down 5m --verify";
    let ran = sim(flags)
        .with(|it| it.clock = Time((64_000 << 32) - 1_200_000_000_000))
        .run();
    ran.assert_completed(480);
    assert_eq!(ran.totals().transactions, ran.served().transactions);
    assert_eq!(ran.totals().bytes_acked, ran.served().bytes_received);
    assert!(ran.totals().timeouts > 0);
    assert!(ran.client.timer_lateness.histogram().max() < 1000);
}

#[test]
fn a_backlog_older_than_the_clock_of_latencies_does_not_pass_for_a_fresh_one() {
    // Each connection takes 100 s and one is due every 10 s, so each starts 90 s later than the last.
    let flags = "--workload rr --requests 2 --think 100s --rate 0.1 --connections 1";
    let ran = sim(&format!("{flags} --duration 90m")).run();
    let waits = ran.client.all.latency.connect.histogram();
    assert!(waits.len() > 50);
    assert_eq!(waits.count_between(0, 1_000_000_000), 12);
    assert_near(waits.max() as f64, 3.6e9, 0.001);
}
