//! What to send next: retransmissions, then new data, then bare ACKs and probes.

use freshet_base::machine::rarely;
use freshet_base::timer::Time;
use freshet_wire::{Block, Flags, Header, Options, Seq, Timestamps};

use super::connection::{Connection, State, Status};
use super::context::Context;
use super::outgoing::Outgoing;
use super::timers::Timer;

/// How much the caller can take.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Allowance {
    /// Segments of any kind, at least one.
    pub segments: u32,
    /// Bytes of new data, at most that many segments' worth.
    pub new_bytes: u32,
}

/// Where segments go.
pub trait Sink {
    /// It must send them.
    fn send(self, outgoing: Outgoing);
}

/// What a connection has to send. The two commonest cases, on one that is in no trouble, need none of
/// the choices that [`Connection::transmit`] makes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Output {
    Nothing,
    /// One segment of new data, which its windows allow.
    Lone(Lone),
    /// An ACK or a FIN, with no data.
    Bare,
    Other,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Lone {
    len: u32,
}

impl Lone {
    #[inline(always)]
    pub fn bytes(self) -> u32 {
        self.len
    }
}

/// What is left after [`Connection::transmit`].
#[must_use]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Progress {
    /// Nothing, until a segment arrives or a timer expires.
    Done,
    /// There may be more, so call again.
    More,
    /// There is new data, and only the allowance holds it back.
    NeedsAllowance,
    /// Pacing holds it back, so call again at this time. Until then, further calls say `Done`.
    Paced(Time),
}

/// Why no new data goes now.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Hold {
    Allowance,
    /// A window holds it, or there is none.
    Tcp,
    Pacing,
}

impl Connection {
    /// What makes [`Connection::transmit`] worth calling, besides unsent data.
    pub(super) const PENDING: Status = Status::SEND_ACK
        .union(Status::SEND_SYN)
        .union(Status::SEND_RST)
        .union(Status::SEND_FIN)
        .union(Status::SEND_PROBE)
        .union(Status::RECOVERING);

    /// False if [`Connection::transmit`] is sure to give nothing.
    #[inline(always)]
    pub fn has_output(&self) -> bool {
        self.is(Self::PENDING) || (self.snd_end > self.snd_nxt && self.state != State::Closed)
    }

    /// Whether all that it has to send is new data, for which its windows have room. With no allowance
    /// for that, [`Connection::transmit`] would only say [`Progress::NeedsAllowance`].
    #[inline(always)]
    pub fn has_only_new_data(&self) -> bool {
        !self.is(Self::PENDING)
            && self.state == State::Established
            && self.unsent() > 0
            && self.flight() + self.smss() <= self.cwnd.min(self.snd_wnd)
    }

    /// What it has to send.
    #[inline(always)]
    pub fn output(&self, cx: &Context) -> Output {
        const UNUSUAL: Status = Status::SEND_RST
            .union(Status::SEND_PROBE)
            .union(Status::ECN);
        let is_usual =
            || !self.is(UNUSUAL) && !self.loan.is_awake() && !self.may_have_been_idle(cx);
        let is_synchronized = self.state >= State::Established;
        // Once a FIN has been sent, this is beyond any segment.
        let len = self.snd_end - self.snd_nxt;
        if len.wrapping_sub(1) < self.smss() {
            let fits = self.flight() + len <= self.cwnd.min(self.snd_wnd);
            return match is_synchronized && fits && is_usual() {
                true => Output::Lone(Lone { len }),
                false => Output::Other,
            };
        }
        match self.has_output() {
            false => Output::Nothing,
            true if self.unsent() == 0
                && (is_synchronized || self.state == State::Closed)
                && is_usual() =>
            {
                Output::Bare
            }
            true => Output::Other,
        }
    }

    /// [`Connection::transmit`], for [`Output::Lone`]. Nothing is then left.
    #[inline(always)]
    pub fn transmit_lone(&mut self, lone: Lone, sink: impl Sink, cx: &Context) {
        let outgoing = self.send_new_data(lone.len, self.smss(), true, cx);
        sink.send(outgoing);
    }

    /// The same, for [`Output::Bare`].
    #[inline(always)]
    pub fn transmit_bare(&mut self, sink: impl Sink, cx: &Context) {
        let header = match self.is(Status::SEND_FIN) {
            true => self.send_new_data(0, self.smss(), true, cx).header,
            false => self.bare_ack(cx),
        };
        sink.send(Outgoing::control(header));
    }

