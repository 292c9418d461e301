//! A connection's state, and the calls that an application makes on it (RFC 9293 3.9.1).

use freshet_base::timer::{Micros, Tick};
use freshet_wire::Seq;

use super::coarse::Coarse;
use super::context::{Pools, Profile};
use super::extra::Loan;
use super::recovery::{Phase, Recovery};
use super::rto::Estimate;
use super::timers::Timer;

/// RFC 9293 3.3.2. LISTEN belongs to the worker. Those from ESTABLISHED on are synchronized.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum State {
    #[default]
    Closed,
    SynSent,
    SynReceived,
    Established,
    FinWait1,
    FinWait2,
    CloseWait,
    Closing,
    LastAck,
    TimeWait,
}

bitflags::bitflags! {
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub(super) struct Status: u32 {
        // Agreed in the handshake.
        const SCALING = 1;
        const TIMESTAMPS = 1 << 1;
        const SACK = 1 << 2;
        const ECN = 1 << 3;

        // Waiting to be sent.
        const SEND_ACK = 1 << 4;
        const SEND_SYN = 1 << 5;
        const SEND_RST = 1 << 6;
        const SEND_FIN = 1 << 7;
        /// A window or keepalive probe.
        const SEND_PROBE = 1 << 8;
        /// A segment that silly-window avoidance would hold back.
        const SEND_ANYWAY = 1 << 9;
        const SEND_ECE = 1 << 10;
        const SEND_CWR = 1 << 11;

        /// Data has arrived since the last ACK, and `ack_due` is set.
        const ACK_OWED = 1 << 12;
        /// The application has closed, so a FIN follows `snd_end`.
        const CLOSED_HERE = 1 << 13;
        const CLOSED_THERE = 1 << 14;
        /// `timed_seq` is being timed.
        const TIMING = 1 << 15;
        /// A round trip has been measured since the last loss probe.
        const SAMPLED = 1 << 16;
        /// A SYN or SYN-ACK was sent twice.
        const SYN_RESENT = 1 << 17;
        /// RFC 6298 5.7 applies until a round trip is measured.
        const SYN_TIMED_OUT = 1 << 18;
        /// The last transmission filled the congestion window.
        const CWND_LIMITED = 1 << 19;
        /// There are duplicate ACKs, holes or a loss probe to deal with.
        const RECOVERING = 1 << 20;
        const HOST_UNREACHABLE = 1 << 21;
        const NETWORK_UNREACHABLE = 1 << 22;
        /// It has been established.
        const SYNCHRONIZED = 1 << 23;

        // Small numbers, for `Status::field`.
        const SND_WSCALE = 0xf << 28;
        /// Challenge ACKs sent in the current period.
        const CHALLENGES = 0x7 << 24;
        /// Whether that period is an odd one.
        const CHALLENGE_PERIOD = 1 << 27;
    }
}

impl Status {
    #[inline]
    pub fn field(self, mask: Self) -> u32 {
        (self & mask).bits() >> mask.bits().trailing_zeros()
    }

    /// Keeps as many of `value`'s low bits as fit.
    #[inline]
    pub fn set_field(&mut self, mask: Self, value: u32) {
        *self =
            (*self - mask) | (Self::from_bits_retain(value << mask.bits().trailing_zeros()) & mask);
    }
}

