//! Thresholds, each kept only where the run measures its figure.

use std::collections::BTreeMap;

use freshet_base::error::Result;

use super::error_at;
use crate::document::{Document, Latencies, Percentiles, RequestThresholds, Thresholds};
use crate::syntax::{quote, suggest};
use crate::{
    Latency, Level, Metric, Percentile, Population, Protocol, Role, Scenario, Threshold, Transport,
    Variable, request_key, step_key,
};

const NO_TRANSACTIONS: &str = "only the workloads rr and http have transactions";
const NO_HTTP: &str = "only an http client meets errors";
const NO_CLIENT: &str = "only a client measures this";
const NO_TCP: &str = "only TCP measures this";
const NO_TLS: &str = "only TLS measures this";
const NO_STREAM: &str = "only the workload bulk over UDP has jitter";
const NO_LOSS: &str = "only a UDP client, or the server of a UDP stream, counts lost datagrams";

/// What the side that the result describes does.
struct Side<'a> {
    is_client: bool,
    has_transactions: bool,
    has_http: bool,
    has_tcp: bool,
    has_tls: bool,
    has_udp: bool,
    has_udp_stream: bool,
    /// Its transactions' names, each with whether it has HTTP's statuses.
    names: BTreeMap<&'a str, bool>,
}

impl<'a> Side<'a> {
    fn of(scenario: &'a Scenario) -> Self {
        let role = scenario.leading_role();
        let members = || (scenario.populations.iter()).filter(move |it| it.role() == role);
        let is_http = |it: &Population| matches!(it.workload.protocol, Protocol::Http(..));
        let is_bulk = |it: &Population| matches!(it.workload.protocol, Protocol::Bulk { .. });
        let mut names = BTreeMap::new();
        for population in members() {
            for named in &population.workload.named {
                *names.entry(named.name.as_str()).or_default() |= is_http(population);
            }
        }
        Self {
            is_client: role == Role::Client,
            has_transactions: members().any(|it| !is_bulk(it)),
            has_http: members().any(is_http),
            has_tcp: members().any(|it| it.uses(Transport::Tcp)),
            has_tls: members().any(|it| it.workload.tls.is_some()),
            has_udp: members().any(|it| it.uses(Transport::Udp)),
            has_udp_stream: members().any(|it| is_bulk(it) && it.uses(Transport::Udp)),
            names,
        }
    }
}

/// The threshold that a key gives, if it is set. It is refused where it does not matter.
macro_rules! bound {
    ($keys:ident.$key:ident, $metric:expr) => {
        bound!($keys.$key, $metric, true, "")
    };
    ($keys:ident.$key:ident, $metric:expr, $matters:expr, $otherwise:expr) => {
        ($keys.$key.get_if($matters, $otherwise)).map(|limit| Threshold {
            key: stringify!($key).into(),
            metric: $metric,
            limit: limit as f64,
        })
    };
}

pub fn resolve(document: &Document, scenario: &Scenario) -> Result<Vec<Threshold>> {
    let side = &Side::of(scenario);
    let mut all = of_table(&document.thresholds, side, Level::of(&scenario.load), false)?;
    let steps = document.load.step.peek().iter().zip(&scenario.steps);
    for (index, (keys, step)) in steps.enumerate() {
        let own = of_table(&keys.thresholds, side, step.level, true)?;
        all.extend(own.into_iter().map(|it| Threshold {
            key: step_key(index, &it.key),
            ..it
        }));
    }
    Ok(all)
}

