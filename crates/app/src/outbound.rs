//! The message that a request workload is sending.

use freshet_tcp::Connection;

use super::payload::Cursor;
use super::script::Script;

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

    /// The index of its message.
    #[inline]
    pub(super) fn message(self) -> u8 {
        self.message
    }

    /// Writes the message that `pick` names, unless earlier bytes stand in its way.
    #[inline(always)]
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
        self.message = message;
        if len <= CHUNK.into() {
            connection.write(len as u32);
        } else {
            self.chunks = ((len - 1) / u64::from(CHUNK)).min(u8::MAX.into()) as u8;
            connection.write((len - u64::from(self.chunks) * u64::from(CHUNK)) as u32);
            self.top_up(connection);
        }
        true
    }

    #[inline]
    pub(super) fn top_up(&mut self, connection: &mut Connection) {
        if self.chunks > 0 && connection.unsent() < CHUNK {
            self.chunks -= 1;
            connection.write(CHUNK);
        }
    }

    #[inline(always)]
    pub(super) fn cursor(self, script: &Script, distance: u32) -> Cursor<'_> {
        let message = &script.messages[usize::from(self.message)];
        let written = message.len() - u64::from(self.chunks) * u64::from(CHUNK);
        let offset = written.checked_sub(distance.into());
        message.at(match offset {
            Some(offset) => offset,
            // It lies in an earlier copy.
            None => {
                let before = u64::from(distance) - written;
                before.next_multiple_of(message.len()) - before
            }
        })
    }
}
