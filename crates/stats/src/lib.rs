//! What a run measured, and the snapshots that carry it out of a worker.
#![doc(hidden)]

mod device;
mod measurements;
mod outcome;
mod second;
mod trace;

pub use device::{DeviceSummary, NicSummary, Offloaded};
pub use measurements::{
    Latencies, Measurements, PopulationMeasurements, ResponseStats, Snapshot, Sustain,
};
pub use outcome::{CpuTime, Outcome, Phase, Progress};
pub use second::{Asked, Percentiles, Second, Series, SideSecond};
pub use trace::{EventKind, Trace, TraceEvent};
