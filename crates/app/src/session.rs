//! One connection's place in its workload.

use freshet_base::pool::ListPool;
use freshet_base::stats::{Counters, Failure};
use freshet_base::timer::{Micros, Tick, Time};
use freshet_stats::{PopulationMeasurements, ResponseStats};
use freshet_tcp::{Connection, Reader};

use super::bulk::Bulk;
use super::host::Target;
use super::payload::Cursor;
use super::requester::Requester;
use super::responder::Responder;
use super::script::{Part, Script};

/// How near the run is to its end.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, PartialOrd, Ord)]
pub enum Ending {
    #[default]
    NotYet,
    /// Finish the transfer or transaction in hand, then close.
    Gently,
    /// As `Gently`, but cut a transfer short.
    Now,
}

/// What a session is told when it is driven.
#[derive(Debug, Clone, Copy)]
pub struct Cue {
    pub now: Time,
    pub ending: Ending,
    /// Pacing allows a new transaction.
    pub may_start: bool,
}

/// What a session needs before it can go on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Need {
    /// A segment or a deadline.
    Event,
    /// To be driven with `may_start`.
    Turn,
}

/// A whole message that a session would answer at once with its script's usual one.
#[derive(Debug, Clone, Copy)]
pub struct Volley {
    /// Of the answer, or at most, if it is still to name its target.
    pub len: u32,
    /// Of an HTTP response, or zero.
    status: u16,
}

/// The variants are packed, so that with its tag this is 20 bytes.
#[derive(Debug, Clone, Copy)]
pub enum Session {
    Bulk(Bulk),
    Requester(Requester),
    Responder(Responder),
}

impl Session {
    /// `start` is when the connection was due to open.
    #[inline]
    pub fn new(script: &Script, start: Micros) -> Self {
        match script.part {
            Part::Sender | Part::Receiver => Self::Bulk(Bulk::new(start)),
            Part::Requester => Self::Requester(Requester::new(start)),
            Part::Responder => Self::Responder(Responder::default()),
        }
    }

    /// Until a client's connection is established, when it was due to open.
    #[inline]
    pub fn start(&self) -> Option<Micros> {
        match self {
            Self::Bulk(bulk) => Some(bulk.start()),
            Self::Requester(requester) => Some(requester.start()),
            Self::Responder(_) => None,
        }
    }

    /// When it must be driven, whatever arrives.
    #[inline]
    pub fn deadline(&self) -> Option<Tick> {
        match self {
            Self::Requester(requester) => requester.deadline(),
            _ => None,
        }
    }

    /// For how many microseconds a client has waited for its peer: for a handshake, an answer, the
    /// progress of a stream, or a close. `None` if it waits for itself.
    pub fn waited(&self, now: Time) -> Option<u64> {
        match self {
            Self::Bulk(bulk) => Some(bulk.waited(now)),
            Self::Requester(requester) => requester.waited(now),
            Self::Responder(_) => None,
        }
    }

    /// Whether any segment from the peer would carry a transaction on: a response has begun, or a
    /// request is crossing an open window.
    pub fn is_amid_message(&self, connection: &Connection) -> bool {
        let is_sending = connection.unacknowledged() > 0 && connection.has_open_window();
        matches!(self, Self::Requester(it) if it.is_reading() || is_sending)
    }

    /// The age in microseconds of a client's transaction in hand, which is zero between two. `None`
    /// if there will be no more.
    pub fn transaction_age(&self, now: Time) -> Option<u64> {
        match self {
            Self::Requester(requester) => requester.age(now),
            _ => None,
        }
    }

    /// Says whether what it has written is waiting for pacing.
    #[inline]
    pub fn set_held(&mut self, is_held: bool, script: &mut Script, now: Time) {
        if let Self::Requester(requester) = self {
            requester.set_held(is_held, script, now);
        }
    }

    /// For the last `micros`, pacing has stopped the server's responses.
    pub fn excuse(&mut self, micros: u32, now: Time) {
        if let Self::Requester(requester) = self {
            requester.excuse(micros, now);
        }
    }

    /// Writes to an established connection, or closes it, as its state now calls for.
    #[inline(always)]
    pub fn drive(
        &mut self,
        connection: &mut Connection,
        script: &mut Script,
        cue: Cue,
        stats: &mut PopulationMeasurements,
    ) -> Result<Need, Failure> {
        match self {
            Self::Bulk(bulk) => bulk.drive(connection, script, cue)?,
            Self::Requester(requester) => return requester.drive(connection, script, cue, stats),
            Self::Responder(responder) => responder.drive(connection, script, cue.ending, stats)?,
        }
        Ok(Need::Event)
    }

    /// Makes `script`'s messages those for `target`, until another session is aimed.
    #[inline]
    pub fn aim(&self, script: &mut Script, target: Target) {
        if let Self::Requester(requester) = self {
            script.aim(target, requester.outbound.message());
        }
    }

