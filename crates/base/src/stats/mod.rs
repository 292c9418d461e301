//! Counters, histograms, and named reasons for drops and failures.

mod counters;
mod distribution;
mod reasons;

pub use counters::Counters;
pub use distribution::Distribution;
pub use reasons::{DropReason, Drops, Failure, Failures, Limit, Limits, Reason, Tally};
