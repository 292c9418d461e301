//! Where the pipeline's steps go through a flow's [TLS layer](freshet_app::Tls) to reach its application.

use std::net::SocketAddr;

use freshet_app::{Application, Context, Need, Outcome, Quota, Session, Socket, Tls, Wait};
use freshet_base::stats::{DropReason, Failure};
use freshet_tcp::{Carried, State};
use freshet_wire::Flags;

use super::burst::Arrival;
use super::emit::Segments;
use super::{Active, Next};
use crate::device::Device;
use crate::flow::Marks;
use crate::stack::Stack;

/// The most flows that are given a buffer in one turn of the worker's. It then takes one step of one
/// handshake, which may last longer than all the rest of its turn.
const MOST_TURNS: u32 = 32;

impl<D: Device> Stack<D> {
    /// Gives flows the buffers and the time for handshakes that they wait for. Returns whether any had a turn.
    #[inline]
    pub fn serve_tls(&mut self) -> bool {
        self.has_tls_turns() && self.give_tls_turns()
    }

    #[inline]
    pub fn has_tls_turns(&self) -> bool {
        (self.resources.tls.as_ref()).is_some_and(|it| it.has_turns(&self.resources.extents))
    }

    /// Starts loading the layers and keys of a burst's flows.
    #[inline(never)]
    pub(super) fn prefetch_tls(&self, arrivals: &[Arrival]) {
        if let Some(layers) = &self.resources.tls {
            let runs = arrivals.iter().filter(|it| !it.is_followed);
            layers.prefetch(runs.map(|it| it.guess), &self.resources.extents);
        }
    }

    #[inline(never)]
    fn give_tls_turns(&mut self) -> bool {
        let mut turns = 0;
        while turns < MOST_TURNS
            && self.resources.egress.room_for_new_work() > 0
            && let Some(layers) = &mut self.resources.tls
            && let Some((id, wait)) = layers.next_turn(&self.resources.extents)
        {
            turns += 1;
            if self.flows[id].marks.contains(Marks::ESTABLISHED) {
                self.activate(id).take_tls_turn(wait);
                self.serve(id, wait == Wait::Send);
                turns += MOST_TURNS * u32::from(wait.is_costly());
            }
        }
        turns > 0
    }
}

