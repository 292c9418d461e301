//! How a load starts, holds and ends, and what it says when it falls short.

use freshet_base::stats::{Failure, Limit};
use freshet_scenario::Role;
use freshet_stats::Phase;

use crate::harness::{Action, MILLISECOND, Ran, SECOND, assert_near, millis_at, sim, sim_file};
use crate::packet::{damage_unseen, syn_times};

pub fn main_limit(ran: &Ran) -> Option<Limit> {
    let limits = ran.client.held_back.iter().filter(|it| it.1 > 0);
    limits.max_by_key(|it| it.1).map(|it| it.0)
}

#[test]
fn total_opens_exactly_that_many() {
    for load in [
        "--connections 1",
        "--connections 7",
        "--connections 500",
        "--rate 1k",
        "--rate 1k --arrivals poisson",
        "--rate 1k --ramp-up 1s",
        "--connections 7 --cores 0-2",
        "--connections 1 --cores 0-2",
        "--rate 1k --cores 0-2",
    ] {
        let (ran, packets) = sim(&format!("--bytes 3k --total 101 {load}")).record();
        ran.assert_completed(101);
        assert_eq!(syn_times(&packets).len(), 101);
        assert_eq!(ran.served().bytes_received, 101 * 3000);
        assert!(ran.elapsed < SECOND);
    }
}

#[test]
fn a_closed_loop_holds_its_connections_and_never_more() {
    for workers in ["0", "0-2"] {
        let flags = "--workload rr --requests 5 --think 50ms --connections 1000 --duration 3s";
        let ran = sim(&format!("{flags} --cores {workers}")).run();
        assert_eq!(ran.client.connections_peak, 1000);
        for second in &ran.seconds[..3] {
            let open = second.client.unwrap().counters.connections_open();
            assert_eq!(open, 1000);
        }
        // Each lasts for its four pauses.
        assert_near(ran.per_second(|it| it.connections_opened), 5000.0, 0.02);
    }
}

#[test]
fn a_closed_loop_replaces_connections_that_fail() {
    let run = sim("--connections 10 --duration 10s --set tcp.retries=1");
    let (ran, _) = run.record_with(|_, _| Action::Drop);
    // Each gives up after 1 s and 2 s more.
    assert_eq!(ran.totals().connections_opened, 40);
    assert!(ran.client.all.failures[Failure::ConnectTimeout] >= 30);
}

#[test]
fn a_closed_loop_rises_in_a_straight_line_during_ramp_up() {
    let ran = sim("--workload rr --think 1s --connections 1000 --ramp-up 4s --duration 2s").run();
    for (second, expected) in ran.seconds.iter().zip([250.0, 500.0, 750.0, 1e3, 1e3]) {
        assert_near(second.client.unwrap().established as f64, expected, 0.005);
    }
    assert_eq!(ran.seconds[2].phase, Phase::RampUp);
    assert_eq!(ran.seconds[4].phase, Phase::Sustain);
}

#[test]
fn a_run_closes_its_connections_when_its_time_is_up() {
    for workload in [
        "",
        "--reverse",
        "--workload rr",
        "--workload rr --think 1h",
        "--workload http --response-size 50k",
    ] {
        let flags = format!("{workload} --connections 20 --duration 300ms");
        let ran = sim(&flags).with(|it| it.line_rate = 100_000_000).run();
        ran.assert_completed(20);
        assert_eq!(ran.served().connections_completed, 20);
        assert_eq!(ran.client.sustain.span, 300 * MILLISECOND);
        assert!(ran.elapsed < SECOND, "{:?}", ran.elapsed);
    }
}

#[test]
fn what_is_left_after_ramp_down_is_reset_and_reported_open() {
    let run = sim("--workload rr --think 10ms --connections 20 --duration 1s --ramp-down 2s");
    let (ran, packets) = run.record_with(|packet, _| match packet.from {
        Role::Server if packet.at > SECOND / 2 => Action::Drop,
        _ => Action::Pass,
    });
    assert_eq!(ran.totals().connections_open(), 20);
    assert_eq!(ran.totals().connections_failed, 0);
    let resets = packets
        .iter()
        .filter(|it| it.rst && it.from == Role::Client);
    assert!(resets.map(|it| it.at.as_millis()).eq([3000; 20]));
    assert_eq!(ran.elapsed.as_millis(), 3000);
}

