//! What a test may change about a simulated run, and how it sees the wire.

use std::ops::Range;
use std::time::Duration;

use freshet_base::timer::Time;
use freshet_scenario::{Level, Role};

use super::card::Card;

/// The default is what `freshet sim` uses. Other times here count from the start of the load.
#[derive(Debug, Clone)]
pub struct Options {
    /// What the clock reads when the workers are made.
    pub clock: Time,
    /// Each worker's bits per second, unless an impairment's `rate` needs more.
    pub line_rate: u64,
    /// One way, before any impairment's.
    pub delay: Duration,
    /// The frames in each worker's transmit ring.
    pub ring: usize,
    /// The buffers that each worker has to send in.
    pub pool: usize,
    /// One side's ports are such cards, whose ring takes the place of `ring`.
    pub card: Option<(Role, Card)>,
    /// Frames arrive in bursts this far apart. With zero, the scenario's `gather` decides.
    pub gather: Duration,
    /// Each frame arrives at a random worker, and is steered in software.
    pub scatter: bool,
    /// One side's workers do not run for a while.
    pub pause: Option<(Role, Range<Duration>)>,
    /// Changes of load, in the order of their times.
    pub changes: Vec<(Duration, Level)>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            clock: Time(0),
            line_rate: 1_000_000_000,
            delay: Duration::from_micros(25),
            ring: 256,
            pool: usize::MAX,
            card: None,
            gather: Duration::ZERO,
            scatter: false,
            pause: None,
            changes: Vec::new(),
        }
    }
}

/// A frame that a [`Tap`] adds. It meets no impairment.
#[derive(Debug, Clone)]
pub struct Injection {
    /// When it arrives. A time that has passed means now.
    pub at: Duration,
    pub to: Role,
    pub frame: Vec<u8>,
}

/// Something on the wire. Times count from the start of the load, and are zero before it.
pub trait Tap {
    /// Sees a frame as a port takes it, and may change it. Returns whether it goes on.
    fn sent(&mut self, _at: Duration, _from: Role, _frame: &mut [u8]) -> bool {
        true
    }

    /// Sees a frame as it reaches a port.
    fn arrived(&mut self, _at: Duration, _to: Role, _frame: &[u8]) {}

    /// Is asked after each frame sent, until it gives `None`.
    fn inject(&mut self) -> Option<Injection> {
        None
    }
}

impl Tap for () {}
