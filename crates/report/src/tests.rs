//! Reports on outcomes that are made up, so that each figure is known.

mod datagrams;
mod requests;
mod saved;
mod tls;
mod verdict;

use std::time::Duration;

use freshet_base::stats::{DropReason, Failure, Limit};
use freshet_scenario::experiment_from_args;
use freshet_stats::{
    CpuTime, DeviceSummary, Measurements, NicSummary, Outcome, Phase, Progress, Second, SideSecond,
    Snapshot, Sustain,
};
use serde_json::{Value, json};

use super::console::harmless;
use super::progress::Ticker;
use super::*;

const DPDK: &str = "22.11.0";

/// The JSON and the summary of ten sustained seconds, in which `count` connections were opened
/// and established, and each moved a byte in a transaction, after `change`.
fn report(flags: &str, count: u64, change: impl FnOnce(&mut Measurements)) -> (Value, String) {
    report_at(None, flags, count, change)
}

/// The same in real time, if each side's worker was `busy` for some share of it, on these devices.
fn report_at(
    live: Option<(f64, [DeviceSummary; 2])>,
    flags: &str,
    count: u64,
    change: impl FnOnce(&mut Measurements),
) -> (Value, String) {
    report_with(live, CpuTime::default(), flags, count, change)
}

/// The same, with what else took the client's CPU. Then its devices lead somewhere.
fn report_with(
    live: Option<(f64, [DeviceSummary; 2])>,
    foreign: CpuTime,
    flags: &str,
    count: u64,
    change: impl FnOnce(&mut Measurements),
) -> (Value, String) {
    let (busy, devices) = live.unzip();
    let side = Some(SideSecond {
        busy: Vec::from_iter(busy),
        ..SideSecond::default()
    });
    let second = Second {
        second: 10,
        span: 10.0,
        client: side.clone(),
        server: side,
        ..Second::default()
    };
    let experiment = experiment_from_args(["sim"].into_iter().chain(flags.split_whitespace()));
    let mut client = Measurements::default();
    client.all.counters.connections_opened = count;
    client.all.counters.connections_established = count;
    client.sustain.span = Duration::from_secs(10);
    client.sustain.counters = client.all.counters;
    (
        client.all.counters.bytes_received,
        client.all.counters.transactions,
    ) = (count, count);
    (client.sustain.established, client.sustain.open) = (count, count);
    change(&mut client);
    let outcome = Outcome {
        interrupted: false,
        elapsed: Duration::from_secs(11),
        server: Some(Measurements {
            sustain: Sustain {
                span: client.sustain.span,
                ..Sustain::default()
            },
            ..Measurements::default()
        }),
        client: Some(client),
        devices: devices.into_iter().flatten().collect(),
        cpus: vec![foreign],
        series: vec![second],
        ..Outcome::default()
    };
    let mut experiment = experiment.unwrap();
    if foreign != CpuTime::default() {
        let devices = experiment.scenario.devices.iter_mut();
        devices.for_each(|it| it.kind = freshet_scenario::device("--dev", "af_packet:a").unwrap());
    }
    let report = Report::new(
        &experiment,
        &outcome,
        busy.map(|_| std::time::SystemTime::now()),
        DPDK,
    );
    let summary = summary::summary(&report);
    let words: Vec<&str> = summary.split_whitespace().collect();
    (json!(report), words.join(" "))
}

fn device(cpu: usize) -> DeviceSummary {
    DeviceSummary {
        name: "a".into(),
        dev: "0000:3b:00.0".into(),
        driver: "net_ice".into(),
        cores: vec![cpu],
        queues: 1,
        steering: "",
        nic: None,
    }
}

/// Of 1 Gbit/s.
fn nic() -> NicSummary {
    NicSummary {
        numa_node: None,
        link_bps: Some(1_000_000_000),
        rx_descriptors: 512,
        tx_descriptors: 512,
        promiscuous: false,
        pause_frames: None,
        offloads: vec!["rss", "tso"],
        offloaded: Default::default(),
        counters: [("rx_missed".into(), 7)].into(),
    }
}

#[test]
fn rates_are_those_of_the_sustain_phase() {
    let (result, _) = report("", 1, |side| {
        side.all.counters.bytes_acked = 999_999;
        side.sustain.counters.bytes_acked = 1000;
        side.sustain.counters.bytes_received = 250;
        side.sustain.counters.connections_completed = 5;
        side.sustain.counters.transactions = 70;
    });
    assert_eq!(result["sustain"]["goodput_bps"], 1000.0);
    assert_eq!(result["sustain"]["connections_per_second"], 0.5);
    assert_eq!(result["sustain"]["transactions_per_second"], 7.0);
}

