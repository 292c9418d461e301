//! `check`: validates a scenario and prints its plan.

use super::invocation::Invocation;
use super::search;
use crate::engine;
use crate::error::Result;
use crate::figures;
use crate::report::plan;
use crate::scenario::rfc3339;

pub fn check(invocation: &Invocation) -> Result<()> {
    let (experiment, console) = (&invocation.experiment, invocation.console);
    let scenario = &experiment.scenario;
    let run = engine::Run::new(scenario)?;
    let mut text = plan::plan(experiment, run.plan());
    if let Some(shard) = scenario.shard {
        text += &format!("\n\nThese are the addresses and the load of shard {shard} alone.");
    } else if let Some(range) = &experiment.search {
        let (_, memory) = search::heaviest(scenario, range)?;
        let memory = figures::memory(memory);
        text += &format!("\n\nAt its highest load, the search needs {memory} of tables.");
        text += &format!("\n{}", search::length(scenario, range, false));
    }
    if let Some(date) = scenario.start_at {
        text += &format!("\n\nThe load starts at {}.", rfc3339(date));
    }
    console.line(text);
    Ok(())
}
