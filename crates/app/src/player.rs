//! Either side of a script: it [says](speaking) its own lines, and [hears](hearing) its peer's.

mod datagrams;
mod ending;
mod hearing;
mod opening;
mod speaking;

use freshet_base::stats::Failure;
use freshet_base::timer::{Micros, Now, Tick};
use freshet_scenario::{Line, Loop, Op, Said};
use freshet_stats::{Mismatch, PopulationMeasurements, RequestMeasurements};
use freshet_tcp::Connection;

pub use self::datagrams::DatagramPlayer;
use super::application::{Application, Conditions, Context, Ending, Need, Outcome};
use super::session::Session;
use super::socket::Socket;
use super::workload::Workload;

/// Steps in one poll, so that a loop of short lines leaves the worker time for others.
const BUDGET: u32 = 256;
const EARLY_BUDGET: u32 = 1 << 16;

// What it does at its op, in the low bits of `state`.
const PHASE: u8 = 7;
/// The op is still to be begun.
const RUNNING: u8 = 0;
/// `clock` is the tick at which that ends.
const WAITING: u8 = 1;
/// `progress` is the bytes left in a line, which it only counts.
const COUNTING: u8 = 2;
/// `progress` is its place in a line that it looks at.
const MATCHING: u8 = 3;
const DONE: u8 = 4;

/// The client has begun a transaction.
const ASKED: u8 = 1 << 3;
/// The server has spoken since the client did.
const ANSWERED: u8 = 1 << 4;
/// Pacing holds a client back, which is not the peer's latency, so its clock stands still.
const PAUSED: u8 = 1 << 5;
/// Bytes have come before their line's turn, and are in its list.
const EARLY: u8 = 1 << 6;
/// It will leave off where it next may, or has done.
const STOPPING: u8 = 1 << 7;

#[derive(Debug, Clone, Copy)]
#[repr(C, packed)]
pub struct Player {
    /// Its op, above eight bits that are the [`Line::name`] of its transaction.
    place: u32,
    progress: u32,
    /// While paused, the transaction's age. Otherwise its start, or that of the wait for the peer.
    clock: u32,
    /// The counts of the loops that it is in.
    rounds: u32,
    state: u8,
}

impl Player {
    #[inline]
    pub(super) fn new(start: Micros) -> Self {
        Self {
            place: 0,
            progress: 0,
            clock: start.0,
            rounds: 0,
            state: RUNNING,
        }
    }

    /// Goes to the start of a conversation.
    pub(super) fn take_up(&mut self, conversation: u32, workload: &Workload) {
        self.jump(workload.script.conversations[conversation as usize].start);
    }

    #[inline(always)]
    fn phase(&self) -> u8 {
        self.state & PHASE
    }

    #[inline(always)]
    fn enter(&mut self, phase: u8, progress: u32) {
        (self.state, self.progress) = (self.state & !PHASE | phase, progress);
    }

    #[inline(always)]
    fn is(&self, flag: u8) -> bool {
        self.state & flag != 0
    }

    #[inline(always)]
    fn awaits_answer(&self) -> bool {
        self.state & (ASKED | ANSWERED) == ASKED
    }

    #[inline(always)]
    fn op(&self, workload: &Workload) -> Op {
        workload.script.ops[(self.place >> 8) as usize]
    }

    #[inline(always)]
    fn jump(&mut self, op: u32) {
        self.place = op << 8 | self.place & 0xff;
    }

    #[inline(always)]
    fn pass_op(&mut self) {
        self.place += 1 << 8;
        self.state &= !PHASE;
    }

    #[inline(always)]
    fn elapsed(&self, now: &Now) -> u32 {
        now.micros().since(Micros(self.clock))
    }

    /// A start and an age are each the time less the other.
    fn toggle_pause(&mut self, now: &Now) {
        (self.state, self.clock) = (self.state ^ PAUSED, self.elapsed(now));
    }

    /// Begins ops until one takes time, or is for it to say. Returns the latter.
    #[inline(always)]
    fn advance(&mut self, cx: &mut Context) -> Option<(Said, Option<Line>)> {
        loop {
            match self.op(cx.workload) {
                Op::Say(said, line) => {
                    self.conclude(cx);
                    return Some((said, line));
                }
                Op::Hear(heard, _) => self.listen(heard, cx),
                Op::Loop(it) if self.go_round(it) => continue,
                Op::Jump(op) => {
                    self.jump(op);
                    continue;
                }
                op => self.begin_rare(op, &mut cx.copy()),
            }
            return None;
        }
    }

