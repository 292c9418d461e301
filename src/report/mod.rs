//! What a run showed, for people and for scripts.

pub mod console;
pub mod figures;
pub mod json;
mod load;
pub mod output;
pub mod plan;
pub mod progress;
pub mod summary;
mod thresholds;

pub use load::Attainment;
pub use thresholds::Check;

use crate::scenario::{Experiment, Metric, Role, Scenario};
use crate::stats::{Limit, Measurements, Outcome};

/// A finished run, held against what was asked of it.
pub struct Report<'a> {
    pub scenario: &'a Scenario,
    pub outcome: &'a Outcome,
    /// One for each kind of load that was asked for.
    pub load: Vec<Attainment>,
    pub checks: Vec<Check>,
}

impl<'a> Report<'a> {
    pub fn new(experiment: &'a Experiment, outcome: &'a Outcome) -> Self {
        let scenario = &experiment.scenario;
        let mut report = Self {
            scenario,
            outcome,
            load: Vec::new(),
            checks: Vec::new(),
        };
        let leading = report.sides().next();
        if let Some((_, side)) = leading {
            let check = |threshold| Check::new(threshold, scenario, side);
            report.load = load::assess(scenario, side);
            report.checks = experiment.thresholds.iter().map(check).collect();
        }
        report
    }

    /// The sides that ran, the client first.
    pub fn sides(&self) -> impl Iterator<Item = (Role, &'a Measurements)> + use<'a> {
        let client = self.outcome.client.iter().map(|side| (Role::Client, side));
        client.chain(self.outcome.server.iter().map(|side| (Role::Server, side)))
    }

    fn established_nothing(&self) -> bool {
        let client = self.outcome.client.as_ref();
        client.is_some_and(|side| side.all.counters.connections_established == 0)
    }

    /// Why the exit status is 1, if it is.
    pub fn failure(&self) -> Option<String> {
        if self.established_nothing() {
            return Some("no connection was established".into());
        }
        let missed = self.checks.iter().filter(|check| !check.passed());
        let missed: Vec<String> = missed.map(Check::to_string).collect();
        (!missed.is_empty()).then(|| missed.join("; "))
    }

    /// Whether the load fell short for want of the generator's own speed, and nothing else is amiss.
    pub fn blames_only_the_generator(&self) -> bool {
        let short = || self.load.iter().filter(|load| load.complaint.is_some());
        let follows = |check: &Check| {
            short().any(|load| check.threshold.metric == Metric::Deviation(load.variable))
        };
        short().next().is_some()
            && short().all(|load| load.limit == Some(Limit::Generator))
            && self.checks.iter().all(|it| it.passed() || follows(it))
            && !self.established_nothing()
    }

    /// Says in words each way in which the load fell short.
    pub fn shortfalls(&self) -> impl Iterator<Item = &str> {
        let words = self.load.iter().filter_map(|load| load.complaint.as_ref());
        words.map(String::as_str)
    }
}

#[cfg(test)]
mod tests;
