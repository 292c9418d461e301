//! A look at a worker between its turns. Nothing here changes it.

use freshet_base::stats::Drops;
use freshet_base::timer::Time;
use freshet_stats::PopulationMeasurements;
use freshet_tcp::Info;
use freshet_wire::{Address, Tuple};

use super::{Device, Worker};
use crate::flows::Key;

impl<D: Device> Worker<D> {
    /// What each has measured so far, with its index in the scenario.
    pub fn populations(&self) -> impl ExactSizeIterator<Item = (usize, &PopulationMeasurements)> {
        self.groups.iter().map(|group| (group.index, &group.stats))
    }

    /// The worker's and its device's.
    pub fn drops(&self) -> Drops {
        let mut drops = self.drops;
        drops += &self.device().drops();
        drops
    }

    /// Whether the latencies have been emptied, as they are when a ramp-up ends.
    pub fn has_dropped_ramp_latencies(&self) -> bool {
        let timeline = &self.timeline;
        let has_sustained = timeline.sustain_began.is_some() || !timeline.sustain.span.is_zero();
        has_sustained && !self.team.run.scenario.phases.ramp_up.is_zero()
    }

    /// A connection's population and variables, if this worker has it. The borrow is exclusive
    /// only because TCP's context is.
    pub fn inspect(
        &mut self,
        local: (Address, u16),
        remote: (Address, u16),
        now: Time,
    ) -> Option<(usize, Info)> {
        let tuple = Tuple {
            local: local.0.low(),
            remote: remote.0.low(),
            local_port: local.1,
            remote_port: remote.1,
        };
        let key = Key::new(tuple, local.0, remote.0);
        let flow = &self.flows[self.flows.find(&key, self.flows.hash(&key), &self.paths)?];
        let group = &mut self.groups[usize::from(flow.group)];
        let population = group.index;
        let context = group.context(&mut self.pools, &mut self.drops, now);
        Some((population, flow.connection.info(&context)))
    }
}
