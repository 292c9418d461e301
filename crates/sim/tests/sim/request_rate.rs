//! `--request-rate`: an open loop of transactions over kept connections.

use std::collections::BTreeSet;

use freshet_base::stats::{Failure, Limit};
use freshet_scenario::Role;

use crate::harness::{
    Action, MILLISECOND, SECOND, assert_near, failures, millis_at, sim, sim_file, sim_script,
};

const DIALOGUE: &str = "steps = [
    { server = 'hello' },
    { repeat = 'forever', steps = [{ client = 'ping' }, { server = 'pong' }] },
]";

#[test]
fn every_workload_starts_all_that_the_rate_calls_for() {
    let load = "--request-rate 500 --duration 2s";
    let mut runs = Vec::from(
        [
            "--workload rr",
            "--workload rr --connections 1",
            "--workload rr --connections 2000",
            "--workload rr --connections 2 --cores 0-2",
            "--workload rr --connections 7 --cores 0-2",
            "--workload rr --requests 3 --connections 10",
            "--workload rr --request-size 20k --response-size 20k",
            "--workload rr --think 5ms",
            "--workload rr --close-with rst --connections 2000",
            "--workload rr --udp --connections 2000",
            "--workload rr --impair loss=2%,delay=1ms",
            "--workload http --to 198.19.0.1-198.19.0.4:80",
            "--workload http --tls --connections 4",
            "--workload http --tls --connections 20 --requests 100",
        ]
        .map(|flags| sim(&format!("{flags} {load}"))),
    );
    runs.push(sim_script(DIALOGUE, load));
    runs.push(sim_script(
        DIALOGUE,
        &format!("{load} --tls --connections 4"),
    ));
    let datagrams = DIALOGUE.replace("{ server = 'hello' },", "");
    runs.push(sim_script(&datagrams, &format!("{load} --udp")));
    for run in runs {
        let ran = run.run();
        ran.assert_completed(ran.totals().connections_opened);
        assert_eq!(failures(&ran.server), []);
        // Workers with unequal shares each round their own.
        let due = ran.client.transactions_scheduled;
        assert!(due.abs_diff(1000) <= 1, "{due}");
        assert_eq!(ran.client.transactions_unsent, 0);
        assert_eq!(ran.totals().transactions, due);
        assert_eq!(ran.served().transactions, due);
        assert_eq!(ran.client.all.latency.transaction.count(), due);
    }
}

#[test]
fn requests_are_evenly_spaced_and_take_the_connections_in_turn() {
    for cores in ["0", "0-1"] {
        let flags = "--workload rr --request-rate 100 --connections 10 --duration 1s";
        let (_, packets) = sim(&format!("{flags} --cores {cores}")).record();
        let requests = packets
            .iter()
            .filter(|it| it.from == Role::Client && it.len > 0);
        let requests = Vec::from_iter(requests);
        assert_eq!(requests.len(), 100);
        // The first waits for its handshake.
        for (index, request) in (0..).zip(&requests).skip(1) {
            assert!(request.at.abs_diff(index * 10 * MILLISECOND) < MILLISECOND / 10);
        }
        for round in requests.chunks(10) {
            assert_eq!(
                BTreeSet::from_iter(round.iter().map(|it| it.source)).len(),
                10
            );
        }
    }
}

#[test]
fn a_ramp_and_random_arrivals_keep_the_rate() {
    let flags = "--workload rr --request-rate 2k --ramp-up 2s --duration 5s --cores 0-1";
    let even = sim(flags).run();
    assert_eq!(even.totals().transactions, 12_000);
    assert_near(even.per_second(|it| it.transactions), 2000.0, 0.001);
    let random = sim(&format!("{flags} --arrivals poisson")).run();
    // Three standard deviations of 10,000.
    assert_near(random.per_second(|it| it.transactions), 2000.0, 0.03);
    assert_ne!(random.totals().transactions, 12_000);
}

#[test]
fn a_server_frozen_for_a_second_delays_a_tenth_of_the_requests_of_ten_seconds() {
    let run = sim("--workload rr --request-rate 1k --connections 8 --duration 10s");
    let ran = (run.with(|it| it.pause = Some((Role::Server, 4 * SECOND..5 * SECOND)))).run();
    let latency = &ran.client.all.latency.transaction;
    assert_eq!(
        (latency.count(), ran.client.transactions_unsent),
        (10_000, 0)
    );
    // Those that fell due in the freeze waited for the rest of it.
    assert_near(millis_at(latency, 0.99), 900.0, 0.02);
    assert_near(millis_at(latency, 0.95), 500.0, 0.03);
    assert!(millis_at(latency, 0.85) < 1.0);
    assert_near(ran.client.held_back[Limit::ConnectionCap] as f64, 1e9, 0.03);
}

#[test]
fn requests_that_are_never_sent_still_enter_the_latencies() {
    let run = sim("--workload rr --request-rate 1k --connections 8 --duration 4s --ramp-down 1s");
    let (ran, _) = run.record_with(|packet, _| match packet.at < 2 * SECOND {
        true => Action::Pass,
        false => Action::Drop,
    });
    assert_eq!(ran.totals().transactions, 2000);
    assert_eq!(ran.totals().transactions_unfinished, 8);
    assert_eq!(ran.client.transactions_unsent, 1992);
    // Their ages are spread evenly over the last two seconds.
    let latency = &ran.client.all.latency.transaction;
    assert_near(millis_at(latency, 0.75), 1000.0, 0.02);
}

#[test]
fn a_timeout_runs_from_when_a_request_is_sent() {
    for transport in ["", "--udp"] {
        // One connection carries a tenth of this, so requests are soon seconds late.
        let flags = "--workload rr --request-rate 500 --connections 1 --impair delay=10ms";
        let run = sim(&format!(
            "{flags} --timeout 100ms --duration 3s {transport}"
        ));
        let ran = run.run();
        ran.assert_completed(1);
        assert_eq!(ran.totals().datagrams_lost, 0);
        assert_near(ran.totals().transactions as f64, 150.0, 0.02);
        assert!(millis_at(&ran.client.all.latency.transaction, 0.99) > 2500.0);

        let frozen = run.with(|it| it.pause = Some((Role::Server, 2 * SECOND..2150 * MILLISECOND)));
        assert_eq!(
            failures(&frozen.run().client),
            [(Failure::ResponseTimeout, 1)]
        );
    }
}

#[test]
fn populations_that_make_requests_share_the_rate_by_weight() {
    let population = |port, weight, workload| {
        format!(
            "[[population]]
             device = 'client'
             local = '198.18.0.1'
             to = '198.19.0.1:{port}'
             weight = {weight}
             workload = {workload}
             [[population]]
             device = 'server'
             listen = '198.19.0.1:{port}'
             workload = {workload}
             "
        )
    };
    let ran = sim_file(&format!(
        "load = {{ request_rate = 400, connections = 12 }}
         phases.duration = '1s'
         device = [{{ name = 'client', dev = 'loopback' }}, {{ name = 'server', dev = 'loopback' }}]
         {}{}{}",
        population(80, 1, "{ kind = 'http', requests = 2 }"),
        population(81, 3, "{ kind = 'rr' }"),
        population(82, 2, "{ kind = 'bulk', bytes = '100k' }"),
    ))
    .run();
    let of = |index| ran.client.populations[&index].counters;
    assert_eq!([of(0).transactions, of(2).transactions], [100, 300]);
    assert!(of(4).connections_completed > 100);
}
