//! The charts of traced connections.

use std::cmp::Reverse;

use freshet_stats::{EventKind, Trace, TraceEvent};
use maud::{Markup, html};

use super::chart::{AMBER, BLUE, Chart, GREEN, INK, Mark, Point, RED};
use crate::figures::{bytes, counted, micros};
use crate::text::plain;

/// More would make the page slow to open.
const MOST: usize = 8;

pub fn section(traces: &[Trace]) -> Markup {
    let mut chosen: Vec<&Trace> = traces.iter().collect();
    let sent = |trace: &Trace| of_kind(trace, EventKind::Sent).map(end).max();
    chosen.sort_by_cached_key(|trace| Reverse((resent(trace), sent(trace))));
    html! {
        @if !traces.is_empty() { h2 { "Traced connections" } }
        @if traces.len() > MOST {
            p.about {
                "These are the " (MOST) " of " (traces.len()) " that resent most. The JSON has all."
            }
        }
        @for (place, trace) in chosen.into_iter().take(MOST).enumerate() {
            details.trace open[place == 0] {
                summary { (plain(&title(trace))) }
                div.grid { @for chart in charts(trace) { (chart.figure()) } }
            }
        }
    }
}

fn of_kind(trace: &Trace, kind: EventKind) -> impl Iterator<Item = &TraceEvent> {
    trace.events.iter().filter(move |event| event.kind == kind)
}

fn resent(trace: &Trace) -> u64 {
    of_kind(trace, EventKind::Retransmitted).count() as u64
}

fn end(segment: &TraceEvent) -> u64 {
    segment.seq.saturating_add(segment.len.into())
}

fn title(trace: &Trace) -> String {
    let Trace { local, remote, .. } = trace;
    let (name, side) = (&trace.population, &trace.side);
    let resent = counted(resent(trace), "retransmission");
    let title = format!("{name}: the {side} at {local}, with {remote}; {resent}");
    match trace.events_omitted {
        0 => title,
        count => format!("{title} shown, {} left out", counted(count, "event")),
    }
}

fn charts(trace: &Trace) -> [Chart; 4] {
    let life = trace.events.iter().map(|event| (event.time, f64::NAN));
    let chart = |title, show| Chart::new(title, show).reaching(life.clone());
    let size = |count: f64| bytes(count as u64);
    let segments = |kind| Vec::from_iter(of_kind(trace, kind).map(|it| (it.time, end(it) as f64)));
    let acks = of_kind(trace, EventKind::Received).filter(|it| it.flags.contains('A'));
    let acks = changes(acks.map(|it| (it.time, it.ack as f64)).collect());
    let state = |value: fn(&TraceEvent) -> Option<u32>| {
        let point = |event: &TraceEvent| Some((event.time, value(event)?.into()));
        changes(trace.events.iter().filter_map(point).collect())
    };
    [
        chart("Sequence", size)
            .plot("sent", Mark::Dots, BLUE, segments(EventKind::Sent))
            .plot("acknowledged", Mark::Steps, GREEN, acks)
            .plot(
                "retransmitted",
                Mark::Spots,
                RED,
                segments(EventKind::Retransmitted),
            ),
        chart("Congestion window", size)
            .plot("in flight", Mark::Steps, AMBER, state(|it| Some(it.flight)))
            .plot("ssthresh", Mark::Steps, INK, state(|it| it.ssthresh))
            .plot("cwnd", Mark::Steps, BLUE, state(|it| Some(it.cwnd))),
        chart("Smoothed round trip", micros).plot(
            "SRTT",
            Mark::Steps,
            GREEN,
            state(|it| it.srtt_us),
        ),
        chart("Retransmission timeout", micros).plot(
            "RTO",
            Mark::Steps,
            RED,
            state(|it| Some(it.rto_us)),
        ),
    ]
}

/// The points that differ from the one before, and the last.
fn changes(mut points: Vec<Point>) -> Vec<Point> {
    let last = points.pop();
    points.dedup_by(|next, kept| next.1 == kept.1);
    points.extend(last);
    points
}
