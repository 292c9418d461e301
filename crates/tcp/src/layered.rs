//! What a protocol such as TLS needs in order to stand between a connection and its application.

use std::mem::swap;

use freshet_wire::Seq;

use super::connection::{Connection, State, Status};
use super::context::Context;
use super::outgoing::Outgoing;
use super::output::Sink;

/// The stream that such a protocol carries, as its application sees it.
#[derive(Debug, Clone, Copy, Default)]
pub struct Carried {
    snd_una: Seq,
    /// The end of what the protocol has taken.
    snd_nxt: Seq,
    snd_end: Seq,
    closes: Status,
}

impl Carried {
    const CLOSES: Status =
        (Status::CLOSED_HERE.union(Status::CLOSED_THERE)).union(Status::SEND_FIN);

    /// Bytes written and not yet taken.
    #[inline]
    pub fn unsent(&self) -> u32 {
        self.snd_end - self.snd_nxt
    }

    #[inline]
    pub fn unacknowledged(&self) -> u32 {
        self.snd_end - self.snd_una
    }

    #[inline]
    pub fn end_of_sent_data(&self) -> Seq {
        self.snd_nxt
    }

    #[inline]
    pub fn take(&mut self, len: u32) {
        self.snd_nxt += len;
    }

    #[inline]
    pub fn acknowledge(&mut self, len: u32) {
        self.snd_una += len;
    }

    #[inline]
    pub fn is_closed_here(&self) -> bool {
        self.closes.contains(Status::CLOSED_HERE)
    }

    #[inline]
    pub fn is_closed_there(&self) -> bool {
        self.closes.contains(Status::CLOSED_THERE)
    }

    /// The peer's side of it has ended.
    pub fn close_there(&mut self) {
        self.closes |= Status::CLOSED_THERE;
    }
}

impl Connection {
    /// Makes an application's calls. Those that write, close, or ask how far either stream has got are
    /// about `carried`. The rest, such as an abort, reach the connection itself.
    #[inline(always)]
    pub fn with_carried<R>(
        &mut self,
        carried: &mut Carried,
        calls: impl FnOnce(&mut Self) -> R,
    ) -> R {
        self.exchange(carried);
        let result = calls(self);
        self.exchange(carried);
        if self.state == State::Closed {
            self.status -= Status::SEND_FIN;
        }
        result
    }

    #[inline(always)]
    fn exchange(&mut self, carried: &mut Carried) {
        swap(&mut self.snd_una, &mut carried.snd_una);
        swap(&mut self.snd_nxt, &mut carried.snd_nxt);
        swap(&mut self.snd_end, &mut carried.snd_end);
        let own = self.status & Carried::CLOSES;
        self.status = (self.status - own) | carried.closes;
        carried.closes = own;
    }

    /// The bytes that its windows have room for.
    #[inline]
    pub fn usable_window(&self) -> u32 {
        self.cwnd.min(self.snd_wnd).saturating_sub(self.flight())
    }

    /// Answers a segment that was dropped for want of memory with a window of zero, so that the peer
    /// probes instead of giving up (RFC 9293 3.8.6). Only this ACK says so.
    #[cold]
    pub fn transmit_zero_window(&mut self, sink: impl Sink, cx: &Context) {
        let mut header = self.bare_ack(cx);
        header.window = 0;
        sink.send(Outgoing::control(header));
    }

    /// Asks for an ACK that opens the window again.
    pub fn reopen_window(&mut self) {
        if (State::Established..State::TimeWait).contains(&self.state) {
            self.status |= Status::SEND_ACK;
        }
    }
}
