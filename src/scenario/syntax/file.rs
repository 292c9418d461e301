//! TOML into nodes that know their lines.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::rc::Rc;

use toml::de::{DeTable, DeValue};

use super::{Node, Shape, Source, encoding, quote};
use crate::error::{Error, Result};

pub const MAX_BYTES: u64 = 1 << 20;

pub fn read(path: &Path) -> Result<Node> {
    let fail = |problem: String| Error::Usage(format!("{}: {problem}", path.display()));
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| fail(format!("cannot read the scenario: {error}")))?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(fail("a scenario may be at most 1 MiB".into()));
    }
    parse(path, &bytes)
}

pub fn parse(path: &Path, bytes: &[u8]) -> Result<Node> {
    let path: Rc<Path> = path.into();
    let at = |line| Source::new(Some((path.clone(), line)), String::new());
    let text = encoding::decode(bytes)
        .map_err(|line| at(line).error("this is not Unicode text: save the file as UTF-8"))?;
    let text = quote_bare_quantities(&text);
    let lines = Lines::new(&text);
    let table = DeTable::parse(&text).map_err(|error| {
        let line = lines.number(error.span().map_or(0, |span| span.start));
        let shown = quote(text.lines().nth(line - 1).unwrap_or("").trim());
        at(line).error(format!("{shown} is not valid TOML: {}", error.message()))
    })?;
    let place = |offset| Some((path.clone(), lines.number(offset)));
    let table = DeValue::Table(table.into_inner());
    Ok(convert(&table, String::new(), 0, &place))
}

/// A list, a table or a quoted string in TOML's syntax. `None` if `text` is none of these.
pub fn inline_value(name: &str, text: &str) -> Option<Node> {
    let value = DeValue::parse(text).ok()?.into_inner();
    (value.is_array() || value.is_table() || value.is_str())
        .then(|| convert(&value, name.into(), 0, &|_| None))
}

type Place<'a> = &'a dyn Fn(usize) -> Option<(Rc<Path>, usize)>;

fn convert(value: &DeValue<'_>, name: String, offset: usize, place: Place<'_>) -> Node {
    let shape = match value {
        DeValue::String(text) => Shape::Text(text.to_string()),
        DeValue::Boolean(switch) => Shape::Text(switch.to_string()),
        DeValue::Datetime(time) => Shape::Text(time.to_string()),
        DeValue::Float(number) => Shape::Text(number.as_str().into()),
        DeValue::Integer(number) => Shape::Text(
            i128::from_str_radix(number.as_str(), number.radix())
                .map_or_else(|_| number.to_string(), |number| number.to_string()),
        ),
        DeValue::Array(items) => Shape::List(
            (items.iter())
                .map(|item| convert(item.get_ref(), name.clone(), item.span().start, place))
                .collect(),
        ),
        DeValue::Table(table) => Shape::Table(
            (table.iter())
                .map(|(key, item)| {
                    let dot = if name.is_empty() { "" } else { "." };
                    let name = format!("{name}{dot}{:.64}", key.get_ref());
                    let node = convert(item.get_ref(), name, key.span().start, place);
                    (key.get_ref().to_string(), node)
                })
                .collect(),
        ),
    };
    let source = Source::new(place(offset), name);
    Node { shape, source }
}

/// Puts the quotes that TOML wants around a value such as `10K` or `1.5 Gbps`. Only a line that
/// TOML refuses is changed.
fn quote_bare_quantities(text: &str) -> String {
    let lines = Lines::new(text);
    let refused: BTreeSet<usize> = (DeTable::parse_recoverable(text).1.iter())
        .filter_map(|error| Some(lines.number(error.span()?.start)))
        .collect();
    let mend = |(index, line): (usize, &str)| {
        let quoted = refused.contains(&(index + 1)).then(|| with_quotes(line));
        quoted.flatten().unwrap_or_else(|| line.into()) + "\n"
    };
    text.lines().enumerate().map(mend).collect()
}

fn with_quotes(line: &str) -> Option<String> {
    let (key, value) = line.split('#').next()?.split_once('=')?;
    let value = value.trim();
    let bare = value.starts_with(|c: char| c.is_ascii_digit())
        && !value.contains(['"', '\'', '\\', '[', ']', '{', '}', '='])
        && DeValue::parse(value).is_err();
    bare.then(|| format!("{key}= \"{value}\""))
}

/// The offsets at which lines end.
struct Lines(Vec<usize>);

impl Lines {
    fn new(text: &str) -> Self {
        let inner = text.trim_end().match_indices('\n');
        Self(inner.map(|(offset, _)| offset).collect())
    }

    fn number(&self, offset: usize) -> usize {
        self.0.partition_point(|&end| end < offset) + 1
    }
}
