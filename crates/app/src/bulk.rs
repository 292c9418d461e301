//! One side sends a stream, and the other reads it.

use freshet_base::stats::Failure;
use freshet_base::timer::{Micros, Time};
use freshet_stats::PopulationMeasurements;
use freshet_tcp::Connection;

use super::outbound::CHUNK;
use super::payload::Cursor;
use super::script::{Part, Script};
use super::session::{Cue, Ending};

#[derive(Debug, Clone, Copy)]
#[repr(C, packed)]
pub struct Bulk {
    /// Bytes written, or bytes read.
    moved: u64,
    /// When it was due to open, and then when it last made progress.
    start: Micros,
    /// The low bits of what had been delivered then.
    delivered: u32,
    /// The sender has stopped before the end of its message, or the receiver has been sent more.
    stopped: bool,
    cut: bool,
}

impl Bulk {
    pub(super) fn new(start: Micros) -> Self {
        Self {
            moved: 0,
            start,
            delivered: u32::MAX,
            stopped: false,
            cut: false,
        }
    }

    pub(super) fn start(&self) -> Micros {
        self.start
    }

    /// For how many microseconds it has made no progress.
    pub(super) fn waited(&self, now: Time) -> u64 {
        now.micros().since(self.start).into()
    }

    pub(super) fn was_cut(&self) -> bool {
        self.cut
    }

    #[inline]
    pub(super) fn drive(
        &mut self,
        connection: &mut Connection,
        script: &Script,
        cue: Cue,
    ) -> Result<(), Failure> {
        let delivered = self.delivered(connection, script) as u32;
        if delivered != self.delivered || connection.holds_back_all() {
            (self.delivered, self.start) = (delivered, cue.now.micros());
        }
        if script.part == Part::Sender {
            self.send(connection, script, cue);
            return Ok(());
        }
        self.receive(connection, script, cue)
    }

    #[inline]
    fn send(&mut self, connection: &mut Connection, script: &Script, cue: Cue) {
        let len = script.messages[0].len();
        let is_over = cue.ending != Ending::NotYet || connection.is_closed_there();
        let must_stop = if script.is_endless {
            is_over
        } else {
            cue.ending == Ending::Now
        };
        if must_stop && !self.stopped {
            self.moved -= u64::from(connection.unwrite());
            self.stopped = true;
            self.cut = !script.is_endless && self.moved < len;
        }
        if !self.stopped && connection.unsent() < CHUNK && self.moved < len {
            let more = (len - self.moved).min(CHUNK.into());
            connection.write(more as u32);
            self.moved += more;
        }
        if self.stopped || self.moved == len {
            match script.closes_first || is_over {
                true => script.close(connection),
                false => script.await_close(connection, cue.now),
            }
        }
    }

    #[inline]
    fn receive(
        &mut self,
        connection: &mut Connection,
        script: &Script,
        cue: Cue,
    ) -> Result<(), Failure> {
        let has_all = self.moved == script.messages[0].len();
        if connection.is_closed_there() {
            if !has_all && !script.is_endless {
                return Err(Failure::ClosedEarly);
            }
            script.close(connection);
        } else if has_all {
            script.await_close(connection, cue.now);
            if script.must_close_first || self.stopped || cue.ending != Ending::NotYet {
                script.close(connection);
            }
        } else if script.is_endless && cue.ending != Ending::NotYet {
            script.close(connection);
        } else if cue.ending == Ending::Now {
            self.cut = true;
            connection.abort();
        }
        Ok(())
    }

    /// What a sender is sent, an echo for example, is counted by TCP and otherwise ignored.
    #[inline]
    pub(super) fn read(&mut self, bytes: &[u8], script: &Script) -> Result<(), Failure> {
        let offset = self.moved;
        self.count(bytes.len() as u64, script)?;
        let checks = script.part == Part::Receiver && script.codec.verifies();
        if checks && !script.messages[0].holds(offset, &bytes[..(self.moved - offset) as usize]) {
            return Err(Failure::CorruptData);
        }
        Ok(())
    }

    #[inline]
    pub(super) fn count(&mut self, len: u64, script: &Script) -> Result<(), Failure> {
        if script.part == Part::Receiver {
            let wanted = script.messages[0].len() - self.moved;
            if len > wanted {
                if script.is_file {
                    return Err(Failure::BadMessage);
                }
                self.stopped = true;
            }
            self.moved += len.min(wanted);
        }
        Ok(())
    }

    #[inline]
    pub(super) fn cursor<'a>(&self, script: &'a Script, distance: u32) -> Cursor<'a> {
        script.messages[0].at(self.moved - u64::from(distance))
    }

    pub(super) fn has_nothing_to_lose(&self, connection: &Connection, script: &Script) -> bool {
        connection.was_established()
            && (script.is_endless || self.delivered(connection, script) == script.messages[0].len())
    }

    pub(super) fn end(
        &self,
        connection: &Connection,
        script: &Script,
        stats: &mut PopulationMeasurements,
    ) {
        if connection.was_established() {
            stats
                .connection_bytes
                .record(self.delivered(connection, script));
        }
    }

    fn delivered(&self, connection: &Connection, script: &Script) -> u64 {
        match script.part {
            Part::Sender => self.moved - u64::from(connection.unacknowledged()),
            _ => self.moved,
        }
    }
}
