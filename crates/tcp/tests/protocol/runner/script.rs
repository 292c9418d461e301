//! A script's text as options and timed events.

use super::calls::Call;
use super::cursor::Cursor;
use super::packet::{Icmp, Packet};
use super::{Result, failed};

pub struct Script {
    pub options: Vec<String>,
    pub events: Vec<Event>,
}

pub struct Event {
    pub line: usize,
    pub timing: Timing,
    pub action: Action,
}

/// In nanoseconds.
#[derive(Debug, Clone, Copy, Default)]
pub struct Timing {
    /// From the event before, and not from the script's start.
    pub relative: bool,
    pub earliest: u64,
    /// `None` stands for `*`.
    pub latest: Option<u64>,
    /// When a blocking call returns.
    pub returns: Option<u64>,
}

pub enum Action {
    Inbound(Packet),
    Icmp(Icmp),
    Outbound(Packet),
    Call(Call),
    Code(String),
    Shell,
}

impl Script {
    pub fn parse(text: &str) -> Result<Self> {
        let (mut options, mut events) = (Vec::new(), Vec::new());
        for (line, statement) in statements(text)? {
            if statement.starts_with("--") {
                options.push(statement);
            } else {
                events.push(Event::parse(line, &statement).map_err(|stop| stop.at(line))?);
            }
        }
        if events.is_empty() {
            return failed("the script has no events");
        }
        Ok(Self { options, events })
    }
}

/// Each statement without its comments, and its first line. Shell and code may span lines.
fn statements(mut text: &str) -> Result<Vec<(usize, String)>> {
    const SPANS: [(&str, &str, bool); 3] =
        [("`", "`", true), ("%{", "}%", true), ("/*", "*/", false)];
    let mut all = vec![(1, String::new())];
    let mut line = 1;
    while let Some(first) = text.chars().next() {
        let span = SPANS.iter().find(|span| text.starts_with(span.0));
        let (len, keep) = match span {
            Some(&(open, close, keep)) => match text[open.len()..].find(close) {
                Some(inside) => (open.len() + inside + close.len(), keep),
                None => return failed(format!("line {line}: {open} has no {close}")),
            },
            None if text.starts_with("//") => (text.find('\n').unwrap_or(text.len()), false),
            None => (first.len_utf8(), true),
        };
        let (piece, rest) = text.split_at(len);
        line += piece.matches('\n').count();
        match all.last_mut() {
            _ if first == '\n' => all.push((line, String::new())),
            Some((_, statement)) if keep => statement.push_str(piece),
            _ => {}
        }
        text = rest;
    }
    let trimmed = all.into_iter().map(|(line, s)| (line, s.trim().to_owned()));
    Ok(trimmed.filter(|(_, s)| !s.is_empty()).collect())
}

impl Event {
    fn parse(line: usize, statement: &str) -> Result<Self> {
        let mut cursor = Cursor(statement);
        let timing = match statement.starts_with('`') {
            true => Timing::default(),
            false => Timing::parse(&mut cursor)?,
        };
        let action = if cursor.eat("`") {
            Action::Shell
        } else if cursor.eat("%{") {
            Action::Code(cursor.rest().trim_end_matches("}%").to_owned())
        } else if cursor.eat(">") {
            Action::Outbound(Packet::parse(&mut cursor)?)
        } else if !cursor.eat("<") {
            Action::Call(Call::parse(&mut cursor)?)
        } else if cursor.rest().contains("icmp") {
            Action::Icmp(Icmp::parse(&mut cursor)?)
        } else {
            Action::Inbound(Packet::parse(&mut cursor)?)
        };
        if timing.returns.is_some() && !matches!(action, Action::Call(_)) {
            return failed("only a call can block");
        }
        Ok(Self {
            line,
            timing,
            action,
        })
    }
}

impl Timing {
    fn parse(cursor: &mut Cursor) -> Result<Self> {
        if cursor.eat("*") {
            return Ok(Self::default());
        }
        let relative = cursor.eat("+");
        let earliest = cursor.seconds()?;
        let mut second_time = |separator| {
            let present = cursor.eat(separator);
            if present && relative {
                cursor.eat("+");
            }
            present.then(|| cursor.seconds()).transpose()
        };
        Ok(Self {
            relative,
            earliest,
            latest: second_time("~")?.or(Some(earliest)),
            returns: second_time("...")?,
        })
    }
}
