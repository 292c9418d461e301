//! The short path for the segments that open and close a connection when nothing is lost.

use freshet_wire::{Flags, Segment};

use super::connection::{Connection, State, Status};
use super::context::{Context, Profile};
use super::receive::Reader;
use super::timers::Timer;

impl Connection {
    /// Whether `segment` is the next in order and acknowledges all that was sent, on a connection
    /// that is in no trouble. Unlike one that is predicted, it may change the state or the window.
    #[inline(always)]
    pub fn expects(&self, segment: &Segment, profile: &Profile) -> bool {
        const UNUSUAL: Status = Connection::PENDING.union(Status::ECN);
        let is_bare = segment.sequence_len() == 0;
        self.status & (Status::TIMESTAMPS | UNUSUAL) == Status::TIMESTAMPS
            && !matches!(self.state, State::Closed | State::SynSent | State::TimeWait)
            && self.extra_index().is_none()
            && self.timer != Timer::Persist
            && segment.flags - Flags::PSH - Flags::FIN == Flags::ACK
            && !segment.has_more_options()
            && segment.seq == self.rcv_nxt
            && segment.ack == self.snd_nxt
            && segment.timestamps.is_some_and(|it| self.is_recent(it))
            && segment.window != 0
            && self.snd_wnd != 0
            && (is_bare || !self.is_closed_there())
            && segment.payload.len() as u32 <= self.rcv_wnd(profile)
    }

    /// The steps of [`Connection::handle_segment`] that a segment which it expects can reach.
    #[inline(always)]
    pub fn handle_expected(
        &mut self,
        segment: &Segment,
        reader: &mut impl Reader,
        cx: &mut Context,
    ) {
        if self.state == State::SynReceived {
            self.establish(cx);
        }
        self.remember_timestamp(segment);
        let acked = self.flight();
        self.update_send_window(segment, acked);
        if acked > 0 {
            self.advance(segment, cx);
            self.grow(acked, cx.profile.config.slow_start_limit, cx);
            self.start_idle_timer(cx);
            if self.snd_una > self.snd_end {
                self.on_fin_acknowledged(cx);
            }
        }
        self.deliver(segment.payload, reader, cx);
        if segment.flags.contains(Flags::FIN) {
            self.receive_fin(cx);
        } else if !segment.payload.is_empty() {
            self.schedule_ack(segment.payload.len() as u32, cx);
        }
        self.note_sign_of_life(cx);
    }

    /// Whether `segment` is the answer that its SYN asked for.
    #[inline(always)]
    pub fn expects_syn_ack(&self, segment: &Segment) -> bool {
        self.state == State::SynSent
            && segment.flags == Flags::SYN | Flags::ACK
            && segment.ack == self.snd_nxt
    }
}
