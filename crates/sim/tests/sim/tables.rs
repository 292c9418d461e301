//! Running out of tuples, and of room.

use std::net::{Ipv4Addr, SocketAddr};

use freshet_base::stats::{DropReason, Failure};
use freshet_scenario::Role;
use freshet_sim::Injection;

use crate::harness::{Action, MICROSECOND, assert_near, sim};
use crate::packet::{ack_after, is_after, syn_like};

#[test]
fn time_wait_is_reused_oldest_first_and_does_not_cap_the_rate() {
    for closer in ["client", "server"] {
        for preset in ["modern", "rfc9411"] {
            let flags = format!("--workload rr --requests 1 --close-by {closer} --tcp {preset}");
            let tuples = "--local 198.18.0.1 --local-ports 2000-2099";
            let (ran, packets) =
                sim(&format!("{flags} {tuples} --rate 10k --duration 1s")).record();
            ran.assert_completed(10_000);
            assert_eq!(ran.totals().retransmits, 0);
            let waiter = match closer {
                "client" => ran.totals(),
                _ => ran.served(),
            };
            assert_eq!(waiter.time_wait_reused, 9900);
            let syns = packets.iter().filter(|packet| packet.opens());
            let ports: Vec<_> = syns.map(|packet| packet.source.port()).collect();
            assert_eq!(ports[..9900], ports[100..]);
        }
    }
}

#[test]
fn a_tuple_that_is_reused_at_once_starts_beyond_its_old_numbers() {
    // Without timestamps, only the sequence number tells a new SYN from an old one.
    let flags = "--bytes 500k --total 20 --tcp rfc6298 --local 198.18.0.1 --local-ports 2000";
    let (ran, packets) = sim(flags).record();
    ran.assert_completed(20);
    let edges = packets
        .iter()
        .filter(|it| it.from == Role::Client && (it.syn || it.fin));
    let edges: Vec<_> = edges.collect();
    assert_eq!(edges.len(), 40);
    assert!(edges.windows(2).all(|it| is_after(it[1].seq, it[0].seq)));
}

#[test]
fn time_wait_gives_up_its_room_on_a_full_server() {
    let flags = "--workload http --requests 1 --close-by server --rate 10k --duration 1s";
    let ran = sim(&format!("{flags} --set device.server.room=64")).run();
    ran.assert_completed(10_000);
    assert_eq!(ran.totals().retransmits, 0);
    assert_near(ran.served().time_wait_reused as f64, 1e4, 0.01);
}

#[test]
fn a_server_outlasts_more_syns_than_it_has_room_for() {
    const STRAYS: u32 = 20_000;
    let flags = "--workload rr --requests 3 --think 100ms --rate 200 --duration 1s";
    let mut strays = 0..STRAYS;
    let run = sim(&format!("{flags} --set device.server.room=256"));
    let (ran, _) = run.record_with(|packet, frame| {
        if packet.from == Role::Server {
            // The strays' senders never answer.
            return match packet.destination.port() {
                7 => Action::Drop,
                _ => Action::Pass,
            };
        }
        let stray = |n: u32| Injection {
            at: n * 50 * MICROSECOND,
            to: Role::Server,
            frame: syn_like(
                packet,
                frame,
                SocketAddr::from((Ipv4Addr::from(0xc612_8000 + n), 7)),
            ),
        };
        Action::Add(strays.by_ref().map(stray).collect())
    });
    ran.assert_completed(200);
    assert_eq!(ran.totals().retransmits, 0);
    assert_eq!(ran.served().connections_completed, 200);
    assert!(ran.server.all.failures[Failure::Displaced] >= u64::from(STRAYS) - 256);
}

#[test]
fn a_server_full_of_established_connections_keeps_them() {
    let flags = "--workload rr --requests 5 --think 100ms --connections 100 --total 100";
    let ran = sim(&format!(
        "{flags} --ramp-up 100ms --set device.server.room=64"
    ))
    .run();
    ran.assert_completed(100);
    assert_eq!(ran.server.connections_peak, 64);
    assert_eq!(ran.server.drops[DropReason::TableFull], 36);
}

#[test]
fn a_wrong_ack_is_one_drop_with_or_without_a_buffer_for_its_reset() {
    const WRONG: u32 = 20;
    // Without timestamps, so that only their numbers are wrong (RFC 9293 3.10.7.4).
    let run = sim("--bytes 1k --total 1 --tcp rfc6298").with(|it| it.pool = 4);
    let (ran, _) = run.record_with(|packet, frame| match packet.opens() {
        true => {
            let wrong = |ack| Injection {
                at: packet.at + 40 * MICROSECOND,
                to: Role::Server,
                frame: ack_after(packet, frame, ack),
            };
            Action::Add((0..WRONG).map(wrong).collect())
        }
        false if packet.rst => Action::Drop,
        false => Action::Pass,
    });
    ran.assert_completed(1);
    assert!((1..WRONG.into()).contains(&ran.served().resets_sent));
    assert_eq!(ran.server.drops[DropReason::Unacceptable], u64::from(WRONG));
    assert_eq!(ran.server.drops.total(), u64::from(WRONG));
}

#[test]
fn connections_are_still_found_after_the_index_has_widened() {
    for addresses in ["", "--local 2001:2::1 --to [2001:2::2]:80"] {
        let flags = "--workload rr --requests 2 --think 1s --connections 40k --total 40k";
        let ran = sim(&format!("{flags} {addresses}")).run();
        ran.assert_completed(40_000);
        assert_eq!(ran.client.connections_peak, 40_000);
        assert_eq!(ran.client.drops.total() + ran.server.drops.total(), 0);
    }
}

#[test]
fn a_syn_in_the_same_burst_as_its_tuples_last_ack_opens_a_connection() {
    for close in ["fin", "rst"] {
        let flags = "--bytes 1k --total 20 --local 198.18.0.1 --local-ports 2000";
        let run = sim(&format!("{flags} --close-with {close}"));
        let ran = run.with(|it| it.gather = 100 * MICROSECOND).run();
        ran.assert_completed(20);
        assert_eq!(ran.served().connections_completed, 20);
        assert_eq!(ran.totals().retransmits, 0);
    }
}

#[test]
fn a_tuple_that_outran_the_sequence_clock_resets_the_peers_time_wait_and_tries_again() {
    // The client keeps nothing of a connection that the server closed. Its next SYN is then below
    // the old numbers, which the clock of 64 ns takes 32 ms to pass (RFC 9293 3.5.1).
    let flags = "--bytes 500k --close-by server --total 2 --tcp rfc6298 \
                 --local 198.18.0.1 --local-ports 2000";
    for (pace, retries) in [("", 1), ("--rate 20", 0)] {
        let ran = sim(&format!("{flags} {pace}")).run();
        ran.assert_completed(2);
        assert_eq!(ran.served().connections_completed, 2);
        assert_eq!(ran.served().challenge_acks, retries);
        assert_eq!(ran.totals().retransmits, retries);
    }
}
