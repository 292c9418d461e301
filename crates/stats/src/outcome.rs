//! What a runner, live or simulated, tells the command that started it.

use std::time::{Duration, SystemTime};

use freshet_base::error::Error;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Asked, DeviceSummary, Measurements, Second, Snapshot, Trace};

#[derive(
    Debug, Clone, Copy, PartialEq, Eq, Default, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "snake_case")]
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

/// What took a polling thread's CPU from it while the load ran.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct CpuTime {
    pub cpu: usize,
    /// The kernel's network stack, which a driver may call.
    pub softirq: Duration,
    /// The share of the time in which other tasks ran.
    pub away: f64,
}

/// A change of load that was made while it ran.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Change {
    /// Since the load started.
    pub seconds: f64,
    /// Only the kinds that were set.
    pub load: Asked,
}

/// A finished run. A side is `None` if the scenario has no device for it.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Outcome {
    pub interrupted: bool,
    /// What ended the run early. The rest is what had been measured by then.
    pub fault: Option<Error>,
    /// The date of the load's time zero, in a live run that came so far.
    pub started_at: Option<SystemTime>,
    /// From the start of the load until the last worker finished.
    pub elapsed: Duration,
    pub client: Option<Measurements>,
    pub server: Option<Measurements>,
    /// A live run's.
    pub devices: Vec<DeviceSummary>,
    pub cpus: Vec<CpuTime>,
    /// The longest that a polling thread was kept from running during the load, from 20 ms up.
    pub absence: Duration,
    /// Things about the devices that the user should know, one sentence each.
    pub notes: Vec<String>,
    /// At most [`super::Series::MAX_RECORDS`], which add up to the totals.
    pub series: Vec<Second>,
    pub changes: Vec<Change>,
    /// Empty without `--trace`.
    pub traces: Vec<Trace>,
}

impl Outcome {
    /// A sentence on the key log, if it could not be written in full.
    pub fn keylog_failure(&self) -> Option<String> {
        let mut sides = self.client.iter().chain(&self.server);
        let error = sides.find_map(|it| it.all.tls.keylog_error.as_ref())?;
        Some(format!("the TLS key log lacks some lines: {error}"))
    }
}
