//! One population, as one worker runs it.

use std::time::Duration;

use freshet_app::{Numbering, Workload};
use freshet_base::error::Result;
use freshet_base::stats::Counters;
use freshet_base::timer::Time;
use freshet_scenario::{DeviceKind, Endpoints, NextHop};
use freshet_stats::PopulationMeasurements;
use freshet_tcp::Profile;
use freshet_tcp::config::Dialect;
use freshet_tls::Endpoint;
use freshet_wire::{Key, Mac};

use super::pacer::{Pacer, Requests};
use super::paths::{Hop, PathKey};
use super::ramp::Ramp;
use super::ready::Queue;
use super::run::DeviceShared;
use super::schedule::Schedule;
use super::table::Hash;
use super::tuples::{PortOrder, Tuples};

#[derive(Debug)]
pub(super) struct Population {
    /// In the scenario.
    pub index: usize,
    pub local: Endpoints,
    pub profile: Profile,
    pub workload: Workload,
    pub tls: Option<Box<Endpoint>>,
    pub stats: PopulationMeasurements,
    /// Connections opened that have not ended.
    pub live: u64,
    /// When a client opened its first connection, and how long after that one first completed.
    pub first_attempt: Time,
    pub first_lifetime: Option<Duration>,
    /// The microseconds after which a wait is overdue, once the run is ending.
    pub patience: u64,
    /// Flows that have more to send than they have been allowed, in the order of their turns.
    pub ready: Queue,
    pub pacer: Option<Pacer>,
    /// A client's, once the run has started.
    pub opener: Option<Opener>,
    next_hop: NextHop,
    dscp: u8,
}

#[derive(Debug)]
pub(super) struct Opener {
    pub schedule: Schedule,
    pub tuples: Tuples,
    /// The next few tuples, whose buckets are on their way into the cache.
    pub upcoming: [Option<(Key, Hash)>; Self::LOOK_AHEAD],
    pub oldest: usize,
}

impl Opener {
    pub const LOOK_AHEAD: usize = 8;
}

impl Population {
    pub fn new<F>(
        shared: &DeviceShared<F>,
        index: usize,
        worker: usize,
        ready: Queue,
    ) -> Result<Self> {
        let (population, config) = (&shared.run.scenario.populations[index], shared.config());
        let v6 = !population.local.addresses.is_v4();
        let timestamp_offset =
            (shared.run.first_timestamp).unwrap_or_else(|| shared.secret("timestamps", 0) as u32);
        let seed = shared.secret("sizes", index << 16 | worker);
        let mut workload = Workload::new(population, config.role, seed);
        workload.set_numbering(numbering(shared, index, worker));
        Ok(Self {
            index,
            local: population.local.clone(),
            profile: Profile::new(&population.tcp, config.mtu, v6, timestamp_offset),
            workload,
            tls: shared.run.tls[index]
                .as_ref()
                .map(|it| it.endpoint().into()),
            stats: PopulationMeasurements::reserved(population.workload.named.len())?,
            live: 0,
            first_attempt: Time::NEVER,
            first_lifetime: None,
            patience: u64::MAX,
            ready,
            pacer: shared.run.pacer_for(index),
            opener: None,
            next_hop: match (&config.kind, population.next_hop) {
                // The other end takes whatever it is sent, so there is nothing to resolve.
                (DeviceKind::Loopback, NextHop::OnLink | NextHop::Gateway(_)) => {
                    NextHop::Mac(Mac([
                        2,
                        0,
                        0,
                        0,
                        0,
                        1 + u8::from(population.remote.is_some()),
                    ]))
                }
                (_, next_hop) => next_hop,
            },
            dscp: population.dscp,
        })
    }

    pub fn start<F>(&mut self, shared: &DeviceShared<F>, worker: usize, ramp: Ramp) {
        if let Some(pacer) = &mut self.pacer {
            pacer.start(ramp.start);
        }
        let scenario = &shared.run.scenario;
        self.opener = scenario.populations[self.index]
            .remote
            .as_ref()
            .map(|remote| {
                let share = &shared.shares[self.index][worker];
                if share.rate.is_none() {
                    self.workload
                        .spread_pauses(share.connections, scenario.phases.ramp_up);
                }
                let seed = shared.secret("arrivals", self.index << 16 | worker);
                let order = match self.profile.config.dialect {
                    Dialect::Rfc => PortOrder::Rising,
                    Dialect::Linux => PortOrder::Shuffled,
                };
                let order = order(shared.secret("ports", self.index) as u32);
                Opener {
                    schedule: Schedule::new(share, scenario.load.arrivals, ramp, seed),
                    tuples: match scenario.populations[self.index]
                        .workload
                        .protocol
                        .keeps_ports()
                    {
                        true => Tuples::to_any_port(&self.local, remote, order),
                        false => Tuples::new(&self.local, remote, order, &shared.owners, worker),
                    },
                    upcoming: [None; _],
                    oldest: 0,
                }
            });
    }

    /// The bytes of new data that pacing lets a flow send now.
    #[inline(always)]
    pub fn allowance(&mut self, is_next: bool, smss: u32, now: Time) -> u32 {
        match self.pacing() {
            None => u32::MAX,
            Some((pacer, counters, requests)) if is_next || !pacer.needs_order() => {
                pacer.allowance(counters, requests, smss, now)
            }
            Some(_) => 0,
        }
    }

    /// Its pacer, with what the pacer's calls need.
    #[inline(always)]
    pub fn pacing(&mut self) -> Option<(&mut Pacer, &Counters, Requests)> {
        let pacer = self.pacer.as_mut()?;
        let requests = Requests {
            made: self.workload.requests_made(),
            due: self.workload.responses_due(),
        };
        Some((pacer, &self.stats.counters, requests))
    }

    /// When pacing next lets it send.
    #[inline]
    pub fn paced_until(&self) -> Time {
        self.pacer.as_ref().map_or(Time(0), Pacer::next_wake)
    }

    /// The path for a new connection. A server gives the MAC address that its SYN came from.
    #[inline(always)]
    pub fn path_key(&self, key: &Key, sender: Option<Mac>) -> PathKey {
        PathKey {
            prefixes: key.prefixes,
            hop: match self.next_hop {
                NextHop::Mac(mac) => Hop::Known(mac),
                NextHop::Gateway(gateway) => Hop::Neighbour(gateway),
                NextHop::OnLink => sender.map_or(Hop::Neighbour(key.addresses().1), Hop::Known),
            },
            dscp: self.dscp,
        }
    }
}

/// No two workers or shards share a number. Where there is a total, they leave none out either.
fn numbering<F>(shared: &DeviceShared<F>, index: usize, worker: usize) -> Numbering {
    let shares = &shared.shares[index];
    let totals: Option<Vec<u64>> = shares.iter().map(|it| it.total).collect();
    let (first, step) = match totals.filter(|it| !it.is_empty()) {
        Some(totals) => (totals[..worker].iter().sum(), 1),
        None => (worker as u64, shared.config().workers() as u64),
    };
    let (shard, shards) = (shared.run.scenario.shard).map_or((0, 1), |it| (it.index - 1, it.count));
    Numbering {
        first: first * u64::from(shards) + u64::from(shard),
        step: step * u64::from(shards),
    }
}