/// Variables carry the RFCs' names. `snd_nxt` never moves back: retransmissions have pointers of
/// their own in the borrowed state.
#[derive(Debug, Clone, Default)]
pub struct Connection {
    pub(super) snd_una: Seq,
    pub(super) snd_nxt: Seq,
    /// The end of what the application has written.
    pub(super) snd_end: Seq,
    pub(super) snd_wl1: Seq,
    /// In bytes.
    pub(super) snd_wnd: u32,
    pub(super) rcv_nxt: Seq,
    pub(super) ts_recent: u32,
    pub(super) cwnd: u32,
    pub(super) ssthresh: u32,
    /// In slow start, the largest flight. In congestion avoidance, the bytes acknowledged since
    /// `cwnd` last grew.
    pub(super) growth: u32,
    pub(super) rtt: Estimate,
    pub(super) timed_seq: Seq,
    /// When `timed_seq` was sent, which is within one round trip of the last transmission.
    pub(super) timed_at: Micros,
    /// When `timer` expires.
    pub(super) expiry: Tick,
    pub(super) loan: Loan,
    pub(super) status: Status,
    pub(super) max_snd_wnd: Coarse,
    pub(super) min_rtt: Coarse,
    /// The most payload in a segment, with timestamps allowed for.
    pub(super) smss: u16,
    /// The low half of the tick at which a delayed ACK is due.
    pub(super) ack_due: u16,
    pub(super) state: State,
    pub(super) timer: Timer,
    /// Doublings of the RTO since a round trip was last measured.
    pub(super) backoff: u8,
    /// Timeouts or probes since the peer last made progress.
    pub(super) retries: u8,
}

/// A view of a connection's variables. Sizes are in bytes, and times in microseconds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Info {
    pub state: State,
    pub phase: Phase,
    pub snd_una: Seq,
    pub snd_nxt: Seq,
    pub snd_wnd: u32,
    pub rcv_nxt: Seq,
    pub smss: u32,
    pub cwnd: u32,
    pub ssthresh: u32,
    pub sacked: u32,
    /// Without what has been sent again.
    pub lost: u32,
    /// Retransmissions that the scoreboard takes to be on their way.
    pub resent: u32,
    /// The window is on its way down, for an ECN echo.
    pub is_reducing: bool,
    pub srtt: Option<u32>,
    pub rttvar: Option<u32>,
    /// With any backoff.
    pub rto: u32,
}

impl Connection {
    #[inline]
    pub fn state(&self) -> State {
        self.state
    }

    /// Whether the handshake has ever completed.
    #[inline]
    pub fn was_established(&self) -> bool {
        self.is(Status::SYNCHRONIZED)
    }

    /// Whether it is closed, so that nothing more can be written.
    #[inline]
    pub fn is_over(&self) -> bool {
        self.state == State::Closed
    }

    /// Whether its SYN has gone unanswered at least once.
    pub fn has_resent_syn(&self) -> bool {
        self.is(Status::SYN_RESENT)
    }

    /// Whether the peer's FIN, and everything before it, has been read.
    #[inline]
    pub fn is_closed_there(&self) -> bool {
        self.is(Status::CLOSED_THERE)
    }

    #[inline]
    pub fn is_closed_here(&self) -> bool {
        self.is(Status::CLOSED_HERE)
    }

    #[inline]
    pub fn smss(&self) -> u32 {
        self.smss.into()
    }

    /// Bytes written and not yet sent.
    #[inline]
    pub fn unsent(&self) -> u32 {
        self.snd_end.beyond(self.snd_nxt)
    }

    /// Bytes written and not yet acknowledged.
    #[inline]
    pub fn unacknowledged(&self) -> u32 {
        self.snd_end.beyond(self.snd_una)
    }

    /// Whether it has bytes that the peer's window would take, and none in flight.
    #[inline]
    pub fn holds_back_all(&self) -> bool {
        self.flight() == 0 && self.unsent() > 0 && self.has_open_window()
    }

    /// Whether the peer's window is wide enough for the next segment.
    #[inline]
    pub fn has_open_window(&self) -> bool {
        self.snd_wnd >= self.unsent().min(self.smss())
    }

    /// Where the data that has been sent ends, without any FIN.
    #[inline]
    pub fn end_of_sent_data(&self) -> Seq {
        self.snd_nxt.min(self.snd_end)
    }

    /// The next sequence number of a new connection that takes over this one's tuple should be
    /// past this (RFC 9293 3.6.1).
    pub fn snd_nxt(&self) -> Seq {
        self.snd_nxt
    }

