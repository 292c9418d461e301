//! The little that a run's workers have in common.

use std::hash::Hasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{SystemTime, UNIX_EPOCH};

use crossbeam::queue::ArrayQueue;
use crossbeam::utils::CachePadded;
use freshet_base::error::Result;
use freshet_base::timer::Time;
use freshet_scenario::{DeviceConfig, DeviceKind, LoadCurve, Population, Protocol, Role, Scenario};
use siphasher::sip::SipHasher13;

use super::neighbours::Neighbours;
use super::pacer::{Account, Duty, Pacer};
use super::plan::{Plan, Share, follow_tuples};
use super::steering::{Owners, Steering};

/// Frames that may wait for one worker.
const INBOX: usize = 512;

/// A scenario that has been planned.
#[derive(Debug)]
pub struct Run(Arc<RunShared>);

#[derive(Debug)]
pub(super) struct RunShared {
    pub scenario: Scenario,
    pub plan: Plan,
    /// As it was planned.
    pub curve: LoadCurve,
    /// Connections established on all client workers, and on all server workers.
    established: [CachePadded<AtomicU64>; 2],
    /// When the ramp-down is over, on the last worker to begin its own.
    pub closes_by: AtomicU64,
    /// By population.
    accounts: Vec<Account>,
    pub tls: Vec<Option<freshet_tls::Config>>,
    /// The one that servers share as a [`Duty::Backstop`].
    pub backstop: Account,
    /// What TCP's timestamp clock reads at time zero, unless the seed picks that.
    pub first_timestamp: Option<u32>,
}

/// A frame for another worker, with the number of workers that have looked at it.
pub(super) type HandedOff<F> = (F, u8);

/// What one device's workers share.
#[derive(Debug)]
pub(super) struct DeviceShared<F> {
    pub run: Arc<RunShared>,
    pub device: usize,
    pub neighbours: Neighbours,
    pub owners: Owners,
    /// The plan's, fitted to the tuples that each worker owns.
    pub shares: Vec<Vec<Share>>,
    pub inboxes: Vec<ArrayQueue<HandedOff<F>>>,
}

/// One worker's place in a run.
#[derive(Debug)]
pub struct Assignment<F> {
    pub(super) shared: Arc<DeviceShared<F>>,
    pub(super) index: usize,
}

impl Run {
    /// It opens any key log, and makes any certificate. [`Plan::new`] does neither.
    pub fn new(scenario: &Scenario) -> Result<Self> {
        Self::with_timestamps(scenario, None)
    }

    /// A run whose time zero is at `date`. Its timestamps go on from those of earlier runs, so a
    /// peer that has a tuple in TIME-WAIT accepts it again at once (RFC 9293 3.6.1).
    pub fn dated(scenario: &Scenario, date: SystemTime) -> Result<Self> {
        let since_epoch = date.duration_since(UNIX_EPOCH).unwrap_or_default();
        Self::with_timestamps(scenario, Some(since_epoch.as_millis() as u32))
    }

    fn with_timestamps(scenario: &Scenario, first_timestamp: Option<u32>) -> Result<Self> {
        let tls = scenario.populations.iter().map(|it| {
            let settings = it.workload.tls.as_ref();
            let is_client = it.role() == Role::Client;
            (settings.map(|settings| freshet_tls::Config::new(settings, is_client))).transpose()
        });
        Ok(Self(Arc::new(RunShared {
            first_timestamp,
            plan: Plan::new(scenario)?,
            curve: LoadCurve::of(scenario),
            tls: tls.collect::<Result<_>>()?,
            scenario: scenario.clone(),
            established: Default::default(),
            backstop: Account::default(),
            closes_by: AtomicU64::new(0),
            accounts: scenario
                .populations
                .iter()
                .map(|_| Account::default())
                .collect(),
        })))
    }

    pub fn plan(&self) -> &Plan {
        &self.0.plan
    }

