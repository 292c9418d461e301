//! One second's latencies, as the difference between two copies of a histogram.

use std::collections::HashMap;

use super::sampler::LatencyCopy;
use crate::scenario::Percentile;
use crate::stats::Percentiles;

/// In the order of [`crate::stats::Latencies::named`].
pub const NAMES: [&str; KINDS] = ["rtt", "connect", "first_byte", "transaction"];
pub const KINDS: usize = 4;

/// Pairs of a value and how often it occurred.
pub type Counts = Vec<(u64, u64)>;

/// What one worker's histograms held at their last copies, by slot, in rising order.
#[derive(Debug, Clone, Default)]
pub struct History(HashMap<usize, Counts>);

impl History {
    /// Adds to `news` what the histogram has gained.
    pub fn advance(&mut self, copy: &LatencyCopy, news: &mut Counts) {
        let recorded = copy.histogram.iter_recorded();
        let now: Counts =
            (recorded.map(|it| (it.value_iterated_to(), it.count_at_value()))).collect();
        let earlier = self.0.remove(&copy.slot).filter(|_| !copy.is_fresh);
        let mut earlier = earlier.into_iter().flatten().peekable();
        for &(value, count) in &now {
            let known = earlier.next_if(|it| it.0 == value).map_or(0, |it| it.1);
            news.extend((count > known).then(|| (value, count - known)));
        }
        self.0.insert(copy.slot, now);
    }
}

/// By nearest rank, as for a whole run. `None` with no sample.
pub fn percentiles(counts: &mut Counts) -> Option<Percentiles> {
    counts.sort_unstable();
    let count: u64 = counts.iter().map(|it| it.1).sum();
    let at = |percentile: Percentile| {
        let (rank, mut seen) = ((percentile.quantile() * count as f64).ceil() as u64, 0);
        let reached = counts.iter().find(|it| {
            seen += it.1;
            seen >= rank
        });
        reached.map(|it| it.0)
    };
    Some(Percentiles {
        count,
        min: counts.first()?.0,
        p50: at(Percentile::P50)?,
        p90: at(Percentile::P90)?,
        p99: at(Percentile::P99)?,
        p999: at(Percentile::P999)?,
        max: counts.last()?.0,
    })
}

#[cfg(test)]
mod tests {
    use hdrhistogram::Histogram;

    use super::*;

    #[test]
    fn a_second_has_only_the_samples_that_are_new() {
        let mut history = History::default();
        let mut gained = |is_fresh, values: &mut dyn Iterator<Item = u64>| {
            let (mut histogram, mut news) = (Histogram::new(3).unwrap(), Counts::new());
            values.for_each(|value| histogram += value);
            let copy = LatencyCopy {
                slot: 0,
                is_fresh,
                histogram,
            };
            history.advance(&copy, &mut news);
            percentiles(&mut news).map(|it| [it.count, it.min, it.p50, it.p90, it.p999, it.max])
        };
        assert_eq!(gained(false, &mut (5..=5)), Some([1, 5, 5, 5, 5, 5]));
        let thousand = Some([1000, 1, 500, 900, 999, 1000]);
        assert_eq!(gained(false, &mut (1..=1000).chain([5])), thousand);
        assert_eq!(gained(true, &mut (1..=1000)), thousand);
        assert_eq!(gained(false, &mut (1..=1000)), None);
    }
}
