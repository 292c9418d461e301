//! One trial, judged by the validation criteria. Scripts depend on every key here.

use freshet_scenario::Variable;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::criteria::{Criterion, Limiter};
use super::indicators::{Figures, Sample, Share};
use crate::bisection::Purpose;
use crate::figures::{self, seconds};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Rfc9411Trial")]
pub struct Trial {
    /// From 1, through all the cases. It begins the name of the trial's own result.
    pub number: u64,
    /// Its case's `id`.
    pub case: String,
    /// 1 qualifies the set-up, 2 is the target, and 3 searches.
    pub step: u8,
    pub purpose: Purpose,
    pub vary: Variable,
    /// What was asked. A bandwidth is of payload.
    pub load: u64,
    pub achieved: f64,
    pub started_at: Option<String>,
    /// Before it.
    pub pause_seconds: f64,
    pub ramp_seconds: f64,
    pub sustain_seconds: f64,
    pub passed: bool,
    /// It failed, but the result does not rest on that.
    pub set_aside: bool,
    pub criteria: Vec<Criterion>,
    /// Null if it passed.
    pub limited_by: Option<Limiter>,
    /// It failed only because a worker was too busy, or was kept from running.
    pub generator_fell_short: bool,
    /// The words on why it failed.
    pub reasons: Vec<String>,
    pub figures: Figures,
    /// Only in the test of the application mix.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub applications: Vec<Share>,
    /// A report has them only for the trial that each case shows.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub samples: Vec<Sample>,
}

impl Trial {
    /// Whether it passed, why it was run, and whether it counts.
    pub fn outcome(&self) -> String {
        crate::search::outcome(self.passed, self.purpose, self.set_aside)
    }

    /// What was asked.
    pub fn asked(&self) -> String {
        let load = figures::load(self.vary, self.load as f64);
        match self.vary {
            Variable::Bandwidth => format!("{load} of payload"),
            _ => load,
        }
    }

    pub fn line(&self) -> String {
        let (number, step, asked, outcome) = (self.number, self.step, self.asked(), self.outcome());
        let (length, reasons) = (seconds(self.sustain_seconds), self.reasons.join("; "));
        let line = format!(
            "  trial {number:>3}  step {step}  {asked:>25}  {length:>6}  {outcome}  {reasons}"
        );
        crate::text::plain(line.trim_end())
    }
}
