//! What a connection gives out to be sent, and the segments that it is cut into.

use freshet_wire::{Flags, Header};

/// One segment, or several in a row that share a header.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Outgoing<'a> {
    pub header: Header<'a>,
    /// The payload of them all.
    pub len: u32,
    /// How far before the end of what has been written that starts.
    pub to_end: u32,
    /// The payload of each but the last.
    pub segment_len: u32,
    pub is_new_data: bool,
    /// The header's PSH is for every segment.
    pub pushes_each: bool,
}

impl<'a> Outgoing<'a> {
    /// One with no payload.
    #[inline]
    pub fn control(header: Header<'a>) -> Self {
        Self {
            header,
            len: 0,
            to_end: 0,
            segment_len: 1,
            is_new_data: false,
            pushes_each: false,
        }
    }

    /// Calls `emit` with each segment's header and payload length.
    #[inline(always)]
    pub fn for_each_segment(self, mut emit: impl FnMut(&Header, u32)) {
        self.for_each_alike(|first, len, count| {
            for index in 0..count {
                emit(&first.after(index, len), len);
            }
        });
    }

    /// Calls `emit` for each stretch of segments that differ only in their numbers, with the
    /// first header, the payload length of each, and their count. Only the first segment may have CWR,
    /// and only the last FIN, or as a rule PSH.
    #[inline(always)]
    pub fn for_each_alike(mut self, mut emit: impl FnMut(&Header, u32, u32)) {
        let mut last_only = self.header.flags & (Flags::FIN | Flags::PSH);
        if self.pushes_each {
            last_only -= Flags::PSH;
        }
        self.header.flags -= last_only;
        loop {
            let len = self.len.min(self.segment_len);
            let count = match self.len == len || self.header.flags.contains(Flags::CWR) {
                true => 1,
                false => (self.len - u32::from(!last_only.is_empty())) / len,
            };
            self.len -= count * len;
            if self.len == 0 {
                self.header.flags |= last_only;
            }
            emit(&self.header, len, count);
            if self.len == 0 {
                return;
            }
            self.header = self.header.after(count, len);
            self.header.flags -= Flags::CWR;
        }
    }
}