fn of_table(keys: &Thresholds, side: &Side, load: Level, is_step: bool) -> Result<Vec<Threshold>> {
    let has = |kind| load.without_cap().get(kind) > Some(0.0);
    let bounds = [
        bound!(keys.max_failed, Metric::Failed),
        bound!(
            keys.max_left_open,
            Metric::LeftOpen,
            !is_step,
            "only the end of the run leaves connections open"
        ),
        bound!(
            keys.max_failed_transactions,
            Metric::FailedTransactions,
            side.has_transactions,
            NO_TRANSACTIONS
        ),
        bound!(
            keys.max_resets,
            Metric::Resets,
            side.has_tcp || side.is_client,
            "nothing refuses or resets a UDP server"
        ),
        bound!(
            keys.max_http_errors,
            Metric::HttpErrors,
            side.has_http && side.is_client,
            NO_HTTP
        ),
        bound!(
            keys.max_retransmits,
            Metric::Retransmits,
            side.has_tcp,
            NO_TCP
        ),
        bound!(
            keys.max_lost,
            Metric::Lost,
            side.has_udp_stream || (side.has_udp && side.is_client),
            NO_LOSS
        ),
        bound!(
            keys.max_tls_failures,
            Metric::TlsFailures,
            side.has_tls,
            NO_TLS
        ),
        bound!(
            keys.rate_tolerance,
            Metric::Deviation(Variable::Rate),
            has(Variable::Rate),
            "no rate is set"
        ),
        bound!(
            keys.request_rate_tolerance,
            Metric::Deviation(Variable::RequestRate),
            has(Variable::RequestRate),
            "no request rate is set"
        ),
        bound!(
            keys.concurrency_tolerance,
            Metric::Deviation(Variable::Connections),
            has(Variable::Connections),
            "only a client with no rate holds a number of connections"
        ),
        bound!(
            keys.bandwidth_tolerance,
            Metric::Deviation(Variable::Bandwidth),
            has(Variable::Bandwidth),
            "no bandwidth is set"
        ),
        bound!(keys.max_traffic_deviation, Metric::TrafficDeviation),
        bound!(keys.max_concurrency_deviation, Metric::ConcurrencyDeviation),
        bound!(
            keys.min_connections_per_second,
            Metric::ConnectionsPerSecond
        ),
        bound!(
            keys.min_transactions_per_second,
            Metric::TransactionsPerSecond,
            side.has_transactions,
            NO_TRANSACTIONS
        ),
        bound!(
            keys.min_tls_handshakes_per_second,
            Metric::TlsHandshakesPerSecond,
            side.has_tls,
            NO_TLS
        ),
        bound!(keys.min_goodput, Metric::Goodput),
    ];
    let mut thresholds = Vec::from_iter(bounds.into_iter().flatten());
    thresholds.extend(latencies(&keys.max_latency, side));
    for (name, keys) in &keys.requests.0 {
        thresholds.extend(of_name(name, keys, side)?);
    }
    Ok(thresholds)
}

fn latencies(keys: &Latencies, side: &Side<'_>) -> Vec<Threshold> {
    let asks = match side.is_client {
        true => (side.has_transactions, NO_TRANSACTIONS),
        false => (false, NO_CLIENT),
    };
    let connects = match side.is_client {
        true => (side.has_tcp, "UDP has no handshake"),
        false => (false, NO_CLIENT),
    };
    let times_trips = (
        side.has_tcp || (side.has_udp_stream && side.is_client),
        "only TCP, and the client of a UDP stream, time round trips",
    );
    let tables = [
        (Latency::Rtt, &keys.rtt, times_trips),
        (Latency::Connect, &keys.connect, connects),
        (
            Latency::TlsHandshake,
            &keys.tls_handshake,
            (side.has_tls, NO_TLS),
        ),
        (Latency::FirstByte, &keys.first_byte, asks),
        (Latency::Transaction, &keys.transaction, asks),
        (
            Latency::Jitter,
            &keys.jitter,
            (side.has_udp_stream, NO_STREAM),
        ),
    ];
    let each = tables.into_iter().flat_map(|(latency, table, matters)| {
        let key = format!("max_latency.{}", latency.name());
        levels(&key, latency, table, matters)
    });
    each.collect()
}

/// The thresholds in the table at `key`.
fn levels(
    key: &str,
    latency: Latency,
    table: &Percentiles,
    (matters, otherwise): (bool, &'static str),
) -> Vec<Threshold> {
    let limits = [&table.p50, &table.p90, &table.p99, &table.p999, &table.max];
    let each = Percentile::ALL.into_iter().zip(limits);
    Vec::from_iter(each.filter_map(|(percentile, limit)| {
        Some(Threshold {
            key: format!("{key}.{}", percentile.name()),
            metric: Metric::Latency(latency, percentile),
            limit: limit.get_if(matters, otherwise)?.as_micros() as f64,
        })
    }))
}

fn of_name(name: &str, keys: &RequestThresholds, side: &Side<'_>) -> Result<Vec<Threshold>> {
    let Some(&has_http) = side.names.get(name) else {
        let hint = match Vec::from_iter(side.names.keys().copied()) {
            none if none.is_empty() => "give a request or a script's step that `name`".into(),
            names => suggest(name, &names),
        };
        let role = if side.is_client {
            Role::Client
        } else {
            Role::Server
        };
        let (role, name) = (role.name(), quote(name));
        let problem = format!("the {role} has no transaction named {name}: {hint}");
        return Err(error_at(&keys.source, problem));
    };
    let bounds = [
        bound!(
            keys.max_failed_transactions,
            Metric::FailedTransactions,
            side.is_client,
            NO_CLIENT
        ),
        bound!(
            keys.max_http_errors,
            Metric::HttpErrors,
            has_http && side.is_client,
            NO_HTTP
        ),
        bound!(
            keys.min_transactions_per_second,
            Metric::TransactionsPerSecond
        ),
    ];
    let (table, matters) = (&keys.max_latency, (side.is_client, NO_CLIENT));
    let latencies = levels("max_latency", Latency::Transaction, table, matters);
    let all = bounds.into_iter().flatten().chain(latencies);
    Ok(Vec::from_iter(all.map(|it| Threshold {
        key: request_key(name, &it.key),
        ..it
    })))
}

#[cfg(test)]
mod tests;
