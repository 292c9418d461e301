//! The changes of load that a run is given while it lasts.

use std::time::Duration;

use crossbeam::channel::{Receiver, never};
use freshet_base::error::Result;
use freshet_engine::Plan;
use freshet_scenario::{Level, LoadCurve, Scenario, Segment};
use freshet_stats::{Change, Phase};

use super::journal::Journal;
use crate::control::{Desk, Order, Pending, Standing};

/// Time for every thread to hear of a change before it comes.
const NOTICE: Duration = Duration::from_millis(5);

pub struct Changes<'a> {
    scenario: &'a Scenario,
    plan: &'a Plan,
    desk: Option<Desk>,
    curve: LoadCurve,
    /// Where the workers look for the next.
    journal: &'a Journal<Vec<Segment>>,
    /// When the last takes effect.
    latest: Duration,
    pub made: Vec<Change>,
}

impl<'a> Changes<'a> {
    pub fn new(
        scenario: &'a Scenario,
        plan: &'a Plan,
        journal: &'a Journal<Vec<Segment>>,
        desk: Option<Desk>,
    ) -> Self {
        Self {
            scenario,
            plan,
            desk,
            curve: LoadCurve::of(scenario),
            journal,
            latest: Duration::ZERO,
            made: Vec::new(),
        }
    }

    pub fn orders(&self) -> Receiver<Pending> {
        (self.desk.as_ref()).map_or_else(never, |desk| desk.orders.clone())
    }

    /// Tells the desk how the run stands.
    pub fn post(&self, phase: Phase, elapsed: Duration) {
        if let Some(desk) = &self.desk {
            desk.post(self.standing(phase, elapsed));
        }
    }

    /// A change counts from when it is made, so that whoever made it sees it.
    fn standing(&self, phase: Phase, elapsed: Duration) -> Standing {
        let level = self.curve.at(elapsed.max(self.latest));
        let is_loading = matches!(phase, Phase::RampUp | Phase::Sustain);
        Standing {
            phase,
            seconds: elapsed.as_secs_f64(),
            load: Level::from_fn(|kind| {
                level.get(kind).map(|it| if is_loading { it } else { 0.0 })
            }),
            changes: self.made.len(),
        }
    }

    /// Tells the workers, unless it is refused. Returns from when it holds, what it sets, and its record.
    pub fn make(
        &mut self,
        order: Order,
        phase: Phase,
        elapsed: Duration,
    ) -> Result<(Duration, Level, Change)> {
        self.standing(phase, elapsed).check()?;
        let at = elapsed + NOTICE;
        let level = order.level(&self.curve.at(at), &Level::of(&self.scenario.load))?;
        (self.plan).check_change(self.scenario, &self.curve, at, &level)?;
        self.journal = self.journal.push(self.curve.change(at, &level));
        self.latest = at;
        let change = Change {
            seconds: at.as_secs_f64(),
            load: level.into(),
        };
        self.made.push(change);
        self.post(phase, elapsed);
        Ok((at, level, change))
    }
}
