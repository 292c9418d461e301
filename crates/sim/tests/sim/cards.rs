//! Workers that are overloaded, on ports that behave as a real card's driver does.

use std::time::Duration;

use freshet_base::stats::{DropReason, Limit};
use freshet_scenario::Role;
use freshet_sim::Card;

use crate::harness::{SECOND, Sim, failures, sim};
use crate::load::main_limit;

/// So a worker handles 100,000 frames per second.
const COST: Duration = Duration::from_micros(10);
const FRAMES_A_SECOND: f64 = 1e5;
const ONE_REQUEST: &str = "--workload rr --requests 1";

/// Its pool has only a few buffers more than its transmit ring keeps.
fn on_card(side: Role, descriptors: usize, flags: &str) -> Sim {
    let card = Card {
        descriptors,
        cost: COST,
    };
    sim(flags).with(|it| (it.card, it.pool) = (Some((side, card)), descriptors + 128))
}

#[test]
fn an_overloaded_client_completes_what_it_opens_and_loses_nothing() {
    for descriptors in [128, 512] {
        let flags = format!("{ONE_REQUEST} --rate 1M --duration 300ms");
        let ran = on_card(Role::Client, descriptors, &flags).run();
        ran.assert_completed(ran.totals().connections_opened);
        assert_eq!((ran.client.drops.lost(), ran.totals().timeouts), (0, 0));
        // A connection is three frames each way.
        let rate = ran.per_second(|it| it.connections_completed);
        assert!(rate > 0.95 * FRAMES_A_SECOND / 6.0, "{rate}");
        assert_eq!(main_limit(&ran), Some(Limit::Generator));
    }
}

#[test]
fn an_overloaded_receiver_counts_what_its_ring_lost_and_tcp_recovers_it() {
    for (side, direction) in [(Role::Server, ""), (Role::Client, "--reverse")] {
        let flags = format!("--bytes 500k {direction} --connections 20 --verify");
        let ran = on_card(side, 128, &flags)
            .with(|it| it.line_rate *= 10)
            .run();
        ran.assert_completed(20);
        let (receiver, sender) = match side {
            Role::Server => (&ran.server, &ran.client),
            Role::Client => (&ran.client, &ran.server),
        };
        assert_eq!(receiver.all.counters.bytes_received, 20 * 500_000);
        let missed = receiver.drops[DropReason::DeviceReceive];
        assert!(missed > 0);
        let [sent, received] = [sender, receiver].map(|it| it.all.counters);
        assert_eq!(sent.packets_sent, received.packets_received + missed);
    }
}

#[test]
fn an_overloaded_server_goes_on_completing_connections() {
    let flags = format!("{ONE_REQUEST} --rate 25k --total 5000");
    let ran = on_card(Role::Server, 128, &flags).run();
    ran.assert_completed(5000);
    assert!(ran.server.drops[DropReason::DeviceReceive] > 0);
    assert_eq!(ran.served().transactions, 5000);
}

#[test]
fn a_short_ring_that_frees_its_buffers_late_is_back_pressure_for_every_workload() {
    for workload in [
        "--bytes 100k",
        "--workload http --requests 5 --request-size 20k",
        "--workload http --requests 5 --request-size 20k --tls",
        "--udp --bytes 100k",
    ] {
        let run = on_card(
            Role::Client,
            64,
            &format!("{workload} --connections 30 --total 30"),
        );
        let ran = run.with(|it| it.line_rate = 100_000_000).run();
        ran.assert_completed(30);
        assert_eq!(failures(&ran.server), []);
        assert_eq!(ran.client.drops.lost() + ran.server.drops.lost(), 0);
        // The line takes a quarter of a second for the 3 MB.
        assert!(ran.elapsed < SECOND / 2, "{:?}", ran.elapsed);
    }
}
