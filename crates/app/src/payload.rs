//! Makes the bytes of a segment from its connection's queue of extents.

use freshet_wire::checksum;

use super::message::{self, Message, PatternRun};
use super::send_queue::{Extent, ExtentPool, SendQueue, Source};

/// A place in what a connection has written.
#[derive(Clone, Copy)]
pub struct Payload<'a> {
    pub queue: SendQueue,
    pub pool: &'a ExtentPool,
    pub flow: u32,
    pub messages: &'a [Message],
    /// How far before the end of it.
    pub distance: u32,
}

impl<'a> Payload<'a> {
    /// Writes the next `len` bytes at the start of `out`, and may write over what follows them.
    /// Returns their sum if that is wanted, and otherwise any number.
    #[inline(always)]
    pub fn fill(self, out: &mut [u8], len: usize, wants_sum: bool) -> u64 {
        let last = self
            .queue
            .message(self.messages)
            .filter(|_| len == self.distance as usize);
        match last.and_then(|it| it.copy_whole(len, out)) {
            Some(sum) => sum,
            // Only this copy has to be built in memory, for a call that is not inlined.
            None => Self { ..self }.fill_from_pieces(&mut out[..len], wants_sum),
        }
    }

    #[inline(never)]
    fn fill_from_pieces(mut self, out: &mut [u8], wants_sum: bool) -> u64 {
        let (mut done, mut sum) = (0, 0);
        while done < out.len() {
            let (extent, back) = self.extent();
            let offset = extent.offset(back, self.messages);
            let end = out.len().min(done + back as usize);
            let out = &mut out[done..end];
            let (len, part) = match extent.source {
                Source::Pattern => message::copy_pattern(offset, out),
                Source::Shared(index) | Source::Part(index) => {
                    self.messages[usize::from(index)].copy(offset, 0, out, wants_sum)
                }
                Source::Salted(index, salt) => {
                    self.messages[usize::from(index)].copy(offset, salt, out, wants_sum)
                }
                Source::Pooled(list) => {
                    message::copy_bytes(&self.pool.bytes(list)[offset as usize..], out, wants_sum)
                }
                Source::Sealed(buffer) => {
                    let bytes = &self.pool.outboxes().bytes(buffer)[offset as usize..];
                    message::copy_bytes(bytes, out, wants_sum)
                }
            };
            sum += checksum::shifted(part, done);
            done += len;
            self.skip(len);
        }
        sum
    }

    /// As many of the next bytes as are the [pattern](message::pattern).
    #[inline(always)]
    pub fn pattern_ahead(&self) -> PatternRun {
        let (extent, back) = self.extent();
        let offset = extent.offset(back, self.messages);
        match extent.source {
            Source::Pattern => PatternRun::new(offset, back.into()),
            Source::Shared(index) => {
                self.messages[usize::from(index)].pattern_from(offset, back.into())
            }
            _ => PatternRun::new(0, 0),
        }
    }

    /// As many of the next bytes as are ciphertext in one buffer.
    #[inline(always)]
    pub fn sealed_ahead(&self) -> &'a [u8] {
        if self.queue != SendQueue::SEALED {
            return &[];
        }
        let outboxes = self.pool.outboxes();
        let (buffer, len, back) = outboxes.find(self.flow, self.distance);
        &outboxes.bytes(buffer)[(len - back) as usize..len as usize]
    }

    #[inline(always)]
    pub fn skip(&mut self, len: usize) {
        self.distance -= len as u32;
    }

    /// The one that the next byte is in, and how far before its end that is.
    #[inline(always)]
    fn extent(&self) -> (Extent, u32) {
        match self.queue.extent(self.distance, self.messages) {
            Some(extent) => (extent, self.distance),
            None => find(self.queue, self.pool, self.flow, self.distance),
        }
    }
}

#[cold]
fn find(queue: SendQueue, pool: &ExtentPool, flow: u32, mut back: u32) -> (Extent, u32) {
    if queue == SendQueue::SEALED {
        let (buffer, len, back) = pool.outboxes().find(flow, back);
        return (Extent::new(Source::Sealed(buffer), len.into(), len), back);
    }
    for extent in pool.queue(flow) {
        if back <= extent.len {
            return (*extent, back);
        }
        back -= extent.len;
    }
    unreachable!("TCP sends only what is unacknowledged");
}
