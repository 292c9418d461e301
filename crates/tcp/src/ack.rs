//! What an acceptable ACK does to the sending side.

use freshet_wire::{Flags, Segment, Seq};

use super::coarse::Coarse;
use super::connection::{Connection, State, Status};
use super::context::Context;
use super::recovery::Ack;
use super::timers::Timer;

impl Connection {
    /// Returns whether there may be something to send at once.
    #[inline(always)]
    pub(super) fn process_ack(&mut self, segment: &Segment, cx: &mut Context) -> bool {
        let acked = segment.ack.beyond(self.snd_una);
        let old_window = self.snd_wnd;
        self.update_send_window(segment, acked);
        if acked > 0 {
            self.advance(segment, cx);
        }
        // RFC 5681 section 2
        let is_duplicate = acked == 0
            && self.flight() > 0
            && segment.ack == self.snd_una
            && segment.sequence_len() == 0
            && self.snd_wnd == old_window;
        let is_plain = !is_duplicate
            && self.extra_index().is_none()
            && !segment.has_more_options()
            && !segment.flags.contains(Flags::ECE);
        let mut urgent = false;
        if !is_plain {
            let ack = Ack {
                segment,
                acked,
                is_duplicate,
            };
            urgent = self.process_troubled_ack(&ack, cx);
        } else if acked > 0 {
            self.grow(acked, cx.profile.config.slow_start_limit, cx);
            self.restart_timer(cx);
        }
        if self.snd_wnd == 0 || self.timer == Timer::Persist {
            self.note_probe_answered(old_window, cx);
        }
        if acked > 0 && self.snd_una > self.snd_end {
            self.on_fin_acknowledged(cx);
        }
        urgent
    }

    #[inline(never)]
    fn process_troubled_ack(&mut self, ack: &Ack, cx: &mut Context) -> bool {
        if self.state == State::TimeWait {
            // A late D-SACK or ECN echo must not borrow state for the whole 2MSL.
            return false;
        }
        let response = self.recover(cx, |sender| sender.on_ack(ack));
        if let Some(limit) = response.growth_limit {
            self.grow(ack.acked, limit, cx);
        }
        if response.reorder_wait.is_some() {
            self.wait_for_reordering(response.reorder_wait, cx);
        } else if ack.acked > 0
            || self.timer == Timer::Reorder
            || (self.timer == Timer::LossProbe && self.is(Status::RECOVERING))
        {
            self.restart_timer(cx);
        }
        self.is(Status::RECOVERING)
    }

    #[inline(always)]
    pub(super) fn advance(&mut self, segment: &Segment, cx: &mut Context) {
        cx.counters.bytes_acked += u64::from(segment.ack.min(self.snd_end) - self.snd_una);
        self.measure(segment, cx);
        self.snd_una = segment.ack;
        self.retries = 0;
        self.status -= Status::HOST_UNREACHABLE | Status::NETWORK_UNREACHABLE;
    }

    /// RFC 6298 5.2 and 5.3.
    #[inline(always)]
    pub(super) fn restart_timer(&mut self, cx: &Context) {
        match self.flight() {
            0 => self.start_idle_timer(cx),
            _ => self.start_flight_timer(cx),
        }
    }

    /// RFC 9293 3.10.7.4. The window is kept relative to `snd_una`, so it moves whenever that does,
    /// and SND.WL2 is never needed.
    #[inline(always)]
    pub(super) fn update_send_window(&mut self, segment: &Segment, acked: u32) {
        if acked > 0 || (segment.ack == self.snd_una && segment.seq >= self.snd_wl1) {
            self.set_send_window(
                segment.seq,
                u32::from(segment.window) << self.status.field(Status::SND_WSCALE),
            );
        }
    }

    #[inline]
    pub(super) fn set_send_window(&mut self, seq: Seq, window: u32) {
        self.snd_wl1 = seq;
        if window != self.snd_wnd {
            self.snd_wnd = window;
            self.max_snd_wnd = self.max_snd_wnd.max(Coarse::new(window));
        }
    }

    /// A peer that answers keeps its connection, however long its window stays shut
    /// (RFC 9293 3.8.6.1).
    #[cold]
    fn note_probe_answered(&mut self, old_window: u32, cx: &Context) {
        self.retries = 0;
        if self.timer == Timer::Persist && old_window == 0 && self.snd_wnd > 0 {
            self.backoff = 0;
            self.start_idle_timer(cx);
        }
    }

    #[inline(always)]
    pub(super) fn on_fin_acknowledged(&mut self, cx: &mut Context) {
        match self.state {
            State::FinWait1 => {
                self.state = State::FinWait2;
                self.start_idle_timer(cx);
            }
            State::Closing => self.enter_time_wait(cx),
            _ => self.enter_closed(),
        }
    }
}
