//! What a connection has written and its peer has not acknowledged, as a queue of extents.
//!
//! An extent does not hold its bytes. It names their source and where in it they end, and TCP knows
//! how many there are. One extent fits in the connection itself, and a longer queue is borrowed.

use freshet_base::error::Result;
use freshet_base::pool::{List, ListPool, Slab};

use super::message::{Message, PERIOD};

/// A long message is given to TCP in pieces of this size, to stay inside the sequence space.
pub(super) const CHUNK: u32 = 1 << 28;
/// The most extents in one queue.
const LONGEST: usize = 64;
/// Extents for a worker's queues to share, beyond the first of each.
const SHARED_EXTENTS: usize = 1 << 16;
/// Bytes for them to share, and the most in one extent.
const SHARED_BYTES: usize = 1 << 22;
const MOST_BYTES: usize = 1 << 15;

/// A connection's two bytes. They say one of these:
///
/// - All that is unacknowledged is whole copies of the message with this index.
/// - It is the pattern, up to this offset.
/// - The queue is in the [`ExtentPool`].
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
    /// Bytes that are this connection's alone.
    Pooled(List),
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
    bytes: ListPool<u8>,
}

impl ExtentPool {
    pub fn new(flows: usize) -> Result<Self> {
        Ok(Self {
            extents: Slab::new(flows + SHARED_EXTENTS)?,
            newest: vec![0; flows],
            spare: SHARED_EXTENTS,
            bytes: ListPool::new(SHARED_BYTES, MOST_BYTES)?,
        })
    }

    pub fn most_memory(flows: usize) -> usize {
        flows * size_of::<u32>()
            + Slab::<Extent>::most_memory(flows + SHARED_EXTENTS)
            + ListPool::<u8>::most_memory(SHARED_BYTES)
    }

    /// How many things are on loan.
    pub fn lent(&self) -> usize {
        self.extents.lent() + self.bytes.lent()
    }

    pub(super) fn keep(&mut self, bytes: &[u8]) -> Option<List> {
        let mut list = List::default();
        self.bytes.edit(&mut list, bytes.len())?.extend(bytes);
        Some(list)
    }

    pub(super) fn bytes(&self, list: List) -> &[u8] {
        self.bytes.get(list)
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
