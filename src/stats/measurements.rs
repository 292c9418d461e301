//! What a worker measured. Every type here merges exactly with `+=`.

use std::ops::AddAssign;
use std::time::Duration;

use hdrhistogram::Histogram;

use super::{Counters, Drops, Failures, Limits};

/// An HDR histogram of three significant digits that never allocates when it records.
#[derive(Debug, Clone, PartialEq)]
pub struct Distribution(Histogram<u64>);

impl Distribution {
    fn up_to(highest: u64) -> Self {
        Self(Histogram::new_with_bounds(1, highest, 3).expect("the bounds are constants"))
    }

    #[inline]
    pub fn record(&mut self, value: u64) {
        self.0.saturating_record(value);
    }

    pub fn histogram(&self) -> &Histogram<u64> {
        &self.0
    }
}

impl AddAssign<&Self> for Distribution {
    fn add_assign(&mut self, other: &Self) {
        self.0 += &other.0;
    }
}

/// In microseconds.
#[derive(Debug, Clone, PartialEq)]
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
        self.rtt.0.reset();
        self.connect.0.reset();
        self.first_byte.0.reset();
        self.transaction.0.reset();
    }
}

impl Default for Latencies {
    fn default() -> Self {
        let empty = || Distribution::up_to(u32::MAX.into());
        Self {
            rtt: empty(),
            connect: empty(),
            first_byte: empty(),
            transaction: empty(),
        }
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
    pub counters: Counters,
    /// Established connections when the phase ended.
    pub established: u64,
    /// [`Counters::connections_open`] of the running totals when the phase ended.
    pub open: u64,
}

impl AddAssign<&Self> for Sustain {
    fn add_assign(&mut self, other: &Self) {
        self.span = self.span.max(other.span);
        self.counters += &other.counters;
        self.established += other.established;
        self.open += other.open;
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
    /// How late timers fired at worst.
    pub worst_timer_lateness: Duration,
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
        self.worst_timer_lateness = self.worst_timer_lateness.max(other.worst_timer_lateness);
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
