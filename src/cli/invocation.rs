//! What every command starts from.

use std::path::{Path, PathBuf};

use clap::ArgMatches;

use super::arguments;
use crate::error::Result;
use crate::report::console::Console;
use crate::report::output::Output;
use crate::scenario::{Content, Experiment, Protocol};

pub struct Invocation {
    pub experiment: Experiment,
    /// The scenario's file, if it came from one.
    pub file: Option<PathBuf>,
    pub simulated: bool,
    pub json: Option<Output>,
    /// Standard output, unless the result goes there.
    pub console: Console,
}

impl Invocation {
    pub fn new(command: &str, matches: &ArgMatches) -> Result<Self> {
        let path = |id| matches.try_get_one::<PathBuf>(id).ok().flatten();
        let experiment = arguments::experiment(command, matches)?;
        let file = path("scenario").cloned();
        let inputs: Vec<&Path> = payloads(&experiment).chain(file.as_deref()).collect();
        let json = path("json").map(|path| Output::open("--json", path, &inputs));
        let json = json.transpose()?;
        for note in &experiment.notes {
            Console::Stderr.line(format!("note: {note}"));
        }
        Ok(Self {
            console: match json.as_ref().is_some_and(Output::is_stdout) {
                true => Console::Stderr,
                false => Console::Stdout,
            },
            simulated: arguments::is_simulated(command, matches),
            experiment,
            file,
            json,
        })
    }
}

fn payloads(experiment: &Experiment) -> impl Iterator<Item = &Path> {
    let populations = experiment.scenario.populations.iter();
    populations.filter_map(|population| match &population.workload.protocol {
        Protocol::Bulk {
            content: Content::File(path, _),
            ..
        } => Some(path.as_path()),
        _ => None,
    })
}