    pub fn rcv_nxt(&self) -> Seq {
        self.rcv_nxt
    }

    /// Adds `len` bytes to the stream. The caller keeps [`Connection::unsent`] under 2^30.
    #[inline]
    pub fn write(&mut self, len: u32) {
        debug_assert!(!self.is_closed_here());
        self.snd_end += len;
    }

    /// Takes back what has not been sent, and says how much that was.
    pub fn unwrite(&mut self) -> u32 {
        let unsent = self.unsent();
        self.snd_end = self.snd_end - unsent;
        unsent
    }

    /// Whether it has an ACK to send at once for something other than new data, such as a SYN.
    #[inline]
    pub fn owes_control_ack(&self) -> bool {
        self.status & (Status::SEND_ACK | Status::ACK_OWED) == Status::SEND_ACK
    }

    /// Whether it has an ACK to send at once.
    #[inline]
    pub fn must_acknowledge(&self) -> bool {
        self.is(Status::SEND_ACK)
    }

    /// Stops delaying an ACK, because the peer is waiting for it.
    pub fn acknowledge_now(&mut self) {
        if self.is(Status::ACK_OWED) {
            self.status |= Status::SEND_ACK;
        }
    }

    /// Ends the stream: a FIN follows what has been written.
    #[inline]
    pub fn close(&mut self) {
        if !self.is_closed_here() && self.state != State::Closed {
            self.status |= Status::CLOSED_HERE | Status::SEND_FIN;
        }
    }

    /// Ends the connection now, with a reset if the peer may still be waiting (RFC 9293 3.10.5).
    pub fn abort(&mut self) {
        use State::{CloseWait, Established, FinWait1, FinWait2, SynReceived};
        if self.state == State::Closed {
            return;
        }
        let tell = matches!(
            self.state,
            SynReceived | Established | FinWait1 | FinWait2 | CloseWait
        );
        self.enter_closed();
        self.status.set(Status::SEND_RST, tell);
    }

    /// Closed, with nothing more to send. It is left to call [`Connection::release`].
    #[inline]
    pub fn is_finished(&self) -> bool {
        self.state == State::Closed && !self.has_output()
    }

    pub fn info(&self, profile: &Profile, pools: &Pools) -> Info {
        let recovery = self.loan.index().map(|it| &pools.extras[it].recovery);
        let totals = recovery.map(Recovery::totals).unwrap_or_default();
        Info {
            state: self.state,
            phase: recovery.map_or(Phase::Open, |recovery| recovery.phase()),
            snd_una: self.snd_una,
            snd_nxt: self.snd_nxt,
            snd_wnd: self.snd_wnd,
            rcv_nxt: self.rcv_nxt,
            smss: self.smss(),
            cwnd: self.cwnd,
            ssthresh: self.ssthresh,
            sacked: totals.sacked,
            lost: totals.lost,
            resent: totals.resent,
            is_reducing: recovery.is_some_and(Recovery::is_reducing),
            srtt: self.rtt.srtt(),
            rttvar: self.rtt.rttvar(),
            rto: self.rto(profile),
        }
    }

    /// Whether any of `status` is set.
    #[inline(always)]
    pub(super) fn is(&self, status: Status) -> bool {
        self.status.intersects(status)
    }

    #[inline]
    pub(super) fn uses_timestamps(&self) -> bool {
        self.is(Status::TIMESTAMPS)
    }

    /// FlightSize, with a FIN counted as one byte.
    #[inline]
    pub(super) fn flight(&self) -> u32 {
        self.snd_nxt - self.snd_una
    }

    /// Stops the timers, and forgets what was waiting to be sent.
    #[inline]
    pub(super) fn enter_closed(&mut self) {
        self.state = State::Closed;
        self.timer = Timer::Off;
        self.status -= Self::PENDING | Status::ACK_OWED;
    }
}
