//! New connections: a client's by its schedule, and a server's as SYNs arrive.

use freshet_app::{Ending, Session};
use freshet_base::stats::{DropReason, Limit};
use freshet_base::timer::{Tick, Time};
use freshet_scenario::Role;
use freshet_tcp::{Connection, MAX_ACK_DELAY};
use freshet_wire::{Ethernet, Segment, Seq};

use super::lifecycle::Place;
use super::{Device, Worker};
use crate::flow::{Links, Stage};
use crate::flows::Key;
use crate::group::Opener;
use crate::schedule::Demand;
use crate::table::Hash;

/// Tuples that one attempt may find in use before it waits for a turn.
const TUPLE_SEARCH: usize = 1024;
/// A longer gap between two turns is a stall.
const STALL_NANOS: u64 = 1_000_000;
/// A connection that is later than this is timed as this late, since latencies wrap at 71 minutes.
const LONGEST_WAIT_NANOS: u64 = 3600 * 1_000_000_000;

impl<D: Device> Worker<D> {
    /// Opens what is due, for as long as there is room. Notes what holds back the rest.
    pub(super) fn open_due(&mut self, now: Time) -> bool {
        if now.0 > self.last_turn.0 + STALL_NANOS {
            self.note_stall(now);
        }
        if now < self.quiet_until {
            return false;
        }
        let mut busy = false;
        self.quiet_until = Time::NEVER;
        for index in self.groups_in_turn() {
            let group = &mut self.groups[index];
            if group.stats.counters.connections_opened == 0 {
                group.first_attempt = now;
            }
            let limit = loop {
                let group = &self.groups[index];
                let demand = group
                    .opener
                    .as_ref()
                    .map(|it| it.schedule.demand(group.live, now));
                match demand {
                    None | Some(Demand::Nothing) => break None,
                    Some(Demand::Capped(limit)) => break Some(limit),
                    Some(Demand::Open(due)) => match self.open(index, due, now) {
                        Ok(()) => busy = true,
                        Err(limit) => break Some(limit),
                    },
                }
            };
            if let Some(limit) = limit {
                self.held_back[limit] += (now - self.last_turn).as_nanos() as u64;
            }
            if let Some(opener) = &self.groups[index].opener {
                self.quiet_until = self.quiet_until.min(opener.schedule.quiet_until());
            }
        }
        busy
    }

    /// The worker has had no turn until `now`, so it alone held back whatever fell due.
    #[cold]
    pub(super) fn note_stall(&mut self, now: Time) {
        if !self.egress.is_blocked {
            let since = self.next_opening().max(self.last_turn);
            self.held_back[Limit::Generator] += (now - since).as_nanos() as u64;
        }
    }

    #[inline]
    fn open(&mut self, group: usize, due: Time, now: Time) -> Result<(), Limit> {
        if self.egress.room_for_new_work() == 0 {
            return Err(if self.egress.is_blocked {
                Limit::Device
            } else {
                Limit::Generator
            });
        }
        if !self.egress.reserve_one() {
            return Err(Limit::Device);
        }
        let (key, hash, after) = self.find_tuple(group).ok_or(Limit::Tuples)?;
        let iss = self.initial_sequence(&key, after, now);
        let connection = Connection::connect(iss, &self.groups[group].profile);
        let start = due.max(Time(now.0.saturating_sub(LONGEST_WAIT_NANOS)));
        let session = Session::new(&self.groups[group].script, start.micros());
        let place = Place {
            key: &key,
            hash,
            group,
            sender: None,
        };
        let id = self.create(&place, connection, Stage::Working(session));
        let id = id.ok_or(Limit::ConnectionCap)?;
        self.greet(id, now);
        self.watch_timeout(id, now);
        if let Some(opener) = &mut self.groups[group].opener {
            opener.schedule.note_opened(now);
        }
        Ok(())
    }

    /// This worker's next tuple that is free or in TIME-WAIT, and for the latter where its sequence
    /// numbers stopped.
    #[inline(always)]
    fn find_tuple(&mut self, group: usize) -> Option<(Key, Hash, Option<Seq>)> {
        let opener = self.groups[group].opener.as_mut()?;
        for _ in 0..TUPLE_SEARCH {
            let key = opener.tuples.next()?;
            let hash = self.flows.hash(&key);
            self.flows.prefetch_bucket(hash);
            opener.oldest = (opener.oldest + 1) % Opener::LOOK_AHEAD;
            let Some((key, hash)) = opener.upcoming[opener.oldest].replace((key, hash)) else {
                continue;
            };
            match self.flows.find(&key, hash, &self.paths) {
                None => return Some((key, hash, None)),
                Some(id) if matches!(self.flows[id].stage, Stage::TimeWait(_)) => {
                    return Some((key, hash, Some(self.end_time_wait(id))));
                }
                Some(_) => {}
            }
        }
        None
    }

    /// When a schedule next wants a connection.
    pub(super) fn next_opening(&self) -> Time {
        let is_opening = self.timeline.is_loading();
        let groups = self.groups.iter().filter(|_| is_opening);
        let wakes = groups.filter_map(|it| Some(it.opener.as_ref()?.schedule.next_wake(it.live)));
        wakes.min().unwrap_or(Time::NEVER)
    }

    /// Answers a SYN for no connection. `after` is as for [`Worker::initial_sequence`].
    #[inline]
    pub(super) fn accept(
        &mut self,
        key: &Key,
        hash: Hash,
        syn: &Segment,
        frame: &[u8],
        after: Option<Seq>,
        now: Time,
    ) -> Result<(), DropReason> {
        let (local, _) = key.addresses();
        let listener = self.groups.iter().position(|group| {
            group.local.ports.contains(key.tuple.local_port)
                && group.local.addresses.contains(local)
        });
        let is_listening = self.role == Role::Server && self.timeline.ending == Ending::NotYet;
        let Some(group) = listener.filter(|_| is_listening) else {
            return self.refuse(key, syn, frame);
        };
        let place = Place {
            key,
            hash,
            group,
            sender: Some(Ethernet::parse(frame).ok_or(DropReason::Malformed)?.source),
        };
        let iss = self.initial_sequence(key, after, now);
        let connection = Connection::accept(iss, syn, &self.groups[group].profile);
        let id = self.create(&place, connection, Stage::HalfOpen(Links::UNLINKED));
        let id = id.ok_or(DropReason::TableFull)?;
        match self.egress.reserve_one() {
            true => self.greet(id, now),
            false => self.touch(id),
        }
        Ok(())
    }

    /// Sends a new connection's SYN, in a frame that has been reserved.
    #[inline(always)]
    fn greet(&mut self, id: u32, now: Time) {
        self.visit(id, now).send_syn();
        // No later than its first loss probe, so that it need not be moved when the handshake ends.
        let early = Some(now.tick_after(MAX_ACK_DELAY.into()));
        if let Some(due) = Tick::earliest(self.flows[id].connection.deadline(now), early) {
            self.flows.arm(id, due);
        }
    }
}
