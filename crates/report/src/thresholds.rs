//! Each threshold against the figure that it bounds.

use std::fmt;

use freshet_base::stats::Failure;
use freshet_scenario::{Latency, Metric, Percentile, Threshold, Variable};
use freshet_stats::{Percentiles, Second, is_unconfirmed, lost_share};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::demand::Demand;
use super::load::{self, connections_held};
use super::requests::Request;
use super::side::{Side, count, segments_sent};
use super::{statuses, steadiness, tls, work};
use crate::figures;
use crate::figures::{counted, exact, ratio};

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
    /// Only where the share alone does not tell: what it was made of, in words.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub detail: Option<String>,
}

impl Check {
    pub fn new(threshold: &Threshold, demand: &Demand, side: &Side, series: &[Second]) -> Self {
        let Threshold { metric, limit, .. } = *threshold;
        let (measured, detail) = match Threshold::split_request(unprefixed(&threshold.key)) {
            Some((name, _)) => {
                let request = side.details.requests.get(&name);
                (request.and_then(|it| measure_request(metric, it)), None)
            }
            None => match steadiness::swing(metric, demand, side, series) {
                Some((share, words)) => (share, Some(words)),
                None => (measure(metric, demand, side), detail(metric, demand, side)),
            },
        };
        let unit = match metric {
            Metric::Latency(..) => "us",
            Metric::Goodput => "bps",
            Metric::ConnectionsPerSecond
            | Metric::TransactionsPerSecond
            | Metric::TlsHandshakesPerSecond => "per_second",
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
            detail,
        }
    }

