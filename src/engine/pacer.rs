//! Holds a population's payload to its share of `--bandwidth`.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam::utils::CachePadded;

use super::ramp::{CatchUp, Ramp};
use crate::stats::Counters;
use crate::timer::Time;

/// The account counts load time in these parts of a nanosecond.
const UNITS: f64 = 64.0;
/// How much unused time may be made up later.
const LONGEST_CREDIT: f64 = 100e6;
/// What one connection's turn should take.
const TURN_NANOS: f64 = 20e3;
/// What a response is taken to cost until one has been seen.
const FIRST_GUESS_NANOS: f64 = 10e6;

/// The load time that a population has spent. Its workers share it, because they may hold very
/// different numbers of its connections.
pub(super) type Account = Arc<CachePadded<AtomicI64>>;

#[derive(Debug)]
pub(super) struct Pacer {
    account: Account,
    nanos_per_byte: f64,
    ramp: Ramp,
    catch_up: CatchUp,
    /// What has been charged for responses, whether they have arrived or not.
    charged_for_responses: u64,
    mean_response: u64,
    /// New data that has been sent in this turn.
    sent: u32,
    /// Requests that have been charged for.
    requests: u64,
}

impl Pacer {
    pub fn new(account: Account, bits_per_second: f64, ramp: Ramp) -> Self {
        let nanos_per_byte = 8e9 / bits_per_second;
        Self {
            account,
            nanos_per_byte,
            ramp,
            catch_up: CatchUp::default(),
            charged_for_responses: 0,
            sent: 0,
            requests: 0,
            mean_response: (FIRST_GUESS_NANOS / nanos_per_byte) as u64,
        }
    }

    pub fn start(&mut self, ramp: Ramp) {
        self.ramp = ramp;
    }

    /// When more may be sent.
    #[inline]
    pub fn next_wake(&self) -> Time {
        let spent = self.account.load(Relaxed) as f64 / UNITS;
        self.ramp.time_of(spent).max(self.catch_up.not_before)
    }

    /// Segments in one turn. Two at least, so that the peer does not delay its ACK.
    #[inline]
    pub fn quantum(&self, smss: u32) -> u32 {
        ((TURN_NANOS / self.nanos_per_byte) as u32 / smss).max(2)
    }

    #[inline]
    pub fn note_sent(&mut self, bytes: u32) {
        self.sent += bytes;
    }

    /// Charges for what one flow has just sent, and in advance for the response to any request
    /// that it has made. `requests_made` counts the whole run's.
    #[inline(never)]
    pub fn charge_turn(&mut self, requests_made: u64, now: Time) {
        let bytes = std::mem::take(&mut self.sent);
        let requests = requests_made - std::mem::replace(&mut self.requests, requests_made);
        let responses = requests * self.mean_response;
        self.charged_for_responses += responses;
        let nanos = (u64::from(bytes) + responses) as f64 * self.nanos_per_byte;
        if nanos > 0.0 {
            let floor = (self.ramp.load_time(now) - LONGEST_CREDIT) * UNITS;
            self.account.fetch_max(floor as i64, Relaxed);
            self.charge(nanos);
            self.catch_up.spend(now, nanos, nanos);
        }
    }

    /// Puts right what was charged in advance, from what has really arrived.
    pub fn settle(&mut self, counters: &Counters, in_progress: u64) {
        if let Some(mean) = counters.bytes_received.checked_div(counters.transactions) {
            self.mean_response = mean;
        }
        let owed = counters.bytes_received + in_progress * self.mean_response;
        let change = owed as i64 - self.charged_for_responses as i64;
        if change != 0 {
            self.charged_for_responses = owed;
            self.charge(change as f64 * self.nanos_per_byte);
        }
    }

    fn charge(&self, nanos: f64) {
        self.account
            .fetch_add((nanos * UNITS).round() as i64, Relaxed);
    }
}
