//! What a run measured, as plain values that pass from the workers to the reports.
//!
//! A worker records into one [`PopulationMeasurements`] for each population. While it runs it gives
//! out [`Snapshot`]s, and each second of the run becomes a [`Second`]. When it ends it gives its
//! [`Measurements`], which the runner adds up for each side and returns in an [`Outcome`].
#![doc(hidden)]

mod datagrams;
mod device;
mod measurements;
mod mismatch;
mod outcome;
mod requests;
mod second;
mod step;
mod tls;
mod tls_counts;
mod trace;
mod transfers;

pub use datagrams::{counts_datagrams, is_unconfirmed, lost_share};
pub use device::{DeviceSummary, NicSummary, Offloaded, PauseFrames};
pub use measurements::{
    Latencies, Measurements, PopulationMeasurements, Snapshot, Sustain, occurred,
};
pub use mismatch::Mismatch;
pub use outcome::{Change, CpuTime, Outcome, Phase, Progress};
pub use requests::{RequestMeasurements, RequestSecond};
pub use second::{Asked, Percentiles, Second, Series, SideSecond};
pub use tls::{Negotiated, TlsMeasurements};
pub use tls_counts::{Agreement, Terms, TlsCounts, counts_tls};
pub use trace::{EventKind, Trace, TraceEvent};
pub use transfers::{End, Goodputs, Transfer, Transfers};
