//! Runs a scenario on devices or in virtual time.

use std::sync::atomic::AtomicUsize;

use crate::error::Result;
use crate::live::Testbed;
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
            Self::Simulated => sim::run(scenario, interrupt, &mut observe),
        }
    }
}
