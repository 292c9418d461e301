//! A worker: one queue pair's connections, run to completion in bursts.

mod control;
mod expected;
mod hand_off;
mod inspect;
mod lifecycle;
mod open;
mod overdue;
mod phases;
mod predicted;
mod receive;
mod segments;
mod service;
mod train;
mod transmit;

use std::sync::Arc;

use freshet_base::error::Result;
use freshet_base::stats::{Counters, Distribution, Drops, Limits};
use freshet_base::timer::Time;
use freshet_scenario::{DeviceKind, Role};
use freshet_stats::{Measurements, Snapshot};
use freshet_tcp::Pools;
use freshet_wire::{Link, Sieve};

use self::hand_off::HandOff;
use self::phases::{Census, Timeline};
use self::receive::Arrival;
use super::device::{BURST, Device};
use super::egress::Egress;
use super::flows::Flows;
use super::group::Group;
use super::neighbours::Resolver;
use super::paths::Paths;
use super::ready::Queues;
use super::run::{Seat, Team};

/// Timers fired or cascaded in one turn, so that a million due at once do not starve receive.
const TIMER_BUDGET: u32 = 128;
/// Turns in a row that may go to a backlog of received frames before new work gets one.
const RECEIVE_STREAK: u8 = 4;

pub struct Worker<D: Device> {
    team: Arc<Team<D::Frame>>,
    index: usize,
    role: Role,
    link: Link,
    mtu: u16,
    /// The link is not point-to-point, so it may carry frames for other hosts.
    checks_destination: bool,
    /// With at most this many connections, one that has a single segment to send need not wait for
    /// a turn: their answers fit in the receive ring, or else the link itself pushes back.
    few: u64,
    sieve: Sieve,
    egress: Egress<D>,
    flows: Flows,
    paths: Paths,
    pools: Pools,
    groups: Vec<Group>,
    /// The run has a `--bandwidth`.
    is_paced: bool,
    queues: Queues,
    sequence_key: [u64; 2],
    resolver: Resolver,
    /// The neighbours' generation that the paths are from.
    generation: u32,
    hand_off: HandOff<D::Frame>,
    timeline: Timeline,
    census: Census,

    // Room for one turn's work.
    received: Vec<D::Frame>,
    arrivals: Vec<Arrival>,
    touched: Vec<u32>,
    receive_streak: u8,
    /// Takes the first place among groups and between kinds of new work, in turn.
    rotation: usize,
    last_turn: Time,
    /// No schedule wants a connection before this.
    quiet_until: Time,

    /// What belongs to no population.
    counters: Counters,
    drops: Drops,
    held_back: Limits,
    timer_lateness: Distribution,
}

impl<D: Device> Worker<D> {
    /// Allocates and touches the tables, so call it on the thread that will poll.
    pub fn new(seat: Seat<D::Frame>, device: D, now: Time) -> Result<Self> {
        use DeviceKind::{Loopback, Memif, Vhost, Virtio};
        let Seat { team, index } = seat;
        let config = team.config();
        let room = team.run.plan.devices[team.device].worker_room[index];
        let link = Link {
            mac: device.mac(),
            vlan: config.vlan,
        };
        let checks_destination = !matches!(config.kind, Loopback | Memif(_) | Vhost(_) | Virtio(_));
        let populations = || team.run.scenario.populations_on(team.device);
        let mut queues = Queues::new(room, populations().count())?;
        let groups = populations().map(|it| Group::new(&team, it.0, index, queues.add_queue()));
        let mut timer_lateness = Distribution::default();
        timer_lateness.reserve()?;
        let table_key = [0, 1, 2].map(|part| team.secret("flow table", part));
        Ok(Self {
            index,
            role: config.role,
            link,
            mtu: config.mtu,
            checks_destination,
            few: match checks_destination {
                true => config.nic.descriptors.unwrap_or(512).into(),
                false => 4096,
            },
            sieve: Sieve::new(&link, checks_destination),
            egress: Egress::new(device),
            flows: Flows::new(room, table_key, now.tick())?,
            paths: Paths::new(link, room),
            pools: Pools::new(room)?,
            groups: groups.collect::<Result<_>>()?,
            is_paced: team.run.scenario.load.bandwidth.is_some(),
            queues,
            sequence_key: [0, 1].map(|half| team.secret("sequence numbers", half)),
            resolver: Resolver::default(),
            generation: 0,
            hand_off: HandOff::new(),
            timeline: Timeline::default(),
            census: Census::default(),
            received: Vec::with_capacity(2 * BURST),
            arrivals: Vec::with_capacity(2 * BURST),
            touched: Vec::with_capacity(4 * BURST),
            receive_streak: 0,
            rotation: 0,
            last_turn: now,
            quiet_until: now,
            counters: Counters::default(),
            drops: Drops::default(),
            held_back: Limits::default(),
            timer_lateness,
            team,
        })
    }

