//! Counters, histograms and the snapshots that carry them out of a worker.

mod counters;
mod device;
mod distribution;
mod measurements;
mod outcome;
mod reasons;
mod second;
mod trace;

pub use counters::Counters;
pub use device::{DeviceSummary, NicSummary, Offloaded};
pub use distribution::Distribution;
pub use measurements::{Latencies, Measurements, PopulationMeasurements, Snapshot, Sustain};
pub use outcome::{CpuTime, Outcome, Phase, Progress};
pub use reasons::{DropReason, Drops, Failure, Failures, Limit, Limits, Reason, Tally};
pub use second::{Asked, Percentiles, Second, Series, SideSecond};
pub use trace::{EventKind, Trace, TraceEvent};
