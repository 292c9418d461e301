//! `search`: runs trials until it has found the highest load that passes.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::invocation::Invocation;
use super::runner::Runner;
use super::signals;
use crate::engine;
use crate::error::{Error, Result};
use crate::report::console::Console;
use crate::report::{Report, figures, json};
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
    let ended = trials.run(!invocation.simulated, |scenario| {
        *watch.trial.get_or_insert(0) += 1;
        runner.run(scenario, interrupt, &mut watch)
    });
    let mut notes = Vec::new();
    let ended = ended.and(watch.finish(&[], &mut notes));
    let written = (invocation.json).map(|output| output.write_json(&trials.to_json()));
    (notes.iter()).for_each(|note| console.line(format!("note: {note}")));
    console.line(trials.conclusion());
    ended.and(written.transpose())?;
    Ok(trials.bracket.passed.is_some())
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
    range: &'a Search,
    console: Console,
    interrupt: &'a AtomicUsize,
    bracket: Bracket,
    records: Vec<Value>,
    /// The load that has last been given a second trial.
    doubted: Option<u64>,
    /// The lowest load that failed did so only because the generator fell short.
    generator_is_limit: bool,
}

impl Trials<'_> {
    fn run(
        &mut self,
        is_live: bool,
        mut run: impl FnMut(&Scenario) -> Result<Outcome>,
    ) -> Result<()> {
        while let Some(load) = self.next_load() {
            if !self.records.is_empty() && is_live {
                self.settle();
            }
            if self.is_interrupted() {
                break;
            }
            let trial = self.trial(load);
            let outcome = run(&trial.scenario)?;
            if !outcome.interrupted {
                self.judge(load, &Report::new(&trial, &outcome));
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

    fn judge(&mut self, load: u64, report: &Report<'_>) {
        let number = self.records.len() + 1;
        let shortfalls = report.shortfalls().map(String::from);
        let reasons: Vec<String> = report.failure().into_iter().chain(shortfalls).collect();
        let passed = reasons.is_empty();
        let is_ours = report.blames_only_the_generator();
        // One stall of this machine must not pass for the limit.
        let repeats = is_ours && self.doubted.replace(load) != Some(load);
        let verdict = match passed {
            true => "pass".into(),
            false if repeats => format!("again  {}", reasons.join("; ")),
            false => format!("FAIL  {}", reasons.join("; ")),
        };
        let shown = self.show(load);
        (self.console).line(format!("trial {number:>2}  {shown:>26}  {verdict}"));
        if !repeats {
            self.bracket.record(load, passed);
            if !passed {
                self.generator_is_limit = is_ours;
            }
        }
        self.records.push(json!({
            "load": load,
            "passed": passed,
            "reasons": reasons,
            "result": json::result(report),
        }));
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

    fn show(&self, load: u64) -> String {
        figures::load(self.range.vary, load as f64)
    }

    fn introduction(&self) -> String {
        let (min, max) = (self.show(self.range.min), self.show(self.range.max));
        let seed = self.experiment.scenario.seed;
        let caveat = match self.experiment.thresholds.is_empty() {
            true => "\nThere are no thresholds, so a trial passes if its load can be offered.",
            false => "",
        };
        format!("Searching from {min} to {max}, with seed {seed}.{caveat}")
    }

    /// How the search ended, as a word for scripts.
    fn ending(&self) -> &'static str {
        match (self.bracket.passed, self.bracket.failed) {
            _ if self.next_load().is_some() => "unfinished",
            (Some(_), Some(_)) => "found",
            (Some(_), None) => "max_passed",
            (None, _) => "none_passed",
        }
    }

    fn conclusion(&self) -> String {
        let [passed, failed] =
            [self.bracket.passed, self.bracket.failed].map(|load| load.map(|load| self.show(load)));
        let is_over = self.next_load().is_none();
        let verdict = match (passed, failed) {
            (Some(best), Some(failed)) if is_over => {
                format!("The highest load that passes is {best}; {failed} fails.")
            }
            (Some(best), None) if is_over => {
                format!("search.max, {best}, passes: raise it to find the limit.")
            }
            (None, Some(least)) if is_over => {
                format!("No load passes, not even search.min, {least}.")
            }
            (Some(best), _) => format!("The search is unfinished. So far, {best} has passed."),
            (None, _) => "The search is unfinished, and no load has passed.".into(),
        };
        match self.generator_is_limit {
            true => verdict + " The generator set this limit, not the peer: give it more cores.",
            false => verdict,
        }
    }

    fn to_json(&self) -> Value {
        json!({
            "format": json::FORMAT,
            "interrupted": self.is_interrupted(),
            "passed": self.bracket.passed.is_some(),
            "seed": self.experiment.scenario.seed,
            "search": {
                "vary": self.range.vary.name(),
                "min": self.range.min,
                "max": self.range.max,
                "precision": self.range.precision,
                "ending": self.ending(),
                "best": self.bracket.passed,
                "lowest_failed": self.bracket.failed,
                "limited_by_generator": self.generator_is_limit,
            },
            "trials": self.records,
        })
    }
}

#[cfg(test)]
#[path = "search_tests.rs"]
mod tests;
