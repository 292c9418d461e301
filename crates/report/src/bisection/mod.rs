//! Finds the highest load that passes, on a device that may remember earlier trials.
//!
//! A pass is good evidence, but a failure may be left over from the trial before. So a failure that
//! looks like that is followed by a load that should pass, and both ends of the answer are repeated.

mod bracket;

use std::iter::successors;
use std::time::Duration;

use freshet_scenario::Search;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::bracket::Bracket;

/// An amount under this share of another is less by more than chance.
const CLEARLY_LESS: f64 = 0.9;
/// The least that a pause grows to.
const FIRST_WAIT: Duration = Duration::from_secs(1);

/// Why a load is tried.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Purpose {
    /// To narrow the range.
    #[default]
    Explore,
    /// To see whether an earlier trial of it holds.
    Repeat,
    /// To see whether the device has recovered.
    Check,
}

impl Purpose {
    pub fn name(self) -> &'static str {
        ["explore", "repeat", "check"][self as usize]
    }
}

/// Why a search gave up.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Obstacle {
    /// A load that should pass still failed after the longest pause.
    NotRecovered,
    /// The trials contradicted each other until there were too many.
    Unsteady,
}

/// A trial to run.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Step {
    pub load: u64,
    pub purpose: Purpose,
    /// How long to wait first.
    pub pause: Duration,
}

/// What a trial showed.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct TrialResult {
    pub passed: bool,
    pub achieved: f64,
    /// It failed for that alone.
    pub generator_fell_short: bool,
}

#[derive(Debug)]
struct PastTrial {
    step: Step,
    result: TrialResult,
    /// The device may still have been suffering from that.
    follows_failure: bool,
    set_aside: bool,
}

impl PastTrial {
    fn counts_as(&self, passed: bool) -> bool {
        self.result.passed == passed && !self.set_aside
    }

    /// Whether it carried clearly less than `other`, and clearly less of what it was asked.
    fn is_worse_than(&self, other: &Self) -> bool {
        let (load, theirs) = (self.step.load as f64, other.step.load as f64);
        let expected = other.result.achieved.min(theirs) * (load / theirs).min(1.0);
        self.result.achieved < expected * CLEARLY_LESS
    }
}

/// The state of one search.
#[derive(Debug)]
pub struct Bisection {
    range: Search,
    start: u64,
    /// Whether one trial can affect the next.
    remembers: bool,
    pause: Duration,
    tried: Vec<PastTrial>,
    /// What the last trial calls for, before the search goes on.
    due: Option<(u64, Purpose)>,
    /// One failure has been seen to cause another, so a check follows each.
    is_wary: bool,
    gave_up: Option<Obstacle>,
}

impl Bisection {
    pub fn new(range: Search, start: u64, remembers: bool) -> Self {
        Self {
            range,
            start,
            remembers,
            pause: range.settle,
            tried: Vec::new(),
            due: None,
            is_wary: false,
            gave_up: None,
        }
    }

    /// The most trials, if none is in doubt.
    pub fn steady_trials(&self) -> usize {
        Bracket::most_loads(&self.range, self.start) + 2
    }

    /// The most trials, whatever they show: each load and each longer pause may cost a failure, a
    /// check and a repeat.
    pub fn most_trials(&self) -> usize {
        let pauses = successors(self.longer(self.range.settle), |&it| self.longer(it));
        3 * (self.steady_trials() + if self.remembers { pauses.count() } else { 0 })
    }

    /// What the trials that count have shown.
    pub fn bracket(&self) -> Bracket {
        let failed = self.loads(false).min();
        let below = |load: &u64| failed.is_none_or(|failed| *load < failed);
        let passed = self.loads(true).filter(below).max();
        Bracket { passed, failed }
    }

    /// For each trial so far, whether it is a failure that does not count.
    pub fn set_aside(&self) -> impl Iterator<Item = bool> {
        self.tried.iter().map(|it| it.set_aside)
    }

    /// The present pause between trials.
    pub fn pause(&self) -> Duration {
        self.pause
    }

    pub fn gave_up(&self) -> Option<Obstacle> {
        self.gave_up
    }

    /// The trial to run next, or `None` when the search is over.
    pub fn next(&self) -> Option<Step> {
        if self.gave_up.is_some() {
            return None;
        }
        let bracket = self.bracket();
        let (load, purpose) = self.due.or_else(|| {
            let load = (bracket.next(&self.range, self.start)).or(self.unconfirmed(bracket))?;
            Some(match self.at(load).next() {
                Some(_) => (load, Purpose::Repeat),
                None => (load, Purpose::Explore),
            })
        })?;
        let pause = match purpose {
            _ if self.tried.is_empty() => Duration::ZERO,
            Purpose::Repeat if bracket.failed == Some(load) => self.full_rest(),
            _ => self.pause,
        };
        Some(Step {
            load,
            purpose,
            pause,
        })
    }

    /// The end of a finished bracket that still needs a repeat.
    fn unconfirmed(&self, bracket: Bracket) -> Option<u64> {
        let counted = |load| self.at(load).filter(|it| !it.set_aside);
        let is_repeated = |load| counted(load).count() > 1;
        let had_rest = |it: &PastTrial| !it.follows_failure && it.step.pause >= self.full_rest();
        let is_sound = |load| counted(load).any(|it| !it.result.passed && had_rest(it));
        match (bracket.passed, bracket.failed) {
            (Some(best), _) if !is_repeated(best) => Some(best),
            (Some(best), Some(failed)) if !is_repeated(failed) || !is_sound(failed) => {
                Some(if self.may_be_suffering() {
                    best
                } else {
                    failed
                })
            }
            (None, Some(least)) if !is_repeated(least) => Some(least),
            _ => None,
        }
    }

