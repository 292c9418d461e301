//! A script over UDP. Each line is one datagram, and one that is lost ends its conversation.

use freshet_base::stats::Failure;
use freshet_base::timer::{Micros, Tick};
use freshet_scenario::{Heard, Line, Op, Said};
use freshet_stats::{End, Mismatch};

use super::hearing::{keep_echo, verify};
use super::{
    ANSWERED, ASKED, BUDGET, COUNTING, DONE, MATCHING, Player, RUNNING, WAITING, mismatch, opening,
};
use crate::application::{Application, Context, Ending};
use crate::datagrams::{DatagramApplication, Next, Outlet};
use crate::workload::Workload;

/// Its player's `progress` is the bytes that it has sent since it last heard its peer. While a client
/// is [amid an answer](Self::is_amid_answer) there are none, and it is the time at which it last heard.
#[derive(Debug, Clone, Copy)]
pub struct DatagramPlayer(Player);

impl DatagramPlayer {
    pub fn new(start: Micros, conversation: u32, cx: &mut Context) -> Self {
        let mut player = Player::new(start);
        player.take_up(conversation, cx.workload);
        cx.number_connection();
        Self(player)
    }

    /// Makes a call that would use `progress` to read a stream.
    fn with_player<R>(&mut self, call: impl FnOnce(&mut Player) -> R) -> R {
        let unanswered = self.0.progress;
        let result = call(&mut self.0);
        self.0.progress = unanswered;
        result
    }

    fn is_amid_answer(&self, cx: &Context) -> bool {
        cx.workload.is_client && self.0.is(ANSWERED)
    }

    /// Says all the pieces of the line in hand.
    fn say(&mut self, line: Option<Line>, outlet: &mut impl Outlet, cx: &mut Context) {
        self.0.note_line(line, cx);
        let (workload, scope) = (&mut *cx.workload, cx.side.scope(cx.flow));
        let (salt, mut is_first) = (workload.next_salt(), true);
        workload.variables.text.clear();
        while let Op::Say(said, line) = self.0.op(workload)
            && (std::mem::take(&mut is_first) || line.is_none())
        {
            let ((message, start, len), variables) =
                (workload.span_of(said), &mut workload.variables);
            if let Said::Template(index) = said {
                variables.append(&workload.script.templates[index as usize], scope, 0);
            }
            let end = variables.text.len();
            variables.text.resize(end + len as usize, 0);
            workload.messages[message].copy_all(start, salt, &mut variables.text[end..]);
            self.0.pass_op();
        }
        let len = workload.variables.text.len();
        outlet.send_bytes(&workload.variables.text);
        cx.count_sent(len);
        self.0.progress = self.0.progress.saturating_add(len as u32);
    }

    fn await_line(&self, ending: Ending, cx: &mut Context) -> Next {
        // A timeout that was given is for a whole transaction, and the default for each datagram.
        let waited = match self.is_amid_answer(cx) && cx.workload.timeout_micros.is_none() {
            true => cx.now.micros().since(Micros(self.0.progress)),
            false => self.0.elapsed(cx.now),
        };
        match cx.gives_up_at(waited) {
            _ if cx.workload.is_client => cx.await_answer(waited),
            Some(tick) if ending == Ending::NotYet => Next::Until(tick),
            Some(_) => Next::Ended(End::Unfinished),
            None if self.is_expendable(cx) => Next::Ended(End::Completed),
            None => Next::Ended(End::Failed(Failure::Timeout)),
        }
    }
}

fn check(heard: Heard, bytes: &[u8], cx: &mut Context) -> Result<(), Failure> {
    let is_whole = |content: &[Said], workload: &Workload| {
        let len = content
            .iter()
            .map(|it| workload.span_of(*it).2)
            .sum::<u64>();
        match content.is_empty() || len == bytes.len() as u64 {
            true => verify(content, 0, bytes, workload),
            false => Err(Failure::CorruptData),
        }
    };
    let workload = &mut *cx.workload;
    match heard {
        Heard::Count(_) => Ok(()),
        Heard::Stored { start, len } => is_whole(&[Said::Stored { start, len }], workload),
        Heard::Pattern(index) => {
            let pattern = &workload.script.patterns[index as usize];
            let expected = workload
                .variables
                .render(&pattern.expect, cx.side.scope(cx.flow));
            if !bytes.starts_with(expected) {
                return Err(mismatch(Mismatch::new(expected, 0, bytes), cx.stats));
            }
            keep_echo(cx.side.echo(cx.flow), 0, bytes);
            is_whole(&pattern.content, workload)
        }
    }
}

impl DatagramApplication for DatagramPlayer {
    fn on_datagram(&mut self, bytes: &[u8], cx: &mut Context) -> Result<(), Failure> {
        if let Op::Confirm(index) = self.0.op(cx.workload) {
            let script = &cx.workload.script;
            let named = &script.conversations[index as usize];
            self.0.jump(
                opening::opened_by(script, named, bytes)
                    .unwrap_or(named)
                    .start
                    + 1,
            );
        }
        if self.0.phase() == RUNNING {
            self.with_player(|it| it.advance(cx));
        }
        let (COUNTING | MATCHING, Op::Hear(heard, _)) = (self.0.phase(), self.0.op(cx.workload))
        else {
            return cx.count_unawaited();
        };
        let unanswered = if self.is_amid_answer(cx) {
            0
        } else {
            self.0.progress
        };
        cx.count_heard(bytes.len(), unanswered);
        self.0.note_answer(cx);
        check(heard, bytes, cx)?;
        if !cx.workload.is_client {
            self.0.clock = cx.now.micros().0;
        }
        self.0.end_line(cx);
        self.0.progress = if self.is_amid_answer(cx) {
            cx.now.micros().0
        } else {
            0
        };
        Ok(())
    }

    fn poll(&mut self, outlet: &mut impl Outlet, ending: Ending, cx: &mut Context) -> Next {
        for _ in 0..BUDGET {
            if ending != Ending::NotYet && self.0.phase() != DONE {
                // With no close, nothing fails there.
                _ = self.with_player(|it| it.wind_down(false, ending, true, cx));
            }
            match self.0.phase() {
                RUNNING => {
                    if let Some((_, line)) = self.with_player(|it| it.advance(cx)) {
                        let is_open = outlet.is_open();
                        self.0.set_held(!is_open, cx.workload, cx.now);
                        if !self.0.takes_turn(line, is_open && outlet.may_start(), cx) || !is_open {
                            return Next::Turn;
                        }
                        self.say(line, outlet, cx);
                    }
                }
                DONE => return Next::Ended(End::Completed),
                WAITING if cx.now.tick().is_before(Tick(self.0.clock)) => {
                    return Next::Until(Tick(self.0.clock));
                }
                WAITING => self.0.end_wait(cx),
                _ => return self.await_line(ending, cx),
            }
        }
        Next::Turn
    }

    fn on_close(&mut self, cx: &mut Context) {
        if self.0.is(ASKED) && cx.workload.is_client {
            self.0.give_up(cx);
        }
    }

    fn awaits_start(&self) -> bool {
        self.0.awaits_start()
    }

    fn set_age(&mut self, micros: u32) {
        self.0.set_age(micros);
    }

    fn is_expendable(&self, cx: &Context) -> bool {
        matches!(self.0.op(cx.workload), Op::Hear(_, line) if self.0.may_end_before(line, cx.workload))
    }
}
