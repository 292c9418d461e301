//! Whether the second result is worse than the first. Scripts depend on every key here.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::measures::Measure;
use super::noise::{self, Basis};
use super::subject::Subject;
use super::{Difference, Figure};
use crate::figures::{counted, percent};

/// So that rounding does not put a figure that is exactly at the limit beyond it.
const ROUNDING: f64 = 1e-9;

/// What `--max-regression` adds.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Gate {
    /// The share by which a headline figure may be worse, from 0 to 1.
    pub max_regression: f64,
    /// Whether there is no regression, so that the exit status is 0.
    pub passed: bool,
    pub regressions: Vec<Concern>,
    /// What looks worse, but may not be.
    pub inconclusive: Vec<Concern>,
    /// The differences that keep the two from being tests of the same thing.
    pub unfair: Vec<Difference>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Concern {
    /// Of a figure, a population or a name, or of what tells how a result ended.
    pub key: String,
    pub reason: Reason,
    /// The same in words, which may change from one version to the next.
    pub text: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    /// It is worse by more than is allowed.
    Worse,
    /// It was zero, and now is not.
    Appeared,
    /// The second result does not have it.
    Missing,
    /// The second result failed, or did not reach its load.
    Failed,
    /// Chance, or the resolution of the figure, explains the change.
    Noise,
    FewSamples,
    BothFailed,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Judgement {
    Held,
    Regressed,
    Inconclusive,
}

impl Gate {
    pub(super) fn new(max_regression: f64, unfair: Vec<Difference>) -> Self {
        Self {
            max_regression,
            passed: true,
            regressions: Vec::new(),
            inconclusive: Vec::new(),
            unfair,
        }
    }

    fn add(&mut self, key: &str, reason: Reason, text: String) {
        let concerns = match reason.judgement() {
            Judgement::Regressed => &mut self.regressions,
            _ => &mut self.inconclusive,
        };
        let key = key.into();
        concerns.push(Concern { key, reason, text });
        self.passed = self.regressions.is_empty();
    }

    /// Judges how each ended.
    pub(super) fn judge_endings(&mut self, old: &Subject, new: &Subject) {
        let runs = old.own_run().zip(new.own_run());
        let has_new_fault = runs.is_some_and(|it| it.0.error.is_none() && it.1.error.is_some());
        if let Some(why) = &new.failure {
            match old.failure.is_none() || has_new_fault {
                true => self.add("passed", Reason::Failed, format!("it now fails: {why}")),
                false => self.add("passed", Reason::BothFailed, format!("both fail: {why}")),
            }
        }
        let Some((old, new)) = runs else { return };
        for (kind, load) in new.load.iter().filter(|it| !it.1.reached) {
            if old.load.get(kind).is_some_and(|it| it.reached) {
                let miss = match load.overshoot {
                    Some(excess) => format!("{} over", percent(excess)),
                    None => format!("{} short", percent(load.shortfall)),
                };
                let text = format!("this load was reached, and now is {miss}");
                self.add(&format!("load.{kind}.reached"), Reason::Failed, text);
            }
        }
    }

    /// For a population or a name that only the first has.
    pub(super) fn note_gone(&mut self, key: &str) {
        self.add(key, Reason::Missing, "it is gone".into());
    }

    /// `None` unless it is a headline figure that there is something to hold against.
    pub(super) fn judge_figure(
        &mut self,
        figure: &Figure,
        measures: [Option<&Measure>; 2],
    ) -> Option<Judgement> {
        let [before, after] = measures.map(|it| it.and_then(|it| Some((it.value, it.basis?))));
        let reason = match (before, after) {
            (Some(before), Some(after)) => reason_between(before, after, self.max_regression),
            (Some((0.0, Basis::Rate { .. })), None) => None,
            (Some((_, basis)), None) if basis.is_scant() => Some(Reason::FewSamples),
            (Some(_), None) => Some(Reason::Missing),
            (None, Some((share, Basis::Share { .. }))) if share > 0.0 => Some(Reason::Appeared),
            (None, _) => return None,
        };
        let Some(reason) = reason else {
            return Some(Judgement::Held);
        };
        self.add(&figure.key, reason, in_words(figure, reason));
        Some(reason.judgement())
    }

    /// One word on how it ended.
    pub fn status(&self) -> &'static str {
        if self.passed { "Passed" } else { "FAILED" }
    }

    /// Whether a pass says less than it seems to.
    pub fn has_doubts(&self) -> bool {
        !self.inconclusive.is_empty() || !self.unfair.is_empty()
    }

    pub fn conclusion(&self) -> String {
        let found = match self.regressions.len() {
            0 => "No regression".into(),
            count => counted(count as u64, "regression"),
        };
        let mut text = format!("{found}, with {} allowed.", percent(self.max_regression));
        if !self.inconclusive.is_empty() {
            text += &format!(" Inconclusive: {}.", self.inconclusive.len());
        }
        if !self.unfair.is_empty() {
            text += " The two results cannot be compared fairly.";
        }
        text
    }

    /// The lists that are not empty, the gravest first, each with its title. A row has a key and
    /// words.
    pub fn lists(&self) -> impl DoubleEndedIterator<Item = (&'static str, Vec<[String; 2]>)> {
        let rows = |all: &[Concern]| Vec::from_iter(all.iter().map(Concern::cells));
        let unfair = self.unfair.iter().map(|it| [it.key.clone(), it.change()]);
        let lists = [
            ("Regressions", rows(&self.regressions)),
            ("What makes the comparison unfair", unfair.collect()),
            ("Inconclusive", rows(&self.inconclusive)),
        ];
        lists.into_iter().filter(|it| !it.1.is_empty())
    }
}

