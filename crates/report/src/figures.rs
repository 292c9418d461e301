//! Numbers as a person reads them: the plain ones, and those that only a result has.

pub use freshet_base::figures::*;
use freshet_scenario::{Level, Variable};
use freshet_stats::Percentiles;

fn rate(value: f64) -> String {
    match value < 100.0 {
        true => rounded(value),
        false => exact(value.round() as u64),
    }
}

/// `4,978 per second of 8,000`, and the like for the other kinds of load.
pub fn load_of(variable: Variable, achieved: f64, asked: f64) -> String {
    match variable {
        Variable::Rate | Variable::RequestRate => {
            format!("{} per second of {}", rate(achieved), rate(asked))
        }
        Variable::Connections => format!("{} of {}", exact(achieved as u64), exact(asked as u64)),
        Variable::Bandwidth => format!("{} of {}", bit_rate(achieved), bit_rate(asked)),
    }
}

/// An amount of load, with its unit.
pub fn load(variable: Variable, value: f64) -> String {
    match variable {
        Variable::Rate => format!("{} connections/s", rate(value)),
        Variable::RequestRate => format!("{} requests/s", rate(value)),
        Variable::Connections => counted(value as u64, "connection"),
        Variable::Bandwidth => bit_rate(value),
    }
}

/// Each kind that it has.
pub fn level(level: &Level) -> String {
    let each = Variable::ALL.map(|kind| Some(load(kind, level.get(kind)?)));
    each.into_iter().flatten().collect::<Vec<_>>().join(" and ")
}

/// A figure in one of the units that results name.
pub fn in_unit(unit: &str, value: f64) -> String {
    match unit {
        "share" => percent(value),
        "us" => micros(value),
        "bps" => bit_rate(value),
        "per_second" => rounded(value) + "/s",
        "bytes" => bytes(value as u64),
        _ => exact(value as u64),
    }
}

/// The least value and the percentiles, by name.
pub fn spread(samples: &Percentiles) -> [(&'static str, u64); 6] {
    [
        ("min", samples.min),
        ("p50", samples.p50),
        ("p90", samples.p90),
        ("p99", samples.p99),
        ("p999", samples.p999),
        ("max", samples.max),
    ]
}
