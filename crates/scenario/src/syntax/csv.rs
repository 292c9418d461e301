//! A CSV file into rows, however a spreadsheet saved it.

use std::io::Read;
use std::path::Path;

use csv::{ByteRecord, ReaderBuilder};
use freshet_base::figures::counted;

use super::encoding::{self, UNREADABLE};
use super::{NO_MEMORY, Parsed};
use crate::Rows;

pub const MAX_BYTES: u64 = 256 << 20;
const MAX_ROW: u64 = 1 << 20;
const MAX_COLUMNS: usize = 256;
/// A line after the last. It is swallowed if a quote is left open.
const END: &str = "\u{0}end";

/// The first line names the columns. Rows with no value are passed over.
pub fn parse(path: &Path, bytes: &[u8]) -> Parsed<Rows> {
    let at = |line: u64, problem: &str| format!("{}:{line}: {problem}", path.display());
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0") {
        return Err(format!("{} is a workbook: save it as CSV", path.display()));
    }
    let no_memory = |_| format!("{}: {NO_MEMORY}", path.display());
    let mut text = encoding::decode(bytes).map_err(no_memory)?;
    if let Some(offset) = text.find(UNREADABLE) {
        let line = 1 + text[..offset].matches('\n').count() as u64;
        return Err(at(
            line,
            "this is not Unicode text: save the file as CSV in UTF-8",
        ));
    }
    let separator = separator(&mut text);
    text.try_reserve_exact(1 + END.len()).map_err(no_memory)?;
    text.extend(["\n", END]);
    let mut reader = (ReaderBuilder::new().has_headers(false).flexible(true))
        .delimiter(separator)
        .from_reader(text.as_bytes().take(2 * MAX_ROW));
    let (mut rows, mut record, mut trims) = (None::<Rows>, ByteRecord::new(), false);
    // The reader gives a record the place of any empty lines before it.
    let line_of = |record: &ByteRecord| {
        let (line, offset) = record
            .position()
            .map_or((1, 0), |it| (it.line(), it.byte()));
        let rest = text.as_bytes()[offset as usize..].iter();
        line + rest.take_while(|&&byte| byte == b'\n').count() as u64
    };
    while (reader.read_byte_record(&mut record)).map_err(|error| at(1, &error.to_string()))? {
        let line = line_of(&record);
        // The reader is never given much more than a row, so that its buffers stay small.
        if reader.position().byte() - record.position().map_or(0, |it| it.byte()) > MAX_ROW {
            return Err(at(
                line,
                "this row is over 1 MiB, or a quote is never closed",
            ));
        }
        reader.get_mut().set_limit(2 * MAX_ROW);
        if reader.position().byte() == text.len() as u64 {
            if record.as_slice() == END.as_bytes() {
                break;
            }
            return Err(at(line, "a quote is never closed"));
        }
        if record.as_slice().trim_ascii().is_empty() {
            continue;
        }
        let Some(rows) = &mut rows else {
            if record.len() > MAX_COLUMNS {
                return Err(at(
                    line,
                    &format!("there may be at most {MAX_COLUMNS} columns"),
                ));
            }
            // Whoever types a space after each comma does so in the values too.
            trims = record.iter().any(|name| name.trim_ascii() != name);
            let names = record
                .iter()
                .map(|it| String::from_utf8_lossy(it).trim().into());
            rows = Some(Rows::new(path.into(), names.collect()));
            continue;
        };
        let named = rows
            .columns
            .iter()
            .rposition(|it| !it.is_empty())
            .map_or(0, |it| it + 1);
        let has_extra = record
            .iter()
            .skip(rows.columns.len())
            .any(|it| !it.is_empty());
        if record.len() < named || has_extra {
            let problem = format!(
                "this row has {}, and the first line names {}: put quotes round a value that holds `{}`",
                counted(record.len() as u64, "value"),
                counted(named as u64, "column"),
                char::from(separator).escape_default()
            );
            return Err(at(line, &problem));
        }
        let values = record
            .iter()
            .map(|it| if trims { it.trim_ascii() } else { it });
        rows.push(line as u32, values.chain(std::iter::repeat(&[][..])))
            .map_err(no_memory)?;
    }
    if reader.position().byte() != text.len() as u64 {
        return Err(at(
            reader.position().line(),
            "over 1 MiB of empty lines end here",
        ));
    }
    rows.filter(|rows| rows.count() > 0).ok_or_else(|| {
        let cure = "it needs a line that names the columns, and then at least one row";
        format!("{} has no rows: {cure}", path.display())
    })
}

/// The one that Excel's `sep=` line names, which is then emptied, or else the commonest in the first
/// line, outside quotes.
fn separator(text: &mut String) -> u8 {
    if let [b's', b'e', b'p', b'=', separator, b'\n', ..] = *text.as_bytes() {
        text.replace_range(..5, "");
        return separator;
    }
    let first = text.lines().find(|line| !line.trim().is_empty());
    let outside = first
        .unwrap_or("")
        .split('"')
        .step_by(2)
        .flat_map(str::bytes);
    let count = |separator: &u8| outside.clone().filter(|byte| byte == separator).count();
    b"\t;,".iter().copied().max_by_key(count).unwrap_or(b',')
}

#[cfg(test)]
mod tests;
