//! The three steps of one case: a light load, the target, and a search for the limit (7.2.4).

use std::time::Duration;

use freshet_scenario::{Search, Variable};

use super::plan::Timing;
use super::trial::Trial;
use crate::bisection::{Bisection, Obstacle, Purpose, Step, TrialResult};
use crate::figures::ratio;

/// Outside a search, how often a load is tried if the generator keeps falling short.
const TRIES: usize = 3;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Goal {
    /// To search from this load, with no target.
    None(u64),
    /// To try this load, and then to search.
    Load(u64),
    /// The same for the load that gives this throughput at layer 2.
    Throughput(u64),
    /// To hold this load, with no search.
    Hold(u64),
}

pub struct Procedure<'a, 'b> {
    pub vary: Variable,
    pub goal: Goal,
    /// The load of step 1, and the highest that a search may try.
    pub initial: u64,
    pub ceiling: u64,
    /// Its `settle` is what earlier cases have shown the device to need.
    pub timing: Timing,
    pub is_simulated: bool,
    /// The last trial before this case's was too much for a device that may remember it.
    pub follows_overload: bool,
    pub trials: &'b [&'a Trial],
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Next {
    pub step: u8,
    pub trial: Step,
    /// It only narrows a search.
    pub is_short: bool,
}

#[derive(Debug, Clone, Default)]
pub struct Progress<'a> {
    /// `None` once the case is over.
    pub next: Option<Next>,
    /// The trial that is the result, and the failure that ended the case or bounds that result.
    pub best: Option<&'a Trial>,
    pub deciding: Option<&'a Trial>,
    pub gave_up: Option<Obstacle>,
    /// By their numbers.
    pub set_aside: Vec<u64>,
    pub pause: Duration,
}

impl<'a> Procedure<'a, '_> {
    pub fn progress(&self) -> Progress<'a> {
        let (first, rest) = (self.trials).split_at(self.trials.partition_point(|it| it.step == 1));
        let mut progress = self.hold(1, self.initial, first);
        let Some(qualified) = progress.best.take() else {
            return progress;
        };
        let mut later = match self.goal {
            Goal::Hold(load) => self.hold(2, load, rest),
            Goal::None(start) => self.search(start, false, rest),
            Goal::Load(load) => self.search(load, true, rest),
            Goal::Throughput(bits) => {
                let figures = &qualified.figures;
                let payload = ratio(figures.goodput_bps, figures.throughput_bps);
                self.search((bits as f64 * payload) as u64, true, rest)
            }
        };
        later.set_aside.append(&mut progress.set_aside);
        later
    }

    /// One load, which is tried again only where its failure may not be its own.
    fn hold(&self, step: u8, load: u64, trials: &[&'a Trial]) -> Progress<'a> {
        let due = |purpose, pause| Next {
            step,
            trial: Step {
                load,
                purpose,
                pause,
            },
            is_short: false,
        };
        let (last, settle) = (trials.last().copied(), self.timing.settle);
        let may_be_left_over = step == 1 && self.follows_overload && trials.len() == 1;
        let next = match last {
            None => Some(due(Purpose::Explore, settle)),
            Some(last) if last.passed => None,
            Some(last) if last.generator_fell_short && trials.len() < TRIES => {
                Some(due(Purpose::Repeat, settle))
            }
            Some(_) => may_be_left_over.then(|| due(Purpose::Check, self.timing.max_settle)),
        };
        Progress {
            next,
            best: last.filter(|it| it.passed),
            deciding: last.filter(|it| !it.passed),
            set_aside: trials.iter().rev().skip(1).map(|it| it.number).collect(),
            pause: settle,
            ..Progress::default()
        }
    }

    /// A device may bear for seconds what it cannot for minutes. If a check, which is of full length, has
    /// failed below a load that passed briefly, this returns all the brief passes, and then the other trials.
    fn split_off_misleading(&self, trials: &[&'a Trial]) -> (Vec<&'a Trial>, Vec<&'a Trial>) {
        let is_brief = |it: &Trial| it.sustain_seconds < self.timing.duration.as_secs_f64();
        let highest = trials.iter().filter(|it| it.passed && is_brief(it));
        let highest = highest.map(|it| it.load).max().unwrap_or(0);
        let is_telling = |it: &&Trial| !it.passed && !it.generator_fell_short && !is_brief(it);
        let have_misled = (trials.iter().copied().filter(is_telling))
            .any(|it| it.purpose == Purpose::Check && it.load < highest);
        (trials.iter().copied()).partition(|it| have_misled && it.passed && is_brief(it))
    }

    fn search(&self, start: u64, is_target: bool, trials: &[&'a Trial]) -> Progress<'a> {
        let timing = &self.timing;
        // Nothing else would bound a search in virtual time.
        let most = match is_target && self.is_simulated {
            true => start.min(self.ceiling),
            false => self.ceiling,
        };
        let least = match is_target {
            true => self.initial.min(start).max(1),
            false => self.initial,
        };
        let range = Search {
            vary: self.vary,
            min: least,
            max: most.max(least + 1),
            precision: timing.precision,
            settle: timing.settle,
            max_settle: timing.max_settle,
        };
        let (doubted, trials) = self.split_off_misleading(trials);
        let mut bisection = Bisection::new(range, start, !self.is_simulated);
        for trial in &trials {
            let pause = Duration::try_from_secs_f64(trial.pause_seconds).unwrap_or_default();
            let step = Step {
                load: trial.load,
                purpose: trial.purpose,
                pause: pause.min(timing.max_settle),
            };
            let result = TrialResult {
                passed: trial.passed,
                achieved: trial.achieved,
                generator_fell_short: trial.generator_fell_short,
            };
            bisection.record(step, result);
        }
        let (bracket, flags) = (bisection.bracket(), Vec::from_iter(bisection.set_aside()));
        let counted = || {
            (trials.iter().zip(&flags))
                .filter(|it| !it.1)
                .map(|it| *it.0)
        };
        let at = |load, passed| counted().rfind(|it| Some(it.load) == load && it.passed == passed);
        // Once a load has passed briefly and then failed, brief trials are not to be trusted.
        let has_misled = !doubted.is_empty()
            || counted().any(|it| !it.passed && at(Some(it.load), true).is_some());
        let next = bisection.next().map(|mut trial| {
            let is_second = is_target && counted().next().is_none();
            trial.pause = trial.pause.max(timing.settle);
            Next {
                step: if is_second { 2 } else { 3 },
                trial,
                is_short: trial.purpose == Purpose::Explore && !is_second && !has_misled,
            }
        });
        let aside = trials.iter().zip(&flags).filter(|it| *it.1).map(|it| it.0);
        Progress {
            next,
            best: at(bracket.passed, true).filter(|_| bisection.gave_up().is_none()),
            deciding: at(bracket.failed, false).or(trials.last().copied().filter(|it| !it.passed)),
            gave_up: bisection.gave_up(),
            set_aside: aside.chain(&doubted).map(|it| it.number).collect(),
            pause: bisection.pause(),
        }
    }
}