    /// One turn of the loop. Returns whether it did any work.
    pub fn poll(&mut self, now: Time) -> bool {
        self.follow_phases(now);
        if self.is_paced {
            for (pacer, counters, requests) in self.groups.iter_mut().filter_map(Group::pacing) {
                pacer.begin_turn(counters, requests, now);
            }
        }
        let has_parcels = !self.hand_off.is_clear();
        let received = self.receive(now);
        let mut busy = received > 0 || has_parcels;
        busy |= self.fire_timers(now);
        busy |= self.tend_neighbours(now);
        // What is under way goes before what is new, but does not shut it out.
        if received >= BURST && self.receive_streak < RECEIVE_STREAK {
            self.receive_streak += 1;
        } else {
            self.receive_streak = 0;
            if self.egress.room_for_new_work() == 0 && !self.egress.is_blocked {
                self.egress.flush(now);
            }
            busy |= self.start_new_work(now);
        }
        busy |= self.egress.flush(now);
        self.take_census();
        self.check_if_finished(now);
        busy
    }

    /// Gives the room for new work to waiting senders and to new connections, first one and then
    /// the other going first.
    #[inline]
    fn start_new_work(&mut self, now: Time) -> bool {
        let busy = match self.rotation % 2 {
            0 => self.serve_ready(now) | self.open_or_close(now),
            _ => self.open_or_close(now) | self.serve_ready(now),
        };
        if self.egress.is_blocked && self.has_waiting_senders() {
            self.timeline.ring_full += now - self.last_turn;
        }
        self.rotation += usize::from(busy);
        self.last_turn = now;
        busy
    }

    /// The groups' places, starting from a different one on each busy turn.
    #[inline]
    fn groups_in_turn(&self) -> impl Iterator<Item = usize> + use<D> {
        let count = self.groups.len();
        let first = if count > 1 {
            self.rotation / 2 % count
        } else {
            0
        };
        (first..count).chain(0..first)
    }

    /// `Ok(false)` while next hops are being resolved.
    pub fn readiness(&self) -> Result<bool> {
        self.resolver
            .outcome(&self.team.neighbours, &self.team.config().kind)
    }

    /// The next instant at which [`Worker::poll`] has work even if no frame arrives.
    pub fn next_wake(&self, now: Time) -> Time {
        if !self.egress.is_empty() || self.has_hand_offs() || self.receive_streak > 0 {
            return now;
        }
        let timer = self
            .flows
            .next_timer()
            .map_or(Time::NEVER, |tick| now.when(tick));
        let groups = self
            .groups
            .iter()
            .take_while(|_| self.has_waiting_senders());
        let waiting = groups.filter(|group| !group.ready.is_empty());
        let others = [
            timer,
            self.next_opening(),
            self.next_phase_change(now),
            self.next_request(),
        ];
        let paced = self.groups.iter().take_while(|_| self.is_paced);
        let batches = paced.filter_map(|group| Some(group.pacer.as_ref()?.batch_ends_at()));
        let wakes = waiting.map(Group::paced_until).chain(batches).chain(others);
        wakes.min().unwrap_or(Time::NEVER).max(now)
    }

    pub fn snapshot(&self) -> Snapshot {
        let mut counters = self.counters;
        counters.packets_sent = self.egress.sent;
        for group in &self.groups {
            counters += &group.stats.counters;
        }
        Snapshot {
            counters,
            drops: self.drops.lost(),
            established: self.census.established,
        }
    }

    pub fn packets_sent(&self) -> u64 {
        self.egress.sent
    }

    pub fn device(&self) -> &D {
        &self.egress.device
    }

    pub fn device_mut(&mut self) -> &mut D {
        &mut self.egress.device
    }

    /// Checks, once the run has finished, that nothing has leaked.
    pub fn audit(&self) -> std::result::Result<(), String> {
        self.flows.audit()?;
        let live: u64 = self.groups.iter().map(|group| group.live).sum();
        let in_progress: u64 = self
            .groups
            .iter()
            .map(|group| group.script.in_progress())
            .sum();
        let leaks = [
            ("live connections", live as usize),
            ("established connections", self.census.established as usize),
            ("transactions in progress", in_progress as usize),
            ("loans from the pools", self.pools.lent()),
            (
                "references to paths",
                self.paths.flows().abs_diff(self.flows.count()),
            ),
        ];
        match leaks.iter().find(|leak| leak.1 != 0) {
            Some((what, count)) => Err(format!("{count} {what} are left")),
            None => Ok(()),
        }
    }

    /// What was measured, and the device. It may be called before the run has finished.
    pub fn finish(mut self) -> (Measurements, D) {
        self.end_sustain(self.last_turn);
        let mut all = Measurements {
            drops: self.drops(),
            sustain: self.timeline.sustain,
            connections_peak: self.census.peak,
            connections_scheduled: self.timeline.scheduled,
            first_lifetime: self.groups.iter().filter_map(|it| it.first_lifetime).max(),
            held_back: self.held_back,
            timer_lateness: std::mem::take(&mut self.timer_lateness),
            ..Measurements::default()
        };
        let totals = self.snapshot().counters;
        for group in self.groups {
            all.all += &group.stats;
            all.populations.insert(group.index, group.stats);
        }
        all.all.counters = totals;
        (all, self.egress.device)
    }
}
