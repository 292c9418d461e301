//! The count of established connections, on one worker and on all the workers of its side.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Debug, Default)]
pub(crate) struct Established {
    pub here: u64,
    /// The most that this worker has seen on its whole side.
    pub peak: u64,
    /// The most here since the last turn, and this worker's part of the shared count.
    recent_peak: u64,
    published: u64,
}

impl Established {
    #[inline]
    pub fn add(&mut self) {
        self.here += 1;
        self.recent_peak = self.recent_peak.max(self.here);
    }

    /// Adds this turn's change to the side's count, and notes its peak.
    #[inline]
    pub fn publish(&mut self, side: &AtomicU64) {
        if (self.recent_peak, self.here) == (self.published, self.published) {
            return;
        }
        let change = self.here.wrapping_sub(self.published);
        let elsewhere = side.fetch_add(change, Relaxed) - self.published;
        self.peak = self.peak.max(elsewhere + self.recent_peak);
        (self.published, self.recent_peak) = (self.here, self.here);
    }
}
