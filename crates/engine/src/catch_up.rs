//! Keeps load that has fallen behind from catching up in a burst.

use freshet_base::timer::Time;

/// What is behind goes at twice its rate.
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
