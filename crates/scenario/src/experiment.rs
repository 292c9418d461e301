//! A scenario together with what its result is judged by.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::syntax::key;
use super::{Load, Op, Population, Protocol, Role, Scenario, Transport};

#[derive(Debug, Clone, PartialEq)]
pub struct Experiment {
    pub scenario: Scenario,
    pub thresholds: Vec<Threshold>,
    pub search: Option<Search>,
    /// A line for each key that was accepted although it has no effect here.
    pub notes: Vec<String>,
}

impl Experiment {
    /// What a search that was given no threshold holds its trials to, where a datagram's loss would
    /// show: none may be lost, as in RFC 2544 26.1.
    pub fn default_criterion(&self) -> Option<Threshold> {
        let mut clients = (self.scenario.populations.iter()).filter(|it| it.role() == Role::Client);
        (self.thresholds.is_empty() && clients.any(awaits_datagrams)).then(|| Threshold {
            key: "max_lost".into(),
            metric: Metric::Lost,
            limit: 0.0,
        })
    }
}

fn awaits_datagrams(client: &Population) -> bool {
    let Protocol::Script(script) = &client.workload.protocol else {
        return client.uses(Transport::Udp);
    };
    script.conversations.iter().any(|it| {
        let ops = script.ops[it.start as usize..].iter();
        let mut own = ops.take_while(|op| !matches!(op, Op::End { .. }));
        it.service.transport == Transport::Udp && own.any(|op| matches!(op, Op::Hear(..)))
    })
}

/// A bound on one figure of a result.
#[derive(Debug, Clone, PartialEq)]
pub struct Threshold {
    /// Its key under `thresholds`.
    pub key: String,
    pub metric: Metric,
    /// A share from 0 to 1, a number a second, or microseconds.
    pub limit: f64,
}

impl Threshold {
    /// Of a key from [`request_key`], the name and the key under it.
    pub fn split_request(key: &str) -> Option<(String, &str)> {
        let (name, own) = key::split_first(key.strip_prefix("requests.")?);
        Some((name, own?))
    }

    /// Of a key from [`step_key`], the step's index and the key under it.
    pub fn split_step(key: &str) -> Option<(usize, &str)> {
        let (number, own) = key.strip_prefix("step.")?.split_once('.')?;
        Some((number.parse::<usize>().ok()?.checked_sub(1)?, own))
    }
}

/// `requests.NAME.KEY`, with the name in quotes unless it is one word.
pub fn request_key(name: &str, key: &str) -> String {
    format!("requests.{}.{key}", key::part(name))
}

/// `step.N.KEY`, where N is from 1.
pub fn step_key(index: usize, key: &str) -> String {
    format!("step.{}.{key}", index + 1)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Metric {
    Failed,
    LeftOpen,
    /// What `max_failed` bounds in a search that has no `max_left_open`.
    FailedOrLeftOpen,
    FailedTransactions,
    Resets,
    HttpErrors,
    Retransmits,
    /// Of the datagrams that are accounted for.
    Lost,
    /// Of the connections that were opened for TLS.
    TlsFailures,
    /// How far the load achieved is from the load asked.
    Deviation(Variable),
    /// How far a second of the sustain phase is from their mean.
    TrafficDeviation,
    ConcurrencyDeviation,
    ConnectionsPerSecond,
    TransactionsPerSecond,
    TlsHandshakesPerSecond,
    Goodput,
    Latency(Latency, Percentile),
}

impl Metric {
    /// Whether a threshold on it is the least allowed, and not the most.
    pub fn is_floor(self) -> bool {
        matches!(
            self,
            Self::ConnectionsPerSecond
                | Self::TransactionsPerSecond
                | Self::TlsHandshakesPerSecond
                | Self::Goodput
        )
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Latency {
    Rtt,
    Connect,
    TlsHandshake,
    FirstByte,
    Transaction,
    Jitter,
}

impl Latency {
    pub const ALL: [Self; 6] = [
        Self::Rtt,
        Self::Connect,
        Self::TlsHandshake,
        Self::FirstByte,
        Self::Transaction,
        Self::Jitter,
    ];

    /// Those that a run reports.
    pub fn reported(has_udp: bool, has_tls: bool) -> impl Iterator<Item = Self> {
        Self::ALL.into_iter().filter(move |it| match it {
            Self::TlsHandshake => has_tls,
            Self::Jitter => has_udp,
            _ => true,
        })
    }

    pub fn name(self) -> &'static str {
        [
            "rtt",
            "connect",
            "tls_handshake",
            "first_byte",
            "transaction",
            "jitter",
        ][self as usize]
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Percentile {
    P50,
    P90,
    P99,
    P999,
    Max,
}

impl Percentile {
    pub const ALL: [Self; 5] = [Self::P50, Self::P90, Self::P99, Self::P999, Self::Max];

    pub fn name(self) -> &'static str {
        ["p50", "p90", "p99", "p999", "max"][self as usize]
    }

    pub fn quantile(self) -> f64 {
        [0.5, 0.9, 0.99, 0.999, 1.0][self as usize]
    }
}

/// One of the ways to ask for load.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Variable {
    Rate,
    Connections,
    Bandwidth,
    RequestRate,
}

impl Variable {
    pub const ALL: [Self; 4] = [
        Self::Rate,
        Self::Connections,
        Self::Bandwidth,
        Self::RequestRate,
    ];

    /// Its key under `load`.
    pub fn name(self) -> &'static str {
        ["rate", "connections", "bandwidth", "request_rate"][self as usize]
    }

    pub fn get(self, load: &Load) -> Option<f64> {
        match self {
            Self::Rate => load.rate,
            Self::RequestRate => load.request_rate,
            Self::Connections => load.connections.map(|count| count as f64),
            Self::Bandwidth => load.bandwidth.map(|bits| bits as f64),
        }
    }

    pub fn set(self, load: &mut Load, value: f64) {
        match self {
            Self::Rate => load.rate = Some(value),
            Self::RequestRate => load.request_rate = Some(value),
            Self::Connections => load.connections = Some(value as u64),
            Self::Bandwidth => load.bandwidth = Some(value as u64),
        }
    }
}

/// The scenario's own load is the first trial.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Search {
    pub vary: Variable,
    /// At least 1, and below `max`.
    pub min: u64,
    pub max: u64,
    /// A share above zero.
    pub precision: f64,
    pub settle: Duration,
    /// What the pause may grow to, for a device that has not recovered. At least `settle`.
    pub max_settle: Duration,
}
