//! The server's side of `rr` and `http`. Requests may be pipelined.

use freshet_base::pool::ListPool;
use freshet_base::stats::Failure;
use freshet_stats::PopulationMeasurements;
use freshet_tcp::Connection;

use super::head::Fault;
use super::inbound::{Head, Inbound};
use super::outbound::Outbound;
use super::script::{Persistence, Script, Variant};
use super::session::Ending;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum Step {
    #[default]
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

#[derive(Debug, Clone, Copy, Default)]
#[repr(C, packed)]
pub struct Responder {
    transactions: u32,
    /// Requests read and not yet answered.
    pending: u16,
    /// A bit for each of the first 14 of them that is a HEAD, oldest lowest.
    heads: u16,
    pub(super) inbound: Inbound,
    pub(super) outbound: Outbound,
    step: Step,
}

impl Responder {
    pub(super) fn is_between_requests(&self, connection: &Connection) -> bool {
        self.pending == 0 && self.inbound.is_between_messages() && connection.unsent() == 0
    }

    #[inline(always)]
    pub(super) fn read(
        &mut self,
        bytes: &[u8],
        script: &mut Script,
        scratch: &mut ListPool<u8>,
    ) -> Result<(), Failure> {
        match self.inbound.recognize(bytes, &script.codec) {
            Some(head) if self.step == Step::Open => {
                self.note_head(head);
                self.note_request()
            }
            _ => self.read_parts(bytes, script, scratch),
        }
    }

    #[inline(never)]
    fn read_parts(
        &mut self,
        mut bytes: &[u8],
        script: &mut Script,
        scratch: &mut ListPool<u8>,
    ) -> Result<(), Failure> {
        while !bytes.is_empty() && self.is_reading() {
            let progress = match self.inbound.read(bytes, &mut script.codec, scratch) {
                Err(Failure::BadMessage) if script.codec.is_http() => {
                    self.refuse(Fault::Malformed);
                    break;
                }
                progress => progress?,
            };
            bytes = &bytes[progress.used..];
            if let Some(head) = progress.head {
                match head.fault {
                    Some(fault) => self.refuse(fault),
                    None => self.note_head(&head),
                }
            }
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
        (self.step, self.inbound) = (Step::Refusing(fault), Inbound::default());
    }

    /// Whether it met a request that it could not serve.
    #[inline]
    pub(super) fn has_refused(&self) -> bool {
        matches!(self.step, Step::Refusing(_) | Step::Refused)
    }

    pub(super) fn skip(&mut self, len: u32) -> Result<(), Failure> {
        match self.is_reading() && self.inbound.skip(len) {
            true => self.note_request(),
            false => Ok(()),
        }
    }

    #[inline(always)]
    fn note_head(&mut self, head: &Head) {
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

    #[inline(always)]
    pub(super) fn drive(
        &mut self,
        connection: &mut Connection,
        script: &mut Script,
        ending: Ending,
        stats: &mut PopulationMeasurements,
    ) -> Result<(), Failure> {
        self.outbound.top_up(connection);
        let is_over = connection.is_closed_there() || ending != Ending::NotYet;
        if is_over && self.is_reading() {
            if self.inbound.is_between_messages() {
                self.step = Step::Draining;
            } else if connection.is_closed_there() {
                return Err(Failure::ClosedEarly);
            }
        }
        while self.pending > 0 && self.respond(connection, script) {
            count_response(script, stats);
        }
        if self.pending == 0 && (self.step != Step::Open || self.heads & OWES_CONTINUE != 0) {
            self.follow_responses(connection, script, stats);
        }
        if matches!(self.step, Step::Done | Step::Refused) && self.outbound.is_written() {
            script.close(connection);
        }
        Ok(())
    }

    /// What comes once every request that it has read is answered.
    #[inline(always)]
    fn follow_responses(
        &mut self,
        connection: &mut Connection,
        script: &mut Script,
        stats: &mut PopulationMeasurements,
    ) {
        match self.step {
            Step::Draining => self.step = Step::Done,
            Step::Done | Step::Refused => {}
            _ => self.interject(connection, script, stats),
        }
    }

    /// Writes a refusal or `100 Continue`, if it owes one and can.
    #[inline(never)]
    fn interject(
        &mut self,
        connection: &mut Connection,
        script: &mut Script,
        stats: &mut PopulationMeasurements,
    ) {
        if let Step::Refusing(fault) = self.step {
            if (self.outbound).try_start(connection, script, |script| script.refusal(fault)) {
                stats.statuses[usize::from(fault.status().0)] += 1;
                self.step = Step::Refused;
            }
        } else if self.heads & OWES_CONTINUE != 0
            && (self.outbound).try_start(connection, script, |script| script.interim())
        {
            self.heads &= !OWES_CONTINUE;
        }
    }

    /// Whether it owes nothing, and its next response will not be its last.
    #[inline(always)]
    pub(super) fn is_in_stride(&self, script: &Script) -> bool {
        self.step == Step::Open
            && self.pending | self.heads == 0
            && u64::from(self.transactions) + 1 < script.last_request()
    }

    #[inline(always)]
    pub(super) fn volley(&mut self, script: &Script, stats: &mut PopulationMeasurements) {
        self.transactions = self.transactions.saturating_add(1);
        self.outbound = Outbound::default();
        count_response(script, stats);
    }

    /// Writes the oldest request's response, if it can.
    #[inline(always)]
    fn respond(&mut self, connection: &mut Connection, script: &mut Script) -> bool {
        let number = self.transactions.saturating_add(1);
        let closes = (self.step == Step::Draining && self.pending == 1)
            || (script.closes_first && script.requests == Some(number));
        let variant = Variant {
            persistence: match self.heads & SAYS_KEEP_ALIVE {
                _ if closes => Persistence::Close,
                0 => Persistence::Unsaid,
                _ => Persistence::KeepAlive,
            },
            head_only: self.heads & 1 != 0,
        };
        if !self
            .outbound
            .try_start(connection, script, |script| script.pick(variant))
        {
            return false;
        }
        self.transactions = number;
        self.pending -= 1;
        self.heads = self.heads & !HEAD_BITS | (self.heads & HEAD_BITS) >> 1;
        if closes {
            (self.step, self.pending, self.heads) = (Step::Done, 0, 0);
        }
        true
    }
}

#[inline(always)]
fn count_response(script: &Script, stats: &mut PopulationMeasurements) {
    stats.counters.transactions += 1;
    if script.codec.is_http() {
        stats.statuses[200] += 1;
    }
}
