//! The memory that a device's workers take at the start, and the most that they can come to.

use freshet_app::{ExtentPool, TlsRoom, Workload};
use freshet_base::stats::Distribution;
use freshet_scenario::Scenario;
use freshet_stats::{PopulationMeasurements, RequestMeasurements};
use freshet_tcp::{Pools, Room};

use crate::departures::Departures;
use crate::flows::Flows;
use crate::idle::Idle;
use crate::memory::Tables;
use crate::paths::Paths;
use crate::population::Population;
use crate::ready::Queues;
use crate::stack::{Ledger, needs_of};

/// A worker's wheel, inbox and own histogram, and the copies of its latencies for each second.
const FIXED: usize = 6 << 20;
/// A name's histogram is copied each second, and the last copy is kept in twice the room.
const COPIES: usize = 3;
/// What a step's latencies take, if they are spread as widely as an overloaded peer's are.
const STEP_SAMPLES: usize = 256 << 10;

pub(super) fn of_device(scenario: &Scenario, device: usize, worker_room: &[usize]) -> Tables {
    let populations = || scenario.populations_on(device).map(|it| it.1);
    let (count, needs) = (populations().count(), needs_of(scenario, device));
    let workloads = populations().map(|it| Workload::new(it, it.role(), 0).memory());
    let each_population = workloads.sum::<usize>() + count * size_of::<Population>();
    let empty = PopulationMeasurements::default();
    let names: usize = populations().map(|it| it.workload.named.len()).sum();
    let request = RequestMeasurements::default();
    let named_at_start = names * request.memory(Distribution::memory);
    let named_at_most = names
        * (request.memory(Distribution::most_memory) + COPIES * request.latency.most_memory());
    let steps = scenario.steps.len()
        * ((count + 1) * (empty.memory(Distribution::memory) + STEP_SAMPLES)
            + names * (request.memory(Distribution::memory) + STEP_SAMPLES));
    let of_worker = |&room: &usize| {
        let tls = TlsRoom::of(room, populations());
        let tables = Flows::memory(room) + each_population + tls.map_or(0, TlsRoom::least_memory);
        // Each population may keep the last head that it read.
        let each = empty.memory(Distribution::most_memory) + Pools::LONGEST_BYTES;
        let pools = Room::new(room, populations().map(|it| &it.tcp)).most_memory()
            + Departures::most_memory(room)
            + Queues::most_memory(room, count)
            + Ledger::most_memory(Ledger::room(room, populations()))
            + Paths::most_memory(room)
            + ExtentPool::most_memory(room, needs.longest_text)
            + needs.memory(room)
            + Idle::most_memory(room * usize::from(needs.has_request_rate))
            + tls.map_or(0, |it| it.most_memory() - it.least_memory());
        Tables {
            at_start: (tables + named_at_start + count * empty.memory(Distribution::memory)) as u64,
            at_most: (tables + named_at_most + count * each + pools + steps + FIXED) as u64,
        }
    };
    worker_room.iter().map(of_worker).sum()
}
