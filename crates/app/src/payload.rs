//! Payload as a function of its offset in a message.

use std::num::NonZero;
use std::ops::Range;
use std::sync::{Arc, LazyLock};

use freshet_wire::checksum;

/// The pattern's period. It is prime, so bytes that are moved by any usual distance do not match,
/// and small enough to stay in the first-level cache.
pub(super) const PERIOD: usize = 4093;

/// Two periods, so that a segment is seldom more than one copy.
static PATTERN: LazyLock<Blob> = LazyLock::new(|| {
    const ALPHABET: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    let mut state = 1u32;
    let period = (0..PERIOD).map(|_| {
        state = state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        ALPHABET[(state >> 26) as usize]
    });
    Blob::new(period.collect::<Vec<_>>().repeat(2))
});

/// Up to 128 KiB, with the running sums that give any part's checksum in constant time.
#[derive(Debug)]
struct Blob {
    bytes: Vec<u8>,
    sums: Vec<u32>,
    total: u32,
}

impl Blob {
    fn new(bytes: Vec<u8>) -> Self {
        let mut blob = Self {
            sums: vec![0; bytes.len() + 1],
            total: 0,
            bytes,
        };
        blob.total = blob.add_up(0..blob.bytes.len());
        blob
    }

    /// Sets the running sums over `range`, and returns the last.
    fn add_up(&mut self, range: Range<usize>) -> u32 {
        let mut sum = self.sums[range.start];
        let pairs = self.bytes[range.clone()]
            .iter()
            .zip(&mut self.sums[range.start + 1..]);
        for (at, (&byte, running)) in range.zip(pairs) {
            sum += u32::from(byte) << (8 * (!at & 1));
            *running = sum;
        }
        sum
    }

    fn replace(&mut self, range: Range<usize>, text: &[u8]) {
        if range.len() == text.len() {
            let (end, before) = (range.end, self.sums[range.end]);
            self.bytes[range.clone()].copy_from_slice(text);
            let change = self.add_up(range).wrapping_sub(before);
            for sum in &mut self.sums[end + 1..] {
                *sum = sum.wrapping_add(change);
            }
            self.total = self.total.wrapping_add(change);
        } else {
            self.bytes.splice(range.clone(), text.iter().copied());
            self.sums.resize(self.bytes.len() + 1, 0);
            self.total = self.add_up(range.start..self.bytes.len());
        }
    }

    /// Copies from `offset` until either end is reached. Returns the length and the sum.
    #[inline(always)]
    fn copy(&self, offset: usize, out: &mut [u8]) -> (usize, u64) {
        let len = out.len().min(self.bytes.len() - offset);
        out[..len].copy_from_slice(&self.bytes[offset..][..len]);
        (len, self.sum(offset..offset + len))
    }

    #[inline(always)]
    fn sum(&self, range: Range<usize>) -> u64 {
        let sum = self.sums[range.end] - self.sums[range.start];
        checksum::shifted(sum.into(), range.start)
    }
}

/// The bytes that [`Cursor::pattern_ahead`] gives ranges of.
pub fn pattern() -> &'static [u8] {
    &PATTERN.bytes
}

/// Whether `bytes` are the pattern from `offset` on.
pub(super) fn is_pattern(offset: u64, bytes: &[u8]) -> bool {
    let expected = &PATTERN.bytes[(offset % PERIOD as u64) as usize..];
    bytes
        .chunks(PERIOD)
        .all(|chunk| expected.starts_with(chunk))
}

#[derive(Debug)]
enum Body {
    Pattern(&'static Blob),
    File(Arc<Vec<u8>>),
}

/// A head, then a body.
#[derive(Debug)]
pub(super) struct Message {
    /// The head, and the start of the body: most messages are one copy of this.
    start: Blob,
    head_len: u64,
    body: Body,
    len: u64,
}

impl Message {
    /// `head`, then `body_len` bytes of the pattern.
    pub fn new(mut head: Vec<u8>, body_len: u64) -> Self {
        const INLINE: u64 = 1500;
        let head_len = head.len() as u64;
        head.extend(&PATTERN.bytes[..body_len.min(INLINE) as usize]);
        Self {
            start: Blob::new(head),
            head_len,
            body: Body::Pattern(&PATTERN),
            len: head_len + body_len,
        }
    }

    pub fn of_file(bytes: Arc<Vec<u8>>) -> Self {
        Self {
            len: bytes.len() as u64,
            body: Body::File(bytes),
            ..Self::new(Vec::new(), 0)
        }
    }

    /// Lets its head grow by `len` bytes with no call to the allocator.
    pub fn reserve(&mut self, len: usize) {
        self.start.bytes.reserve_exact(len);
        self.start.sums.reserve_exact(len);
    }