    #[inline(never)]
    fn begin_rare(&mut self, op: Op, cx: &mut Context) {
        self.conclude(cx);
        match op {
            Op::Confirm(_) => self.enter(MATCHING, 0),
            Op::Wait { least, spread, .. } => {
                let ticks = u64::from(least + cx.workload.draw_up_to(spread));
                self.set_held(false, cx.workload, cx.now);
                self.enter(WAITING, 0);
                self.clock = cx.now.tick_after(ticks * u64::from(Tick::MICROS)).0;
            }
            _ => self.finish(cx),
        }
    }

    /// Returns false if it leaves off here.
    #[inline(always)]
    fn go_round(&mut self, it: Loop) -> bool {
        let (one, field) = (1 << it.shift, || {
            (((1u64 << it.bits) - 1) << it.shift) as u32
        });
        self.rounds = match it.count {
            0 => self.rounds | one,
            count if (self.rounds & field()) >> it.shift < count - 1 => self.rounds + one,
            _ => {
                self.rounds &= !field();
                self.pass_op();
                return true;
            }
        };
        self.jump(it.start);
        !self.is(STOPPING) || self.awaits_answer()
    }

    /// A client that has been answered is about to act.
    #[inline(always)]
    fn conclude(&mut self, cx: &mut Context) {
        if !self.is(ANSWERED) || !cx.workload.is_client {
            return;
        }
        if self.is(ASKED) {
            let latency = self.elapsed(cx.now).into();
            cx.workload.requests_ended += 1;
            cx.stats.latency.transaction.record(latency);
            if let Some(named) = self.count_transaction(cx) {
                named.latency.record(latency);
            }
        }
        self.state &= !(ASKED | ANSWERED);
        self.clock = cx.now.micros().0;
    }

    #[inline(always)]
    fn named<'a>(&self, cx: &'a mut Context) -> Option<&'a mut RequestMeasurements> {
        cx.stats
            .requests
            .get_mut((self.place as usize & 0xff).wrapping_sub(1))
    }

    #[inline(always)]
    fn count_transaction<'a>(&self, cx: &'a mut Context) -> Option<&'a mut RequestMeasurements> {
        cx.stats.counters.transactions += 1;
        let named = self.named(cx)?;
        named.transactions += 1;
        Some(named)
    }

    #[inline(always)]
    fn begin_transaction(&mut self, line: Line) {
        self.place = self.place & !0xff | u32::from(line.name);
        self.state |= ASKED;
    }

    /// A client's line is next, and no transaction is open.
    #[inline(always)]
    fn count_request(cx: &mut Context) {
        if cx.workload.numbers.requests {
            cx.side
                .set_current(cx.flow, cx.side.current(cx.flow).wrapping_add(1));
        }
    }

    /// Takes steps until one has to wait.
    #[inline(never)]
    fn play(
        &mut self,
        socket: &mut Socket,
        Conditions { ending, may_start }: Conditions,
        cx: &mut Context,
    ) -> Result<Need, Failure> {
        let is_closed = socket.connection.is_closed_there();
        let is_over = is_closed || ending != Ending::NotYet;
        let mut steps = 0;
        // Early bytes are few, and more may be right behind them.
        while steps < BUDGET || (self.is(EARLY) && steps < EARLY_BUDGET) {
            steps += 1;
            if is_over && self.phase() != DONE {
                self.wind_down(is_closed, ending, false, cx)?;
            }
            match self.phase() {
                RUNNING => {
                    let place = self.place;
                    // At a line that it has only now come to, it may yet leave off.
                    if let Some(saying) =
                        self.advance(cx).filter(|_| !is_over || self.place == place)
                        && let Some(need) = self.say(saying, socket, may_start, cx)
                    {
                        return Ok(need);
                    }
                }
                DONE => return self.close(socket, cx),
                WAITING if cx.now.tick().is_before(Tick(self.clock)) => return Ok(Need::Event),
                WAITING => self.end_wait(cx),
                _ if self.is(EARLY) => self.hear_early(cx)?,
                _ => return Ok(Need::Event),
            }
        }
        Ok(Need::Turn)
    }

    #[cold]
    fn end_wait(&mut self, cx: &mut Context) {
        self.clock = cx.now.micros().0;
        self.pass_op();
    }
}

#[cold]
fn mismatch(it: Mismatch, stats: &mut PopulationMeasurements) -> Failure {
    stats.first_mismatch.get_or_insert(it);
    Failure::BadMessage
}

