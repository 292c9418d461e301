//! How large a worker's TLS is, and the memory that it takes.

use freshet_scenario::Population;

use super::Layer;
use super::buffers::Buffers;
use super::layers::CACHED;
use super::outbox::Outboxes;
use super::waiting::Waiting;

/// The most heap that a handshake takes, with a usual chain of certificates.
const HANDSHAKE_MEMORY: usize = 16 << 10;
/// The same for one flow's expanded keys, with what it keeps in order to use tickets.
const CACHED_MEMORY: usize = 4 << 10;

/// The size of one worker's TLS.
#[derive(Debug, Clone, Copy)]
pub struct Room {
    pub(super) flows: usize,
    /// Of ciphertext, half of it each way.
    pub(super) bytes: usize,
}

impl Room {
    /// `None` if none of the populations has TLS.
    pub fn of<'a>(flows: usize, all: impl IntoIterator<Item = &'a Population>) -> Option<Self> {
        let settings = all.into_iter().filter_map(|it| it.workload.tls.as_ref());
        let given = settings.map(|it| it.buffer_size).max()?;
        let bytes = given.map_or((flows << 15).clamp(1 << 29, 1 << 31), |it| it as usize);
        Some(Self { flows, bytes })
    }

    /// Those that may be under way at once.
    pub(super) fn handshakes(self) -> usize {
        (self.bytes / HANDSHAKE_MEMORY).min(self.flows)
    }

    /// What it takes as soon as every flow has been used.
    pub fn least_memory(self) -> usize {
        self.flows * size_of::<Layer>() + Outboxes::least_memory(self.flows)
    }

    pub fn most_memory(self) -> usize {
        self.least_memory()
            + 2 * Buffers::most_memory(self.bytes / 2)
            + Outboxes::most_beside_buffers(self.bytes / 2)
            + Waiting::most_memory(self.flows)
            + self.handshakes() * HANDSHAKE_MEMORY
            + self.flows.min(CACHED) * CACHED_MEMORY
    }
}
