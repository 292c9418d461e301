//! Every way of closing.

use freshet_base::stats::Failure;
use freshet_scenario::Role;
use freshet_sim::Injection;

use crate::harness::{Action, MICROSECOND, SECOND, sim};
use crate::packet::fin_after;

const WORKLOADS: [&str; 5] = [
    "--bytes 5k",
    "--bytes 5k --reverse",
    "--workload rr --requests 1",
    "--workload rr --requests 3 --response-size 5k",
    "--workload http --requests 3 --request-size 5k --response-size 5k",
];

#[test]
fn the_side_that_is_named_closes_first_in_the_way_that_is_named() {
    for workload in WORKLOADS {
        for closer in [Role::Client, Role::Server] {
            for how in ["fin", "rst"] {
                let close = format!("--close-by {} --close-with {how}", closer.name());
                let (ran, packets) = sim(&format!("{workload} {close} --total 1")).record();
                ran.assert_completed(1);
                assert_eq!(ran.served().connections_completed, 1);
                assert_eq!(ran.totals().bytes_acked, ran.served().bytes_received);
                assert_eq!(ran.served().bytes_acked, ran.totals().bytes_received);
                assert!(ran.elapsed < SECOND / 100, "{:?}", ran.elapsed);
                let first = packets.iter().find(|it| it.fin || it.rst).unwrap();
                assert_eq!((first.from, first.rst), (closer, how == "rst"));
                assert!(how == "rst" || !packets.iter().any(|it| it.rst));
            }
        }
    }
}

#[test]
fn a_client_does_not_wait_for_ever_for_a_reset_that_was_lost() {
    for workload in &WORKLOADS[1..] {
        let mut resets = 0;
        let flags = format!("{workload} --close-by server --close-with rst --total 1");
        let (ran, _) = sim(&flags).record_with(|packet, _| {
            resets += u32::from(packet.rst);
            match packet.rst && resets == 1 {
                true => Action::Drop,
                false => Action::Pass,
            }
        });
        ran.assert_completed(1);
        assert_eq!((resets, ran.elapsed.as_secs()), (2, 1));
    }
}

#[test]
fn a_late_duplicate_borrows_nothing_in_time_wait() {
    // The queue in the port draws loss probes, whose D-SACKs arrive after the close.
    let ran = sim("--bytes 3k --connections 101").run();
    ran.assert_completed(101);
    assert!(ran.served().duplicate_segments > 0);
}

#[test]
fn a_lost_handshake_is_retried_in_the_ramp_down() {
    let flags = "--workload http --rate 1k --requests 1 --duration 1s --ramp-down 60s";
    sim(&format!("{flags} --impair loss=1%"))
        .run()
        .assert_completed(1000);
}

#[test]
fn a_peer_that_never_answered_is_not_waited_for() {
    let ran = sim("--rate 10 --duration 1s --ramp-down 60s --impair loss=100%").run();
    assert!(ran.elapsed <= 2 * SECOND, "{:?}", ran.elapsed);
}

#[test]
fn a_receiver_that_has_its_bytes_closes_on_a_sender_that_goes_on() {
    for verify in ["", "--verify"] {
        let flags = format!("--reverse {verify} --total 3 --set population.client.workload");
        let ran = sim(&format!("{flags}.bytes=100k")).run();
        ran.assert_completed(3);
        assert_eq!(ran.served().connections_completed, 3);
    }
}

#[test]
fn more_than_the_file_is_an_error() {
    let ran = sim("--reverse --total 1 --set population.client.workload.file=Cargo.toml").run();
    assert_eq!(ran.client.all.failures[Failure::BadMessage], 1);
}

#[test]
fn a_copy_of_a_syn_that_outlives_its_connection_is_a_reset_on_the_server_alone() {
    // RFC 9293 3.5: the client resets the connection that it never asked for.
    let flags = "--workload rr --requests 1 --close-by client --rate 1 --total 2";
    let mut is_first = true;
    let (ran, _) = sim(&format!("{flags} --set tcp.time_wait=off")).record_with(|_, frame| {
        let copy = std::mem::take(&mut is_first).then(|| Injection {
            at: SECOND / 2,
            to: Role::Server,
            frame: frame.to_vec(),
        });
        Action::Add(copy.into_iter().collect())
    });
    ran.assert_completed(2);
    let served = ran.served();
    assert_eq!(
        (served.connections_opened, served.connections_established),
        (3, 2)
    );
    assert_eq!(ran.server.all.failures[Failure::Reset], 1);
}

#[test]
fn what_the_ramp_down_leaves_open_on_the_client_is_a_reset_on_the_server() {
    let flags = "--workload rr --requests 1 --rate 1 --duration 1s";
    let (ran, _) = sim(flags).record_with(|packet, _| match (packet.from, packet.len) {
        (Role::Server, 1..) => Action::Drop,
        _ => Action::Pass,
    });
    assert_eq!(
        (
            ran.totals().connections_open(),
            ran.totals().connections_failed
        ),
        (1, 0)
    );
    assert_eq!(ran.server.all.failures[Failure::Reset], 1);
}

#[test]
fn a_response_that_a_fin_follows_in_the_same_burst_draws_no_request() {
    let flags = "--workload rr --total 1 --duration 1s --impair delay=1ms";
    let in_bursts = sim(flags).with(|options| options.gather = 10 * MICROSECOND);
    let mut responses = 0;
    let (ran, _) = in_bursts.record_with(|packet, frame| {
        let is_response = packet.from == Role::Server && packet.len > 0;
        responses += u32::from(is_response);
        if !is_response || responses != 2 {
            return Action::Pass;
        }
        let (at, to) = (packet.at + 20 * MICROSECOND, Role::Client);
        let frames = [frame.to_vec(), fin_after(frame)];
        Action::Add(frames.map(|frame| Injection { at, to, frame }).into())
    });
    assert_eq!(ran.totals().transactions, 2);
    assert_eq!(ran.client.all.failures[Failure::ClosedEarly], 0);
}
