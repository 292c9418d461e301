//! `search`: runs trials until it has found the highest load that passes.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, SystemTime};

use freshet_base::error::{Error, Result};
use freshet_report::bisection::{Bisection, Purpose, Step, TrialResult};
use freshet_report::console::Console;
use freshet_report::figures::{counted, long_time};
use freshet_report::origin::Origin;
use freshet_report::search::{Ending, Finding, SearchReport, Trial};
use freshet_report::verdict::Cause;
use freshet_report::{Report, Saved, figures, json};
use freshet_scenario::{Experiment, Metric, Scenario, Search};
use freshet_stats::Outcome;

use super::invocation::Invocation;
use super::runner::Runner;
use super::signals;
use crate::watch::Look;

/// Returns whether any load passed, and the search did not give up.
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
        origin: Origin::new(
            experiment,
            (!invocation.simulated).then(SystemTime::now),
            freshet_dpdk::VERSION,
        ),
        range,
        console,
        interrupt,
        bisection: bisection(&experiment.scenario, range, invocation.simulated),
        records: Vec::new(),
    };
    console.line(trials.introduction());
    // The trials so far are written even if one could not be run.
    let mut keylog_failure = None;
    let ended = trials.run(|scenario| {
        *watch.trial.get_or_insert(0) += 1;
        let outcome = runner.run(scenario, interrupt, None, &mut watch)?;
        keylog_failure = keylog_failure.take().or(outcome.keylog_failure());
        Ok(outcome)
    });
    let mut notes = Vec::from_iter(keylog_failure.clone());
    let ended = ended.and(watch.finish(&[], &mut notes));
    let ended = ended.and(keylog_failure.map(Error::Machine).map_or(Ok(()), Err));
    let report = trials.finish();
    let (passed, conclusion) = (report.passed, report.conclusion());
    let written = invocation.files.write(&Saved::Search(report.into()));
    (notes.iter()).for_each(|note| console.line(format!("note: {note}")));
    console.line(conclusion);
    ended.and(written).map(|()| passed)
}

/// The scenario at the search's highest load, and the memory that its tables need.
pub fn heaviest(
    scenario: &Scenario,
    range: &Search,
) -> Result<(Scenario, freshet_engine::memory::Tables)> {
    let mut scenario = scenario.clone();
    range.vary.set(&mut scenario.load, range.max as f64);
    let plan = freshet_engine::Plan::new(&scenario).map_err(|error| match error {
        Error::Usage(problem) => Error::Usage(format!("at search.max, {problem}")),
        other => other,
    })?;
    Ok((scenario, plan.memory()))
}

fn bisection(scenario: &Scenario, range: &Search, simulated: bool) -> Bisection {
    let start = range.vary.get(&scenario.load).unwrap_or(0.0) as u64;
    // The modelled link is made anew for each trial.
    Bisection::new(*range, start, !simulated)
}

/// How long the search may take, in words.
pub fn length(scenario: &Scenario, range: &Search, simulated: bool) -> String {
    let (bisection, phases) = (bisection(scenario, range, simulated), &scenario.phases);
    let longest = (phases.sustain).map(|sustain| phases.ramp_up + sustain + phases.ramp_down);
    let tell = |count: usize, pause: Duration| {
        let (trials, pauses) = (counted(count as u64, "trial"), pause * (count as u32 - 1));
        match longest {
            _ if simulated => trials,
            Some(each) => {
                let time = each * count as u32 + pauses;
                format!("{trials} and {}", long_time(time.as_secs_f64()))
            }
            None => format!("{trials} and {} of pauses", long_time(pauses.as_secs_f64())),
        }
    };
    let steady = tell(bisection.steady_trials(), range.settle);
    let most = tell(bisection.most_trials(), range.max_settle);
    let open_ended = match longest {
        Some(_) => "",
        None => " Each trial lasts until its connections have ended.",
    };
    format!(
        "The search takes up to {steady}, or up to {most} if the device is unsteady or slow to \
         recover.{open_ended}"
    )
}

struct Trials<'a> {
    experiment: &'a Experiment,
    origin: Origin,
    range: &'a Search,
    console: Console,
    interrupt: &'a AtomicUsize,
    bisection: Bisection,
    records: Vec<Trial>,
}

