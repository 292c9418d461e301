//! A capture's sessions as a script. Of each session's addresses, only the server's port is kept.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use freshet_base::figures::counted;
use freshet_replay::{Capture, Session, Side};

use super::table::{Stance, Table};
use super::udp::too_large;
use crate::syntax::{NO_MEMORY, Parsed};
use crate::{Answer, Heard, Line, Op, Role, Script, Service, Transport};

/// Of the sessions that are not played, so many are named.
const MOST_NAMED: usize = 20;
/// A shorter pause is the capturing host's own time to answer, and below what timers can keep.
pub const SHORTEST_PAUSE: Duration = Duration::from_millis(1);

/// A capture whose sessions' bytes have been moved into one store.
pub struct Recording {
    pub capture: Capture,
    pub store: Arc<Vec<u8>>,
    /// Where each session's begin.
    pub starts: Vec<u32>,
}

/// A session, and where in the store its bytes begin.
type Stored<'a> = (&'a Session, u32);

impl Recording {
    pub fn read(path: &Path) -> Parsed<Self> {
        let fail = |problem: &dyn std::fmt::Display| format!("{}: {problem}", path.display());
        let mut capture = freshet_replay::read(path).map_err(|error| fail(&error))?;
        let total: usize = capture.sessions.iter().map(|it| it.bytes.len()).sum();
        if u32::try_from(total).is_err() {
            return Err(fail(&"its payload must be under 4 GiB"));
        }
        let (mut store, mut starts) = (Vec::new(), Vec::new());
        (store.try_reserve_exact(total)).map_err(|_| fail(&NO_MEMORY))?;
        for session in &mut capture.sessions {
            starts.push(store.len() as u32);
            store.extend(std::mem::take(&mut session.bytes));
        }
        Ok(Self {
            capture,
            store: store.into(),
            starts,
        })
    }

    /// The sessions whose datagrams fit, each with where its bytes begin, and sentences on the rest. It
    /// is an error if there are none.
    pub fn playable(
        &self,
        path: &Path,
        largest_datagram: u64,
    ) -> Parsed<(Vec<Stored<'_>>, Vec<String>)> {
        let capture = &self.capture;
        let largest = |it: &Session| {
            it.messages
                .iter()
                .map(|it| u64::from(it.len))
                .fold(0, u64::max)
        };
        let fits = |it: &Session| {
            service(it).transport == Transport::Tcp || largest(it) <= largest_datagram
        };
        let all = capture.sessions.iter().zip(self.starts.iter().copied());
        let (playable, large): (Vec<_>, Vec<_>) = all.partition(|it| fits(it.0));
        let broken =
            (capture.unplayable.iter()).map(|it| format!("{} is not played: {}", it.id, it.reason));
        let large = large.iter().map(|(it, _)| {
            format!(
                "{} is not played: {}",
                it.id,
                too_large(largest(it), largest_datagram)
            )
        });
        let more = (broken.len() + large.len()).saturating_sub(MOST_NAMED) as u64;
        let more =
            (more > 0).then(|| format!("{} not played either", counted(more, "other session")));
        let cut_off = capture.cut_off.iter().cloned();
        let lines = cut_off
            .chain(broken.chain(large).take(MOST_NAMED))
            .chain(more);
        let path = path.display();
        if !playable.is_empty() {
            return Ok((
                playable,
                lines.map(|line| format!("{path}: {line}")).collect(),
            ));
        }
        let why: String = lines.map(|line| format!("\n  {line}")).collect();
        Err(match why.is_empty() {
            true => format!(
                "{path} has nothing to play: it has {} with no data, and {} of neither TCP nor \
                 unicast UDP",
                counted(capture.empty_sessions, "TCP session"),
                counted(capture.other_frames, "frame")
            ),
            false => format!("{path} has no session that can be played:{why}"),
        })
    }

    pub fn compile(&self, path: &Path, stance: Stance, pauses: bool) -> Parsed<Script> {
        let (sessions, left_out) = self.playable(path, stance.largest_datagram)?;
        let mut table = Table::new(stance, sessions.len());
        (table.script.store, table.script.notes) = (self.store.clone(), left_out);
        table.script.is_list = true;
        table.script.written =
            serde_json::json!({ "replay": path.to_string_lossy(), "pauses": pauses });
        for (session, start) in sessions {
            add(&mut table, session, start, pauses)
                .map_err(|problem| format!("{}: {problem}", path.display()))?;
        }
        Ok(table.finish())
    }
}

pub fn service(session: &Session) -> Service {
    Service {
        transport: match session.id.transport {
            freshet_replay::Transport::Tcp => Transport::Tcp,
            freshet_replay::Transport::Udp => Transport::Udp,
        },
        port: session.id.server.port().max(1),
    }
}

/// The side that plays one of a session's. Only a client can begin a UDP flow, so it plays whichever
/// spoke first.
pub fn speaker(session: &Session, side: Side) -> Role {
    let client = match service(session).transport {
        Transport::Tcp => Side::Client,
        Transport::Udp => session.messages[0].from,
    };
    if side == client {
        Role::Client
    } else {
        Role::Server
    }
}

fn add(table: &mut Table, session: &Session, mut start: u32, pauses: bool) -> Parsed<()> {
    let (stance, messages) = (table.stance, &session.messages);

    let speaker = |side| speaker(session, side);
    let opening = (speaker(messages[0].from) == Role::Client).then_some(messages[0].len);
    table.begin(service(session), start..start + opening.unwrap_or(0))?;
    let last_answer = messages
        .iter()
        .rposition(|it| speaker(it.from) == Role::Server);
    let mut life = Duration::ZERO;
    for (index, message) in messages.iter().enumerate() {
        let (speaker, len) = (speaker(message.from), message.len);
        let is_own = speaker == stance.role;
        if pauses && message.pause >= SHORTEST_PAUSE {
            life = life.saturating_add(message.pause);
            table.wait(speaker, (message.pause, message.pause), false)?;
        }
        let line = Line {
            answer: match speaker == Role::Client && last_answer > Some(index) {
                true => Answer::Ahead,
                false => Answer::None,
            },
            ..Line::default()
        };
        match (is_own, stance.verifies) {
            (true, _) => table.say_stored(start, len, Some(line))?,
            (false, true) => table.push(Op::Hear(Heard::Stored { start, len }, line))?,
            (false, false) => table.push(Op::Hear(Heard::Count(len), line))?,
        }
        start += len;
    }
    table.end(session.close.as_ref().map(|it| speaker(it.by)), Some(life))
}
