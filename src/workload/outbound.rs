//! The message that a request workload is sending.

use super::script::Script;
use crate::tcp::Connection;

/// A long message is written in pieces of this size, to stay inside the sequence space.
pub(super) const CHUNK: u32 = 1 << 28;

/// All of a connection's unacknowledged bytes are copies of one message, so its index is enough to
/// make any of them again.
#[derive(Debug, Clone, Copy, Default)]
pub struct Outbound {
    message: u8,
    /// Whole chunks still to write.
    chunks: u8,
}

impl Outbound {
    #[inline]
    pub(super) fn is_written(self) -> bool {
        self.chunks == 0
    }

    /// Writes the message that `pick` names, unless earlier bytes stand in its way.
    #[inline]
    pub(super) fn try_start(
        &mut self,
        connection: &mut Connection,
        script: &mut Script,
        pick: impl FnOnce(&mut Script) -> u8,
    ) -> bool {
        let is_clear = connection.unacknowledged() == 0;
        // Picking again until a mix repeats itself would skew its weights.
        if !self.is_written() || !is_clear && (script.is_mixed() || connection.unsent() >= CHUNK) {
            return false;
        }
        let message = pick(script);
        if !is_clear && message != self.message {
            return false;
        }
        let len = script.messages[usize::from(message)].len();
        let chunks = ((len - 1) / u64::from(CHUNK)).min(u8::MAX.into());
        connection.write((len - chunks * u64::from(CHUNK)) as u32);
        (self.message, self.chunks) = (message, chunks as u8);
        self.top_up(connection);
        true
    }

    #[inline]
    pub(super) fn top_up(&mut self, connection: &mut Connection) {
        if self.chunks > 0 && connection.unsent() < CHUNK {
            self.chunks -= 1;
            connection.write(CHUNK);
        }
    }

    #[inline]
    pub(super) fn fill(self, script: &Script, distance: u32, out: &mut [u8]) -> u64 {
        let message = &script.messages[usize::from(self.message)];
        let written = message.len() - u64::from(self.chunks) * u64::from(CHUNK);
        let offset = written.checked_sub(distance.into()).unwrap_or_else(|| {
            let before = u64::from(distance) - written;
            before.next_multiple_of(message.len()) - before
        });
        message.fill(offset, out)
    }
}
