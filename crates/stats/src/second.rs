//! What happened in each second of a run. Scripts depend on every key here.

use std::collections::BTreeMap;

use freshet_base::stats::Counters;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Phase, RequestSecond, TlsCounts};

/// One second of a run. The records of a run add up to its totals.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Second {
    /// The second of the load in which the record ends, from 1.
    pub second: u64,
    /// The seconds that it covers: 1, or less in a run's last record, or more in the series of a
    /// long run.
    pub span: f64,
    /// The phase that it ended in.
    pub phase: Phase,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub client: Option<SideSecond>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub server: Option<SideSecond>,
}

/// One side's part of a record. Reasons and latencies that did not occur are left out.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct SideSecond {
    /// What was counted within the record's span.
    pub counters: Counters,
    /// Connections established at its end.
    pub established: u64,
    pub asked: Asked,
    /// Frames, by reason.
    pub drops: BTreeMap<String, u64>,
    /// Connections, by reason.
    pub failures: BTreeMap<String, u64>,
    /// The samples taken within the span, for `rtt`, `connect`, `tls_handshake`, `first_byte`,
    /// `transaction` and `jitter`.
    pub latency_us: BTreeMap<String, Percentiles>,
    /// For each worker, the share of the span that it spent in turns that did work. Empty in
    /// virtual time, where work takes none.
    pub busy: Vec<f64>,
    /// The named transactions, for each name that had any.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub requests: BTreeMap<String, RequestSecond>,
    /// Only if a TLS handshake finished, or an alert passed.
    #[serde(default, skip_serializing_if = "TlsCounts::is_empty")]
    pub tls: TlsCounts,
}

/// The load that the scenario called for, as it follows the phases.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Asked {
    /// Connections to open per second, on average over the span.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rate: Option<f64>,
    /// Connections to have open at its end.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub connections: Option<f64>,
    /// Bits of payload per second, on average over the span.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bandwidth: Option<f64>,
    /// Transactions to start per second, on average over the span.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub request_rate: Option<f64>,
}

impl Asked {
    /// That of two runs side by side.
    pub fn with(self, other: Self) -> Self {
        let both = |a: Option<f64>, b: Option<f64>| a.into_iter().chain(b).reduce(|a, b| a + b);
        Self {
            rate: both(self.rate, other.rate),
            connections: both(self.connections, other.connections),
            bandwidth: both(self.bandwidth, other.bandwidth),
            request_rate: both(self.request_rate, other.request_rate),
        }
    }
}

/// In microseconds. Where records were joined, each percentile is the highest of theirs.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Percentiles {
    pub count: u64,
    pub min: u64,
    pub p50: u64,
    pub p90: u64,
    pub p99: u64,
    pub p999: u64,
    pub max: u64,
}

impl Second {
    /// The client, or the server if that runs alone.
    pub fn leading(&self) -> Option<&SideSecond> {
        self.client.as_ref().or(self.server.as_ref())
    }

    /// Takes in the record that follows this one.
    pub fn extend(&mut self, next: &Self) {
        let span = self.span + next.span;
        let weight = if span > 0.0 { next.span / span } else { 0.0 };
        let sides = [
            (&mut self.client, &next.client),
            (&mut self.server, &next.server),
        ];
        for sides in sides {
            if let (Some(side), Some(next)) = sides {
                side.extend(next, weight);
            }
        }
        (self.second, self.span, self.phase) = (next.second, span, next.phase);
    }
}

impl SideSecond {
    /// Takes in the counts and the latencies of a record that ran beside this one, or after it.
    pub fn add_measured(&mut self, other: &Self) {
        self.counters += &other.counters;
        self.tls += &other.tls;
        let tallies = [
            (&mut self.drops, &other.drops),
            (&mut self.failures, &other.failures),
        ];
        for (tally, more) in tallies {
            for (reason, count) in more {
                *tally.entry(reason.clone()).or_default() += count;
            }
        }
        for (name, more) in &other.latency_us {
            let entry = self.latency_us.entry(name.clone());
            entry.and_modify(|it| it.widen(more)).or_insert(*more);
        }
        for (name, more) in &other.requests {
            *self.requests.entry(name.clone()).or_default() += more;
        }
    }

    /// `weight` is the share of their joint span that `next` has.
    fn extend(&mut self, next: &Self, weight: f64) {
        let mean = |(old, new): (f64, f64)| old + (new - old) * weight;
        self.add_measured(next);
        self.established = next.established;
        self.asked = Asked {
            rate: self.asked.rate.zip(next.asked.rate).map(mean),
            request_rate: (self.asked.request_rate.zip(next.asked.request_rate)).map(mean),
            connections: next.asked.connections,
            bandwidth: self.asked.bandwidth.zip(next.asked.bandwidth).map(mean),
        };
        for (busy, next) in self.busy.iter_mut().zip(&next.busy) {
            *busy = mean((*busy, *next));
        }
    }
}

impl Percentiles {
    /// Makes each percentile a bound on that of both sets of samples together.
    pub fn widen(&mut self, other: &Self) {
        *self = Self {
            count: self.count + other.count,
            min: self.min.min(other.min),
            p50: self.p50.max(other.p50),
            p90: self.p90.max(other.p90),
            p99: self.p99.max(other.p99),
            p999: self.p999.max(other.p999),
            max: self.max.max(other.max),
        };
    }
}

/// A run's records in bounded memory: whenever there are too many, neighbours are joined.
#[derive(Debug, Default)]
pub struct Series {
    records: Vec<Second>,
    /// Each record covers up to 2 to this power of seconds.
    halvings: u32,
    /// The most names that a record has had.
    names: usize,
}

impl Series {
    /// An hour with its ramps stays by the second.
    pub const MAX_RECORDS: usize = 4096;
    /// Records with many names are large, so fewer are kept: this many over the number of names.
    const MAX_NAMED: usize = 1 << 16;
    const MIN_RECORDS: usize = 16;

    pub fn push(&mut self, second: &Second) {
        let slot = |it: &Second| it.second.saturating_sub(1) >> self.halvings;
        match self.records.last_mut() {
            Some(last) if slot(last) == slot(second) => last.extend(second),
            _ => self.records.push(second.clone()),
        }
        let sides = (self.records.last().into_iter()).flat_map(|it| [&it.client, &it.server]);
        self.names = (self.names).max(sides.flatten().map(|it| it.requests.len()).sum());
        let room = Self::MAX_NAMED / self.names.max(1);
        if self.records.len() > room.clamp(Self::MIN_RECORDS, Self::MAX_RECORDS) {
            self.halvings += 1;
            let records = std::mem::take(&mut self.records);
            records.iter().for_each(|record| self.push(record));
        }
    }

    pub fn finish(self) -> Vec<Second> {
        self.records
    }
}

#[cfg(test)]
mod tests;