impl Trials<'_> {
    fn run(&mut self, mut run: impl FnMut(&Scenario) -> Result<Outcome>) -> Result<()> {
        while let Some(step) = self.bisection.next() {
            if !self.origin.simulated {
                self.settle(step);
            }
            if self.is_interrupted() {
                break;
            }
            let experiment = self.trial(step.load);
            let outcome = run(&experiment.scenario)?;
            let ended_at = (!self.origin.simulated).then(SystemTime::now);
            let result = Report::new(&experiment, &outcome, ended_at, freshet_dpdk::VERSION);
            let reasons = match &outcome.fault {
                Some(fault) => [Some(fault.to_string()), None],
                None => [result.failure(), result.shortfall()],
            };
            let trial = Trial {
                load: step.load,
                achieved: (result.load.get(self.range.vary.name())).map(|it| it.achieved),
                purpose: step.purpose,
                passed: reasons.iter().all(Option::is_none),
                set_aside: outcome.fault.is_some(),
                reasons: reasons.into_iter().flatten().collect(),
                result,
            };
            if let Some(fault) = outcome.fault {
                // It is kept, but says nothing about its load.
                self.records.push(trial);
                return Err(fault);
            }
            if !outcome.interrupted {
                self.judge(step, trial);
            }
        }
        Ok(())
    }

    fn trial(&self, load: u64) -> Experiment {
        let number = self.records.len() as u64 + 1;
        let mut trial = self.experiment.clone();
        // Another seed gives other ports and sequence numbers than the peer may still remember.
        trial.scenario.seed = trial.scenario.seed.wrapping_add(number);
        self.range.vary.set(&mut trial.scenario.load, load as f64);
        trial.thresholds.extend(self.experiment.default_criterion());
        // A peer that drops SYNs in silence fails no connection within a trial.
        if !(trial.thresholds.iter()).any(|it| it.metric == Metric::LeftOpen) {
            let failed = (trial.thresholds.iter_mut()).filter(|it| it.metric == Metric::Failed);
            failed.for_each(|it| it.metric = Metric::FailedOrLeftOpen);
        }
        trial
    }

    fn judge(&mut self, step: Step, trial: Trial) {
        let reading = TrialResult {
            passed: trial.passed,
            achieved: trial.achieved.unwrap_or_default(),
            generator_fell_short: trial.result.blames_only_the_generator(),
        };
        self.bisection.record(step, reading);
        self.records.push(trial);
        let (last, mut earlier) = (self.records.len(), Vec::new());
        for ((number, trial), set_aside) in
            (1..).zip(&mut self.records).zip(self.bisection.set_aside())
        {
            let was_set_aside = std::mem::replace(&mut trial.set_aside, set_aside);
            if number == last {
                self.console.line(trial.line(number, self.range.vary));
            } else if set_aside && !was_set_aside {
                earlier.push(format!("trial {number}"));
            }
        }
        if !earlier.is_empty() {
            (self.console).line(format!("Set aside: {}.", earlier.join(", ")));
        }
    }

    /// Lets the device under test forget the last trial.
    fn settle(&self, step: Step) {
        let load = self.show(step.load);
        let when = match step.pause.is_zero() {
            true => "now".into(),
            false => format!("after a pause of {}", long_time(step.pause.as_secs_f64())),
        };
        if step.purpose == Purpose::Check {
            (self.console).line(format!(
                "If the device has recovered, {load} will pass {when}."
            ));
        } else if step.pause > self.bisection.pause() {
            (self.console).line(format!("If {load} is too much, it will still fail {when}."));
        }
        signals::sleep(step.pause, self.interrupt);
    }

    fn show(&self, load: u64) -> String {
        figures::load(self.range.vary, load as f64)
    }

    fn is_interrupted(&self) -> bool {
        self.interrupt.load(Ordering::Relaxed) > 0
    }

    fn introduction(&self) -> String {
        let [min, max] = [self.range.min, self.range.max].map(|it| self.show(it));
        let seed = self.experiment.scenario.seed;
        let caveat = match self.experiment.thresholds.is_empty() {
            true if self.experiment.default_criterion().is_some() => {
                "\nThere are no thresholds, so a trial passes if it reaches its load and loses no \
                 datagram."
            }
            true => "\nThere are no thresholds, so a trial passes if it reaches its load.",
            false => "",
        };
        let length = length(&self.experiment.scenario, self.range, self.origin.simulated);
        format!("Searching from {min} to {max}, with seed {seed}.\n{length}{caveat}")
    }

    fn finish(self) -> SearchReport {
        let (bracket, gave_up) = (self.bisection.bracket(), self.bisection.gave_up());
        let pause = self.bisection.pause();
        let mut report = SearchReport {
            format: json::FORMAT,
            interrupted: self.is_interrupted(),
            passed: bracket.passed.is_some() && gave_up.is_none(),
            search: Finding {
                vary: self.range.vary,
                min: self.range.min,
                max: self.range.max,
                precision: self.range.precision,
                ending: match (bracket.passed, bracket.failed) {
                    _ if gave_up.is_some() || self.bisection.next().is_some() => Ending::Unfinished,
                    (Some(_), Some(_)) => Ending::Found,
                    (Some(_), None) => Ending::MaxPassed,
                    (None, _) => Ending::NonePassed,
                },
                gave_up,
                achieved: None,
                best: bracket.passed,
                lowest_failed: bracket.failed,
                limited_by_generator: false,
                settle_seconds: (pause > self.range.settle).then_some(pause.as_secs_f64()),
            },
            origin: self.origin,
            trials: self.records,
        };
        report.search.achieved = report.best().and_then(|trial| trial.achieved);
        report.search.limited_by_generator = report.deciding().is_some_and(blames_the_generator);
        report
    }
}

/// A worker that was only kept from running fell short too, but its verdict does not name it.
fn blames_the_generator(trial: &Trial) -> bool {
    trial.result.verdict.limit == Some(Cause::Generator) && trial.result.blames_only_the_generator()
}

#[cfg(test)]
mod tests;
