//! The scenario that a result holds, into nodes.

use std::io::Read;
use std::path::Path;

use serde::Deserialize;
use serde_json::Value;

use super::{Node, Shape, Source};
use crate::error::{Error, Result};

/// The most that is read of a result.
pub const MAX_RESULT_BYTES: u64 = 512 << 20;

/// Whether a file that begins so is JSON. TOML never begins with a brace.
pub fn is_json(start: &[u8]) -> bool {
    start.trim_ascii_start().starts_with(b"{")
}

pub fn read(path: &Path, content: impl Read) -> Result<Node> {
    #[derive(Deserialize)]
    struct Holder {
        scenario: Option<Value>,
    }

    let fail = |problem: String| Error::Usage(format!("{}: {problem}", path.display()));
    let content = std::io::BufReader::new(content.take(MAX_RESULT_BYTES));
    let holder: Holder = serde_json::from_reader(content)
        .map_err(|error| fail(format!("this is neither TOML nor a whole result: {error}")))?;
    let problem = "this JSON holds no `scenario`: give the result of one run or search, \
                   not a merged one, or a scenario in TOML";
    let scenario = holder.scenario.ok_or_else(|| fail(problem.into()))?;
    Ok(convert(&scenario, format!("{}: scenario", path.display())))
}

/// The nodes have no place in a file, so paths stay relative to the folder that freshet runs in.
fn convert(value: &Value, name: String) -> Node {
    let shape = match value {
        Value::Null => Shape::Unset,
        Value::String(text) => Shape::Text(text.clone()),
        // With an exponent, because in 1.234 a person's point may mark thousands.
        Value::Number(number) if number.is_f64() => {
            Shape::Text(format!("{:e}", number.as_f64().unwrap_or_default()))
        }
        Value::Number(_) | Value::Bool(_) => Shape::Text(value.to_string()),
        Value::Array(items) => {
            Shape::List(items.iter().map(|it| convert(it, name.clone())).collect())
        }
        Value::Object(keys) => Shape::Table(
            (keys.iter())
                .map(|(key, it)| (key.clone(), convert(it, format!("{name}.{key:.64}"))))
                .collect(),
        ),
    };
    let source = Source::new(None, name);
    Node { shape, source }
}
