//! Holds a population's payload, both ways, to its share of `--bandwidth`.
//!
//! A population's workers share one account. Each pays ahead for a batch of bytes, and until that is
//! used it only compares numbers of its own. A worker calls [`Pacer::begin_turn`] once a turn,
//! [`Pacer::allowance`] before a flow acts, [`Pacer::note_sent`] for its new data, and
//! [`Pacer::settle`] after it has acted.
//!
//! The account is in *load time*: the nanoseconds that the bytes take at the full rate of the step
//! that they move in. On a ramp it passes more slowly than the clock.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64};

use crossbeam::utils::CachePadded;
use freshet_base::figures::ratio;
use freshet_base::stats::Counters;
use freshet_base::timer::Time;
use freshet_scenario::{Curve, Level, Piece, Segment};

use super::catch_up::CatchUp;

/// The account counts load time in these parts of a nanosecond.
const UNITS: f64 = 64.0;
/// How much unused time may be made up later, where transactions are small.
const LONGEST_CREDIT: f64 = 100e6;
/// How much may be made up of what handshakes and slow start lose at the beginning.
const FIRST_CREDIT: f64 = 1e9;
/// What one connection's turn should take, and what one batch pays for. At a rate too slow for a
/// byte in this time there are no batches.
const BATCH_NANOS: f64 = 20e3;
/// How long a worker may leave the account wrong by a batch.
const HOLD_NANOS: u64 = 200_000;
/// The limit is not near if this much of the account is unused, and none has waited for as long.
const SLACK_NANOS: f64 = 5e6;
/// A slow stream sends this much at a time, in short segments. It outlasts a delayed ACK.
const SLICE_NANOS: f64 = 250e6;
/// A record of TLS goes at once, so it holds no more than this much of the rate.
const RECORD_NANOS: f64 = 10e6;
/// What a response is taken to cost until one has been seen.
const FIRST_GUESS_NANOS: f64 = 10e6;
/// The share of a step by which it may be overdrawn before a message is cut.
const LEEWAY: f64 = 0.002;

/// The load time that a population has spent. Its workers share it, because they may hold very
/// different numbers of its connections.
pub(super) type Account = Arc<CachePadded<Balance>>;

#[derive(Debug, Default)]
pub(super) struct Balance {
    spent: AtomicI64,
    stopped_at: AtomicU64,
    /// The start of the last piece that a worker has entered.
    entered: AtomicU64,
}

impl Balance {
    /// When a [`Duty::Backstop`] last stopped its responses for the rest of a phase.
    pub fn stopped_at(&self) -> Option<Time> {
        Some(Time(self.stopped_at.load(Relaxed))).filter(|at| at.0 > 0)
    }
}

/// What a population does to keep the bandwidth.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Duty {
    /// It spaces the segments of its streams.
    Stream,
    /// It spaces its messages, and the segments of a long one.
    Messages,
    /// The same, for a client whose responses nothing can stop once it has asked for them.
    Requests,
    /// Its clients space their requests. It only stops a response that would overdraw the phase.
    Backstop,
}

/// A population's requests on one worker.
#[derive(Debug, Clone, Copy)]
pub(super) struct Requests {
    /// In the whole run.
    pub made: u64,
    /// Those whose responses are on their way, and so are charged for in advance.
    pub due: u64,
}

#[derive(Debug)]
pub(super) struct Pacer {
    duty: Duty,
    account: Account,
    nanos_per_byte: f64,
    /// Of the whole bandwidth.
    share: f64,
    /// How fast load time passes, and each piece's full rate in bits per second.
    pace: Curve,
    rates: Curve,
    zero: Time,
    /// The piece of `pace` that it is in, and when it must look for the next.
    piece: Piece,
    piece_ends_at: Time,
    leeway: f64,
    credit: f64,
    catch_up: CatchUp,
    /// New data that has been sent in the whole run.
    sent: u64,
    mean_response: u64,
    /// The bytes that were owed at the last charge, and what of them was for responses to come.
    owed: u64,
    advance: u64,
    /// The bytes that the account has been charged for: `owed`, and any batch.
    charged: u64,
    lumps: Lumps,
    batch_bytes: u32,
    batch: Batch,
    /// At the last draw, the load was well below the limit.
    has_slack: bool,
    /// When a draw last gave nothing.
    refused_at: Time,
}