impl<D: Device> Active<'_, D> {
    /// A population with TLS is only ever run with `A` as [`Session`], so other code has no such test.
    #[inline(always)]
    pub fn has_tls<A: Application>(&self) -> bool {
        A::IS_ANY && self.population.tls.is_some()
    }

    /// Makes a call on its layer, if it has one. The application may be polled there, with `may_start`.
    #[inline(always)]
    pub fn with_tls<R>(&mut self, may_start: bool, call: impl FnOnce(&mut Tls) -> R) -> Option<R> {
        let conditions = self.conditions::<Session>(may_start);
        let (lent, layers, endpoint) = self.lend::<Session>()?;
        Some(call(&mut layers?.attach(lent, endpoint?, conditions)))
    }

    /// [`Active::with_application`], with the socket that the application knows.
    #[inline(always)]
    pub fn with_own_socket<R>(
        &mut self,
        call: impl FnOnce(&mut Session, &mut Socket, &mut Context) -> R,
    ) -> Option<R> {
        match self.has_tls::<Session>() && self.flow.marks.contains(Marks::LIVE) {
            true => self.copy().with_plaintext(call),
            false => self.with_application(call),
        }
    }

    #[inline(never)]
    fn with_plaintext<R>(
        mut self,
        call: impl FnOnce(&mut Session, &mut Socket, &mut Context) -> R,
    ) -> Option<R> {
        self.with_tls(false, |tls| tls.with_plaintext(call))
    }

    /// Its stream of plaintext.
    #[inline(always)]
    pub(super) fn plaintext<A: Application>(&self) -> Option<&Carried> {
        let has_any = self.has_tls::<A>() && self.flow.stage.session().is_some();
        Some((self.resources.tls.as_ref().filter(|_| has_any)?).plaintext(self.id))
    }

    #[inline(never)]
    pub fn begin_tls(&mut self) {
        if let Some(mut layers) = self.resources.tls.take() {
            layers.begin(&mut self.socket());
            self.resources.tls = Some(layers);
        }
    }

    #[inline(never)]
    pub fn close_tls(mut self) -> Option<Outcome> {
        self.with_tls(false, |tls| tls.on_close())
    }

    fn take_tls_turn(mut self, wait: Wait) {
        let (_, remote) = (self.resources.paths).addresses(self.flow.path, self.flow.tuple);
        let peer = SocketAddr::new(remote.ip(), self.flow.tuple.remote_port);
        if let Some(Err(failure)) = self.amid_input(|tls| tls.take_turn(wait, peer)) {
            self.fail(failure);
        }
    }

    /// For a call that may read records, and so poll the application before the flow answers.
    #[inline(always)]
    pub fn amid_input<R>(&mut self, call: impl FnOnce(&mut Tls) -> R) -> Option<R> {
        if self.population.workload.names_targets() {
            self.copy().aim();
        }
        self.with_tls(self.population.pacer.is_none(), call)
    }

    /// Drops a segment whose data there may be no buffer for, and closes the window. Returns what is
    /// then left to do, if it did.
    #[inline(always)]
    pub(super) fn refuse_if_full<A: Application>(&mut self, arrival: &Arrival) -> Option<Next> {
        if !self.has_tls::<A>() || !self.flow.marks.contains(Marks::LIVE) {
            return None;
        }
        let segment = arrival.packet.segment()?;
        let has_data = !segment.payload.is_empty() && !segment.flags().contains(Flags::RST);
        let (layers, stats) = (self.resources.tls.as_mut()?, &mut self.population.stats);
        (has_data && !layers.admits(self.id, &mut stats.counters))
            .then(|| self.copy().close_window())
    }

    #[cold]
    #[inline(never)]
    fn close_window(mut self) -> Next {
        self.resources.drops[DropReason::NoBuffer] += 1;
        // Earlier segments of its run may be waiting for their answer.
        let next = self.copy().serve(false);
        let is_open = (State::Established..State::TimeWait).contains(&self.flow.connection.state());
        if is_open && self.resources.egress.reserve_one() {
            self.with_emitter(Segments::One, |connection, emitter, cx| {
                connection.transmit_zero_window(emitter, cx)
            });
        }
        next
    }

    /// TCP has counted `data` as received, and the layer counts its plaintext instead.
    #[inline(always)]
    pub(super) fn deliver_ciphertext(&mut self, data: &[u8]) -> Result<(), Failure> {
        self.population.stats.counters.bytes_received -= data.len() as u64;
        match (self.resources.tls.as_mut()).is_some_and(|it| it.gather(self.id, data)) {
            true => Ok(()),
            false => self.copy().deliver_records(data),
        }
    }

    #[inline(never)]
    fn deliver_records(mut self, data: &[u8]) -> Result<(), Failure> {
        self.amid_input(|tls| tls.on_data(data)).unwrap_or(Ok(()))
    }

    /// Polls its session, and seals at most `bytes` of plaintext. Turns and pacing decide what is sealed,
    /// and TCP then sends that when it can. Returns whether it needs a turn, and whether it will as soon as
    /// TCP has sent what it has.
    #[inline(never)]
    pub(super) fn poll_and_seal(mut self, has_turn: bool, bytes: u32) -> (bool, bool) {
        if !self.flow.marks.contains(Marks::ESTABLISHED) {
            return (false, false);
        }
        let smss = self.flow.connection.smss();
        let spacer = self.population.pacer.as_ref().filter(|it| it.spaces());
        let segments = match (self.is_next(has_turn).then(|| self.long_turn()), spacer) {
            (None | Some(0), _) => 0,
            (Some(_), Some(pacer)) => pacer.record_quantum(smss),
            (Some(segments), None) => segments,
        };
        let (may_send_one, is_strict) = (self.may_send_one(has_turn), spacer.is_some());
        let polled = self.with_tls(bytes > 0, |tls| {
            let need = tls.poll()?;
            let turn = match may_send_one && tls.unsent() <= smss {
                true => 2 * smss,
                false => segments * smss,
            };
            let quota = Quota {
                turn,
                is_strict,
                bytes,
            };
            Ok((need == Need::Turn, tls.seal(quota)))
        });
        let polled = polled.transpose().unwrap_or_else(|failure| {
            self.copy().fail(failure);
            None
        });
        let (needs_turn, has_more) = polled.unwrap_or_default();
        (needs_turn && !self.awaits_request(), has_more)
    }
}
