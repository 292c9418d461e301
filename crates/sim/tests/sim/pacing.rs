//! `--rate`, `--bandwidth` and `--think`: the right amount, evenly.

use std::time::Duration;

use freshet_base::stats::Counters;

use crate::harness::{MICROSECOND, MILLISECOND, Ran, SECOND, assert_near, sim};
use crate::packet::{Packet, syn_times};

const TOLERANCE: f64 = 0.005;
const SHORT: [&str; 3] = [
    "--bytes 100",
    "--workload rr --requests 1",
    "--workload http --requests 1",
];

fn gaps(times: &[Duration]) -> Vec<f64> {
    let pairs = times.windows(2);
    pairs.map(|it| (it[1] - it[0]).as_secs_f64()).collect()
}

fn goodput(ran: &Ran) -> f64 {
    8.0 * ran.per_second(Counters::goodput_bytes)
}

/// The bits of payload sent in each `step` of the first `span`.
fn bits_by_step(packets: &[Packet], step: Duration, span: Duration) -> Vec<f64> {
    let mut bits = vec![0.0; span.div_duration_f64(step) as usize];
    for packet in packets.iter().filter(|packet| packet.at < span) {
        bits[packet.at.div_duration_f64(step) as usize] += 8.0 * f64::from(packet.len);
    }
    bits
}

#[test]
fn an_even_rate_is_met_with_equal_gaps() {
    for workload in SHORT {
        for (rate, seconds) in [(0.5, 2000), (777.0, 3), (20_000.0, 1)] {
            let flags = format!("{workload} --rate {rate} --duration {seconds}s");
            let (ran, packets) = sim(&flags).record();
            assert_near(ran.per_second(|it| it.connections_opened), rate, TOLERANCE);
            assert_near(
                ran.per_second(|it| it.connections_completed),
                rate,
                TOLERANCE,
            );
            for gap in gaps(&syn_times(&packets)) {
                assert_near(gap, 1.0 / rate, 0.01);
            }
        }
    }
}

#[test]
fn two_workers_interleave_their_shares_of_an_even_rate() {
    let (ran, packets) = sim("--bytes 100 --rate 10k --duration 1s --cores 0,1").record();
    assert_near(ran.per_second(|it| it.connections_opened), 1e4, TOLERANCE);
    for gap in gaps(&syn_times(&packets)) {
        assert_near(gap, 1e-4, 0.01);
    }
}

#[test]
fn a_rate_does_not_wait_for_a_slow_or_lossy_peer() {
    let flags = "--workload rr --requests 1 --rate 2k --duration 5s --impair delay=300ms,loss=5%";
    let ran = sim(flags).run();
    assert_near(ran.per_second(|it| it.connections_opened), 2e3, TOLERANCE);
}

#[test]
fn poisson_arrivals_have_the_rate_and_exponential_gaps() {
    // Of 500,000 arrivals, 0.5% is 3.5 standard deviations.
    let unanswered = "--impair loss=100% --tcp datacenter --set tcp.retries=0";
    let (ran, packets) = sim(&format!(
        "--rate 100k --arrivals poisson --duration 5s {unanswered}"
    ))
    .record();
    assert_near(ran.per_second(|it| it.connections_opened), 1e5, TOLERANCE);
    let gaps = gaps(&syn_times(&packets));
    for means in [0.1_f64, 1.0, 3.0] {
        let longer = gaps.iter().filter(|&&gap| gap > means * 1e-5).count();
        assert_near(longer as f64 / gaps.len() as f64, (-means).exp(), 0.03);
    }
}

#[test]
fn a_rate_rises_in_a_straight_line_during_ramp_up() {
    for (arrivals, tolerance) in [("even", TOLERANCE), ("poisson", 0.08)] {
        let load = format!("--rate 20k --arrivals {arrivals} --ramp-up 4s --duration 1s");
        let (ran, packets) = sim(&format!("--workload http --requests 1 {load}")).record();
        let times = syn_times(&packets);
        for (second, expected) in (0..).zip([2500.0, 7500.0, 12500.0, 17500.0, 20000.0]) {
            let count = times.iter().filter(|at| at.as_secs() == second).count();
            assert_near(count as f64, expected, tolerance);
        }
        assert_eq!(ran.client.sustain.span, SECOND);
        assert_near(ran.per_second(|it| it.connections_opened), 2e4, tolerance);
    }
}

