//! The server's side of `rr` and `http`. Requests may be pipelined.

use freshet_base::machine::rarely;
use freshet_base::stats::Failure;

use super::application::{Application, Conditions, Context, Ending, Need, Outcome};
use super::head::Fault;
use super::inbound::{Head, Inbound};
use super::session::Session;
use super::socket::Socket;
use super::workload::{Persistence, Variant, Workload};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Step {
    Open,
    /// Reading a request that asks for the connection to close.
    ReadingLast,
    /// Taking no more requests, and answering those that it has.
    Draining,
    /// The same, and then it will answer one that it cannot serve.
    Refusing(Fault),
    Refused,
    Done,
}

/// In `heads`, the bit for a request that is waiting for `100 Continue`.
const OWES_CONTINUE: u16 = 1 << 15;
/// In `heads`, the bit for an HTTP/1.0 client, which each response must tell that it may stay.
const SAYS_KEEP_ALIVE: u16 = 1 << 14;
const HEAD_BITS: u16 = SAYS_KEEP_ALIVE - 1;

#[derive(Debug, Clone, Copy)]
#[repr(C, packed)]
pub struct Responder {
    transactions: u32,
    /// Requests read and not yet answered.
    pending: u16,
    /// A bit for each of the first 14 of them that is a HEAD, oldest lowest.
    heads: u16,
    inbound: Inbound,
    step: Step,
}

impl Responder {
    pub(super) const NEW: Self = Self {
        transactions: 0,
        pending: 0,
        heads: 0,
        inbound: Inbound::BETWEEN_MESSAGES,
        step: Step::Open,
    };

    /// Anything but one more plain request like the last.
    #[inline(never)]
    fn read_unusual(&mut self, bytes: &[u8], cx: &mut Context) -> Result<(), Failure> {
        let (inbound, codec) = (self.inbound, &mut cx.workload.codec);
        let known = inbound
            .recall(bytes, codec)
            .or_else(|| inbound.recognize(bytes, codec).copied());
        match known.filter(|_| self.step == Step::Open) {
            Some(head) => {
                self.note_head(head, cx);
                self.note_request()
            }
            None => self.read_parts(bytes, cx),
        }
    }

