//! `run`, and the commands that write its scenario as flags: `loopback`, `client`, `server`, `sim`.

use super::invocation::Invocation;
use super::runner::Runner;
use super::signals;
use crate::engine;
use crate::error::{Error, Result};
use crate::report::summary::summary;
use crate::report::{Report, json, plan};
use crate::watch::Look;

/// Returns whether the run passed.
pub fn run(mut invocation: Invocation) -> Result<bool> {
    // A scenario that cannot be planned is refused before any device is touched.
    engine::Run::new(&invocation.experiment.scenario)?;
    let interrupt = signals::count()?;
    let mut watch = invocation.watch(Look::View, interrupt)?;
    let (experiment, console) = (&invocation.experiment, invocation.console);
    let scenario = &experiment.scenario;
    let mut runner = Runner::open(scenario, invocation.simulated, &mut watch)?;
    watch.open_files(scenario)?;

    watch.headline(plan::headline(scenario));
    let mut outcome = runner.run(scenario, interrupt, &mut watch);
    let watched = match &mut outcome {
        Ok(outcome) => watch.finish(&outcome.traces, &mut outcome.notes),
        // The capture may show why it failed.
        Err(_) => watch.finish(&[], &mut Vec::new()),
    };
    let outcome = match (outcome, &invocation.json) {
        (Err(Error::Unreachable(cause)), Some(_)) => {
            let result = json::unreachable(experiment, &cause);
            invocation
                .json
                .map(|it| it.write_json(&result))
                .transpose()?;
            return Err(Error::Unreachable(cause));
        }
        (outcome, _) => outcome?,
    };

    let report = Report::new(experiment, &outcome);
    let written = (invocation.json).map(|output| output.write_json(&json::result(&report)));
    // Only now may a stopped terminal hold things up.
    drop(watch);
    console.line(format!("\n{}", summary(&report)));
    written.transpose().and(watched)?;
    Ok(report.failure().is_none())
}
