//! What is said of datagrams, by what became of them.

use freshet_base::stats::Counters;

use super::*;

/// 1,000 datagrams of 1,250 bytes are 1 Mbit/s for ten seconds.
const STREAM: &str = "--udp --bandwidth 1M";
const SIZE: u64 = 1250;

/// A stream of 1,000 datagrams, of which so many were reported as arrived and as lost. The last ten
/// reports of arrivals came after the sustain phase. Its server is not in the result.
fn stream(flags: &str, [arrived, lost]: [u64; 2], change: fn(&mut Measurements)) -> Report {
    let counters = |arrived: u64| Counters {
        connections_opened: 1,
        connections_established: 1,
        datagrams_sent: 1000,
        datagram_bytes_sent: 1000 * SIZE,
        packets_sent: 1000,
        datagrams_accounted: arrived + lost,
        datagrams_lost: lost,
        bytes_acked: arrived * SIZE,
        ..Counters::default()
    };
    let (json, _) = report(&format!("{STREAM} {flags}"), 1, |it| {
        it.sustain.counters = counters(arrived.saturating_sub(10));
        it.all.counters = counters(arrived);
        it.all.counters.connections_completed = 1;
        it.all.connection_bytes.record(arrived * SIZE);
        change(it);
        it.populations.insert(0, it.all.clone());
    });
    let mut report: Report = serde_json::from_value(json).unwrap();
    report.server = None;
    report.judge();
    report
}

#[track_caller]
fn assert_says(report: &Report, words: &str) {
    let text = &report.verdict.text;
    assert!(text.contains(words), "no `{words}` in: {text}");
}

#[test]
fn a_late_report_counts_for_the_phase_that_sent_its_datagrams() {
    let report = stream("", [1000, 0], |_| {});
    assert_eq!(report.side.sustain.goodput_bps, 1e6);
    assert_eq!(report.verdict.reached, Some(true));
    assert!(!report.is_troubled());
}

#[test]
fn a_loss_is_put_down_to_whoever_dropped_the_frames() {
    use super::super::verdict::Cause::{Device, Impairment, Peer};
    let cases: [(fn(&mut Measurements), _); 4] = [
        (|_| {}, Peer),
        (|it| it.drops[DropReason::ImpairLoss] = 20, Impairment),
        (|it| it.drops[DropReason::ImpairLoss] = 2, Peer),
        (|it| it.drops[DropReason::DeviceTransmit] = 20, Device),
    ];
    for (change, cause) in cases {
        let report = stream("", [980, 20], change);
        assert_says(&report, "not all of it arrived: 980 kbit/s of 1 Mbit/s");
        assert_says(&report, "Lost: 20 of 1,000 datagrams (2%).");
        assert_eq!(report.verdict.limit, Some(cause));
    }
}

#[test]
fn a_trial_leaves_its_losses_to_max_lost() {
    let (lossy, bounded) = ([980, 20], "--threshold max_lost=3%");
    assert!(stream("", lossy, |_| {}).shortfall().is_some());
    assert_eq!(stream(bounded, lossy, |_| {}).shortfall(), None);
}

#[test]
fn a_receiver_that_fell_silent_is_not_taken_to_have_received_the_rest() {
    let report = stream("--threshold max_lost=0%", [500, 0], |_| {});
    assert_says(&report, "not all of it was confirmed: 500 kbit/s");
    assert_says(&report, "Nothing confirmed 625 kB");
    assert!(report.shortfall().is_some());
}

#[test]
fn a_silent_sink_is_judged_by_what_was_sent_unless_it_refuses() {
    let report = stream("", [0, 0], |_| {});
    assert!(report.passed && report.verdict.reached == Some(true));
    assert_eq!(report.side.sustain.goodput_bps, 0.0);
    assert_says(&report, "what arrived is unknown");

    let refused = stream("", [0, 0], |it| {
        it.all.counters.connections_completed = 0;
        it.all.counters.connections_failed = 1;
        it.all.failures[Failure::Refused] = 1;
    });
    assert_eq!(refused.failure().unwrap(), "no payload was delivered");
    assert_says(&refused, "refused, closed early or corrupted 1 connection");
}
