//! A connection that has gone idle returns what it borrowed for a loss.

use std::time::Duration;

use freshet_app::pattern;

use super::{MILLISECOND, Peer, SECOND, Server, Shape, payloads};

const KEEPALIVE: Duration = Duration::from_secs(10);
const RESPONSE: usize = 10 * Peer::MSS;

/// Runs `test` on a connection that has just sent the first segment of a response again, and had
/// it all acknowledged. It must then return all, and send any keepalive probe on time.
fn after_a_loss(test: impl Fn(&mut Server, &mut Peer)) {
    for congestion in ["cubic", "newreno"] {
        for keepalive in ["off", "10s"] {
            let flags = format!(
                "--workload rr --request-size 100 --response-size {RESPONSE} --verify \
                 --set tcp.congestion={congestion} --set tcp.keepalive={keepalive}"
            );
            let mut server = Server::new(Shape::default(), &flags);
            let mut peer = server.connect(1024);
            assert_eq!(server.take([peer.data(&pattern()[..100])]).len(), 10);
            server.wait(10 * MILLISECOND);
            let again = server.take([peer.acknowledge(0, Some((1000, 10_000)))]);
            assert_eq!(payloads(&again), pattern()[..1000]);
            assert!(server.worker.loans() > 0);
            server.wait(10 * MILLISECOND);
            assert_eq!(server.take([peer.acknowledge(RESPONSE, None)]), []);

            test(&mut server, &mut peer);
            let silent_since = server.now;
            assert_eq!(server.wait(2 * SECOND), []);
            assert_eq!(server.worker.loans(), 0);
            let probes = server.wait(KEEPALIVE);
            assert_eq!(probes.len(), usize::from(keepalive != "off"));
            let on_time = KEEPALIVE..KEEPALIVE + MILLISECOND;
            assert!(
                probes
                    .iter()
                    .all(|it| on_time.contains(&(it.at - silent_since)))
            );
            assert_eq!(
                (server.worker.loans(), server.counters().connections_failed),
                (0, 0)
            );
        }
    }
}

#[test]
fn all_is_returned_after_a_recovery() {
    after_a_loss(|server, _| assert_eq!(server.counters().retransmits, 1));
}

#[test]
fn a_dsack_soon_after_still_undoes_the_recovery() {
    after_a_loss(|server, peer| {
        server.wait(500 * MILLISECOND);
        assert_eq!(
            server.take([peer.acknowledge(RESPONSE, Some((0, 1000)))]),
            []
        );
        assert_eq!(server.counters().recoveries_undone, 1);
    });
}

#[test]
fn what_a_late_dsack_borrows_is_returned_too() {
    after_a_loss(|server, peer| {
        server.wait(3 * SECOND);
        assert_eq!(server.worker.loans(), 0);
        assert_eq!(
            server.take([peer.acknowledge(RESPONSE, Some((0, 1000)))]),
            []
        );
    });
}

#[test]
fn data_above_a_gap_is_kept_for_as_long_as_the_gap_lasts() {
    after_a_loss(|server, peer| {
        let [first, second] = [0..40, 40..99].map(|range| peer.data(&pattern()[range]));
        assert_eq!(server.take([second])[0].tcp.acknowledgment_number, 101);
        assert_eq!(server.wait(8 * SECOND), []);
        assert!(server.worker.loans() > 0);
        assert_eq!(server.take([first])[0].tcp.acknowledgment_number, 200);
    });
}
