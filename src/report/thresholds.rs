//! Each threshold against the figure that it bounds.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::demand::Demand;
use super::load::connections_held;
use super::side::{Side, count};
use crate::figures::{self, ratio};
use crate::scenario::{Latency, Metric, Percentile, Threshold, Variable};
use crate::stats::Failure;

/// Begins the key of a server's threshold, in a result that was merged with its clients'.
pub const SERVER: &str = "server.";

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Check {
    /// Its key under the scenario's `thresholds`.
    pub key: String,
    pub limit: f64,
    /// Null if the run gave no sample.
    pub measured: Option<f64>,
    /// `share`, `us`, `bps` or `per_second`.
    pub unit: String,
    pub passed: bool,
    /// Only in a search's trial, where connections left open count as failed.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub counts_left_open: bool,
}

impl Check {
    pub fn new(threshold: &Threshold, demand: &Demand, side: &Side) -> Self {
        let Threshold { metric, limit, .. } = *threshold;
        let measured = measure(metric, demand, side);
        let unit = match metric {
            Metric::Latency(..) => "us",
            Metric::Goodput => "bps",
            Metric::ConnectionsPerSecond | Metric::TransactionsPerSecond => "per_second",
            _ => "share",
        };
        Self {
            key: threshold.key.clone(),
            limit,
            measured,
            unit: unit.into(),
            // What was not measured has not passed.
            passed: measured.is_some_and(|value| match metric.is_floor() {
                true => value >= limit,
                false => value <= limit,
            }),
            counts_left_open: metric == Metric::FailedOrLeftOpen,
        }
    }

    /// `None` for a key that only a later version knows.
    pub fn metric(&self) -> Option<Metric> {
        Some(match self.key.trim_start_matches(SERVER) {
            "max_failed" if self.counts_left_open => Metric::FailedOrLeftOpen,
            "max_failed" => Metric::Failed,
            "max_left_open" => Metric::LeftOpen,
            "max_failed_transactions" => Metric::FailedTransactions,
            "max_resets" => Metric::Resets,
            "max_http_errors" => Metric::HttpErrors,
            "max_retransmits" => Metric::Retransmits,
            "rate_tolerance" => Metric::Deviation(Variable::Rate),
            "concurrency_tolerance" => Metric::Deviation(Variable::Connections),
            "bandwidth_tolerance" => Metric::Deviation(Variable::Bandwidth),
            "min_connections_per_second" => Metric::ConnectionsPerSecond,
            "min_transactions_per_second" => Metric::TransactionsPerSecond,
            "min_goodput" => Metric::Goodput,
            key => {
                let (latency, percentile) = key.strip_prefix("max_latency.")?.split_once('.')?;
                Metric::Latency(
                    *Latency::ALL.iter().find(|it| it.name() == latency)?,
                    *Percentile::ALL.iter().find(|it| it.name() == percentile)?,
                )
            }
        })
    }

    pub fn is_floor(&self) -> bool {
        self.metric().is_some_and(Metric::is_floor)
    }

    pub fn show_limit(&self) -> String {
        figures::in_unit(&self.unit, self.limit)
    }

    pub fn show_measured(&self) -> String {
        let figure = self.measured.map(|it| figures::in_unit(&self.unit, it));
        let figure = figure.unwrap_or("no sample".into());
        match self.counts_left_open {
            true => figure + " failed or left open",
            false => figure,
        }
    }
}

impl fmt::Display for Check {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (limit, measured) = (self.show_limit(), self.show_measured());
        write!(out, "{} is {limit}, measured {measured}", self.key)
    }
}

fn measure(metric: Metric, demand: &Demand, side: &Side) -> Option<f64> {
    let (details, counters) = (&side.details, &side.totals.counters);
    let share = |part: u64, whole: u64| Some(ratio(part as f64, whole as f64));
    let (opened, failed) = (counters.connections_opened, counters.connections_failed);
    let responses_from = |least: u16| {
        let is_counted = |code: &str| code.parse().is_ok_and(|code: u16| code >= least);
        let counted = details.http_statuses.iter().filter(|it| is_counted(it.0));
        counted.map(|it| it.1).sum()
    };
    match metric {
        Metric::Failed => share(failed, opened),
        Metric::LeftOpen => share(counters.connections_open(), opened),
        Metric::FailedOrLeftOpen => share(failed + counters.connections_open(), opened),
        Metric::FailedTransactions => share(failed, failed + counters.transactions),
        Metric::Resets => share(
            count(&details.failures, Failure::Reset) + count(&details.failures, Failure::Refused),
            opened,
        ),
        Metric::HttpErrors => share(responses_from(400), responses_from(200)),
        Metric::Retransmits => share(counters.retransmits, counters.packets_sent),
        Metric::Deviation(variable) => deviation(variable, demand, side),
        Metric::ConnectionsPerSecond => Some(side.sustain.connections_per_second),
        Metric::TransactionsPerSecond => Some(side.sustain.transactions_per_second),
        Metric::Goodput => Some(side.sustain.goodput_bps),
        Metric::Latency(latency, percentile) => {
            let (_, samples) = details.sampled().find(|it| it.0 == latency.name())?;
            let mut spread = figures::spread(samples).into_iter();
            Some(spread.find(|it| it.0 == percentile.name())?.1 as f64)
        }
    }
}

/// How far the sustain phase was from the load asked, as a share of that load.
fn deviation(variable: Variable, demand: &Demand, side: &Side) -> Option<f64> {
    let asked = demand.get(variable)?;
    let sustain = &side.sustain;
    let (expected, measured) = match variable {
        Variable::Rate => {
            let earlier = side.totals.counters.connections_opened;
            let earlier = earlier.saturating_sub(sustain.counters.connections_opened);
            let left = demand.total.unwrap_or(u64::MAX).saturating_sub(earlier);
            let due = (asked * sustain.seconds).min(left as f64);
            (due, sustain.counters.connections_established as f64)
        }
        Variable::Connections => (asked, connections_held(demand, side) as f64),
        Variable::Bandwidth => (asked, sustain.goodput_bps),
    };
    (expected > 0.0).then(|| (measured - expected).abs() / expected)
}
