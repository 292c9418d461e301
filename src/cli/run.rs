//! `run`, and the commands that write its scenario as flags: `loopback`, `client`, `server`, `sim`.

use std::time::SystemTime;

use freshet_base::error::{Error, Result};
use freshet_report::summary::summary;
use freshet_report::{Report, Saved, plan};

use super::invocation::Invocation;
use super::runner::Runner;
use super::signals;
use crate::watch::Look;

/// Returns whether the run passed.
pub fn run(mut invocation: Invocation) -> Result<bool> {
    // A scenario that cannot be planned is refused before any device is touched.
    freshet_engine::Plan::new(&invocation.experiment.scenario)?;
    let interrupt = signals::count()?;
    let mut watch = invocation.watch(Look::View, interrupt)?;
    let (experiment, console) = (&invocation.experiment, invocation.console);
    let scenario = &experiment.scenario;
    let mut runner = Runner::open(scenario, invocation.simulated, &mut watch)?;
    watch.open_files(scenario)?;

    watch.headline(plan::headline(scenario));
    let mut outcome = runner.run(scenario, interrupt, watch.desk.take(), &mut watch);
    let ended_at = (!invocation.simulated).then(SystemTime::now);
    let watched = match &mut outcome {
        Ok(outcome) => watch.finish(&outcome.traces, &mut outcome.notes),
        // The capture may show why it failed.
        Err(_) => watch.finish(&[], &mut Vec::new()),
    };
    if let Err(Error::Unreachable(cause)) = &outcome {
        let report = Report::unreachable(experiment, cause, ended_at, freshet_dpdk::VERSION);
        invocation.files.write(&Saved::Run(report.into()))?;
        return Err(Error::Unreachable(cause.clone()));
    }

    let outcome = outcome?;
    let report = Report::new(experiment, &outcome, ended_at, freshet_dpdk::VERSION);
    let (passed, summary) = (report.passed, summary(&report));
    let written = invocation.files.write(&Saved::Run(report.into()));
    // Only now may a stopped terminal hold things up.
    drop(watch);
    console.line(format!("\n{summary}"));
    written?;
    let failure = outcome.keylog_failure().map(Error::Machine);
    let watched = watched.and(failure.map_or(Ok(()), Err));
    outcome.fault.map_or(watched, Err).map(|()| passed)
}