#[test]
fn a_rate_that_is_met_has_no_shortfall() {
    let ran = sim("--workload rr --requests 1 --rate 10k --duration 1s").run();
    assert_eq!(ran.client.connections_scheduled, 10_000);
    ran.assert_completed(10_000);
    assert_eq!(main_limit(&ran), None);
}

#[test]
fn a_shortfall_is_reported_with_its_limit() {
    let flags = "--workload rr --requests 1 --rate 10k --duration 1s";
    let far = format!("{flags} --impair delay=10ms");
    let stall = |until| Some((Role::Client, SECOND / 4..until));
    for (limit, run) in [
        (
            Limit::ConnectionCap,
            sim(&format!("{far} --connections 50")),
        ),
        (
            Limit::Tuples,
            sim(&format!("{far} --local 198.18.0.1 --local-ports 2000-2049")),
        ),
        (
            Limit::Device,
            sim(flags).with(|it| it.line_rate = 5_000_000),
        ),
        (
            Limit::Generator,
            sim(flags).with(|it| it.pause = stall(2 * SECOND)),
        ),
        (
            Limit::Generator,
            sim(flags).with(|it| it.pause = stall(900 * MILLISECOND)),
        ),
    ] {
        let ran = run.run();
        assert_eq!(ran.client.connections_scheduled, 10_000);
        assert!(ran.totals().connections_opened < 6000);
        assert_eq!(main_limit(&ran), Some(limit));
    }
}

#[test]
fn a_total_that_is_opened_late_is_a_shortfall() {
    let flags = "--workload rr --requests 1 --rate 1k --total 1000";
    assert_eq!(sim(flags).run().client.connections_scheduled, 1000);
    // Ten at a time, for 20 ms each, take two seconds.
    let ran = sim(&format!("{flags} --connections 10 --impair delay=5ms")).run();
    ran.assert_completed(1000);
    assert!(ran.client.connections_scheduled >= 1980);
    assert_eq!(main_limit(&ran), Some(Limit::ConnectionCap));
}

#[test]
fn open_loop_latency_counts_from_the_scheduled_start() {
    // Whichever side stalls, the backlog goes at twice the rate. So a fifth of the connections
    // wait, for up to one second.
    for (role, cap) in [(Role::Client, ""), (Role::Server, "--connections 5")] {
        let run = sim(&format!("--workload http --requests 1 --rate 1k {cap}"));
        let ran = run
            .with(|it| it.pause = Some((role, 2 * SECOND..3 * SECOND)))
            .run();
        ran.assert_completed(10_000);
        let latency = &ran.client.all.latency;
        for latency in [&latency.connect, &latency.first_byte, &latency.transaction] {
            assert!(millis_at(latency, 0.5) < 1.0);
            assert_near(millis_at(latency, 0.9), 500.0, 0.05);
            assert_near(millis_at(latency, 0.99), 950.0, 0.05);
        }
    }
}

#[test]
fn latencies_are_the_round_trips_that_they_take() {
    let flags = "--workload http --requests 1 --response-size 20k --total 10 --impair delay=50ms";
    let latency = sim(flags).run().client.all.latency;
    // The response is more than the first window of 10 segments.
    for (latency, millis) in [
        (&latency.rtt, 100.0),
        (&latency.connect, 100.0),
        (&latency.first_byte, 200.0),
        (&latency.transaction, 300.0),
    ] {
        assert_near(millis_at(latency, 0.0), millis, 0.01);
        assert_near(millis_at(latency, 1.0), millis, 0.01);
    }
}

#[test]
fn a_one_request_connection_takes_three_packets_each_way() {
    for workload in ["rr", "http"] {
        for preset in ["modern", "rfc9411", "bsd"] {
            let flags = format!("--workload {workload} --tcp {preset} --requests 1 --total 100");
            let (ran, packets) = sim(&flags).record();
            ran.assert_completed(100);
            let from_client = packets.iter().filter(|it| it.from == Role::Client).count();
            assert_eq!((from_client, packets.len()), (300, 600));
        }
    }
}

