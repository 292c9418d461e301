//! What a worker measured. Every type here merges exactly with `+=`.

use std::ops::AddAssign;
use std::time::Duration;

use freshet_base::error::Result;
use freshet_base::stats::{Counters, Distribution, Drops, Failures, Limits};

use crate::{Mismatch, RequestMeasurements, TlsMeasurements, Transfers};

/// In microseconds.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Latencies {
    pub rtt: Distribution,
    /// From a connection's scheduled start until it is established.
    pub connect: Distribution,
    /// From when a client makes its ClientHello, or a server begins to receive one, until that side has
    /// finished the handshake.
    pub tls_handshake: Distribution,
    /// From a transaction's start until its response begins. A connection's first transaction
    /// starts with the connection.
    pub first_byte: Distribution,
    /// From a transaction's start until its response ends.
    pub transaction: Distribution,
    /// A UDP stream's interarrival jitter (RFC 3550 6.4.1), at each of its receiver's reports.
    pub jitter: Distribution,
}

impl Latencies {
    pub fn named(&self) -> [(&'static str, &Distribution); 6] {
        [
            ("rtt", &self.rtt),
            ("connect", &self.connect),
            ("tls_handshake", &self.tls_handshake),
            ("first_byte", &self.first_byte),
            ("transaction", &self.transaction),
            ("jitter", &self.jitter),
        ]
    }

    /// The longest that anything was waited for. Jitter is no wait.
    pub fn longest_wait(&self) -> u64 {
        let waits = [
            &self.rtt,
            &self.connect,
            &self.tls_handshake,
            &self.first_byte,
            &self.transaction,
        ];
        waits.into_iter().map(Distribution::max).fold(0, u64::max)
    }

    pub(crate) fn each_mut(&mut self) -> [&mut Distribution; 6] {
        [
            &mut self.rtt,
            &mut self.connect,
            &mut self.tls_handshake,
            &mut self.first_byte,
            &mut self.transaction,
            &mut self.jitter,
        ]
    }
}

impl AddAssign<&Self> for Latencies {
    fn add_assign(&mut self, other: &Self) {
        self.rtt += &other.rtt;
        self.connect += &other.connect;
        self.tls_handshake += &other.tls_handshake;
        self.first_byte += &other.first_byte;
        self.transaction += &other.transaction;
        self.jitter += &other.jitter;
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
    /// Under a request rate, the transactions in progress then.
    pub transactions_open: u64,
}

impl AddAssign<&Self> for Sustain {
    fn add_assign(&mut self, other: &Self) {
        self.span = self.span.max(other.span);
        self.ring_full = self.ring_full.max(other.ring_full);
        self.counters += &other.counters;
        self.established += other.established;
        self.open += other.open;
        self.transactions_open += other.transactions_open;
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
    /// One for each of its workload's names, in their order. These count above too.
    pub requests: Vec<RequestMeasurements>,
    pub first_mismatch: Option<Mismatch>,
    pub tls: TlsMeasurements,
}

impl PopulationMeasurements {
    /// One for so many names, which never allocates when it records.
    pub fn reserved(names: usize) -> Result<Self> {
        let mut it = Self::default();
        it.requests.resize_with(names, Default::default);
        it.latencies_mut().try_for_each(Distribution::reserve)?;
        it.connection_bytes.reserve()?;
        Ok(it)
    }

    fn latencies_mut(&mut self) -> impl Iterator<Item = &mut Distribution> {
        let named = self.requests.iter_mut().map(|it| &mut it.latency);
        self.latency.each_mut().into_iter().chain(named)
    }

    /// Sets aside what a ramp-up measured: its latencies, and each name's transactions.
    pub fn end_ramp_up(&mut self) {
        self.latencies_mut().for_each(Distribution::clear);
        (self.requests.iter_mut()).for_each(|it| it.in_ramp_up = it.transactions);
    }

