//! Whether a command can take its part in a group of machines: `--shard` and `--start-at`.

use std::time::{Duration, SystemTime};

use freshet_base::error::{Error, Result};

use crate::{Experiment, rfc3339};

const LONGEST_WAIT: Duration = Duration::from_secs(365 * 24 * 3600);

pub fn admit(command: &str, experiment: &mut Experiment, now: SystemTime) -> Result<()> {
    let scenario = &experiment.scenario;
    if command == "search" && (scenario.shard.is_some() || scenario.start_at.is_some()) {
        return Err(Error::Usage(
            "a search cannot have a shard or a start time, since each machine would choose its \
             own trials: leave them out, or use `freshet run` for each load"
                .into(),
        ));
    }
    match scenario.start_at.and_then(|date| objection(date, now)) {
        // A scenario may be checked long before it runs, or after.
        Some(objection) if command == "check" => experiment.notes.push(objection),
        Some(objection) => return Err(Error::Usage(objection)),
        None => {}
    }
    Ok(())
}

fn objection(date: SystemTime, now: SystemTime) -> Option<String> {
    let fault = match date.duration_since(now) {
        Ok(wait) if wait <= LONGEST_WAIT => return None,
        Ok(_) => "is more than a year away",
        Err(_) => "has passed",
    };
    Some(format!(
        "the start time {} {fault}, as this machine's clock reads {}: \
         correct the clock, or give another time, as in --start-at $(date -d '30 seconds' +%s)",
        rfc3339(date),
        rfc3339(now),
    ))
}
