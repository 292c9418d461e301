//! A port that behaves as DPDK's drivers for Intel NICs do, and a worker that takes time. Tests use it
//! to overload a worker, which otherwise does any amount of work in no time.

use std::time::Duration;

use freshet_engine::device::DRIVER_BURST;

/// Like every port of the simulator, it makes and verifies no checksum, and has no TSO.
#[derive(Debug, Clone, Copy)]
pub struct Card {
    /// Descriptors in each ring. A frame that finds the receive ring full is lost.
    pub descriptors: usize,
    /// The worker's time for each frame that it receives or sends.
    pub cost: Duration,
}

/// Transmit descriptors. The driver takes them back with their buffers, a batch at a time, and only
/// once it is running out.
pub(super) struct Descriptors {
    total: usize,
    pub in_use: usize,
}

impl Descriptors {
    const BATCH: usize = DRIVER_BURST;

    pub fn new(total: usize) -> Self {
        Self { total, in_use: 0 }
    }

    /// Takes one, if there is one. The frames of `waiting` others have not left yet.
    pub fn take(&mut self, waiting: usize) -> bool {
        if self.total - self.in_use < Self::BATCH && self.in_use - waiting >= Self::BATCH {
            self.in_use -= Self::BATCH;
        }
        let is_free = self.in_use < self.total;
        self.in_use += usize::from(is_free);
        is_free
    }
}
