//! What a runner, live or simulated, learns of its workers each second, and whom it tells.

mod asked;
mod latency;
mod requests;
mod sampler;
mod seconds;
mod totals;

use freshet_stats::{Change, Progress, Second};
pub use requests::RequestTotals;
pub use sampler::{Sample, Sampler};
pub use seconds::Seconds;
pub use totals::{Buckets, Responses, Totals};

use crate::capture::Taps;

/// What a run is waiting for before its load starts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Step {
    Devices,
    /// With the bytes that they take.
    Tables(u64),
    Links,
    Neighbours,
    Date,
}

/// Follows a run from the thread that supervises it. In real time, no method may block.
pub trait Observer {
    /// What the workers are to record.
    fn taps(&self) -> Taps {
        Taps::default()
    }

    fn step(&mut self, _: Step) {}

    /// A line for the user.
    fn notice(&mut self, _: &str) {}

    /// The load's time zero has come.
    fn started(&mut self) {}

    /// The load has been changed from outside.
    fn changed(&mut self, _: &Change) {}

    /// At the end of each whole second.
    fn progress(&mut self, _: &Progress) {}

    /// Each record of the series, with each side's totals so far, the client's first.
    fn second(&mut self, _: &Second, _: &[Totals]) {}
}

impl<F: FnMut(&Progress)> Observer for F {
    fn progress(&mut self, progress: &Progress) {
        self(progress);
    }
}