    /// Puts `text` in the place of a part of its head.
    pub fn replace(&mut self, range: Range<usize>, text: &[u8]) {
        let (old, new) = (range.len() as u64, text.len() as u64);
        self.start.replace(range, text);
        (self.head_len, self.len) = (self.head_len - old + new, self.len - old + new);
    }

    #[inline]
    pub fn len(&self) -> u64 {
        self.len
    }

    /// Without a file's bytes, which are shared.
    pub fn memory(&self) -> usize {
        size_of::<Self>() + self.start.bytes.len() + size_of_val(&*self.start.sums)
    }

    /// Its length, if it is all in one piece.
    pub fn short_len(&self) -> Option<NonZero<u32>> {
        NonZero::new(self.start.bytes.len() as u32).filter(|len| u64::from(len.get()) == self.len)
    }

    /// Fills `out` with the whole of its first piece, and returns the sum.
    #[inline(always)]
    pub fn fill_short(&self, out: &mut [u8]) -> u64 {
        match (out, &*self.start.bytes) {
            ([only], [byte]) => *only = *byte,
            (out, bytes) => out.copy_from_slice(bytes),
        }
        self.start.total.into()
    }

    #[inline]
    pub fn at(&self, offset: u64) -> Cursor<'_> {
        Cursor {
            message: self,
            offset,
        }
    }

    /// Whether `bytes`, which end within a message that has no head, are its own at `offset`.
    pub fn holds(&self, offset: u64, bytes: &[u8]) -> bool {
        match &self.body {
            Body::Pattern(_) => is_pattern(offset, bytes),
            Body::File(file) => file[offset as usize..].starts_with(bytes),
        }
    }

    #[inline(always)]
    fn copy(&self, offset: u64, out: &mut [u8]) -> (usize, u64) {
        if offset < self.start.bytes.len() as u64 {
            return self.start.copy(offset as usize, out);
        }
        let len = (out.len() as u64).min(self.len - offset) as usize;
        let (out, offset) = (&mut out[..len], offset - self.head_len);
        match &self.body {
            Body::Pattern(pattern) => pattern.copy((offset % PERIOD as u64) as usize, out),
            Body::File(file) => {
                let bytes = &file[offset as usize..][..len];
                out.copy_from_slice(bytes);
                (len, sum_of_file(bytes))
            }
        }
    }
}

#[inline(never)]
fn sum_of_file(bytes: &[u8]) -> u64 {
    checksum::of(bytes)
}

/// A place in a message. After its end, the message starts again.
pub struct Cursor<'a> {
    message: &'a Message,
    offset: u64,
}

impl Cursor<'_> {
    /// Fills `out` with the next bytes, and returns their sum.
    #[inline(always)]
    pub fn fill(&mut self, out: &mut [u8]) -> u64 {
        if self.offset == 0 && out.len() == self.message.start.bytes.len() {
            self.offset = out.len() as u64;
            return self.message.fill_short(out);
        }
        self.fill_any(out)
    }

    #[inline(never)]
    fn fill_any(&mut self, out: &mut [u8]) -> u64 {
        self.fill_parts(out)
    }

    /// The next `len` bytes as one range of the [`pattern`], with their sum, if they are one.
    #[inline(always)]
    pub fn pattern_ahead(&self, len: usize) -> Option<(Range<usize>, u64)> {
        let Body::Pattern(pattern) = self.message.body else {
            return None;
        };
        let start = (self.offset.checked_sub(self.message.head_len)? % PERIOD as u64) as usize;
        let fits = len <= PERIOD && len as u64 <= self.message.len - self.offset;
        fits.then(|| (start..start + len, pattern.sum(start..start + len)))
    }

    /// Passes over what [`Cursor::pattern_ahead`] has given.
    #[inline(always)]
    pub fn skip(&mut self, len: usize) {
        self.offset += len as u64;
    }

    /// As [`Cursor::fill`], for a loop over a long message.
    #[inline(always)]
    pub fn fill_parts(&mut self, out: &mut [u8]) -> u64 {
        let (mut done, mut sum) = (0, 0);
        while done < out.len() {
            let (len, part) = self.copy(&mut out[done..]);
            sum += checksum::shifted(part, done);
            done += len;
        }
        sum
    }

    #[inline(always)]
    fn copy(&mut self, out: &mut [u8]) -> (usize, u64) {
        if self.offset == self.message.len {
            self.offset = 0;
        }
        let (len, sum) = self.message.copy(self.offset, out);
        self.offset += len as u64;
        (len, sum)
    }
}
