//! The interface between the engine and what runs on a connection.

use freshet_base::pool::ListPool;
use freshet_base::stats::Failure;
use freshet_base::timer::{Micros, Now, Tick};
use freshet_stats::{Mismatch, PopulationMeasurements};
use freshet_tcp::Connection;

use super::session::Session;
use super::side_tables::SideTables;
use super::socket::Socket;
use super::workload::Workload;

/// The most bytes that an application which may fall behind is given at once. A jumbo frame's fit.
pub const LONGEST_PIECE: usize = 9000;

/// One connection's part in a workload, as a state machine with no I/O.
pub trait Application {
    /// Whether [`Application::is_behind`] can ever hold.
    const MAY_FALL_BEHIND: bool = false;
    /// Whether it stands for any application.
    const IS_ANY: bool = false;
    /// The session, if it is one of these.
    fn of(session: &mut Session) -> Option<&mut Self>;

    /// The next bytes of the peer's stream have arrived.
    fn on_data(&mut self, bytes: &[u8], cx: &mut Context) -> Result<(), Failure>;

    /// Whether it has had to keep bytes for later, so that it should be polled before it is given more.
    #[inline(always)]
    fn is_behind(&self) -> bool {
        false
    }

    /// How many of the next bytes it would only count. These need no buffer if they come early.
    fn opaque(&self) -> u64;

    /// Stands for [`Application::on_data`] of bytes that were opaque.
    fn on_skipped(&mut self, len: u32, cx: &mut Context) -> Result<(), Failure>;

    /// Writes to an established connection, or closes it. It is called once data has arrived or been
    /// acknowledged, the peer has closed, its deadline has come, or the conditions have changed.
    fn poll(
        &mut self,
        socket: &mut Socket,
        conditions: Conditions,
        cx: &mut Context,
    ) -> Result<Need, Failure>;

    /// When it must be polled, whatever arrives.
    fn deadline(&self) -> Option<Tick> {
        None
    }

    /// Whether only the peer's close can end the message that it is reading.
    fn reads_to_close(&self) -> bool {
        false
    }

    /// Whether a reset from the peer, now, is the close that the workload expects.
    fn expects_reset(&self, socket: &Socket, workload: &Workload) -> bool;

    /// The connection is over. It returns what it borrowed, and says how its work stood.
    fn on_close(&mut self, socket: &Socket, cx: &mut Context) -> Outcome;

    /// Whether it is one stream, whose own figures go in the result.
    #[inline(always)]
    fn is_transfer(&self) -> bool {
        false
    }

    // The rest times a client.

    /// Until its connection is established, when that was due to open.
    fn start(&self) -> Option<Micros> {
        None
    }

    /// For how many microseconds it has waited for its peer: for a handshake, an answer, the progress
    /// of a stream, or a close. `None` if it waits for itself.
    fn waited(&self, _now: &Now) -> Option<u64> {
        None
    }

    /// Whether any segment from the peer would carry a transaction on.
    fn is_amid_message(&self, _connection: &Connection) -> bool {
        false
    }

    /// The age in microseconds of the transaction in hand, which is zero between two. `None` if there
    /// will be no more.
    fn transaction_age(&self, _now: &Now) -> Option<u64> {
        None
    }

    /// Whether a transaction is next, and it has been refused a start.
    fn awaits_start(&self) -> bool {
        false
    }

    /// While it awaits a start: its transaction was due `micros` ago.
    fn set_age(&mut self, _micros: u32) {}

    /// Says whether what it has written is waiting for pacing, which is not the peer's latency.
    fn set_held(&mut self, _is_held: bool, _workload: &mut Workload, _now: &Now) {}

    /// For the last `micros`, pacing has stopped the server's responses.
    fn excuse(&mut self, _micros: u32, _now: &Now) {}
}

/// What an application is lent for the length of one call.
pub struct Context<'a> {
    pub now: &'a Now,
    pub workload: &'a mut Workload,
    pub stats: &'a mut PopulationMeasurements,
    /// Where it may keep received bytes that it cannot use yet.
    pub scratch: &'a mut ListPool<u8>,
    pub side: &'a mut SideTables,
    /// Its number there.
    pub flow: u32,
}

impl Context<'_> {
    /// For a call that is not inlined. Only the copy then has to be built in memory.
    #[inline(always)]
    pub(super) fn copy(&mut self) -> Context<'_> {
        Context {
            now: self.now,
            workload: self.workload,
            stats: self.stats,
            scratch: self.scratch,
            side: self.side,
            flow: self.flow,
        }
    }

    /// These bytes were no message. The user is told if they are TLS.
    #[cold]
    pub(super) fn note_bad_message(&mut self, bytes: &[u8]) {
        self.stats.first_mismatch = self.stats.first_mismatch.or(Mismatch::of_tls(bytes));
    }

    /// Counts a client's request that will never be answered in full. It enters the latencies at its
    /// `age`, which is the least it would take.
    pub(super) fn give_up(&mut self, age: u64, is_unanswered: bool) {
        self.workload.requests_ended += 1;
        self.stats.counters.transactions_unfinished += 1;
        self.stats.latency.transaction.record(age);
        if is_unanswered {
            self.stats.latency.first_byte.record(age);
        }
    }
}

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

/// What the engine allows when it polls.
#[derive(Debug, Clone, Copy)]
pub struct Conditions {
    pub ending: Ending,
    /// Pacing, or the request rate, allows a new transaction.
    pub may_start: bool,
}

/// What an application needs before it can go on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Need {
    /// A segment or a deadline.
    Event,
    /// To be polled with `may_start`.
    Turn,
}

/// How an application's work stood when its connection ended.
#[must_use]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// It adds nothing to what the connection's end says.
    AsConnection,
    /// The end of the run cut its transfer short, or came before its first request.
    Cut,
    /// It has failed, however its connection closed.
    Failed(Failure),
}
