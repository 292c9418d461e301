//! One side's running totals.

use std::collections::BTreeMap;
use std::time::Duration;

use freshet_base::stats::{Counters, Drops, Failures};
use freshet_scenario::{Role, Scenario};
use freshet_stats::Snapshot;

use super::latency::{KINDS, NAMES};
use super::sampler::Sample;

#[derive(Debug, Clone)]
pub struct Totals {
    pub role: Role,
    pub counters: Counters,
    /// Connections established now.
    pub established: u64,
    pub drops: Drops,
    pub failures: Failures,
    /// By index in the scenario.
    pub populations: BTreeMap<usize, (Counters, Failures)>,
    /// HTTP responses, by population as above and status.
    pub statuses: BTreeMap<(usize, u16), Responses>,
    /// By name, with the ramp-up's samples too.
    pub latencies: [(&'static str, Buckets); KINDS],
    /// For each worker, as in [`Sample::busy`].
    pub busy: Vec<(Duration, Duration)>,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Responses {
    pub count: u64,
    pub is_unexpected: bool,
}

impl Totals {
    /// Zeros for each of the scenario's sides, the client's first.
    pub fn at_start(scenario: &Scenario) -> Vec<Self> {
        let side = |role| {
            let all = scenario.populations.iter().enumerate();
            let members = all.filter(|(_, population)| population.role() == role);
            Self {
                role,
                counters: Counters::default(),
                established: 0,
                drops: Drops::default(),
                failures: Failures::default(),
                populations: members.map(|it| (it.0, Default::default())).collect(),
                statuses: BTreeMap::new(),
                latencies: NAMES.map(|name| (name, Buckets::default())),
                busy: Vec::new(),
            }
        };
        let sides = [Role::Client, Role::Server].map(side).into_iter();
        sides.filter(|it| !it.populations.is_empty()).collect()
    }

    pub(super) fn add(&mut self, sample: &Sample, scenario: &Scenario) {
        self.counters += &sample.counters;
        self.established += sample.established;
        self.drops += &sample.drops;
        for (index, counters, failures) in &sample.populations {
            let population = self.populations.entry(*index).or_default();
            population.0 += counters;
            population.1 += failures;
            self.failures += failures;
        }
        for &((index, status), count) in &sample.statuses {
            let responses = self.statuses.entry((index, status)).or_default();
            responses.count += count;
            responses.is_unexpected = scenario.populations[index].rejects(status);
        }
        self.busy.extend(sample.busy);
    }

    pub(super) fn snapshot(&self) -> Snapshot {
        Snapshot {
            counters: self.counters,
            drops: self.drops.lost(),
            established: self.established,
        }
    }
}

/// A coarse histogram of microseconds.
#[derive(Debug, Clone, Default)]
pub struct Buckets {
    /// The samples up to each bound and above the one before, and then those above them all.
    pub counts: [u64; Self::BOUNDS.len() + 1],
    pub sum: u128,
}

impl Buckets {
    pub const BOUNDS: [u64; 22] = [
        5, 10, 25, 50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000,
        250_000, 500_000, 1_000_000, 2_500_000, 5_000_000, 10_000_000, 25_000_000, 50_000_000,
    ];

    pub(super) fn add(&mut self, value: u64, count: u64) {
        self.counts[Self::BOUNDS.partition_point(|&bound| bound < value)] += count;
        self.sum += u128::from(value) * u128::from(count);
    }
}
