//! The ciphertext that connections have written and their peers have not acknowledged.

use std::cell::Cell;

use freshet_base::error::Result;
use freshet_base::machine;
use freshet_wire::Seq;

use super::buffers::{Buffer, Buffers};

/// A buffer's place in its connection's stream.
#[derive(Debug, Clone, Copy, Default)]
struct Link {
    older: Buffer,
    newer: Buffer,
    start: Seq,
    len: u16,
    /// The plaintext in it that is not counted as acknowledged, and where the last record of that ends.
    plaintext: u16,
    plaintext_end: u16,
}

impl Link {
    #[inline]
    fn end(&self) -> Seq {
        self.start + u32::from(self.len)
    }
}

/// A list of buffers. There are none while all is acknowledged.
#[derive(Debug, Clone, Default)]
struct Outbox {
    oldest: Buffer,
    newest: Buffer,
    /// The last that was read. Both new data and retransmissions go on from there.
    read: Cell<Buffer>,
    acknowledged: Seq,
    end: Seq,
}

/// One worker's.
#[derive(Debug)]
pub(crate) struct Outboxes {
    buffers: Buffers,
    /// By buffer, and by flow. These grow with what is in use, within the room that they have.
    links: Vec<Link>,
    outboxes: Vec<Outbox>,
}

impl Outboxes {
    pub(super) fn new(flows: usize, bytes: usize) -> Result<Self> {
        Ok(Self {
            buffers: Buffers::new(bytes)?,
            links: machine::reserve(Buffers::numbers(bytes))?,
            outboxes: machine::reserve(flows)?,
        })
    }

    pub(super) fn least_memory(flows: usize) -> usize {
        flows * size_of::<Outbox>()
    }

    pub(super) fn most_beside_buffers(bytes: usize) -> usize {
        Buffers::numbers(bytes) * size_of::<Link>()
    }

    pub fn lent(&self) -> usize {
        self.buffers.lent()
    }

    /// Whether any record can be written.
    #[inline]
    pub(super) fn has_room(&self) -> bool {
        self.buffers.large().0 > 0
    }

    pub(super) fn begin(&mut self, flow: u32) {
        if self.outboxes.len() <= flow as usize {
            (self.outboxes).resize_with(flow as usize + 1, Outbox::default);
        }
    }

    #[inline]
    pub(super) fn prefetch(&self, flow: u32) {
        self.outboxes
            .get(flow as usize)
            .inspect(|it| machine::prefetch(*it));
    }

    /// An ACK will free that buffer, and the next record is likely to take it.
    #[inline]
    pub(super) fn prefetch_oldest(&self, flow: u32) {
        if let Some(outbox) = self
            .outboxes
            .get(flow as usize)
            .filter(|it| it.acknowledged != it.end)
        {
            machine::prefetch(&self.links[outbox.oldest.number()]);
            self.buffers[outbox.oldest]
                .first_chunk::<128>()
                .inspect(|it| machine::prefetch(*it));
        }
    }

    /// Adds `len` bytes for the caller to write, which are a record of so much `plaintext`, or anything
    /// with none. If it needs a buffer, it asks for one of `wanted` bytes.
    #[inline]
    pub(super) fn append(
        &mut self,
        flow: u32,
        (len, wanted): (usize, usize),
        plaintext: u32,
    ) -> Option<&mut [u8]> {
        let outbox = &mut self.outboxes[flow as usize];
        let (is_empty, last) = (outbox.acknowledged == outbox.end, outbox.newest);
        if is_empty || usize::from(self.links[last.number()].len) + len > last.size() {
            let buffer = self.buffers.lend(wanted)?;
            if self.links.len() <= buffer.number() {
                self.links.resize(buffer.number() + 1, Link::default());
            }
            self.links[buffer.number()] = Link {
                older: last,
                start: outbox.end,
                ..Link::default()
            };
            match is_empty {
                true => (outbox.oldest, outbox.read) = (buffer, buffer.into()),
                false => self.links[last.number()].newer = buffer,
            }
            outbox.newest = buffer;
        }
        let link = &mut self.links[outbox.newest.number()];
        let start = usize::from(link.len);
        link.len += len as u16;
        outbox.end += len as u32;
        if plaintext > 0 {
            link.plaintext += plaintext as u16;
            link.plaintext_end = link.len;
        }
        Some(&mut self.buffers[outbox.newest][start..][..len])
    }

    /// Keeps the last `len` bytes. Returns how much ciphertext, and then plaintext, is newly acknowledged.
    #[inline]
    pub(super) fn keep_last(&mut self, flow: u32, len: u32) -> (u32, u32) {
        let outbox = &mut self.outboxes[flow as usize];
        // TCP counts a SYN too.
        let acknowledged = outbox.end - len.min(outbox.end - outbox.acknowledged);
        let (ciphertext, mut plaintext) = (acknowledged - outbox.acknowledged, 0);
        outbox.acknowledged = acknowledged;
        let mut goes_on = ciphertext > 0;
        while goes_on {
            let (oldest, link) = (outbox.oldest, &mut self.links[outbox.oldest.number()]);
            if link.start + u32::from(link.plaintext_end) <= acknowledged {
                plaintext += u32::from(std::mem::take(&mut link.plaintext));
            }
            if acknowledged < link.end() {
                break;
            }
            self.buffers.take_back(oldest);
            (outbox.oldest, goes_on) = (link.newer, oldest != outbox.newest);
            if outbox.read.get() == oldest {
                outbox.read.set(link.newer);
            }
        }
        (ciphertext, plaintext)
    }

    pub(super) fn release(&mut self, flow: u32) {
        self.keep_last(flow, 0);
    }

    /// The buffer that holds the byte which is `back` before the stream's end, how many bytes that
    /// holds, and how far before their end it is.
    #[inline(never)]
    pub fn find(&self, flow: u32, back: u32) -> (Buffer, u32, u32) {
        let outbox = &self.outboxes[flow as usize];
        let (place, mut buffer) = (outbox.end - back, outbox.read.get());
        let from_read = (place - self.links[buffer.number()].start) as i32;
        if back < from_read.unsigned_abs() {
            buffer = outbox.newest;
        } else if place - outbox.acknowledged < from_read.unsigned_abs() {
            buffer = outbox.oldest;
        }
        loop {
            let link = &self.links[buffer.number()];
            if place < link.start {
                buffer = link.older;
            } else if link.end() <= place {
                buffer = link.newer;
            } else {
                outbox.read.set(buffer);
                return (buffer, link.len.into(), link.end() - place);
            }
        }
    }

    #[inline]
    pub fn bytes(&self, buffer: Buffer) -> &[u8] {
        &self.buffers[buffer]
    }
}
