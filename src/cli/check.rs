//! `check`: validates a scenario and prints its plan.

use freshet_base::error::Result;
use freshet_report::plan;
use freshet_scenario::rfc3339;

use super::invocation::Invocation;
use super::search;
use crate::live;

pub fn check(invocation: &Invocation) -> Result<()> {
    let (experiment, console) = (&invocation.experiment, invocation.console);
    let scenario = &experiment.scenario;
    let planned = freshet_engine::Plan::new(scenario)?;
    let buffers = live::buffer_memory(scenario);
    let mut text = plan::plan(experiment, &planned, buffers);
    if let Some(shard) = scenario.shard {
        text += &format!("\n\nThese are the addresses and the load of shard {shard} alone.");
    } else if let Some(range) = &experiment.search {
        let (_, tables) = search::heaviest(scenario, range)?;
        let memory = plan::needs(scenario, tables, buffers);
        text += &format!("\n\nAt its highest load, the search needs {memory}.");
        text += &format!("\n{}", search::length(scenario, range, false));
    }
    if let Some(date) = scenario.start_at {
        text += &format!("\n\nThe load starts at {}.", rfc3339(date));
    }
    console.line(text);
    Ok(())
}
