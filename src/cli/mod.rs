//! The command line.

mod arguments;
mod check;
mod control;
mod doctor;
mod import;
mod invocation;
mod manuals;
mod report;
mod rfc9411;
mod run;
mod runner;
mod search;
mod signals;
mod watching;

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

use clap::ArgMatches;
use freshet_base::error::{Error, Result};
use freshet_report::console::Console;

pub use self::arguments::command;
use self::invocation::Invocation;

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
        "control" => control::control(matches),
        "doctor" => doctor::doctor(matches),
        "import" => import::import(matches),
        "man-pages" => manuals::man_pages(matches),
        "report" => report::report(matches),
        "rfc9411" => rfc9411::rfc9411(matches),
        "search" => search::search(invocation()?),
        _ => run::run(invocation()?),
    }
}

/// Writes a command's product, which is `what`, to standard output. Its reader may leave.
fn print(what: &str, bytes: &[u8]) -> Result<bool> {
    match std::io::stdout().write_all(bytes) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(Error::Machine(format!("cannot write {what}: {error}")))
        }
        _ => Ok(true),
    }
}

fn subcommand(matches: &ArgMatches) -> Result<(&str, &ArgMatches)> {
    let missing = || Error::Usage("name a command: `freshet --help` lists them".into());
    matches.subcommand().ok_or_else(missing)
}
