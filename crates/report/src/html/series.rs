//! The charts of a run's seconds and of its latencies.

use freshet_base::stats::Counters;
use freshet_scenario::{Latency, Role};
use freshet_stats::{Second, SideSecond, is_unconfirmed, lost_share};
use maud::{Markup, html};

use super::chart::{
    AMBER, BLUE, Band, COLOURS, Chart, FAINT, GREEN, INK, Mark, PINK, Point, RED, Show,
};
use super::scale::Spacing;
use crate::Report;
use crate::buckets::Buckets;
use crate::figures::{bit_rate, micros, percent, ratio, rounded};
use crate::side::{part_of, timed};

/// A run's last record may be too short for a rate to mean anything.
const SHORTEST: f64 = 0.1;

/// The records of the side that a result describes first.
#[derive(Clone, Copy)]
pub struct Timeline<'a>(pub &'a Report);

impl Timeline<'_> {
    /// A point in the middle of each record that has a value.
    fn each(self, value: impl Fn(&Second) -> Option<f64>) -> Vec<Point> {
        let records = timed(&self.0.series);
        let point =
            |(from, until, it): (f64, f64, &Second)| Some(((from + until) / 2.0, value(it)?));
        records.filter_map(point).collect()
    }

    fn mean(self, value: impl Fn(&SideSecond, f64) -> Option<f64>) -> Vec<Point> {
        self.each(|second| {
            let side = part_of(second, self.0.side.role)?;
            value(side, second.span).filter(|_| second.span >= SHORTEST || second.second <= 1)
        })
    }

    pub fn rate(self, count: impl Fn(&Counters) -> u64) -> Vec<Point> {
        self.mean(|side, span| Some(ratio(count(&side.counters) as f64, span)))
    }

    pub fn goodput(self) -> Vec<Point> {
        match is_unconfirmed(&self.0.side.totals.counters) {
            true => Vec::new(),
            false => self.rate(|it| it.goodput_bytes().saturating_mul(8)),
        }
    }

    /// The share of datagrams that was lost so far. A loss is counted later than an arrival, so one
    /// record's own share would mislead.
    pub fn loss(self) -> Vec<Point> {
        let mut so_far = Counters::default();
        let points = timed(&self.0.series).filter_map(|(_, until, second)| {
            so_far += &part_of(second, self.0.side.role)?.counters;
            Some((until, lost_share(&so_far)?))
        });
        points.collect()
    }

    /// A point at the end of each record.
    fn level(self, value: impl Fn(&SideSecond) -> Option<f64>) -> Vec<Point> {
        let points = timed(&self.0.series).filter_map(|(_, until, second)| {
            Some((until, value(part_of(second, self.0.side.role)?)?))
        });
        points.collect()
    }

    pub fn established(self) -> Vec<Point> {
        let mut points = self.level(|side| Some(side.established as f64));
        points.insert(0, (0.0, 0.0));
        points
    }

    /// Events a second on both sides. None is left out, nor made to look like more.
    fn events(self, count: fn(&Counters) -> u64) -> Vec<Point> {
        self.each(|second| {
            let sides = second.client.iter().chain(&second.server);
            let sum: u64 = sides.map(|side| count(&side.counters)).sum();
            Some(sum as f64 / second.span.max(1.0))
        })
    }

    fn chart(self, title: impl Into<String>, show: Show) -> Chart {
        let report = self.0;
        let began = report.demand().ramp_up.min(report.seconds);
        let ended = began + report.side.sustain.seconds;
        let band = |name: &str, from, until, is_shaded| Band {
            name: name.into(),
            from,
            until,
            is_shaded,
        };
        let mut bands = vec![band("ramp-up", 0.0, began, true)];
        for step in &report.steps {
            let (from, last) = (step.start_seconds, bands[bands.len() - 1].until);
            let name = format!("step {}", step.step);
            bands.push(band("", last, from, true));
            bands.push(band(&name, from, from + step.side.sustain.seconds, false));
        }
        if report.steps.is_empty() {
            bands.push(band("sustain", began, ended, false));
        }
        bands.push(band("ramp-down", ended, report.seconds.max(ended), true));
        let changes = report.changes.iter().map(|it| (it.seconds, f64::NAN));
        let steps = report
            .steps
            .iter()
            .skip(1)
            .map(|it| (it.start_seconds, f64::NAN));
        (Chart::new(title, show).bands(bands)).plot(
            "load changed",
            Mark::Rules,
            FAINT,
            changes.chain(steps).collect(),
        )
    }
}

