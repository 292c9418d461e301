//! The differences that keep two results from being tests of the same thing.

use super::subject::Subject;
use super::{Difference, pairs};
use crate::search::Ending;

/// A path, a TCP or a version that differs is what a comparison is for, so none of those is here.
pub fn unfair(subjects: [&Subject; 2], differences: &[Difference]) -> Vec<Difference> {
    let mut unfair = asked(subjects);
    let [before, after] = subjects.map(|it| it.interrupted);
    if before != after {
        unfair.push(Difference {
            key: "interrupted".into(),
            before: Some(before.to_string()),
            after: Some(after.to_string()),
        });
    }
    let settings = differences.iter().filter(|it| is_unfair(it, subjects));
    settings.cloned().chain(unfair).collect()
}

/// The loads of two runs. A merged result's is the sum, which no scenario of its parts has.
fn asked(subjects: [&Subject; 2]) -> Vec<Difference> {
    let [Some(old), Some(new)] = subjects.map(Subject::own_run) else {
        return Vec::new();
    };
    let each = pairs(&old.load, &new.load).filter_map(|(kind, old, new)| {
        let [before, after] = [old, new].map(|it| it.map(|it| it.asked));
        // Shards' rates need not add up to the last digit.
        let is_same = (before.zip(after)).is_some_and(|(a, b)| (a - b).abs() <= a.abs() * 1e-9);
        (!is_same).then(|| Difference {
            key: format!("load.{kind}"),
            before: before.map(|it| it.to_string()),
            after: after.map(|it| it.to_string()),
        })
    });
    each.collect()
}

fn is_unfair(difference: &Difference, subjects: [&Subject; 2]) -> bool {
    let key = difference.key.as_str();
    let is_in_both = difference.before.is_some() && difference.after.is_some();
    let mut searches = subjects.into_iter().flat_map(|it| &it.search);
    let mut runs = subjects.into_iter().flat_map(Subject::own_run);
    match key.split_once('.').unwrap_or((key, "")) {
        ("simulated" | "phases", _) => true,
        // The load that a search varies is only where it starts.
        ("load", kind) => {
            !searches.any(|it| it.vary.name() == kind) && !runs.any(|it| it.load.contains_key(kind))
        }
        ("population", own) => own.contains(".workload.") || own.ends_with(".weight"),
        ("machine", "cpu") => is_in_both,
        ("thresholds", _) => searches.next().is_some(),
        ("search", "max") => searches.any(|it| it.ending == Ending::MaxPassed),
        _ => false,
    }
}
