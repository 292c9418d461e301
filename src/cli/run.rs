//! `run`, and the commands that write its scenario as flags: `loopback`, `client`, `server`, `sim`.

use super::invocation::Invocation;
use super::runner::Runner;
use super::signals;
use crate::engine;
use crate::error::{Error, Result};
use crate::report::progress::Ticker;
use crate::report::summary::summary;
use crate::report::{Report, json, plan};

/// Returns whether the run passed.
pub fn run(invocation: Invocation) -> Result<bool> {
    let (experiment, console) = (&invocation.experiment, invocation.console);
    let scenario = &experiment.scenario;
    // A scenario that cannot be planned is refused before any device is touched.
    engine::Run::new(scenario)?;
    let interrupt = signals::count()?;
    let mut runner = Runner::open(scenario, invocation.simulated)?;

    console.line(plan::headline(scenario));
    let mut ticker = Ticker::default();
    let outcome = runner.run(scenario, interrupt, |progress| {
        console.line(ticker.line(progress));
    });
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
    console.line(format!("\n{}", summary(&report)));
    written.transpose()?;
    Ok(report.failure().is_none())
}
