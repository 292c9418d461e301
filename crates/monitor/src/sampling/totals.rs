//! One side's running totals.

use std::collections::BTreeMap;
use std::time::Duration;

use freshet_base::stats::{Counters, Drops, Failures};
use freshet_scenario::{Latency, Role, Scenario, Transport};
use freshet_stats::{Snapshot, TlsCounts};

use super::requests::RequestTotals;
use super::sampler::Sample;

#[derive(Debug, Clone)]
pub struct Totals {
    pub role: Role,
    pub has_tcp: bool,
    pub has_udp: bool,
    pub has_tls: bool,
    pub counters: Counters,
    /// Connections established now.
    pub established: u64,
    pub drops: Drops,
    pub failures: Failures,
    /// By index in the scenario.
    pub populations: BTreeMap<usize, (Counters, Failures)>,
    /// HTTP responses, by population as above and status.
    pub statuses: BTreeMap<(usize, u16), Responses>,
    /// By population as above, for those that have any.
    pub tls: BTreeMap<usize, TlsCounts>,
    /// By name, with the ramp-up's samples too.
    pub latencies: Vec<(&'static str, Buckets)>,
    /// The named transactions, by name.
    pub requests: BTreeMap<String, RequestTotals>,
    /// For each worker, as in [`Sample::busy`].
    pub busy: Vec<(Duration, Duration)>,
}

/// Those of one status, which one name may expect and another not.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Responses {
    pub expected: u64,
    pub unexpected: u64,
}

impl Responses {
    pub fn all(&self) -> u64 {
        self.expected + self.unexpected
    }

    /// Those that there are, each with whether they were expected.
    pub fn parts(&self) -> impl Iterator<Item = (bool, u64)> {
        let both = [(true, self.expected), (false, self.unexpected)];
        both.into_iter().filter(|it| it.1 > 0)
    }

    pub fn add(&mut self, count: u64, is_unexpected: bool) {
        match is_unexpected {
            true => self.unexpected += count,
            false => self.expected += count,
        }
    }
}

impl Totals {
    /// Zeros for each of the scenario's sides, the client's first.
    pub fn at_start(scenario: &Scenario) -> Vec<Self> {
        let side = |role| {
            let all = scenario.populations.iter().enumerate();
            let members = all.filter(|(_, population)| population.role() == role);
            let names = members.clone().flat_map(|it| &it.1.workload.named);
            let uses = |transport| members.clone().any(|it| it.1.uses(transport));
            let (has_tcp, has_udp) = (uses(Transport::Tcp), uses(Transport::Udp));
            let has_tls = members.clone().any(|it| it.1.workload.tls.is_some());
            let latencies = Latency::reported(has_udp, has_tls);
            let latencies = latencies.map(|it| (it.name(), Buckets::default()));
            Self {
                role,
                has_tcp,
                has_udp,
                has_tls,
                requests: (names.map(|it| (it.name.clone(), Default::default()))).collect(),
                counters: Counters::default(),
                established: 0,
                drops: Drops::default(),
                failures: Failures::default(),
                populations: members.map(|it| (it.0, Default::default())).collect(),
                statuses: BTreeMap::new(),
                tls: BTreeMap::new(),
                latencies: latencies.collect(),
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
        for (index, counts) in &sample.tls {
            *self.tls.entry(*index).or_default() += counts;
        }
        self.add_transactions(sample, scenario);
        self.busy.extend(sample.busy);
    }

    /// A client's names judge its final responses. They are read a moment before the population is,
    /// so its counts are taken from theirs, and none is ever shown as expected and then taken back.
    fn add_transactions(&mut self, sample: &Sample, scenario: &Scenario) {
        let is_client = self.role == Role::Client;
        let is_from_names = |status| is_client && status >= 200;
        for &((index, status), count) in &sample.statuses {
            let population = &scenario.populations[index];
            if population.workload.named.is_empty() || !is_from_names(status) {
                let responses = self.statuses.entry((index, status)).or_default();
                responses.add(count, population.rejects(None, status));
            }
        }
        for copy in &sample.requests {
            let (index, place) = copy.place;
            let population = &scenario.populations[index];
            let named = &population.workload.named[place];
            let request = self.requests.entry(named.name.clone()).or_default();
            request.transactions += copy.transactions;
            request.unfinished += copy.unfinished;
            for &(status, count) in &copy.statuses {
                let is_unexpected = population.rejects(Some(named), status);
                (request.statuses.entry(status).or_default()).add(count, is_unexpected);
                if is_from_names(status) {
                    (self.statuses.entry((index, status)).or_default()).add(count, is_unexpected);
                }
            }
        }
    }

    /// Of all its populations.
    pub fn all_tls(&self) -> TlsCounts {
        let mut all = TlsCounts::default();
        self.tls.values().for_each(|it| all += it);
        all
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
