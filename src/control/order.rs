//! A change of load that has been asked for.

use freshet_base::error::{Error, Result};
use freshet_scenario::{Level, Variable};

/// Of the load, for one press of a key.
const NUDGE: f64 = 0.1;

#[derive(Debug, Clone, Copy)]
pub enum Order {
    Set(Level),
    /// Of the [`main_kind`], by a tenth.
    More,
    Less,
}

impl Order {
    /// The kinds that it sets, in a run that asks for `now` and whose scenario asked for `planned`.
    pub fn level(self, now: &Level, planned: &Level) -> Result<Level> {
        let sign = match self {
            Self::Set(level) => return Ok(level),
            Self::More => 1.0,
            Self::Less => -1.0,
        };
        let none = || Error::Usage("this run sets no load of its own".into());
        let kind = main_kind(now).ok_or_else(none)?;
        // Counted in its least steps, so that it stays a round number and always moves.
        let steps_in_one = match kind {
            Variable::Rate | Variable::RequestRate => 100.0,
            Variable::Connections | Variable::Bandwidth => 1.0,
        };
        let steps = |level: &Level| (level.get(kind).unwrap_or(0.0) * steps_in_one).round();
        let basis = match steps(now) {
            0.0 => steps(planned),
            steps => steps,
        };
        let moved = steps(now) + sign * (basis * NUDGE).round().max(1.0);
        let mut level = Level::default();
        level.set(kind, moved.max(0.0) / steps_in_one);
        Ok(level)
    }
}

/// The kind that sets a run's pace.
pub fn main_kind(level: &Level) -> Option<Variable> {
    use Variable::{Bandwidth, Connections, Rate, RequestRate};
    let mut kinds = [RequestRate, Rate, Bandwidth, Connections].into_iter();
    kinds.find(|&kind| level.get(kind).is_some())
}

#[cfg(test)]
mod tests;
