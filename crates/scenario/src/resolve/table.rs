//! Gathers a script's conversations, whether they were written or captured.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use freshet_base::figures::exact;
use freshet_base::timer::Tick;

use crate::syntax::{NO_MEMORY, Parsed};
use crate::{Conversation, Line, Op, Role, Said, Script, Service};

/// The side that a script is compiled for, and what its other keys ask.
#[derive(Debug, Clone, Copy)]
pub struct Stance {
    pub role: Role,
    pub close_by: Option<Role>,
    pub verifies: bool,
    /// Its `to` or `listen` has no port, so each conversation has its own.
    pub keeps_ports: bool,
    /// The most payload in a datagram.
    pub largest_datagram: u64,
}

/// For each conversation: [`Table::begin`], its ops, and [`Table::end`]. Then [`Table::finish`].
pub struct Table {
    pub script: Script,
    pub stance: Stance,
    has_several: bool,
    /// The server's pauses since the client last spoke.
    answering: Duration,
}

impl Table {
    pub fn new(stance: Stance, conversations: usize) -> Self {
        Self {
            script: Script {
                life: Some(Duration::ZERO),
                ..Script::default()
            },
            stance,
            has_several: conversations > 1,
            answering: Duration::ZERO,
        }
    }

    pub fn begin(&mut self, mut service: Service, mut opening: Range<u32>) -> Parsed<()> {
        let (script, is_told) = (&mut self.script, self.has_several && !opening.is_empty());
        let index = script.conversations.len() as u32;
        opening.end = opening.start + Conversation::MAX_OPENING.min(opening.end - opening.start);
        service.port *= u16::from(self.stance.keeps_ports);
        script.conversations.push(Conversation {
            start: script.ops.len() as u32,
            service,
            opening,
        });
        if is_told && self.stance.role == Role::Server {
            script.by_opening.push(index);
            self.push(Op::Confirm(index))?;
        }
        Ok(())
    }

    pub fn push(&mut self, op: Op) -> Parsed<()> {
        if let (Op::Say(..), Role::Client) | (Op::Hear(..), Role::Server) | (Op::End { .. }, _) =
            (op, self.stance.role)
        {
            self.answering = Duration::ZERO;
        }
        let ops = &mut self.script.ops;
        if ops.len() == Script::MAX_OPS {
            let most = exact(Script::MAX_OPS as u64);
            return Err(format!("there may be at most {most} messages and pauses"));
        }
        ops.try_reserve(1).map_err(|_| NO_MEMORY)?;
        ops.push(op);
        Ok(())
    }

    /// A pause that `waiter` makes.
    pub fn wait(
        &mut self,
        waiter: Role,
        (least, most): (Duration, Duration),
        begins_round: bool,
    ) -> Parsed<()> {
        if waiter == Role::Server {
            self.answering = self.answering.saturating_add(most);
        }
        self.script.longest_wait = self.script.longest_wait.max(most).max(self.answering);
        if waiter != self.stance.role || most.is_zero() {
            return Ok(());
        }
        let ticks = |span: Duration| {
            span.min(Tick::MAX_DELAY)
                .as_nanos()
                .div_ceil(Tick::NANOS.into())
        };
        let [least, most] = [least, most].map(|span| ticks(span) as u32);
        let spread = most - least;
        self.push(Op::Wait {
            least,
            spread,
            begins_round,
        })
    }

    /// Says a part of the store. `line` is set if that begins one.
    pub fn say_stored(&mut self, mut start: u32, len: u32, mut line: Option<Line>) -> Parsed<()> {
        self.script.longest_line = self.script.longest_line.max(len.into());
        let end = start + len;
        // A datagram may be empty.
        while start < end || line.is_some() {
            let len = (end - start).min(Script::MAX_STORED);
            self.push(Op::Say(Said::Stored { start, len }, line.take()))?;
            start += len;
        }
        Ok(())
    }

    /// `closer` is the side that closes first unless the user has named one, and `None` is both. `life`
    /// is as in [`Script::life`].
    pub fn end(&mut self, closer: Option<Role>, life: Option<Duration>) -> Parsed<()> {
        self.script.life = self.script.life.zip(life).map(|(a, b)| a.max(b));
        let closer = self.stance.close_by.or(closer);
        let closes = closer.is_none_or(|it| it == self.stance.role);
        self.push(Op::End { closes })
    }

    pub fn finish(self) -> Script {
        let mut script = self.script;
        let mut by_opening = std::mem::take(&mut script.by_opening);
        by_opening.sort_by_key(|&index| {
            let it = &script.conversations[index as usize];
            (it.service, script.opening(it))
        });
        script.by_opening = by_opening;
        let mut firsts = BTreeMap::new();
        for (index, it) in (0..).zip(&script.conversations) {
            firsts.entry(it.service).or_insert(index);
        }
        script.firsts = firsts.into_iter().collect();
        script
    }
}
