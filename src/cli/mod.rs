//! The command line.

mod arguments;
mod check;
mod doctor;
mod flags;
mod group;
mod invocation;
mod manuals;
mod report;
mod run;
mod runner;
mod search;
mod signals;
mod watching;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::ArgMatches;

pub use self::arguments::command;
use self::invocation::Invocation;
use crate::error::{Error, Result};
use crate::report::console::Console;
use crate::scenario::{Experiment, Scenario};

pub fn main() -> ExitCode {
    match execute(&command().get_matches()) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            Console::Stderr.line(format!("error: {error}"));
            error.exit_status().into()
        }
    }
}

/// Returns whether the command passed.
fn execute(matches: &ArgMatches) -> Result<bool> {
    let (command, matches) = subcommand(matches)?;
    let invocation = || Invocation::new(command, matches);
    match command {
        "check" => check::check(&invocation()?).map(|()| true),
        "completions" => manuals::completions(matches),
        "doctor" => doctor::doctor(matches),
        "man-pages" => manuals::man_pages(matches),
        "report" => report::report(matches),
        "search" => search::search(invocation()?),
        _ => run::run(invocation()?),
    }
}

fn subcommand(matches: &ArgMatches) -> Result<(&str, &ArgMatches)> {
    let missing = || Error::Usage("name a command: `freshet --help` lists them".into());
    matches.subcommand().ok_or_else(missing)
}

/// The scenario that a command line stands for, such as `["sim", "--connections", "10"]`.
pub fn scenario_from_args(args: impl IntoIterator<Item: Into<OsString>>) -> Result<Scenario> {
    experiment_from_args(args).map(|experiment| experiment.scenario)
}

/// As [`scenario_from_args`], with the thresholds and the search.
pub fn experiment_from_args(args: impl IntoIterator<Item: Into<OsString>>) -> Result<Experiment> {
    let matches = (command().no_binary_name(true))
        .try_get_matches_from(args.into_iter().map(Into::<OsString>::into))
        .map_err(|error| Error::Usage(error.to_string()))?;
    let (command, matches) = subcommand(&matches)?;
    arguments::experiment(command, matches)
}