/// What a worker may do without going to the account.
#[derive(Debug)]
struct Batch {
    /// A flow may send `allowance` bytes while less than this is owed.
    paid_until: u64,
    allowance: u32,
    /// There is no charge while what is owed is one of the `tolerated` amounts from `least` up.
    least: u64,
    tolerated: u64,
    /// It ends at this time, or once other workers have taken the account past this.
    ends_at: Time,
    most_spent: i64,
}

impl Batch {
    /// With exactly `owed` charged for.
    fn none(owed: u64) -> Self {
        Self {
            paid_until: 0,
            allowance: 0,
            least: owed,
            tolerated: 1,
            ends_at: Time::NEVER,
            most_spent: i64::MAX,
        }
    }
}

/// The sizes of the lumps in which payload moves between one request and the next.
#[derive(Debug, Default)]
struct Lumps {
    /// The requests that had been made, and the bytes that had moved, at the end of the last.
    requests: u64,
    moved: u64,
    squares: f64,
    /// The size of the lump that the average byte is in.
    usual: f64,
}

impl Lumps {
    fn note(&mut self, requests: u64, moved: u64) {
        if requests > self.requests && moved > self.moved {
            self.squares += ((moved - self.moved) as f64).powi(2);
            self.usual = self.squares / moved as f64;
            (self.requests, self.moved) = (requests, moved);
        }
    }
}

impl Pacer {
    /// It keeps this `share` of the bandwidth in `segments`.
    pub fn new(duty: Duty, account: Account, share: f64, segments: &[Segment]) -> Self {
        let first = segments
            .iter()
            .filter_map(|it| it.to.bandwidth)
            .find(|&bits| bits > 0.0);
        let nanos_per_byte = 8e9 / (first.unwrap_or(1.0) * share);
        let mut it = Self {
            duty,
            account,
            nanos_per_byte,
            share,
            pace: Curve::default(),
            rates: Curve::default(),
            zero: Time::NEVER,
            piece: Piece::default(),
            piece_ends_at: Time::NEVER,
            leeway: 0.0,
            credit: FIRST_CREDIT,
            catch_up: CatchUp::default(),
            sent: 0,
            mean_response: (FIRST_GUESS_NANOS / nanos_per_byte) as u64,
            owed: 0,
            advance: 0,
            charged: 0,
            lumps: Lumps::default(),
            batch_bytes: 0,
            batch: Batch::none(0),
            has_slack: false,
            refused_at: Time(0),
        };
        it.follow(segments);
        it.enter_piece(Time(0));
        it
    }

    pub fn start(&mut self, at: Time) {
        self.zero = at;
        self.enter_piece(at);
    }

    /// From the first of `segments` on, the bandwidth is theirs.
    pub fn follow(&mut self, segments: &[Segment]) {
        for segment in segments {
            let bits = |it: Level| it.bandwidth.unwrap_or(0.0) * self.share;
            let ((start, end), from, to) = (segment.nanos(), bits(segment.from), bits(segment.to));
            let full = from.max(to);
            self.pace
                .set(start, end, ratio(from, full), ratio(to, full));
            self.rates.set(start, end, full, full);
            self.piece_ends_at = self.piece_ends_at.min(self.time_at(start));
        }
    }

    #[inline]
    fn time_at(&self, nanos: u64) -> Time {
        Time(self.zero.0.saturating_add(nanos))
    }

    #[inline]
    fn load_time(&self, now: Time) -> f64 {
        self.piece.area_until(now.0.saturating_sub(self.zero.0))
    }

    /// Takes up the rate of the piece that holds `now`.
    #[cold]
    fn enter_piece(&mut self, now: Time) {
        let time = now.0.saturating_sub(self.zero.0);
        let pieces = self.pace.pieces_from(time);
        let held = pieces.iter().find(|it| it.from == it.to);
        self.leeway = LEEWAY * held.map_or(0, |it| it.end - it.start) as f64;
        self.piece = pieces[0];
        self.piece_ends_at = self.time_at(self.piece.end);
        let (bits, earlier) = (self.rates.piece_at(time).to, self.nanos_per_byte);
        if bits > 0.0 {
            self.nanos_per_byte = 8e9 / bits;
        }
        self.batch_bytes = (BATCH_NANOS / self.nanos_per_byte) as u32;
        if self.nanos_per_byte < earlier {
            self.catch_up = CatchUp::default();
            // What is overdrawn takes less time at the higher rate. The first worker here sees to that.
            if self.account.entered.fetch_max(self.piece.start, Relaxed) < self.piece.start {
                let debt = (self.spent() - self.piece.before).max(0.0);
                let relief = debt * (1.0 - self.nanos_per_byte / earlier);
                self.account
                    .spent
                    .fetch_sub((relief * UNITS) as i64, Relaxed);
            }
        }
    }

