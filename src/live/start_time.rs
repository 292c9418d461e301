//! The date at which a run is to start, by the wall clock that machines have in common.

use std::time::{Duration, SystemTime};

use freshet_base::figures;
use freshet_scenario::rfc3339;

/// From here the monotonic clock takes over. Until then, corrections of the wall clock count.
const NEAR: Duration = Duration::from_millis(200);

pub struct StartTime(pub SystemTime);

impl StartTime {
    pub fn announcement(&self) -> String {
        let date = rfc3339(self.0);
        match self.0.duration_since(SystemTime::now()) {
            Ok(left) => format!("ready; starting at {date}, in {}", figures::time(left)),
            Err(_) => format!("ready only after {date}; starting now"),
        }
    }

    pub fn is_near(&self) -> bool {
        SystemTime::now() + NEAR >= self.0
    }

    /// How long from now the load starts, which is at least `notice`, and a note if that is late.
    pub fn keep(&self, notice: Duration) -> (Duration, Option<String>) {
        match self.0.duration_since(SystemTime::now() + notice) {
            Ok(spare) => (notice + spare, None),
            Err(missed) => {
                let (late, date) = (figures::time(missed.duration()), rfc3339(self.0));
                let note = format!(
                    "The load started {late} after {date}, because the run was not ready in time, \
                     so it did not line up with others: give --start-at a later time."
                );
                (notice, Some(note))
            }
        }
    }
}

#[cfg(test)]
mod tests;
