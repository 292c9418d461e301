//! `check`: validates a scenario and prints its plan.

use super::invocation::Invocation;
use super::search;
use crate::engine;
use crate::error::Result;
use crate::report::{figures, plan};

pub fn check(invocation: &Invocation) -> Result<()> {
    let (experiment, console) = (&invocation.experiment, invocation.console);
    let run = engine::Run::new(&experiment.scenario)?;
    let mut text = plan::plan(experiment, run.plan());
    if let Some(range) = &experiment.search {
        let (_, memory) = search::heaviest(&experiment.scenario, range)?;
        let memory = figures::memory(memory);
        text += &format!("\n\nAt its highest load, the search needs {memory} of tables.");
    }
    console.line(text);
    Ok(())
}
