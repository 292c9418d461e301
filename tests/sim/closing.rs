//! Every way of closing.

use freshet::scenario::Role;

use crate::harness::{Action, SECOND, sim};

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
