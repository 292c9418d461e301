//! The text of a result, measured before it is parsed, because parsing multiplies its size.

use std::io::{self, Read};
use std::ops::AddAssign;

use super::Parsed;

const MAX_BYTES: u64 = 512 << 20;
/// A search's trial nests 9 deep.
const MAX_DEPTH: usize = 32;
const LONGEST_KEY: usize = 1024;
/// Some editors put it first, and a reader may ignore it (RFC 8259 8.1).
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// Whether a file that begins so is JSON. TOML never begins with a brace.
pub fn is_json(start: &[u8]) -> bool {
    let start = start.strip_prefix(BYTE_ORDER_MARK).unwrap_or(start);
    start.trim_ascii_start().starts_with(b"{")
}

/// The count that `number` is, if it is one.
pub(super) fn whole(number: f64) -> Option<u64> {
    ((0.0..u64::MAX as f64).contains(&number) && number.fract() == 0.0).then_some(number as u64)
}

/// `json` with `1` for `1.0` or `1e0`. JSON has one kind of number (RFC 8259 6), so a tool that saves
/// a result again may write a count either way. `None` if that would double its size.
pub fn with_plain_counts(json: &[u8]) -> Option<Vec<u8>> {
    let is_numeric = |byte: &&u8| matches!(byte, b'0'..=b'9' | b'-' | b'+' | b'.' | b'e' | b'E');
    let (mut plain, mut at) = (Vec::new(), 0);
    plain.try_reserve_exact(json.len()).ok()?;
    while let Some(byte) = json.get(at) {
        let end = match byte {
            b'"' => string_end(json, at + 1),
            b'0'..=b'9' | b'-' => at + json[at..].iter().take_while(is_numeric).count(),
            _ => at + 1,
        };
        let token = &json[at..end];
        let is_float = byte.is_ascii_digit() && !token.iter().all(u8::is_ascii_digit);
        let count = is_float.then(|| whole(serde_json::from_slice(token).ok()?));
        let count = count.flatten().map(|count| count.to_string());
        let token = count.as_ref().map_or(token, String::as_bytes);
        if plain.len() + token.len() > 2 * json.len() {
            return None;
        }
        plain.try_reserve(token.len()).ok()?;
        plain.extend(token);
        at = end;
    }
    Some(plain)
}

/// The size of some JSON.
#[derive(Debug, Clone, Copy, Default)]
pub struct Extent {
    pub bytes: u64,
    pub values: u64,
}

impl AddAssign for Extent {
    fn add_assign(&mut self, more: Self) {
        self.bytes += more.bytes;
        self.values += more.values;
    }
}

#[derive(Debug, Default)]
pub struct ResultText {
    pub bytes: Vec<u8>,
    /// Under the top-level key of that name.
    pub scenario: Extent,
    pub traces: Extent,
    /// Under all the others.
    pub rest: Extent,
}

impl ResultText {
    /// `bytes` have been read from `source` already. `size` is that of the whole, or 0 if unknown.
    pub fn read(mut bytes: Vec<u8>, mut source: impl Read, size: u64) -> Parsed<Self> {
        let unreadable = |error: io::Error| format!("cannot read the result: {error}");
        loop {
            let held = bytes.len() as u64;
            if held.max(size) > MAX_BYTES {
                return Err("this is larger than any result: the most is 512 MiB".into());
            }
            let wanted = if size >= held { size } else { 2 * held };
            let more = wanted.min(MAX_BYTES) + 1 - held;
            (bytes.try_reserve_exact(more as usize)).map_err(|error| unreadable(error.into()))?;
            let got = (&mut source).take(more).read_to_end(&mut bytes);
            if (got.map_err(unreadable)? as u64) < more {
                if bytes.starts_with(BYTE_ORDER_MARK) {
                    bytes.drain(..BYTE_ORDER_MARK.len());
                }
                let measured = Self::measure(&bytes)?;
                return Ok(Self { bytes, ..measured });
            }
        }
    }

    /// It takes any bytes, and leaves their syntax to the parser.
    fn measure(bytes: &[u8]) -> Parsed<Self> {
        let mut text = Self::default();
        let (mut depth, mut at) = (0usize, 0);
        // Of the present top-level entry.
        let (mut key, mut start, mut values) = (None, 0, 0);
        while let Some(&byte) = bytes.get(at) {
            let mut end = at + 1;
            match byte {
                b'"' => {
                    end = string_end(bytes, end);
                    key.get_or_insert(&bytes[at..end]);
                }
                b'[' | b'{' if depth == MAX_DEPTH => {
                    return Err(format!(
                        "this is not a result: it nests more than {MAX_DEPTH} deep"
                    ));
                }
                b'[' | b'{' => (depth, values) = (depth + 1, values + 1),
                b']' | b'}' => depth = depth.saturating_sub(1),
                b',' => values += 1,
                _ => {}
            }
            if (byte == b',' && depth == 1) || end == bytes.len() {
                let bytes = (end - start) as u64;
                *text.part(key.unwrap_or_default())? += Extent { bytes, values };
                (key, start, values) = (None, end, 0);
            }
            at = end;
        }
        Ok(text)
    }

    fn part(&mut self, quoted_key: &[u8]) -> Parsed<&mut Extent> {
        if quoted_key.len() > LONGEST_KEY {
            return Err(format!(
                "this is not a result: it has a key of over {LONGEST_KEY} bytes"
            ));
        }
        let key = serde_json::from_slice::<String>(quoted_key);
        Ok(match key.as_deref() {
            Ok("scenario") => &mut self.scenario,
            Ok("traces") => &mut self.traces,
            _ => &mut self.rest,
        })
    }
}

/// The offset after the quote that ends the string in which `at` is.
fn string_end(bytes: &[u8], mut at: usize) -> usize {
    while let Some(found) = (bytes.get(at..)).and_then(|it| memchr::memchr2(b'"', b'\\', it)) {
        if bytes[at + found] == b'"' {
            return at + found + 1;
        }
        at += found + 2;
    }
    bytes.len()
}