    /// Takes in the trial of a step that [`Bisection::next`] gave.
    pub fn record(&mut self, step: Step, result: TrialResult) {
        let mut trial = PastTrial {
            step,
            result,
            follows_failure: self.may_be_suffering(),
            set_aside: false,
        };
        self.due = None;
        if result.passed {
            self.take_pass(step);
        } else if result.generator_fell_short {
            // A stall of this machine must not pass for the limit: not a single one, nor any number
            // at a load that it has gone well beyond.
            let is_first = !self.at(step.load).any(|it| it.result.generator_fell_short);
            let highest = self.loads(true).max().unwrap_or(0);
            trial.set_aside = is_first || (step.load as f64) < highest as f64 * CLEARLY_LESS;
            self.due = (trial.set_aside && step.purpose == Purpose::Check)
                .then_some((step.load, Purpose::Check));
        } else if self.remembers {
            self.take_failure(&mut trial);
        }
        self.tried.push(trial);
        if self.tried.len() >= self.most_trials() && self.next().is_some() {
            self.gave_up = Some(Obstacle::Unsteady);
        }
    }

    fn take_pass(&mut self, step: Step) {
        if step.purpose == Purpose::Check {
            // The device may have room for this load again, and not yet for all that it had.
            if self.has_lost_ground() {
                self.pause = self.longer(self.pause).unwrap_or(self.pause);
            }
            self.doubt_last_failures();
        }
        if step.pause > self.pause {
            self.pause = step.pause;
            for it in self.tried.iter_mut().skip(1) {
                it.set_aside |= !it.result.passed && it.step.pause < step.pause;
            }
        }
        let is_refuted = |it: &PastTrial| it.counts_as(false) && it.step.load <= step.load;
        let was_left_over = (self.tried.iter()).any(|it| is_refuted(it) && it.follows_failure);
        self.is_wary |= was_left_over;
        for it in self.tried.iter_mut().filter(|it| it.counts_as(false)) {
            it.set_aside = is_refuted(it) || (was_left_over && it.follows_failure);
        }
    }

    fn take_failure(&mut self, trial: &mut PastTrial) {
        let (load, highest) = (trial.step.load, self.loads(true).max());
        let is_odd = highest >= Some(load) || self.tried.iter().any(|it| trial.is_worse_than(it));
        match trial.step.purpose {
            Purpose::Check if is_odd => {
                trial.set_aside = true;
                self.wait_longer(load);
            }
            Purpose::Explore | Purpose::Repeat if is_odd || self.is_wary => {
                // A load close to the limit may fail by chance.
                let safe = highest
                    .unwrap_or(0)
                    .min((load as f64 * CLEARLY_LESS) as u64);
                self.due = Some((safe.max(self.range.min), Purpose::Check));
            }
            _ => {}
        }
    }

    /// Follows a check of `load` that failed.
    fn wait_longer(&mut self, load: u64) {
        let last = self.tried.last();
        let is_first = last.is_none_or(|it| it.step.purpose != Purpose::Check);
        match self.longer(self.pause) {
            Some(pause) => self.pause = pause,
            None if is_first => {}
            None => self.gave_up = Some(Obstacle::NotRecovered),
        }
        (self.due, self.is_wary) = (Some((load, Purpose::Check)), true);
        self.doubt_last_failures();
    }

    /// Of the failures since the last pass, sets aside those that a rested device might not repeat.
    fn doubt_last_failures(&mut self) {
        // Nothing came before the first trial.
        let later = self.tried.iter_mut().skip(1);
        for it in later.rev().take_while(|it| !it.result.passed) {
            let was_hurried = it.step.pause < self.pause || self.gave_up.is_some();
            it.set_aside |= it.follows_failure || was_hurried;
        }
    }

    /// Whether the failure that called for a check did worse than as high a load did before.
    /// Overload cannot explain that.
    fn has_lost_ground(&self) -> bool {
        self.tried.split_last().is_some_and(|(last, earlier)| {
            let mut higher = earlier.iter().filter(|it| it.step.load >= last.step.load);
            last.counts_as(false) && higher.any(|it| last.is_worse_than(it))
        })
    }

    /// The pause before the failure that decides. A device that needed time to pass a check may need
    /// more to be at its best.
    fn full_rest(&self) -> Duration {
        match self.pause > self.range.settle {
            true => (self.pause * 4).min(self.range.max_settle),
            false => self.pause,
        }
    }

    fn longer(&self, pause: Duration) -> Option<Duration> {
        let most = self.range.max_settle;
        (pause < most).then(|| (pause * 2).max(FIRST_WAIT).min(most))
    }

    fn may_be_suffering(&self) -> bool {
        self.remembers && self.tried.last().is_some_and(|it| !it.result.passed)
    }

    fn at(&self, load: u64) -> impl Iterator<Item = &PastTrial> {
        self.tried.iter().filter(move |it| it.step.load == load)
    }

    fn loads(&self, passed: bool) -> impl Iterator<Item = u64> {
        let counted = self.tried.iter().filter(move |it| it.counts_as(passed));
        counted.map(|it| it.step.load)
    }
}

#[cfg(test)]
mod tests;
