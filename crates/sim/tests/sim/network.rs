//! Tags, traffic classes, frame sizes and path MTU discovery.

use freshet_base::stats::DropReason;
use freshet_scenario::Role;

use crate::harness::{Action, sim};
use crate::packet::too_big;

pub const FAMILIES: [&str; 2] = ["", "--local 2001:2::1"];
const BOTH_WAYS: &str =
    "--workload rr --request-size 50k --response-size 50k --requests 2 --verify";

#[test]
fn every_packet_carries_the_vlan_and_the_dscp() {
    for family in FAMILIES {
        let faults = "--impair loss=5%,mark=10% --set tcp.ecn=on";
        let flags = format!("{BOTH_WAYS} {family} {faults} --total 5 --vlan 100 --dscp 46");
        let (ran, packets) = sim(&flags).record();
        ran.assert_completed(5);
        for packet in &packets {
            assert_eq!((packet.vlan, packet.dscp), (Some(100), 46));
        }
    }
}

#[test]
fn packets_fill_the_mtu_and_never_exceed_it() {
    for family in FAMILIES {
        for mtu in [1280, 1500, 9000] {
            let flags = format!("{BOTH_WAYS} {family} --total 5 --mtu {mtu} --impair loss=5%");
            let (ran, packets) = sim(&flags).record();
            ran.assert_completed(5);
            for side in [Role::Client, Role::Server] {
                let sent = packets.iter().filter(|packet| packet.from == side);
                assert_eq!(sent.map(|packet| packet.size).max(), Some(mtu));
            }
        }
    }
}

#[test]
fn a_side_with_jumbo_frames_keeps_to_its_peers_mss() {
    for family in FAMILIES {
        let flags = format!("{BOTH_WAYS} {family} --total 1 --set device.client.mtu=9000");
        let (_, packets) = sim(&flags).record();
        assert_eq!(packets.iter().map(|packet| packet.size).max(), Some(1500));
    }
}

#[test]
fn a_narrow_path_is_discovered_without_a_timeout() {
    for family in FAMILIES {
        for preset in ["modern", "rfc6298", "bsd"] {
            for workers in ["0", "0-2"] {
                let flags = format!("{BOTH_WAYS} {family} --tcp {preset} --cores {workers}");
                let run = sim(&format!("{flags} --total 6 --connections 3"));
                let run = run.with(|it| it.scatter = true);
                let (ran, packets) = run.record_with(|packet, frame| match packet.size {
                    1301.. => Action::Bounce(too_big(packet, frame, 1300)),
                    _ => Action::Pass,
                });
                ran.assert_completed(6);
                for side in [ran.totals(), ran.served()] {
                    assert_eq!((side.bytes_received, side.timeouts), (600_000, 0));
                    assert!((1..=6).contains(&side.mtu_reductions));
                }
                assert!(packets.iter().filter(|it| it.size == 1300).count() > 900);
            }
        }
    }
}

#[test]
fn a_too_big_that_quotes_no_segment_in_flight_is_ignored() {
    // RFC 5927 4.1
    let mut bounced = false;
    let (ran, _) = sim("--bytes 100k").record_with(|packet, frame| {
        if packet.len == 0 || std::mem::replace(&mut bounced, true) {
            return Action::Pass;
        }
        frame[38] ^= 0x40;
        Action::Bounce(too_big(packet, frame, 600))
    });
    ran.assert_completed(1);
    assert_eq!(ran.totals().mtu_reductions, 0);
    assert_eq!(ran.client.drops[DropReason::OutOfWindow], 1);
}

#[test]
fn marks_slow_a_sender_down_without_loss() {
    for family in FAMILIES {
        let flags = format!("--bytes 2M --impair delay=5ms,mark=2% {family}");
        let with_ecn = sim(&format!("{flags} --set tcp.ecn=on")).run();
        let without = sim(&flags).run();
        assert!(with_ecn.totals().ecn_reductions > 10);
        assert_eq!(with_ecn.totals().retransmits, 0);
        assert_eq!(without.totals().ecn_reductions, 0);
        assert!(with_ecn.elapsed > 3 * without.elapsed);
    }
}
