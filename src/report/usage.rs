//! How much of the machine a run took in its sustain phase.

use super::side::{part_of, timed};
use crate::figures::ratio;
use crate::scenario::{Role, Scenario};
use crate::stats::{DeviceSummary, Outcome};

pub struct Usage<'a> {
    pub scenario: &'a Scenario,
    pub outcome: &'a Outcome,
}

impl Usage<'_> {
    /// For each worker, the share of the phase in which it had work.
    pub fn busy(&self, role: Role) -> Vec<f64> {
        let side = match role {
            Role::Client => &self.outcome.client,
            Role::Server => &self.outcome.server,
        };
        let start = self.scenario.phases.ramp_up.as_secs_f64();
        let end = start
            + side
                .as_ref()
                .map_or(0.0, |it| it.sustain.span.as_secs_f64());
        let (mut seconds_busy, mut seconds) = (Vec::new(), 0.0);
        for (from, until, second) in timed(&self.outcome.series) {
            let overlap = (until.min(end) - from.max(start)).max(0.0);
            let shares = part_of(second, role).map_or(&[][..], |side| &side.busy);
            seconds_busy.resize(seconds_busy.len().max(shares.len()), 0.0);
            for (sum, share) in seconds_busy.iter_mut().zip(shares) {
                *sum += share * overlap;
            }
            seconds += overlap;
        }
        let share = |busy| rounded(ratio(busy, seconds));
        seconds_busy.into_iter().map(share).collect()
    }

    /// Workers that share a CPU can each be idle half of the time, and still have none to spare.
    pub fn busiest_cpu(&self, role: Role) -> Option<f64> {
        let all = [Role::Client, Role::Server].map(|role| self.cpus(role).zip(self.busy(role)));
        let all: Vec<(usize, f64)> = all.into_iter().flatten().collect();
        let load = |cpu| all.iter().filter(|it| it.0 == cpu).map(|it| it.1).sum();
        let busiest = self.cpus(role).map(load).reduce(f64::max);
        busiest.map(|share| rounded(share.min(1.0)))
    }

    pub fn link_bps(&self, role: Role) -> Option<u64> {
        let each = self.devices(role).map(|it| it.nic.as_ref()?.link_bps);
        each.sum::<Option<u64>>().filter(|&sum| sum > 0)
    }

    /// One for each worker.
    fn cpus(&self, role: Role) -> impl Iterator<Item = usize> {
        self.devices(role).flat_map(|it| it.cores.iter().copied())
    }

    fn devices(&self, role: Role) -> impl Iterator<Item = &DeviceSummary> {
        let all = self.scenario.devices.iter().zip(&self.outcome.devices);
        all.filter(move |it| it.0.role == role).map(|it| it.1)
    }
}

fn rounded(share: f64) -> f64 {
    (share * 1e4).round() / 1e4
}
