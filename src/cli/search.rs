//! `search`: runs trials until it has found the highest load that passes.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant, SystemTime};

use super::invocation::Invocation;
use super::runner::Runner;
use super::signals;
use crate::engine;
use crate::error::{Error, Result};
use crate::report::console::Console;
use crate::report::origin::Origin;
use crate::report::search::{Ending, Finding, SearchReport, Trial};
use crate::report::{Report, Saved, json};
use crate::scenario::{Experiment, Metric, Scenario, Search};
use crate::search::Bracket;
use crate::stats::Outcome;
use crate::watch::Look;

/// Returns whether any load passed.
pub fn search(mut invocation: Invocation) -> Result<bool> {
    let interrupt = signals::count()?;
    let mut watch = invocation.watch(Look::Nothing, interrupt)?;
    let (experiment, console) = (&invocation.experiment, invocation.console);
    let Some(range) = &experiment.search else {
        let file = invocation.file.unwrap_or_default();
        return Err(Error::Usage(format!(
            "{}: there is nothing to search for: add [search] with `vary`, `min` and `max`",
            file.display()
        )));
    };
    let (heaviest, _) = heaviest(&experiment.scenario, range)?;
    let mut runner = Runner::open(&heaviest, invocation.simulated, &mut watch)?;
    watch.open_files(&heaviest)?;

    let mut trials = Trials {
        experiment,
        origin: Origin::new(experiment, (!invocation.simulated).then(SystemTime::now)),
        range,
        console,
        interrupt,
        bracket: Bracket::default(),
        records: Vec::new(),
        doubted: None,
        generator_is_limit: false,
    };
    console.line(trials.introduction());
    // The trials so far are written even if one could not be run.
    let ended = trials.run(|scenario| {
        *watch.trial.get_or_insert(0) += 1;
        runner.run(scenario, interrupt, &mut watch)
    });
    let mut notes = Vec::new();
    let ended = ended.and(watch.finish(&[], &mut notes));
    let report = trials.finish();
    let (passed, conclusion) = (report.passed, report.search.conclusion());
    let written = invocation.files.write(&Saved::Search(report.into()));
    (notes.iter()).for_each(|note| console.line(format!("note: {note}")));
    console.line(conclusion);
    ended.and(written).map(|()| passed)
}

/// The scenario at the search's highest load, and the memory that its tables need.
pub fn heaviest(scenario: &Scenario, range: &Search) -> Result<(Scenario, u64)> {
    let mut scenario = scenario.clone();
    range.vary.set(&mut scenario.load, range.max as f64);
    let run = engine::Run::new(&scenario).map_err(|error| match error {
        Error::Usage(problem) => Error::Usage(format!("at search.max, {problem}")),
        other => other,
    })?;
    let memory = run.plan().memory();
    Ok((scenario, memory))
}

struct Trials<'a> {
    experiment: &'a Experiment,
    origin: Origin,
    range: &'a Search,
    console: Console,
    interrupt: &'a AtomicUsize,
    bracket: Bracket,
    records: Vec<Trial>,
    /// The load that has last been given a second trial.
    doubted: Option<u64>,
    /// The lowest load that failed did so only because the generator fell short.
    generator_is_limit: bool,
}

impl Trials<'_> {
    fn run(&mut self, mut run: impl FnMut(&Scenario) -> Result<Outcome>) -> Result<()> {
        while let Some(load) = self.next_load() {
            if !self.records.is_empty() && !self.origin.simulated {
                self.settle();
            }
            if self.is_interrupted() {
                break;
            }
            let trial = self.trial(load);
            let outcome = run(&trial.scenario)?;
            let ended_at = (!self.origin.simulated).then(SystemTime::now);
            let result = Report::new(&trial, &outcome, ended_at);
            if let Some(fault) = outcome.fault {
                // It is kept, but says nothing about its load.
                self.records.push(Trial {
                    load,
                    passed: false,
                    reasons: vec![fault.to_string()],
                    result,
                });
                return Err(fault);
            }
            if !outcome.interrupted {
                self.judge(load, result);
            }
        }
        Ok(())
    }

    fn next_load(&self) -> Option<u64> {
        let start = self.range.vary.get(&self.experiment.scenario.load);
        self.bracket.next(self.range, start.unwrap_or(0.0) as u64)
    }

    fn trial(&self, load: u64) -> Experiment {
        let number = self.records.len() as u64 + 1;
        let mut trial = self.experiment.clone();
        // Another seed gives other ports and sequence numbers than the peer may still remember.
        trial.scenario.seed = trial.scenario.seed.wrapping_add(number);
        self.range.vary.set(&mut trial.scenario.load, load as f64);
        // A peer that drops SYNs in silence fails no connection within a trial.
        if !(trial.thresholds.iter()).any(|it| it.metric == Metric::LeftOpen) {
            let failed = (trial.thresholds.iter_mut()).filter(|it| it.metric == Metric::Failed);
            failed.for_each(|it| it.metric = Metric::FailedOrLeftOpen);
        }
        trial
    }

    fn judge(&mut self, load: u64, result: Report) {
        let reasons = [result.failure(), result.shortfall()];
        let reasons: Vec<String> = reasons.into_iter().flatten().collect();
        let passed = reasons.is_empty();
        let is_ours = result.blames_only_the_generator();
        // One stall of this machine must not pass for the limit.
        let repeats = is_ours && self.doubted.replace(load) != Some(load);
        if !repeats {
            self.bracket.record(load, passed);
            if !passed {
                self.generator_is_limit = is_ours;
            }
        }
        let trial = Trial {
            load,
            passed,
            reasons,
            result,
        };
        let number = self.records.len() + 1;
        (self.console).line(trial.line(number, self.range.vary, repeats));
        self.records.push(trial);
    }

    /// Lets the device under test forget the last trial.
    fn settle(&self) {
        let start = Instant::now();
        while start.elapsed() < self.range.settle && !self.is_interrupted() {
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    fn is_interrupted(&self) -> bool {
        self.interrupt.load(Ordering::Relaxed) > 0
    }

    fn introduction(&self) -> String {
        let [min, max] = [self.range.min, self.range.max].map(|it| self.finding().show(it));
        let seed = self.experiment.scenario.seed;
        let caveat = match self.experiment.thresholds.is_empty() {
            true => "\nThere are no thresholds, so a trial passes if its load can be offered.",
            false => "",
        };
        format!("Searching from {min} to {max}, with seed {seed}.{caveat}")
    }

    fn finding(&self) -> Finding {
        Finding {
            vary: self.range.vary,
            min: self.range.min,
            max: self.range.max,
            precision: self.range.precision,
            ending: match (self.bracket.passed, self.bracket.failed) {
                _ if self.next_load().is_some() => Ending::Unfinished,
                (Some(_), Some(_)) => Ending::Found,
                (Some(_), None) => Ending::MaxPassed,
                (None, _) => Ending::NonePassed,
            },
            best: self.bracket.passed,
            lowest_failed: self.bracket.failed,
            limited_by_generator: self.generator_is_limit,
        }
    }

    fn finish(self) -> SearchReport {
        SearchReport {
            format: json::FORMAT,
            interrupted: self.is_interrupted(),
            passed: self.bracket.passed.is_some(),
            search: self.finding(),
            origin: self.origin,
            trials: self.records,
        }
    }
}

#[cfg(test)]
#[path = "search_tests.rs"]
mod tests;
