//! What a connection has written and its peer has not acknowledged, as a queue of extents.
//!
//! An extent does not hold its bytes. It names their source and where in it they end, and TCP knows
//! how many there are. One extent fits in the connection itself, and a longer queue is borrowed.

use freshet_base::error::Result;
use freshet_base::pool::{List, ListPool, Slab};

use super::message::{Message, PERIOD};
use super::tls::{Buffer, Outboxes};

/// A long message is given to TCP in pieces of this size, to stay inside the sequence space.
pub(super) const CHUNK: u32 = 1 << 28;
/// The most extents in one queue.
const LONGEST: usize = 64;
/// Extents for a worker's queues to share, beyond the first of each.
const SHARED_EXTENTS: usize = 1 << 16;
/// The bounds on the bytes for them to share, of which each flow may expect two slots.
const SHARED_BYTES: (usize, usize) = (1 << 22, 1 << 30);

/// A connection's two bytes. They say one of these:
///
/// - All that is unacknowledged is whole copies of the message with this index.
/// - It is the pattern, up to this offset.
/// - The queue is in the [`ExtentPool`].
/// - It is ciphertext, which is in the pool too.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SendQueue(u16);

impl Default for SendQueue {
    fn default() -> Self {
        Self::of_pattern(0)
    }
}

impl SendQueue {
    const PATTERN: u16 = 1 << 15;
    pub(super) const BORROWED: Self = Self(u16::MAX);
    pub(super) const SEALED: Self = Self(u16::MAX - 1);

    #[inline(always)]
    pub(super) fn of_message(index: u16) -> Self {
        Self(index)
    }

    #[inline(always)]
    pub(super) fn of_pattern(end: u64) -> Self {
        Self(Self::PATTERN | (end % PERIOD as u64) as u16)
    }

    #[inline(always)]
    pub fn is_borrowed(self) -> bool {
        self == Self::BORROWED
    }

    /// A UDP flow has no queue, and keeps here the label that names its conversation.
    pub fn of_label(label: u16) -> Self {
        Self(label & !Self::PATTERN)
    }

    #[inline(always)]
    pub fn label(self) -> u16 {
        self.0
    }

    pub(super) fn index(self) -> Option<u16> {
        (self.0 < Self::PATTERN).then_some(self.0)
    }

    #[inline(always)]
    pub(super) fn message(self, messages: &[Message]) -> Option<&Message> {
        messages.get(usize::from(self.0))
    }

    #[inline(always)]
    pub(super) fn pattern_end(self) -> Option<u64> {
        let end = self.0.wrapping_sub(Self::PATTERN);
        (usize::from(end) < PERIOD).then_some(end.into())
    }

