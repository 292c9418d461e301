//! The client's side of `rr` and `http`: one transaction at a time.

use freshet_base::pool::ListPool;
use freshet_base::stats::{Counters, Failure};
use freshet_base::timer::{Micros, Tick, Time};
use freshet_stats::{PopulationMeasurements, ResponseStats};
use freshet_tcp::{Connection, State};

use super::inbound::{Head, Inbound, Length};
use super::outbound::Outbound;
use super::payload::Cursor;
use super::script::{Persistence, Script, Variant};
use super::session::{Cue, Ending, Need};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Step {
    /// The next request should be written.
    Due,
    /// Pacing holds it back, which is not the peer's latency, so its clock stands still.
    Paced,
    Sent,
    /// The same, for the rest of a request that has been begun.
    Held,
    Reading,
    /// Reading a response after which the server will close.
    ReadingLast,
    /// The same, where it refuses the request's body (RFC 9112 9.5).
    ReadingRefusal,
    /// The same, once the rest of that body has been taken back.
    Ceased,
    Thinking,
    Done,
    /// Done after a refusal, so the server may close with a body unread.
    Refused,
    /// Done after ceasing.
    Abandoned,
}

#[derive(Debug, Clone, Copy)]
#[repr(C, packed)]
pub struct Requester {
    /// While thinking, the [`Tick`] at which that ends. While paced or held, the transaction's age.
    /// When done, since when. Otherwise the transaction's start.
    clock: u32,
    /// Once it has ceased, and so will make no more, the bytes that it took back.
    transactions: u32,
    pub(super) inbound: Inbound,
    pub(super) outbound: Outbound,
    step: Step,
}

impl Requester {
    #[inline]
    pub(super) fn new(start: Micros) -> Self {
        Self {
            clock: start.0,
            transactions: 0,
            inbound: Inbound::default(),
            outbound: Outbound::default(),
            step: Step::Due,
        }
    }

    #[inline]
    pub(super) fn start(&self) -> Micros {
        Micros(self.clock)
    }

    #[inline]
    pub(super) fn deadline(&self) -> Option<Tick> {
        (self.step == Step::Thinking).then_some(Tick(self.clock))
    }

    #[inline]
    fn awaits_response(&self) -> bool {
        matches!(self.step, Step::Sent | Step::Held) || self.is_reading()
    }

    #[inline]
    pub(super) fn is_reading(&self) -> bool {
        use Step::{Ceased, Reading, ReadingLast, ReadingRefusal};
        matches!(self.step, Reading | ReadingLast | ReadingRefusal | Ceased)
    }

    #[inline]
    fn is_done(&self) -> bool {
        matches!(self.step, Step::Done | Step::Refused | Step::Abandoned)
    }

    /// For how many microseconds it has waited for the peer, unless it waits for itself.
    pub(super) fn waited(&self, now: Time) -> Option<u64> {
        (!matches!(self.step, Step::Paced | Step::Held | Step::Thinking)).then(|| self.elapsed(now))
    }

    /// The age in microseconds of the transaction in hand, which is zero between two. `None` if
    /// there will be no more.
    pub(super) fn age(&self, now: Time) -> Option<u64> {
        match self.step {
            _ if self.is_done() => None,
            Step::Thinking => Some(0),
            Step::Paced | Step::Held => Some(self.clock.into()),
            _ => Some(self.elapsed(now)),
        }
    }

    /// Stops the clock, or starts it again: a start and an age are each the time less the other.
    #[inline]
    fn toggle_clock(&mut self, step: Step, now: Time) {
        (self.step, self.clock) = (step, now.micros().since(self.start()));
    }

    /// Says whether what it has written is waiting for pacing.
    #[inline]
    pub(super) fn set_held(&mut self, is_held: bool, script: &mut Script, now: Time) {
        match (self.step, is_held) {
            (Step::Sent, true) => {
                self.toggle_clock(Step::Held, now);
                script.requests_held += 1;
            }
            (Step::Held, false) => {
                self.toggle_clock(Step::Sent, now);
                script.requests_held -= 1;
            }
            _ => {}
        }
    }

    /// Leaves out of its latency the time for which pacing has stopped the server's responses.
    pub(super) fn excuse(&mut self, micros: u32, now: Time) {
        if self.awaits_response() && self.step != Step::Held {
            self.clock = (self.clock).wrapping_add(micros.min(now.micros().since(self.start())));
        }
    }

    /// Whether the run ended before it could make any request.
    #[inline]
    pub(super) fn was_cut(&self) -> bool {
        self.transactions == 0 && self.step == Step::Done
    }

    pub(super) fn is_between_responses(&self) -> bool {
        self.transactions > 0 && !self.is_reading()
    }

    /// Whether its last response is over, and came before the server had read the request's body.
    /// Such a server's close is a reset (RFC 9112 9.6).
    pub(super) fn leaves_a_body_unread(&self, connection: &Connection, script: &Script) -> bool {
        match self.step {
            Step::Done => script.uploads && self.transactions > 0 && connection.unsent() > 0,
            step => matches!(step, Step::Refused | Step::Abandoned),
        }
    }