    /// `None` for a key that only a later version knows.
    pub fn metric(&self) -> Option<Metric> {
        let key = unprefixed(&self.key);
        if let Some((_, own)) = Threshold::split_request(key) {
            return request_metric(own);
        }
        Some(match key {
            "max_failed" if self.counts_left_open => Metric::FailedOrLeftOpen,
            "max_failed" => Metric::Failed,
            "max_left_open" => Metric::LeftOpen,
            "max_failed_transactions" => Metric::FailedTransactions,
            "max_resets" => Metric::Resets,
            "max_http_errors" => Metric::HttpErrors,
            "max_retransmits" => Metric::Retransmits,
            "max_lost" => Metric::Lost,
            "max_tls_failures" => Metric::TlsFailures,
            "rate_tolerance" => Metric::Deviation(Variable::Rate),
            "request_rate_tolerance" => Metric::Deviation(Variable::RequestRate),
            "concurrency_tolerance" => Metric::Deviation(Variable::Connections),
            "bandwidth_tolerance" => Metric::Deviation(Variable::Bandwidth),
            "max_traffic_deviation" => Metric::TrafficDeviation,
            "max_concurrency_deviation" => Metric::ConcurrencyDeviation,
            "min_connections_per_second" => Metric::ConnectionsPerSecond,
            "min_transactions_per_second" => Metric::TransactionsPerSecond,
            "min_tls_handshakes_per_second" => Metric::TlsHandshakesPerSecond,
            "min_goodput" => Metric::Goodput,
            key => {
                let (latency, percentile) = key.strip_prefix("max_latency.")?.split_once('.')?;
                Metric::Latency(
                    *Latency::ALL.iter().find(|it| it.name() == latency)?,
                    level(percentile)?,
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
        match &self.detail {
            _ if self.counts_left_open => figure + " failed or left open",
            Some(detail) => format!("{figure}: {detail}"),
            None => figure,
        }
    }
}

impl fmt::Display for Check {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (limit, measured) = (self.show_limit(), self.show_measured());
        write!(out, "{} is {limit}, measured {measured}", self.key)
    }
}

fn unprefixed(key: &str) -> &str {
    let key = key.trim_start_matches(SERVER);
    Threshold::split_step(key).map_or(key, |it| it.1)
}

fn level(name: &str) -> Option<Percentile> {
    Percentile::ALL.into_iter().find(|it| it.name() == name)
}

/// Of a key under `requests.NAME`.
fn request_metric(key: &str) -> Option<Metric> {
    Some(match key {
        "max_failed_transactions" => Metric::FailedTransactions,
        "max_http_errors" => Metric::HttpErrors,
        "min_transactions_per_second" => Metric::TransactionsPerSecond,
        _ => Metric::Latency(
            Latency::Transaction,
            level(key.strip_prefix("max_latency.")?)?,
        ),
    })
}

/// The overdue work that `metric` counts as failed.
fn overdue(metric: Metric, demand: &Demand, side: &Side) -> u64 {
    match metric {
        _ if demand.bounds_left_open => 0,
        Metric::Failed => work::overdue(side),
        Metric::FailedTransactions => work::overdue_transactions(side),
        _ => 0,
    }
}

fn detail(metric: Metric, demand: &Demand, side: &Side) -> Option<String> {
    if let Metric::Deviation(variable) = metric {
        let (kept, asked) = kept(variable, demand, side)?;
        return Some(figures::load_of(variable, kept, asked));
    }
    let counters = &side.totals.counters;
    let (failed, overdue) = (counters.connections_failed, overdue(metric, demand, side));
    match metric {
        Metric::Lost => Some(
            match (counters.datagrams_accounted, counters.datagrams_sent) {
                (0, 0) => "no datagram is accounted for".into(),
                (0, sent) => format!(
                    "of {} sent, none is accounted for",
                    counted(sent, "datagram")
                ),
                (all, _) => format!(
                    "{} of {}",
                    exact(counters.datagrams_lost),
                    counted(all, "datagram")
                ),
            },
        ),
        Metric::TlsFailures => {
            let [failed, abandoned] = [tls::failed, tls::abandoned].map(|it| tls::sum(side, it));
            let [failed, more] = [failed, abandoned].map(exact);
            (abandoned > 0)
                .then(|| format!("{failed} by an alert, and {more} more in the handshake"))
        }
        Metric::Goodput if is_unconfirmed(counters) => Some("nothing confirmed delivery".into()),
        _ => (overdue > 0)
            .then(|| format!("{} failed and {} overdue", exact(failed), exact(overdue))),
    }
}

fn measure(metric: Metric, demand: &Demand, side: &Side) -> Option<f64> {
    let (details, counters) = (&side.details, &side.totals.counters);
    let (opened, failed) = (counters.connections_opened, counters.connections_failed);
    let bad = failed + overdue(metric, demand, side);
    match metric {
        Metric::Failed => share(bad, opened),
        Metric::LeftOpen => share(counters.connections_open(), opened),
        Metric::FailedOrLeftOpen => share(failed + counters.connections_open(), opened),
        Metric::FailedTransactions => share(bad, bad + counters.transactions),
        Metric::Resets => share(
            count(&details.failures, Failure::Reset) + count(&details.failures, Failure::Refused),
            opened,
        ),
        Metric::HttpErrors => share(details.unexpected_responses(), details.responses()),
        Metric::Retransmits => share(counters.retransmits, segments_sent(counters)),
        Metric::Lost => lost_share(counters),
        Metric::TlsFailures => share(
            tls::sum(side, |it| tls::failed(it) + tls::abandoned(it)),
            tls::sum(side, |it| it.totals.connections_opened),
        ),
        Metric::Deviation(variable) => {
            kept(variable, demand, side).map(|(kept, asked)| (kept - asked).abs() / asked)
        }
        Metric::TrafficDeviation | Metric::ConcurrencyDeviation => None,
        Metric::ConnectionsPerSecond => Some(side.sustain.connections_per_second),
        Metric::TransactionsPerSecond => Some(side.sustain.transactions_per_second),
        Metric::TlsHandshakesPerSecond => side.sustain.tls_handshakes_per_second,
        Metric::Goodput => (!is_unconfirmed(counters)).then_some(side.sustain.goodput_bps),
        Metric::Latency(latency, percentile) => at(details.latency(latency)?, percentile),
    }
}

fn measure_request(metric: Metric, request: &Request) -> Option<f64> {
    let unfinished = request.transactions_unfinished;
    match metric {
        Metric::FailedTransactions => share(unfinished, unfinished + request.transactions),
        Metric::HttpErrors => share(
            request.unexpected_statuses.values().sum(),
            statuses::final_responses(&request.http_statuses),
        ),
        Metric::TransactionsPerSecond => Some(request.transactions_per_second),
        Metric::Latency(_, percentile) => at(request.sampled()?, percentile),
        _ => None,
    }
}

fn share(part: u64, whole: u64) -> Option<f64> {
    Some(ratio(part as f64, whole as f64))
}

fn at(samples: &Percentiles, percentile: Percentile) -> Option<f64> {
    let mut spread = figures::spread(samples).into_iter();
    Some(spread.find(|it| it.0 == percentile.name())?.1 as f64)
}

/// The load that was kept in the sustain phase, and the load that was asked.
fn kept(variable: Variable, demand: &Demand, side: &Side) -> Option<(f64, f64)> {
    let asked = demand.get(variable).filter(|&it| it > 0.0)?;
    let kept = match variable {
        Variable::Rate => asked * share_of_rate(asked, demand, side)?,
        Variable::RequestRate => {
            asked * (1.0 - load::request_rate(asked, demand, side).attainment.shortfall)
        }
        Variable::Connections => connections_held(demand, side) as f64,
        Variable::Bandwidth => load::bandwidth_carried(side),
    };
    Some((kept, asked))
}

/// Of the connections that were due in the sustain phase, the share that was opened and done.
fn share_of_rate(asked: f64, demand: &Demand, side: &Side) -> Option<f64> {
    let (totals, sustain) = (&side.totals.counters, &side.sustain);
    let opened = sustain.counters.connections_opened;
    let earlier = totals.connections_opened.saturating_sub(opened);
    let left = demand.total.unwrap_or(u64::MAX).saturating_sub(earlier);
    let due = (asked * sustain.seconds).min(left as f64);
    // Connections come whole, so either count next to a fraction is on time.
    let due = (opened as f64).clamp(due.floor(), due.ceil());
    let undone = load::undone(side, work::lost(side));
    (asked * sustain.seconds > 0.0 && left > 0).then(|| match due > 0.0 {
        true => opened.saturating_sub(undone) as f64 / due,
        false => 1.0,
    })
}
