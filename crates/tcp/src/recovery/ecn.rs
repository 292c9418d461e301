//! The sender's answer to an ECN echo (RFC 3168 6.1.2).

use freshet_wire::{Flags, Segment};

use super::{Phase, Sender, Status};

impl Sender<'_> {
    /// Reduces the window, once for each window of data. Returns whether `segment` was an echo.
    pub(super) fn react_to_ecn_echo(&mut self, segment: &Segment) -> bool {
        if !self.conn.is(Status::ECN) || !segment.flags().contains(Flags::ECE) {
            return false;
        }
        // Real congestion is no reason to undo a reduction.
        self.state.undo = None;
        if self.state.phase == Phase::Open && self.state.reduced_until.is_none() {
            self.counters.ecn_reductions += 1;
            let (smss, before) = (self.conn.smss(), self.conn.cwnd);
            self.conn.cwnd = self.lower_threshold().max(smss).min(before);
            if before <= smss && self.conn.flight() == 0 {
                // It can go no lower, so the next segment waits one RTO, on the persist timer.
                self.conn.cwnd = 0;
            }
        }
        true
    }
}
