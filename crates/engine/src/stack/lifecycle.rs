//! The one place where a connection is counted as opened, established and ended, so that
//! `opened = completed + failed + open` always holds.

use freshet_app::{Application, Outcome, Session};
use freshet_base::stats::Failure;
use freshet_scenario::Role;
use freshet_stats::End;
use freshet_tcp::State;
use freshet_wire::{Ethernet, Key, RxChecksum, Seq};

use super::{Connections, Stack};
use crate::device::Device;
use crate::flow::{Links, Marks, Stage};
use crate::pipeline::Active;
use crate::table::Hash;

/// Where a new connection goes.
pub(super) struct Place<'a> {
    pub key: &'a Key,
    pub hash: Hash,
    pub population: usize,
    /// On a server, the frame that began it.
    pub first: Option<&'a [u8]>,
}

impl<D: Device> Stack<D> {
    /// Gives a new connection a slot, taking one from TIME-WAIT or a half-open connection if need
    /// be. Returns `None` if there is no room. The caller gives it its stage and its TCP.
    #[inline(always)]
    pub(super) fn create(&mut self, place: &Place) -> Option<(Connections<'_, D>, u32)> {
        if self.flows.is_full() {
            self.evict()?;
        }
        let population = &self.populations[place.population];
        let path = match population.is_plain {
            true => {
                let key = population.path_key(place.key, place.first.map(Ethernet::source_of));
                self.resources.paths.join(key, &self.shared.neighbours)?
            }
            false => self.join_attached_path(place.population, *place.key, place.first)?,
        };
        let its = Connections {
            flows: &mut self.flows,
            population: &mut self.populations[place.population],
            resources: &mut self.resources,
        };
        let id = its
            .flows
            .insert(place.key, place.hash, &its.resources.paths);
        let flow = &mut its.flows[id];
        (flow.path, flow.population) = (path, place.population as u8);
        flow.marks |= Marks::LIVE;
        its.population.live += 1;
        its.population.stats.counters.connections_opened += 1;
        Some((its, id))
    }

    #[inline(never)]
    fn join_attached_path(
        &mut self,
        population: usize,
        key: Key,
        first: Option<&[u8]>,
    ) -> Option<u16> {
        // Its checksums have been verified.
        let first = first.and_then(|it| self.interfaces.open(it, RxChecksum::MaybePartial).ok());
        let sender = first.map(|it| match it.has_link() {
            true => Ethernet::source_of(it.frame),
            false => Default::default(),
        });
        let mut path = self.populations[population].path_key(&key, sender);
        path.attachment = Some(self.interfaces.attach(population, &key, first.as_ref()));
        self.resources.paths.join(path, &self.shared.neighbours)
    }

    #[inline(never)]
    fn evict(&mut self) -> Option<()> {
        let Some(id) = self.flows.most_expendable() else {
            return self.evict_datagrams();
        };
        if let Stage::TimeWait(_) = self.flows[id].stage {
            self.end_time_wait(id);
            self.flows.prefetch_next_eviction(&self.resources.paths);
        } else {
            self.activate(id).end(End::Failed(Failure::Displaced));
            self.connections_with(id).free(id);
        }
        Some(())
    }

    /// Frees a connection before its 2MSL are up. Returns where its sequence numbers stopped.
    #[inline]
    pub fn end_time_wait(&mut self, id: u32) -> Seq {
        let it = self.activate(id);
        let after = it.flow.connection.snd_nxt();
        it.population.stats.counters.time_wait_reused += 1;
        it.end(End::Completed);
        self.connections_with(id).free(id);
        after
    }
}

impl<D: Device> Connections<'_, D> {
    /// Counts a connection that has closed, and frees it unless it has something to wait for.
    #[inline(always)]
    pub(super) fn retire(&mut self, id: u32) {
        self.activate(id).end(End::Completed);
        let flow = &self.flows[id];
        if flow.connection.is_finished() {
            return self.free(id);
        }
        let deadline = flow.unarmed_deadline(&self.resources.now);
        if flow.connection.state() == State::TimeWait && flow.stage.session().is_some() {
            self.flows.set_stage(id, Stage::TimeWait(Links::UNLINKED));
        }
        if let Some(deadline) = deadline {
            self.flows.arm(id, deadline);
        }
    }

    #[inline(always)]
    pub fn free(&mut self, id: u32) {
        let mut it = self.activate(id);
        it.socket().release();
        it.flow.connection.release(&mut it.resources.pools);
        let path = it.flow.path;
        self.flows.remove(id, &self.resources.paths);
        self.resources.paths.leave(path);
    }
}

