//! The results of runs that were side by side, as one.

mod caveats;
mod series;
mod shards;

use std::collections::HashMap;

use freshet_base::error::{Error, Result};
use freshet_scenario::{Level, Metric, Role, Threshold};
use freshet_stats::Asked;

use super::demand::Demand;
use super::origin::{Origin, Versions};
use super::read::{MAX_WEIGHT, weight};
use super::result::Part;
use super::side::Side;
use super::steps;
use super::text::plain;
use super::thresholds::{Check, SERVER};
use super::verdict::Verdict;
use super::{Report, json};

/// A result, with the name of its file.
pub type Named = (String, Report);

/// `dpdk` is the version that this freshet was built with.
pub fn merge(mut runs: Vec<Named>, dpdk: &str) -> Result<Report> {
    // One shard alone is a group from which the others are missing.
    if let [(_, only)] = &runs[..]
        && only.origin.shard.is_none_or(|shard| shard.count == 1)
    {
        return Ok(runs.remove(0).1);
    }
    runs.sort_by_key(|(_, run)| {
        (
            run.side.role == Role::Server,
            run.origin.shard.map(|it| it.index),
        )
    });
    let parts: Vec<Part> = runs.iter().flat_map(parts_of).collect();
    require_mergeable(&runs, &parts)?;
    let missing_shards = shards::missing(&parts)?;

    let reports = || runs.iter().map(|(_, report)| report);
    let mut server = side(reports(), Role::Server);
    let leading = side(reports(), Role::Client).or_else(|| server.take());
    let (Some(leading), Some(first)) = (leading, reports().next()) else {
        return Err(refusal("name a result".into()));
    };
    let role = leading.role;
    let timed = reports().filter(|it| it.side.role == role);
    let mut merged = Report {
        format: first.format,
        interrupted: timed.clone().any(|it| it.interrupted),
        passed: false,
        seconds: timed.clone().map(|it| it.seconds).fold(0.0, f64::max),
        verdict: Verdict::default(),
        load: Default::default(),
        thresholds: Vec::new(),
        devices: reports().flat_map(|it| it.devices.clone()).collect(),
        notes: caveats::notes(&parts),
        error: errors(&runs),
        origin: Origin {
            shard: None,
            started_at: timed
                .clone()
                .filter_map(|it| it.origin.started_at.clone())
                .min(),
            versions: Versions::new(dpdk),
            machine: None,
            scenario: serde_json::Value::Null,
            ..first.origin.clone()
        },
        side: leading,
        server,
        steps: Vec::new(),
        changes: timed.clone().flat_map(|it| it.changes.clone()).collect(),
        parts,
        missing_shards,
        series: series::merge(reports().map(|it| &it.series[..]).collect()),
        traces: reports().flat_map(|it| it.traces.clone()).collect(),
    };
    add_varied_loads(&mut merged, timed);
    merged.thresholds = thresholds(&merged, reports());
    merged.judge();
    if let Some(verdict) = verdict_of_unlike_loads(&merged) {
        merged.verdict = verdict;
    }
    Ok(merged)
}

/// `runs` are those of the side that `merged` describes first.
fn add_varied_loads<'a>(merged: &mut Report, runs: impl Iterator<Item = &'a Report> + Clone) {
    if merged.side.sustain.asked.is_none() {
        return;
    }
    let asked = |run: &Report| Asked::from(Level::from_fn(|kind| run.demand().get(kind)));
    merged.side.sustain.asked = runs.clone().map(asked).reduce(Asked::with);
    merged
        .changes
        .sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
    let mut all = runs.map(|it| &it.steps);
    merged.steps = all.next().cloned().unwrap_or_default();
    let mut most = merged.steps.len();
    for steps in all {
        let pairs = merged.steps.iter().zip(steps);
        let alike = pairs
            .take_while(|(a, b)| a.start_seconds == b.start_seconds)
            .count();
        merged.steps.truncate(alike);
        (merged.steps.iter_mut().zip(steps)).for_each(|(sum, more)| sum.add(more, &merged.side));
        most = most.max(steps.len());
    }
    if merged.steps.len() < most {
        merged.notes.push(format!(
            "the steps from step {} on are left out, because not every run began them at one time",
            merged.steps.len() + 1
        ));
    }
}

fn refusal(problem: String) -> Error {
    Error::Usage(plain(&problem))
}

fn parts_of((file, report): &Named) -> Vec<Part> {
    if !report.parts.is_empty() {
        return report.parts.clone();
    }
    vec![Part {
        file: file.clone(),
        role: report.side.role,
        passed: report.passed,
        seconds: report.seconds,
        sustain_seconds: report.side.sustain.seconds,
        verdict: report.verdict.clone(),
        notes: report.notes.clone(),
        origin: report.origin.clone(),
    }]
}

