//! What a worker measured. Every type here merges exactly with `+=`.

use std::borrow::Cow;
use std::ops::AddAssign;
use std::time::Duration;

use hdrhistogram::Histogram;

use super::{Counters, Drops, Failures, Limits};

/// An HDR histogram of three significant digits that never allocates when it records.
///
/// The samples of one burst are mostly alike, so a run in one bucket enters the histogram as one.
#[derive(Debug, Clone)]
pub struct Distribution {
    histogram: Histogram<u64>,
    /// The least value of the run's bucket, and how many values that holds.
    run_value: u64,
    run_width: u64,
    run_len: u64,
}

impl Distribution {
    fn up_to(highest: u64) -> Self {
        Self {
            histogram: Histogram::new_with_bounds(1, highest, 3).expect("the bounds are constants"),
            run_value: 0,
            run_width: 1,
            run_len: 0,
        }
    }

    #[inline(always)]
    pub fn record(&mut self, value: u64) {
        if value.wrapping_sub(self.run_value) >= self.run_width {
            self.start_run(value);
        }
        self.run_len += 1;
    }

    #[inline(never)]
    fn start_run(&mut self, value: u64) {
        if self.run_len > 0 {
            self.histogram
                .saturating_record_n(self.run_value, self.run_len);
        }
        // Three digits are the top eleven bits.
        let width = 1 << 53u32.saturating_sub(value.leading_zeros());
        (self.run_value, self.run_width, self.run_len) = (value & !(width - 1), width, 0);
    }

    pub fn count(&self) -> u64 {
        self.histogram.len() + self.run_len
    }

    /// Zero if it is empty.
    pub fn max(&self) -> u64 {
        let run = (self.run_len > 0).then_some(self.run_value);
        self.histogram.max().max(run.unwrap_or(0))
    }

    pub fn histogram(&self) -> Cow<'_, Histogram<u64>> {
        if self.run_len == 0 {
            return Cow::Borrowed(&self.histogram);
        }
        let mut whole = self.clone();
        whole.start_run(0);
        Cow::Owned(whole.histogram)
    }

    fn memory(&self) -> usize {
        self.histogram.distinct_values() * size_of::<u64>()
    }

    pub fn clear(&mut self) {
        self.histogram.reset();
        self.run_len = 0;
    }
}

impl Default for Distribution {
    /// For microseconds.
    fn default() -> Self {
        Self::up_to(u32::MAX.into())
    }
}

impl PartialEq for Distribution {
    fn eq(&self, other: &Self) -> bool {
        *self.histogram() == *other.histogram()
    }
}

impl AddAssign<&Self> for Distribution {
    fn add_assign(&mut self, other: &Self) {
        self.histogram += &*other.histogram();
    }
}

/// In microseconds.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Latencies {
    pub rtt: Distribution,
    /// From a connection's scheduled start until it is established.
    pub connect: Distribution,
    /// From a transaction's start until its response begins. A connection's first transaction
    /// starts with the connection.
    pub first_byte: Distribution,
    /// From a transaction's start until its response ends.
    pub transaction: Distribution,
}

impl Latencies {
    pub fn named(&self) -> [(&'static str, &Distribution); 4] {
        [
            ("rtt", &self.rtt),
            ("connect", &self.connect),
            ("first_byte", &self.first_byte),
            ("transaction", &self.transaction),
        ]
    }

    pub fn clear(&mut self) {
        self.rtt.clear();
        self.connect.clear();
        self.first_byte.clear();
        self.transaction.clear();
    }
}

impl AddAssign<&Self> for Latencies {
    fn add_assign(&mut self, other: &Self) {
        self.rtt += &other.rtt;
        self.connect += &other.connect;
        self.first_byte += &other.first_byte;
        self.transaction += &other.transaction;
    }
}

/// The sustain phase alone.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Sustain {
    pub span: Duration,
    /// The longest that a worker's senders waited for its transmit ring, in all.
    pub ring_full: Duration,
    pub counters: Counters,
    /// Established connections when the phase ended.
    pub established: u64,
    /// [`Counters::connections_open`] of the running totals when the phase ended.
    pub open: u64,
    /// From a population's first attempt until one completed: the longest on any worker.
    pub first_lifetime: Option<Duration>,
}

