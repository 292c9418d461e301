//! One worker's connections: their slots, the index that finds them, their timers, and the order
//! in which they give way when room runs out.

use std::ops::{Index, IndexMut};

use freshet_base::error::Result;
use freshet_base::machine;
use freshet_base::timer::{Tick, Wheel};
use freshet_wire::Key;

use super::flow::{Flow, Links, Marks, NONE, Stage};
use super::paths::Paths;
use super::table::{Hash, Table};

/// The two ends of a list that runs through flows' [`Links`].
#[derive(Debug, Clone, Copy)]
struct Ends {
    oldest: u32,
    newest: u32,
}

#[derive(Debug)]
pub(super) struct Flows {
    slots: Box<[Flow]>,
    /// Slots from here on have never been used.
    used: u32,
    /// The most recently freed slot, which is the likeliest to be in cache.
    free: u32,
    table: Table,
    wheel: Wheel,
    half_open: Ends,
    time_wait: Ends,
}

impl Flows {
    pub fn new(capacity: usize, key: [u64; 3], now: Tick) -> Result<Self> {
        let empty = Ends {
            oldest: NONE,
            newest: NONE,
        };
        Ok(Self {
            slots: machine::huge_table(capacity, Flow::default())?,
            used: 0,
            free: NONE,
            table: Table::new(capacity, key)?,
            wheel: Wheel::new(now),
            half_open: empty,
            time_wait: empty,
        })
    }

    pub fn memory(capacity: usize) -> usize {
        capacity * size_of::<Flow>() + Table::memory(capacity)
    }

    /// Every flow's number is below this.
    pub fn used(&self) -> u32 {
        self.used
    }

    pub fn count(&self) -> usize {
        self.table.entries()
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.count() == self.slots.len()
    }

    #[inline(always)]
    pub fn hash(&self, key: &Key) -> Hash {
        // `map_or` would not always be inlined here.
        let salt = match key.prefixes {
            Some(prefixes) => self.table.salt(prefixes.words),
            None => 0,
        };
        self.table.hash(key.tuple.words(), salt)
    }

    #[inline]
    pub fn prefetch_bucket(&self, hash: Hash) {
        self.table.prefetch(hash);
    }

    /// Starts loading the flow that `hash` most likely belongs to, and returns its number.
    #[inline(always)]
    pub fn guess(&self, hash: Hash) -> u32 {
        let id = self.table.find(hash, |_| true);
        id.inspect(|&id| self.prefetch(id)).unwrap_or(NONE)
    }

    #[inline]
    pub fn prefetch(&self, id: u32) {
        let start = self.slots.as_ptr().wrapping_add(id as usize).addr();
        machine::prefetch_address(start);
        machine::prefetch_address(start + 64);
    }

    #[inline(always)]
    pub fn get_mut(&mut self, id: u32) -> Option<&mut Flow> {
        self.slots.get_mut(id as usize)
    }

    #[inline(always)]
    pub fn find(&self, key: &Key, hash: Hash, paths: &Paths) -> Option<u32> {
        self.find_as(Marks::empty(), key, hash, paths)
    }

    #[inline(always)]
    pub fn find_udp(&self, key: &Key, hash: Hash, paths: &Paths) -> Option<u32> {
        self.find_as(Marks::UDP, key, hash, paths)
    }

    #[inline(always)]
    fn find_as(&self, transport: Marks, key: &Key, hash: Hash, paths: &Paths) -> Option<u32> {
        self.table.find(
            hash,
            #[inline(always)]
            |id| self[id].is_for(transport, key.tuple, || key.prefixes, paths),
        )
    }

    /// Takes a slot for `key`. There must be one.
    #[inline(always)]
    pub fn insert(&mut self, key: &Key, hash: Hash, paths: &Paths) -> u32 {
        if self.table.is_crowded() {
            self.widen(paths);
        }
        let id = match self.free {
            NONE => self.used,
            id => id,
        };
        self.used = self.used.max(id + 1);
        let flow = &mut self.slots[id as usize];
        self.free = flow.links().map_or(NONE, |links| links.older);
        flow.tuple = key.tuple;
        flow.marks |= Marks::IN_TABLE;
        flow.marks.set(Marks::V6, key.prefixes.is_some());
        self.table.insert(hash, id);
        if self.free != NONE {
            self.prefetch(self.free);
        }
        id
    }

    /// Happens once, with few enough flows to take about a millisecond.
    #[cold]
    fn widen(&mut self, paths: &Paths) {
        self.table.widen();
        for id in 0..self.used {
            if self[id].marks.contains(Marks::IN_TABLE) {
                self.table.insert(self.hash_of(id, paths), id);
            }
        }
    }

    #[inline(always)]
    fn hash_of(&self, id: u32, paths: &Paths) -> Hash {
        let flow = &self[id];
        let is_v6 = flow.marks.contains(Marks::V6);
        self.hash(&Key {
            tuple: flow.tuple,
            prefixes: is_v6
                .then(|| paths.template(flow.path).prefixes())
                .flatten(),
        })
    }

