//! Two results side by side. Scripts depend on every key here.

mod fairness;
mod gate;
mod measures;
mod noise;
mod subject;

use std::collections::HashSet;

use freshet_base::error::{Error, Result};
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::gate::{Concern, Gate, Judgement, Reason};
use self::measures::{GOODPUT, Group, Measure, SEARCH, Scope};
use self::subject::Subject;
use super::json::FORMAT;
use super::text::plain;
use super::{Report, Saved};
use crate::figures::{in_unit, percent, ratio};

/// What `freshet report --compare` found.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Comparison {
    #[schemars(extend("const" = FORMAT))]
    pub format: u32,
    /// The first file's name.
    pub before: String,
    /// The second file's name.
    pub after: String,
    #[serde(flatten)]
    pub gate: Option<Gate>,
    /// The figures that are above zero in either, and the goodput.
    pub comparison: Vec<Figure>,
    /// Where the scenarios, versions and machines differ.
    pub differences: Vec<Difference>,
    /// For the charts: the runs, or the best trials of the searches.
    #[serde(skip)]
    pub runs: [Option<Report>; 2],
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Figure {
    /// Its dotted key in a result. Those under `shares`, and a population's rates, are worked out.
    pub key: String,
    /// `count`, `bytes`, `share`, `us`, `bps` or `per_second`.
    pub unit: String,
    /// Null where there is no sample.
    pub before: Option<f64>,
    pub after: Option<f64>,
    /// As a share of `before`: 0.1 is 10% more. Null if that is zero or either is null.
    pub change: Option<f64>,
    /// Only with `--max-regression`, for a headline figure.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub judgement: Option<Judgement>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Difference {
    pub key: String,
    /// Null where the key is not set.
    pub before: Option<String>,
    pub after: Option<String>,
}

impl Comparison {
    pub fn new(before: (String, Saved), after: (String, Saved)) -> Result<Self> {
        Self::judged(before, after, None)
    }

    /// With `max_regression`, it fails if `after` is worse than `before` by more than that share.
    pub fn judged(
        before: (String, Saved),
        after: (String, Saved),
        max_regression: Option<f64>,
    ) -> Result<Self> {
        let is_single = |it: &&(String, Saved)| matches!(it.1, Saved::Run(_) | Saved::Search(_));
        if let Some((file, _)) = [&before, &after].into_iter().find(|it| !is_single(it)) {
            let cure = "compare two of their trials, or their tables from --csv";
            let problem =
                format!("{file} is neither a run nor a search: for reports of RFC 9411, {cure}");
            return Err(Error::Usage(plain(&problem)));
        }
        let (old, new) = (Subject::of(before.1), Subject::of(after.1));
        if old.kind != new.kind {
            return Err(Error::Usage(plain(&format!(
                "{} is {} and {} is {}: compare two of a kind",
                before.0, old.kind, after.0, new.kind
            ))));
        }
        let differences = differences(&old, &new);
        let mut gate = max_regression.map(|limit| {
            let mut gate = Gate::new(limit, fairness::unfair([&old, &new], &differences));
            gate.judge_endings(&old, &new);
            gate
        });
        let comparison = figures(&old, &new, gate.as_mut());
        Ok(Self {
            format: FORMAT,
            before: before.0,
            after: after.0,
            gate,
            comparison,
            differences,
            runs: [old.run, new.run],
        })
    }

    /// Without a gate it always has.
    pub fn passed(&self) -> bool {
        self.gate.as_ref().is_none_or(|gate| gate.passed)
    }

    pub fn summary(&self) -> String {
        let lengths = self.comparison.iter().map(|it| it.key.chars().count());
        let width = lengths.max().unwrap_or(0).clamp(38, 100);
        let row = |[key, before, after, change]: [String; 4]| {
            format!("{key:width$} {before:>14} {after:>14} {change:>10}")
        };
        let mut lines = vec![
            format!("before: {}", self.before),
            format!("after:  {}", self.after),
            String::new(),
            row(["", "before", "after", "change"].map(String::from)),
        ];
        for figure in &self.comparison {
            let judgement = figure.judgement.map(|it| format!("  {}", it.name()));
            lines.push(row(figure.cells()) + &judgement.unwrap_or_default());
        }
        if !self.differences.is_empty() {
            lines.extend([String::new(), "What differs".into()]);
        }
        for difference in &self.differences {
            lines.push(format!("  {}: {}", difference.key, difference.change()));
        }
        if let Some(gate) = &self.gate {
            // The end of a log is what is read first.
            for (title, rows) in gate.lists().rev() {
                lines.extend([String::new(), title.into()]);
                lines.extend(rows.iter().map(|[key, text]| format!("  {key}: {text}")));
            }
            let conclusion = format!("{}: {}", gate.status(), gate.conclusion());
            lines.extend([String::new(), conclusion]);
        }
        let lines: Vec<String> = lines.iter().map(|line| plain(line)).collect();
        lines.join("\n")
    }
}