impl AddAssign<&Self> for Sustain {
    fn add_assign(&mut self, other: &Self) {
        self.span = self.span.max(other.span);
        self.ring_full = self.ring_full.max(other.ring_full);
        self.counters += &other.counters;
        self.established += other.established;
        self.open += other.open;
        self.first_lifetime = self.first_lifetime.max(other.first_lifetime);
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct PopulationMeasurements {
    pub counters: Counters,
    pub failures: Failures,
    /// From the start of the sustain phase on.
    pub latency: Latencies,
    /// Payload that each established `bulk` connection had moved when it ended.
    pub connection_bytes: Distribution,
    /// HTTP responses, indexed by status code.
    pub statuses: Box<[u64; 1000]>,
}

impl PopulationMeasurements {
    /// The bytes of one, with the copy of its latencies that is made each second.
    pub fn memory() -> usize {
        let it = Self::default();
        let latencies: usize = it.latency.named().iter().map(|it| it.1.memory()).sum();
        2 * latencies + it.connection_bytes.memory() + size_of_val(&*it.statuses)
    }
}

impl Default for PopulationMeasurements {
    fn default() -> Self {
        Self {
            counters: Counters::default(),
            failures: Failures::default(),
            latency: Latencies::default(),
            connection_bytes: Distribution::up_to(1 << 48),
            statuses: Box::new([0; 1000]),
        }
    }
}

impl AddAssign<&Self> for PopulationMeasurements {
    fn add_assign(&mut self, other: &Self) {
        self.counters += &other.counters;
        self.failures += &other.failures;
        self.latency += &other.latency;
        self.connection_bytes += &other.connection_bytes;
        for (count, more) in self.statuses.iter_mut().zip(other.statuses.iter()) {
            *count += more;
        }
    }
}

/// A whole run of one worker, or of all the workers of one side.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Measurements {
    /// All populations together, with the worker's own counters.
    pub all: PopulationMeasurements,
    /// By index in the scenario.
    pub populations: std::collections::BTreeMap<usize, PopulationMeasurements>,
    pub drops: Drops,
    pub sustain: Sustain,
    /// The most connections established at once, on all the workers of this side.
    pub connections_peak: u64,
    /// Connections that an open loop's schedule called for, opened or not.
    pub connections_scheduled: u64,
    /// Nanoseconds for which a connection was due and each limit held it back.
    pub held_back: Limits,
    /// How many microseconds after its tick each timer fired.
    pub timer_lateness: Distribution,
}

impl AddAssign<&Self> for Measurements {
    fn add_assign(&mut self, other: &Self) {
        self.all += &other.all;
        for (index, population) in &other.populations {
            *self.populations.entry(*index).or_default() += population;
        }
        self.drops += &other.drops;
        self.sustain += &other.sustain;
        self.connections_peak = self.connections_peak.max(other.connections_peak);
        self.connections_scheduled += other.connections_scheduled;
        self.held_back += &other.held_back;
        self.timer_lateness += &other.timer_lateness;
    }
}

/// A worker's running totals, cheap enough to copy out while it runs.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Snapshot {
    pub counters: Counters,
    pub drops: u64,
    /// Connections established now.
    pub established: u64,
}

impl AddAssign<&Self> for Snapshot {
    fn add_assign(&mut self, other: &Self) {
        self.counters += &other.counters;
        self.drops += other.drops;
        self.established += other.established;
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(64))]

        #[test]
        fn runs_give_the_histogram_that_single_samples_would(
            bits in 0..32u32,
            steps in prop::collection::vec(0..5000u64, 1..200),
        ) {
            let mut distribution = Distribution::default();
            let mut expected = distribution.histogram.clone();
            for value in steps.iter().map(|step| (1 << bits) + ((step << bits) >> 18)) {
                distribution.record(value);
                expected.saturating_record(value);
            }
            prop_assert!(*distribution.histogram() == expected);
        }
    }
}
