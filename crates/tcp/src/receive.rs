//! Arriving data and FIN, and when to acknowledge them (RFC 9293 3.10.7.4, RFC 5681 4.2).

use freshet_base::pool::ListPool;
use freshet_base::stats::{Counters, DropReason};
use freshet_wire::{Block, Flags, Segment, Seq};

use super::connection::{Connection, State, Status};
use super::context::{Context, Profile};
use super::reassembly::Arrival;

/// The application's end of the stream. It is given each byte once, in order.
pub trait Reader {
    /// `scratch` is where it may keep bytes that it cannot use yet.
    fn read(&mut self, bytes: &[u8], counters: &mut Counters, scratch: &mut ListPool<u8>);

    /// How many of the next bytes it would only count. These need no buffer if they come early.
    fn opaque(&self) -> u64;

    /// Stands for [`Reader::read`] of bytes that were opaque.
    fn skip(&mut self, len: u32, counters: &mut Counters);
}

impl Connection {
    /// RCV.WND. Data is read as it arrives, so the window never closes.
    #[inline]
    pub(super) fn rcv_wnd(&self, profile: &Profile) -> u32 {
        profile.windows[usize::from(self.is(Status::SCALING))].bytes
    }

    /// The window to announce.
    #[inline]
    pub(super) fn window_field(&self, profile: &Profile) -> u16 {
        profile.windows[usize::from(self.is(Status::SCALING))].field
    }

    /// Takes an acceptable segment's data and FIN. Returns whether to acknowledge at once.
    #[inline(always)]
    pub(super) fn receive(
        &mut self,
        segment: &Segment,
        reader: &mut impl Reader,
        cx: &mut Context,
    ) -> bool {
        if self.is_closed_there() || self.state == State::Closed {
            cx.drops[DropReason::Unacceptable] += 1;
            return false;
        }
        let arrival = Arrival {
            seq: segment.seq,
            payload: segment.payload,
            fin: segment.flags.contains(Flags::FIN),
        };
        let is_next = segment.seq == self.rcv_nxt
            && segment.payload.len() as u32 <= self.rcv_wnd(cx.profile)
            && self
                .extra(cx.pools)
                .is_none_or(|extra| extra.reassembly.is_unused());
        if !is_next {
            self.receive_out_of_turn(arrival, reader, cx);
            return true;
        }
        self.deliver(arrival.payload, reader, cx);
        if arrival.fin {
            self.receive_fin(cx);
            return false;
        }
        self.schedule_ack(arrival.payload.len() as u32, cx)
    }

    /// A segment that overlaps an edge of the window, leaves a gap, or fills one.
    #[inline(never)]
    fn receive_out_of_turn(
        &mut self,
        mut arrival: Arrival,
        reader: &mut impl Reader,
        cx: &mut Context,
    ) {
        self.status |= Status::SEND_ACK;
        let old = self.rcv_nxt.beyond(arrival.seq);
        if old > 0 {
            self.report_duplicate(arrival.seq, old, cx);
            arrival.payload = &arrival.payload[old as usize..];
            arrival.seq = self.rcv_nxt;
        }
        let ahead = arrival.seq - self.rcv_nxt;
        let room = (self.rcv_wnd(cx.profile) - ahead) as usize;
        if arrival.payload.len() > room {
            (arrival.payload, arrival.fin) = (&arrival.payload[..room], false);
        }

        let index = self.borrow_extra(cx.pools);
        let mut fin = arrival.fin;
        if ahead == 0 {
            self.deliver(arrival.payload, reader, cx);
            let reassembly = &cx.pools.extras[index].reassembly;
            if let (0, Some(held)) = (old, reassembly.held_before(&cx.pools.pieces, self.rcv_nxt)) {
                self.report_duplicate(held.start, held.size(), cx);
            }
            if !fin {
                let before = self.rcv_nxt;
                (self.rcv_nxt, fin) = cx.pools.read_waiting(index, before, reader, cx.counters);
                cx.counters.bytes_received += u64::from(self.rcv_nxt - before);
            }
        } else {
            fin = false;
            cx.counters.out_of_order_segments += 1;
            let keep_bytes = u64::from(ahead) + arrival.payload.len() as u64 > reader.opaque();
            match cx.pools.hold(index, &arrival, keep_bytes) {
                Some(Block { start, end }) if end - start == arrival.sequence_len() => {
                    self.note_duplicate(start, end - start, cx);
                }
                Some(Block { start, end }) if end != start => {
                    self.report_duplicate(start, end - start, cx);
                }
                Some(_) => {}
                None => cx.drops[DropReason::ReassemblyFull] += 1,
            }
        }
        if fin {
            let pools = &mut *cx.pools;
            pools.extras[index]
                .reassembly
                .clear(&mut pools.pieces, &mut pools.bytes);
            self.receive_fin(cx);
        }
        self.return_unused_extra(cx.pools);
    }

    #[inline(always)]
    pub(super) fn deliver(&mut self, payload: &[u8], reader: &mut impl Reader, cx: &mut Context) {
        if !payload.is_empty() {
            self.count_received(payload.len() as u32, cx);
            reader.read(payload, cx.counters, &mut cx.pools.bytes);
        }
    }

    #[inline(always)]
    pub(super) fn count_received(&mut self, len: u32, cx: &mut Context) {
        self.rcv_nxt += len;
        cx.counters.bytes_received += u64::from(len);
    }

    /// Every second segment is acknowledged, whatever its size. Returns whether that cannot wait
    /// for the end of the burst.
    #[inline(always)]
    pub(super) fn schedule_ack(&mut self, len: u32, cx: &Context) -> bool {
        let delay = cx.profile.delayed_ack;
        let is_due = self.is(Status::ACK_OWED) || len >= 2 * self.smss() || delay == 0;
        self.status |= Status::ACK_OWED;
        if is_due {
            self.status |= Status::SEND_ACK;
        } else {
            // This timer is a limit, so it rounds down.
            self.ack_due = (cx.now.tick_after(delay.into()).0 as u16).wrapping_sub(1);
        }
        is_due && !cx.profile.config.stretch_acks
    }

    #[inline(always)]
    pub(super) fn receive_fin(&mut self, cx: &mut Context) {
        self.rcv_nxt += 1;
        self.status |= Status::CLOSED_THERE | Status::SEND_ACK;
        match self.state {
            State::Established => self.state = State::CloseWait,
            State::FinWait1 => self.state = State::Closing,
            _ => self.enter_time_wait(cx),
        }
    }

    /// A whole segment has arrived twice.
    pub(super) fn note_duplicate(&mut self, start: Seq, len: u32, cx: &mut Context) {
        cx.counters.duplicate_segments += 1;
        self.report_duplicate(start, len, cx);
    }

    /// Puts a D-SACK block on the next ACK (RFC 2883 section 4).
    fn report_duplicate(&mut self, start: Seq, len: u32, cx: &mut Context) {
        if self.is(Status::SACK) && self.was_established() && self.state != State::TimeWait {
            let index = self.borrow_extra(cx.pools);
            let end = start + len;
            cx.pools.extras[index].reassembly.duplicate = Some(Block { start, end });
        }
    }

    /// RFC 3168 6.1.3: echo a mark until the sender says that it has slowed down.
    #[inline(never)]
    pub(super) fn note_congestion_mark(&mut self, segment: &Segment) {
        if segment.flags.contains(Flags::CWR) {
            self.status -= Status::SEND_ECE;
        }
        if segment.congested && !segment.payload.is_empty() {
            self.status |= Status::SEND_ECE | Status::SEND_ACK;
        }
    }
}
