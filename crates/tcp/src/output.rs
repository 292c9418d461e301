//! What to send next: retransmissions, then new data, then bare ACKs and probes.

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
    /// How many of them may carry new data.
    pub new_data: u32,
    /// The most bytes of it. Not zero unless `new_data` is.
    pub new_bytes: u32,
    /// Set by the connection when `new_data` being zero is all that holds data back.
    pub fell_short: bool,
}

impl Connection {
    /// What makes [`Connection::poll_transmit`] worth calling, besides unsent data.
    pub(super) const PENDING: Status = Status::SEND_ACK
        .union(Status::SEND_SYN)
        .union(Status::SEND_RST)
        .union(Status::SEND_FIN)
        .union(Status::SEND_PROBE)
        .union(Status::RECOVERING);

    /// False if [`Connection::poll_transmit`] is sure to give nothing.
    #[inline(always)]
    pub fn has_output(&self) -> bool {
        self.is(Self::PENDING) || (self.snd_end > self.snd_nxt && self.state != State::Closed)
    }

    /// Whether it has new data that its windows allow, and nothing else to send.
    #[inline]
    pub fn only_waits_to_send(&self) -> bool {
        let next = self.unsent().min(self.smss());
        !self.is(Self::PENDING) && self.flight() + next <= self.cwnd.min(self.snd_wnd)
    }

    /// The short path of [`Connection::poll_transmit`], for a connection that is in no trouble: all
    /// that it has to send if that is one segment, or a bare ACK if it may not send its data.
    /// `options` hold its [`Connection::timestamps`] and nothing else.
    #[inline(always)]
    pub fn poll_single<O>(
        &mut self,
        may_send_data: bool,
        options: O,
        cx: &Context,
    ) -> Option<Outgoing<O>> {
        const UNUSUAL: Status = Status::SEND_RST
            .union(Status::SEND_PROBE)
            .union(Status::ECN);
        if self.status & (UNUSUAL | Status::SYNCHRONIZED) != Status::SYNCHRONIZED
            || self.extra_index().is_some()
        {
            return None;
        }
        let (unsent, smss) = (self.unsent(), self.smss());
        let has_a_say = match unsent {
            0 => self.is(Status::SEND_FIN),
            _ => may_send_data,
        };
        if !has_a_say {
            let is_plain = self.is(Status::SEND_ACK) && self.flight() <= self.snd_wnd;
            return is_plain
                .then(|| Outgoing::control(self.acknowledge(self.snd_nxt, options, cx)));
        }
        if unsent > smss || self.state == State::Closed {
            return None;
        }
        self.restart_if_idle(cx);
        let fits = self.flight() + unsent <= self.cwnd.min(self.snd_wnd);
        if !fits {
            return None;
        }
        Some(self.send_new_data(unsent, smss, options, cx))
    }

    /// Takes the next thing to send, which the caller must send. Call it until it gives `None`.
    #[inline]
    pub fn poll_transmit(
        &mut self,
        allowance: &mut Allowance,
        cx: &mut Context,
    ) -> Option<Outgoing> {
        let options = Options::with_timestamps(self.timestamps(cx));
        let may_send_data =
            allowance.new_data > 0 && self.unsent().min(self.smss()) <= allowance.new_bytes;
        if let Some(single) = self.poll_single(may_send_data, options, cx) {
            return Some(single);
        }
        match self.state {
            State::SynSent | State::SynReceived if self.is(Status::SEND_SYN) => {
                let syn = self.transmit_syn(cx);
                let (offer, timestamps) = syn.options;
                return Some(Outgoing::control(
                    syn.with_options(Options::for_syn(offer, timestamps)),
                ));
            }
            State::SynSent => return None,
            State::SynReceived | State::Closed | State::TimeWait => {}
            _ if self.extra_index().is_some() => return self.transmit_with_extra(allowance, cx),
            _ => {
                self.restart_if_idle(cx);
                let room = self.cwnd.saturating_sub(self.flight());
                if let Some(len) = self.plan_new_data(room, self.smss(), allowance, cx) {
                    return Some(self.transmit_new_data(len, self.smss(), options, cx));
                }
            }
        }
        self.transmit_control(options, cx)
    }

