//! What a runner, live or simulated, tells the command that started it.

use std::time::Duration;

use super::{Measurements, Snapshot};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, PartialOrd, Ord)]
pub enum Phase {
    /// Resolving neighbours, or waiting for the start.
    #[default]
    Init,
    RampUp,
    Sustain,
    RampDown,
    Finished,
}

/// Running totals, given once a second. A side is `None` if the scenario has no device for it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Progress {
    /// Since the load started.
    pub elapsed: Duration,
    pub phase: Phase,
    pub client: Option<Snapshot>,
    pub server: Option<Snapshot>,
}

/// A finished run. A side is `None` if the scenario has no device for it.
#[derive(Debug, Clone, PartialEq)]
pub struct Outcome {
    pub interrupted: bool,
    /// From the start of the load until the last worker finished.
    pub elapsed: Duration,
    pub client: Option<Measurements>,
    pub server: Option<Measurements>,
    /// Things about the devices that the user should know, one sentence each.
    pub notes: Vec<String>,
}
