//! The loads and connections that suit a case's objects, and the test bed's addresses and memory.

use freshet_engine::memory::{self, Tables};
use freshet_scenario::testbed::Objects;
use freshet_scenario::{Population, Protocol, Role, Scenario, Variable};

use super::case::Case;
use super::criteria::FEW;
use super::plan::{KB, Plan, clients};
use super::procedure::Goal;

/// A test of throughput has connections enough for a path with this round trip, in seconds.
const ROUND_TRIP: f64 = 0.025;
const MOST_KEPT: f64 = 1e6;
/// About what a transaction's frames have besides its payload, in bytes.
const OVERHEAD: f64 = 400.0;

/// An application's usual transaction, roughly.
struct Transaction {
    /// The application's, of the payload.
    share: f64,
    bytes: f64,
    /// After it, in seconds.
    pause: f64,
}

/// With no target: the load of step 1, and that at which a test's first search starts.
pub fn defaults(vary: Variable) -> (u64, u64) {
    match vary {
        Variable::Bandwidth => (5_000_000, 100_000_000),
        _ => (50, 1000),
    }
}

impl Plan {
    /// The load of step 1, which is a tenth of the target.
    pub(super) fn initial(&self, case: &Case, goal: Goal) -> u64 {
        let tenth = |load: u64, least| (load / 10).max(least).min(load);
        let payload = |bits: u64| {
            let each = self.transactions(case).into_iter();
            let frames: f64 = each.map(|it| it.share * (1.0 + OVERHEAD / it.bytes)).sum();
            ((bits as f64 / frames) as u64).max(1)
        };
        let [bits, count] = [Variable::Bandwidth, Variable::Rate].map(|it| defaults(it).0);
        match (goal, case.variable(), case.traffic.objects) {
            (Goal::None(_), Variable::Bandwidth, _) => payload(bits),
            (Goal::None(_), Variable::Rate, Objects::Size(size)) => {
                (bits / 8 / size).clamp(FEW, count)
            }
            (Goal::None(_), ..) => count,
            (Goal::Throughput(bits), ..) => payload(bits / 10),
            (Goal::Hold(load), Variable::Bandwidth, Objects::Size(size)) => {
                tenth(load, FEW * size * 8)
            }
            (Goal::Load(load) | Goal::Hold(load), ..) => tenth(load, FEW),
        }
    }

    /// The connections that carry a bandwidth.
    pub(super) fn kept(&self, case: &Case, bits: u64) -> f64 {
        let scenario = match case.traffic.objects {
            Objects::Applications => &self.mix.scenario,
            _ => &self.sample.scenario,
        };
        // They are shared by weight as the bandwidth is, so the slowest application decides.
        let needed = self.transactions(case).into_iter().map(|it| {
            let trips = 2.0 + it.bytes / 32e3;
            bits as f64 / 8.0 / it.bytes * (trips * ROUND_TRIP + 2.0 * it.pause)
        });
        let enough = needed.fold(0.0, f64::max).min(MOST_KEPT);
        // The lightest population needs a few too.
        let weights = || clients(scenario).map(|it| u64::from(it.weight));
        let least = (8 * weights().sum::<u64>() / weights().min().unwrap_or(1)).min(4096);
        let given = self.testbed.choices.connections.map(|it| it as f64);
        let count = given.unwrap_or(enough.max(least as f64));
        let count = count.min(tuples(scenario) as f64 / 2.0).ceil();
        count.max(clients(scenario).count() as f64)
    }

    fn transactions(&self, case: &Case) -> Vec<Transaction> {
        let alone = |bytes| {
            let (share, pause) = (1.0, 0.0);
            vec![Transaction {
                share,
                bytes,
                pause,
            }]
        };
        let applications = &self.testbed.applications;
        let weights: u64 = applications.iter().map(|it| it.weight).sum();
        let of_application = |index: usize| {
            let members = self.testbed.members(&self.mix.scenario, index);
            let sides = [Role::Client, Role::Server].into_iter();
            let sides = sides.filter_map(|role| members.iter().find(|it| it.role() == role));
            let pauses = sides.clone().map(|it| it.workload.protocol.longest_pause());
            Transaction {
                share: applications[index].weight as f64 / weights as f64,
                bytes: sides.map(message).sum::<f64>().max(1.0),
                pause: pauses.map(|it| it.as_secs_f64()).sum(),
            }
        };
        match case.traffic.objects {
            Objects::Size(size) => alone(size as f64),
            Objects::Mixed => alone(mean(Objects::MIXED.map(|it| (it, 1)))),
            Objects::Applications => (0..applications.len()).map(of_application).collect(),
        }
    }

    /// The highest load that a search may try.
    pub(super) fn ceiling(&self, case: &Case) -> u64 {
        match case.variable() {
            Variable::Connections => {
                let first = tuples(&self.sample.scenario).min(Scenario::MAX_CONNECTIONS);
                let mut counts = std::iter::successors(Some(first), |it| Some(it / 8 * 7));
                counts
                    .find(|&it| it == 0 || self.fits(case, it))
                    .unwrap_or(0)
            }
            Variable::Bandwidth => 10_000_000_000_000,
            _ => 100_000_000,
        }
    }

    fn fits(&self, case: &Case, connections: u64) -> bool {
        let profile = self.profile(case, connections, true, f64::MAX);
        let planned = (self.testbed.experiment(&case.traffic, &profile))
            .and_then(|it| freshet_engine::Plan::new(&it.scenario));
        (planned.and_then(|it| memory::check(Tables::exactly(it.memory().at_most), 0, 0))).is_ok()
    }
}

fn tuples(scenario: &Scenario) -> u64 {
    let each = clients(scenario).map(freshet_engine::tuples_of);
    each.fold(0, u64::saturating_add)
}

fn mean(sizes: impl IntoIterator<Item = (u64, u32)>) -> f64 {
    let weighed = sizes.into_iter().map(|it| (it.0 as f64, f64::from(it.1)));
    let (sum, weight) = weighed.fold((0.0, 0.0), |all, it| (all.0 + it.0 * it.1, all.1 + it.1));
    sum / weight
}

/// The bytes that it sends in a transaction. Where that is hard to tell, 1 kB.
fn message(population: &Population) -> f64 {
    match &population.workload.protocol {
        Protocol::Http(_, http) if http.list.is_some() => KB as f64,
        Protocol::Rr(own) | Protocol::Http(own, _) => {
            mean(own.sent_by(population.role()).0.iter().copied())
        }
        Protocol::Script(own) => own.longest_line.min(KB) as f64,
        Protocol::Bulk { .. } => KB as f64,
    }
}
