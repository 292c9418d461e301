//! The command line.

mod arguments;
mod flags;

use std::ffi::OsString;

use crate::error::{Error, Result};
use crate::scenario::{Experiment, Scenario};

/// The scenario that a command line stands for, such as `["sim", "--connections", "10"]`.
pub fn scenario_from_args(args: impl IntoIterator<Item: Into<OsString>>) -> Result<Scenario> {
    experiment_from_args(args).map(|experiment| experiment.scenario)
}

/// As [`scenario_from_args`], with the thresholds and the search.
pub fn experiment_from_args(args: impl IntoIterator<Item: Into<OsString>>) -> Result<Experiment> {
    let matches = (arguments::command().no_binary_name(true))
        .try_get_matches_from(args.into_iter().map(Into::<OsString>::into))
        .map_err(|error| Error::Usage(error.to_string()))?;
    match matches.subcommand() {
        Some((name, matches)) => arguments::experiment(name, matches),
        None => Err(Error::Usage("name a command".into())),
    }
}
