//! The client's side of `rr` and `http`: one transaction at a time.

use freshet_base::stats::Failure;
use freshet_base::timer::{Micros, Now, Tick};
use freshet_tcp::{Connection, State};

use super::application::{Application, Conditions, Context, Ending, Need, Outcome};
use super::inbound::{Head, Inbound, Length};
use super::session::Session;
use super::socket::Socket;
use super::workload::{Persistence, Variant, Workload};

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
    transactions: u32,
    pub(super) inbound: Inbound,
    step: Step,
}

impl Requester {
    #[inline]
    pub(super) fn new(start: Micros) -> Self {
        const NEW: Requester = Requester {
            clock: 0,
            transactions: 0,
            inbound: Inbound::BETWEEN_MESSAGES,
            step: Step::Due,
        };
        Self {
            clock: start.0,
            ..NEW
        }
    }

    #[inline]
    fn awaits_response(&self) -> bool {
        matches!(self.step, Step::Sent | Step::Held) || self.is_reading()
    }

    #[inline]
    fn is_reading(&self) -> bool {
        use Step::{Ceased, Reading, ReadingLast, ReadingRefusal};
        matches!(self.step, Reading | ReadingLast | ReadingRefusal | Ceased)
    }

    #[inline]
    fn is_done(&self) -> bool {
        matches!(self.step, Step::Done | Step::Refused | Step::Abandoned)
    }

    /// Microseconds since the transaction's start.
    #[inline(always)]
    fn elapsed(&self, now: &Now) -> u32 {
        now.micros().since(Micros(self.clock))
    }

    /// Stops the clock, or starts it again: a start and an age are each the time less the other.
    #[inline]
    fn toggle_clock(&mut self, step: Step, now: &Now) {
        (self.step, self.clock) = (step, self.elapsed(now));
    }

    #[inline(always)]
    fn request(&mut self, socket: &mut Socket, may_start: bool, cx: &mut Context) -> Need {
        if may_start == (self.step == Step::Paced) {
            self.toggle_clock(if may_start { Step::Due } else { Step::Paced }, cx.now);
        }
        if !may_start {
            return Need::Turn;
        }
        if !socket.is_writable() {
            return Need::Event;
        }
        let variant = Variant {
            persistence: match cx.workload.last_request == u64::from(self.transactions) + 1 {
                true => Persistence::Close,
                false => Persistence::Unsaid,
            },
            head_only: false,
        };
        if cx.workload.catalog.is_some() {
            return self.request_from_list(variant, &mut socket.copy(), &mut cx.copy());
        }
        let workload = &mut *cx.workload;
        let index = workload.pick(variant);
        workload.name_target(index);
        socket.write_message(index, &workload.messages);
        self.note_request(workload)
    }

    #[inline(never)]
    fn request_from_list(
        &mut self,
        variant: Variant,
        socket: &mut Socket,
        cx: &mut Context,
    ) -> Need {
        if !cx.workload.has_room_in(socket) {
            return socket.need_for_room();
        }
        cx.choose_request(self.transactions);
        cx.write_entry(variant, self.transactions.saturating_add(1), socket);
        self.note_request(cx.workload)
    }

    #[inline(always)]
    fn note_request(&mut self, workload: &mut Workload) -> Need {
        self.step = Step::Sent;
        workload.requests_made += 1;
        Need::Event
    }

    /// RFC 9112 9.5: it sends no more of the body, closes its side, and reads on.
    #[cold]
    fn cease(&mut self, socket: &mut Socket, workload: &Workload) {
        self.step = Step::Ceased;
        socket.unwrite(&workload.messages);
        if !workload.closes_with_reset {
            socket.connection.close();
        }
    }

    /// The server has closed, or the run is ending.
    #[inline(never)]
    fn wind_down(
        &mut self,
        is_closed: bool,
        ending: Ending,
        cx: &mut Context,
    ) -> Result<(), Failure> {
        let is_unused = self.transactions == 0;
        let may_wait =
            !cx.workload.has_request_rate && (self.step == Step::Due || ending == Ending::Gently);
        if is_closed {
            if self.reads_to_close() {
                self.inbound = Inbound::BETWEEN_MESSAGES;
                self.complete(cx);
            } else if self.awaits_response() || is_unused {
                return Err(Failure::ClosedEarly);
            }
        } else if self.awaits_response() || (is_unused && may_wait) {
            // A connection that was opened in time still gets its first transaction, though an
            // interrupted run does not wait for pacing.
            return Ok(());
        }
        if !self.is_done() {
            (self.step, self.clock) = (Step::Done, cx.now.micros().0);
        }
        Ok(())
    }