    /// The same, for a connection that may have segments to send again or SACK blocks to report.
    #[inline(never)]
    fn transmit_with_extra(
        &mut self,
        allowance: &mut Allowance,
        cx: &mut Context,
    ) -> Option<Outgoing> {
        let index = self.borrow_extra(cx.pools);
        let mut options = Options::with_timestamps(self.timestamps(cx));
        let without_sack = options.wire_len();
        if self.is(Status::SACK) {
            cx.pools.extras[index]
                .reassembly
                .write_sack(&cx.pools.pieces, &mut options);
        }
        let sack_len = (options.wire_len() - without_sack) as u32;
        let size = self.smss() - sack_len;
        // A D-SACK block is sent once, so segments with SACK blocks go one at a time.
        let most = if sack_len > 0 { 1 } else { allowance.segments };
        let mut narrowed = Allowance {
            segments: most,
            ..*allowance
        };

        let outgoing = self.transmit_data(size, options, &mut narrowed, cx);
        let outgoing = outgoing.or_else(|| self.transmit_control(options, cx));
        allowance.fell_short = narrowed.fell_short;
        if let (Some(_), Some(index)) = (outgoing, self.extra_index()) {
            cx.pools.extras[index].reassembly.duplicate = None;
            self.return_unused_extra(cx.pools);
        }
        outgoing
    }

    /// NextSeg of RFC 6675 section 4, and its like for the other kinds of recovery.
    fn transmit_data(
        &mut self,
        size: u32,
        options: Options,
        allowance: &mut Allowance,
        cx: &mut Context,
    ) -> Option<Outgoing> {
        self.restart_if_idle(cx);
        if !self.is(Status::RECOVERING) {
            let room = self.cwnd.saturating_sub(self.flight());
            let len = self.plan_new_data(room, size, allowance, cx)?;
            return Some(self.transmit_new_data(len, size, options, cx));
        }
        let lost = self.recover(cx, |sender| sender.take_lost(size, allowance.segments));
        if let Some(block) = lost {
            return Some(self.retransmit(block, size, options, cx));
        }
        let room = self.recover(cx, |sender| sender.room_for_new_data(size));
        if let Some(len) = self.plan_new_data(room, size, allowance, cx) {
            self.recover(cx, |sender| sender.on_new_data(len, size));
            return Some(self.transmit_new_data(len, size, options, cx));
        }
        if allowance.fell_short {
            return None;
        }
        let block = self.recover(cx, |sender| sender.take_last_resort(size))?;
        Some(self.retransmit(block, size, options, cx))
    }

    /// How much new data to send now, given `room` in the congestion window. Zero is a bare FIN.
    #[inline]
    fn plan_new_data(
        &mut self,
        mut room: u32,
        size: u32,
        allowance: &mut Allowance,
        cx: &Context,
    ) -> Option<u32> {
        let unsent = self.unsent();
        if unsent == 0 {
            return self.is(Status::SEND_FIN).then_some(0);
        }
        let window = (self.snd_una + self.snd_wnd).beyond(self.snd_nxt);
        let anyway = self.is(Status::SEND_ANYWAY);
        if anyway {
            room = room.max(size);
        }
        let mut len = unsent.min(window).min(room);
        if len < unsent {
            // RFC 9293 3.8.6.2.1: whole segments, or at least half of the peer's largest window.
            if len >= size {
                len -= len % size;
            } else if len < window || !(anyway || len >= self.max_snd_wnd.get() / 2) {
                len = 0;
            }
        }
        if len == 0 {
            if self.flight() == 0 && self.timer != Timer::Persist {
                self.start_persist_timer(cx);
            }
            return None;
        }
        let segments = allowance.new_data.min(allowance.segments);
        allowance.fell_short = segments == 0;
        (segments > 0).then(|| {
            len.min(segments.saturating_mul(size))
                .min(allowance.new_bytes)
        })
    }

    #[inline(always)]
    fn transmit_new_data(
        &mut self,
        len: u32,
        size: u32,
        options: Options,
        cx: &Context,
    ) -> Outgoing {
        let mut outgoing = self.send_new_data(len, size, options, cx);
        if self.is(Status::ECN) && len > 0 {
            // RFC 3168 6.1.2 and 6.1.5: only new data is ECN-capable, or carries CWR.
            outgoing.header.ecn_capable = true;
            outgoing
                .header
                .flags
                .set(Flags::CWR, self.is(Status::SEND_CWR));
            self.status -= Status::SEND_CWR;
        }
        outgoing
    }