/// Those worth showing. The gate judges the others too.
fn figures(old: &Subject, new: &Subject, mut gate: Option<&mut Gate>) -> Vec<Figure> {
    let scope = Scope::of([old, new]);
    let [old_best, new_best] = [old, new].map(|it| it.search.as_ref().map(|it| it.best));
    let [old, new] = [old, new].map(|it| measures::groups(it, &scope));
    let (mut figures, nothing) = (Vec::new(), Group::default());
    for (prefix, old, new) in pairs(&old, &new) {
        // A trial of a higher load may well be slower.
        let is_judged = prefix == SEARCH || old_best == new_best;
        let mut gate = gate.as_deref_mut().filter(|_| is_judged);
        // What is gone is one regression, not one for each figure.
        if let Some(gate) = gate.take_if(|_| new.is_none()) {
            gate.note_gone(prefix.strip_suffix('.').unwrap_or("trials"));
        }
        let [old, new] = [old, new].map(|it| &it.unwrap_or(&nothing).0);
        for (key, old, new) in pairs(old, new) {
            let mut figure = Figure::new(format!("{prefix}{key}"), old, new);
            figure.judgement = (gate.as_mut()).and_then(|it| it.judge_figure(&figure, [old, new]));
            let is_telling = [old, new].iter().flatten().any(|it| it.value > 0.0);
            if is_telling || figure.key == GOODPUT {
                figures.push(figure);
            }
        }
    }
    figures
}

fn differences(old: &Subject, new: &Subject) -> Vec<Difference> {
    // A device or a population that only one has is one difference, not one for each key.
    let lone = pairs(&old.settings, &new.settings).filter(|it| it.1.xor(it.2).is_some());
    let lone: HashSet<&str> = lone.map(|it| it.0).collect();
    let difference = |(key, old, new): Pair<'_, String>| {
        let mut tables = key.match_indices('.').map(|(end, _)| &key[..end]);
        let is_within = tables.any(|table| lone.contains(table));
        (old != new && !is_within).then(|| Difference {
            key: key.into(),
            before: old.cloned(),
            after: new.cloned(),
        })
    };
    let all = pairs(&old.settings, &new.settings);
    all.filter_map(difference).collect()
}

impl Figure {
    fn new(key: String, old: Option<&Measure>, new: Option<&Measure>) -> Self {
        let (before, after) = (old.map(|it| it.value), new.map(|it| it.value));
        let both = before.filter(|it| *it > 0.0).zip(after);
        Self {
            key,
            unit: old.or(new).map_or("", |it| it.unit).into(),
            before,
            after,
            change: both.map(|(before, after)| ratio(after - before, before)),
            judgement: None,
        }
    }

    /// The key, both figures and the change, for people.
    pub fn cells(&self) -> [String; 4] {
        let show = |it: Option<f64>| it.map_or("-".into(), |it| in_unit(&self.unit, it));
        let change = self
            .change
            .map(|change| match (change * 1e4).round() / 1e4 {
                0.0 => "0%".into(),
                less @ ..0.0 => format!("-{}", percent(-less)),
                more => format!("+{}", percent(more)),
            });
        let (before, after) = (show(self.before), show(self.after));
        [
            self.key.clone(),
            before,
            after,
            change.unwrap_or("-".into()),
        ]
    }
}

impl Difference {
    pub fn cells(&self) -> [String; 3] {
        let show = |it: &Option<String>| it.clone().unwrap_or("not set".into());
        [self.key.clone(), show(&self.before), show(&self.after)]
    }

    /// Both values, for people.
    pub fn change(&self) -> String {
        let [_, before, after] = self.cells();
        format!("{before} -> {after}")
    }
}

type Pair<'a, T> = (&'a str, Option<&'a T>, Option<&'a T>);

/// Every key of either, with what each has for it.
fn pairs<'a, T>(
    old: &'a IndexMap<String, T>,
    new: &'a IndexMap<String, T>,
) -> impl Iterator<Item = Pair<'a, T>> {
    let added = new.keys().filter(|key| !old.contains_key(*key));
    (old.keys().chain(added)).map(|key| (key.as_str(), old.get(key), new.get(key)))
}

#[cfg(test)]
mod tests;
