//! Verdicts on outcomes that are made up, so that the cause is known.

use serde_json::{Value, json};

use super::tests::{device, nic, report_at};
use crate::stats::{DropReason, Failure, Limit, Measurements};

/// Whether the load was reached and its limit, and the summary.
fn verdict(busy: f64, flags: &str, change: impl FnOnce(&mut Measurements)) -> (Value, String) {
    let flags = format!("--impair delay=1ms {flags}");
    let (result, summary) = report_at(Some((busy, [device(1), device(2)])), &flags, 1000, change);
    let verdict = &result["verdict"];
    assert!(summary.contains(verdict["text"].as_str().unwrap()));
    (json!([verdict["reached"], verdict["limit"]]), summary)
}

#[test]
fn a_paced_load_that_was_reached_has_no_limit_however_busy_the_worker() {
    for flags in ["--rate 100", "--connections 1k --workload rr --think 1s"] {
        let (verdict, summary) = verdict(1.0, flags, |_| {});
        assert_eq!(verdict, json!([true, null]));
        assert!(summary.contains("The load was reached"), "{summary}");
    }
}

#[test]
fn what_a_worker_saw_holding_a_rate_back_is_the_limit() {
    for (limit, name) in [(Limit::Generator, "generator"), (Limit::Device, "device")] {
        let (verdict, _) = verdict(0.1, "--rate 200", |side| {
            (side.connections_scheduled, side.held_back[limit]) = (2000, 5);
        });
        assert_eq!(verdict, json!([false, name]));
    }
}

#[test]
fn a_worker_with_time_to_spare_is_not_blamed_for_a_rate_that_an_outage_explains() {
    // Five seconds of load are missing.
    for (busy, outage, limit) in [
        (0.1, 3, "device"),
        (0.1, 2, "generator"),
        (0.9, 3, "generator"),
    ] {
        let (verdict, _) = verdict(busy, "--rate 200", |side| {
            side.connections_scheduled = 2000;
            side.held_back[Limit::Generator] = 4_000_000_000;
            side.held_back[Limit::Device] = outage * 1_000_000_000;
        });
        assert_eq!(verdict, json!([false, limit]));
    }
}

#[test]
fn a_rate_that_was_offered_and_refused_is_the_peers_doing() {
    let (verdict, summary) = verdict(0.1, "--rate 100", |side| {
        side.all.counters.connections_established = 900;
        side.all.counters.connections_failed = 100;
        side.all.failures[Failure::Refused] = 100;
    });
    assert_eq!(verdict, json!([false, "peer"]));
    for words in [
        "900 of 1,000 connections",
        "100 connections failed, as refused",
    ] {
        assert!(summary.contains(words), "{summary}");
    }
}

#[test]
fn speed_is_set_by_a_busy_worker_then_an_overflowing_ring_then_the_peer() {
    for (flags, reached) in [("", true), ("--bandwidth 1G", false)] {
        for (busy, lost, limit) in [
            (0.9, 0, "generator"),
            (0.9, 10, "generator"),
            (0.89, 10, "device"),
            (0.89, 9, "peer"),
        ] {
            let (verdict, _) = verdict(busy, flags, |side| {
                side.all.counters.packets_received = 10_000 - lost;
                side.drops[DropReason::DeviceReceive] = lost;
            });
            assert_eq!(verdict, json!([reached, limit]));
        }
    }
}

#[test]
fn a_transmit_ring_that_is_mostly_full_sets_the_pace() {
    for (percent, limit) in [(51, "device"), (49, "peer")] {
        let (verdict, _) = verdict(0.1, "", |side| {
            side.sustain.ring_full = side.sustain.span / 100 * percent;
        });
        assert_eq!(verdict, json!([true, limit]));
    }
}

#[test]
fn a_bare_loopback_has_no_peer_to_blame_and_a_simulation_no_generator() {
    for (live, limit) in [
        (Some((0.1, [device(1), device(2)])), "generator"),
        (None, "peer"),
    ] {
        let (result, _) = report_at(live, "", 1, |_| {});
        assert_eq!(result["verdict"]["limit"], limit);
    }
}

#[test]
fn workers_that_fill_one_cpu_between_them_are_the_limit() {
    for (servers_cpu, limit) in [(1, "generator"), (2, "peer")] {
        let live = Some((0.48, [device(1), device(servers_cpu)]));
        let (result, _) = report_at(live, "--impair loss=0.1%", 1, |_| {});
        assert_eq!(result["verdict"]["limit"], limit);
    }
}

#[test]
fn a_nic_at_its_line_rate_is_the_limit_however_busy_the_worker() {
    // Gigabit Ethernet carries 81,274 full frames a second.
    for (frames, limit) in [
        (81_274, "device"),
        (70_000, "generator"),
        (200_000, "generator"),
    ] {
        let mut devices = [device(1), device(2)];
        devices[0].nic = Some(nic());
        let (result, _) = report_at(Some((1.0, devices)), "", 1, |side| {
            side.sustain.counters.packets_sent = 10 * frames;
            side.sustain.counters.bytes_acked = 10 * frames * 1448;
        });
        assert_eq!(result["verdict"]["limit"], limit);
    }
}
