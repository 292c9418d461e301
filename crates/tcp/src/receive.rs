//! Arriving data and FIN, and when to acknowledge them (RFC 9293 3.10.7.4, RFC 5681 4.2).

use freshet_base::stats::DropReason;
use freshet_wire::{Block, Flags, Segment, Seq};

use super::connection::{Connection, State, Status};
use super::context::{Context, Pools, Profile};
use super::input::Order;
use super::reassembly::{Arrival, Held};

impl Connection {
    /// RCV.WND. Data is read as it arrives, so the window stays the same.
    #[inline]
    pub(super) fn rcv_wnd(&self, profile: &Profile) -> u32 {
        profile.windows[usize::from(self.is(Status::SCALING))].bytes
    }

    /// The window to announce.
    #[inline]
    pub(super) fn window_field(&self, profile: &Profile) -> u16 {
        profile.windows[usize::from(self.is(Status::SCALING))].field
    }

    /// Takes an acceptable segment's data and FIN. Returns the data that is next in the stream, and
    /// whether to acknowledge at once.
    #[inline(always)]
    pub(super) fn receive<'a>(
        &mut self,
        segment: &Segment<'a>,
        order: Order,
        cx: &mut Context,
    ) -> (&'a [u8], bool) {
        // Only the ACK of a FIN that followed the peer's can have closed it.
        if order != Order::Predicted && self.is_closed_there() {
            cx.drops[DropReason::Unacceptable] += 1;
            return (&[], false);
        }
        let len = segment.payload.len() as u32;
        if let Order::Any { opaque } = order
            && (segment.seq() != self.rcv_nxt
                || len > self.rcv_wnd(cx.profile)
                || (self.loan.is_awake() && self.holds_any(cx.pools)))
        {
            return (self.receive_out_of_turn(segment, opaque, cx), true);
        }
        self.count_received(len, cx);
        if segment.flags().contains(Flags::FIN) {
            self.receive_fin(cx);
            return (segment.payload, false);
        }
        let is_quick = order.is_any() && cx.profile.is_linux() && self.receive_as_linux(len, cx);
        (segment.payload, self.schedule_ack(len, cx) | is_quick)
    }

    /// Takes `len` more bytes, as if the predicted segment that it has just taken had held them too.
    /// They came in [sequels](freshet_wire::Packet::is_sequel_of) of that one, and it sends stretch ACKs.
    /// `last` is where the last of them starts.
    #[inline]
    pub fn handle_sequels(&mut self, len: u32, last: Seq, cx: &mut Context) {
        self.snd_wl1 = last;
        self.count_received(len, cx);
        self.schedule_ack(len, cx);
    }

    /// Whether there is data above a gap, or a duplicate to report.
    #[cold]
    fn holds_any(&self, pools: &Pools) -> bool {
        (self.loan.index()).is_some_and(|index| !pools.extras[index].reassembly.is_unused())
    }

    /// A segment that overlaps an edge of the window, leaves a gap, or fills one.
    #[cold]
    #[inline(never)]
    fn receive_out_of_turn<'a>(
        &mut self,
        segment: &Segment<'a>,
        opaque: u64,
        cx: &mut Context,
    ) -> &'a [u8] {
        let mut arrival = Arrival {
            seq: segment.seq(),
            payload: segment.payload,
            fin: segment.flags().contains(Flags::FIN),
        };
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
        if ahead == 0 {
            self.count_received(arrival.payload.len() as u32, cx);
            let reassembly = &cx.pools.extras[index].reassembly;
            if let (0, Some(held)) = (old, reassembly.held_before(&cx.pools.pieces, self.rcv_nxt)) {
                self.report_duplicate(held.start, held.size(), cx);
            }
            if arrival.fin {
                self.receive_last(index, cx);
            }
            return arrival.payload;
        }
        cx.counters.out_of_order_segments += 1;
        let keep_bytes = u64::from(ahead) + arrival.payload.len() as u64 > opaque;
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
        &[]
    }

    /// Whether [`Connection::read_held`] has to be called.
    #[inline(always)]
    pub fn may_hold_data(&self, cx: &Context) -> bool {
        self.loan.is_awake() && (!cx.profile.is_stateful || self.holds_any(cx.pools))
    }

    /// The next data in the stream, if it had arrived above a gap that is now filled. Bytes are copied
    /// into `buffer`, because their reader may borrow from the pool that holds them.
    #[cold]
    pub fn read_held<'a>(&mut self, buffer: &'a mut [u8], cx: &mut Context) -> Option<Held<'a>> {
        let index = self.loan.index()?;
        let held = cx.pools.held_at(index, self.rcv_nxt, buffer);
        match held {
            Some(Held::Bytes(bytes)) if !bytes.is_empty() => {
                self.count_received(bytes.len() as u32, cx)
            }
            Some(Held::Counted(len)) => self.count_received(len, cx),
            _ => {
                match held {
                    Some(_) => self.receive_last(index, cx),
                    None => cx.pools.forget_before(index, self.rcv_nxt),
                }
                self.settle_extra(cx);
                return None;
            }
        }
        held
    }

    /// The FIN has been reached, so nothing that is held can follow.
    fn receive_last(&mut self, index: u32, cx: &mut Context) {
        let pools = &mut *cx.pools;
        (pools.extras[index].reassembly).clear(&mut pools.pieces, &mut pools.bytes);
        self.receive_fin(cx);
    }

    #[inline(always)]
    fn count_received(&mut self, len: u32, cx: &mut Context) {
        self.rcv_nxt += len;
        cx.counters.bytes_received += u64::from(len);
    }

    /// Every second segment is acknowledged, whatever its size. Returns whether that cannot wait
    /// for the rest of its run.
    #[inline(always)]
    fn schedule_ack(&mut self, len: u32, cx: &Context) -> bool {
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
    fn receive_fin(&mut self, cx: &mut Context) {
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
    #[cold]
    pub(super) fn note_congestion_mark(&mut self, segment: &Segment) {
        if segment.flags().contains(Flags::CWR) {
            self.status -= Status::SEND_ECE;
        }
        if segment.congested && !segment.payload.is_empty() {
            self.status |= Status::SEND_ECE | Status::SEND_ACK;
        }
    }
}
