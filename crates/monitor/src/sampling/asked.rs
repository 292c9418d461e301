//! The load that is called for in each record's span.

use std::time::Duration;

use freshet_scenario::{Level, LoadCurve};
use freshet_stats::{Asked, Phase};

/// `phase` is that at the span's end.
pub fn between(curve: &LoadCurve, from: Duration, until: Duration, phase: Phase) -> Asked {
    let mut level = curve.between(from, until).without_cap();
    if phase >= Phase::RampDown {
        level.connections = level.connections.and(Some(0.0));
        // A load that ended ahead of the clock, by its total or a signal, asks for no more.
        if until < curve.end() {
            level = Level::from_fn(|kind| level.get(kind).and(Some(0.0)));
        }
    }
    level.into()
}
