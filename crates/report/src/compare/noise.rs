//! Which way is worse for a headline figure, and how far chance alone may move it.

use crate::buckets::Buckets;
use crate::figures::ratio;

/// Fewer samples than this are a handful.
const ENOUGH: f64 = 10.0;
/// A comparison may have hundreds of figures, and at two deviations some would trip by chance.
const DEVIATIONS: f64 = 3.0;
/// A histogram has at least this many buckets between zero and any value above it.
const BUCKETS: f64 = 1024.0;

/// What a headline figure was worked out from.
#[derive(Clone, Copy)]
pub enum Basis<'a> {
    /// So many `events`, of whose number chance gives this relative `variance`.
    Rate { events: f64, variance: f64 },
    Latency {
        quantile: f64,
        count: u64,
        histogram: Option<&'a Buckets>,
    },
    /// The part of a `whole` that went wrong.
    Share { whole: u64 },
    /// So many loads lie `untried` between a search's answer and the lowest that failed.
    Search { untried: u64 },
}

impl Basis<'_> {
    pub fn is_better_higher(self) -> bool {
        matches!(self, Self::Rate { .. } | Self::Search { .. })
    }

    /// Whether it has too few samples to say anything.
    pub fn is_scant(self) -> bool {
        match self {
            Self::Rate { events, .. } => events < ENOUGH,
            // Some sample must lie above the percentile, or it is only the maximum.
            Self::Latency {
                quantile, count, ..
            } => (count as f64) < ENOUGH.max((1.0 / (1.0 - quantile)).round()),
            Self::Share { whole } => (whole as f64) < ENOUGH,
            Self::Search { .. } => false,
        }
    }

    /// By how much `value` might as well have been higher, or else lower.
    fn doubt(self, value: f64, is_upwards: bool) -> f64 {
        match self {
            // One event may fall on either side of a phase's end.
            Self::Rate { events, variance } => {
                value * DEVIATIONS * variance.sqrt() + ratio(value, events)
            }
            Self::Latency {
                quantile,
                histogram,
                ..
            } => histogram.map_or(0.0, |it| percentile_doubt(it, quantile, is_upwards)),
            Self::Share { whole } => DEVIATIONS * deviation(value, whole as f64),
            Self::Search { untried } if is_upwards => untried as f64,
            Self::Search { .. } => 0.0,
        }
    }
}

/// The widest gap that chance or a histogram's resolution explains, where `after` is the worse.
pub fn between(before: (f64, Basis), after: (f64, Basis)) -> f64 {
    let has_risen = after.0 > before.0;
    let chance = (before.1.doubt(before.0, has_risen)).hypot(after.1.doubt(after.0, !has_risen));
    match after.1 {
        Basis::Latency { .. } => chance.max(after.0 / BUCKETS).max(1.0),
        _ => chance,
    }
}

/// The standard deviation of a share among `count` draws.
fn deviation(share: f64, count: f64) -> f64 {
    ratio(share * (1.0 - share), count).max(0.0).sqrt()
}

/// From a percentile to the sample that chance could have put in its place. A handful of slow
/// samples never decides.
fn percentile_doubt(buckets: &Buckets, quantile: f64, is_upwards: bool) -> f64 {
    let histogram = buckets.histogram();
    let count = histogram.len() as f64;
    let reach = DEVIATIONS * deviation(quantile, count);
    let other = match is_upwards {
        true => quantile + reach,
        // Half a rank keeps rounding from choosing the next sample.
        false => (quantile - reach).min(1.0 - ratio(ENOUGH - 0.5, count)),
    };
    let at = |quantile: f64| histogram.value_at_quantile(quantile.clamp(0.0, 1.0));
    at(other).abs_diff(at(quantile)) as f64
}