    /// The same, leaving out ECN.
    #[inline(always)]
    pub(super) fn send_new_data<O>(
        &mut self,
        len: u32,
        size: u32,
        options: O,
        cx: &Context,
    ) -> Outgoing<O> {
        let start = self.snd_nxt;
        let was_idle = self.flight() == 0;
        self.snd_nxt += len;
        if self.is(Status::SEND_FIN) && self.snd_nxt == self.snd_end {
            self.status -= Status::SEND_FIN;
            self.snd_nxt += 1;
            self.state = match self.state {
                State::CloseWait => State::LastAck,
                _ => State::FinWait1,
            };
        }
        self.start_timing(self.snd_nxt.min(start + size), cx);
        if was_idle {
            self.retries = 0;
            self.cwnd = self.cwnd.max(self.smss());
        }
        if was_idle || self.may_put_off_probe(cx.profile, cx.now) {
            // RFC 6298 5.1
            self.start_flight_timer(cx);
        }
        let end = self.snd_nxt;
        let mut outgoing = self.data_segments(Block { start, end }, size, options, cx);
        outgoing.is_new_data = len > 0;
        self.status -= Status::SEND_ANYWAY;
        outgoing
    }

    fn retransmit(
        &mut self,
        block: Block,
        size: u32,
        options: Options,
        cx: &mut Context,
    ) -> Outgoing {
        if !self.is(Status::TIMING) {
            self.timed_at = cx.now.micros();
        }
        if block.start == self.snd_una && self.timer != Timer::Reorder {
            // RFC 6298 section 5: the timer never sends a segment within one RTO of its last copy.
            self.start_retransmission_timer(cx);
        }
        let outgoing = self.data_segments(block, size, options, cx);
        cx.counters.retransmits += u64::from(outgoing.len.div_ceil(size).max(1));
        outgoing
    }

    /// The segments for `block`, whose last number may be the FIN.
    #[inline(always)]
    fn data_segments<O>(
        &mut self,
        block: Block,
        size: u32,
        options: O,
        cx: &Context,
    ) -> Outgoing<O> {
        self.note_window_use();
        let len = block.end.min(self.snd_end) - block.start;
        let mut header = self.acknowledge(block.start, options, cx);
        header.flags.set(Flags::FIN, block.end > self.snd_end);
        header
            .flags
            .set(Flags::PSH, len > 0 && block.end >= self.snd_end);
        Outgoing {
            header,
            len,
            segment_len: size,
            is_new_data: false,
        }
    }

    /// A reset, a probe or a bare ACK, if one is waiting.
    #[inline]
    fn transmit_control(&mut self, options: Options, cx: &mut Context) -> Option<Outgoing> {
        if !self.is(Status::SEND_ACK | Status::SEND_PROBE | Status::SEND_RST) {
            return None;
        }
        let (probe, reset) = (self.is(Status::SEND_PROBE), self.is(Status::SEND_RST));
        self.status -= Status::SEND_PROBE | Status::SEND_RST;
        let mut header = self.acknowledge(self.snd_nxt, options, cx);
        if reset {
            cx.counters.resets_sent += 1;
            header.flags = Flags::RST | Flags::ACK;
        } else if probe {
            // Below the peer's window, so it must answer.
            header.seq = self.snd_una - 1;
        } else if self.flight() > self.snd_wnd + 1 {
            // The peer has shrunk its window, and would ignore an ACK from beyond it.
            header.seq = self.snd_una + self.snd_wnd;
        }
        Some(Outgoing::control(header))
    }

    /// A header that acknowledges all that has been read.
    #[inline(always)]
    fn acknowledge<O>(&mut self, seq: Seq, options: O, cx: &Context) -> Header<O> {
        self.status -= Status::SEND_ACK | Status::ACK_OWED;
        let mut flags = Flags::ACK;
        flags.set(Flags::ECE, self.is(Status::SEND_ECE));
        Header {
            seq,
            ack: self.rcv_nxt,
            flags,
            window: self.window_field(cx.profile),
            ecn_capable: false,
            options,
        }
    }

    #[inline(always)]
    pub fn timestamps(&self, cx: &Context) -> Option<Timestamps> {
        self.is(Status::TIMESTAMPS).then(|| self.stamp(cx))
    }

    #[inline(always)]
    pub(super) fn stamp(&self, cx: &Context) -> Timestamps {
        Timestamps {
            value: cx.profile.timestamp(cx.now),
            echo: self.ts_recent,
        }
    }
}
