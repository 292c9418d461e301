//! Several workers, and ports that make a worker wait.

use freshet_base::stats::Counters;

use crate::harness::{MICROSECOND, sim};

const WORKLOADS: [&str; 4] = [
    "--bytes 40k",
    "--bytes 40k --reverse",
    "--workload rr --requests 4 --request-size 3k --response-size 9k",
    "--workload http --requests 4 --request-size 3k --response-size 9k --local 2001:2::1",
];

fn work(it: &Counters) -> [u64; 7] {
    [
        it.connections_opened,
        it.connections_established,
        it.connections_completed,
        it.transactions,
        it.bytes_acked,
        it.bytes_received,
        it.timeouts,
    ]
}

#[test]
fn totals_are_the_same_on_any_number_of_workers() {
    for workload in WORKLOADS {
        for load in ["--connections 11 --total 203", "--rate 1001 --total 203"] {
            let flags = format!("{workload} {load} --verify");
            let one = sim(&flags).run();
            for (cores, scatter) in [("0,1", false), ("0,1", true), ("0-4", true)] {
                let run = sim(&format!("{flags} --cores {cores}"));
                let several = run.with(|it| it.scatter = scatter).run();
                assert_eq!(work(several.totals()), work(one.totals()));
                assert_eq!(work(several.served()), work(one.served()));
                assert_eq!(several.totals().packets_handed_off > 0, scatter);
            }
        }
    }
}

#[test]
fn a_frame_is_counted_once_wherever_it_arrives() {
    let run = sim("--workload rr --requests 1 --total 500 --connections 9 --cores 0-2");
    let ran = run.with(|it| it.scatter = true).run();
    assert_eq!(ran.totals().packets_sent, ran.served().packets_received);
    assert_eq!(ran.served().packets_sent, ran.totals().packets_received);
}

#[test]
fn a_frame_that_is_handed_off_does_not_wait_for_another() {
    for cores in ["0,1", "0-4"] {
        let run = sim(&format!(
            "--workload rr --requests 50 --total 1 --cores {cores}"
        ));
        let ran = run.with(|it| it.scatter = true).run();
        assert!(ran.totals().packets_handed_off > 0);
        // A round trip is 52 µs, and the first transaction takes two.
        assert!(ran.client.all.latency.transaction.histogram().max() < 110);
    }
}

#[test]
fn a_full_ring_or_an_empty_pool_is_back_pressure_and_not_loss() {
    for workload in WORKLOADS {
        for (ring, pool) in [(1, usize::MAX), (256, 1), (4, 7)] {
            let run = sim(&format!(
                "{workload} --verify --connections 100 --total 300 --tcp rfc6298"
            ));
            let ran = run.with(|it| (it.ring, it.pool) = (ring, pool)).run();
            ran.assert_completed(300);
            assert_eq!(ran.totals().retransmits + ran.served().retransmits, 0);
            assert_eq!(ran.client.drops.total() + ran.server.drops.total(), 0);
        }
    }
}

#[test]
fn no_connection_starves_behind_a_full_ring() {
    let run = sim("--connections 500 --duration 1s");
    let ran = run.with(|it| it.gather = 50 * MICROSECOND).run();
    ran.assert_completed(500);
    // A fair share of the line is 235 kB.
    let bytes = ran.client.all.connection_bytes.histogram();
    assert!(bytes.min() > 100_000, "{}..{}", bytes.min(), bytes.max());
}

#[test]
fn load_goes_only_to_workers_that_own_a_tuple() {
    for ports in ["5001", "5002", "5003", "5002-5003"] {
        for load in ["--connections 1", "--rate 100"] {
            let flags = format!("--cores 0-2 --local 198.18.0.1 --local-ports {ports} {load}");
            sim(&format!("{flags} --bytes 1k --total 7"))
                .run()
                .assert_completed(7);
        }
    }
}
