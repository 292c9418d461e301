//! Compiles written steps for one side.

mod outline;
mod reading;

use std::sync::Arc;
use std::time::Duration;

use freshet_base::error::Result;
use freshet_base::figures::exact;
use serde_json::{Value, json};

use self::outline::{Item, Outline, Spoken, bits_for};
use super::error_at;
use super::files::Files;
use super::table::{Stance, Table};
use super::udp::{NO_CLOSE, too_large};
use crate::document::{Conversation, Step};
use crate::kinds::Speech;
use crate::section::{Key, Tables};
use crate::syntax::speech::{Piece, interpolate};
use crate::syntax::{NO_MEMORY, Parsed};
use crate::written::word;
use crate::{
    Body, Field, Heard, Literal, Loop, Named, Op, Role, Rows, Said, Script, Service, Span,
    Template, Transport,
};

/// Each line keeps its own copy of what it expects, and a file can give many lines a long text.
const MAX_EXPECTED: usize = 64 << 20;

pub struct Compiler<'a> {
    table: Table,
    files: &'a mut Files,
    store: Vec<u8>,
    /// The bytes of every `expect` so far.
    expected: usize,
    named: Vec<Named>,
    /// That of the conversation in hand.
    transport: Transport,
}

impl<'a> Compiler<'a> {
    pub fn new(stance: Stance, count: usize, rows: Arc<Rows>, files: &'a mut Files) -> Self {
        let mut table = Table::new(stance, count);
        table.script.rows = rows;
        Self {
            table,
            files,
            store: Vec::new(),
            expected: 0,
            named: Vec::new(),
            transport: Transport::Tcp,
        }
    }

    /// The one conversation.
    pub fn steps(
        mut self,
        steps: &Tables<Step>,
        transport: Transport,
    ) -> Result<(Script, Vec<Named>)> {
        let written = self.conversation(steps, Service { transport, port: 0 }, None)?;
        Ok(self.finish(json!({ "steps": written })))
    }

    /// `transport` is that of those that give none.
    pub fn conversations(
        mut self,
        tables: &[Conversation],
        transport: Transport,
    ) -> Result<(Script, Vec<Named>)> {
        let (keeps_ports, mut written) = (self.table.stance.keeps_ports, Vec::new());
        for keys in tables {
            // A port in `to` or `listen` takes its place, as it does a capture's.
            let (port, transport) = (keys.port.get(), keys.transport.get().unwrap_or(transport));
            let closer = keys.close_by.get_if(transport == Transport::Tcp, NO_CLOSE);
            if !keys.steps.key.is_set() {
                return Err(error_at(&keys.source, "a conversation needs `steps`"));
            }
            if keeps_ports && port.is_none() {
                return Err(error_at(
                    &keys.source,
                    "give this conversation a `port`, as others have",
                ));
            }
            let service = Service {
                transport,
                port: port.unwrap_or(0) as u16,
            };
            let steps = self.conversation(&keys.steps, service, closer)?;
            written.push(json!({ "port": port, "transport": word(transport), "close_by": closer, "steps": steps }));
        }
        self.table.script.is_list = true;
        Ok(self.finish(json!({ "conversation": written })))
    }

    fn finish(mut self, written: Value) -> (Script, Vec<Named>) {
        (self.table.script.store, self.table.script.written) = (self.store.into(), written);
        (self.table.finish(), self.named)
    }

