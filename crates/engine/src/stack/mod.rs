//! A worker's connections, with all that they use. The [pipeline](super::pipeline) runs them.

mod connections;
mod established;
mod lifecycle;
mod open;
mod open_udp;
mod overdue;
mod refuse;
mod requests;
mod secret;
mod shed;
mod timers;
mod transfers;
mod turns;

use std::sync::Arc;

use freshet_app::{Ending, ExtentPool, Layers, Needs, SideTables, TlsRoom};
use freshet_base::error::Result;
use freshet_base::machine::Cpu;
use freshet_base::stats::{Counters, Distribution, Drops};
use freshet_base::timer::{Now, Time};
use freshet_scenario::{Role, Scenario, Transport};
pub(crate) use freshet_stats::End;
use freshet_stats::Snapshot;
use freshet_tcp::{Pools, Room};

pub(crate) use self::connections::Connections;
use self::established::Established;
pub(crate) use self::overdue::LEAST_PATIENCE;
use self::secret::Secret;
pub(crate) use self::transfers::Ledger;
use super::departures::Departures;
use super::device::Device;
use super::egress::Egress;
use super::flows::Flows;
use super::idle::Idle;
use super::interfaces::Interfaces;
use super::paths::Paths;
use super::pipeline::Active;
use super::population::Population;
use super::ready::Queues;
use super::run::{Assignment, DeviceShared};

pub(crate) struct Stack<D: Device> {
    pub flows: Flows,
    pub populations: Vec<Population>,
    pub resources: Resources<D>,
    pub shared: Arc<DeviceShared<D::Frame>>,
    /// The worker's place among its device's.
    pub index: usize,
    pub interfaces: Arc<Interfaces>,
    /// When its connections were first told of the run's end.
    pub closing_since: Time,
    pub timer_lateness: Distribution,
    /// Takes the first place among populations, and between kinds of new work, in turn.
    pub rotation: usize,
    /// The run has a `--bandwidth`.
    is_paced: bool,
    /// One of its populations uses UDP.
    pub has_udp: bool,
    /// The last slot that was looked at for a UDP flow to evict.
    eviction_hand: u32,
    sequence_secret: Secret,
}

/// What any connection may need while it acts, besides its own population.
pub(crate) struct Resources<D: Device> {
    /// The time of this turn.
    pub now: Now,
    pub role: Role,
    pub ending: Ending,
    pub egress: Egress<D>,
    pub paths: Paths,
    pub pools: Pools,
    pub extents: ExtentPool,
    pub side: SideTables,
    pub tls: Option<Box<Layers>>,
    pub queues: Queues,
    pub idle: Idle,
    pub departures: Departures,
    pub ledger: Box<Ledger>,
    pub cpu: Cpu,
    pub established: Established,
    /// With at most this many connections, one that has a single segment to send need not wait for
    /// a turn: their answers fit in the receive ring, or else the link itself pushes back.
    few: u64,
    /// That holds, and the device is taking frames.
    pub has_few: bool,
    /// What belongs to no population.
    pub counters: Counters,
    pub drops: Drops,
}

impl<D: Device> Resources<D> {
    /// Hands the staged frames to the device. Returns whether it took any.
    #[inline]
    pub fn flush(&mut self) -> bool {
        let took = self.egress.flush(self.now.time());
        self.has_few = self.established.here <= self.few && !self.egress.is_blocked;
        took
    }
}

/// What a device's workers keep for each flow.
pub(crate) fn needs_of(scenario: &Scenario, device: usize) -> Needs {
    let populations = || scenario.populations_on(device).map(|it| it.1);
    let mut needs = Needs::of(populations());
    needs.has_request_rate =
        scenario.load.request_rate.is_some() && populations().any(|it| it.makes_requests());
    needs
}

