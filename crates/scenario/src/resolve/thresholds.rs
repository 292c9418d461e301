//! Thresholds, each kept only where the run measures its figure.

use crate::document::{Latencies, Thresholds};
use crate::{Latency, Metric, Percentile, Protocol, Role, Scenario, Threshold, Variable};

const NO_TRANSACTIONS: &str = "only the workloads rr and http have transactions";

/// What the side that the result describes does.
struct Side {
    is_client: bool,
    has_transactions: bool,
    has_http: bool,
}

impl Side {
    fn of(scenario: &Scenario) -> Self {
        let role = scenario.leading_role();
        let any = |wanted: fn(&Protocol) -> bool| {
            (scenario.populations.iter()).any(|p| p.role() == role && wanted(&p.workload.protocol))
        };
        Self {
            is_client: role == Role::Client,
            has_transactions: any(|protocol| !matches!(protocol, Protocol::Bulk { .. })),
            has_http: any(|protocol| matches!(protocol, Protocol::Http(..))),
        }
    }
}

pub fn resolve(keys: &Thresholds, scenario: &Scenario) -> Vec<Threshold> {
    let (side, load) = (Side::of(scenario), &scenario.load);
    let mut thresholds = Vec::new();
    macro_rules! add {
        ($key:ident, $metric:expr) => {
            add!($key, $metric, true, "")
        };
        ($key:ident, $metric:expr, $matters:expr, $otherwise:expr) => {
            thresholds.extend(
                keys.$key
                    .get_if($matters, $otherwise)
                    .map(|limit| Threshold {
                        key: stringify!($key).into(),
                        metric: $metric,
                        limit: limit as f64,
                    }),
            )
        };
    }
    let closed_loop = load.connections.is_some() && load.rate.is_none();
    add!(max_failed, Metric::Failed);
    add!(max_left_open, Metric::LeftOpen);
    add!(
        max_failed_transactions,
        Metric::FailedTransactions,
        side.has_transactions,
        NO_TRANSACTIONS
    );
    add!(max_resets, Metric::Resets);
    add!(
        max_http_errors,
        Metric::HttpErrors,
        side.has_http && side.is_client,
        "only an http client meets errors"
    );
    add!(max_retransmits, Metric::Retransmits);
    add!(
        rate_tolerance,
        Metric::Deviation(Variable::Rate),
        load.rate.is_some(),
        "no rate is set"
    );
    add!(
        concurrency_tolerance,
        Metric::Deviation(Variable::Connections),
        closed_loop,
        "only a client with no rate holds a number of connections"
    );
    add!(
        bandwidth_tolerance,
        Metric::Deviation(Variable::Bandwidth),
        load.bandwidth.is_some(),
        "no bandwidth is set"
    );
    add!(min_connections_per_second, Metric::ConnectionsPerSecond);
    add!(
        min_transactions_per_second,
        Metric::TransactionsPerSecond,
        side.has_transactions,
        NO_TRANSACTIONS
    );
    add!(min_goodput, Metric::Goodput);
    thresholds.extend(latencies(&keys.max_latency, &side));
    thresholds
}

fn latencies(keys: &Latencies, side: &Side) -> Vec<Threshold> {
    let asks = side.is_client && side.has_transactions;
    let why = match side.is_client {
        true => NO_TRANSACTIONS,
        false => "only a client measures this",
    };
    let tables = [
        ("rtt", Latency::Rtt, &keys.rtt, true),
        ("connect", Latency::Connect, &keys.connect, side.is_client),
        ("first_byte", Latency::FirstByte, &keys.first_byte, asks),
        ("transaction", Latency::Transaction, &keys.transaction, asks),
    ];
    let mut thresholds = Vec::new();
    for (name, latency, table, matters) in tables {
        let keys = [&table.p50, &table.p90, &table.p99, &table.p999, &table.max];
        for (percentile, key) in Percentile::ALL.into_iter().zip(keys) {
            thresholds.extend(key.get_if(matters, why).map(|limit| Threshold {
                key: format!("max_latency.{name}.{}", percentile.name()),
                metric: Metric::Latency(latency, percentile),
                limit: limit.as_micros() as f64,
            }));
        }
    }
    thresholds
}
