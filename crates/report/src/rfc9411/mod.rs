//! The tests of RFC 9411 section 7, from a test bed to one report.
//!
//! A [`Plan`] lists the cases, each a test with one size of object and one suite. [`Campaign::next`]
//! gives the trial that is due, [`Campaign::record`] judges its result, and [`Campaign::report`]
//! makes the [`Qualification`]. What is due follows from the trials so far and from nothing else, so
//! a campaign that is given saved trials goes on where it stopped.

mod campaign;
mod case;
mod criteria;
mod deviations;
mod indicators;
mod outcome;
mod plan;
mod procedure;
mod qualification;
mod set_up;
mod sizing;
mod trial;

pub use self::campaign::{Campaign, Circumstances, Due};
pub use self::case::{Kind, Test};
pub use self::criteria::Limiter;
pub use self::indicators::{Figures, Sample, Times};
pub use self::outcome::{CaseResult, Outcome};
pub use self::plan::Plan;
pub use self::qualification::{Qualification, Reference, TestResult, throughput};
pub use self::trial::Trial;

#[cfg(test)]
mod tests;