impl<D: Device> Active<'_, D> {
    #[inline(always)]
    pub fn count_if_established<A: Application>(&mut self) {
        let marks = self.flow.marks & (Marks::LIVE | Marks::ESTABLISHED);
        if marks != Marks::LIVE || !self.flow.connection.was_established() {
            return;
        }
        let (flow, stats) = (&mut *self.flow, &mut self.population.stats);
        let now = &self.resources.now;
        flow.marks |= Marks::ESTABLISHED;
        stats.counters.connections_established += 1;
        self.resources.established.add();
        if self.resources.role == Role::Client
            && let Some(start) = flow.stage.session().and_then(Application::start)
        {
            stats
                .latency
                .connect
                .record(now.micros().since(start).into());
        }
        if let Some(mtu) = (self.resources.paths).mtu_to(flow.path, flow.tuple, now.time()) {
            flow.connection.limit_mtu(mtu, &self.population.profile);
        }
        if (flow.stage.application::<A>()).is_some_and(|it| it.is_transfer()) {
            self.copy().begin_transfer();
        }
    }

    /// TCP or the session has failed. A reset may be the close that the workload expects.
    #[cold]
    #[inline(never)]
    pub fn fail(mut self, failure: Failure) {
        let may_be_a_close =
            failure == Failure::Reset && self.flow.marks.contains(Marks::ESTABLISHED);
        let closed = match may_be_a_close {
            true if self.has_tls::<Session>() => self.amid_input(|tls| tls.on_reset()),
            true => self.with_application(|session: &mut Session, socket, cx| {
                (session.expects_reset(socket, cx.workload).then_some(())).ok_or(failure)
            }),
            false => None,
        };
        self.end(
            closed
                .unwrap_or(Err(failure))
                .map_or_else(End::Failed, |()| End::Completed),
        );
    }

    /// Counts a connection's end, unless that has been done. Unless it completed, it is aborted.
    /// It keeps its slot for any last segment, or for TIME-WAIT.
    #[inline(always)]
    pub fn end(mut self, end: End) {
        if !self.flow.marks.contains(Marks::LIVE) {
            return;
        }
        match self.flow.stage.session() {
            Some(session) if !session.is_transfer() => _ = self.count_end(end),
            _ => self.copy().end_transfer(end),
        }
    }

    /// The same for a `bulk` connection, or a half-open one, which may have been meant for that.
    #[inline(never)]
    fn end_transfer(mut self, end: End) {
        let progress = self.transfer_progress();
        let end = self.count_end(end);
        self.record_transfer(end, progress);
    }

    /// Returns the end that it counted, on which its application has the last word.
    #[inline(always)]
    pub fn count_end(&mut self, mut end: End) -> End {
        let flow = &mut *self.flow;
        self.population.live -= 1;
        self.resources.established.here -= u64::from(flow.marks.contains(Marks::ESTABLISHED));
        self.population.leaving -= u64::from(flow.marks.contains(Marks::LEAVING));
        flow.marks -= Marks::LIVE | Marks::ESTABLISHED | Marks::LEAVING;
        if end != End::Completed
            && flow.connection.state() != State::TimeWait
            && !flow.marks.contains(Marks::UDP)
        {
            flow.connection.abort();
        }
        let outcome = match self.has_tls::<Session>() {
            true => self.copy().close_tls(),
            false => self.with_application(
                #[inline(always)]
                |session: &mut Session, socket, cx| session.on_close(socket, cx),
            ),
        };
        match outcome {
            Some(Outcome::Cut) => end = End::Unfinished,
            Some(Outcome::Failed(failure)) => end = End::Failed(failure),
            Some(Outcome::AsConnection) | None => {}
        }
        let population = &mut *self.population;
        match end {
            End::Completed => {
                if population.stats.counters.connections_completed == 0 {
                    let now = self.resources.now.time();
                    population.first_lifetime = Some(now - population.first_attempt);
                }
                population.stats.counters.connections_completed += 1;
            }
            End::Failed(failure) => {
                population.stats.counters.connections_failed += 1;
                population.stats.failures[failure] += 1;
            }
            End::Unfinished => {}
        }
        end
    }
}
