//! One population, as one worker runs it.

use std::time::Duration;

use freshet_app::{Numbering, Workload};
use freshet_base::error::Result;
use freshet_base::stats::Counters;
use freshet_base::timer::Time;
use freshet_scenario::{Curve, Endpoints, Level, Macs, NextHop, Segment, Variable};
use freshet_stats::PopulationMeasurements;
use freshet_tcp::Profile;
use freshet_tcp::config::Dialect;
use freshet_tls::Endpoint;
use freshet_wire::{Key, Mac};

use super::interfaces::next_hop_on;
use super::pacer::{Pacer, Requests};
use super::paths::{Hop, PathKey};
use super::ready::Queue;
use super::run::DeviceShared;
use super::schedule::Schedule;
use super::starts::Starts;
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
    /// Those of them that have been told to leave, and the last slot that was looked at for one.
    pub leaving: u64,
    pub last_shed: u32,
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
    /// Under a request rate, while the load lasts.
    pub requests: Option<Box<Starts>>,
    /// The request rate allows the flow in hand a transaction, or there is none.
    pub may_request: bool,
    /// It is on the device's own link, with the device's own MAC address.
    pub is_plain: bool,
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
        if shared.run.scenario.load.request_rate.is_some() && population.makes_requests() {
            workload.follow_request_rate();
        }
        Ok(Self {
            index,
            local: population.local.clone(),
            profile: Profile::new(
                &population.tcp,
                population.mtu(config.mtu),
                v6,
                timestamp_offset,
            ),
            may_request: !workload.has_request_rate,
            workload,
            tls: shared.run.tls[index]
                .as_ref()
                .map(|it| it.endpoint().into()),
            stats: PopulationMeasurements::reserved(population.workload.named.len())?,
            live: 0,
            leaving: 0,
            last_shed: 0,
            first_attempt: Time::NEVER,
            first_lifetime: None,
            patience: u64::MAX,
            ready,
            pacer: shared.run.pacer_for(index),
            opener: None,
            requests: None,
            is_plain: population.tunnel.is_none() && population.macs == Macs::Shared,
            next_hop: next_hop_on(&config.kind, config.role, population.next_hop),
            dscp: population.dscp,
        })
    }

    pub fn start<F>(&mut self, shared: &DeviceShared<F>, worker: usize, zero: Time) {
        let (scenario, segments) = (&shared.run.scenario, shared.run.curve.segments());
        if let Some(pacer) = &mut self.pacer {
            pacer.start(zero);
        }
        let population = &scenario.populations[self.index];
        let Some(remote) = &population.remote else {
            return;
        };
        let (share, parts) = (
            &shared.shares[self.index][worker],
            self.parts(shared, worker, segments),
        );
        let curve = |kind| {
            let mut curve = Curve::default();
            extend(&mut curve, &parts, kind);
            curve
        };
        let starts = |kind, purpose| {
            let seed = shared.secret(purpose, self.index << 16 | worker);
            Starts::new(
                curve(kind),
                zero,
                share.offset,
                (scenario.load.arrivals, seed),
            )
        };
        let open_loop = share.rate.map(|_| starts(Variable::Rate, "arrivals"));
        self.requests = (self.workload.has_request_rate)
            .then(|| starts(Variable::RequestRate, "requests").into());
        let order = match self.profile.config.dialect {
            Dialect::Rfc => PortOrder::Rising,
            Dialect::Linux => PortOrder::Shuffled,
        };
        let order = order(shared.secret("ports", self.index) as u32);
        self.opener = Some(Opener {
            schedule: Schedule::new(share, curve(Variable::Connections), open_loop, zero),
            tuples: match population.workload.protocol.keeps_ports() {
                true => Tuples::to_any_port(&self.local, remote, order),
                false => Tuples::new(&self.local, remote, order, &shared.owners, worker),
            },
            upcoming: [None; _],
            oldest: 0,
        });
        self.spread_pauses(zero);
    }

    /// This worker's part of each.
    fn parts<F>(&self, shared: &DeviceShared<F>, worker: usize, all: &[Segment]) -> Vec<Segment> {
        let (run, shares) = (&shared.run, (self.index, &shared.shares[self.index][..]));
        let part = |level: &Level| run.plan.part(&run.scenario, level, shares, worker);
        let of_segment = |it: &Segment| Segment {
            from: part(&it.from),
            to: part(&it.to),
            ..*it
        };
        all.iter().map(of_segment).collect()
    }

    /// From `at` on, the load is that of `segments`.
    pub fn change<F>(
        &mut self,
        shared: &DeviceShared<F>,
        worker: usize,
        at: Time,
        segments: &[Segment],
    ) {
        if let Some(pacer) = &mut self.pacer {
            pacer.follow(segments);
        }
        let parts = self
            .opener
            .as_ref()
            .map(|_| self.parts(shared, worker, segments));
        let (Some(opener), Some(parts)) = (&mut self.opener, &parts) else {
            return;
        };
        (opener.schedule).change(at, |it| extend(it, parts, Variable::Connections));
        if let Some(starts) = &mut opener.schedule.open_loop {
            starts.change(|it| extend(it, parts, Variable::Rate));
        }
        if let Some(starts) = &mut self.requests {
            starts.change(|it| extend(it, parts, Variable::RequestRate));
        }
    }

    /// Keeps the connections that a closed loop is about to add from pausing in step.
    pub fn spread_pauses(&mut self, now: Time) {
        if let Some((goal, ramp)) = self.opener.as_ref().and_then(|it| it.schedule.goal(now)) {
            self.workload
                .spread_pauses(goal.saturating_sub(self.live), ramp);
        }
    }

    /// Gives up the requests that were due before `end`. Each enters the latencies at its age
    /// `now`, which is the least it would take.
    pub fn give_up_requests(&mut self, end: Time, now: Time) {
        let latency = &mut self.stats.latency;
        if let Some(starts) = &mut self.requests {
            starts.give_up(end, |due, count| {
                let age = (now - due).as_micros() as u64;
                latency.first_byte.add_run(age, count);
                latency.transaction.add_run(age, count);
            });
        }
    }

    /// Whether it has opened its total.
    #[inline]
    pub fn is_spent(&self) -> bool {
        (self.opener.as_ref()).is_some_and(|it| it.schedule.is_exhausted())
    }

    /// The connections that it has too many of, and has not told to leave.
    #[inline]
    pub fn excess(&self) -> u64 {
        (self.opener.as_ref()).map_or(0, |it| it.schedule.excess(self.live - self.leaving))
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
            attachment: None,
        }
    }
}

/// Gives `curve` one kind of load from each of `segments`.
fn extend(curve: &mut Curve, segments: &[Segment], kind: Variable) {
    for segment in segments {
        let ((start, end), amount) = (segment.nanos(), |it: Level| it.get(kind).unwrap_or(0.0));
        curve.set(start, end, amount(segment.from), amount(segment.to));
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