    #[inline(always)]
    fn note_head(&mut self, status: u16, closes: bool, cx: &mut Context) {
        if status != 0 {
            cx.stats.statuses[usize::from(status)] += 1;
            if let Some(named) = cx.named() {
                named.statuses[usize::from(status)] += 1;
            }
            if closes {
                // A success may be an echo, which needs the rest of the body.
                self.step = match cx.workload.uploads && status >= 300 {
                    true => Step::ReadingRefusal,
                    false => Step::ReadingLast,
                };
            }
        }
    }

    #[inline(never)]
    fn read_parts(&mut self, mut bytes: &[u8], cx: &mut Context) -> Result<(), Failure> {
        while !bytes.is_empty() {
            if !self.awaits_response() {
                // RFC 9112 6.3 and 9.2.
                let is_harmless = self.is_done() || bytes.iter().all(|byte| b"\r\n".contains(byte));
                return match is_harmless && cx.workload.codec.is_http() {
                    true => Ok(()),
                    false => Err(Failure::BadMessage),
                };
            }
            cx.expect_response();
            let read = self.inbound.read(bytes, &mut cx.workload.codec, cx.scratch);
            let progress = read.inspect_err(|_| cx.note_bad_message(bytes))?;
            bytes = &bytes[progress.used..];
            if let Some(head) = progress.head.filter(|it| it.length != Length::Interim) {
                self.note_head(head.status, head.closes, cx);
            }
            if progress.ended {
                self.complete(cx);
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn complete(&mut self, cx: &mut Context) {
        let latency = self.elapsed(cx.now).into();
        if let Some(named) = cx.named() {
            named.transactions += 1;
            named.latency.record(latency);
        }
        let (workload, now) = (&mut *cx.workload, cx.now);
        cx.stats.counters.transactions += 1;
        cx.stats.latency.transaction.record(latency);
        workload.requests_ended += 1;
        self.transactions = self.transactions.saturating_add(1);
        self.clock = now.micros().0;
        if self.step != Step::Reading || workload.last_request == u64::from(self.transactions) {
            self.step = match self.step {
                Step::ReadingRefusal => Step::Refused,
                Step::Ceased => Step::Abandoned,
                _ => Step::Done,
            };
        } else if workload.think_micros > 0 {
            let pause = workload.next_pause(self.transactions == 1);
            (self.step, self.clock) = (Step::Thinking, now.tick_after(pause).0);
        } else {
            self.step = Step::Due;
        }
    }

    #[cold]
    fn give_up(&mut self, cx: &mut Context) {
        self.set_held(false, cx.workload, cx.now);
        let age = self.elapsed(cx.now).into();
        cx.give_up(age, self.step == Step::Sent);
        if let Some(named) = cx.named() {
            named.give_up(age);
        }
    }
}

impl Application for Requester {
    #[inline(always)]
    fn of(session: &mut Session) -> Option<&mut Self> {
        match session {
            Session::Requester(it) => Some(it),
            _ => None,
        }
    }

    #[inline(always)]
    fn on_data(&mut self, bytes: &[u8], cx: &mut Context) -> Result<(), Failure> {
        self.set_held(false, cx.workload, cx.now);
        if self.step == Step::Sent {
            self.step = Step::Reading;
            cx.stats
                .latency
                .first_byte
                .record(self.elapsed(cx.now).into());
            if let Some(&Head { status, closes, .. }) =
                self.inbound.recognize(bytes, &cx.workload.codec)
            {
                self.note_head(status, closes, cx);
                self.complete(cx);
                return Ok(());
            }
        } else if self.inbound.pass_over(bytes.len(), &cx.workload.codec) {
            return Ok(());
        }
        self.read_parts(bytes, &mut cx.copy())
    }

    fn opaque(&self) -> u64 {
        self.inbound.opaque()
    }

    fn on_skipped(&mut self, len: u32, cx: &mut Context) -> Result<(), Failure> {
        if self.inbound.skip(len) {
            self.complete(cx);
        }
        Ok(())
    }

    #[inline(always)]
    fn poll(
        &mut self,
        socket: &mut Socket,
        Conditions { ending, may_start }: Conditions,
        cx: &mut Context,
    ) -> Result<Need, Failure> {
        let is_closed = socket.connection.is_closed_there();
        let is_over = is_closed || ending != Ending::NotYet;
        if is_over && !self.is_done() {
            self.wind_down(is_closed, ending, &mut cx.copy())?;
        }
        if (self.deadline()).is_some_and(|due| !cx.now.tick().is_before(due)) {
            (self.step, self.clock) = (Step::Due, cx.now.micros().0);
        }
        if matches!(self.step, Step::Due | Step::Paced) {
            return Ok(self.request(socket, may_start, cx));
        }
        let (workload, unsent) = (&*cx.workload, socket.connection.unsent());
        match self.step {
            Step::ReadingRefusal if unsent > 0 => self.cease(&mut socket.copy(), workload),
            // A server that has stopped reading would never see a FIN.
            Step::Abandoned if socket.connection.state() != State::TimeWait => {
                socket.connection.abort()
            }
            Step::Done | Step::Refused if workload.uploads && unsent > 0 => {
                socket.connection.abort()
            }
            Step::Done if !socket.is_all_written() => {}
            Step::Done | Step::Refused if workload.closes_first || is_over => {
                workload.close(socket.connection);
            }
            Step::Done | Step::Refused => workload.await_close(socket.connection, cx.now),
            _ => {}
        }
        Ok(Need::Event)
    }

    #[inline(always)]
    fn deadline(&self) -> Option<Tick> {
        (self.step == Step::Thinking).then_some(Tick(self.clock))
    }

    fn reads_to_close(&self) -> bool {
        self.awaits_response() && self.inbound.ends_at_close()
    }

    /// A server that answers before it has read a request's body closes with a reset (RFC 9112 9.6).
    fn expects_reset(&self, socket: &Socket, workload: &Workload) -> bool {
        let is_between_responses = self.transactions > 0 && !self.is_reading();
        let leaves_a_body_unread = match self.step {
            Step::Done => {
                workload.uploads && is_between_responses && socket.connection.unsent() > 0
            }
            step => matches!(step, Step::Refused | Step::Abandoned),
        };
        leaves_a_body_unread || (workload.closes_with_reset && is_between_responses)
    }

    #[inline(always)]
    fn on_close(&mut self, _: &Socket, cx: &mut Context) -> Outcome {
        let was_cut =
            self.transactions == 0 && self.step == Step::Done && !cx.workload.has_request_rate;
        if self.awaits_response() {
            self.give_up(&mut cx.copy());
        }
        self.step = Step::Done;
        self.inbound.release(cx.scratch);
        match was_cut {
            true => Outcome::Cut,
            false => Outcome::AsConnection,
        }
    }

    #[inline]
    fn start(&self) -> Option<Micros> {
        Some(Micros(self.clock))
    }

    fn waited(&self, now: &Now) -> Option<u64> {
        let waits_for_itself = matches!(self.step, Step::Paced | Step::Held | Step::Thinking);
        (!waits_for_itself).then(|| self.elapsed(now).into())
    }

    /// A response has begun, or a request is crossing an open window.
    fn is_amid_message(&self, connection: &Connection) -> bool {
        self.is_reading() || (connection.unacknowledged() > 0 && connection.has_open_window())
    }

    fn transaction_age(&self, now: &Now) -> Option<u64> {
        match self.step {
            _ if self.is_done() => None,
            Step::Thinking => Some(0),
            Step::Paced | Step::Held => Some(self.clock.into()),
            _ => Some(self.elapsed(now).into()),
        }
    }

    #[inline(always)]
    fn awaits_start(&self) -> bool {
        self.step == Step::Paced
    }

    #[inline(always)]
    fn set_age(&mut self, micros: u32) {
        self.clock = micros;
    }

    #[inline(always)]
    fn set_held(&mut self, is_held: bool, workload: &mut Workload, now: &Now) {
        match (self.step, is_held) {
            (Step::Sent, true) => {
                self.toggle_clock(Step::Held, now);
                workload.requests_held += 1;
            }
            (Step::Held, false) => {
                self.toggle_clock(Step::Sent, now);
                workload.requests_held -= 1;
            }
            _ => {}
        }
    }

    fn excuse(&mut self, micros: u32, now: &Now) {
        if self.awaits_response() && self.step != Step::Held {
            self.clock = self.clock.wrapping_add(micros.min(self.elapsed(now)));
        }
    }
}
