//! The reference test of RFC 9411 section 5: what the generator can do with no device in the way.

use std::process::{Command, Stdio};
use std::sync::atomic::AtomicUsize;
use std::time::{Duration, SystemTime};

use freshet_base::error::{Error, Result};
use freshet_report::console::Console;
use freshet_report::origin::Origin;
use freshet_report::rfc9411::{Plan, Reference};
use freshet_report::{Saved, read};
use freshet_scenario::Role;

use super::Bed;
use super::folder::Folder;

/// Runs it and saves it, for the runs that follow. Returns whether it did any work.
pub fn through_ports(
    plan: &Plan,
    folder: &Folder,
    console: Console,
    interrupt: &AtomicUsize,
) -> Result<bool> {
    let ran = Bed::open(plan, interrupt)?.run(&plan.reference()?, Duration::ZERO)?;
    let Some((result, _)) = ran else {
        return Ok(false);
    };
    let Some(reference) = Reference::of(&result, true) else {
        console.line(format!(
            "The reference test failed. {}",
            result.verdict.text
        ));
        return Ok(false);
    };
    folder.save_reference(result)?;
    console.line(reference.in_words());
    Ok(true)
}

/// The one that was saved with this equipment, or else a new one in memory.
pub fn of(plan: &Plan, folder: &Folder, console: Console) -> Result<Option<Reference>> {
    if plan.testbed.is_simulated() {
        return Ok(None);
    }
    let present = Origin::new(&plan.sample, Some(SystemTime::now()), freshet_dpdk::VERSION);
    let found = match folder.reference()? {
        Some(saved) if is_same_equipment(&saved.origin, &present) => {
            Reference::of(&saved, true).ok_or("the saved one did no work".into())
        }
        Some(_) => {
            Console::Stderr.line(
                "note: the saved reference test had other ports, cores or versions, or another \
                 machine: run --reference again",
            );
            in_memory(plan)
        }
        None => in_memory(plan),
    };
    match &found {
        Ok(reference) => console.line(format!("Reference test: {}", reference.in_words())),
        Err(cause) => Console::Stderr.line(format!("note: there is no reference test: {cause}")),
    }
    Ok(found.ok())
}

fn is_same_equipment(a: &Origin, b: &Origin) -> bool {
    let cpu = |it: &Origin| it.machine.clone().map(|it| (it.hostname, it.cpu));
    a.versions == b.versions && cpu(a) == cpu(b) && a.scenario["device"] == b.scenario["device"]
}

/// DPDK opens one set of devices in a process, so this takes another.
fn in_memory(plan: &Plan) -> std::result::Result<Reference, String> {
    let scenario = plan
        .reference()
        .map_err(|it: Error| it.to_string())?
        .scenario;
    let cores = [Role::Client, Role::Server].map(|role| {
        let devices = scenario.devices.iter().filter(|it| it.role == role);
        Vec::from_iter(devices.flat_map(|it| &it.cores).map(usize::to_string))
    });
    let workers = cores[0].len().min(cores[1].len());
    let placed = ["client", "server"].into_iter().zip(&cores);
    let placed = placed
        .map(|(name, cores)| format!("--set=device.{name}.cores={}", cores[..workers].join(",")));
    let duration = scenario.steps[0].duration.min(Duration::from_secs(5));
    let flags = format!(
        "loopback --json - --workload http --requests 10 --response-size 1k --close-by client \
         --verify --tcp rfc9411 --step duration={}ms,connections={}",
        duration.as_millis(),
        256 * workers.max(1),
    );
    let program = std::env::current_exe().map_err(|it| it.to_string())?;
    let mut command = Command::new(program);
    let output = (command
        .args(flags.split(' '))
        .args(placed)
        .stdin(Stdio::null()))
    .output();
    let output = output.map_err(|it| it.to_string())?;
    let found = match read::parse(&output.stdout) {
        Ok(Saved::Run(result)) => Reference::of(&result, false),
        _ => None,
    };
    let said = String::from_utf8_lossy(&output.stderr);
    let error = said.lines().find_map(|it| it.strip_prefix("error: "));
    found.ok_or_else(|| error.unwrap_or("it was cut short").into())
}
