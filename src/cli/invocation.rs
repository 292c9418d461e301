//! What every command starts from.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicUsize;

use clap::ArgMatches;
use freshet_base::error::Result;
use freshet_monitor::capture::spool::Pace;
use freshet_report::console::Console;
use freshet_report::files::Files;
use freshet_report::output::{self, Output};
use freshet_scenario::{Content, Experiment, Protocol, args};

use super::watching;
use crate::watch::{Look, Request, Watch};

pub struct Invocation {
    pub experiment: Experiment,
    /// The scenario's file, if it came from one.
    pub file: Option<PathBuf>,
    pub simulated: bool,
    pub files: Files,
    request: Request,
    /// Standard output, unless a file goes there.
    pub console: Console,
}

impl Invocation {
    pub fn new(command: &str, matches: &ArgMatches) -> Result<Self> {
        let path = |id| matches.try_get_one::<PathBuf>(id).ok().flatten();
        let experiment = args::experiment(command, matches)?;
        let file = path("scenario").cloned();
        let script = matches.try_get_one::<String>("script").ok().flatten();
        let script = script.map(|it| Path::new(it.trim()));
        let inputs: Vec<&Path> = payloads(&experiment)
            .chain(credentials(&experiment))
            .chain(file.as_deref())
            .chain(script)
            .collect();
        let files = Files::open(path, &inputs)?;
        let request = watching::request(command, matches, &experiment.scenario, &inputs)?;
        let key_logs = key_logs(&experiment, &inputs)?;
        let console = output::share_out(files.outputs().chain(request.outputs()).chain(&key_logs))?;
        for note in &experiment.notes {
            Console::Stderr.line(format!("note: {note}"));
        }
        Ok(Self {
            console,
            simulated: args::is_simulated(command, matches),
            experiment,
            file,
            files,
            request,
        })
    }

    /// Starts the text for people, the metrics and the control socket.
    pub fn watch(&mut self, mut look: Look, interrupt: &'static AtomicUsize) -> Result<Watch> {
        let request = std::mem::take(&mut self.request);
        // What is piped may well be printed on the same terminal.
        let shares_the_terminal = (request.outputs()).any(|it| it.is_stdout() || it.is_terminal());
        if look == Look::View && (request.plain || shares_the_terminal) {
            look = Look::Lines;
        }
        let pace = match self.simulated {
            true => Pace::Reader,
            false => Pace::Clock,
        };
        let scenario = &self.experiment.scenario;
        Watch::start(request, scenario, (self.console, look), pace, interrupt)
    }
}

fn payloads(experiment: &Experiment) -> impl Iterator<Item = &Path> {
    let populations = experiment.scenario.populations.iter();
    let inputs = experiment
        .scenario
        .inputs
        .iter()
        .map(|it| it.path.as_path());
    inputs.chain(
        populations.filter_map(|population| match &population.workload.protocol {
            Protocol::Bulk {
                content: Content::File(path, _),
                ..
            } => Some(path.as_path()),
            _ => None,
        }),
    )
}

fn credentials(experiment: &Experiment) -> impl Iterator<Item = &Path> {
    let populations = experiment.scenario.populations.iter();
    (populations.filter_map(|it| it.workload.tls.as_ref())).flat_map(|tls| {
        let own = (tls.identity.iter()).flat_map(|it| [&it.cert_file, &it.key_file]);
        (own.chain(tls.authorities.iter().map(|it| &it.file))).map(PathBuf::as_path)
    })
}

/// These are only checked here. The run opens them.
fn key_logs(experiment: &Experiment, inputs: &[&Path]) -> Result<Vec<Output>> {
    let populations = experiment.scenario.populations.iter();
    let paths: BTreeSet<_> = populations
        .filter_map(|it| it.workload.tls.as_ref()?.keylog.as_ref())
        .collect();
    (paths
        .into_iter()
        .map(|path| Output::open("the key log", path, inputs)))
    .collect()
}