#[test]
fn percentiles_come_from_the_samples() {
    let (result, _) = report("", 1, |side| {
        (1..=1000).for_each(|v| side.all.latency.rtt.record(v))
    });
    let expected = json!({
        "count": 1000, "min": 1, "p50": 500, "p90": 900, "p99": 990, "p999": 999, "max": 1000,
    });
    assert_eq!(result["latency_us"]["rtt"], expected);
    assert_eq!(result["latency_us"]["connect"]["count"], 0);
}

#[test]
fn a_rate_is_reached_within_half_a_percent() {
    for (opened, reached) in [(9950, true), (9949, false)] {
        let (result, _) = report("--rate 1k", opened, |side| {
            side.connections_scheduled = 10_000
        });
        assert_eq!(result["load"]["rate"]["reached"], reached);
    }
}

#[test]
fn a_missed_rate_gives_the_shortfall_and_the_limit_that_held_longest() {
    let live = Some((0.95, [device(1), device(2)]));
    let (result, summary) = report_at(live, "--rate 1k", 7500, |side| {
        side.connections_scheduled = 10_000;
        side.held_back[Limit::Generator] = 9;
        side.held_back[Limit::Tuples] = 1;
    });
    let expected = json!({
        "asked": 1000.0, "achieved": 750.0, "reached": false, "shortfall": 0.25, "limit": "generator",
    });
    assert_eq!(result["load"]["rate"], expected);
    for words in [
        "750 per second of 1,000, 25% short. 7,500 of 10,000 connections were opened",
        "The generator was the limit: its busiest CPU was busy 95% of the time",
    ] {
        assert!(summary.contains(words), "{summary}");
    }
    assert_eq!(result["passed"], true);
}

#[test]
fn connections_that_the_peer_left_unanswered_are_not_blamed_on_the_generator() {
    let (result, summary) = report("--connections 100", 100, |side| {
        side.sustain.established = 60;
        side.held_back[Limit::Generator] = 1;
    });
    assert_eq!(result["load"]["connections"]["limit"], Value::Null);
    assert_eq!(result["verdict"]["limit"], "peer");
    assert!(summary.contains("60 of 100, 40% short"), "{summary}");
}

#[test]
fn connections_that_the_peer_reset_are_not_blamed_on_the_device() {
    let (result, _) = report("--connections 100", 1000, |side| {
        (side.sustain.established, side.sustain.open) = (10, 20);
        side.sustain.counters.connections_failed = 980;
        side.held_back[Limit::Device] = 1;
    });
    assert_eq!(result["load"]["connections"]["reached"], false);
    assert_eq!(result["load"]["connections"]["limit"], Value::Null);
}

#[test]
fn a_run_that_ends_before_its_sustain_phase_has_not_reached_its_load() {
    let (result, summary) = report("--rate 1k", 1, |side| side.sustain.span = Duration::ZERO);
    assert_eq!(result["load"]["rate"]["reached"], false);
    assert!(summary.contains("before it could sustain"), "{summary}");
}

#[test]
fn short_connections_count_as_held_during_their_handshake() {
    let (result, _) = report(
        "--connections 100 --workload rr --requests 1",
        100,
        |side| {
            side.sustain.established = 60;
            side.sustain.counters.connections_completed = 40_000;
            side.all.latency.connect.record(10_000);
        },
    );
    assert_eq!(result["load"]["connections"]["reached"], true);
}

#[test]
fn a_missed_bandwidth_gives_the_shortfall() {
    let (_, summary) = report("--bandwidth 1G", 1, |side| {
        side.sustain.counters.bytes_acked = 1_000_000_000;
    });
    assert!(
        summary.contains("800 Mbit/s of 1 Gbit/s, 20% short"),
        "{summary}"
    );
}

#[test]
fn each_threshold_passes_at_its_figure_and_fails_beyond_it() {
    let measured = |side: &mut Measurements| {
        let (all, sustain) = (&mut side.all, &mut side.sustain.counters);
        all.counters.connections_completed = 960;
        all.counters.connections_failed = 10;
        all.counters.transactions = 490;
        (all.counters.retransmits, all.counters.packets_sent) = (4, 100);
        (all.failures[Failure::Reset], all.failures[Failure::Refused]) = (2, 3);
        (all.statuses[100], all.statuses[200], all.statuses[404]) = (50, 75, 25);
        all.latency.first_byte.record(700);
        sustain.connections_completed = 900;
        (sustain.transactions, sustain.bytes_received) = (400, 1000);
        (side.sustain.established, all.counters.syn_retransmits) = (930, 70);
        side.populations.insert(0, all.clone());
    };
    for (load, key, passes, fails) in [
        ("", "max_failed", "1%", "0.99%"),
        ("", "max_left_open", "3%", "2.99%"),
        ("", "max_failed_transactions", "2%", "1.99%"),
        ("", "max_resets", "0.5%", "0.49%"),
        ("", "max_http_errors", "25%", "24.9%"),
        ("", "max_retransmits", "4%", "3.99%"),
        ("--rate 100", "rate_tolerance", "7.001%", "6.99%"),
        ("--connections 1k", "concurrency_tolerance", "7%", "6.99%"),
        ("--bandwidth 640", "bandwidth_tolerance", "25%", "24.9%"),
        ("", "min_connections_per_second", "90", "90.1"),
        ("", "min_transactions_per_second", "40", "40.1"),
        ("", "min_goodput", "800", "801"),
        ("", "max_latency.first_byte.p99", "700us", "699us"),
    ] {
        for (limit, passed) in [(passes, true), (fails, false)] {
            let flags = format!("--workload http {load} --threshold {key}={limit}");
            let (result, _) = report(&flags, 1000, measured);
            assert_eq!(result["thresholds"][0]["key"], key);
            assert_eq!(result["passed"], passed, "{}", result["thresholds"]);
        }
    }
}