impl<D: Device> Stack<D> {
    pub fn new(assignment: Assignment<D::Frame>, device: D, now: Time) -> Result<Self> {
        let Assignment { shared, index } = assignment;
        let config = shared.config();
        let room = shared.run.plan.devices[shared.device].worker_room[index];
        let interfaces = Arc::new(Interfaces::new(&shared, device.mac()));
        let here = || shared.run.scenario.populations_on(shared.device);
        let mut queues = Queues::new(room, here().count())?;
        let populations =
            here().map(|it| Population::new(&shared, it.0, index, queues.add_queue()));
        let mut timer_lateness = Distribution::default();
        timer_lateness.reserve()?;
        let has_udp = here().any(|it| it.1.uses(Transport::Udp));
        let needs = needs_of(&shared.run.scenario, shared.device);
        let mut extents = ExtentPool::new(room, needs.longest_text)?;
        let tls = TlsRoom::of(room, here().map(|it| it.1)).map(|it| Layers::new(it, &mut extents));
        let table_key = [0, 1, 2].map(|part| shared.secret("flow table", part));
        Ok(Self {
            flows: Flows::new(room, table_key, now.tick())?,
            populations: populations.collect::<Result<_>>()?,
            resources: Resources {
                now: now.into(),
                role: config.role,
                ending: Ending::NotYet,
                egress: Egress::new(
                    device,
                    interfaces.link.header_len() + usize::from(config.mtu),
                ),
                paths: Paths::new(interfaces.clone(), room),
                pools: Pools::new(Room::new(room, here().map(|it| &it.1.tcp)))?,
                extents,
                tls: tls.transpose()?.map(Box::new),
                side: SideTables::new(room, needs)?,
                queues,
                idle: Idle::new(room * usize::from(needs.has_request_rate), here().count()),
                departures: Departures::new(room)?,
                ledger: Ledger::new(Ledger::room(room, here().map(|it| it.1))).into(),
                cpu: Cpu::detect(),
                established: Established::default(),
                few: match shared.is_point_to_point() {
                    true => 4096,
                    false => config.nic.descriptors.unwrap_or(512).into(),
                },
                has_few: true,
                counters: Counters::default(),
                drops: Drops::default(),
            },
            index,
            interfaces,
            closing_since: Time::NEVER,
            timer_lateness,
            rotation: 0,
            has_udp,
            eviction_hand: 0,
            is_paced: shared.run.scenario.load.bandwidth.is_some(),
            sequence_secret: Secret::new(
                [0, 1].map(|half| shared.secret("sequence numbers", half)),
            ),
            shared,
        })
    }

    #[inline(always)]
    pub fn now(&self) -> Time {
        self.resources.now.time()
    }

    #[inline(always)]
    pub fn connections(&mut self, population: usize) -> Connections<'_, D> {
        Connections {
            flows: &mut self.flows,
            population: &mut self.populations[population],
            resources: &mut self.resources,
        }
    }

    /// Those of flow `id`'s population.
    #[inline(always)]
    pub fn connections_with(&mut self, id: u32) -> Connections<'_, D> {
        self.connections(self.flows[id].population.into())
    }

    /// Finds flow `id` and its population, once for all that it then does.
    #[inline(always)]
    pub fn activate(&mut self, id: u32) -> Active<'_, D> {
        let flow = &mut self.flows[id];
        Active {
            id,
            population: &mut self.populations[usize::from(flow.population)],
            flow,
            resources: &mut self.resources,
        }
    }

    /// The populations' places, starting from a different one on each busy turn.
    #[inline]
    pub fn populations_in_turn(&self) -> impl Iterator<Item = usize> + use<D> {
        let count = self.populations.len();
        let first = if count > 1 {
            self.rotation / 2 % count
        } else {
            0
        };
        (first..count).chain(0..first)
    }

    /// Connections that have been opened and have not ended.
    #[inline]
    pub fn live(&self) -> u64 {
        self.populations.iter().map(|it| it.live).sum()
    }

    pub fn snapshot(&self) -> Snapshot {
        let mut counters = self.resources.counters;
        counters.packets_sent = self.resources.egress.sent;
        for population in &self.populations {
            counters += &population.stats.counters;
        }
        Snapshot {
            counters,
            drops: self.resources.drops.lost(),
            established: self.resources.established.here,
        }
    }

    /// Its own and its device's.
    pub fn drops(&self) -> Drops {
        let mut drops = self.resources.drops;
        drops += &self.resources.egress.device.drops();
        drops
    }

    pub fn loans(&self) -> usize {
        let it = &self.resources;
        it.pools.lent() + it.extents.lent() + it.tls.as_ref().map_or(0, |it| it.lent())
    }

    /// Checks, once the run has finished, that nothing has leaked.
    pub fn audit(&self) -> std::result::Result<(), String> {
        self.flows.audit()?;
        let it = &self.resources;
        let in_progress = self.populations.iter().map(|it| it.workload.in_progress());
        let leaks = [
            ("live connections", self.live() as usize),
            (
                "connections that were to leave",
                self.populations.iter().map(|it| it.leaving as usize).sum(),
            ),
            ("established connections", it.established.here as usize),
            (
                "transactions in progress",
                in_progress.sum::<u64>() as usize,
            ),
            ("entries in the ledger", it.ledger.following()),
            ("loans from the pools", self.loans()),
            (
                "references to paths",
                it.paths.flows().abs_diff(self.flows.count()),
            ),
        ];
        match leaks.iter().find(|leak| leak.1 != 0) {
            Some((what, count)) => Err(format!("{count} {what} are left")),
            None => Ok(()),
        }
    }
}
