//! How long a client waits for its peer, and what it counts when it gives up.

use std::time::Duration;

use freshet_base::stats::Failure;
use freshet_scenario::Role;

use crate::harness::{Action, MILLISECOND, Ran, SECOND, assert_near, sim};

/// The server's kernel goes on acknowledging, but from `since` on no answer comes.
fn hung(flags: &str, since: Duration) -> Ran {
    let act = |packet: &crate::packet::Packet, _: &mut [u8]| match packet.from == Role::Server
        && packet.len > 0
        && packet.at >= since
    {
        true => Action::Drop,
        false => Action::Pass,
    };
    sim(flags).record_with(act).0
}

#[test]
fn an_unanswered_request_enters_the_latencies_at_its_age() {
    let flags = "--workload http --connections 7 --impair delay=5ms --duration 2s --ramp-down 1s";
    let ran = hung(flags, SECOND);
    let (totals, latency) = (ran.totals(), &ran.client.all.latency);
    assert_eq!(totals.transactions_unfinished, 7);
    assert_eq!(
        (totals.connections_overdue, totals.transactions_overdue),
        (7, 7)
    );
    for samples in [&latency.transaction, &latency.first_byte] {
        assert_eq!(samples.count(), totals.transactions + 7);
        assert_near(samples.max() as f64, 2e6, 0.01);
    }
}

#[test]
fn a_timeout_fails_a_transaction_at_that_age_whenever_it_began() {
    for think in ["0s", "70ms", "900ms"] {
        let load = "--workload rr --requests 1000 --connections 3 --total 3 --impair delay=5ms";
        let ran = hung(&format!("{load} --think {think} --timeout 300ms"), SECOND);
        assert_eq!(ran.client.all.failures[Failure::ResponseTimeout], 3);
        assert_eq!(ran.totals().transactions_unfinished, 3);
        assert_eq!(ran.totals().resets_sent.min(3), 3);
        assert_near(
            ran.client.all.latency.transaction.max() as f64,
            300e3,
            0.002,
        );
    }
}

#[test]
fn a_timeout_spares_what_is_just_in_time_and_what_waits_for_pacing() {
    let load = "--workload rr --requests 20 --connections 10 --total 10 --impair delay=5ms";
    // A first transaction takes two round trips.
    for more in [
        "",
        "--think 100ms",
        "--bandwidth 10k",
        "--request-size 5k --bandwidth 1M",
    ] {
        sim(&format!("{load} {more} --timeout 22ms"))
            .run()
            .assert_completed(10);
    }
}

#[test]
fn a_timeout_ends_a_handshake_that_is_never_answered() {
    let (ran, _) = sim("--workload http --requests 1 --total 1 --timeout 250ms")
        .record_with(|_, _| Action::Drop);
    assert_eq!(ran.client.all.failures[Failure::ConnectTimeout], 1);
    assert_eq!(ran.totals().transactions_unfinished, 0);
    assert_near(ran.elapsed.as_secs_f64(), 0.25, 0.01);
}

#[test]
fn a_transfer_that_stalls_is_overdue_and_one_that_crawls_is_not() {
    for transfer in [
        "--bytes 1G",
        "--bytes 1G --reverse",
        "--workload rr --request-size 1G",
        "--workload http --response-size 1G",
    ] {
        let flags =
            format!("{transfer} --connections 4 --impair rate=2M --duration 3s --ramp-down 0s");
        for (until, overdue) in [(SECOND, 4), (10 * SECOND, 0)] {
            let (ran, _) = sim(&flags).record_with(|packet, _| match packet.at < until {
                true => Action::Pass,
                false => Action::Drop,
            });
            assert_eq!(ran.totals().connections_open(), 4);
            assert_eq!(ran.totals().connections_overdue, overdue, "{flags}");
        }
    }
}

#[test]
fn clients_that_start_together_do_not_think_in_step() {
    let (_, packets) = sim("--workload rr --connections 1000 --think 1s --duration 5s").record();
    let requests = packets
        .iter()
        .filter(|it| it.from == Role::Client && it.len > 0);
    let mut tenths = [0; 10];
    for request in requests.filter(|it| it.at.as_secs() == 3) {
        tenths[(request.at.subsec_nanos() / (100 * MILLISECOND).subsec_nanos()) as usize] += 1;
    }
    assert!(
        tenths.iter().all(|count| (90..=110).contains(count)),
        "{tenths:?}"
    );
}
