//! The server's side of `rr` and `http`. Requests may be pipelined.

use super::inbound::{Head, Inbound};
use super::outbound::Outbound;
use super::script::{Script, Variant};
use super::session::Ending;
use crate::pool::ListPool;
use crate::stats::{Failure, PopulationMeasurements};
use crate::tcp::Connection;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum Step {
    #[default]
    Open,
    /// Reading a request that asks for the connection to close.
    ReadingLast,
    /// Taking no more requests, and answering those that it has.
    Draining,
    Done,
}

/// In `heads`, the bit for a request that is waiting for `100 Continue`.
const OWES_CONTINUE: u16 = 1 << 15;

#[derive(Debug, Clone, Copy, Default)]
#[repr(C, packed)]
pub struct Responder {
    transactions: u32,
    /// Requests read and not yet answered.
    pending: u16,
    /// A bit for each of the first 15 of them that is a HEAD, oldest lowest.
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
                self.note_head(head)?;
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
        while !bytes.is_empty() && matches!(self.step, Step::Open | Step::ReadingLast) {
            let progress = self.inbound.read(bytes, &mut script.codec, scratch)?;
            bytes = &bytes[progress.used..];
            if let Some(head) = progress.head {
                self.note_head(&head)?;
            }
            if progress.ended {
                self.note_request()?;
            }
        }
        Ok(())
    }

    pub(super) fn skip(&mut self, len: u32) -> Result<(), Failure> {
        match self.step != Step::Done && self.inbound.skip(len) {
            true => self.note_request(),
            false => Ok(()),
        }
    }

    #[inline(always)]
    fn note_head(&mut self, head: &Head) -> Result<(), Failure> {
        if head.closes {
            self.step = Step::ReadingLast;
        }
        if head.expects_continue {
            self.heads |= OWES_CONTINUE;
        }
        if head.wants_head_only {
            let bit = 1u16.checked_shl(self.pending.into());
            self.heads |= bit
                .filter(|&bit| bit != OWES_CONTINUE)
                .ok_or(Failure::BadMessage)?;
        }
        Ok(())
    }

    #[inline(always)]
    fn note_request(&mut self) -> Result<(), Failure> {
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
        if is_over && matches!(self.step, Step::Open | Step::ReadingLast) {
            if self.inbound.is_between_messages() {
                self.step = Step::Draining;
            } else if connection.is_closed_there() {
                return Err(Failure::ClosedEarly);
            }
        }
        while self.pending > 0 && self.respond(connection, script) {
            count_response(script, stats);
        }
        if self.pending == 0 {
            if self.step == Step::Draining {
                self.step = Step::Done;
            } else if self.heads == OWES_CONTINUE
                && self
                    .outbound
                    .try_start(connection, script, |script| script.interim())
            {
                self.heads = 0;
            }
        }
        if self.step == Step::Done && self.outbound.is_written() {
            script.close(connection);
        }
        Ok(())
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
        let variant = Variant {
            closes: (self.step == Step::Draining && self.pending == 1)
                || (script.closes_first && script.requests == Some(number)),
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
        self.heads = self.heads & OWES_CONTINUE | (self.heads & !OWES_CONTINUE) >> 1;
        if variant.closes {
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
