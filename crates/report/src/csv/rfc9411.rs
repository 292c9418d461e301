//! A row for each case of RFC 9411's tests.

use serde_json::{Value, json};

use super::{Row, row, text};
use crate::rfc9411::{CaseResult, Figures, Qualification, TestResult, Times};

pub fn cases(report: &Qualification) -> (Vec<String>, Vec<Row>) {
    let times = Some(Times {
        min: 0.0,
        mean: 0.0,
        max: 0.0,
    });
    let every = Figures {
        ttfb_ms: times,
        ttlb_ms: times,
        ..Figures::default()
    };
    let first = "test case object_bytes suite target outcome limited_by".split(' ');
    let columns = first.map(String::from).chain(figures(&every).into_keys());
    (columns.collect(), report.cases().map(case).collect())
}

fn cell(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(words) => text(words),
        number => number.to_string(),
    }
}

fn case((test, case): (&TestResult, &CaseResult)) -> Row {
    let mut cells = row([
        ("test", text(&test.section)),
        ("case", text(&case.id)),
        ("object_bytes", cell(&json!(case.object_bytes))),
        ("suite", cell(&json!(case.suite))),
        ("target", cell(&json!(case.target))),
        ("outcome", cell(&json!(case.outcome))),
        ("limited_by", cell(&json!(case.limited_by))),
    ]);
    cells.extend(case.result.iter().flat_map(figures));
    cells
}

/// By their keys, with `_min` and the like after those of times.
fn figures(figures: &Figures) -> Row {
    let mut cells = Row::new();
    for (key, value) in json!(figures).as_object().into_iter().flatten() {
        match value.as_object() {
            Some(parts) => cells.extend(
                parts
                    .iter()
                    .map(|it| (format!("{key}_{}", it.0), cell(it.1))),
            ),
            None => cells.extend([(key.clone(), cell(value))]),
        }
    }
    cells
}
