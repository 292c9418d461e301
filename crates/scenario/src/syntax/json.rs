//! The scenario that a result holds, into nodes.

use std::fs::File;
use std::path::Path;
use std::rc::Rc;

use freshet_base::error::{Error, Result};
use serde::Deserialize;
use serde_json::Value;

use super::saved::{ResultText, whole};
use super::{Node, Shape, Source};

/// More than in TOML, because a result spells out every key for every population.
const MAX_BYTES: u64 = 8 << 20;
const MAX_VALUES: u64 = 1 << 18;

/// `start` has been read from `file` already.
pub fn read(path: &Path, start: Vec<u8>, file: File) -> Result<Node> {
    #[derive(Deserialize)]
    struct Holder {
        scenario: Option<Value>,
    }

    let fail = |problem: String| Error::Usage(format!("{}: {problem}", path.display()));
    let size = file.metadata().map_or(0, |about| about.len());
    let text = ResultText::read(start, file, size).map_err(fail)?;
    if text.scenario.bytes > MAX_BYTES || text.scenario.values > MAX_VALUES {
        let problem = "a result's scenario may have at most 8 MiB and 262,144 values";
        return Err(fail(problem.into()));
    }
    let holder: Holder = serde_json::from_slice(&text.bytes)
        .map_err(|error| fail(format!("this is neither TOML nor a whole result: {error}")))?;
    let problem = "this JSON holds no `scenario`: give the result of one run or search, \
                   not a merged one, or a scenario in TOML";
    let scenario = holder.scenario.ok_or_else(|| fail(problem.into()))?;
    let name = format!("{}: scenario", path.display());
    convert(&scenario, Source::new(None, name))
}

/// The nodes have no place in a file, so paths stay relative to the folder that freshet runs in.
fn convert(value: &Value, source: Rc<Source>) -> Result<Node> {
    let inner = |value, key| convert(value, source.inner(None, key)?);
    let shape = match value {
        Value::Null => Shape::Unset,
        Value::String(text) => Shape::Text(text.clone()),
        Value::Number(number) if number.is_f64() => {
            let number = number.as_f64().unwrap_or_default();
            // With an exponent, because in 1.234 a person's point may mark thousands.
            Shape::Text(whole(number).map_or_else(|| format!("{number:e}"), |it| it.to_string()))
        }
        Value::Number(_) | Value::Bool(_) => Shape::Text(value.to_string()),
        Value::Array(items) => {
            Shape::List((items.iter().map(|it| inner(it, ""))).collect::<Result<_>>()?)
        }
        Value::Object(keys) => Shape::Table(
            (keys.iter())
                .map(|(key, it)| Ok((key.clone(), inner(it, key)?)))
                .collect::<Result<_>>()?,
        ),
    };
    Ok(Node { shape, source })
}
