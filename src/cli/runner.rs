//! Runs a scenario on devices or in virtual time.

use std::sync::atomic::AtomicUsize;

use freshet_base::error::Result;
use freshet_engine::{Plan, memory};
use freshet_monitor::sampling::{Observer, Step};
use freshet_scenario::Scenario;
use freshet_stats::Outcome;

use crate::control::Desk;
use crate::live::Testbed;

pub enum Runner {
    Live(Box<Testbed>),
    Simulated,
}

impl Runner {
    pub fn open(scenario: &Scenario, simulated: bool, observer: &mut dyn Observer) -> Result<Self> {
        observer.step(Step::Devices);
        Ok(match simulated {
            true => Self::Simulated,
            false => Self::Live(Box::new(Testbed::open(scenario)?)),
        })
    }

    /// Only a run on devices has a `desk`.
    pub fn run(
        &mut self,
        scenario: &Scenario,
        interrupt: &AtomicUsize,
        desk: Option<Desk>,
        observer: &mut dyn Observer,
    ) -> Result<Outcome> {
        match self {
            Self::Live(testbed) => testbed.run(scenario, interrupt, desk, observer),
            Self::Simulated => {
                memory::check(Plan::new(scenario)?.memory(), 0, 0)?;
                freshet_sim::run(scenario, interrupt, observer)
            }
        }
    }
}