pub fn charts(report: &Report) -> Markup {
    let time = Timeline(report);
    let (mut first, mut later) = (concurrency(time), opening(time));
    if report.demand().rate.is_some() {
        std::mem::swap(&mut first, &mut later);
    }
    let mut charts = vec![first, goodput(time), percentiles(report)];
    if report.side.details.tls.is_some() {
        charts.extend(handshakes(time));
    }
    if report.side.details.tcp.is_some() {
        charts.push(recovery(time));
    }
    if report.side.details.udp.is_some() {
        charts.extend(datagrams(time));
    }
    charts.extend([
        later,
        latency(time, main_latency(report)),
        transactions(time),
        packets(time),
        busy(time),
    ]);
    html! { div.grid { @for chart in charts.into_iter().chain(by_name(time)) { (chart.figure()) } } }
}

fn concurrency(time: Timeline<'_>) -> Chart {
    let is_closed = time.0.demand().connections.is_some();
    let asked = time.level(|side| side.asked.connections.filter(|_| is_closed));
    (time.chart("Open connections", rounded))
        .plot("established", Mark::Area, BLUE, time.established())
        .plot("asked", Mark::Dashed, INK, asked)
}

fn opening(time: Timeline<'_>) -> Chart {
    let established = time.rate(|it| it.connections_established);
    let failed = time.rate(|it| it.connections_failed);
    (time.chart("Connections per second", rounded))
        .plot("established", Mark::Area, BLUE, established)
        .plot_if_any("failed", Mark::Line, RED, failed)
        .plot("asked", Mark::Dashed, INK, time.mean(|it, _| it.asked.rate))
}

fn goodput(time: Timeline<'_>) -> Chart {
    let asked = time.mean(|side, _| side.asked.bandwidth);
    let sent = time.rate(|it| it.datagram_bytes_sent.saturating_mul(8));
    let title = match is_unconfirmed(&time.0.side.totals.counters) {
        true => "Payload sent",
        false => "Goodput",
    };
    (time.chart(title, bit_rate))
        .plot("achieved", Mark::Area, GREEN, time.goodput())
        .plot_if_any("sent in datagrams", Mark::Line, BLUE, sent)
        .plot("asked", Mark::Dashed, INK, asked)
}

fn transactions(time: Timeline<'_>) -> Chart {
    let completed = time.rate(|it| it.transactions);
    let asked = time.mean(|side, _| side.asked.request_rate);
    (time.chart("Transactions per second", rounded))
        .plot_if_any("completed", Mark::Area, PINK, completed)
        .plot("asked", Mark::Dashed, INK, asked)
}

/// The commonest names, as many as there are colours.
fn by_name(time: Timeline<'_>) -> [Chart; 2] {
    let mut names = Vec::from_iter(&time.0.side.details.requests);
    names.sort_by_key(|it| std::cmp::Reverse(it.1.transactions));
    let which = match names.len() > COLOURS.len() {
        true => "of the commonest names",
        false => "by name",
    };
    let mut rates = time.chart(format!("Transactions per second {which}"), rounded);
    let mut tails = time
        .chart(format!("Latency p99 {which}"), micros)
        .logarithmic();
    for ((name, _), colour) in names.into_iter().zip(COLOURS) {
        let rate = time.mean(|side, span| {
            let count = side.requests.get(name).map_or(0, |it| it.transactions);
            Some(ratio(count as f64, span))
        });
        let tail = time.mean(|side, _| Some(side.requests.get(name)?.latency_us?.p99 as f64));
        rates = rates.plot_if_any(name, Mark::Line, colour, rate);
        tails = tails.plot(name, Mark::Line, colour, tail);
    }
    [rates, tails]
}

fn packets(time: Timeline<'_>) -> Chart {
    (time.chart("Packets per second", rounded))
        .plot("sent", Mark::Line, BLUE, time.rate(|it| it.packets_sent))
        .plot(
            "received",
            Mark::Line,
            GREEN,
            time.rate(|it| it.packets_received),
        )
}

fn datagrams(time: Timeline<'_>) -> [Chart; 3] {
    let kinds = [
        ("sent", BLUE, time.rate(|it| it.datagrams_sent)),
        ("received", GREEN, time.rate(|it| it.datagrams_received)),
        ("lost", RED, time.rate(|it| it.datagrams_lost)),
        ("reordered", AMBER, time.rate(|it| it.datagrams_reordered)),
        ("duplicated", PINK, time.rate(|it| it.datagrams_duplicated)),
    ];
    let rates = time.chart("Datagrams per second", rounded);
    [
        kinds
            .into_iter()
            .fold(rates, |chart, (name, colour, points)| {
                chart.plot_if_any(name, Mark::Line, colour, points)
            }),
        (time.chart("Datagrams lost so far", percent)).plot("lost", Mark::Line, RED, time.loss()),
        latency(time, Latency::Jitter.name()),
    ]
}

fn handshakes(time: Timeline<'_>) -> [Chart; 3] {
    let rates = (time.chart("TLS handshakes per second", rounded))
        .plot(
            "finished",
            Mark::Area,
            BLUE,
            time.rate(|it| it.tls_handshakes),
        )
        .plot_if_any("resumed", Mark::Line, GREEN, time.rate(|it| it.tls_resumed))
        .plot_if_any(
            "unfinished",
            Mark::Line,
            RED,
            time.rate(|it| it.tls_unfinished),
        );
    [
        rates,
        latency(time, Latency::TlsHandshake.name()),
        alerts(time),
    ]
}