fn require_mergeable(runs: &[Named], parts: &[Part]) -> Result<()> {
    let mut seen = HashMap::new();
    for part in parts {
        let (first, b) = (&parts[0], &part.file);
        if let Some(a) = seen.insert(json::text(&(&part.origin, part.seconds)), b) {
            let shard = (part.origin.shard).map(|it| format!(", so shard {it} is repeated"));
            let shard = shard.unwrap_or_default();
            return Err(refusal(format!(
                "{a} and {b} are the same run{shard}: give it once, and not also within a \
                 merged result"
            )));
        }
        if first.origin.simulated != part.origin.simulated {
            return Err(refusal(format!(
                "of {} and {b}, one ran in virtual time and one did not: to set them side by \
                 side, use --compare",
                first.file
            )));
        }
    }
    match runs.iter().map(|(_, run)| weight(run)).sum::<f64>() < MAX_WEIGHT {
        true => Ok(()),
        false => Err(refusal("these results' counts are too large to add".into())),
    }
}

fn side<'a>(reports: impl Iterator<Item = &'a Report>, role: Role) -> Option<Side> {
    let mut sides = reports.flat_map(Report::sides).filter(|it| it.role == role);
    let mut sum = sides.next()?.clone();
    sides.for_each(|side| sum.add(side));
    Some(sum)
}

fn errors(runs: &[Named]) -> Option<String> {
    let named = |(file, run): &Named| Some(format!("{file}: {}", run.error.as_ref()?));
    let errors: Vec<String> = runs.iter().filter_map(named).collect();
    (!errors.is_empty()).then(|| errors.join("; "))
}

/// Least rates add up, as shards have shared them out. Of other limits the strictest holds.
fn thresholds<'a>(merged: &Report, reports: impl Iterator<Item = &'a Report>) -> Vec<Check> {
    let sides = merged
        .sides()
        .map(|it| (it, merged.demand_of(it.role).map(|all| all.as_asked_of(it))));
    let sides: Vec<_> = sides.collect();
    let (mut checks, mut places) = (Vec::<Check>::new(), HashMap::new());
    for report in reports {
        for mut check in report.thresholds.iter().cloned() {
            if report.side.role != merged.side.role {
                check.key.insert_str(0, SERVER);
            }
            let place = *places.entry(check.key.clone()).or_insert(checks.len());
            let can_join = judge(&sides, merged, &check).is_some();
            match checks.get_mut(place).filter(|_| can_join) {
                Some(joint) if check.is_floor() => joint.limit += check.limit,
                Some(joint) => joint.limit = joint.limit.min(check.limit),
                None => checks.push(check),
            }
        }
    }
    // What cannot be measured on the whole stays as its run judged it.
    let judged = |check| judge(&sides, merged, &check).unwrap_or(check);
    checks.into_iter().map(judged).collect()
}

/// `sides` are the merged result's, each with what was asked of it.
fn judge(sides: &[(&Side, Option<Demand>)], merged: &Report, check: &Check) -> Option<Check> {
    let &(side, demand) = sides.get(usize::from(check.key.starts_with(SERVER)))?;
    let (metric, demand) = (check.metric()?, demand?);
    if let Metric::Deviation(variable) = metric {
        demand.get(variable)?;
    }
    if let Some((index, _)) = Threshold::split_step(check.key.trim_start_matches(SERVER)) {
        (merged.steps.get(index)).filter(|_| !check.key.starts_with(SERVER))?;
    }
    let threshold = Threshold {
        key: check.key.clone(),
        metric,
        limit: check.limit,
    };
    Some(steps::check(&threshold, &demand, side, merged))
}

/// A rate and a number of connections have no sum, so each run's own verdict stands.
fn verdict_of_unlike_loads(merged: &Report) -> Option<Verdict> {
    let parts = || (merged.parts.iter()).filter(|it| it.role == merged.side.role);
    let shared = merged.demand().kinds();
    parts().find(|it| Demand::of(&it.origin).kinds() != shared)?;
    let short = parts().find(|it| it.verdict.reached == Some(false));
    let each = parts().map(|it| format!("{}: {}", it.file, it.verdict.text));
    Some(Verdict {
        reached: Some(short.is_none()),
        limit: short.and_then(|it| it.verdict.limit),
        text: each.fold(
            "The runs asked for different kinds of load.".into(),
            |all, it| all + " " + &it,
        ),
    })
}
