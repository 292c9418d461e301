//! TOML into nodes that know their lines.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::rc::Rc;

use freshet_base::error::{Error, Result};
use toml::de::{DeTable, DeValue};

use super::NO_MEMORY;
use super::encoding::{self, UNREADABLE};
use super::node::Place;
use super::saved::is_json;
use super::{Node, Shape, Source, json, quote};

pub const MAX_BYTES: u64 = 1 << 20;
const NOT_UNICODE: &str = "this is not Unicode text: save the file as UTF-8";

pub fn read(path: &Path) -> Result<Node> {
    let fail = |problem: String| Error::Usage(format!("{}: {problem}", path.display()));
    let mut bytes = Vec::new();
    let rest = File::open(path)
        .and_then(|file| {
            (&file)
                .take(MAX_BYTES + 1)
                .read_to_end(&mut bytes)
                .map(|_| file)
        })
        .map_err(|error| fail(format!("cannot read the scenario: {error}")))?;
    if is_json(&bytes) {
        return json::read(path, bytes, rest);
    }
    if bytes.len() as u64 > MAX_BYTES {
        return Err(fail("a scenario may be at most 1 MiB".into()));
    }
    parse(path, &bytes)
}

pub fn parse(path: &Path, bytes: &[u8]) -> Result<Node> {
    let path: Rc<Path> = path.into();
    let at = |line| Source::new(Some((path.clone(), line)), String::new());
    let text = forgive(&encoding::decode(bytes).map_err(|_| at(1).error(NO_MEMORY))?);
    let lines = Lines::new(&text);
    let table = DeTable::parse(&text).map_err(|error| {
        let line = lines.number(error.span().map_or(0, |span| span.start));
        let content = text.lines().nth(line - 1).unwrap_or("").trim();
        let (shown, problem) = (quote(content), error.message());
        match content.contains(UNREADABLE) {
            true => at(line).error(NOT_UNICODE),
            false => at(line).error(format!("{shown} is not valid TOML: {problem}")),
        }
    })?;
    let place = |offset| Some((path.clone(), lines.number(offset)));
    let table = DeValue::Table(table.into_inner());
    let root = convert(&table, at(1), &place)?;
    require_readable(&root)?;
    Ok(root)
}

/// A code page does no harm in a comment, but in a key or a value it would have to be guessed.
fn require_readable(node: &Node) -> Result<()> {
    let check = |text: &str, node: &Node| match text.contains(UNREADABLE) {
        true => Err(node.source.error(NOT_UNICODE)),
        false => Ok(()),
    };
    match &node.shape {
        Shape::Text(text) => check(text, node),
        Shape::List(items) => items.iter().try_for_each(require_readable),
        Shape::Table(entries) => (entries.iter())
            .try_for_each(|(key, value)| check(key, value).and(require_readable(value))),
        Shape::Unset => Ok(()),
    }
}

/// A list, a table or a quoted string in TOML's syntax. `None` if `text` is none of these.
pub fn inline_value(name: &str, text: &str) -> Result<Option<Node>> {
    let value = DeValue::parse(text).ok().map(|it| it.into_inner());
    let value = value.filter(|it| it.is_array() || it.is_table() || it.is_str());
    let source = Source::new(None, name.into());
    value.map(|it| convert(&it, source, &|_| None)).transpose()
}

/// `place` says where an offset is.
fn convert(
    value: &DeValue<'_>,
    source: Rc<Source>,
    place: &dyn Fn(usize) -> Place,
) -> Result<Node> {
    let inner = |item, key, offset| convert(item, source.inner(place(offset), key)?, place);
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
                .map(|item| inner(item.get_ref(), "", item.span().start))
                .collect::<Result<_>>()?,
        ),
        DeValue::Table(table) => Shape::Table(
            (table.iter())
                .map(|(key, item)| {
                    let node = inner(item.get_ref(), key.get_ref(), key.span().start)?;
                    Ok((key.get_ref().to_string(), node))
                })
                .collect::<Result<_>>()?,
        ),
    };
    Ok(Node { shape, source })
}

/// Mends what people type and TOML refuses, where it can mean only one thing. No line that TOML
/// takes is changed.
fn forgive(text: &str) -> String {
    let lines = Lines::new(text);
    let refused: BTreeSet<usize> = (DeTable::parse_recoverable(text).1.iter())
        .filter_map(|error| Some(lines.number(error.span()?.start)))
        .collect();
    let mend = |(index, line): (usize, &str)| match refused.contains(&(index + 1)) {
        true => {
            let line = with_plain_spaces(line);
            with_quotes(&line).unwrap_or(line) + "\n"
        }
        false => format!("{line}\n"),
    };
    text.lines().enumerate().map(mend).collect()
}

/// Text pasted from a web page has no-break spaces. Those between quotes are left as they are.
fn with_plain_spaces(line: &str) -> String {
    let quotes = ['"', '\''];
    let quoted = line.find(quotes).unwrap_or(0)..line.rfind(quotes).unwrap_or(0);
    let plain = |(at, c): (usize, char)| match c.is_whitespace() && !quoted.contains(&at) {
        true => ' ',
        false => c,
    };
    line.char_indices().map(plain).collect()
}

/// Puts quotes around a value such as `10K` or `1.5 Gbps`.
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
