//! A flow's answer to any event: its session acts, and it sends as much as it is allowed.

use std::hash::BuildHasher;

use foldhash::quality::FixedState;
use freshet_app::{Application, Need, Session};
use freshet_base::machine::{detour, rarely};
use freshet_tcp::{Allowance, Connection, Context, Output, Progress, State};
use freshet_wire::Seq;

use super::Active;
use super::emit::{Emitter, Segments, Stream};
use crate::device::Device;
use crate::flow::Marks;
use crate::stack::Stack;

/// Segments that one round of a ready queue should take, so that with many connections each comes
/// round soon.
pub(super) const ROUND: u32 = 4096;
pub(super) const SHORTEST_TURN: u32 = 4;
/// The segments of the longest record of TLS, on Ethernet.
const RECORD_TURN: u32 = 12;

/// What is left to do for a flow that has answered.
#[must_use]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Next {
    Nothing,
    /// Its timer may have to be moved.
    Arm,
    /// It has taken a predicted segment with data, and one ACK will do for the rest of that run.
    AwaitRun,
    AwaitHandshake,
    Retire,
    /// It is in TIME-WAIT, and its segment is a SYN that may have its tuple.
    Reopen,
}

/// What pacing allows a flow that is about to act.
#[derive(Debug, Clone, Copy)]
struct Pace {
    bytes: u32,
    /// Where its new data would start.
    from: Seq,
}

impl<D: Device> Stack<D> {
    /// Lets flow `id` act on anything but a segment. `has_turn` is set for one from the front of its
    /// ready queue.
    #[inline(always)]
    pub fn serve(&mut self, id: u32, has_turn: bool) {
        let mut its = self.connections_with(id);
        let it = its.activate(id);
        if it.flow.marks & (Marks::IN_TABLE | Marks::UDP) == Marks::IN_TABLE {
            let next = it.serve(has_turn);
            its.settle(id, next);
        } else if it.flow.marks.contains(Marks::UDP) {
            self.serve_datagrams(id, has_turn);
        }
    }
}

