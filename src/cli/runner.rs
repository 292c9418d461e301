//! Runs a scenario on devices or in virtual time.

use std::sync::atomic::AtomicUsize;

use crate::engine::Run;
use crate::error::Result;
use crate::live::{Testbed, memory};
use crate::scenario::Scenario;
use crate::sim;
use crate::stats::{Outcome, Progress};

pub enum Runner {
    Live(Box<Testbed>),
    Simulated,
}

impl Runner {
    pub fn open(scenario: &Scenario, simulated: bool) -> Result<Self> {
        Ok(match simulated {
            true => Self::Simulated,
            false => Self::Live(Box::new(Testbed::open(scenario)?)),
        })
    }

    pub fn run(
        &mut self,
        scenario: &Scenario,
        interrupt: &AtomicUsize,
        mut observe: impl FnMut(&Progress),
    ) -> Result<Outcome> {
        match self {
            Self::Live(testbed) => testbed.run(scenario, interrupt, &mut observe),
            Self::Simulated => {
                memory::check(Run::new(scenario)?.plan().memory(), 0, 0)?;
                sim::run(scenario, interrupt, &mut observe)
            }
        }
    }
}
