//! A whole histogram, as a result holds it.

use freshet_base::stats::Distribution;
use freshet_scenario::Percentile;
use freshet_stats::Percentiles;
use hdrhistogram::Histogram;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Above anything that a run records.
const HIGHEST: u64 = 1 << 50;

/// The buckets that hold samples, in rising order: the highest value in each, and its count. They
/// are those of an HdrHistogram of three significant digits.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Buckets(Vec<(u64, u64)>);

impl Buckets {
    pub fn of(samples: &Distribution) -> Self {
        Self(samples.buckets().collect())
    }

    fn from_histogram(histogram: &Histogram<u64>) -> Self {
        let filled = histogram.iter_recorded();
        Self(Vec::from_iter(
            filled.map(|it| (it.value_iterated_to(), it.count_at_value())),
        ))
    }

    pub fn histogram(&self) -> Histogram<u64> {
        let highest = self.0.iter().map(|it| it.0).max().unwrap_or(0);
        let empty = Histogram::new_with_max(highest.clamp(2, HIGHEST), 3);
        let mut histogram = empty.expect("the bounds are in range");
        for &(value, count) in self.0.iter().filter(|it| it.1 > 0) {
            histogram.saturating_record_n(value, count);
        }
        histogram
    }

    pub fn add(&mut self, other: &Self) {
        self.0.extend(&other.0);
        *self = Self::from_histogram(&self.histogram());
    }

    /// All are zero if there is no sample.
    pub fn percentiles(&self) -> Percentiles {
        let histogram = self.histogram();
        let at = |percentile: Percentile| histogram.value_at_quantile(percentile.quantile());
        Percentiles {
            count: histogram.len(),
            min: histogram.min(),
            p50: at(Percentile::P50),
            p90: at(Percentile::P90),
            p99: at(Percentile::P99),
            p999: at(Percentile::P999),
            max: at(Percentile::Max),
        }
    }
}
