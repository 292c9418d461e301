//! The result of a search, as it is written and read. Scripts depend on every key here.

use freshet_scenario::{Metric, Variable};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Report;
use super::json::FORMAT;
use super::origin::Origin;
use super::text::plain;
use super::verdict::Cause;
use crate::bisection::{Obstacle, Purpose};
use crate::figures::counted;
use crate::{datagrams, figures, tls};

/// A search for the highest load that passes.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Search")]
pub struct SearchReport {
    #[schemars(extend("const" = FORMAT))]
    pub format: u32,
    /// After Ctrl-C, SIGTERM or SIGHUP.
    pub interrupted: bool,
    /// Whether any load passed, and the search did not give up.
    pub passed: bool,
    pub search: Finding,
    #[serde(flatten)]
    pub origin: Origin,
    /// In order. A load that was repeated appears each time.
    pub trials: Vec<Trial>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Finding {
    pub vary: Variable,
    pub min: u64,
    pub max: u64,
    /// A share from 0 to 1.
    pub precision: f64,
    pub ending: Ending,
    /// Only if the search left itself unfinished: why.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gave_up: Option<Obstacle>,
    /// The answer: what the last trial that passed at `best` achieved.
    #[serde(default)]
    pub achieved: Option<f64>,
    /// The highest load asked that passed, below any that failed.
    pub best: Option<u64>,
    pub lowest_failed: Option<u64>,
    /// That load failed only because the generator fell short.
    pub limited_by_generator: bool,
    /// Only if the pause between trials grew, for the device to recover: what it grew to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub settle_seconds: Option<f64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Ending {
    Found,
    /// The limit is above `max`.
    MaxPassed,
    NonePassed,
    Unfinished,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Trial {
    /// What was asked.
    pub load: u64,
    /// How much of that kind of load was carried.
    #[serde(default)]
    pub achieved: Option<f64>,
    #[serde(default)]
    pub purpose: Purpose,
    pub passed: bool,
    /// It failed, but the answer does not rest on that.
    #[serde(default)]
    pub set_aside: bool,
    /// Sentences on why it failed.
    pub reasons: Vec<String>,
    pub result: Report,
}

impl SearchReport {
    /// The trial of the highest load that passed.
    pub fn best(&self) -> Option<&Trial> {
        self.at(self.search.best?).rfind(|trial| trial.passed)
    }

    /// The trial of the lowest load that failed.
    pub fn deciding(&self) -> Option<&Trial> {
        let mut trials = self.at(self.search.lowest_failed?);
        trials.rfind(|trial| !trial.passed && !trial.set_aside)
    }

    fn at(&self, load: u64) -> impl DoubleEndedIterator<Item = &Trial> {
        self.trials.iter().filter(move |trial| trial.load == load)
    }

    pub fn summary(&self) -> String {
        let trials = (1..).zip(&self.trials);
        let lines = trials.map(|(number, trial)| trial.line(number, self.search.vary));
        let lines: Vec<String> = lines.chain([self.conclusion()]).collect();
        lines.join("\n")
    }

    pub fn conclusion(&self) -> String {
        let search = &self.search;
        let achieved = search.achieved.map(|amount| {
            let amount = figures::load(search.vary, amount);
            let caveat = match self
                .best()
                .map(|it| datagrams::has_unchecked(&it.result.side))
            {
                Some(true) => ", by what was sent: what arrived is unknown",
                _ => "",
            };
            let handshakes = self.best().and_then(|it| tls::rate(&it.result.side));
            let with = handshakes.map_or(String::new(), |it| format!(", with {it}"));
            match search.ending {
                Ending::Unfinished => format!("Achieved so far: {amount}{with}{caveat}."),
                _ => format!("Achieved: {amount}{with}{caveat}."),
            }
        });
        let recovery = search.settle_seconds.map(|pause| {
            let pause = figures::long_time(pause);
            format!("To let the device recover, the pause between trials grew to {pause}.")
        });
        let sentences = match search.gave_up {
            Some(obstacle) => [Some(self.obstacle(obstacle)), achieved, None, None],
            None => [achieved, Some(self.ending()), self.limit(), recovery],
        };
        Vec::from_iter(sentences.into_iter().flatten()).join(" ")
    }

    fn ending(&self) -> String {
        let search = &self.search;
        let told = |load: Option<u64>, passed: bool| {
            let alike = self.at(load?).filter(|it| it.passed == passed).count();
            let all = counted(self.at(load?).count() as u64, "trial");
            let others = match self.at(load?).filter(|it| it.set_aside).count() {
                count @ 1.. if passed => format!(", with {count} set aside"),
                _ => String::new(),
            };
            Some((search.show(load?), format!("({alike} of {all}{others})")))
        };
        let (best, failed) = (told(search.best, true), told(search.lowest_failed, false));
        match (search.ending, best, failed) {
            (Ending::Found, Some((best, passes)), Some((failed, fails))) => {
                format!("The highest load that passes is {best} {passes}; {failed} fails {fails}.")
            }
            (Ending::MaxPassed, Some((best, passes)), _) => {
                format!("search.max, {best}, passes {passes}: raise it to find the limit.")
            }
            (Ending::NonePassed, _, Some((least, _))) => {
                format!("No load passes, not even search.min, {least}.")
            }
            (_, Some((best, _)), _) => {
                format!("The search is unfinished. So far, {best} has passed.")
            }
            (_, None, _) => "The search is unfinished, and no load has passed.".into(),
        }
    }

    fn obstacle(&self, obstacle: Obstacle) -> String {
        match obstacle {
            Obstacle::NotRecovered => {
                let last = self.trials.last().map_or(self.search.min, |it| it.load);
                format!(
                    "There is no answer, because the device has not recovered: it now fails {}, \
                     although it did better before. Reset it, or raise search.max_settle.",
                    self.search.show(last)
                )
            }
            Obstacle::Unsteady => {
                let is_ours = |it: &&Trial| it.result.blames_only_the_generator();
                let cure = match self.trials.iter().filter(is_ours).count() {
                    0 => "Try longer trials, or a coarser search.precision.".into(),
                    count => format!(
                        "The generator fell short in {count} of them: give each worker a core that \
                         nothing else uses."
                    ),
                };
                let trials = counted(self.trials.len() as u64, "trial");
                format!("There is no answer, because {trials} contradict each other. {cure}")
            }
        }
    }

    /// What the deciding trial shows to have set the limit.
    fn limit(&self) -> Option<String> {
        let result = &self.deciding()?.result;
        let verdict = &result.verdict;
        let mut missed = result.thresholds.iter().filter(|it| !it.passed);
        let lost_too_many =
            missed.any(|it| it.metric() == Some(Metric::Lost) && it.measured.is_some());
        let lacked_buffers = result
            .sides()
            .any(|it| it.totals.counters.tls_buffer_waits > 0);
        let text = match verdict.limit {
            _ if self.search.ending == Ending::Unfinished => return None,
            Some(Cause::Generator) if lacked_buffers => {
                "The generator waited for its TLS buffers at the load that fails, so the peer may \
                 take more: raise tls.buffer_size, or give it more cores."
            }
            _ if self.search.limited_by_generator => {
                "The generator set this limit, not the peer: give it more cores."
            }
            Some(Cause::Generator) => {
                "The generator had no time to spare at the load that fails, so the peer may take more."
            }
            // What set the pace of a load that was reached need not be why it missed a threshold.
            _ if verdict.reached != Some(false) && !lost_too_many => {
                "That load was reached, but missed a threshold."
            }
            Some(Cause::Peer) => "The peer, or the path to it, set this limit.",
            Some(Cause::Impairment) => "freshet's own impairment set this limit, not the peer.",
            Some(Cause::Device) => "freshet's own port or its link set this limit.",
            Some(Cause::ConnectionCap) => "The cap on open connections set this limit.",
            Some(Cause::Tuples) => "The number of tuples set this limit, not the peer.",
            None if result.blames_only_the_generator() => {
                "A worker was late or kept from running at the load that fails, so the peer may take more."
            }
            None | Some(Cause::Other) => "The evidence does not say what set this limit.",
        };
        Some(text.into())
    }
}

impl Trial {
    pub fn line(&self, number: usize, vary: Variable) -> String {
        let load = figures::load(vary, self.load as f64);
        let achieved = (self.achieved).map_or(String::new(), |amount| {
            format!("achieved {:<23}  ", figures::load(vary, amount))
        });
        let handshakes = tls::rate(&self.result.side);
        let handshakes = handshakes.map_or(String::new(), |it| format!("{it:>22}  "));
        let (outcome, reasons) = (self.outcome(), plain(&self.reasons.join("; ")));
        let line =
            format!("trial {number:>2}  {load:>26}  {achieved}{handshakes}{outcome}  {reasons}");
        line.trim_end().into()
    }

    /// Whether it passed, why it was run, and whether it counts.
    pub fn outcome(&self) -> String {
        outcome(self.passed, self.purpose, self.set_aside)
    }
}

pub(crate) fn outcome(passed: bool, purpose: Purpose, set_aside: bool) -> String {
    let word = if passed { "pass" } else { "FAIL" };
    let purpose = (purpose != Purpose::Explore).then(|| purpose.name());
    let remarks = purpose.into_iter().chain(set_aside.then_some("set aside"));
    match Vec::from_iter(remarks).join(", ") {
        remarks if remarks.is_empty() => word.into(),
        remarks => format!("{word} ({remarks})"),
    }
}

impl Finding {
    pub fn show(&self, load: u64) -> String {
        figures::load(self.vary, load as f64)
    }
}