    pub fn end_sustain(&mut self) {
        (self.requests.iter_mut()).for_each(|it| it.in_sustain = it.transactions - it.in_ramp_up);
    }

    /// Takes in another population, but for its `requests`, whose places stand for other names.
    pub fn add_unnamed(&mut self, other: &Self) {
        self.counters += &other.counters;
        self.failures += &other.failures;
        self.latency += &other.latency;
        self.connection_bytes += &other.connection_bytes;
        add_statuses(&mut self.statuses, &other.statuses);
        self.tls += &other.tls;
    }

    /// Its bytes without its `requests`, with each histogram's as `measure` gives them.
    pub fn memory(&self, measure: fn(&Distribution) -> usize) -> usize {
        let latencies: usize = self.latency.named().iter().map(|it| measure(it.1)).sum();
        latencies + measure(&self.connection_bytes) + size_of_val(&*self.statuses)
    }
}

impl Default for PopulationMeasurements {
    fn default() -> Self {
        Self {
            counters: Counters::default(),
            failures: Failures::default(),
            latency: Latencies::default(),
            connection_bytes: Distribution::of_bits(48),
            statuses: Box::new([0; 1000]),
            requests: Vec::new(),
            first_mismatch: None,
            tls: TlsMeasurements::default(),
        }
    }
}

impl AddAssign<&Self> for PopulationMeasurements {
    /// Both are of one population.
    fn add_assign(&mut self, other: &Self) {
        self.add_unnamed(other);
        self.first_mismatch = self.first_mismatch.or(other.first_mismatch);
        let names = self.requests.len().max(other.requests.len());
        self.requests.resize_with(names, Default::default);
        for (request, more) in self.requests.iter_mut().zip(&other.requests) {
            *request += more;
        }
    }
}

pub(crate) fn add_statuses(counts: &mut [u64; 1000], more: &[u64; 1000]) {
    (counts.iter_mut().zip(more)).for_each(|(count, more)| *count += more);
}

/// The statuses that occurred, each with its count.
pub fn occurred(statuses: &[u64; 1000]) -> impl Iterator<Item = (u16, u64)> {
    (0..).zip(statuses.iter().copied()).filter(|it| it.1 > 0)
}

/// A whole run of one worker, or of all the workers of one side.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Measurements {
    /// All populations together, with the worker's own counters. It has no `requests`.
    pub all: PopulationMeasurements,
    /// By index in the scenario.
    pub populations: std::collections::BTreeMap<usize, PopulationMeasurements>,
    pub drops: Drops,
    pub sustain: Sustain,
    /// The most connections established at once, on all the workers of this side.
    pub connections_peak: u64,
    /// Connections that an open loop's schedule called for, opened or not.
    pub connections_scheduled: u64,
    /// Transactions that a request rate called for, and those of them that were never started.
    pub transactions_scheduled: u64,
    pub transactions_unsent: u64,
    /// From a population's first attempt until one completed: the longest on any worker.
    pub first_lifetime: Option<Duration>,
    /// Nanoseconds for which a connection or a request was due and each limit held it back.
    pub held_back: Limits,
    /// How many microseconds after its tick each timer fired.
    pub timer_lateness: Distribution,
    pub transfers: Transfers,
    /// For each step that began, as [`Measurements::since`] gives it.
    pub steps: Vec<Measurements>,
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
        self.transactions_scheduled += other.transactions_scheduled;
        self.transactions_unsent += other.transactions_unsent;
        let steps = self.steps.len().max(other.steps.len());
        self.steps.resize_with(steps, Default::default);
        (self.steps.iter_mut().zip(&other.steps)).for_each(|(step, more)| *step += more);
        self.first_lifetime = self.first_lifetime.max(other.first_lifetime);
        self.held_back += &other.held_back;
        self.timer_lateness += &other.timer_lateness;
        self.transfers += &other.transfers;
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
mod tests;
