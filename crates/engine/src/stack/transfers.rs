//! Each `bulk` connection's own figures. A flow has no room for them, so they are kept beside it.

use std::time::Duration;

use foldhash::{HashMap, HashMapExt};
use freshet_app::{Application, Bulk};
use freshet_base::timer::Time;
use freshet_scenario::Population;
use freshet_stats::{End, Transfer, Transfers};

use crate::device::Device;
use crate::memory;
use crate::pipeline::Active;

/// The most that a worker follows at once. With more it follows none, and they cost it nothing.
const MOST_OPEN: usize = 10_000;

/// What is known of a connection that has not ended.
#[derive(Debug, Clone, Copy, Default)]
struct Open {
    established: Option<Time>,
    retransmits: u64,
}

#[derive(Debug, Default)]
pub(crate) struct Ledger {
    /// The load's time zero.
    pub start: Time,
    /// By flow.
    open: HashMap<u32, Open>,
    room: usize,
    pub ended: Transfers,
}

impl Ledger {
    /// How many it follows, for a worker with these populations and room for so many `flows`.
    pub fn room<'a>(flows: usize, mut all: impl Iterator<Item = &'a Population>) -> usize {
        match all.any(Population::is_bulk) {
            true => flows.min(MOST_OPEN),
            false => 0,
        }
    }

    pub fn most_memory(room: usize) -> usize {
        match room {
            0 => 0,
            _ => {
                memory::of_map::<u32, Open>(2 * room + 2)
                    + Transfers::MOST_LISTED * size_of::<Transfer>()
            }
        }
    }

    pub fn new(room: usize) -> Self {
        match room {
            0 => Self::default(),
            _ => Self {
                start: Time::NEVER,
                // A map that is at most half full clears its tombstones in place, without growing.
                open: HashMap::with_capacity(2 * room + 2),
                room,
                ended: Transfers::reserved(),
            },
        }
    }

    /// Connections that it is following.
    pub fn following(&self) -> usize {
        self.open.len()
    }

    fn entry(&mut self, id: u32) -> Option<&mut Open> {
        if self.open.len() == self.room && !self.open.contains_key(&id) {
            self.ended.is_partial = true;
            self.open.clear();
        }
        (!self.ended.is_partial).then(|| self.open.entry(id).or_default())
    }
}

impl<D: Device> Active<'_, D> {
    #[inline(never)]
    pub(super) fn begin_transfer(self) {
        if let Some(open) = self.resources.ledger.entry(self.id) {
            open.established = Some(self.resources.now.time());
        }
    }

    /// It has just sent `count` segments again.
    #[cold]
    #[inline(never)]
    pub fn note_retransmits(self, count: u64) {
        if self.population.workload.is_bulk()
            && let Some(open) = self.resources.ledger.entry(self.id)
        {
            open.retransmits += count;
        }
    }

    /// As [`Bulk::progress`], before its end is counted.
    pub(super) fn transfer_progress(&mut self) -> Option<(u64, Duration)> {
        self.flow.connection.was_established().then_some(())?;
        self.with_own_socket(|session, socket, cx| Some(Bulk::of(session)?.progress(socket, cx)))?
    }

    /// Its end has been counted.
    pub(super) fn record_transfer(self, end: End, progress: Option<(u64, Duration)>) {
        if !self.population.workload.is_bulk() || self.resources.ledger.ended.is_partial {
            return;
        }
        let open = (self.resources.ledger.open.remove(&self.id)).unwrap_or_default();
        let progress = open.established.and(progress);
        let (flow, population, it) = (self.flow, self.population, self.resources);
        let (bytes, idle) = progress.unzip();
        let bytes = bytes.unwrap_or(0);
        // The close takes none of a transfer's time, but a stall does.
        let closing = idle.filter(|_| end == End::Completed && bytes > 0);
        let micros = |at: Time| Duration::from_micros(at.0 / 1000);
        let until = micros(it.now.time()).saturating_sub(closing.unwrap_or_default());
        let tuple = flow.tuple;
        let (local, remote) = it.paths.addresses(flow.path, tuple);
        let established = open.established.map(micros);
        it.ledger.ended.record(Transfer {
            population: population.index,
            local: (local.ip(), tuple.local_port).into(),
            remote: (remote.ip(), tuple.remote_port).into(),
            sends: !population.workload.receives_stream(),
            bytes,
            start: established.map(|at| at.saturating_sub(micros(it.ledger.start))),
            span: until.saturating_sub(established.unwrap_or(until)),
            srtt: flow.connection.info(&population.profile, &it.pools).srtt,
            retransmits: open.retransmits,
            end,
        });
    }
}