    /// Its one extent, which has `len` bytes, if it is not borrowed.
    #[inline(always)]
    pub(super) fn extent(self, len: u32, messages: &[Message]) -> Option<Extent> {
        match self.message(messages) {
            Some(message) => Some(Extent::new(Source::Shared(self.0), message.len(), len)),
            None => Some(Extent::new(Source::Pattern, self.pattern_end()?, len)),
        }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Source {
    #[default]
    Pattern,
    /// One of the workload's messages, over and over.
    Shared(u16),
    /// One of them with random filler, which this number makes unlike any other.
    Salted(u16, u32),
    /// A stretch of one.
    Part(u16),
    /// Bytes that are this connection's alone.
    Pooled(List),
    /// Its records of TLS.
    Sealed(Buffer),
}

impl Source {
    /// The index of its message, if it is the whole of one.
    #[inline(always)]
    pub fn message(self) -> Option<u16> {
        match self {
            Self::Shared(index) | Self::Salted(index, _) => Some(index),
            _ => None,
        }
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Extent {
    pub source: Source,
    /// The offset in the source at which it ends.
    pub end: u64,
    pub len: u32,
    /// Its message goes on, and TCP is still to be given the rest.
    pub goes_on: bool,
    older: Option<u32>,
}

impl Extent {
    #[inline(always)]
    pub fn new(source: Source, end: u64, len: u32) -> Self {
        Self {
            source,
            end,
            len,
            goes_on: false,
            older: None,
        }
    }

    /// The offset in its source that lies `back` bytes before its end.
    #[inline(always)]
    pub fn offset(&self, back: u32, messages: &[Message]) -> u64 {
        let back = u64::from(back);
        self.end
            .checked_sub(back)
            .unwrap_or_else(|| match self.source {
                Source::Shared(index) => {
                    let before = back - self.end;
                    before.next_multiple_of(messages[usize::from(index)].len()) - before
                }
                _ => self.end + ((PERIOD as u64) << 32) - back,
            })
    }
}

/// One worker's borrowed queues. Its pages are touched as they are first used.
#[derive(Debug)]
pub struct ExtentPool {
    /// By flow, the newest extent of a queue that is borrowed.
    newest: Vec<u32>,
    /// There is always one for each flow.
    extents: Slab<Extent>,
    /// How many more may be lent to queues that have one already.
    spare: usize,
    /// Its lists all have the room of one slot, so that any that is returned suits the next.
    bytes: ListPool<u8>,
    slot: usize,
    slots: usize,
    salt: u32,
    /// A worker with TLS has these.
    pub(super) outboxes: Option<Box<Outboxes>>,
}

/// A slot's bytes, and those of all.
fn slots_for(flows: usize, longest_text: usize) -> (usize, usize) {
    let slot = longest_text.max(8).next_power_of_two();
    match longest_text {
        0 => (slot, 0),
        _ => (
            slot,
            (2 * flows * slot).clamp(SHARED_BYTES.0, SHARED_BYTES.1),
        ),
    }
}

impl ExtentPool {
    /// `longest_text` is the most bytes that a connection keeps at a time, up to 32 KiB.
    pub fn new(flows: usize, longest_text: usize) -> Result<Self> {
        let (slot, bytes) = slots_for(flows, longest_text);
        Ok(Self {
            extents: Slab::new(flows + SHARED_EXTENTS)?,
            newest: vec![0; flows],
            spare: SHARED_EXTENTS,
            bytes: ListPool::new(bytes, slot)?,
            slot,
            slots: bytes / slot,
            salt: 0,
            outboxes: None,
        })
    }

    pub fn most_memory(flows: usize, longest_text: usize) -> usize {
        flows * size_of::<u32>()
            + Slab::<Extent>::most_memory(flows + SHARED_EXTENTS)
            + ListPool::<u8>::most_memory(slots_for(flows, longest_text).1)
    }

    /// How many things are on loan.
    pub fn lent(&self) -> usize {
        self.extents.lent() + self.bytes.lent() + self.outboxes.as_ref().map_or(0, |it| it.lent())
    }

    /// Whether a queue of `len` can take bytes of its own, and a message after them.
    pub(super) fn has_room_for_text(&self, len: usize) -> bool {
        self.bytes.lent() < self.slots && self.spare > 1 && len + 1 < LONGEST
    }

    /// It has a slot for them.
    pub(super) fn keep(&mut self, bytes: &[u8]) -> List {
        let mut list = List::default();
        let room = self.bytes.edit(&mut list, self.slot);
        room.expect("a slot is free").extend(bytes);
        list
    }

    pub(super) fn next_salt(&mut self) -> u32 {
        self.salt = self.salt.wrapping_add(1);
        self.salt
    }

    pub(super) fn bytes(&self, list: List) -> &[u8] {
        self.bytes.get(list)
    }

    #[inline]
    pub(super) fn outboxes(&self) -> &Outboxes {
        self.outboxes.as_ref().expect("only TLS has ciphertext")
    }

    /// Starts a queue for `flow`, which has none here.
    pub(super) fn begin(&mut self, flow: u32, extent: Extent) {
        let index = self.extents.lend();
        (self.extents[index], self.newest[flow as usize]) = (extent, index);
    }

    // The rest is for a flow whose queue is here.

    /// From the newest to the oldest.
    pub(super) fn queue(&self, flow: u32) -> impl Iterator<Item = &Extent> {
        let newest = &self.extents[self.newest[flow as usize]];
        std::iter::successors(Some(newest), |it| Some(&self.extents[it.older?]))
    }

    pub(super) fn newest(&mut self, flow: u32) -> &mut Extent {
        &mut self.extents[self.newest[flow as usize]]
    }

    /// Whether an extent can be added to a queue of `len`.
    pub(super) fn has_room_after(&self, len: usize) -> bool {
        self.spare > 0 && len < LONGEST
    }

    pub(super) fn push(&mut self, flow: u32, extent: Extent) {
        let older = Some(self.newest[flow as usize]);
        self.spare -= 1;
        self.begin(flow, Extent { older, ..extent });
    }

    /// Drops the newest extent, unless it is the only one. Returns whether it did.
    pub(super) fn pop(&mut self, flow: u32) -> bool {
        let Some(older) = self.newest(flow).older else {
            return false;
        };
        let newest = std::mem::replace(&mut self.newest[flow as usize], older);
        self.free(newest);
        self.spare += 1;
        true
    }

    /// Keeps the last `len` bytes, and at least one extent.
    pub(super) fn keep_last(&mut self, flow: u32, mut len: u32) {
        let mut index = self.newest[flow as usize];
        while let Some(older) = self.extents[index].older
            && self.extents[index].len < len
        {
            len -= self.extents[index].len;
            index = older;
        }
        self.extents[index].len = len;
        let mut next = self.extents[index].older.take();
        while let Some(index) = next {
            next = self.free(index);
            self.spare += 1;
        }
    }

    /// Takes back the whole queue.
    pub(super) fn end(&mut self, flow: u32) {
        self.keep_last(flow, 0);
        self.free(self.newest[flow as usize]);
    }

    /// Returns the next older one.
    fn free(&mut self, index: u32) -> Option<u32> {
        let Extent { source, older, .. } = self.extents[index];
        if let Source::Pooled(mut list) = source {
            self.bytes.release(&mut list);
        }
        self.extents.take_back(index);
        older
    }
}
