//! Holds a population's payload, both ways, to its share of `--bandwidth`.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64};

use crossbeam::utils::CachePadded;
use freshet_base::stats::Counters;
use freshet_base::timer::Time;
use freshet_scenario::Phases;

use super::ramp::{CatchUp, Ramp};

/// The account counts load time in these parts of a nanosecond.
const UNITS: f64 = 64.0;
/// How much unused time may be made up later, where transactions are small.
const LONGEST_CREDIT: f64 = 100e6;
/// How much may be made up of what handshakes and slow start lose at the beginning.
const FIRST_CREDIT: f64 = 1e9;
/// What one connection's turn should take.
const TURN_NANOS: f64 = 20e3;
/// A slow stream sends this much at a time, in short segments. It outlasts a delayed ACK.
const SLICE_NANOS: f64 = 250e6;
/// What a response is taken to cost until one has been seen.
const FIRST_GUESS_NANOS: f64 = 10e6;
/// The share of the sustain phase by which a phase may be overdrawn before a message is cut.
const LEEWAY: f64 = 0.002;

/// The load time that a population has spent. Its workers share it, because they may hold very
/// different numbers of its connections.
pub(super) type Account = Arc<CachePadded<Balance>>;

#[derive(Debug, Default)]
pub(super) struct Balance {
    spent: AtomicI64,
    stopped_at: AtomicU64,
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

#[derive(Debug)]
pub(super) struct Pacer {
    duty: Duty,
    account: Account,
    nanos_per_byte: f64,
    ramp: Ramp,
    /// The load times at which the ramp-up and the sustain phase end.
    ends: [f64; 2],
    leeway: f64,
    credit: f64,
    catch_up: CatchUp,
    /// New data that has been sent, and the bytes that have been charged for, in the whole run.
    sent: u64,
    charged: u64,
    mean_response: u64,
    /// What of `charged` is for responses that have not arrived.
    advance: u64,
    lumps: Lumps,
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
    pub fn new(duty: Duty, account: Account, bits_per_second: f64, phases: &Phases) -> Self {
        let nanos_per_byte = 8e9 / bits_per_second;
        let ramp = Ramp::new(Time(0), phases.ramp_up);
        let ramped = ramp.load_time(ramp.time_of_share(1.0));
        let sustain = (phases.sustain).map_or(f64::INFINITY, |span| span.as_nanos() as f64);
        Self {
            duty,
            account,
            nanos_per_byte,
            ramp: Ramp::new(Time::NEVER, phases.ramp_up),
            ends: [ramped, ramped + sustain],
            leeway: LEEWAY * sustain,
            credit: FIRST_CREDIT,
            catch_up: CatchUp::default(),
            sent: 0,
            charged: 0,
            mean_response: (FIRST_GUESS_NANOS / nanos_per_byte) as u64,
            advance: 0,
            lumps: Lumps::default(),
        }
    }

    pub fn start(&mut self, at: Time) {
        self.ramp.start = at;
    }

    /// Whether it spaces what is sent, so that flows have to take turns.
    #[inline]
    pub fn spaces(&self) -> bool {
        self.duty != Duty::Backstop
    }

    #[inline]
    fn spent(&self) -> f64 {
        self.account.spent.load(Relaxed) as f64 / UNITS
    }

    /// When more may be sent.
    #[inline]
    pub fn next_wake(&self) -> Time {
        let spent = self.spent();
        // The last end of a phase that `more` would reach.
        let reached = |more: f64| {
            let ends = self.ends.into_iter().filter(|&end| spent + more >= end);
            ends.fold(0.0, f64::max)
        };
        let due = match self.duty {
            Duty::Stream | Duty::Messages => spent,
            // With less than half a lump left, a phase ends nearer its mark without another.
            Duty::Requests => spent.max(reached(self.lumps.usual * self.nanos_per_byte / 2.0)),
            Duty::Backstop => reached(self.nanos_per_byte - self.leeway),
        };
        self.ramp.time_of(due).max(self.catch_up.not_before)
    }

