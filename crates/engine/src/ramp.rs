//! The linear ramp-up that every kind of load follows.

use std::time::Duration;

use freshet_base::timer::Time;

/// Turns clock time into *load time*: the nanoseconds at full load that do the same work.
#[derive(Debug, Clone, Copy)]
pub(super) struct Ramp {
    pub start: Time,
    nanos: f64,
}

impl Ramp {
    pub fn new(start: Time, ramp_up: Duration) -> Self {
        Self {
            start,
            nanos: ramp_up.as_nanos() as f64,
        }
    }

    #[inline]
    pub fn load_time(&self, now: Time) -> f64 {
        let elapsed = now.0.saturating_sub(self.start.0) as f64;
        match elapsed < self.nanos {
            true => elapsed * elapsed / (2.0 * self.nanos),
            false => elapsed - self.nanos / 2.0,
        }
    }

    /// When the load time reaches `load_time`.
    #[inline]
    pub fn time_of(&self, load_time: f64) -> Time {
        let elapsed = match load_time < self.nanos / 2.0 {
            true => (2.0 * self.nanos * load_time.max(0.0)).sqrt(),
            false => load_time + self.nanos / 2.0,
        };
        Time(self.start.0.saturating_add(elapsed as u64))
    }

    /// When the load reaches `share` of its full level.
    #[inline]
    pub fn time_of_share(&self, share: f64) -> Time {
        Time(self.start.0 + (self.nanos * share) as u64)
    }
}

/// Keeps load that has fallen behind from catching up in a burst: it goes at twice its rate.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct CatchUp {
    pub not_before: Time,
}

impl CatchUp {
    /// What a busy worker's turn may take, and so how much may leave together.
    const SLACK_NANOS: f64 = 250e3;
    /// A worker that shares its CPU is away for milliseconds at a time. A light load still keeps
    /// up, because this many may leave together, if they are within the longest slack.
    const GROUP: f64 = 16.0;
    const LONGEST_SLACK_NANOS: f64 = 50e6;

    /// Notes something sent that takes `nanos` at the full rate, where one such takes `mean`.
    #[inline]
    pub fn spend(&mut self, now: Time, nanos: f64, mean: f64) {
        let slack = (Self::GROUP * mean / 2.0).clamp(Self::SLACK_NANOS, Self::LONGEST_SLACK_NANOS);
        let from = self.not_before.0.max(now.0.saturating_sub(slack as u64));
        self.not_before = Time(from.saturating_add((nanos / 2.0) as u64));
    }

    /// Takes back what was spent on something that has turned out to be less.
    #[inline]
    pub fn give_back(&mut self, nanos: f64) {
        self.not_before.0 = self.not_before.0.saturating_sub((nanos / 2.0) as u64);
    }
}
