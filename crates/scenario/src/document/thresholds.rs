//! The keys that a run is judged by.

use std::collections::BTreeMap;

use freshet_base::error::Result;

use super::{HOUR, unknown_key};
use crate::kinds::*;
use crate::section::{Field, Key, section};
use crate::syntax::{Node, Shape};

section! {
    Thresholds {
        /// The share of opened connections that may fail.
        max_failed: Key<Share>,
        /// The share of opened connections that may still be open when the ramp-down ends.
        max_left_open: Key<Share>,
        /// The share of transactions that may be lost with a failed connection.
        max_failed_transactions: Key<Share>,
        /// The share of opened connections that may be refused, or reset unexpectedly.
        max_resets: Key<Share>,
        /// The share of HTTP responses that may have a status outside `expect_status`.
        max_http_errors: Key<Share>,
        /// The share of sent packets that may be retransmissions.
        max_retransmits: Key<Share>,
        /// The share of the datagrams accounted for that may be lost.
        max_lost: Key<Share>,
        /// The share of connections opened for TLS that may fail by an alert, over a certificate, or
        /// in the handshake.
        max_tls_failures: Key<Share>,
        /// How far the connections established per second may be from `load.rate`.
        rate_tolerance: Key<Share>,
        /// How far the transactions per second may be from `load.request_rate`.
        request_rate_tolerance: Key<Share>,
        /// How far the connections held may be from `load.connections`.
        concurrency_tolerance: Key<Share>,
        /// How far goodput may be from `load.bandwidth`.
        bandwidth_tolerance: Key<Share>,
        /// How far the goodput of any second of the sustain phase may be from their mean.
        max_traffic_deviation: Key<Share>,
        /// How far the connections at the end of any such second may be from their mean.
        max_concurrency_deviation: Key<Share>,
        /// The fewest connections completed per second in the sustain phase.
        min_connections_per_second: Key<Rate>,
        /// The fewest transactions per second in the sustain phase.
        min_transactions_per_second: Key<Rate>,
        /// The fewest TLS handshakes finished per second in the sustain phase.
        min_tls_handshakes_per_second: Key<Rate>,
        /// The fewest bits of payload per second in the sustain phase.
        min_goodput: Key<BitRate>,
        /// Bounds on latency, such as `max_latency.connect.p99 = "5ms"`.
        max_latency: Latencies,
        /// Bounds on the transactions of one name, such as `requests.login.max_latency.p99 = "5ms"`.
        requests: ThresholdsByName,
    }
}

section! {
    Latencies {
        /// The round trips of TCP, and of a UDP stream's reports.
        rtt: Percentiles,
        /// From a connection's scheduled start until it is established.
        connect: Percentiles,
        /// From a connection's ClientHello until this side has finished its TLS handshake.
        tls_handshake: Percentiles,
        /// From a transaction's start until its response begins.
        first_byte: Percentiles,
        /// From a transaction's start until its response ends.
        transaction: Percentiles,
        /// A UDP stream's interarrival jitter (RFC 3550).
        jitter: Percentiles,
    }
}

section! {
    Percentiles {
        p50: Key<Span<1, HOUR>>,
        p90: Key<Span<1, HOUR>>,
        p99: Key<Span<1, HOUR>>,
        p999: Key<Span<1, HOUR>>,
        max: Key<Span<1, HOUR>>,
    }
}

section! {
    RequestThresholds {
        /// The share of its transactions that may be begun and never answered in full.
        max_failed_transactions: Key<Share>,
        /// The share of its HTTP responses that may have a status outside its `expect_status`.
        max_http_errors: Key<Share>,
        /// The fewest of its transactions per second in the sustain phase.
        min_transactions_per_second: Key<Rate>,
        /// Bounds on the time from its start until its response ends.
        max_latency: Percentiles,
    }
}

#[derive(Default, schemars::JsonSchema)]
#[schemars(transparent)]
pub struct ThresholdsByName(pub BTreeMap<String, RequestThresholds>);

impl Field for ThresholdsByName {
    fn assign(&mut self, node: &Node) -> Result<()> {
        if matches!(node.shape, Shape::Unset) {
            self.0.clear();
            return Ok(());
        }
        let entries = node.entries().map_err(|problem| {
            let hint = "this is a table of names, as in requests.NAME.max_latency.p99=5ms";
            node.source.error(format!("{problem}; {hint}"))
        })?;
        for (name, value) in entries {
            match value.shape {
                Shape::Unset => drop(self.0.remove(&name)),
                _ => self.0.entry(name).or_default().assign(&value)?,
            }
        }
        Ok(())
    }

    fn require_used(&self, notes: &mut Vec<String>) -> Result<()> {
        self.0.values().try_for_each(|it| it.require_used(notes))
    }
}
