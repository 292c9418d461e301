//! The one place where a connection is counted as opened, established and ended, so that
//! `opened = completed + failed + open` always holds.

use std::hash::Hasher;

use freshet_app::Session;
use freshet_base::stats::Failure;
use freshet_base::timer::Time;
use freshet_scenario::Role;
use freshet_tcp::{Connection, State};
use freshet_wire::{Mac, Seq};
use siphasher::sip::SipHasher13;

use super::{Device, Worker};
use crate::flow::{Links, Marks, Stage};
use crate::flows::Key;
use crate::table::Hash;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    Completed,
    Failed(Failure),
    /// The run ended first. It is reported as open.
    Unfinished,
}

/// Where a new connection goes.
pub(super) struct Place<'a> {
    pub key: &'a Key,
    pub hash: Hash,
    pub group: usize,
    /// The MAC address that its SYN came from.
    pub sender: Option<Mac>,
}

impl<D: Device> Worker<D> {
    /// RFC 6528 section 3, on a clock of 64 ns so that a busy tuple's numbers still rise. `after`
    /// is where the tuple's last connection stopped, if that is known.
    #[inline(always)]
    pub(super) fn initial_sequence(&self, key: &Key, after: Option<Seq>, now: Time) -> Seq {
        let tuple = &key.tuple;
        let mut hasher = SipHasher13::new_with_keys(self.sequence_key[0], self.sequence_key[1]);
        hasher.write_u64(u64::from(tuple.local) << 32 | u64::from(tuple.remote));
        hasher.write_u32(u32::from(tuple.local_port) << 16 | u32::from(tuple.remote_port));
        if let Some((local, remote)) = key.prefixes {
            hasher.write_u128(local.0);
            hasher.write_u128(remote.0);
        }
        let iss = Seq(hasher.finish() as u32) + (now.0 >> 6) as u32;
        match after {
            Some(after) if iss <= after => after + 1 + (iss.0 & 0xff_ffff),
            _ => iss,
        }
    }

    /// Gives a new connection a slot, taking one from TIME-WAIT or a half-open connection if need
    /// be. Returns `None` if there is no room.
    #[inline(always)]
    pub(super) fn create(
        &mut self,
        place: &Place,
        connection: Connection,
        stage: Stage,
    ) -> Option<u32> {
        if self.flows.is_full() {
            self.evict()?;
        }
        let group = &mut self.groups[place.group];
        let path_key = group.path_key(place.key, place.sender);
        let path = self.paths.join(path_key, &self.team.neighbours)?;
        let id = self.flows.insert(place.key, place.hash, &self.paths);
        self.flows.set_stage(id, stage);
        let flow = &mut self.flows[id];
        (flow.path, flow.group, flow.connection) = (path, place.group as u8, connection);
        flow.marks |= Marks::LIVE;
        group.live += 1;
        group.stats.counters.connections_opened += 1;
        Some(id)
    }

    fn evict(&mut self) -> Option<()> {
        let id = self.flows.most_expendable()?;
        if let Stage::TimeWait(_) = self.flows[id].stage {
            self.end_time_wait(id);
            self.flows.prefetch_next_eviction(&self.paths);
        } else {
            self.end(id, End::Failed(Failure::Displaced), self.last_turn);
            self.free(id);
        }
        Some(())
    }

    /// Frees a connection before its 2MSL are up. Returns where its sequence numbers stopped.
    #[inline]
    pub(super) fn end_time_wait(&mut self, id: u32) -> Seq {
        self.end(id, End::Completed, self.last_turn);
        let flow = &self.flows[id];
        let after = flow.connection.snd_nxt();
        self.groups[usize::from(flow.group)]
            .stats
            .counters
            .time_wait_reused += 1;
        self.free(id);
        after
    }

    /// `session` is a half-open connection's first.
    #[inline(never)]
    pub(super) fn note_established(&mut self, id: u32, session: Option<Session>, now: Time) {
        if let Some(session) = session {
            self.flows.set_stage(id, Stage::Working(session));
        }
        self.count_established(id, now);
        let flow = &mut self.flows[id];
        if let Some(mtu) = self.paths.mtu_to(flow.path, flow.tuple.remote, now) {
            let profile = &self.groups[usize::from(flow.group)].profile;
            flow.connection.limit_mtu(mtu, profile);
        }
    }

    #[inline(always)]
    pub(super) fn count_established(&mut self, id: u32, now: Time) {
        let flow = &mut self.flows[id];
        let group = &mut self.groups[usize::from(flow.group)];
        flow.marks |= Marks::ESTABLISHED;
        group.stats.counters.connections_established += 1;
        self.census.add();
        if let (Role::Client, Stage::Working(session)) = (self.role, &flow.stage)
            && let Some(start) = session.start()
        {
            group
                .stats
                .latency
                .connect
                .record(now.micros().since(start).into());
        }
    }

    /// Counts a connection's end, unless that has been done. Unless it completed, it is aborted.
    /// It keeps its slot for any last segment, or for TIME-WAIT.
    #[inline(never)]
    pub(super) fn end(&mut self, id: u32, mut end: End, now: Time) {
        if !self.flows[id].marks.contains(Marks::LIVE) {
            return;
        }
        if end == End::Unfinished {
            self.count_if_overdue(id, now);
        }
        let flow = &mut self.flows[id];
        let group = &mut self.groups[usize::from(flow.group)];
        group.live -= 1;
        self.census.established -= u64::from(flow.marks.contains(Marks::ESTABLISHED));
        flow.marks -= Marks::LIVE | Marks::ESTABLISHED;
        if end != End::Completed && flow.connection.state() != State::TimeWait {
            flow.connection.abort();
        }
        if let Stage::Working(session) = &mut flow.stage {
            if session.was_cut() {
                end = End::Unfinished;
            }
            end = session.failure().map_or(end, End::Failed);
            session.end(
                &flow.connection,
                &mut group.script,
                now,
                &mut group.stats,
                &mut self.pools.bytes,
            );
        }
        match end {
            End::Completed => {
                if group.stats.counters.connections_completed == 0 {
                    group.first_lifetime = Some(now - group.first_attempt);
                }
                group.stats.counters.connections_completed += 1;
            }
            End::Failed(failure) => {
                group.stats.counters.connections_failed += 1;
                group.stats.failures[failure] += 1;
            }
            End::Unfinished => {}
        }
        if flow.connection.state() == State::TimeWait {
            self.flows.set_stage(id, Stage::TimeWait(Links::UNLINKED));
        }
    }

    #[inline]
    pub(super) fn free(&mut self, id: u32) {
        let flow = &mut self.flows[id];
        flow.connection.release(&mut self.pools);
        let path = flow.path;
        self.flows.remove(id, &self.paths);
        self.paths.leave(path);
    }
}
