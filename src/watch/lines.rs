//! Files with one JSON value on each line.

use freshet_base::error::Result;
use freshet_monitor::capture::spool::{Delivery, Outbox, Pace, Spool};
use freshet_report::output::Output;
use freshet_stats::Second;
use schemars::JsonSchema;
use serde::Serialize;

/// One line of freshet's `--json-lines`.
#[derive(Serialize, JsonSchema)]
pub struct Line {
    /// In a search, the number of the trial, from 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trial: Option<u64>,
    #[serde(flatten)]
    pub second: Second,
}

pub struct Lines {
    outbox: Outbox<Vec<u8>>,
    posted: u64,
    spool: Spool,
}

impl Lines {
    pub fn start(output: Output, pace: Pace) -> Result<Self> {
        let (name, file) = output.into_stream()?;
        let (outbox, inbox) = Outbox::<Vec<u8>>::new(pace);
        let spool = Spool::start(name, file, pace, move |sink| {
            for line in inbox {
                sink.put(&line);
                sink.flush();
            }
        })?;
        Ok(Self {
            outbox,
            posted: 0,
            spool,
        })
    }

    pub fn post(&mut self, value: &impl Serialize) {
        let mut line = serde_json::to_vec(value).expect("every map's keys are strings");
        line.push(b'\n');
        self.posted += 1;
        self.outbox.post(line);
    }

    /// `noun` is what a line is.
    pub fn finish(self, noun: &str) -> Delivery {
        drop(self.outbox);
        self.spool.finish(self.posted, noun)
    }
}

#[cfg(test)]
mod tests;