    /// `None` unless reading `bytes` and being driven would only end one transaction and begin the
    /// next. The caller has no bytes unacknowledged, and is neither paced nor ending.
    #[inline(always)]
    pub fn plan_volley(&self, bytes: &[u8], script: &Script) -> Option<Volley> {
        let len = script.volley_len?.get();
        let inbound = match self {
            Self::Requester(it) if it.is_in_stride(script) => &it.inbound,
            Self::Responder(it) if it.is_in_stride(script) => &it.inbound,
            _ => return None,
        };
        let head = inbound.recognize(bytes, &script.codec)?;
        let status = head.status;
        head.is_usual().then_some(Volley { len, status })
    }

    /// Does as was planned, but leaves the caller to write the answer to the connection.
    #[inline(always)]
    pub fn volley(
        &mut self,
        volley: Volley,
        script: &mut Script,
        now: Time,
        stats: &mut PopulationMeasurements,
    ) {
        match self {
            Self::Requester(it) => it.volley(volley.status, script, now, stats),
            Self::Responder(it) => it.volley(script, stats),
            Self::Bulk(_) => {}
        }
    }

    /// The bytes that start `distance` before the end of what has been written.
    #[inline(always)]
    pub fn cursor<'a>(&self, script: &'a Script, distance: u32) -> Cursor<'a> {
        match self {
            Self::Bulk(bulk) => bulk.cursor(script, distance),
            Self::Requester(requester) => requester.cursor(script, distance),
            Self::Responder(responder) => responder.outbound.cursor(script, distance),
        }
    }

    /// Whether a reset from the peer, now, is the close that the workload expects.
    pub fn expects_reset(&self, connection: &Connection, script: &Script) -> bool {
        if matches!(self, Self::Requester(it) if it.leaves_a_body_unread(connection, script)) {
            return true;
        }
        script.closes_with_reset
            && match self {
                Self::Bulk(bulk) => bulk.has_nothing_to_lose(connection, script),
                Self::Requester(requester) => requester.is_between_responses(),
                Self::Responder(responder) => responder.is_between_requests(connection),
            }
    }

    /// Why it has failed, however its connection then closes.
    #[inline]
    pub fn failure(&self) -> Option<Failure> {
        matches!(self, Self::Responder(it) if it.has_refused()).then_some(Failure::BadMessage)
    }

    /// Whether the end of the run cut its transfer short, or came before its first request.
    #[inline]
    pub fn was_cut(&self) -> bool {
        match self {
            Self::Bulk(bulk) => bulk.was_cut(),
            Self::Requester(requester) => requester.was_cut(),
            Self::Responder(_) => false,
        }
    }

    /// The connection is over. Returns what the session borrowed.
    #[inline(always)]
    pub fn end(
        &mut self,
        connection: &Connection,
        script: &mut Script,
        now: Time,
        stats: &mut PopulationMeasurements,
        scratch: &mut ListPool<u8>,
    ) {
        match self {
            Self::Bulk(bulk) => bulk.end(connection, script, stats),
            Self::Requester(requester) => requester.end(script, now, stats, scratch),
            Self::Responder(responder) => responder.inbound.release(scratch),
        }
    }
}

/// A session as its connection's reader. After a failure it ignores what it is given.
pub struct Reading<'a> {
    pub session: &'a mut Session,
    pub script: &'a mut Script,
    pub stats: ResponseStats<'a>,
    pub now: Time,
    pub failure: Option<Failure>,
}

impl Reader for Reading<'_> {
    #[inline(always)]
    fn read(&mut self, bytes: &[u8], counters: &mut Counters, scratch: &mut ListPool<u8>) {
        if self.failure.is_some() {
            return;
        }
        let outcome = match self.session {
            Session::Bulk(bulk) => bulk.read(bytes, self.script),
            Session::Requester(it) => it.read(
                bytes,
                self.script,
                self.now,
                counters,
                &mut self.stats,
                scratch,
            ),
            Session::Responder(responder) => responder.read(bytes, self.script, scratch),
        };
        self.failure = outcome.err();
    }

    fn opaque(&self) -> u64 {
        match &self.session {
            _ if self.script.codec.verifies() => 0,
            Session::Bulk(_) => u64::MAX,
            Session::Requester(requester) => requester.inbound.opaque(),
            Session::Responder(responder) => responder.inbound.opaque(),
        }
    }

    fn skip(&mut self, len: u32, counters: &mut Counters) {
        if self.failure.is_some() {
            return;
        }
        let outcome = match self.session {
            Session::Bulk(bulk) => bulk.count(len.into(), self.script),
            Session::Requester(requester) => {
                requester.skip(len, self.script, self.now, counters, &mut self.stats);
                Ok(())
            }
            Session::Responder(responder) => responder.skip(len),
        };
        self.failure = outcome.err();
    }
}
