//! The simulator's own promises.

use std::sync::atomic::{AtomicUsize, Ordering};

use freshet_base::error::Result;
use freshet_base::stats::{Counters, DropReason};
use freshet_stats::{Outcome, Progress};

use crate::harness::{SECOND, assert_near, sim};

/// Runs as the command does, and sends `signals` at the end of the second second.
fn run_signalled(flags: &str, signals: usize) -> Result<Outcome> {
    let interrupt = AtomicUsize::new(0);
    let mut progress = |progress: &Progress| {
        if progress.elapsed == 2 * SECOND {
            interrupt.store(signals, Ordering::Relaxed);
        }
    };
    freshet_sim::run(&sim(flags).scenario, &interrupt, &mut progress)
}

#[test]
fn the_same_seed_gives_the_same_packets_and_result() {
    let record = |seed| {
        let flags = format!(
            "--workload http --response-size 1k:3,30k:1 --requests 3 --rate 300 --arrivals poisson \
             --duration 1s --cores 0-2 --seed {seed} \
             --impair loss=2%,delay=5ms,jitter=2ms,reorder=2%,duplicate=1%,corrupt=1%,rate=50M"
        );
        sim(&flags).with(|it| it.scatter = true).record()
    };
    let first = record(7);
    assert!(first == record(7));
    assert!(first.1 != record(8).1);
}

#[test]
fn progress_comes_once_a_virtual_second() {
    let ran = sim("--bytes 1 --rate 100 --duration 5500ms").run();
    let opened = |it: &Progress| (it.elapsed, it.client.unwrap().counters.connections_opened);
    let expected = (1..=5).map(|n| (n * SECOND, 100 * u64::from(n)));
    assert!(ran.seconds.iter().map(opened).eq(expected));
}

#[test]
fn bulk_fills_the_line_or_the_impaired_rate() {
    // 1448 of each 1538 bytes on the wire are payload.
    for (flags, rate) in [
        ("--ramp-up 100ms --duration 100ms", 1e9),
        (
            "--ramp-up 2s --duration 5s --impair rate=10M,delay=5ms",
            1e7,
        ),
        (
            "--ramp-up 50ms --duration 50ms --impair rate=4G,queue=4000",
            4e9,
        ),
        (
            "--ramp-up 2s --duration 5s --impair rate=10M --connections 8 --cores 0,1",
            1e7,
        ),
    ] {
        let goodput = 8.0 * sim(flags).run().per_second(Counters::goodput_bytes);
        assert_near(goodput, rate * 1448.0 / 1538.0, 0.03);
    }
}

#[test]
fn every_frame_is_received_or_counted_as_the_links_drop() {
    let ran = sim("--bytes 2M --impair loss=2%,rate=10M,queue=4").run();
    let drops = &ran.client.drops;
    let (lost, overflowed) = (
        drops[DropReason::ImpairLoss],
        drops[DropReason::ImpairQueue],
    );
    assert!(lost > 0 && overflowed > 0);
    let received = ran.served().packets_received;
    assert_eq!(ran.totals().packets_sent, received + lost + overflowed);
}

#[test]
fn one_signal_closes_the_connections_and_a_second_does_not_wait() {
    let flags = "--workload rr --think 10ms --connections 5 --duration 1h";
    for (signals, completed) in [(1, 5), (2, 0)] {
        let outcome = run_signalled(flags, signals).unwrap();
        assert!(outcome.interrupted);
        assert_eq!(outcome.elapsed.as_secs(), 2);
        let client = outcome.client.unwrap();
        assert_eq!(client.all.counters.connections_completed, completed);
        assert_eq!(client.sustain.span, 2 * SECOND);
        assert_near(client.sustain.counters.transactions as f64, 1000.0, 0.02);
    }
}

#[test]
fn a_link_that_loses_everything_establishes_nothing() {
    let ran = sim("--impair loss=100% --connections 3").run();
    assert_eq!(ran.totals().connections_established, 0);
    assert_eq!(ran.totals().connections_open(), 3);
    assert_eq!(ran.served().packets_received, 0);
}

#[test]
fn a_run_in_which_nothing_more_can_happen_ends_and_says_so() {
    // The server waits for a request that is longer than the client's.
    let flags =
        "--workload rr --requests 1 --total 1 --set population.server.workload.request_size=2";
    let outcome = run_signalled(flags, 0).unwrap();
    assert!(outcome.notes[0].contains("nothing more could happen"));
    assert_eq!(outcome.client.unwrap().all.counters.transactions, 0);
}