impl<D: Device> Active<'_, D> {
    /// [`Active::answer`], as a function of its own.
    #[inline(always)]
    pub(super) fn serve(self, has_turn: bool) -> Next {
        self.call(
            has_turn,
            #[inline(always)]
            |it, has_turn| it.answer::<Session>(has_turn),
        )
    }

    #[inline(always)]
    pub(super) fn answer<A: Application>(mut self, has_turn: bool) -> Next {
        if self.population.workload.names_targets() {
            self.copy().aim();
        }
        let pace = self.population.pacer.is_some().then(
            #[inline(always)]
            || self.begin_paced::<A>(has_turn),
        );
        let needs_turn = self.act::<A>(has_turn, pace.map_or(u32::MAX, |it| it.bytes));
        if let Some(pace) = pace {
            self.end_paced::<A>(pace, needs_turn);
        }
        if needs_turn {
            rarely();
            self.queue();
        }
        self.next::<A>()
    }

    /// Puts it in its ready queue, unless it is there.
    #[inline(always)]
    pub(super) fn queue(&mut self) {
        if !self.flow.marks.contains(Marks::QUEUED) {
            self.flow.marks |= Marks::QUEUED;
            self.resources
                .queues
                .push(&mut self.population.ready, self.id);
        }
    }

    /// Polls its session, and sends at most `bytes` of new data. Returns whether it needs a turn.
    #[inline(always)]
    fn act<A: Application>(&mut self, has_turn: bool, bytes: u32) -> bool {
        let has_tls = self.has_tls::<A>();
        let (needs_turn, has_more) = match has_tls {
            true => self.copy().poll_and_seal(has_turn, bytes),
            false => (
                self.flow.marks.contains(Marks::ESTABLISHED) && self.poll::<A>(bytes > 0),
                false,
            ),
        };
        let bytes = if has_tls { u32::MAX } else { bytes };
        let needs_turn = needs_turn | self.transmit(has_turn | has_tls, bytes);
        needs_turn || (has_more && self.flow.connection.unsent() < self.flow.connection.smss())
    }

    /// Returns whether it needs a turn.
    #[inline(always)]
    fn transmit(&mut self, has_turn: bool, bytes: u32) -> bool {
        match self.with_tcp(
            #[inline(always)]
            |connection, cx| connection.output(cx),
        ) {
            Output::Nothing => return false,
            Output::Lone(lone)
                if lone.bytes() <= bytes
                    && self.may_send_one(has_turn)
                    && self.resources.egress.reserve_one() =>
            {
                self.with_emitter(
                    Segments::One,
                    #[inline(always)]
                    |connection, emitter, cx| connection.transmit_lone(lone, emitter, cx),
                );
                return false;
            }
            Output::Lone(lone)
                if lone.bytes() <= bytes && !self.flow.connection.must_acknowledge() =>
            {
                return true;
            }
            Output::Bare if self.resources.egress.reserve_one() => {
                self.with_emitter(
                    Segments::One,
                    #[inline(always)]
                    |connection, emitter, cx| connection.transmit_bare(emitter, cx),
                );
                return false;
            }
            _ => detour(),
        }
        self.copy().transmit_all(has_turn, bytes)
    }

    #[inline(always)]
    fn begin_paced<A: Application>(&mut self, has_turn: bool) -> Pace {
        let (smss, now) = (self.flow.connection.smss(), self.resources.now.time());
        Pace {
            bytes: self.population.allowance(self.is_next(has_turn), smss, now),
            from: self.sent_and_unsent::<A>().0,
        }
    }

    /// Where the payload that it has sent ends, and how much more there is.
    #[inline(always)]
    fn sent_and_unsent<A: Application>(&self) -> (Seq, u32) {
        match (self.plaintext::<A>(), &self.flow.connection) {
            (Some(it), _) => (it.end_of_sent_data(), it.unsent()),
            (None, it) => (it.end_of_sent_data(), it.unsent()),
        }
    }

    #[inline(always)]
    fn end_paced<A: Application>(&mut self, pace: Pace, needs_turn: bool) {
        let ((end, unsent), now) = (self.sent_and_unsent::<A>(), &self.resources.now);
        let is_held = needs_turn && unsent > 0;
        if let Some(session) = self.flow.stage.application::<A>() {
            session.set_held(is_held, &mut self.population.workload, now);
        }
        if let Some((pacer, counters, requests)) = self.population.pacing() {
            pacer.note_sent(end - pace.from);
            pacer.settle(counters, requests, now.time());
        }
    }

    /// Sends a new connection's SYN, in a frame that has been reserved.
    #[inline(always)]
    pub fn greet(mut self) {
        if self.population.profile.is_stateful() {
            return self.copy().greet_with_state();
        }
        self.with_emitter(
            Segments::One,
            #[inline(always)]
            |connection, emitter, cx| connection.transmit_syn(emitter, cx),
        );
    }

    #[cold]
    #[inline(never)]
    fn greet_with_state(mut self) {
        self.prepare();
        self.transmit_all(false, 0);
    }

    /// Lends a new connection what it keeps for life, if there is any.
    pub fn prepare(&mut self) {
        let hash = FixedState::default().hash_one(self.flow.tuple.words());
        self.with_tcp(|connection, cx| connection.prepare(hash as u32, cx));
    }

    /// Makes the workload's messages name this flow's ends.
    #[cold]
    #[inline(never)]
    pub(super) fn aim(mut self) {
        let (path, tuple) = (self.flow.path, self.flow.tuple);
        let (local, remote) = self.resources.paths.addresses(path, tuple);
        let target = (remote, tuple.remote_port);
        self.with_own_socket(
            #[inline(always)]
            |_, socket, cx| cx.workload.aim(local, target, socket),
        );
    }

    /// Polls its application in the middle of a run of segments, for a peer that does not wait its turn.
    #[cold]
    #[inline(never)]
    pub(super) fn catch_up(mut self) {
        if self.flow.connection.state() == State::Established {
            self.copy().aim();
            self.poll::<Session>(self.population.pacer.is_none());
        }
    }

    /// Returns whether it needs a turn.
    #[inline(always)]
    fn poll<A: Application>(&mut self, may_start: bool) -> bool {
        let conditions = self.conditions::<A>(may_start);
        let polled = self.with_application(
            #[inline(always)]
            |session: &mut A, socket, cx| {
                socket.tidy(&cx.workload.messages);
                session.poll(socket, conditions, cx)
            },
        );
        if let Some(Err(failure)) = polled {
            self.copy().fail(failure);
        }
        polled == Some(Ok(Need::Turn)) && !(A::IS_ANY && self.copy().awaits_request())
    }

    #[inline(always)]
    pub(super) fn is_next(&self, has_turn: bool) -> bool {
        has_turn || (self.population.ready.is_empty() && !self.resources.egress.is_blocked)
    }

    /// A flow that is not next sends no new data, but for a lone segment while there are few flows, or
    /// one that rides on the ACK that ends its handshake. Later data may not ride on ACKs, or the
    /// flows that they answer would fill the link for ever.
    #[inline(always)]
    pub(super) fn may_send_one(&self, has_turn: bool) -> bool {
        self.resources.has_few
            || self.is_next(has_turn)
            || (self.flow.connection.owes_control_ack() && !self.flow.marks.contains(Marks::QUEUED))
    }

    /// Segments of new data for a flow that has more than one.
    #[inline(always)]
    pub(super) fn long_turn(&self) -> u32 {
        match (
            self.resources.egress.room_for_new_work(),
            &self.population.pacer,
        ) {
            (0, _) => 0,
            (room, Some(pacer)) if pacer.spaces() => {
                pacer.quantum(self.flow.connection.smss()).min(room.max(2))
            }
            (room, _) => (ROUND / (self.population.ready.len() + 1))
                .min(room)
                .max(SHORTEST_TURN),
        }
    }

    /// Sends all that its turn allows. Returns whether it needs another.
    #[inline(always)]
    fn transmit_all(self, has_turn: bool, bytes: u32) -> bool {
        self.call(
            (has_turn, bytes),
            #[inline(always)]
            |mut it, (has_turn, bytes)| {
                let before = it.population.stats.counters.retransmits;
                let needs_turn = it.copy().transmit_all_here(has_turn, bytes);
                let count = it.population.stats.counters.retransmits - before;
                if count > 0 {
                    it.copy().note_retransmits(count);
                }
                needs_turn
            },
        )
    }

    #[inline(always)]
    fn transmit_all_here(mut self, has_turn: bool, mut bytes: u32) -> bool {
        let (unsent, smss) = (self.flow.connection.unsent(), self.flow.connection.smss());
        let mut segments = match unsent <= smss {
            true => self.may_send_one(has_turn).into(),
            // What TLS has sealed has had its turn, and is of no use to the peer in parts.
            false if self.has_tls::<Session>() => match self.resources.egress.room_for_new_work() {
                0 => 0,
                room => room.max(unsent.div_ceil(smss).min(RECORD_TURN)),
            },
            false if bytes > 0 && self.is_next(has_turn) => self.long_turn(),
            false => 0,
        };
        loop {
            if segments == 0 && self.flow.connection.has_only_new_data() {
                return true;
            }
            let frames = self.resources.egress.reserve(segments.max(1));
            if frames == 0 {
                return true;
            }
            let allowance = Allowance {
                segments: frames,
                new_bytes: bytes.min(frames.min(segments) * smss),
            };
            let before = self.flow.connection.unsent();
            let progress = self.with_emitter(
                Segments::Any,
                #[inline(always)]
                |connection, emitter, cx| connection.transmit(allowance, emitter, cx),
            );
            match progress {
                Progress::More => {}
                Progress::Done => return false,
                Progress::NeedsAllowance => return true,
                Progress::Paced(at) => {
                    self.resources.departures.push(at, self.id);
                    return false;
                }
            }
            let sent = before - self.flow.connection.unsent();
            bytes -= sent;
            segments -= sent.div_ceil(smss);
        }
    }

    #[inline(always)]
    pub(super) fn with_emitter<R>(
        &mut self,
        count: Segments,
        call: impl FnOnce(&mut Connection, Emitter<D>, &mut Context) -> R,
    ) -> R {
        let (flow, population, it) = (&mut *self.flow, &mut *self.population, &mut *self.resources);
        let mut cx = Context {
            now: &it.now,
            profile: &population.profile,
            pools: &mut it.pools,
            counters: &mut population.stats.counters,
            rtt: &mut population.stats.latency.rtt,
            drops: &mut it.drops,
        };
        let emitter = Emitter {
            egress: &mut it.egress,
            paths: &it.paths,
            path: &flow.path,
            tuple: &flow.tuple,
            stream: Stream {
                queue: &flow.queue,
                flow: self.id,
                extents: &it.extents,
                workload: &population.workload,
            },
            count,
        };
        call(&mut flow.connection, emitter, &mut cx)
    }

    #[inline(always)]
    fn next<A: Application>(&mut self) -> Next {
        let state = self.flow.connection.state();
        if !(State::Established..State::TimeWait).contains(&state) {
            return match state {
                State::SynSent | State::SynReceived => Next::AwaitHandshake,
                _ => Next::Retire,
            };
        }
        let application = self.flow.stage.application::<A>();
        let deadline = application.and_then(|it| it.deadline());
        match self.flow.is_armed_for(deadline, &self.resources.now) {
            true => Next::Nothing,
            false => Next::Arm,
        }
    }
}