/// The commonest, as many as there are colours.
fn alerts(time: Timeline<'_>) -> Chart {
    let mut all = Vec::new();
    let ways = time
        .0
        .side
        .details
        .tls
        .iter()
        .flat_map(|it| it.counts.alerts());
    for (place, (way, alerts)) in ways.enumerate() {
        all.extend(
            alerts
                .iter()
                .map(|(name, count)| (*count, name, way, place)),
        );
    }
    all.sort_by_key(|it| std::cmp::Reverse(it.0));
    let mut chart = time.chart("TLS alerts per second", rounded);
    for ((_, name, way, place), colour) in all.into_iter().zip(COLOURS.into_iter().rev()) {
        let rate = time.mean(|side, span| {
            let count = side.tls.alerts()[place].1.get(name).copied();
            Some(ratio(count.unwrap_or(0) as f64, span))
        });
        chart = chart.plot_if_any(&format!("{name} {way}"), Mark::Line, colour, rate);
    }
    chart
}

fn recovery(time: Timeline<'_>) -> Chart {
    (time.chart("Loss recovery per second", rounded))
        .plot("resent", Mark::Area, RED, time.events(|it| it.retransmits))
        .plot_if_any(
            "fast",
            Mark::Line,
            BLUE,
            time.events(|it| it.fast_retransmits),
        )
        .plot_if_any(
            "probes",
            Mark::Line,
            GREEN,
            time.events(|it| it.loss_probes),
        )
        .plot_if_any("timeouts", Mark::Line, INK, time.events(|it| it.timeouts))
        .plot_if_any(
            "SYNs",
            Mark::Line,
            AMBER,
            time.events(|it| it.syn_retransmits),
        )
}

/// The latency that a user of the service would feel.
pub fn main_latency(report: &Report) -> &'static str {
    let has_transactions = report
        .side
        .details
        .sampled()
        .any(|it| it.0 == "transaction");
    if has_transactions {
        "transaction"
    } else {
        "rtt"
    }
}

fn latency(time: Timeline<'_>, name: &str) -> Chart {
    let at = |pick: fn(&freshet_stats::Percentiles) -> u64| {
        time.mean(|side, _| Some(pick(side.latency_us.get(name)?) as f64))
    };
    (time
        .chart(format!("Latency over time: {name}"), micros)
        .logarithmic())
    .plot("p50", Mark::Line, BLUE, at(|it| it.p50))
    .plot("p99", Mark::Line, AMBER, at(|it| it.p99))
    .plot("max", Mark::Line, RED, at(|it| it.max))
}

fn busy(time: Timeline<'_>) -> Chart {
    let busiest =
        |role| time.each(|second| part_of(second, role)?.busy.iter().copied().reduce(f64::max));
    // The axis leaves room above its greatest value, and should end at 100%.
    (time
        .chart("The busiest worker's time", percent)
        .reaching([(0.0, 0.9)]))
    .plot("client", Mark::Line, BLUE, busiest(Role::Client))
    .plot("server", Mark::Line, GREEN, busiest(Role::Server))
}

fn percentiles(report: &Report) -> Chart {
    let details = &report.side.details;
    let sampled = details.latency_us.keys().zip(COLOURS.into_iter().cycle());
    sampled.fold(
        by_percentile("Latency by percentile"),
        |chart, (name, colour)| {
            let points = details.histograms.get(name).map(tail).unwrap_or_default();
            chart.plot(&name.replace('_', " "), Mark::Line, colour, points)
        },
    )
}

/// A chart for [`tail`]'s points.
pub fn by_percentile(title: impl Into<String>) -> Chart {
    let show = |one_in: f64| {
        let decimals = (one_in.log10().round() - 2.0).max(0.0) as usize;
        format!("{:.decimals$}%", 100.0 - 100.0 / one_in)
    };
    (Chart::new(title, micros).against(Spacing::Logarithmic, show)).logarithmic()
}

/// For each of many N, the value that one sample in N exceeds.
pub fn tail(buckets: &Buckets) -> Vec<Point> {
    const POINTS: u32 = 120;
    let histogram = buckets.histogram();
    if histogram.is_empty() {
        return Vec::new();
    }
    // More nines than this have no room for their labels.
    let rarest = (histogram.len() as f64).clamp(10.0, 1e6);
    let point = |step| {
        let one_in = rarest.powf(f64::from(step) / f64::from(POINTS));
        (
            one_in,
            histogram.value_at_quantile(1.0 - 1.0 / one_in) as f64,
        )
    };
    (0..=POINTS).map(point).collect()
}