    /// The same, for a connection that has just been made, and is not
    /// [stateful](crate::Profile::is_stateful).
    #[inline(always)]
    pub fn transmit_syn(&mut self, sink: impl Sink, cx: &mut Context) {
        let (mut options, timestamp) = (Options::default(), cx.profile.timestamp(cx.now));
        sink.send(Outgoing::control(self.next_syn(
            &mut options,
            timestamp,
            cx,
        )));
    }

    /// Gives `sink` the next thing to send, if there is any.
    #[inline(always)]
    pub fn transmit(
        &mut self,
        allowance: Allowance,
        sink: impl Sink,
        cx: &mut Context,
    ) -> Progress {
        match cx.profile.is_stateful {
            true => self.transmit_with_state(allowance, sink, cx),
            false => self.transmit_next(allowance, sink, false, cx),
        }
    }

    /// A copy of its own, so that other connections pay nothing for it.
    #[cold]
    #[inline(never)]
    fn transmit_with_state(
        &mut self,
        allowance: Allowance,
        sink: impl Sink,
        cx: &mut Context,
    ) -> Progress {
        self.transmit_next(allowance, sink, true, cx)
    }

    #[inline(always)]
    fn transmit_next(
        &mut self,
        allowance: Allowance,
        sink: impl Sink,
        is_stateful: bool,
        cx: &mut Context,
    ) -> Progress {
        let mut options = Options::default();
        let next = match self.state {
            _ if self.is(Status::SEND_SYN) => {
                let timestamp = self.timestamp(cx.profile, cx.pools, cx.now);
                Ok(Outgoing::control(self.next_syn(
                    &mut options,
                    timestamp,
                    cx,
                )))
            }
            State::SynSent => Err(Hold::Tcp),
            State::Closed | State::SynReceived => self.next_control(cx).ok_or(Hold::Tcp),
            _ => {
                let acknowledges_alone = is_stateful && self.acknowledges_alone(cx.profile);
                self.next_synchronized(allowance, acknowledges_alone, &mut options, cx)
            }
        };
        match next {
            Ok(outgoing) => sink.send(match is_stateful {
                true => self.note_sent(outgoing, cx),
                false => outgoing,
            }),
            Err(Hold::Allowance) => return Progress::NeedsAllowance,
            Err(Hold::Tcp) => return Progress::Done,
            Err(Hold::Pacing) => return self.announce_departure(cx),
        }
        match self.has_output() {
            true => Progress::More,
            false => Progress::Done,
        }
    }