impl Application for Player {
    const MAY_FALL_BEHIND: bool = true;
    #[inline(always)]
    fn of(session: &mut Session) -> Option<&mut Self> {
        match session {
            Session::Player(it) => Some(it),
            _ => None,
        }
    }

    #[inline(always)]
    fn on_data(&mut self, bytes: &[u8], cx: &mut Context) -> Result<(), Failure> {
        match bytes.len() as u64 <= self.opaque() {
            true => self.on_skipped(bytes.len() as u32, cx),
            false => self.take(bytes, &mut cx.copy()),
        }
    }

    #[inline(always)]
    fn is_behind(&self) -> bool {
        self.is(EARLY)
    }

    #[inline(always)]
    fn opaque(&self) -> u64 {
        match self.state & (PHASE | EARLY) {
            COUNTING => self.progress.into(),
            _ => 0,
        }
    }

    #[inline(always)]
    fn on_skipped(&mut self, len: u32, cx: &mut Context) -> Result<(), Failure> {
        self.note_answer(cx);
        self.count(len, cx);
        Ok(())
    }

    #[inline(always)]
    fn poll(
        &mut self,
        socket: &mut Socket,
        Conditions { ending, may_start }: Conditions,
        cx: &mut Context,
    ) -> Result<Need, Failure> {
        if ending == Ending::NotYet && !socket.connection.is_closed_there() {
            // Most polls say one whole line and then listen, or find nothing to do.
            if self.state & (PHASE | PAUSED | EARLY) == RUNNING
                && let Op::Say(Said::Literal(index), line) = self.op(cx.workload)
                && may_start
                && socket.connection.unacknowledged() == 0
            {
                self.note_line(line, cx);
                socket.write_message(index, &cx.workload.messages);
                self.pass_op();
                self.advance(cx);
            }
            if matches!(self.state & (PHASE | EARLY), COUNTING | MATCHING) {
                return Ok(Need::Event);
            }
        }
        self.play(
            &mut socket.copy(),
            Conditions { ending, may_start },
            &mut cx.copy(),
        )
    }

    #[inline(always)]
    fn deadline(&self) -> Option<Tick> {
        (self.phase() == WAITING).then_some(Tick(self.clock))
    }

    fn expects_reset(&self, socket: &Socket, workload: &Workload) -> bool {
        let has_ended = match (self.phase(), self.op(workload)) {
            (DONE, _) => true,
            (_, Op::Hear(_, line) | Op::Say(_, Some(line))) => self.may_end_before(line, workload),
            _ => false,
        };
        workload.closes_with_reset && has_ended && socket.connection.unsent() == 0
    }

    #[inline(always)]
    fn on_close(&mut self, _: &Socket, cx: &mut Context) -> Outcome {
        if self.is(ASKED) && cx.workload.is_client {
            self.give_up(&mut cx.copy());
        }
        if self.is(EARLY) {
            cx.copy().drop_from_list(usize::MAX);
        }
        self.state = DONE | STOPPING;
        Outcome::AsConnection
    }

    #[inline]
    fn start(&self) -> Option<Micros> {
        Some(Micros(self.clock))
    }

    fn waited(&self, now: &Now) -> Option<u64> {
        (self.phase() != WAITING && !self.is(PAUSED)).then(|| self.elapsed(now).into())
    }

    fn is_amid_message(&self, connection: &Connection) -> bool {
        self.is(ANSWERED) || (connection.unacknowledged() > 0 && connection.has_open_window())
    }

    fn transaction_age(&self, now: &Now) -> Option<u64> {
        match self.phase() {
            DONE => None,
            WAITING => Some(0),
            _ if self.is(PAUSED) => Some(self.clock.into()),
            _ => Some(self.elapsed(now).into()),
        }
    }

    #[inline(always)]
    fn awaits_start(&self) -> bool {
        self.state & (PAUSED | ASKED) == PAUSED
    }

    #[inline(always)]
    fn set_age(&mut self, micros: u32) {
        self.clock = micros;
    }

    #[inline(always)]
    fn set_held(&mut self, is_held: bool, workload: &mut Workload, now: &Now) {
        if is_held != self.is(PAUSED)
            && self.awaits_answer()
            && workload.is_client
            && self.phase() != WAITING
        {
            self.toggle_pause(now);
            match is_held {
                true => workload.requests_held += 1,
                false => workload.requests_held -= 1,
            }
        }
    }

    fn excuse(&mut self, micros: u32, now: &Now) {
        if matches!(self.phase(), COUNTING | MATCHING) && !self.is(PAUSED) {
            self.clock = self.clock.wrapping_add(micros.min(self.elapsed(now)));
        }
    }
}
