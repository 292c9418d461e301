use freshet_base::stats::{DropReason, Failure};
use freshet_monitor::capture::spool::Pace;
use freshet_stats::{Asked, Percentiles, Second};
use ratatui_core::layout::Rect;

use super::*;

/// A run in which all that can go wrong has.
fn troubled(workers: usize) -> Dashboard {
    let line = "loopback --workload http --requests 1 --rate 5k --bandwidth 2G --duration 100s";
    let scenario = freshet_scenario::scenario_from_args(line.split(' ')).unwrap();
    let (mut totals, mut side) = (Totals::at_start(&scenario), SideSecond::default());
    for totals in &mut totals {
        (DropReason::ALL.iter()).for_each(|&reason| totals.drops[reason] = 123_456);
        (Failure::ALL.iter()).for_each(|&reason| totals.failures[reason] = 123_456);
        let counters = &mut totals.counters;
        (counters.retransmits, counters.fast_retransmits) = (900, 800);
        (counters.timeouts, counters.loss_probes) = (70, 6);
        let latencies = totals.latencies.iter().map(|it| it.0.to_owned());
        let spread = Percentiles {
            p99: 2500,
            ..Percentiles::default()
        };
        side.latency_us = latencies.map(|name| (name, spread)).collect();
    }
    totals[1].drops[DropReason::TableFull] = 9_000_000;
    totals[0].counters.transactions_unfinished = 12;
    for (status, count) in [(200, 900), (503, 100)] {
        let responses = totals[0].statuses.entry((0, status)).or_default();
        responses.add(count, status == 503);
    }
    side.counters.connections_completed = 3000;
    (side.established, side.busy) = (42, vec![0.97; workers]);
    (side.counters.connections_opened, side.counters.retransmits) = (4000, 30);
    (side.counters.bytes_acked, side.counters.transactions) = (125_000_000, 7);
    (side.counters.packets_sent, side.counters.packets_received) = (11_000, 12_000);
    side.asked = Asked {
        rate: Some(5000.0),
        bandwidth: Some(2e9),
        ..Asked::default()
    };
    let second = Second {
        second: 25,
        span: 1.0,
        phase: Phase::Sustain,
        client: Some(side.clone()),
        server: Some(side),
    };
    let mut dashboard = Dashboard::new(&scenario, Pace::Clock);
    dashboard.add(second, totals);
    dashboard
}

/// The screen's words, with one space between them.
fn words(dashboard: &Dashboard, width: u16, height: u16) -> String {
    let mut buffer = Buffer::empty(Rect::new(0, 0, width, height));
    render(dashboard, &mut buffer);
    let rows = buffer.content.chunks(width.into());
    let cells = rows.flat_map(|row| row.iter().map(|cell| cell.symbol()).chain([" "]));
    let text: String = cells.collect();
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

#[test]
fn the_worst_run_still_shows_every_part_in_80_by_24() {
    for workers in [1, 4, 12, 48] {
        let shown = words(&troubled(workers), 80, 24);
        for part in [
            "sustain",
            "0:25 of 1:40",
            "connections 42",
            "opened/s 4k 5k",
            "completed/s 3k 5k",
            "responses unfinished 12 503: 100 200: 900",
            "goodput 1 Gbit/s 2 Gbit/s",
            "packets out/s 11k",
            "packets in/s 12k",
            "transaction 0 us 0 us 2.5 ms",
            "retransmits segments 900 (+30) fast 800 timeout 70 probe 6",
            "failures refused 123k",
            "drops server table_full 9M",
            "more",
            "client busy",
            "server busy",
            "97%",
        ] {
            assert!(shown.contains(part), "no `{part}` in: {shown}");
        }
    }
}

#[test]
fn a_small_screen_keeps_what_matters_most() {
    let dashboard = troubled(2);
    let shown = words(&dashboard, 50, 10);
    for part in ["sustain", "goodput 1 Gbit/s", "failures", "97%"] {
        assert!(shown.contains(part), "no `{part}` in: {shown}");
    }
    for (width, height) in (1..50).flat_map(|width| [(width, 1), (width, 7)]) {
        assert!(words(&dashboard, width, height).starts_with('s'));
    }
}

/// The view of a UDP stream's first second.
fn stream(counters: Counters) -> String {
    let line = "loopback --udp --bandwidth 8M";
    let scenario = freshet_scenario::scenario_from_args(line.split(' ')).unwrap();
    let (mut totals, mut side) = (Totals::at_start(&scenario), SideSecond::default());
    side.counters = Counters {
        datagrams_sent: 1000,
        datagram_bytes_sent: 1_000_000,
        ..counters
    };
    side.asked.bandwidth = Some(8e6);
    (side.latency_us).insert("jitter".into(), Percentiles::default());
    totals[0].counters = side.counters;
    let second = Second {
        phase: Phase::Sustain,
        client: Some(side),
        ..Second::default()
    };
    let mut dashboard = Dashboard::new(&scenario, Pace::Clock);
    dashboard.add(second, totals);
    words(&dashboard, 80, 24)
}

#[test]
fn a_stream_shows_its_datagrams_in_place_of_retransmits() {
    let shown = stream(Counters {
        datagrams_accounted: 1000,
        datagrams_lost: 20,
        datagrams_reordered: 3,
        bytes_acked: 980_000,
        ..Counters::default()
    });
    for part in [
        "goodput 7.84 Mbit/s 8 Mbit/s",
        "datagrams sent 1k (+1k) lost 20 (+20) = 2% reordered 3 (+3)",
        "jitter 0 us",
    ] {
        assert!(shown.contains(part), "no `{part}` in: {shown}");
    }
    assert!(!shown.contains("retransmits"), "{shown}");
    let silent = stream(Counters::default());
    let wanted = "goodput unknown UDP sent 8 Mbit/s 8 Mbit/s";
    assert!(
        silent.contains(wanted) && !silent.contains("lost"),
        "{silent}"
    );
}

#[test]
fn only_a_run_with_tls_shows_handshakes_and_alerts() {
    let plain = words(&troubled(1), 80, 50);
    assert!(!plain.contains("handshake") && !plain.contains("alerts"));
    let mut scenario = freshet_scenario::scenario_from_args(["loopback"]).unwrap();
    scenario.populations[0].workload.tls = Some(Default::default());
    let (mut totals, mut side) = (Totals::at_start(&scenario), SideSecond::default());
    let counts = serde_json::json!({
        "negotiated": [{ "version": "1.3", "cipher": "C", "group": "G", "handshakes": 9000 }],
        "alerts_sent": { "unknown_ca": 2 },
        "alerts_received": { "handshake_failure": 30 },
    });
    (totals[0].tls).insert(0, serde_json::from_value(counts).unwrap());
    side.tls.alerts_received = [("handshake_failure".into(), 10)].into();
    side.counters.tls_handshakes = 3000;
    (side.latency_us).insert("tls_handshake".into(), Percentiles::default());
    let second = Second {
        phase: Phase::Sustain,
        client: Some(side),
        ..Second::default()
    };
    let mut dashboard = Dashboard::new(&scenario, Pace::Clock);
    dashboard.add(second, totals);
    let shown = words(&dashboard, 80, 24);
    for part in [
        "handshakes/s 3k",
        "tls_handshake 0 us",
        "negotiated TLS 1.3 C G: 9k",
        "alerts received handshake_failure 30 (+10) sent unknown_ca 2",
    ] {
        assert!(shown.contains(part), "no `{part}` in: {shown}");
    }
}