    /// The bytes of new data that one flow may send now.
    #[inline(never)]
    pub fn allowance(&mut self, smss: u32, now: Time) -> u32 {
        let due = self.ramp.load_time(now);
        let (began, end) = match self.ends {
            [end, _] if due < end => (0.0, end),
            [began, end] if due < end => (began, end),
            [_, began] => (began, f64::INFINITY),
        };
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
        if now < self.next_wake() {
            return 0;
        }
        let (spent, mut until) = (self.spent(), end + self.leeway);
        if self.duty == Duty::Stream && f64::from(2 * smss) * self.nanos_per_byte > SLICE_NANOS {
            until = until.min(((spent / SLICE_NANOS).floor() + 1.0) * SLICE_NANOS);
        }
        ((until - spent) / self.nanos_per_byte).ceil().max(1.0) as u32
    }

    /// Segments in one turn. Two at least, so that the peer does not delay its ACK.
    #[inline]
    pub fn quantum(&self, smss: u32) -> u32 {
        ((TURN_NANOS / self.nanos_per_byte) as u32 / smss).max(2)
    }

    #[inline]
    pub fn note_sent(&mut self, bytes: u32) {
        self.sent += u64::from(bytes);
    }

    /// Charges for all that has moved, and in advance for the responses that are `due`. An
    /// advance is given back when its response has arrived. `requests` counts the whole run's.
    #[inline(never)]
    pub fn settle(&mut self, counters: &Counters, requests: u64, due: u64, now: Time) {
        if due > 0
            && let Some(mean) = counters.bytes_received.checked_div(counters.transactions)
        {
            self.mean_response = mean;
        }
        let moved = self.sent + counters.bytes_received;
        self.lumps.note(requests, moved);
        self.advance = due * self.mean_response;
        let owed = moved + self.advance;
        let change = owed as i64 - std::mem::replace(&mut self.charged, owed) as i64;
        if change == 0 {
            return;
        }
        let nanos = change as f64 * self.nanos_per_byte;
        let was_free = self.duty == Duty::Backstop && now >= self.next_wake();
        (self.account.spent).fetch_add((nanos * UNITS).round() as i64, Relaxed);
        match self.duty {
            Duty::Backstop if was_free && now < self.next_wake() => {
                self.account.stopped_at.store(now.0, Relaxed);
            }
            Duty::Backstop => {}
            _ if change > 0 => self.catch_up.spend(now, nanos, nanos),
            _ => self.catch_up.give_back(-nanos),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use rand::{Rng, SeedableRng};
    use rand_xoshiro::Xoshiro256PlusPlus;

    use super::*;

    /// What a client at 100 Mbit/s receives in a minute from a server that answers in 100 µs.
    fn received(mut size: impl FnMut() -> u64) -> u64 {
        let phases = Phases {
            ramp_up: Duration::ZERO,
            sustain: Some(Duration::from_secs(60)),
            ramp_down: Duration::ZERO,
        };
        let mut pacer = Pacer::new(Duty::Requests, Account::default(), 100e6, &phases);
        let (mut counters, mut now) = (Counters::default(), Time(0));
        pacer.start(now);
        while now < Time(60_000_000_000) {
            assert!(pacer.allowance(1448, now) > 0);
            let requests = counters.transactions + 1;
            pacer.settle(&counters, requests, 1, now);
            now = now + Duration::from_micros(100);
            counters.bytes_received += size();
            counters.transactions += 1;
            pacer.settle(&counters, requests, 0, now);
            now = now.max(pacer.next_wake());
        }
        counters.bytes_received
    }

    #[test]
    fn a_client_alone_ends_within_about_half_of_its_largest_response() {
        for seed in 0..50 {
            let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
            let size = || match random.random_ratio(1, 100) {
                true => 10_000_000,
                false => 1000,
            };
            let received = received(size);
            assert!(received.abs_diff(750_000_000) < 5_500_000, "{received}");
        }
        assert_eq!(received(|| 120_000_000), 720_000_000);
        assert_eq!(received(|| 110_000_000), 770_000_000);
    }
}