#[test]
fn a_latency_with_no_sample_does_not_pass() {
    let (result, summary) = report("--threshold max_latency.rtt.max=1s", 1, |_| {});
    assert_eq!(result["passed"], false);
    assert!(summary.contains("measured no sample"), "{summary}");
}

#[test]
fn a_client_that_established_nothing_fails() {
    let (result, summary) = report("", 0, |_| {});
    assert_eq!(result["passed"], false);
    assert!(summary.contains("no connection was established"));
}

#[test]
fn timers_faster_than_rfc_6298_are_marked() {
    for (preset, outside) in [("modern", false), ("datacenter", true)] {
        let (result, summary) = report(&format!("--tcp {preset}"), 1, |_| {});
        assert_eq!(
            result["tcp"],
            json!({ "preset": preset, "outside_rfc6298": outside })
        );
        assert_eq!(summary.contains("outside RFC 6298"), outside);
    }
}

#[test]
fn a_line_gives_what_happened_since_the_last() {
    let mut ticker = Ticker::new(&experiment_from_args(["sim"]).unwrap().scenario);
    let mut line = |seconds, bytes| {
        let mut client = Snapshot::default();
        client.counters.bytes_acked = bytes;
        ticker.line(&Progress {
            elapsed: Duration::from_secs(seconds),
            phase: Phase::Sustain,
            client: Some(client),
            server: Some(Snapshot::default()),
        })
    };
    assert!(line(1, 1000).contains(" 8 kbit/s"));
    let later = line(3, 1500);
    assert!(later.contains(" 2 kbit/s") && later.len() < 80, "{later}");
}

#[test]
fn no_text_can_steer_the_terminal() {
    let shown = harmless("a\u{1b}[2J\r\u{9b}\u{202e}é\n");
    assert_eq!(shown, "a\\u{1b}[2J\\r\\u{9b}\\u{202e}é\n");
}

#[test]
fn a_replacement_that_is_in_its_handshake_counts_as_held() {
    for (established, lost, reached) in [(9, 0, true), (0, 0, true), (9, 1, true), (6, 4, false)] {
        let (result, _) = report("--connections 10", 10, |side| {
            side.sustain.established = established;
            side.sustain.counters.connections_completed = 100;
            side.all.counters.syn_retransmits = lost;
            side.all.latency.connect.record(100);
        });
        assert_eq!(result["load"]["connections"]["reached"], reached);
    }
}

#[test]
fn other_traffic_on_the_link_is_not_shown_as_drops() {
    let (result, summary) = report("", 1, |side| {
        side.drops[DropReason::Unsupported] = 7;
        side.drops[DropReason::Paws] = 1;
        assert_eq!(side.drops.lost(), 1);
    });
    assert_eq!(result["drops"]["unsupported"], 7);
    let rows = "drops paws: 1 ignored other traffic on the link (unsupported: 7)";
    assert!(summary.contains(rows), "{summary}");
}

#[test]
fn a_servers_headline_leaves_the_address_to_the_runner() {
    let line = "server --dev null --listen 198.19.0.1:80";
    let headline = plan::headline(&experiment_from_args(line.split(' ')).unwrap().scenario);
    assert!(!headline.contains("198.19.0.1"), "{headline}");
}

#[test]
fn only_a_pci_device_gets_a_line() {
    let mut device = device(1);
    assert_eq!(summary::nic(&json!(device)), None);
    device.nic = Some(nic());
    let line = summary::nic(&json!(device)).unwrap();
    assert_eq!(line, "0000:3b:00.0 (net_ice): rss, tso; rx_missed: 7");
    let pause_frames = Some(freshet_stats::PauseFrames {
        rx: true,
        tx: false,
    });
    device.nic = Some(NicSummary {
        pause_frames,
        ..nic()
    });
    let line = summary::nic(&json!(device)).unwrap();
    assert!(line.contains("rss, tso; pause frames on;"), "{line}");
}
