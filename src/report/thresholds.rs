//! Each threshold against the figure that it bounds.

use std::fmt;

use super::figures::{self, Rates, ratio};
use super::load::connections_held;
use crate::scenario::{Latency, Metric, Scenario, Threshold, Variable};
use crate::stats::{Failure, Measurements};

#[derive(Debug, Clone, PartialEq)]
pub struct Check {
    pub threshold: Threshold,
    /// `None` if the run gave no sample.
    pub measured: Option<f64>,
}

impl Check {
    pub fn new(threshold: &Threshold, scenario: &Scenario, side: &Measurements) -> Self {
        Self {
            threshold: threshold.clone(),
            measured: measure(threshold.metric, scenario, side),
        }
    }

    /// What was not measured has not passed.
    pub fn passed(&self) -> bool {
        let Threshold { metric, limit, .. } = self.threshold;
        (self.measured).is_some_and(|value| match metric.is_floor() {
            true => value >= limit,
            false => value <= limit,
        })
    }

    /// The unit of the limit and the measured figure in a result.
    pub fn unit(&self) -> &'static str {
        self.style().0
    }

    fn style(&self) -> (&'static str, fn(f64) -> String) {
        match self.threshold.metric {
            Metric::Latency(..) => ("us", figures::micros),
            Metric::Goodput => ("bps", figures::bit_rate),
            Metric::ConnectionsPerSecond | Metric::TransactionsPerSecond => {
                ("per_second", |rate| figures::rounded(rate) + "/s")
            }
            _ => ("share", figures::percent),
        }
    }
}

impl fmt::Display for Check {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let show = self.style().1;
        let Threshold { key, limit, .. } = &self.threshold;
        let measured = self.measured.map_or("no sample".into(), show);
        write!(out, "{key} is {}, measured {measured}", show(*limit))?;
        match self.threshold.metric {
            Metric::FailedOrLeftOpen => out.write_str(" failed or left open"),
            _ => Ok(()),
        }
    }
}

fn measure(metric: Metric, scenario: &Scenario, side: &Measurements) -> Option<f64> {
    let (all, counters) = (&side.all, &side.all.counters);
    let share = |part: u64, whole: u64| Some(ratio(part as f64, whole as f64));
    let (opened, failed) = (counters.connections_opened, counters.connections_failed);
    let rates = Rates::of(&side.sustain);
    match metric {
        Metric::Failed => share(failed, opened),
        Metric::LeftOpen => share(counters.connections_open(), opened),
        Metric::FailedOrLeftOpen => share(failed + counters.connections_open(), opened),
        Metric::FailedTransactions => share(failed, failed + counters.transactions),
        Metric::Resets => share(
            all.failures[Failure::Reset] + all.failures[Failure::Refused],
            opened,
        ),
        Metric::HttpErrors => share(
            all.statuses[400..].iter().sum(),
            all.statuses[200..].iter().sum(),
        ),
        Metric::Retransmits => share(counters.retransmits, counters.packets_sent),
        Metric::Deviation(variable) => deviation(variable, scenario, side),
        Metric::ConnectionsPerSecond => Some(rates.completed),
        Metric::TransactionsPerSecond => Some(rates.transactions),
        Metric::Goodput => Some(rates.goodput),
        Metric::Latency(latency, percentile) => {
            let samples = match latency {
                Latency::Rtt => &all.latency.rtt,
                Latency::Connect => &all.latency.connect,
                Latency::FirstByte => &all.latency.first_byte,
                Latency::Transaction => &all.latency.transaction,
            };
            let value = figures::percentile(samples, percentile) as f64;
            (!samples.histogram().is_empty()).then_some(value)
        }
    }
}

/// How far the sustain phase was from the load asked, as a share of that load.
fn deviation(variable: Variable, scenario: &Scenario, side: &Measurements) -> Option<f64> {
    let asked = variable.get(&scenario.load)?;
    let sustain = &side.sustain;
    let (expected, measured) = match variable {
        Variable::Rate => {
            let earlier = side.all.counters.connections_opened;
            let earlier = earlier.saturating_sub(sustain.counters.connections_opened);
            let left = (scenario.load.total.unwrap_or(u64::MAX)).saturating_sub(earlier);
            let due = (asked * sustain.span.as_secs_f64()).min(left as f64);
            (due, sustain.counters.connections_established as f64)
        }
        Variable::Connections => (asked, connections_held(scenario, side) as f64),
        Variable::Bandwidth => (asked, Rates::of(sustain).goodput),
    };
    (expected > 0.0).then(|| (measured - expected).abs() / expected)
}
