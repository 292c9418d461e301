//! Picks connections by their SYNs, and follows their segments and state on one worker.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use freshet_base::timer::Time;
use freshet_engine::Worker;
use freshet_engine::device::{BURST, Device, Frame, MAX_STAGED, RxChecksum};
use freshet_scenario::{Role, Scenario};
use freshet_stats::Trace;
use freshet_wire::{Flags, Segment, Seq};

use super::filter::{Dissector, End, Filter};
use super::history::{History, SegmentSummary};

/// The most frames of one turn: a burst with its hand-offs, and two lots staged.
const TURN: usize = 2 * BURST + 2 * MAX_STAGED;

#[derive(Debug, Clone)]
pub struct TraceSettings {
    pub filters: Vec<Filter>,
    /// Of each population.
    pub connections: u64,
    /// A worker takes one in this many of the connections that pass the filters.
    pub every: u64,
    /// The most to keep of each.
    pub events: usize,
}

/// What a run's tracers share.
pub struct Tracing {
    settings: TraceSettings,
    dissector: Dissector,
    /// Each population's name, and how many more of its connections are wanted.
    populations: Vec<(String, AtomicU64)>,
    /// The same for each role.
    wanted: [AtomicU64; 2],
}

impl Tracing {
    pub fn new(settings: TraceSettings, scenario: &Scenario) -> Self {
        let (all, each) = (&scenario.populations, settings.connections);
        let members = |role| all.iter().filter(|it| it.role() == role).count() as u64;
        Self {
            settings,
            dissector: Dissector::new(scenario),
            populations: all
                .iter()
                .map(|it| (it.name.clone(), each.into()))
                .collect(),
            wanted: [Role::Client, Role::Server].map(|role| (members(role) * each).into()),
        }
    }

    fn claim(&self, population: usize, role: Role) -> bool {
        let wanted = &self.populations[population].1;
        let claimed = wanted.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1));
        if claimed.is_ok() {
            self.wanted[role as usize].fetch_sub(1, Relaxed);
        }
        claimed.is_ok()
    }
}

/// The local end, and the remote.
type Ends = (End, End);

struct Followed {
    ends: Ends,
    population: usize,
    /// The sequence number of the SYN that opened it.
    opening: Seq,
    history: History,
}

pub struct Tracer {
    shared: Arc<Tracing>,
    role: Role,
    followed: Vec<Followed>,
    /// Those of them that the worker still has.
    open: foldhash::HashMap<Ends, usize>,
    /// This turn's segments that may be of a traced connection.
    summaries: Vec<(Ends, SegmentSummary)>,
    /// New connections that have passed the filters.
    candidates: u64,
}

impl Tracer {
    pub fn new(shared: Arc<Tracing>, role: Role) -> Self {
        Self {
            shared,
            role,
            followed: Vec::new(),
            open: Default::default(),
            summaries: Vec::with_capacity(TURN),
            candidates: 0,
        }
    }

    pub fn sent(&mut self, frame: &[u8]) {
        self.see(frame, true, true);
    }

    pub fn received(&mut self, frame: &impl Frame) {
        let is_vouched_for = frame.rx_checksum() != RxChecksum::Unknown;
        self.see(frame.bytes(), false, is_vouched_for);
    }

    fn see(&mut self, frame: &[u8], is_sent: bool, is_vouched_for: bool) -> Option<()> {
        let is_looking = self.shared.wanted[self.role as usize].load(Relaxed) > 0;
        if !is_looking && self.open.is_empty() {
            return None;
        }
        let (datagram, from, to) = self
            .shared
            .dissector
            .dissect(frame)
            .filter(|it| it.0.protocol == freshet_wire::Protocol::TCP)?;
        let segment = Segment::parse(datagram.body, datagram.is_congested())?;
        let summary = SegmentSummary::new(&segment, is_sent);
        let ends = if is_sent { (from, to) } else { (to, from) };
        // While it looks, any segment may follow a SYN of this turn.
        let may_be_new = is_looking && (self.opens(&summary) || !self.summaries.is_empty());
        let is_wanted = may_be_new || self.open.contains_key(&ends);
        if is_wanted && (is_vouched_for || datagram.has_valid_checksum()) {
            self.summaries.push((ends, summary));
        }
        Some(())
    }

    fn opens(&self, it: &SegmentSummary) -> bool {
        it.flags & (Flags::SYN | Flags::ACK | Flags::RST) == Flags::SYN
            && it.is_sent == (self.role == Role::Client)
    }

    /// Joins the segments of the turn at `now` with the state that it left.
    pub fn settle<D: Device>(&mut self, worker: &mut Worker<D>, now: Time) {
        let mut summaries = std::mem::take(&mut self.summaries);
        for (ends, summary) in &summaries {
            if self.opens(summary) {
                self.consider(*ends, summary.seq, worker);
            }
            if let Some(&index) = self.open.get(ends) {
                let info = worker.inspect(ends.0, ends.1).map(|it| it.1);
                self.followed[index].history.add(now, summary, info);
            }
        }
        for (ends, _) in summaries.drain(..) {
            let has_ended = |&index: &usize| self.followed[index].history.has_ended();
            if self.open.get(&ends).is_some_and(has_ended) {
                self.open.remove(&ends);
            }
        }
        self.summaries = summaries;
    }

    /// Follows the connection that a SYN opens, if it is wanted.
    fn consider<D: Device>(&mut self, ends: Ends, opening: Seq, worker: &mut Worker<D>) {
        let known = self.open.get(&ends).map(|&it| self.followed[it].opening);
        if known == Some(opening) {
            return;
        }
        // Any connection that had the tuple has given it up.
        self.open.remove(&ends);
        let settings = &self.shared.settings;
        if !Filter::admit(&settings.filters, [ends.0, ends.1]) {
            return;
        }
        self.candidates += 1;
        if (self.candidates - 1).is_multiple_of(settings.every)
            && let Some((population, info)) = worker.inspect(ends.0, ends.1)
            && self.shared.claim(population, self.role)
        {
            self.open.insert(ends, self.followed.len());
            self.followed.push(Followed {
                ends,
                population,
                opening,
                history: History::new(settings.events, info),
            });
        }
    }

    /// `start` is the load's time zero.
    pub fn finish(self, start: Time) -> Vec<Trace> {
        let socket = |(address, port): End| SocketAddr::new(address.ip(), port);
        let trace = |it: Followed| Trace {
            population: self.shared.populations[it.population].0.clone(),
            side: self.role.name().into(),
            local: socket(it.ends.0),
            remote: socket(it.ends.1),
            events_omitted: it.history.omitted(),
            events: it.history.into_events(start),
        };
        self.followed.into_iter().map(trace).collect()
    }
}

/// Several workers' traces: the clients' first, and then by when they began.
pub fn in_order(mut traces: Vec<Trace>) -> Vec<Trace> {
    let began = |trace: &Trace| trace.events.first().map_or(0.0, |it| it.time);
    traces.sort_by(|a, b| a.side.cmp(&b.side).then(began(a).total_cmp(&began(b))));
    traces
}
