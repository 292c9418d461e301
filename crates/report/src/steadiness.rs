//! How steady the seconds of a sustain phase were (RFC 9411 7.2.3.3, c and d).

use freshet_base::stats::Counters;
use freshet_scenario::Metric;
use freshet_stats::{Second, SideSecond};

use super::demand::Demand;
use super::side::{Side, part_of, timed};
use crate::figures::{self, bit_rate, ratio, rounded};

/// Sums of spans are not exact.
const ROUNDING: f64 = 1e-6;
/// What is left of a phase beside its whole seconds is judged too, if it is this long.
const SHORTEST_REST: f64 = 0.5;
/// One transaction may fall on either side of a second's end. That excuses at most this share.
const MOST_EXCUSED: f64 = 0.25;
/// Connections that live for a moment are few, and a share of so few says nothing. Their deviation
/// is a share of at least those opened in this many seconds, and of at least this many.
const LEAST_LIFE: f64 = 0.5;
const FEWEST: f64 = 50.0;

/// A record that lies wholly within a sustain phase.
pub struct Sample<'a> {
    /// When it ends, from the start of the phase.
    pub until: f64,
    pub second: &'a Second,
    pub side: &'a SideSecond,
    /// Connections at its end, with those that were opening or closing.
    pub open: u64,
}

/// Those of the phase that begins at `start` and lasts as long as the side's.
pub fn samples<'a>(start: f64, side: &Side, series: &'a [Second]) -> Vec<Sample<'a>> {
    let (mut so_far, end) = (Counters::default(), start + side.sustain.seconds);
    let each = timed(series).filter_map(|(from, until, second)| {
        let own = part_of(second, side.role)?;
        so_far += &own.counters;
        let is_within = from >= start - ROUNDING && until <= end + ROUNDING && until > from;
        is_within.then(|| Sample {
            until: until - start,
            second,
            side: own,
            open: so_far.connections_open(),
        })
    });
    each.collect()
}

/// For a metric of steadiness, the widest deviation if there is one to measure, and that in words.
pub fn swing(
    metric: Metric,
    demand: &Demand,
    side: &Side,
    series: &[Second],
) -> Option<(Option<f64>, String)> {
    let samples = || samples(demand.start + demand.ramp_up, side, series);
    let swings = match metric {
        Metric::TrafficDeviation => of_traffic(demand, side, &samples()),
        Metric::ConcurrencyDeviation => of_concurrency(side, &samples()),
        _ => return None,
    };
    Some(
        match swings.into_iter().max_by(|a, b| a.0.total_cmp(&b.0)) {
            Some((share, words)) if samples().len() >= 2 => (Some(share), words),
            _ => (None, "judging this takes at least two full seconds".into()),
        },
    )
}

impl Sample<'_> {
    fn when(&self) -> String {
        format!("{} into the phase", figures::seconds(self.until))
    }
}

fn of_traffic(demand: &Demand, side: &Side, samples: &[Sample]) -> Vec<(f64, String)> {
    let sustain = &side.sustain;
    let all = sustain.counters.goodput_bytes() as f64;
    let part = |it: &Sample| {
        let bytes = it.side.counters.goodput_bytes() as f64;
        (bytes, it.second.span, it.when())
    };
    let mut parts = Vec::from_iter(samples.iter().map(part));
    let (bytes, span) = (parts.iter()).fold((all, sustain.seconds), |rest, it| {
        (rest.0 - it.0, rest.1 - it.1)
    });
    if span >= SHORTEST_REST {
        parts.push((bytes.max(0.0), span, "at the ends of the phase".into()));
    }
    let (mean, transaction) = (
        ratio(all, sustain.seconds),
        ratio(all, sustain.counters.transactions as f64).max(demand.responses_in_hand),
    );
    let swing = |(bytes, span, when): (f64, f64, String)| {
        let expected = mean * span;
        let excess = (bytes - expected).abs() - transaction.min(expected * MOST_EXCUSED);
        let [rate, mean] = [bytes / span, mean].map(|it| bit_rate(it * 8.0));
        let words = format!("{rate} {when}, against a mean of {mean}");
        (ratio(excess.max(0.0), expected), words)
    };
    parts.into_iter().map(swing).collect()
}

/// A closed loop keeps the number open, and an open one may keep the number established.
fn of_concurrency(side: &Side, samples: &[Sample]) -> Vec<(f64, String)> {
    let opened = (side.sustain).per_second(side.sustain.counters.connections_opened);
    type Count = fn(&Sample) -> u64;
    let counts: [(&str, Count); 2] = [
        ("open", |it| it.open),
        ("established", |it| it.side.established),
    ];
    let swings = counts.into_iter().flat_map(|(state, count)| {
        let sum: f64 = samples.iter().map(|it| count(it) as f64).sum();
        let mean = ratio(sum, samples.len() as f64);
        let whole = mean.max(opened * LEAST_LIFE).max(FEWEST);
        samples.iter().map(move |it| {
            let (count, when) = (count(it) as f64, it.when());
            let [shown, usual] = [count, mean].map(rounded);
            let words = format!("{shown} {state} {when}, against a mean of {usual}");
            ((count - mean).abs() / whole, words)
        })
    });
    swings.collect()
}