    /// Whether it spaces what is sent, so that flows have to take turns.
    #[inline]
    pub fn spaces(&self) -> bool {
        self.duty != Duty::Backstop
    }

    /// Whether flows have to wait for those ahead of them. While the limit is not near, none would
    /// take another's share.
    #[inline(always)]
    pub fn needs_order(&self) -> bool {
        !self.has_slack && self.spaces()
    }

    #[inline]
    fn spent(&self) -> f64 {
        self.account.spent.load(Relaxed) as f64 / UNITS
    }

    /// When more may be sent.
    #[inline]
    pub fn next_wake(&self) -> Time {
        match self.batch.paid_until {
            0 => self.next_draw(),
            _ => Time(0),
        }
    }

    /// When the worker needs a turn, even if it is idle, to put the account right.
    #[inline]
    pub fn batch_ends_at(&self) -> Time {
        self.batch.ends_at.min(self.piece_ends_at)
    }

    /// When the account next allows anything.
    fn next_draw(&self) -> Time {
        let spent = self.spent();
        // The last end of a piece that `more` would reach.
        let reached = |more: f64| self.pace.piece_with(spent + more).before;
        let due = match self.duty {
            Duty::Stream | Duty::Messages => spent,
            // With less than half a lump left, a phase ends nearer its mark without another.
            Duty::Requests => spent.max(reached(self.lumps.usual * self.nanos_per_byte / 2.0)),
            Duty::Backstop => reached(self.nanos_per_byte - self.leeway),
        };
        self.time_at(self.pace.time_of_area(due))
            .max(self.catch_up.not_before)
    }

    /// All that has moved, and the advance for responses, which is given back as they arrive.
    #[inline(always)]
    fn owed_for(&self, counters: &Counters, requests: Requests) -> u64 {
        self.sent + counters.bytes_received + requests.due * self.mean_response
    }

    /// Gives back what is left of a batch that has ended.
    #[inline]
    pub fn begin_turn(&mut self, counters: &Counters, requests: Requests, now: Time) {
        if now >= self.batch.ends_at || self.account.spent.load(Relaxed) > self.batch.most_spent {
            self.charge(counters, requests, 0, now);
        }
        if now >= self.piece_ends_at {
            self.charge(counters, requests, 0, now);
            self.enter_piece(now);
        }
    }

    /// The bytes of new data that one flow may send now.
    #[inline(always)]
    pub fn allowance(
        &mut self,
        counters: &Counters,
        requests: Requests,
        smss: u32,
        now: Time,
    ) -> u32 {
        match self.owed_for(counters, requests) < self.batch.paid_until {
            true => self.batch.allowance,
            false => self.draw(counters, requests, smss, now),
        }
    }

    /// Charges for what has moved, once that is more than a batch covers.
    #[inline(always)]
    pub fn settle(&mut self, counters: &Counters, requests: Requests, now: Time) {
        if self
            .owed_for(counters, requests)
            .wrapping_sub(self.batch.least)
            >= self.batch.tolerated
        {
            self.charge_and_tolerate(counters, requests, now);
        }
    }

    /// Small amounts may then build up, so that what arrives while flows wait is charged for in
    /// batches too.
    #[cold]
    #[inline(never)]
    fn charge_and_tolerate(&mut self, counters: &Counters, requests: Requests, now: Time) {
        self.charge(counters, requests, 0, now);
        if self.batch_bytes > 0 {
            self.batch.least = self.owed.wrapping_sub(self.batch_bytes.into());
            self.batch.tolerated = 2 * u64::from(self.batch_bytes);
            self.batch.ends_at = Time(now.0 + HOLD_NANOS);
        }
    }