#[test]
fn verify_catches_damage_that_checksums_miss() {
    for (workload, sender) in [
        ("--bytes 10k", Role::Client),
        ("--bytes 10k --reverse", Role::Server),
        ("--workload rr --requests 2 --request-size 5k", Role::Client),
        (
            "--workload rr --requests 2 --response-size 5k",
            Role::Server,
        ),
        (
            "--workload http --requests 2 --request-size 5k",
            Role::Client,
        ),
        (
            "--workload http --requests 2 --response-size 5k",
            Role::Server,
        ),
    ] {
        // The damaged segment arrives in turn, or above a gap.
        for (verify, lost) in [("--verify", 0), ("--verify", 1), ("", 0)] {
            let mut seen = 0;
            let run = sim(&format!("{workload} {verify} --total 3"));
            let (ran, _) = run.record_with(|packet, frame| {
                if packet.from == sender && packet.len > 1000 {
                    seen += 1;
                    assert!(seen != 2 || damage_unseen(frame));
                    if seen == lost {
                        return Action::Drop;
                    }
                }
                Action::Pass
            });
            let receiver = match sender {
                Role::Client => &ran.server,
                Role::Server => &ran.client,
            };
            assert_eq!(
                receiver.drops[freshet_base::stats::DropReason::BadChecksum],
                0
            );
            let caught = receiver.all.failures[Failure::CorruptData];
            assert_eq!(caught, u64::from(!verify.is_empty()));
        }
    }
}

#[test]
fn populations_share_the_load_by_weight() {
    let populations = r#"
        device = [{ name = "a", dev = "loopback" }, { name = "b", dev = "loopback" }]
        phases.duration = "2s"
        population = [
            { name = "x", device = "a", local = "198.18.0.1", to = "198.19.0.1:80", weight = 1 },
            { name = "y", device = "a", local = "198.18.0.2", to = "198.19.0.1:80", weight = 3 },
            { name = "z", device = "a", local = "2001:2::1", to = "[2001:2::2]:80", weight = 6 },
            { name = "four", device = "b", listen = "198.19.0.1:80" },
            { name = "six", device = "b", listen = "[2001:2::2]:80" },
        ]
    "#;
    let shares = |load: &str, count: fn(&freshet_base::stats::Counters) -> u64, whole: f64| {
        let ran = sim_file(&format!("{populations}{load}")).run();
        for (index, share) in [0.1, 0.3, 0.6].into_iter().enumerate() {
            let measured = count(&ran.client.populations[&index].counters);
            assert_near(measured as f64, share * whole, 0.01);
        }
    };
    let opened = |it: &freshet_base::stats::Counters| it.connections_opened;
    shares("workload.bytes = 1\nload.rate = 1000", opened, 2000.0);
    shares("workload.bytes = 1\nload.total = 50", opened, 50.0);
    shares(
        "load = { connections = 100, bandwidth = '1M' }",
        opened,
        100.0,
    );
    let paced = "load = { connections = 10, bandwidth = '80M' }";
    shares(paced, |it| it.bytes_acked, 20e6);
}

#[test]
fn sizes_are_drawn_by_weight() {
    for workload in ["rr", "http"] {
        let flags = "--response-size 100:3,1000:1 --requests 1000 --total 20";
        let (_, packets) = sim(&format!("--workload {workload} {flags}")).record();
        let large = packets.iter().filter(|packet| packet.len >= 1000).count();
        assert_near(large as f64, 5000.0, 0.05);
    }
}

#[test]
fn busy_connections_on_a_full_link_shut_out_neither_new_ones_nor_each_other() {
    // Delayed ACKs fall due long before a turn does, and must not carry requests past the queue.
    let flags = "--workload rr --connections 20k --set tcp.delayed_ack=1ms --duration 300ms";
    let ran = sim(flags).run();
    assert_eq!(ran.client.connections_peak, 20_000);
    ran.assert_completed(20_000);
}