    #[inline(always)]
    pub(super) fn cursor<'a>(&self, script: &'a Script, distance: u32) -> Cursor<'a> {
        let taken_back = if self.step == Step::Ceased {
            self.transactions
        } else {
            0
        };
        self.outbound.cursor(script, distance + taken_back)
    }

    #[inline(always)]
    pub(super) fn drive(
        &mut self,
        connection: &mut Connection,
        script: &mut Script,
        cue: Cue,
        stats: &mut PopulationMeasurements,
    ) -> Result<Need, Failure> {
        if !self.outbound.is_written() && !matches!(self.step, Step::Ceased | Step::Abandoned) {
            self.outbound.top_up(connection);
        }
        let is_over = connection.is_closed_there() || cue.ending != Ending::NotYet;
        if is_over {
            self.wind_down(connection, script, cue, stats)?;
        }
        if self
            .deadline()
            .is_some_and(|due| !cue.now.tick().is_before(due))
        {
            (self.step, self.clock) = (Step::Due, cue.now.micros().0);
        }
        match self.step {
            Step::Due | Step::Paced if !cue.may_start => {
                if self.step == Step::Due {
                    self.toggle_clock(Step::Paced, cue.now);
                }
                return Ok(Need::Turn);
            }
            Step::Due | Step::Paced => self.request(connection, script, cue.now),
            Step::ReadingRefusal if connection.unsent() > 0 => self.cease(connection, script),
            // A server that has stopped reading would never see a FIN.
            Step::Abandoned if connection.state() != State::TimeWait => connection.abort(),
            Step::Done | Step::Refused if script.uploads && connection.unsent() > 0 => {
                connection.abort();
            }
            Step::Done if !self.outbound.is_written() => {}
            Step::Done | Step::Refused if script.closes_first || is_over => {
                script.close(connection)
            }
            Step::Done | Step::Refused => script.await_close(connection, cue.now),
            _ => {}
        }
        Ok(Need::Event)
    }

    /// RFC 9112 9.5: it sends no more of the body, closes its side, and reads on.
    #[cold]
    fn cease(&mut self, connection: &mut Connection, script: &Script) {
        (self.step, self.transactions) = (Step::Ceased, connection.unwrite());
        if !script.closes_with_reset {
            connection.close();
        }
    }

    /// The server has closed, or the run is ending.
    #[inline(never)]
    fn wind_down(
        &mut self,
        connection: &Connection,
        script: &mut Script,
        cue: Cue,
        stats: &mut PopulationMeasurements,
    ) -> Result<(), Failure> {
        let is_unused = self.transactions == 0 && self.step != Step::Done;
        let may_wait = self.step == Step::Due || cue.ending == Ending::Gently;
        if connection.is_closed_there() {
            if self.awaits_response() && self.inbound.ends_at_close() {
                self.inbound = Inbound::default();
                let (counters, _, mut stats) = stats.split();
                self.complete(script, cue.now, counters, &mut stats);
            } else if self.awaits_response() || is_unused {
                return Err(Failure::ClosedEarly);
            }
        } else if self.awaits_response() || (is_unused && may_wait) {
            // A connection that was opened in time still gets its first transaction, though an
            // interrupted run does not wait for pacing.
            return Ok(());
        }
        if !self.is_done() {
            (self.step, self.clock) = (Step::Done, cue.now.micros().0);
        }
        Ok(())
    }

    #[inline(always)]
    fn request(&mut self, connection: &mut Connection, script: &mut Script, now: Time) {
        if self.step == Step::Paced {
            self.toggle_clock(Step::Due, now);
        }
        let variant = Variant {
            persistence: match script.requests == Some(self.transactions.wrapping_add(1)) {
                true => Persistence::Close,
                false => Persistence::Unsaid,
            },
            head_only: false,
        };
        let pick = |script: &mut Script| {
            let index = script.pick(variant);
            if script.names_targets() {
                script.name_target(index);
            }
            index
        };
        if self.outbound.try_start(connection, script, pick) {
            self.step = Step::Sent;
            script.requests_made += 1;
        }
    }

    #[inline(always)]
    pub(super) fn read(
        &mut self,
        bytes: &[u8],
        script: &mut Script,
        now: Time,
        counters: &mut Counters,
        stats: &mut ResponseStats,
        scratch: &mut ListPool<u8>,
    ) -> Result<(), Failure> {
        self.set_held(false, script, now);
        if self.step == Step::Sent {
            self.step = Step::Reading;
            stats.first_byte.record(self.elapsed(now));
            if let Some(head) = self.inbound.recognize(bytes, &script.codec) {
                self.note_head(head, script, stats);
                self.complete(script, now, counters, stats);
                return Ok(());
            }
        } else if self.inbound.pass_over(bytes.len(), &script.codec) {
            return Ok(());
        }
        self.read_parts(bytes, script, now, counters, stats, scratch)
    }

    #[inline(always)]
    fn note_head(&mut self, head: &Head, script: &Script, stats: &mut ResponseStats) {
        if head.status != 0 && head.length != Length::Interim {
            stats.statuses[usize::from(head.status)] += 1;
            if head.closes {
                // A success may be an echo, which needs the rest of the body.
                self.step = match script.uploads && head.status >= 300 {
                    true => Step::ReadingRefusal,
                    false => Step::ReadingLast,
                };
            }
        }
    }

    #[inline(never)]
    fn read_parts(
        &mut self,
        mut bytes: &[u8],
        script: &mut Script,
        now: Time,
        counters: &mut Counters,
        stats: &mut ResponseStats,
        scratch: &mut ListPool<u8>,
    ) -> Result<(), Failure> {
        while !bytes.is_empty() {
            if !self.awaits_response() {
                // RFC 9112 6.3 and 9.2.
                let is_harmless = self.is_done() || bytes.iter().all(|byte| b"\r\n".contains(byte));
                return match is_harmless && script.codec.is_http() {
                    true => Ok(()),
                    false => Err(Failure::BadMessage),
                };
            }
            let progress = self.inbound.read(bytes, &mut script.codec, scratch)?;
            bytes = &bytes[progress.used..];
            if let Some(head) = &progress.head {
                self.note_head(head, script, stats);
            }
            if progress.ended {
                self.complete(script, now, counters, stats);
            }
        }
        Ok(())
    }

    pub(super) fn skip(
        &mut self,
        len: u32,
        script: &mut Script,
        now: Time,
        counters: &mut Counters,
        stats: &mut ResponseStats,
    ) {
        if self.inbound.skip(len) {
            self.complete(script, now, counters, stats);
        }
    }

    /// Whether it awaits a response, after which comes a request that is not its last.
    #[inline(always)]
    pub(super) fn is_in_stride(&self, script: &Script) -> bool {
        self.step == Step::Sent && u64::from(self.transactions) + 2 < script.last_request()
    }

    #[inline(always)]
    pub(super) fn volley(
        &mut self,
        status: u16,
        script: &mut Script,
        now: Time,
        stats: &mut PopulationMeasurements,
    ) {
        stats.latency.first_byte.record(self.elapsed(now));
        if status != 0 {
            stats.statuses[usize::from(status)] += 1;
        }
        let (counters, _, mut stats) = stats.split();
        self.count_transaction(script, now, counters, &mut stats);
        (self.clock, self.outbound) = (now.micros().0, Outbound::default());
        script.requests_made += 1;
    }

    /// Microseconds since the transaction's start.
    #[inline(always)]
    fn elapsed(&self, now: Time) -> u64 {
        now.micros().since(self.start()).into()
    }

    #[inline(always)]
    fn count_transaction(
        &mut self,
        script: &mut Script,
        now: Time,
        counters: &mut Counters,
        stats: &mut ResponseStats,
    ) {
        counters.transactions += 1;
        stats.transaction.record(self.elapsed(now));
        script.requests_ended += 1;
        self.transactions = self.transactions.saturating_add(1);
    }

    #[inline(always)]
    fn complete(
        &mut self,
        script: &mut Script,
        now: Time,
        counters: &mut Counters,
        stats: &mut ResponseStats,
    ) {
        self.count_transaction(script, now, counters, stats);
        if self.step != Step::Reading || script.requests == Some(self.transactions) {
            let step = match self.step {
                Step::ReadingRefusal => Step::Refused,
                Step::Ceased => Step::Abandoned,
                _ => Step::Done,
            };
            (self.step, self.clock) = (step, now.micros().0);
        } else if script.think_micros > 0 {
            let pause = script.next_pause(self.transactions == 1);
            (self.step, self.clock) = (Step::Thinking, now.tick_after(pause).0);
        } else {
            (self.step, self.clock) = (Step::Due, now.micros().0);
        }
    }

    #[inline]
    pub(super) fn end(
        &mut self,
        script: &mut Script,
        now: Time,
        stats: &mut PopulationMeasurements,
        scratch: &mut ListPool<u8>,
    ) {
        if self.awaits_response() {
            self.give_up(script, now, stats);
        }
        self.step = Step::Done;
        self.inbound.release(scratch);
    }

    /// An unanswered request enters the latencies at its age, which is the least it would take.
    #[cold]
    fn give_up(&mut self, script: &mut Script, now: Time, stats: &mut PopulationMeasurements) {
        self.set_held(false, script, now);
        script.requests_ended += 1;
        stats.counters.transactions_unfinished += 1;
        stats.latency.transaction.record(self.elapsed(now));
        if self.step == Step::Sent {
            stats.latency.first_byte.record(self.elapsed(now));
        }
    }
}
