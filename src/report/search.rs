//! The result of a search, as it is written and read. Scripts depend on every key here.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Report;
use super::json::FORMAT;
use super::origin::Origin;
use super::text::plain;
use crate::figures;
use crate::scenario::Variable;

/// A search for the highest load that passes.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Search")]
pub struct SearchReport {
    #[schemars(extend("const" = FORMAT))]
    pub format: u32,
    /// After Ctrl-C, SIGTERM or SIGHUP.
    pub interrupted: bool,
    /// Whether any load passed.
    pub passed: bool,
    pub search: Finding,
    #[serde(flatten)]
    pub origin: Origin,
    /// In order. A load that was repeated appears twice.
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
    /// The highest load that passed.
    pub best: Option<u64>,
    pub lowest_failed: Option<u64>,
    /// That load failed only because the generator fell short.
    pub limited_by_generator: bool,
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
    pub load: u64,
    pub passed: bool,
    /// Sentences on why it failed.
    pub reasons: Vec<String>,
    pub result: Report,
}

impl SearchReport {
    /// The trial of the highest load that passed.
    pub fn best(&self) -> Option<&Trial> {
        let is_best = |trial: &&Trial| trial.passed && Some(trial.load) == self.search.best;
        self.trials.iter().rfind(is_best)
    }

    pub fn summary(&self) -> String {
        let trials = (1..).zip(&self.trials);
        let lines = trials.map(|(number, trial)| trial.line(number, self.search.vary, false));
        let lines: Vec<String> = lines.chain([self.search.conclusion()]).collect();
        lines.join("\n")
    }
}

impl Trial {
    pub fn line(&self, number: usize, vary: Variable, will_repeat: bool) -> String {
        let reasons = plain(&self.reasons.join("; "));
        let verdict = match self.passed {
            true => "pass".into(),
            false if will_repeat => format!("again  {reasons}"),
            false => format!("FAIL  {reasons}"),
        };
        let load = figures::load(vary, self.load as f64);
        format!("trial {number:>2}  {load:>26}  {verdict}")
    }
}

impl Finding {
    pub fn show(&self, load: u64) -> String {
        figures::load(self.vary, load as f64)
    }

    pub fn conclusion(&self) -> String {
        let loads = [self.best, self.lowest_failed];
        let verdict = match (self.ending, loads.map(|it| Some(self.show(it?)))) {
            (Ending::Found, [Some(best), Some(failed)]) => {
                format!("The highest load that passes is {best}; {failed} fails.")
            }
            (Ending::MaxPassed, [Some(best), _]) => {
                format!("search.max, {best}, passes: raise it to find the limit.")
            }
            (Ending::NonePassed, [_, Some(least)]) => {
                format!("No load passes, not even search.min, {least}.")
            }
            (_, [Some(best), _]) => {
                format!("The search is unfinished. So far, {best} has passed.")
            }
            (_, [None, _]) => "The search is unfinished, and no load has passed.".into(),
        };
        match self.limited_by_generator {
            true => verdict + " The generator set this limit, not the peer: give it more cores.",
            false => verdict,
        }
    }
}
