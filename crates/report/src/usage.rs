//! How much of the machine a run took in its sustain phase, or in one step.

use std::ops::Range;

use freshet_scenario::{Role, Scenario};
use freshet_stats::{CpuTime, DeviceSummary, Outcome};

use super::side::{part_of, timed};
use crate::figures::ratio;

pub struct Usage<'a> {
    pub scenario: &'a Scenario,
    pub outcome: &'a Outcome,
    /// That step's seconds.
    pub step: Option<Range<f64>>,
}

impl Usage<'_> {
    /// For each worker, the share of the phase in which it had work.
    pub fn busy(&self, role: Role) -> Vec<f64> {
        if let Some(step) = &self.step {
            return self.busy_between(role, step.start, step.end);
        }
        let side = match role {
            Role::Client => &self.outcome.client,
            Role::Server => &self.outcome.server,
        };
        let start = self.scenario.phases.ramp_up.as_secs_f64();
        let span = side.as_ref().map(|it| it.sustain.span).unwrap_or_default();
        self.busy_between(role, start, start + span.as_secs_f64())
    }

    fn busy_between(&self, role: Role, start: f64, end: f64) -> Vec<f64> {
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

    /// The share of the phase in which a side's busiest CPU was busy.
    pub fn busiest_cpu(&self, role: Role) -> Option<f64> {
        self.busiest(role).map(|it| rounded(it.1))
    }

    /// Of that CPU's work in the whole run, the share that was done in softirqs.
    pub fn softirq_share(&self, role: Role) -> Option<f64> {
        let time = self.time_of_busiest(role)?;
        let elapsed = self.outcome.elapsed.as_secs_f64();
        let busy = self.load(time.cpu, |role| self.busy_between(role, 0.0, elapsed));
        Some(rounded(
            ratio(time.softirq.as_secs_f64(), busy * elapsed).min(1.0),
        ))
    }

    /// The share of the whole run in which other tasks had that CPU.
    pub fn away_share(&self, role: Role) -> Option<f64> {
        self.time_of_busiest(role).map(|it| rounded(it.away))
    }

    fn time_of_busiest(&self, role: Role) -> Option<&CpuTime> {
        let (cpu, _) = self.busiest(role)?;
        self.outcome.cpus.iter().find(|it| it.cpu == cpu)
    }

    fn busiest(&self, role: Role) -> Option<(usize, f64)> {
        let loads = self
            .cpus(role)
            .map(|cpu| (cpu, self.load(cpu, |role| self.busy(role))));
        loads.max_by(|a, b| a.1.total_cmp(&b.1))
    }

    /// Workers that share a CPU can each be idle half of the time, and still have none to spare.
    fn load(&self, cpu: usize, busy: impl Fn(Role) -> Vec<f64>) -> f64 {
        let all = [Role::Client, Role::Server].map(|role| self.cpus(role).zip(busy(role)));
        let here = all.into_iter().flatten().filter(|it| it.0 == cpu);
        here.map(|it| it.1).sum::<f64>().min(1.0)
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
