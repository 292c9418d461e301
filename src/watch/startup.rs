//! Words for what a run is doing before its load starts.

use std::time::{Duration, Instant};

use freshet_base::figures::memory;
use freshet_engine::memory::resident;
use freshet_monitor::sampling::Step;

pub struct Startup {
    pub step: Step,
    began: Instant,
    resident: u64,
}

impl Startup {
    pub fn new(step: Step) -> Self {
        Self {
            step,
            began: Instant::now(),
            resident: resident(),
        }
    }

    pub fn elapsed(&self) -> Duration {
        self.began.elapsed()
    }

    pub fn text(&self) -> String {
        let doing = match self.step {
            Step::Devices => "opening the devices",
            Step::Tables(bytes) => {
                // Building a table is touching its pages, so the workers need not report.
                let built = resident().saturating_sub(self.resident).min(bytes);
                &format!("building tables, {} of {}", memory(built), memory(bytes))
            }
            Step::Links => "waiting for the links",
            Step::Neighbours => "resolving the next hops",
            Step::Date => "waiting for the start time",
        };
        format!("starting: {doing}")
    }
}
