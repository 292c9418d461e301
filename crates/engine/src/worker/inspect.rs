//! A look at a worker between its turns. Nothing here changes it.

use freshet_base::error::Result;
use freshet_base::stats::Drops;
use freshet_base::timer::Time;
use freshet_stats::{Phase, PopulationMeasurements, Snapshot};
use freshet_tcp::Info;
use freshet_wire::{Address, Key, Tuple};

use super::{Device, Worker};

impl<D: Device> Worker<D> {
    /// `Ok(false)` while next hops are being resolved.
    pub fn readiness(&self) -> Result<bool> {
        self.next_hops.readiness(&self.stack)
    }

    pub fn phase(&self) -> Phase {
        self.timeline.phase
    }

    /// When the run's ramp-down is over, once that has begun.
    pub fn closes_by(&self) -> Time {
        self.stack.shared.run.closes_by()
    }

    pub fn snapshot(&self) -> Snapshot {
        self.stack.snapshot()
    }

    pub fn packets_sent(&self) -> u64 {
        self.stack.resources.egress.sent
    }

    pub fn device(&self) -> &D {
        &self.stack.resources.egress.device
    }

    /// What each has measured so far, with its index in the scenario.
    pub fn populations(&self) -> impl ExactSizeIterator<Item = (usize, &PopulationMeasurements)> {
        self.stack
            .populations
            .iter()
            .map(|it| (it.index, &it.stats))
    }

    /// The worker's and its device's.
    pub fn drops(&self) -> Drops {
        self.stack.drops()
    }

    /// Whether the latencies have been emptied, as they are when a ramp-up ends.
    pub fn has_dropped_ramp_latencies(&self) -> bool {
        self.timeline.has_sustained() && !self.stack.shared.run.scenario.phases.ramp_up.is_zero()
    }

    /// How many things its connections have borrowed from its pools.
    pub fn loans(&self) -> usize {
        self.stack.loans()
    }

    /// Checks, once the run has finished, that nothing has leaked.
    pub fn audit(&self) -> std::result::Result<(), String> {
        self.stack.audit()
    }

    /// A connection's population and variables, if this worker has it.
    pub fn inspect(&self, local: (Address, u16), remote: (Address, u16)) -> Option<(usize, Info)> {
        let tuple = Tuple {
            local: local.0.low(),
            remote: remote.0.low(),
            local_port: local.1,
            remote_port: remote.1,
        };
        let (key, flows, it) = (
            Key::new(tuple, local.0, remote.0),
            &self.stack.flows,
            &self.stack.resources,
        );
        let flow = &flows[flows.find(&key, flows.hash(&key), &it.paths)?];
        let population = &self.stack.populations[usize::from(flow.population)];
        Some((
            population.index,
            flow.connection.info(&population.profile, &it.pools),
        ))
    }
}
