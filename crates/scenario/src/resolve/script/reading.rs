//! How a listener finds the end of a line, and what it checks on the way.

use crate::syntax::Parsed;
use crate::{Body, Delimiter, Field, Fragment, Pattern, Rows, Span, Template};

const GIVE_UNTIL: &str = "so the receiver cannot tell where the line ends: give `until`";

/// A line, as the parts in which it is written.
pub type Parts = [(Template, Body)];

pub fn delimiter(until: &Template) -> Parsed<Delimiter> {
    match until.literal() {
        Some(bytes) if (1..=Delimiter::MAX_BYTES).contains(&bytes.len()) => {
            Ok(Delimiter::new(bytes))
        }
        _ => Err(format!(
            "a delimiter has 1 to {} bytes, and no variable",
            Delimiter::MAX_BYTES
        )),
    }
}

/// The spans of a line with no delimiter of its own. A variable ends where the text after it begins.
pub fn spans(parts: &Parts, rows: &Rows) -> Parsed<Vec<Span>> {
    let (mut spans, mut open) = (Vec::new(), Vec::new());
    for (head, body) in parts {
        for fragment in head.fragments() {
            match fragment {
                Fragment::Field(field) => match field.fixed_len().filter(|_| open.is_empty()) {
                    Some(len) => count(&mut spans, len as u64)?,
                    None => open.push(*field),
                },
                Fragment::Bytes(bytes) if open.is_empty() => count(&mut spans, bytes.len() as u64)?,
                Fragment::Bytes(bytes) => {
                    let (end, rest) = bytes.split_at(bytes.len().min(Delimiter::MAX_BYTES));
                    (open.drain(..)).try_for_each(|field| require_distinct(field, end, rows))?;
                    spans.push(Span::Through(Delimiter::new(end)));
                    count(&mut spans, rest.len() as u64)?;
                }
            }
        }
        if !open.is_empty() {
            return Err(format!(
                "no text follows a variable whose length varies, {GIVE_UNTIL}"
            ));
        }
        count(&mut spans, body.size())?;
    }
    Ok(spans)
}

fn count(spans: &mut Vec<Span>, len: u64) -> Parsed<()> {
    let before = spans.pop_if(|it| matches!(it, Span::Count(_)));
    let len = len + u64::from(before.map_or(0, |it| it.places()));
    let len = u32::try_from(len).map_err(|_| "a line must be under 4 GiB")?;
    spans.extend((len > 0).then_some(Span::Count(len)));
    Ok(())
}

/// No value of `field` may hold `end`, the text that follows it.
fn require_distinct(field: Field, end: &[u8], rows: &Rows) -> Parsed<()> {
    let is_made_of = |set: &[u8]| end.iter().all(|byte| set.contains(byte));
    let is_confusable = match field {
        Field::Column(column) => {
            let delimiter = Delimiter::new(end);
            return match rows.find(column, |value| delimiter.ends_within(value)) {
                Some(place) => Err(format!(
                    "{place}: this value holds the text that follows it, {GIVE_UNTIL}"
                )),
                None => Ok(()),
            };
        }
        Field::Connection | Field::Request => is_made_of(b"0123456789"),
        Field::Echo { .. } => true,
        _ => is_made_of(b"0123456789abcdef.:"),
    };
    match is_confusable {
        true => Err(format!(
            "the text after a variable could be part of its value, {GIVE_UNTIL}"
        )),
        false => Ok(()),
    }
}

/// `looked_at` is how many of the line's first bytes are compared or kept.
pub fn pattern(spans: Vec<Span>, expect: Template, looked_at: usize) -> Parsed<Pattern> {
    let shift = match spans[..] {
        [Span::Count(_)] => 0,
        _ => usize::BITS - looked_at.max(1).leading_zeros(),
    };
    let places: u64 = spans.iter().map(|it| u64::from(it.places())).sum();
    if places << shift > u32::MAX.into() {
        return Err("this is too long for a line with variables: make two lines of it".into());
    }
    Ok(Pattern {
        expect,
        spans,
        shift: shift as u8,
        content: Vec::new(),
    })
}

/// Whether a listener that reads through `delimiter` would stop at the line's end, as far as can be
/// told before the run.
pub fn ends_at(parts: &Parts, delimiter: &Delimiter) -> bool {
    let (mut matched, whole) = (0, delimiter.bytes().len());
    for (head, body) in parts {
        let body = match body {
            Body::Bytes(bytes) => Some(Some(&bytes[..])),
            Body::Filler(len) => (*len > 0).then_some(None),
        };
        for piece in head.fragments().iter().map(Fragment::bytes).chain(body) {
            if matched == whole {
                return false;
            }
            let used;
            (used, matched) = piece.map_or((0, 0), |bytes| delimiter.search(matched, bytes));
            if used < piece.map_or(0, <[u8]>::len) {
                return false;
            }
        }
    }
    matched == whole
}
