//! Verdicts on outcomes that are made up, so that the cause is known.

use std::time::Duration;

use freshet_base::stats::{DropReason, Failure, Limit};
use freshet_stats::{CpuTime, Measurements};
use serde_json::{Value, json};

use super::{device, nic, report_at, report_with};

/// Whether the load was reached and its limit, and the summary.
fn verdict(busy: f64, flags: &str, change: impl FnOnce(&mut Measurements)) -> (Value, String) {
    verdict_with(busy, [0.0, 0.0], flags, change)
}

/// The same, where softirqs did a share of the work, and other tasks had the CPU for a share.
fn verdict_with(
    busy: f64,
    [softirq, away]: [f64; 2],
    flags: &str,
    change: impl FnOnce(&mut Measurements),
) -> (Value, String) {
    let softirq = Duration::from_secs(11).mul_f64(busy * softirq);
    let foreign = CpuTime {
        cpu: 1,
        softirq,
        away,
    };
    let live = Some((busy, [device(1), device(2)]));
    let (result, summary) = report_with(live, foreign, flags, 1000, change);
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
    for (limit, busy, name) in [
        (Limit::Generator, 0.9, json!("generator")),
        (Limit::Generator, 0.15, Value::Null),
        (Limit::Device, 0.1, json!("device")),
        (Limit::ConnectionCap, 0.1, json!("connection_cap")),
        (Limit::Tuples, 0.1, json!("tuples")),
    ] {
        let (verdict, _) = verdict(busy, "--rate 200", |side| {
            (side.connections_scheduled, side.held_back[limit]) = (2000, 5);
        });
        assert_eq!(verdict, json!([false, name]));
    }
}

#[test]
fn a_worker_with_time_to_spare_is_not_blamed_for_a_rate_that_an_outage_explains() {
    // Five seconds of load are missing.
    for (busy, outage, limit) in [
        (0.1, 3, Some("device")),
        (0.1, 2, None),
        (0.9, 3, Some("generator")),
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
        "90 per second of 100, 10% short",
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
        (Some((0.9, [device(1), device(2)])), Some("generator")),
        (Some((0.1, [device(1), device(2)])), None),
        (None, Some("peer")),
    ] {
        let (result, _) = report_at(live, "", 1, |_| {});
        assert_eq!(result["verdict"]["limit"], json!(limit));
    }
}

#[test]
fn workers_that_fill_one_cpu_between_them_are_the_limit() {
    for (servers_cpu, limit) in [(1, json!("generator")), (2, Value::Null)] {
        let live = Some((0.48, [device(1), device(servers_cpu)]));
        let (result, _) = report_at(live, "", 1, |_| {});
        assert_eq!(result["verdict"]["limit"], limit);
    }
}

#[test]
fn a_nic_at_its_line_rate_is_the_limit_however_busy_the_worker() {
    // Gigabit Ethernet carries 81,274 full frames per second.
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

#[test]
fn a_tunnels_headers_count_towards_the_line_rate() {
    // A segment of one byte takes 91 bytes of the wire, and 141 in VXLAN.
    let frames = 1_000_000_000 / 8 / 141;
    for (flags, limit) in [("", "generator"), ("--tunnel kind=vxlan", "device")] {
        let mut devices = [device(1), device(2)];
        devices[0].nic = Some(nic());
        let (result, _) = report_at(Some((1.0, devices)), flags, 1, |side| {
            side.sustain.counters.packets_sent = 10 * frames;
            side.sustain.counters.bytes_acked = 10 * frames;
        });
        assert_eq!(result["verdict"]["limit"], limit);
    }
}

#[test]
fn a_handshake_that_was_retried_is_not_taken_for_a_long_round_trip() {
    for (rtt, is_brief) in [(4_000_000, true), (100, false)] {
        let (_, summary) = verdict(0.1, "--rate 100 --workload rr --requests 1", |side| {
            (side.connections_scheduled, side.all.counters.transactions) = (1000, 0);
            side.all.latency.connect.record(4_000_000);
            side.all.latency.rtt.record(rtt);
        });
        assert_eq!(
            summary.contains("too short to show a rate"),
            is_brief,
            "{summary}"
        );
    }
}

#[test]
fn a_full_cpu_is_the_generators_limit_only_if_the_work_was_its_own() {
    for (foreign, limit, words) in [
        ([0.2, 0.2], Some("generator"), "was busy 100% of the time"),
        ([0.5, 0.0], None, "50% of that was the kernel's"),
        ([0.8, 0.0], Some("peer"), "80% of that was the kernel's"),
        (
            [0.0, 0.5],
            None,
            "other tasks had that CPU for 50% of the run",
        ),
    ] {
        let (verdict, summary) = verdict_with(1.0, foreign, "--bandwidth 1G", |_| {});
        assert_eq!(verdict, json!([false, limit]));
        assert!(summary.contains(words), "{summary}");
    }
}

#[test]
fn a_connection_that_hangs_is_not_put_down_to_a_cpu_that_the_others_fill() {
    let (verdict, _) = verdict(1.0, "--connections 1k", |side| {
        side.all.counters.connections_overdue = 700;
    });
    assert_eq!(verdict, json!([false, "peer"]));
}

#[test]
fn a_ring_that_a_dead_peer_left_full_is_the_peers_doing() {
    let (verdict, summary) = verdict(0.1, "--rate 200", |side| {
        (side.connections_scheduled, side.held_back[Limit::Device]) = (2000, 5_000_000_000);
        side.all.counters.connections_overdue = 600;
    });
    assert_eq!(verdict, json!([false, "peer"]));
    assert!(
        summary.contains("40 per second of 200, 80% short"),
        "{summary}"
    );
}

#[test]
fn connections_that_found_no_buffer_are_not_the_peers_doing() {
    let (verdict, summary) = verdict(0.1, "--connections 1k --workload http", |side| {
        (
            side.all.counters.connections_failed,
            side.all.failures[Failure::NoBuffer],
        ) = (50, 50);
    });
    assert_eq!(verdict, json!([false, "device"]));
    assert!(summary.contains("freshet's own buffers"), "{summary}");
}

#[test]
fn a_bandwidth_that_is_exceeded_is_not_kept() {
    for (bytes, reached) in [(1262, true), (5750, false)] {
        let (verdict, summary) = verdict(0.1, "--connections 1k --bandwidth 1k", |side| {
            side.sustain.counters.bytes_acked = bytes;
        });
        assert_eq!(verdict, json!([reached, null]));
        let words = "The bandwidth was not kept: 4.6 kbit/s of 1 kbit/s, 360% over";
        assert_eq!(summary.contains(words), !reached, "{summary}");
    }
}

#[test]
fn a_delay_that_holds_all_the_frames_it_can_is_the_limit_and_not_the_ring_that_it_fills() {
    for (frames, limit) in [(6_500_000, "impairment"), (1_000_000, "device")] {
        let (verdict, _) = verdict(0.5, "--rate 200 --impair delay=100ms", |side| {
            (side.connections_scheduled, side.held_back[Limit::Device]) = (2000, 5_000_000_000);
            side.sustain.counters.packets_sent = frames;
        });
        assert_eq!(verdict, json!([false, limit]));
    }
}
