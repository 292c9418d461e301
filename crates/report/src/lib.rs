//! What a run showed, for people and for scripts.
//!
//! Before a run, [`plan`] says what it will do and [`files::Files::open`] checks where its result
//! will go. After it, [`Report::new`] judges the outcome; a report can also be [`read`] from a file,
//! or made by a [`merge`] of several. Every output is then made from it, as a [`Saved`]. For a
//! search, [`bisection`] chooses each trial's load, and [`search`] reports them all.
//! [`rfc9411`] does both for that RFC's tests.
#![doc(hidden)]

mod backlog;
pub mod bisection;
mod blame;
mod buckets;
mod changes;
pub mod compare;
pub mod console;
mod csv;
mod datagrams;
mod demand;
pub mod figures;
pub mod files;
mod html;
pub mod json;
mod load;
pub mod merge;
mod network;
pub mod origin;
pub mod output;
pub mod plan;
pub mod progress;
pub mod read;
mod requests;
mod result;
pub mod rfc9411;
pub mod search;
mod side;
mod statuses;
mod steadiness;
mod steps;
pub mod summary;
pub mod text;
mod thresholds;
mod tls;
mod transfers;
mod usage;
pub mod verdict;
mod work;

pub use result::Report;
use schemars::JsonSchema;
use serde::Serialize;

/// What freshet's `--json` writes. Later versions add keys, so a reader ignores those it does not
/// know.
#[derive(Debug, Clone, PartialEq, Serialize, JsonSchema)]
#[serde(untagged)]
#[schemars(title = "freshet result")]
pub enum Saved {
    Run(Box<Report>),
    Search(Box<search::SearchReport>),
    Comparison(Box<compare::Comparison>),
    Rfc9411(Box<rfc9411::Qualification>),
}

impl Saved {
    pub fn passed(&self) -> bool {
        match self {
            Self::Run(report) => report.passed,
            Self::Search(search) => search.passed,
            Self::Comparison(comparison) => comparison.passed(),
            Self::Rfc9411(report) => report.passed,
        }
    }

    pub fn summary(&self) -> String {
        match self {
            Self::Run(report) => summary::summary(report),
            Self::Search(search) => search.summary(),
            Self::Comparison(comparison) => comparison.summary(),
            Self::Rfc9411(report) => report.summary(),
        }
    }
}

#[cfg(test)]
mod tests;