    /// An assignment for each of a device's workers, in the order of its queues.
    pub fn assignments<F>(&self, device: usize, steering: Steering) -> Vec<Assignment<F>> {
        let workers = self.0.scenario.devices[device].workers();
        let owners = Owners::new(&steering, workers);
        let mut shares = self.0.plan.shares.clone();
        for (index, population) in self.0.scenario.populations_on(device) {
            follow_tuples(&mut shares[index], population, &owners);
        }
        let shared = Arc::new(DeviceShared {
            run: self.0.clone(),
            device,
            neighbours: Neighbours::new(&self.0.scenario, device),
            owners,
            shares,
            inboxes: (0..workers).map(|_| ArrayQueue::new(INBOX)).collect(),
        });
        let assignment = |index| Assignment {
            shared: shared.clone(),
            index,
        };
        (0..workers).map(assignment).collect()
    }
}

impl RunShared {
    pub fn established(&self, role: Role) -> &AtomicU64 {
        &self.established[usize::from(role == Role::Server)]
    }

    pub fn closes_by(&self) -> Time {
        Time(self.closes_by.load(Ordering::Relaxed))
    }

    pub fn has_client(&self) -> bool {
        self.scenario
            .devices
            .iter()
            .any(|device| device.role == Role::Client)
    }

    pub fn pacer_for(&self, index: usize) -> Option<Pacer> {
        let Scenario {
            populations,
            devices,
            ..
        } = &self.scenario;
        let population = &populations[index];
        let exchanges = |it: &&Population| !matches!(it.workload.protocol, Protocol::Bulk { .. });
        // With a device between them, a server's payload need not be its clients'.
        let is_joined = devices.iter().all(|it| it.kind == DeviceKind::Loopback);
        let duty = match population.role() {
            _ if !exchanges(&population) => Duty::Stream,
            Role::Client if !is_joined => Duty::Requests,
            Role::Server if is_joined => Duty::Backstop,
            _ => Duty::Messages,
        };
        let (account, share) = match duty {
            Duty::Backstop => {
                let shares = populations.iter().filter(exchanges);
                let shares = shares.filter_map(|it| self.share_of(it));
                (&self.backstop, shares.reduce(|a, b| a + b))
            }
            _ => (&self.accounts[index], self.share_of(population)),
        };
        Some(Pacer::new(
            duty,
            account.clone(),
            share?,
            self.curve.segments(),
        ))
    }

    /// The share of the bandwidth that a population must hold itself to.
    fn share_of(&self, population: &Population) -> Option<f64> {
        let paces = |it: &&Population| {
            let is_server = it.role() == Role::Server;
            match it.workload.protocol {
                Protocol::Bulk { reverse, .. } => reverse == is_server,
                _ => is_server != self.has_client(),
            }
        };
        let pacing = self.scenario.populations.iter().filter(paces);
        let all_weight: f64 = pacing.map(|it| f64::from(it.weight)).sum();
        (self.scenario.load.bandwidth.is_some() && paces(&population))
            .then(|| f64::from(population.weight) / all_weight)
    }
}

impl<F> DeviceShared<F> {
    pub fn config(&self) -> &DeviceConfig {
        &self.run.scenario.devices[self.device]
    }

    /// Whether its link carries frames for no other host.
    pub fn is_point_to_point(&self) -> bool {
        use DeviceKind::{Loopback, Memif, Vhost, Virtio};
        matches!(
            self.config().kind,
            Loopback | Memif(_) | Vhost(_) | Virtio(_)
        )
    }

    /// A number that follows from the run's seed, this device, `purpose` and `index`. One of them
    /// reveals nothing of another.
    pub fn secret(&self, purpose: &str, index: usize) -> u64 {
        let mut hasher = SipHasher13::new_with_keys(self.run.scenario.seed, self.device as u64);
        hasher.write(purpose.as_bytes());
        hasher.write_u8(u8::from(self.config().role == Role::Server));
        hasher.write_u64(index as u64);
        if let Some(shard) = self.run.scenario.shard {
            hasher.write_u64(shard.index.into());
        }
        hasher.finish()
    }
}

#[cfg(test)]
mod tests;
