//! The shortest path: a segment that acknowledges everything is answered with one new segment.
//!
//! It leaves a connection as [`Connection::handle_segment`], [`Connection::write`] and
//! [`Connection::poll_transmit`] would, without the timers that the one sets and the other clears.

use freshet_wire::{Header, Segment};

use super::connection::{Connection, Status};
use super::context::Context;

impl Connection {
    /// Whether `len` new bytes would be all the answer to a `segment` that it predicts.
    #[inline(always)]
    pub fn can_volley(&self, segment: &Segment, len: u32) -> bool {
        const UNSETTLED: Status = Connection::PENDING
            .union(Status::ACK_OWED)
            .union(Status::CLOSED_HERE)
            .union(Status::SEND_ECE);
        !self.is(UNSETTLED)
            && segment.ack == self.snd_end
            && segment.ack == self.snd_nxt
            && len <= self.smss().min(self.cwnd).min(self.snd_wnd)
    }

    /// Takes in `segment`, whose payload the caller reads, and gives the header of the answer.
    #[inline(always)]
    pub fn volley(&mut self, segment: &Segment, len: u32, cx: &mut Context) -> Header<[u32; 3]> {
        self.take_predicted_ack(segment, cx);
        self.count_received(segment.payload.len() as u32, cx);
        // These hold already. Saying so lets the compiler drop most of what follows.
        (self.snd_una, self.snd_nxt) = (segment.ack, segment.ack);
        self.status -= Self::PENDING | Status::SEND_ECE;
        self.snd_end = segment.ack + len;
        self.restart_if_idle(cx);
        let options = self.stamp(cx).words();
        self.send_new_data(len, len, options, cx).header
    }
}