    #[inline(always)]
    pub fn remove(&mut self, id: u32, paths: &Paths) {
        self.table.remove(self.hash_of(id, paths), id);
        self.wheel.cancel(&mut self.slots, id);
        let older = std::mem::replace(&mut self.free, id);
        self.set_stage(id, Stage::Free(Links { older, newer: NONE }));
        self[id].marks &= Marks::QUEUED;
    }

    /// Moves a flow to a stage, and keeps the lists of half-open and TIME-WAIT flows in step.
    #[inline(always)]
    pub fn set_stage(&mut self, id: u32, stage: Stage) {
        match std::mem::replace(&mut self[id].stage, stage) {
            Stage::HalfOpen(links) => self.half_open.unlink(&mut self.slots, links),
            Stage::TimeWait(links) => self.time_wait.unlink(&mut self.slots, links),
            _ => {}
        }
        match stage {
            Stage::HalfOpen(_) => self.half_open.append(&mut self.slots, id),
            Stage::TimeWait(_) => self.time_wait.append(&mut self.slots, id),
            _ => {}
        }
    }

    /// The flow with least to lose: the oldest in TIME-WAIT, or else the oldest half-open one.
    #[inline]
    pub fn most_expendable(&self) -> Option<u32> {
        let oldest = [self.time_wait.oldest, self.half_open.oldest];
        oldest.into_iter().find(|&id| id != NONE)
    }

    /// Starts loading what the next eviction from TIME-WAIT will touch.
    #[inline]
    pub fn prefetch_next_eviction(&self, paths: &Paths) {
        let id = self.time_wait.oldest;
        if let Some(Stage::TimeWait(links)) = self.slots.get(id as usize).map(|flow| flow.stage) {
            self.table.prefetch(self.hash_of(id, paths));
            self.prefetch(if links.newer == NONE { id } else { links.newer });
        }
    }

    #[inline(always)]
    pub fn arm(&mut self, id: u32, deadline: Tick) {
        self.wheel.arm(&mut self.slots, id, deadline);
    }

    /// Makes its timer fire by `deadline`. One that is set earlier stays where it is.
    #[inline(always)]
    pub fn arm_by(&mut self, id: u32, deadline: Tick) {
        if self[id]
            .entry
            .due()
            .is_none_or(|due| deadline.is_before(due))
        {
            self.arm(id, deadline);
        }
    }

    #[inline]
    pub fn expire(&mut self, now: Tick, budget: &mut u32) -> Option<u32> {
        self.wheel.expire(&mut self.slots, now, budget)
    }

    pub fn next_timer(&self) -> Option<Tick> {
        self.wheel.next_due()
    }

    /// Checks that every slot is free or in the table, and that only the latter have timers.
    pub fn audit(&self) -> std::result::Result<(), String> {
        let slots = &self.slots[..self.used as usize];
        let in_table = || {
            slots
                .iter()
                .filter(|flow| flow.marks.contains(Marks::IN_TABLE))
        };
        let next_free = |&id: &u32| match self.slots.get(id as usize)?.stage {
            Stage::Free(links) => Some(links.older),
            _ => None,
        };
        let chain = std::iter::successors(Some(self.free), next_free);
        let free = chain
            .take(slots.len() + 1)
            .take_while(|&id| id != NONE)
            .count();
        let timed = in_table().filter(|flow| flow.entry.due().is_some()).count();
        let found = (in_table().count(), free, timed);
        let expected = (self.count(), slots.len() - self.count(), self.wheel.armed());
        match found == expected {
            true => Ok(()),
            false => Err(format!(
                "(flows, free slots, timers) are {found:?}, not {expected:?}"
            )),
        }
    }
}

impl Ends {
    #[inline]
    fn append(&mut self, slots: &mut [Flow], id: u32) {
        let older = std::mem::replace(&mut self.newest, id);
        if let Some(links) = slots[id as usize].links() {
            *links = Links { older, newer: NONE };
        }
        match slots.get_mut(older as usize).and_then(Flow::links) {
            Some(links) => links.newer = id,
            None => self.oldest = id,
        }
    }

    #[inline]
    fn unlink(&mut self, slots: &mut [Flow], Links { older, newer }: Links) {
        match slots.get_mut(older as usize).and_then(Flow::links) {
            Some(links) => links.newer = newer,
            None => self.oldest = newer,
        }
        match slots.get_mut(newer as usize).and_then(Flow::links) {
            Some(links) => links.older = older,
            None => self.newest = older,
        }
    }
}

impl Index<u32> for Flows {
    type Output = Flow;

    #[inline]
    fn index(&self, id: u32) -> &Flow {
        &self.slots[id as usize]
    }
}

impl IndexMut<u32> for Flows {
    #[inline]
    fn index_mut(&mut self, id: u32) -> &mut Flow {
        &mut self.slots[id as usize]
    }
}