#[test]
fn bandwidth_is_met_by_every_workload() {
    for workload in [
        "",
        "--connections 100",
        "--connections 10 --reverse",
        "--connections 10 --cores 0,1",
        "--connections 1 --cores 0,1",
        "--connections 10 --bytes 30k",
        "--connections 10 --tcp rfc6298 --impair delay=2ms",
        "--connections 50 --impair loss=0.5%,delay=1ms",
        "--connections 10 --ramp-up 1s",
        "--connections 10 --workload rr --request-size 100 --response-size 1k:3,20k:1",
        "--connections 10 --workload rr --request-size 20k --response-size 1",
        "--connections 10 --workload http --response-size 10k",
        "--connections 10 --workload http --request-size 4k --response-size 4k --requests 3",
    ] {
        let ran = sim(&format!("{workload} --bandwidth 40M --duration 4s")).run();
        assert_near(goodput(&ran), 40e6, TOLERANCE);
    }
}

#[test]
fn a_bandwidth_of_less_than_a_segment_a_second_is_met() {
    let ran = sim("--bandwidth 8k --connections 3 --duration 2h").run();
    assert_near(goodput(&ran), 8e3, TOLERANCE);
}

#[test]
fn bandwidth_is_paced_without_bursts() {
    for workload in [
        "--connections 1",
        "--connections 200",
        "--connections 20 --reverse",
        "--connections 20 --workload rr --request-size 1k --response-size 1k",
        "--connections 20 --workload http --response-size 2k",
    ] {
        let (_, packets) = sim(&format!("{workload} --bandwidth 100M --duration 1s")).record();
        // The first steps hold the handshakes.
        for &bits in &bits_by_step(&packets, 5 * MILLISECOND, SECOND)[2..] {
            assert_near(bits, 5e5, 0.1);
        }
    }
}

#[test]
fn bandwidth_is_shared_fairly_among_connections() {
    let ran = sim("--connections 50 --bandwidth 50M --duration 2s").run();
    let bytes = ran.client.all.connection_bytes.histogram();
    assert_near(bytes.min() as f64, 250e3, 0.05);
    assert_near(bytes.max() as f64, 250e3, 0.05);
}

#[test]
fn bandwidth_that_an_outage_wasted_is_not_made_up_in_a_burst() {
    let outage = SECOND..2 * SECOND;
    let run = sim("--connections 4 --bandwidth 20M --duration 4s");
    let run = run.with(|it| it.pause = Some((freshet_scenario::Role::Server, outage)));
    let steps = bits_by_step(&run.record().1, 100 * MILLISECOND, 4 * SECOND);
    // At most 100 ms of it is made up, at twice the rate.
    assert!(steps[20] < 2.02 * 2e6, "{steps:?}");
    for &bits in &steps[21..] {
        assert_near(bits, 2e6, 0.02);
    }
}

#[test]
fn think_is_the_pause_from_a_response_to_the_next_request() {
    for workload in ["rr", "http"] {
        let flags = format!("--workload {workload} --think 30ms --requests 20 --total 1");
        let (ran, mut packets) = sim(&flags).record();
        assert_eq!(ran.totals().transactions, 20);
        packets.retain(|packet| packet.len > 0);
        assert_eq!(packets.len(), 40);
        for pair in packets[1..].chunks_exact(2) {
            let late = pair[1].at - pair[0].at - 30 * MILLISECOND;
            assert!(late < 100 * MICROSECOND, "{late:?}");
        }
        // The pause is no part of a transaction.
        assert!(ran.client.all.latency.transaction.histogram().max() < 200);
    }
}

#[test]
fn a_first_request_is_timed_without_its_wait_for_pacing() {
    // The bandwidth carries 10 responses a second, and 100 are due.
    let flags = "--workload rr --requests 1 --response-size 10k --bandwidth 800k --rate 100";
    let ran = sim(&format!("{flags} --duration 2s")).run();
    // They wait for up to seconds, and the link takes 0.2 ms.
    assert!(ran.client.all.latency.transaction.max() < 1000);
    assert_eq!(
        ran.totals().connections_completed,
        ran.totals().transactions
    );
    assert!(ran.totals().connections_open() > 100);
}