    fn conversation(
        &mut self,
        steps: &Tables<Step>,
        service: Service,
        closer: Option<Role>,
    ) -> Result<Value> {
        let outline = Outline::new(steps, &mut self.named)?;
        let fail = |problem: String| steps.key.error(problem);
        let lines = outline.items.iter().filter_map(|item| match item {
            Item::Line(it) => Some(it),
            _ => None,
        });
        self.transport = service.transport;
        let greeting = lines.clone().next().filter(|it| it.speaker == Role::Server);
        if let Some(first) = greeting.filter(|_| self.transport == Transport::Udp) {
            return Err(first
                .key()
                .error("over UDP the client speaks first, or the server would not know of it"));
        }
        let echo_len = self.echo_len(lines.clone())?;
        self.table.script.echo_len = self.table.script.echo_len.max(echo_len);
        let opening = match lines.clone().next().filter(|it| it.speaker == Role::Client) {
            Some(first) => self.opening(first)?,
            None => Vec::new(),
        };
        let start = self.keep(&opening).map_err(fail)?;
        (self
            .table
            .begin(service, start..start + opening.len() as u32))
        .map_err(fail)?;
        let last_waiter = self
            .table
            .stance
            .close_by
            .or(closer)
            .unwrap_or(Role::Client);
        let mut starts = Vec::new();
        for (place, item) in outline.items.iter().enumerate() {
            starts.push(self.table.script.ops.len() as u32);
            match *item {
                Item::Line(ref it) if it.speaker == self.table.stance.role => self.say(it)?,
                Item::Line(ref it) => self.hear(it, echo_len)?,
                Item::Wait(least, most) => {
                    let waiter = outline.next_speaker(place).unwrap_or(last_waiter);
                    let begins_round = matches!(outline.items[..place].last(), Some(Item::Open(_)));
                    self.table
                        .wait(waiter, (least, most), begins_round)
                        .map_err(fail)?;
                }
                Item::Open(ref waits) => {
                    let waiter = outline.next_speaker(place).unwrap_or(last_waiter);
                    starts[place] = self.open_loop(waiter, waits).map_err(fail)?;
                }
                Item::Close { count: Some(1), .. } => {}
                Item::Close {
                    start,
                    count,
                    shift,
                } => {
                    let round = Loop {
                        start: starts[start],
                        count: count.unwrap_or(0),
                        shift: shift as u8,
                        bits: bits_for(count) as u8,
                    };
                    self.table.push(Op::Loop(round)).map_err(fail)?;
                }
            }
        }
        let holds = matches!(outline.items.last(), Some(Item::Wait(..)));
        self.table
            .end(closer.or(holds.then_some(last_waiter)), outline.life)
            .map_err(fail)?;
        Ok(outline.written)
    }

    /// Returns where the rounds after the first start, which is with `waits`.
    fn open_loop(&mut self, waiter: Role, waits: &[(Duration, Duration)]) -> Parsed<u32> {
        let jump = self.table.script.ops.len();
        let is_own = waiter == self.table.stance.role && !waits.is_empty();
        if is_own {
            self.table.push(Op::Jump(0))?;
        }
        waits
            .iter()
            .try_for_each(|&wait| self.table.wait(waiter, wait, true))?;
        let ops = &mut self.table.script.ops;
        if is_own {
            ops[jump] = Op::Jump(ops.len() as u32);
        }
        Ok(jump as u32 + u32::from(is_own))
    }