    /// Logs what a stateful connection sends, and finishes its header.
    fn note_sent<'a>(&mut self, mut outgoing: Outgoing<'a>, cx: &mut Context) -> Outgoing<'a> {
        if cx.profile.logs_deliveries && outgoing.len > 0 {
            let start = outgoing.header.seq;
            let end = start + outgoing.len;
            let is_resent = !outgoing.is_new_data;
            self.recover(cx, |sender| sender.log(Block { start, end }, is_resent));
        }
        if cx.profile.is_linux() {
            self.send_as_linux(&mut outgoing, cx);
        }
        outgoing
    }

    /// There may be segments to send again, and SACK blocks to report.
    #[inline(always)]
    fn next_synchronized<'a>(
        &mut self,
        mut allowance: Allowance,
        acknowledges_alone: bool,
        options: &'a mut Options,
        cx: &mut Context,
    ) -> Result<Outgoing<'a>, Hold> {
        let has_blocks =
            |&index: &u32| self.is(Status::SACK) && !cx.pools.extras[index].reassembly.is_unused();
        let sack = match self.loan.index_if_awake().filter(has_blocks) {
            Some(index) => {
                let (reassembly, pieces) = (&cx.pools.extras[index].reassembly, &cx.pools.pieces);
                reassembly.sack_option(pieces, self.is(Status::TIMESTAMPS), options)
            }
            None => &[],
        };
        let size = self.smss() - size_of_val(sack) as u32;
        if !sack.is_empty() {
            // A D-SACK block is sent once, so segments with SACK blocks go one at a time.
            (allowance.segments, allowance.new_bytes) = (1, allowance.new_bytes.min(size));
        }
        let data = match acknowledges_alone {
            true => Err(Hold::Tcp),
            false => self.next_data(size, allowance, cx),
        };
        let mut outgoing: Outgoing<'a> = data.or_else(|held| self.next_control(cx).ok_or(held))?;
        outgoing.header.options = sack;
        self.mark_for_ecn(&mut outgoing);
        if let Some(index) = self.loan.index_if_awake() {
            cx.pools.extras[index].reassembly.duplicate = None;
            self.settle_extra(cx);
        }
        Ok(outgoing)
    }

    /// In segments of `size`, as far as pacing allows.
    #[inline(always)]
    fn next_data(
        &mut self,
        size: u32,
        mut allowance: Allowance,
        cx: &mut Context,
    ) -> Result<Outgoing<'static>, Hold> {
        let mut grant = None;
        if self.is_paced(allowance.new_bytes, cx.profile) {
            let segments = grant
                .insert(self.ask_pacer(cx).ok_or(Hold::Pacing)?)
                .segments;
            allowance.segments = allowance.segments.min(segments);
            allowance.new_bytes = allowance.new_bytes.min(allowance.segments * size);
        }
        let outgoing = match self.is(Status::RECOVERING) {
            true => self.next_in_recovery(size, allowance, cx)?,
            false => self.next_new_data(size, allowance.new_bytes, cx)?,
        };
        if let Some(grant) = grant {
            self.charge_pacer(grant, outgoing.len, cx);
        }
        Ok(outgoing)
    }

    /// RFC 3168 6.1.2, 6.1.3 and 6.1.5: only new data is ECN-capable, or carries CWR.
    #[inline(always)]
    fn mark_for_ecn(&mut self, outgoing: &mut Outgoing) {
        let header = &mut outgoing.header;
        header.flags.set(Flags::ECE, self.is(Status::SEND_ECE));
        if self.is(Status::ECN) && outgoing.is_new_data {
            header.ecn_capable = true;
            header.flags.set(Flags::CWR, self.is(Status::SEND_CWR));
            self.status -= Status::SEND_CWR;
        }
    }

    /// NextSeg of RFC 6675 section 4, and its like for the other kinds of recovery.
    #[inline(never)]
    fn next_in_recovery(
        &mut self,
        size: u32,
        allowance: Allowance,
        cx: &mut Context,
    ) -> Result<Outgoing<'static>, Hold> {
        self.restart_if_idle(allowance.new_bytes > 0, cx);
        let lost = self.recover(cx, |sender| sender.take_lost(size, allowance.segments));
        if let Some(block) = lost {
            return Ok(self.retransmit(block, size, cx));
        }
        let room = self.recover(cx, |sender| sender.room_for_new_data(size));
        match self.plan_new_data(room, size, allowance.new_bytes, cx) {
            Ok(len) => {
                self.recover(cx, |sender| sender.on_new_data(len, size));
                Ok(self.send_new_data(len, size, len == self.unsent(), cx))
            }
            Err(held @ (Hold::Allowance | Hold::Pacing)) => Err(held),
            Err(Hold::Tcp) => {
                let block = self.recover(cx, |sender| sender.take_last_resort(size));
                Ok(self.retransmit(block.ok_or(Hold::Tcp)?, size, cx))
            }
        }
    }

    /// At most `most` bytes, in segments of `size`, outside recovery.
    #[inline(always)]
    fn next_new_data(
        &mut self,
        size: u32,
        most: u32,
        cx: &Context,
    ) -> Result<Outgoing<'static>, Hold> {
        self.restart_if_idle(most > 0, cx);
        let room = self.cwnd.saturating_sub(self.flight());
        let len = self.plan_new_data(room, size, most, cx)?;
        Ok(self.send_new_data(len, size, len == self.unsent(), cx))
    }

    /// How much new data to send now, given `room` in the congestion window. Zero is a bare FIN.
    #[inline(always)]
    fn plan_new_data(
        &mut self,
        room: u32,
        size: u32,
        most: u32,
        cx: &Context,
    ) -> Result<u32, Hold> {
        let mut len = self.unsent();
        if len == 0 {
            return self.is(Status::SEND_FIN).then_some(0).ok_or(Hold::Tcp);
        }
        let window = self.snd_wnd.saturating_sub(self.flight());
        if len > window || len > room {
            len = self.avoid_silly_window(window, room, size);
            if len == 0 {
                if self.flight() == 0 && self.timer != Timer::Persist {
                    self.start_persist_timer(cx.profile, cx.now);
                }
                return Err(Hold::Tcp);
            }
        }
        match most {
            0 => Err(Hold::Allowance),
            most => Ok(len.min(most)),
        }
    }

    /// How much to send when the windows will not take it all. RFC 9293 3.8.6.2.1: whole segments,
    /// or at least half of the peer's largest window.
    #[inline]
    fn avoid_silly_window(&self, window: u32, room: u32, size: u32) -> u32 {
        let anyway = self.is(Status::SEND_ANYWAY);
        let len = window.min(if anyway { room.max(size) } else { room });
        if len >= self.unsent() {
            self.unsent()
        } else if len >= size {
            len - len % size
        } else if len == window && (anyway || len >= self.max_snd_wnd.get() / 2) {
            len
        } else {
            0
        }
    }

    /// `is_last` is set if `len` is all that is unsent.
    #[inline(always)]
    fn send_new_data(
        &mut self,
        len: u32,
        size: u32,
        is_last: bool,
        cx: &Context,
    ) -> Outgoing<'static> {
        let start = self.snd_nxt;
        let was_idle = self.flight() == 0;
        let has_fin = is_last && self.is(Status::SEND_FIN);
        let mut span = len;
        if has_fin {
            span += 1;
            self.state = match self.state {
                State::CloseWait => State::LastAck,
                _ => State::FinWait1,
            };
            self.status -= Status::SEND_FIN;
        }
        self.snd_nxt += span;
        self.start_timing(start + span.min(size), cx);
        if was_idle {
            self.retries = 0;
            if self.cwnd < self.smss() {
                rarely();
                self.cwnd = self.smss();
            }
        }
        if was_idle || self.may_put_off_probe(cx.profile, cx.now) {
            // RFC 6298 5.1
            self.start_flight_timer(cx);
        }
        let mut outgoing = self.data_segments(start, len, size, (is_last, has_fin), cx);
        outgoing.is_new_data = len > 0;
        self.status -= Status::SEND_ANYWAY;
        outgoing
    }

    /// The last number of `block` may be the FIN.
    fn retransmit(&mut self, block: Block, size: u32, cx: &mut Context) -> Outgoing<'static> {
        if !self.is(Status::TIMING) {
            self.timed_at = cx.now.micros();
        }
        if block.start == self.snd_una && self.timer != Timer::Reorder {
            // RFC 6298 section 5: the timer never sends a segment within one RTO of its last copy.
            self.start_retransmission_timer(cx);
        }
        let len = block.end.min(self.snd_end) - block.start;
        let ends = (block.end >= self.snd_end, block.end > self.snd_end);
        cx.counters.retransmits += u64::from(len.div_ceil(size).max(1));
        self.data_segments(block.start, len, size, ends, cx)
    }

    /// `is_last` is set if they reach the end of what has been written.
    #[inline(always)]
    fn data_segments(
        &mut self,
        start: Seq,
        len: u32,
        size: u32,
        (is_last, has_fin): (bool, bool),
        cx: &Context,
    ) -> Outgoing<'static> {
        self.note_window_use();
        let mut header = self.acknowledge(start, cx);
        header.flags.set(Flags::FIN, has_fin);
        let pushes_each = cx.profile.config.push_all;
        (header.flags).set(Flags::PSH, (is_last || pushes_each) && len > 0);
        Outgoing {
            pushes_each,
            header,
            len,
            to_end: if is_last { len } else { self.snd_end - start },
            segment_len: size,
            is_new_data: false,
        }
    }

    /// A reset, a probe or a bare ACK, if one is waiting.
    #[inline]
    fn next_control(&mut self, cx: &mut Context) -> Option<Outgoing<'static>> {
        if !self.is(Status::SEND_ACK | Status::SEND_PROBE | Status::SEND_RST) {
            return None;
        }
        let mut header = self.bare_ack(cx);
        if self.is(Status::SEND_RST) {
            cx.counters.resets_sent += 1;
            (header.seq, header.flags) = (self.snd_nxt, Flags::RST | Flags::ACK);
        } else if self.is(Status::SEND_PROBE) {
            // Below the peer's window, so it must answer.
            header.seq = self.snd_una - 1;
        }
        self.status -= Status::SEND_PROBE | Status::SEND_RST;
        Some(Outgoing::control(header))
    }

    #[inline(always)]
    pub(super) fn bare_ack(&mut self, cx: &Context) -> Header<'static> {
        match self.flight() > self.snd_wnd + 1 {
            // The peer has shrunk its window, and would ignore an ACK from beyond it.
            true => self.acknowledge(self.snd_una + self.snd_wnd, cx),
            false => self.acknowledge(self.snd_nxt, cx),
        }
    }

    /// A header that acknowledges all that has been read.
    #[inline(always)]
    fn acknowledge(&mut self, seq: Seq, cx: &Context) -> Header<'static> {
        self.status -= Status::SEND_ACK | Status::ACK_OWED;
        Header {
            seq,
            ack: self.rcv_nxt,
            flags: Flags::ACK,
            window: self.window_field(cx.profile),
            ecn_capable: false,
            id: None,
            timestamps: self.timestamps(cx),
            options: &[],
        }
    }

    #[inline(always)]
    pub(super) fn timestamps(&self, cx: &Context) -> Option<Timestamps> {
        self.is(Status::TIMESTAMPS).then(|| Timestamps {
            value: cx.profile.timestamp(cx.now),
            echo: self.ts_recent,
        })
    }
}
