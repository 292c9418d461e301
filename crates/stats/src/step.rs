//! What was measured in one step, as the difference between two copies of a worker's measurements.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::{
    Latencies, Measurements, PopulationMeasurements, RequestMeasurements, Sustain, TlsMeasurements,
};

impl Measurements {
    /// What has been measured in the `span` since it was `earlier`, as if that were a run of its own
    /// with only a sustain phase. Connections that were open then count as opened and established
    /// in its totals, with any TLS handshake that they had finished, so that each one that ends is a
    /// share of those.
    pub fn since(&self, earlier: &Self, span: Duration) -> Self {
        let nothing = PopulationMeasurements::default();
        let populations = self.populations.iter().map(|(index, it)| {
            (
                *index,
                it.since(earlier.populations.get(index).unwrap_or(&nothing)),
            )
        });
        Self {
            all: self.all.since(&earlier.all),
            populations: populations.collect(),
            drops: self.drops.since(&earlier.drops),
            sustain: Sustain {
                span,
                ring_full: self
                    .sustain
                    .ring_full
                    .saturating_sub(earlier.sustain.ring_full),
                counters: &self.all.counters - &earlier.all.counters,
                ..self.sustain
            },
            connections_scheduled: match self.connections_scheduled {
                0 => 0,
                all => {
                    all.saturating_sub(earlier.connections_scheduled)
                        + earlier.all.counters.connections_open()
                }
            },
            transactions_scheduled: (self.transactions_scheduled)
                .saturating_sub(earlier.transactions_scheduled),
            transactions_unsent: (self.transactions_unsent)
                .saturating_sub(earlier.transactions_unsent),
            first_lifetime: self.first_lifetime,
            held_back: self.held_back.since(&earlier.held_back),
            timer_lateness: self.timer_lateness.since(&earlier.timer_lateness),
            ..Self::default()
        }
    }
}

impl PopulationMeasurements {
    fn since(&self, earlier: &Self) -> Self {
        let mut counters = &self.counters - &earlier.counters;
        let (then, open) = (&earlier.counters, earlier.counters.connections_open());
        counters.connections_opened += open;
        counters.connections_established += open;
        if then.tls_handshakes > 0 {
            let ended = then.tls_handshakes + then.tls_unfinished;
            let under_way = then.connections_established.saturating_sub(ended);
            counters.tls_handshakes += open.saturating_sub(under_way);
        }
        let requests = self.requests.iter().zip(&earlier.requests);
        Self {
            counters,
            failures: self.failures.since(&earlier.failures),
            latency: self.latency.since(&earlier.latency),
            connection_bytes: self.connection_bytes.since(&earlier.connection_bytes),
            statuses: statuses_since(&self.statuses, &earlier.statuses),
            requests: requests.map(|(now, earlier)| now.since(earlier)).collect(),
            first_mismatch: None,
            tls: self.tls.since(&earlier.tls),
        }
    }
}

impl Latencies {
    fn since(&self, earlier: &Self) -> Self {
        let mut gained = self.clone();
        for (now, (_, earlier)) in gained.each_mut().into_iter().zip(earlier.named()) {
            *now = now.since(earlier);
        }
        gained
    }
}

impl RequestMeasurements {
    fn since(&self, earlier: &Self) -> Self {
        let transactions = self.transactions - earlier.transactions;
        Self {
            transactions,
            unfinished: self.unfinished - earlier.unfinished,
            latency: self.latency.since(&earlier.latency),
            statuses: statuses_since(&self.statuses, &earlier.statuses),
            in_ramp_up: 0,
            in_sustain: transactions,
        }
    }
}

impl TlsMeasurements {
    fn since(&self, earlier: &Self) -> Self {
        let mut negotiated = self.negotiated.clone();
        for (agreed, count) in &mut negotiated {
            let known = earlier.negotiated.iter().find(|it| it.0 == *agreed);
            *count -= known.map_or(0, |it| it.1);
        }
        negotiated.retain(|it| it.1 > 0);
        let alerts = |now: &BTreeMap<String, u64>, earlier: &BTreeMap<String, u64>| {
            let gained = |(name, count): (&String, &u64)| {
                (name.clone(), count - earlier.get(name).unwrap_or(&0))
            };
            now.iter().map(gained).filter(|it| it.1 > 0).collect()
        };
        Self {
            negotiated,
            alerts_sent: alerts(&self.alerts_sent, &earlier.alerts_sent),
            alerts_received: alerts(&self.alerts_received, &earlier.alerts_received),
            first_failure: (self.first_failure.clone()).filter(|_| earlier.first_failure.is_none()),
            keylog_error: None,
        }
    }
}

fn statuses_since(now: &[u64; 1000], earlier: &[u64; 1000]) -> Box<[u64; 1000]> {
    Box::new(std::array::from_fn(|status| now[status] - earlier[status]))
}