    /// Asks the account for an allowance, and pays for a batch if it gives one.
    #[cold]
    #[inline(never)]
    fn draw(&mut self, counters: &Counters, requests: Requests, smss: u32, now: Time) -> u32 {
        self.settle(counters, requests, now);
        let (due, began, end) = (self.load_time(now), self.piece.before, self.piece.after());
        // Large responses come by chance, and what a lull leaves unused is for the next of them.
        let lull = (self.advance as f64 + 4.0 * self.lumps.usual) * self.nanos_per_byte;
        if due > LONGEST_CREDIT && self.spent() + LONGEST_CREDIT / 2.0 > due {
            self.credit = LONGEST_CREDIT;
        }
        let floor = match self.duty {
            Duty::Backstop => began,
            _ => began.max(due - self.credit - lull),
        };
        if self.spent() < floor {
            self.account
                .spent
                .fetch_max((floor * UNITS) as i64, Relaxed);
        }
        let is_early = now < self.next_draw();
        self.has_slack = !is_early
            && self.batch_bytes > 0
            && self.spent() + SLACK_NANOS < due
            && now.0 > self.refused_at.0 + SLACK_NANOS as u64;
        if is_early {
            self.refused_at = now;
            return 0;
        }
        let (spent, mut until) = (self.spent(), end + self.leeway);
        if self.duty == Duty::Stream && f64::from(2 * smss) * self.nanos_per_byte > SLICE_NANOS {
            until = until.min(((spent / SLICE_NANOS).floor() + 1.0) * SLICE_NANOS);
        }
        let uncharged = self.owed_for(counters, requests) as f64 - self.charged as f64;
        let left = (until - spent) / self.nanos_per_byte - uncharged;
        let allowance = left.ceil().max(1.0) as u32;
        // The end of a phase is met to the byte.
        if self.batch_bytes == 0 || allowance / 2 < self.batch_bytes {
            self.charge(counters, requests, 0, now);
            return allowance;
        }
        let bytes = u64::from(self.batch_bytes);
        self.charge(counters, requests, bytes, now);
        let most_spent = match self.duty {
            Duty::Backstop => until,
            _ => until.min(due + HOLD_NANOS as f64),
        };
        self.batch = Batch {
            paid_until: self.charged,
            allowance: allowance - self.batch_bytes,
            least: self.owed.wrapping_sub(bytes),
            tolerated: 2 * bytes,
            ends_at: Time(now.0 + HOLD_NANOS),
            most_spent: (most_spent * UNITS) as i64,
        };
        allowance
    }

    /// Segments in one turn. Two at least, so that the peer does not delay its ACK.
    #[inline]
    pub fn quantum(&self, smss: u32) -> u32 {
        (self.batch_bytes / smss).max(2)
    }

    /// The same with TLS: enough for the longest record, where the rate allows that.
    pub fn record_quantum(&self, smss: u32) -> u32 {
        let bytes = (RECORD_NANOS / self.nanos_per_byte).min(freshet_tls::record::LONGEST as f64);
        let pairs = (bytes as u32).div_ceil(2 * smss);
        self.quantum(smss).max(2 * pairs)
    }

    /// Datagrams of `size` bytes in one turn.
    #[inline]
    pub fn datagrams(&self, size: u32) -> u32 {
        (self.batch_bytes / size).max(1)
    }

    #[inline]
    pub fn note_sent(&mut self, bytes: u32) {
        self.sent += u64::from(bytes);
    }

    /// Ends any batch, and leaves the account charged for what is owed and `ahead` bytes more.
    #[inline(never)]
    fn charge(&mut self, counters: &Counters, requests: Requests, ahead: u64, now: Time) {
        if requests.due > 0
            && let Some(mean) = counters.bytes_received.checked_div(counters.transactions)
        {
            self.mean_response = mean;
        }
        (self.lumps).note(requests.made, self.sent + counters.bytes_received);
        self.advance = requests.due * self.mean_response;
        let owed = self.owed_for(counters, requests);
        let nanos_to = |bytes: u64, before: &mut u64| {
            (bytes as i64 - std::mem::replace(before, bytes) as i64) as f64 * self.nanos_per_byte
        };
        let used = nanos_to(owed, &mut self.owed);
        let cost = nanos_to(owed + ahead, &mut self.charged);
        self.batch = Batch::none(owed);
        if cost != 0.0 {
            let was_free = self.duty == Duty::Backstop && now >= self.next_draw();
            (self.account.spent).fetch_add((cost * UNITS).round() as i64, Relaxed);
            if was_free && now < self.next_draw() {
                self.account.stopped_at.store(now.0, Relaxed);
            }
        }
        match self.duty {
            Duty::Backstop => {}
            _ if used > 0.0 => self.catch_up.spend(now, used, used),
            _ => self.catch_up.give_back(-used),
        }
    }
}

#[cfg(test)]
mod tests;