/// `None` if the figure has held.
fn reason_between(before: (f64, Basis), after: (f64, Basis), limit: f64) -> Option<Reason> {
    let ((old, basis), (new, _)) = (before, after);
    let worse_by = match basis.is_better_higher() {
        true => old - new,
        false => new - old,
    };
    if worse_by <= old * (limit + ROUNDING) {
        return None;
    }
    let is_scant = match basis {
        Basis::Share { .. } if old == 0.0 => return Some(Reason::Appeared),
        // Few failures have a wide noise already, and few events may be the regression itself.
        Basis::Share { .. } | Basis::Search { .. } => false,
        Basis::Rate { .. } => basis.is_scant(),
        Basis::Latency { .. } => basis.is_scant() || after.1.is_scant(),
    };
    Some(if is_scant {
        Reason::FewSamples
    } else if new > 0.0 && worse_by <= noise::between(before, after) {
        Reason::Noise
    } else if old == 0.0 {
        Reason::Appeared
    } else {
        Reason::Worse
    })
}

fn in_words(figure: &Figure, reason: Reason) -> String {
    let [_, before, after, change] = figure.cells();
    let [before, after] = [(figure.before, before), (figure.after, after)]
        .map(|(value, shown)| value.map_or("no sample".into(), |_| shown));
    let change = figure.change.map(|_| format!(" ({change})"));
    let remark = match reason {
        Reason::Noise => ", which is within its noise",
        Reason::FewSamples => ", on too few samples",
        _ => "",
    };
    format!("{before} -> {after}{}{remark}", change.unwrap_or_default())
}

impl Concern {
    fn cells(&self) -> [String; 2] {
        [self.key.clone(), self.text.clone()]
    }
}

impl Reason {
    pub fn judgement(self) -> Judgement {
        match self {
            Self::Worse | Self::Appeared | Self::Missing | Self::Failed => Judgement::Regressed,
            Self::Noise | Self::FewSamples | Self::BothFailed => Judgement::Inconclusive,
        }
    }
}

impl Judgement {
    pub fn name(self) -> &'static str {
        ["held", "regressed", "inconclusive"][self as usize]
    }
}
