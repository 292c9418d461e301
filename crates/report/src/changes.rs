//! A load that varied in the course of a run, by its steps or by changes made while it ran.

use std::time::Duration;

use freshet_scenario::{Level, LoadCurve, Scenario, Variable};
use freshet_stats::{Change, Second};

use super::backlog;
use super::demand::Demand;
use super::side::Side;
use crate::figures;

/// How long before a phase's end its rate still accounts for work in hand, beyond that work's lifetime.
const RECENT_SECONDS: f64 = 1.0;

fn time(seconds: f64) -> Duration {
    Duration::try_from_secs_f64(seconds.max(0.0)).unwrap_or(Duration::MAX)
}

/// The load as it turned out.
pub struct History<'a> {
    curve: LoadCurve,
    is_varied: bool,
    series: &'a [Second],
}

impl<'a> History<'a> {
    pub fn new(scenario: &Scenario, changes: &[Change], series: &'a [Second]) -> Self {
        let mut curve = LoadCurve::of(scenario);
        for change in changes {
            curve.change(time(change.seconds), &change.load.into());
        }
        Self {
            curve,
            is_varied: !changes.is_empty() || !scenario.steps.is_empty(),
            series,
        }
    }

    /// Gives a side's sustain phase, or a step's, what was asked in it and what had piled up by its end.
    pub fn complete(&self, side: &mut Side, demand: &Demand, first_lifetime: Option<Duration>) {
        let start = demand.start + demand.ramp_up;
        let (mut recent, end) = (*demand, start + side.sustain.seconds);
        if self.is_varied {
            let mean = match end > start {
                true => self.curve.between(time(start), time(end)),
                false => self.curve.at(time(start)),
            };
            // The sum over the pieces is not exact.
            let tidy = |kind| Some((mean.get(kind)? * 1e6).round() / 1e6);
            side.sustain.asked = Some(Level::from_fn(tidy).without_cap().into());
            let from = time(end - RECENT_SECONDS - demand.lifetime.min(end));
            recent.rate = self.curve.peak(Variable::Rate, from, time(end));
            let from = time(end - RECENT_SECONDS);
            recent.request_rate = self.curve.peak(Variable::RequestRate, from, time(end));
        }
        side.sustain.connections_queued =
            backlog::queued(&recent, side, self.series, first_lifetime);
        side.sustain.transactions_queued = backlog::queued_requests(&recent, side, self.series);
    }
}

pub fn in_words(change: &Change) -> String {
    let (time, load) = (figures::seconds(change.seconds), change.load.into());
    format!("at {time}, to {}", figures::level(&load))
}