    #[inline(never)]
    fn read_parts(&mut self, mut bytes: &[u8], cx: &mut Context) -> Result<(), Failure> {
        while !bytes.is_empty() && self.is_reading() {
            let codec = &mut cx.workload.codec;
            let progress = match self.inbound.read(bytes, codec, cx.scratch) {
                Err(Failure::BadMessage) if codec.is_http() => {
                    cx.note_bad_message(bytes);
                    self.refuse(Fault::Malformed);
                    break;
                }
                progress => progress?,
            };
            if let Some(head) = progress.head {
                match head.fault {
                    Some(fault) => {
                        cx.note_bad_message(bytes);
                        self.refuse(fault)
                    }
                    None => self.note_head(head, cx),
                }
            }
            bytes = &bytes[progress.used..];
            if progress.ended {
                self.note_request()?;
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn is_reading(&self) -> bool {
        matches!(self.step, Step::Open | Step::ReadingLast)
    }

    /// RFC 9112 2.2: it will say why, and close.
    fn refuse(&mut self, fault: Fault) {
        (self.step, self.inbound) = (Step::Refusing(fault), Inbound::BETWEEN_MESSAGES);
    }

    #[inline(always)]
    fn note_head(&mut self, head: Head, cx: &mut Context) {
        if head.closes {
            self.step = Step::ReadingLast;
        }
        if head.expects_continue {
            self.heads |= OWES_CONTINUE;
        }
        if head.asks_keep_alive {
            self.heads |= SAYS_KEEP_ALIVE;
        }
        if head.wants_head_only {
            match 1u16.checked_shl(self.pending.into()) {
                Some(bit @ ..=HEAD_BITS) => self.heads |= bit,
                // It closes before this one, which the client then sends again (RFC 9112 9.3.2).
                _ => self.step = Step::Draining,
            }
        }
        if head.route != 0 && !cx.push_route(head.route - 1, self.pending) {
            self.step = Step::Draining;
        }
    }

    #[inline(always)]
    fn note_request(&mut self) -> Result<(), Failure> {
        if !self.is_reading() {
            return Ok(());
        }
        self.pending = self.pending.checked_add(1).ok_or(Failure::BadMessage)?;
        self.heads &= !OWES_CONTINUE;
        if self.step == Step::ReadingLast {
            self.step = Step::Draining;
        }
        Ok(())
    }

    /// Writes the oldest request's response.
    #[inline(always)]
    fn respond(&mut self, socket: &mut Socket, cx: &mut Context) {
        let workload = &mut *cx.workload;
        self.transactions = self.transactions.saturating_add(1);
        let closes = (self.step == Step::Draining && self.pending == 1)
            || (workload.last_request == u64::from(self.transactions) && workload.closes_first);
        let mut variant = Variant {
            persistence: Persistence::Unsaid,
            head_only: false,
        };
        if self.heads != 0 {
            rarely();
            variant.head_only = self.heads & 1 != 0;
            if self.heads & SAYS_KEEP_ALIVE != 0 {
                variant.persistence = Persistence::KeepAlive;
            }
            self.heads = self.heads & !HEAD_BITS | (self.heads & HEAD_BITS) >> 1;
        }
        self.pending -= 1;
        if closes {
            variant.persistence = Persistence::Close;
            (self.step, self.pending, self.heads) = (Step::Done, 0, 0);
        }
        cx.stats.counters.transactions += 1;
        if workload.catalog.is_some() {
            return self.respond_by_route(variant, &mut socket.copy(), &mut cx.copy());
        }
        let index = workload.pick(variant);
        socket.write_message(index, &workload.messages);
        if workload.codec.is_http() {
            cx.stats.statuses[200] += 1;
        }
    }

    #[inline(never)]
    fn respond_by_route(&self, variant: Variant, socket: &mut Socket, cx: &mut Context) {
        let status = usize::from(cx.write_entry(variant, self.transactions, socket));
        cx.stats.statuses[status] += 1;
        if let Some(named) = cx.named() {
            named.transactions += 1;
            named.statuses[status] += 1;
        }
        cx.pop_route();
    }

    /// Returns what the rest needs, if there is any.
    #[inline(never)]
    fn respond_to_all(&mut self, socket: &mut Socket, cx: &mut Context) -> Option<Need> {
        while self.pending > 0 && socket.is_writable() && cx.workload.has_room_in(socket) {
            self.respond(socket, cx);
        }
        (self.pending > 0).then(|| socket.need_for_room())
    }

    /// Writes a refusal or `100 Continue`, if it owes one and can.
    #[cold]
    #[inline(never)]
    fn interject(&mut self, socket: &mut Socket, cx: &mut Context) {
        let workload = &*cx.workload;
        if !socket.is_writable() {
            return;
        }
        if let Step::Refusing(fault) = self.step {
            socket.write_message(workload.refusal(fault), &workload.messages);
            cx.stats.statuses[usize::from(fault.status())] += 1;
            self.step = Step::Refused;
        } else if self.heads & OWES_CONTINUE != 0 {
            socket.write_message(workload.interim(), &workload.messages);
            self.heads &= !OWES_CONTINUE;
        }
    }
}

impl Application for Responder {
    #[inline(always)]
    fn of(session: &mut Session) -> Option<&mut Self> {
        match session {
            Session::Responder(it) => Some(it),
            _ => None,
        }
    }

    #[inline(always)]
    fn on_data(&mut self, bytes: &[u8], cx: &mut Context) -> Result<(), Failure> {
        match self.inbound.recognize(bytes, &cx.workload.codec) {
            Some(head) if self.step == Step::Open && head.is_plain() => self.note_request(),
            _ => self.read_unusual(bytes, &mut cx.copy()),
        }
    }

    fn opaque(&self) -> u64 {
        self.inbound.opaque()
    }

    fn on_skipped(&mut self, len: u32, _: &mut Context) -> Result<(), Failure> {
        match self.is_reading() && self.inbound.skip(len) {
            true => self.note_request(),
            false => Ok(()),
        }
    }

    #[inline(always)]
    fn poll(
        &mut self,
        socket: &mut Socket,
        conditions: Conditions,
        cx: &mut Context,
    ) -> Result<Need, Failure> {
        let is_closed = socket.connection.is_closed_there();
        if (is_closed || conditions.ending != Ending::NotYet) && self.is_reading() {
            if self.inbound.is_between_messages() {
                self.step = Step::Draining;
            } else if is_closed {
                return Err(Failure::ClosedEarly);
            }
        }
        if (self.pending, self.heads) == (1, 0)
            && socket.is_writable()
            && cx.workload.catalog.is_none()
        {
            self.respond(socket, cx);
        } else if self.pending > 0
            && let Some(need) = self.respond_to_all(&mut socket.copy(), &mut cx.copy())
        {
            return Ok(need);
        }
        if self.step == Step::Open && self.heads & OWES_CONTINUE == 0 {
            return Ok(Need::Event);
        }
        // Every request that it has read is answered.
        match self.step {
            Step::Draining => self.step = Step::Done,
            Step::Done | Step::Refused => {}
            _ => self.interject(&mut socket.copy(), &mut cx.copy()),
        }
        if matches!(self.step, Step::Done | Step::Refused) && socket.is_all_written() {
            cx.workload.close(socket.connection);
        }
        Ok(Need::Event)
    }

    /// Only between requests.
    fn expects_reset(&self, socket: &Socket, workload: &Workload) -> bool {
        workload.closes_with_reset
            && self.pending == 0
            && self.inbound.is_between_messages()
            && socket.connection.unsent() == 0
    }

    #[inline(always)]
    fn on_close(&mut self, _: &Socket, cx: &mut Context) -> Outcome {
        self.inbound.release(cx.scratch);
        if cx.workload.catalog.is_some() && cx.side.has_list(cx.flow) {
            cx.copy().drop_from_list(usize::MAX);
        }
        match self.step {
            Step::Refusing(_) | Step::Refused => Outcome::Failed(Failure::BadMessage),
            _ => Outcome::AsConnection,
        }
    }
}