    /// How many bytes of the peer's lines this side may echo.
    fn echo_len<'k>(&self, lines: impl Iterator<Item = &'k Spoken<'k>>) -> Result<usize> {
        let (mut longest, mut has_spoken) = (0, [false; 2]);
        for it in lines {
            for piece in it.key().get().unwrap_or_default() {
                let Piece::Echo { start, len } = piece else {
                    continue;
                };
                if !has_spoken[1 - it.speaker as usize] {
                    return Err(it
                        .key()
                        .error("the other side has said nothing yet, to echo"));
                }
                if it.speaker == self.table.stance.role {
                    longest = longest.max(start + len);
                }
            }
            has_spoken[it.speaker as usize] = true;
        }
        Ok(longest)
    }

    /// What a conversation's first line is known to begin with.
    fn opening(&mut self, first: &Spoken) -> Result<Vec<u8>> {
        let parts = self.parts(first.keys.expect.or(first.key()))?;
        let bytes = match parts.first() {
            Some((head, Body::Bytes(bytes))) if head.literal() == Some(&[]) => &bytes[..],
            Some((head, _)) => head.prefix(),
            None => &[],
        };
        let most = crate::Conversation::MAX_OPENING as usize;
        Ok(bytes[..bytes.len().min(most)].into())
    }

    /// Returns where in the store they are.
    fn keep(&mut self, bytes: &[u8]) -> Parsed<u32> {
        let start = self.store.len() as u32;
        u32::try_from(self.store.len() + bytes.len())
            .map_err(|_| "a script must be under 4 GiB")?;
        self.store.try_reserve(bytes.len()).map_err(|_| NO_MEMORY)?;
        self.store.extend(bytes);
        Ok(start)
    }

    /// Text and what follows it, for as long as the pieces of `key` last. No part is empty.
    fn parts(&mut self, key: &Key<Speech>) -> Result<Vec<(Template, Body)>> {
        let (mut parts, mut head) = (Vec::new(), Template::default());
        let rows = self.table.script.rows.clone();
        for piece in key.get().unwrap_or_default() {
            let mut body = Body::NONE;
            match piece {
                Piece::Text(text) => {
                    interpolate(&mut head, &text, &rows, Field::Column)
                        .map_err(|it| key.error(it))?;
                }
                Piece::Hex(bytes) => head.push_bytes(&bytes),
                Piece::Echo { start, len } => head.push_field(Field::Echo { start, len }),
                Piece::Size(len) => body = Body::Filler(len),
                Piece::File(path) => {
                    body = Body::of(self.files.bytes(&path).map_err(|it| key.error(it))?)
                }
            }
            if body != Body::NONE {
                parts.push((std::mem::take(&mut head), body));
            }
        }
        parts.extend((head != Template::default()).then_some((head, Body::NONE)));
        Ok(parts)
    }

    /// The value of `until` or `expect`.
    fn text(&mut self, key: &Key<Speech>) -> Result<Template> {
        let mut text = Template::default();
        for (head, body) in self.parts(key)? {
            text.append(&head);
            match body {
                Body::Bytes(bytes) if bytes.len() <= Template::MAX_BYTES => text.push_bytes(&bytes),
                Body::NONE => {}
                _ => return Err(key.error("this takes text, hex and short files, and no size")),
            }
        }
        let is_known = |it| matches!(it, Field::Connection | Field::Request | Field::Column(_));
        if !text.fields().all(is_known) {
            let cure = "only ${connection}, ${request} and ${data.COLUMN} can be expected";
            return Err(key.error(cure));
        }
        self.require_short(&text).map_err(|it| key.error(it))?;
        Ok(text)
    }

    fn require_short(&self, text: &Template) -> Parsed<()> {
        match text.longest(&self.table.script.rows) {
            ..=Template::MAX_BYTES => Ok(()),
            longest => Err(format!(
                "this may come to {} bytes, and the most for text that has variables or is \
                 expected is {}",
                exact(longest as u64),
                exact(Template::MAX_BYTES as u64)
            )),
        }
    }

    /// Both sides check these, so that a mistake shows wherever the script is first tried.
    fn checks(&mut self, keys: &Step) -> Result<(Option<crate::Delimiter>, Template)> {
        if self.transport == Transport::Udp && keys.until.is_set() {
            return Err(keys
                .until
                .error("over UDP a line is one datagram, of any length: leave this out"));
        }
        let until = self.text(&keys.until)?;
        let until = keys.until.is_set().then(|| reading::delimiter(&until));
        let until = until.transpose().map_err(|it| keys.until.error(it))?;
        let expect = self.text(&keys.expect)?;
        self.expected += expect.longest(&self.table.script.rows);
        match self.expected {
            ..=MAX_EXPECTED => Ok((until, expect)),
            _ => Err(keys
                .expect
                .error("a script may expect at most 64 MiB in all its lines")),
        }
    }

    fn say(&mut self, it: &Spoken) -> Result<()> {
        let (key, (until, _)) = (it.key(), self.checks(it.keys)?);
        let parts = self.parts(key)?;
        if parts.is_empty() {
            return match self.transport {
                Transport::Tcp => Err(key.error("this side has to say this line, and it is empty")),
                Transport::Udp => self
                    .table
                    .say_stored(0, 0, Some(it.line))
                    .map_err(|it| key.error(it)),
            };
        }
        if until.is_some_and(|until| !reading::ends_at(&parts, &until)) {
            let note = "the line does not end at its first `until`, so a listener that follows this \
                        script will lose its place";
            self.table
                .script
                .notes
                .push(it.keys.until.error(note).to_string());
        }
        let (script, mut line) = (&mut self.table.script, Some(it.line));
        let len = parts
            .iter()
            .map(|it| it.0.longest(&script.rows) as u64 + it.1.size());
        let (len, most) = (len.sum(), self.table.stance.largest_datagram);
        if self.transport == Transport::Udp && len > most {
            return Err(key.error(too_large(len, most)));
        }
        script.longest_line = script.longest_line.max(len);
        for said in self.sayings(parts).map_err(|it| key.error(it))? {
            (self.table.push(Op::Say(said, line.take()))).map_err(|it| key.error(it))?;
        }
        Ok(())
    }

    fn sayings(&mut self, parts: Vec<(Template, Body)>) -> Parsed<Vec<Said>> {
        let mut all = Vec::new();
        for (text, body) in parts {
            let is_full = self.table.script.literals.len() == Script::MAX_LITERALS;
            let mut head = Vec::new();
            match text.literal() {
                Some([]) => {}
                Some(bytes) if is_full || bytes.len() > Template::MAX_BYTES => {
                    let (start, len) = (self.keep(bytes)?, bytes.len() as u32);
                    all.push(Said::Stored { start, len });
                }
                Some(bytes) => head = bytes.into(),
                None => {
                    self.require_short(&text)?;
                    let templates = &mut self.table.script.templates;
                    all.push(Said::Template(templates.len() as u32));
                    templates.push(text);
                }
            }
            let (literals, literal) = (&mut self.table.script.literals, Literal { head, body });
            match &literal.body {
                &Body::NONE if literal.head.is_empty() => {}
                _ if !is_full => {
                    all.push(Said::Literal(literals.len() as u16));
                    literals.push(literal);
                }
                Body::Bytes(bytes) if bytes.len() <= Script::MAX_STORED as usize => {
                    let (start, len) = (self.keep(bytes)?, bytes.len() as u32);
                    all.push(Said::Stored { start, len });
                }
                _ => {
                    return Err(format!(
                        "only a side's first {} lines may have a size",
                        Script::MAX_LITERALS
                    ));
                }
            }
        }
        Ok(all)
    }

    fn hear(&mut self, it: &Spoken, echo_len: usize) -> Result<()> {
        let (key, (until, expect)) = (it.key(), self.checks(it.keys)?);
        let (parts, rows) = (self.parts(key)?, self.table.script.rows.clone());
        let fail = |problem: String| key.error(problem);
        let is_known = until.is_none() && parts.iter().all(|it| it.0.literal().is_some());
        let spans = match until {
            _ if self.transport == Transport::Udp => Vec::new(),
            Some(delimiter) => vec![Span::Through(delimiter)],
            None => reading::spans(&parts, &rows).map_err(fail)?,
        };
        let is_checked = self.table.stance.verifies && is_known;
        let looked_at = expect.longest(&rows).max(echo_len);
        let heard = match spans[..] {
            [] if self.transport == Transport::Tcp => {
                return Err(key.error("this line is empty: give its text, or `until`"));
            }
            [Span::Count(len)] if expect.prefix().len() > len as usize => {
                return Err(it
                    .keys
                    .expect
                    .error("this is longer than its line: give `until`"));
            }
            [Span::Count(len)] if looked_at == 0 && !is_checked => Heard::Count(len),
            _ => {
                let mut pattern = reading::pattern(spans, expect, looked_at).map_err(fail)?;
                if is_checked {
                    pattern.content = self.sayings(parts).map_err(fail)?;
                }
                let patterns = &mut self.table.script.patterns;
                patterns.push(pattern);
                Heard::Pattern(patterns.len() as u32 - 1)
            }
        };
        self.table.push(Op::Hear(heard, it.line)).map_err(fail)
    }
}
