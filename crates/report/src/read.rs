//! A result from a file, which anyone may have written.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use freshet_base::error::{Error, Result};
use freshet_engine::memory;
use freshet_scenario::{ResultText, Shard, Step, is_json, with_plain_counts};
use freshet_stats::Series;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::error::Category;

use super::json::FORMAT;
use super::text::plain;
use super::{Report, Saved};
use crate::figures;

/// While all the figures together stay below this, no sum of them overflows.
pub const MAX_WEIGHT: f64 = (1u64 << 63) as f64;

/// The memory that a result may take: so many copies of its text, and this for each value, as
/// measured on lists of small tables.
const COPIES: u64 = 4;
const VALUE_BYTES: u64 = 400;

const FOREIGN: &str = "this is not a result: give a file that freshet's --json wrote";

type Problem<T> = std::result::Result<T, String>;

/// `-` is standard input.
pub fn read(path: &Path) -> Result<Saved> {
    let fail = |problem: String| format!("{}: {problem:.400}", path.display());
    (contents(path).and_then(|bytes| parse(&bytes)))
        .map_err(|problem| Error::Usage(plain(&fail(problem))))
}

fn contents(path: &Path) -> Problem<Vec<u8>> {
    let unreadable = |error| format!("cannot read the result: {error}");
    let (mut source, size): (Box<dyn Read>, _) = match path == Path::new("-") {
        true => (Box::new(std::io::stdin()), 0),
        false => {
            let file = File::open(path).map_err(unreadable)?;
            let size = file.metadata().map_err(unreadable)?.len();
            (Box::new(file), size)
        }
    };
    // A glance first, because a stream of something else may never end.
    let mut start = Vec::new();
    ((&mut source).take(4096).read_to_end(&mut start)).map_err(unreadable)?;
    if start.is_empty() {
        return Err("this is empty: the run may not have finished".into());
    }
    if !is_json(&start) {
        return Err(FOREIGN.into());
    }
    let text = ResultText::read(start, source, size)?;
    // Traces are most of a large result, and are read straight into compact records.
    let loose = text.scenario.values + text.rest.values;
    let need = COPIES * text.bytes.len() as u64 + VALUE_BYTES * loose;
    match memory::check(memory::Tables::exactly(need), 0, 0) {
        Ok(()) => Ok(text.bytes),
        Err(_) => Err(format!(
            "not enough memory: this may take {} to read",
            figures::memory(need)
        )),
    }
}

/// The keys that say what a file is. They are read first, because another format has other keys.
#[derive(Deserialize)]
struct Label {
    format: Option<Value>,
    totals: Option<IgnoredAny>,
    trials: Option<IgnoredAny>,
    comparison: Option<IgnoredAny>,
    tests: Option<IgnoredAny>,
    second: Option<IgnoredAny>,
}

pub fn parse(bytes: &[u8]) -> Problem<Saved> {
    parse_as_written(bytes).or_else(|problem| {
        let plain = with_plain_counts(bytes).filter(|plain| plain != bytes);
        parse_as_written(&plain.ok_or(problem)?)
    })
}

fn parse_as_written(bytes: &[u8]) -> Problem<Saved> {
    let mut start = serde_json::Deserializer::from_slice(bytes);
    let label = Label::deserialize(&mut start).map_err(damaged)?;
    let saved = match label.format.as_ref().and_then(Value::as_u64) {
        _ if label.second.is_some() => {
            return Err("this is the stream of --json-lines: give the file of --json".into());
        }
        Some(format) if format > FORMAT.into() => {
            return Err(format!(
                "this is format {format}, and this freshet reads format {FORMAT}: use a later one"
            ));
        }
        None | Some(0) => return Err(FOREIGN.into()),
        _ if label.totals.is_some() => Saved::Run(serde_json::from_slice(bytes).map_err(damaged)?),
        _ if label.trials.is_some() => {
            Saved::Search(serde_json::from_slice(bytes).map_err(damaged)?)
        }
        _ if label.tests.is_some() => {
            Saved::Rfc9411(serde_json::from_slice(bytes).map_err(damaged)?)
        }
        _ if label.comparison.is_some() => {
            return Err("this is a comparison: give the results that it was made from".into());
        }
        _ => return Err(FOREIGN.into()),
    };
    match &saved {
        Saved::Run(report) => check(report)?,
        Saved::Search(search) => search.trials.iter().try_for_each(|it| check(&it.result))?,
        Saved::Rfc9411(it) => {
            require_bearable(weight_of(&(&it.tests, &it.reference, &it.applications)))?
        }
        Saved::Comparison(_) => {}
    }
    Ok(saved)
}

fn damaged(error: serde_json::Error) -> String {
    match error.classify() {
        Category::Eof => "this is cut short, so it is no whole result: copy it again".into(),
        _ => format!("this is damaged, or is not a result: {error}"),
    }
}

/// Refuses what no run can have measured, and arithmetic could not bear.
fn check(report: &Report) -> Problem<()> {
    let origins = report.parts.iter().map(|part| &part.origin);
    for shard in origins.chain([&report.origin]).filter_map(|it| it.shard) {
        if !(1..=shard.count).contains(&shard.index) || shard.count > Shard::MAX_COUNT {
            return Err(format!("this is damaged: there is no shard {shard}"));
        }
    }
    if (report.server.as_ref()).is_some_and(|server| server.role == report.side.role) {
        return Err("this is damaged: both of its sides have the same role".into());
    }
    if report.series.len() > 2 * Series::MAX_RECORDS {
        return Err("this is damaged: its series is longer than any run keeps".into());
    }
    if report.steps.len() > Step::MAX {
        return Err("this is damaged: it has more steps than any run".into());
    }
    require_bearable(weight(report))
}

pub fn require_bearable(weight: f64) -> Problem<()> {
    match weight < MAX_WEIGHT {
        true => Ok(()),
        false => Err("this is damaged: it has a figure that no run can measure".into()),
    }
}

/// The sum of the figures that are ever added up. It is infinite if one is negative.
pub fn weight(report: &Report) -> f64 {
    let series: f64 = report.series.iter().map(weight_of).sum();
    let sides: f64 = report.sides().map(weight_of).sum();
    let others = (
        report.seconds,
        &report.thresholds,
        &report.steps,
        &report.changes,
    );
    series + sides + weight_of(&others)
}

pub fn weight_of(figures: &impl Serialize) -> f64 {
    fn sum(value: &Value) -> f64 {
        match value {
            Value::Number(it) => it.as_f64().filter(|it| *it >= 0.0).unwrap_or(f64::INFINITY),
            Value::Array(items) => items.iter().map(sum).sum(),
            Value::Object(keys) => keys.values().map(sum).sum(),
            _ => 0.0,
        }
    }
    serde_json::to_value(figures).map_or(f64::INFINITY, |value| sum(&value))
}
