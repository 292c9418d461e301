//! The bytes that connections share: the pattern, and messages made of a head and a body.

use std::ops::Range;
use std::sync::{Arc, LazyLock};

use freshet_wire::checksum;

use super::send_queue::CHUNK;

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
}

impl Blob {
    fn new(bytes: Vec<u8>) -> Self {
        let mut blob = Self {
            sums: vec![0; bytes.len() + 1],
            bytes,
        };
        blob.add_up(0..blob.bytes.len());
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
        } else {
            self.bytes.splice(range.clone(), text.iter().copied());
            self.sums.resize(self.bytes.len() + 1, 0);
            self.add_up(range.start..self.bytes.len());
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

/// The bytes that [`Payload::pattern_ahead`](super::Payload::pattern_ahead) gives ranges of.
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

/// What follows a head.
#[derive(Debug, Clone)]
pub(super) enum Body {
    Pattern,
    /// From this key, and from a number that is different each time that it is written.
    Random(u64),
    File(Arc<Vec<u8>>),
}

/// A message up to this long is copied as one block, with no call.
const BLOCK: usize = 32;

/// A head, then a body.
#[derive(Debug)]
pub struct Message {
    /// The head, and the start of the body: most messages are one copy of this.
    start: Blob,
    /// Its length if `start` is all of it, and otherwise zero.
    whole_len: usize,
    start_sum: u32,
    first_block: [u8; BLOCK],
    head_len: u64,
    body: Body,
    len: u64,
    /// Its length if copies of it can be one extent, and otherwise zero.
    repeatable_len: u32,
}

impl Message {
    /// `head`, then `body_len` bytes of the pattern.
    pub(super) fn new(head: Vec<u8>, body_len: u64) -> Self {
        Self::with_body(head, Body::Pattern, body_len)
    }

    pub(super) fn of_file(head: Vec<u8>, bytes: Arc<Vec<u8>>) -> Self {
        let len = bytes.len() as u64;
        Self::with_body(head, Body::File(bytes), len)
    }

    pub(super) fn with_body(mut head: Vec<u8>, body: Body, body_len: u64) -> Self {
        const INLINE: u64 = 1500;
        let (head_len, inline) = (head.len() as u64, body_len.min(INLINE) as usize);
        head.extend(match &body {
            Body::Pattern => &PATTERN.bytes[..inline],
            Body::Random(_) => &[],
            Body::File(bytes) => &bytes[..inline],
        });
        let mut message = Self {
            start: Blob::new(head),
            whole_len: 0,
            start_sum: 0,
            first_block: [0; _],
            head_len,
            body,
            len: head_len + body_len,
            repeatable_len: 0,
        };
        message.summarize();
        message
    }

    #[inline(always)]
    pub(super) fn repeatable_len(&self) -> Option<u32> {
        (self.repeatable_len != 0).then_some(self.repeatable_len)
    }

    pub(super) fn is_random(&self) -> bool {
        matches!(self.body, Body::Random(_)) && self.len > self.head_len
    }

    #[inline]
    pub(super) fn is_pattern(&self) -> bool {
        matches!(self.body, Body::Pattern)
    }

    /// Lets its head grow by `len` bytes with no call to the allocator.
    pub(super) fn reserve(&mut self, len: usize) {
        self.start.bytes.reserve_exact(len);
        self.start.sums.reserve_exact(len);
    }

    /// Puts `text` in the place of a part of its head.
    pub(super) fn replace(&mut self, range: Range<usize>, text: &[u8]) {
        let (old, new) = (range.len() as u64, text.len() as u64);
        self.start.replace(range, text);
        (self.head_len, self.len) = (self.head_len - old + new, self.len - old + new);
        self.summarize();
    }

    #[inline]
    pub(super) fn len(&self) -> u64 {
        self.len
    }

    /// Without a file's bytes, which are shared.
    pub(super) fn memory(&self) -> usize {
        size_of::<Self>() + self.start.bytes.len() + size_of_val(&*self.start.sums)
    }

    /// Whether `bytes`, which end within it, are its own at `offset`. Any may be random ones.
    pub(super) fn holds(&self, offset: u64, bytes: &[u8]) -> bool {
        let head = &self.start.bytes[offset.min(self.head_len) as usize..self.head_len as usize];
        let (first, rest) = bytes.split_at(head.len().min(bytes.len()));
        let offset = offset.saturating_sub(self.head_len);
        head.starts_with(first)
            && match &self.body {
                Body::Pattern => is_pattern(offset, rest),
                Body::Random(_) => true,
                Body::File(file) => file[offset as usize..].starts_with(rest),
            }
    }

    /// Writes all of it at the start of `out`, if that is `len` bytes in one piece, and returns its
    /// sum. What follows in `out` may be written over.
    #[inline(always)]
    pub(super) fn copy_whole(&self, len: usize, out: &mut [u8]) -> Option<u64> {
        if len != self.whole_len {
            return None;
        }
        match out.first_chunk_mut().filter(|_| len <= BLOCK) {
            Some(block) => *block = self.first_block,
            None => out[..len].copy_from_slice(&self.start.bytes),
        }
        Some(self.start_sum.into())
    }

    /// Follows any change to `start`.
    fn summarize(&mut self) {
        let (bytes, len) = (&self.start.bytes, self.start.bytes.len());
        self.first_block[..len.min(BLOCK)].copy_from_slice(&bytes[..len.min(BLOCK)]);
        self.whole_len = if len as u64 == self.len { len } else { 0 };
        self.start_sum = self.start.sums[len];
        let is_repeatable = self.len <= CHUNK.into() && !self.is_random();
        self.repeatable_len = if is_repeatable { self.len as u32 } else { 0 };
    }

    /// Copies from `offset`, as far as the end of a piece. Returns the length and the sum.
    #[inline]
    pub(super) fn copy(
        &self,
        offset: u64,
        salt: u32,
        out: &mut [u8],
        wants_sum: bool,
    ) -> (usize, u64) {
        if offset < self.start.bytes.len() as u64 {
            return self.start.copy(offset as usize, out);
        }
        let len = (out.len() as u64).min(self.len - offset) as usize;
        let (out, offset) = (&mut out[..len], offset - self.head_len);
        match &self.body {
            Body::Pattern => copy_pattern(offset, out),
            Body::Random(key) => fill_random(*key, salt, offset, out, wants_sum),
            Body::File(file) => copy_bytes(&file[offset as usize..], out, wants_sum),
        }
    }

    /// Fills `out` from `offset`, and returns its sum.
    #[inline(always)]
    pub(super) fn copy_all(&self, offset: u64, salt: u32, out: &mut [u8]) -> u64 {
        if offset as usize + out.len() <= self.start.bytes.len() {
            return self.start.copy(offset as usize, out).1;
        }
        let (mut done, mut sum) = (0, 0);
        while done < out.len() {
            let (len, part) = self.copy(offset + done as u64, salt, &mut out[done..], true);
            (done, sum) = (done + len, sum + checksum::shifted(part, done));
        }
        sum
    }

    /// At most `most` bytes from `offset` on, if they are its body and that is the pattern.
    #[inline(always)]
    pub(super) fn pattern_from(&self, offset: u64, most: u64) -> PatternRun {
        match (&self.body, offset.checked_sub(self.head_len)) {
            (Body::Pattern, Some(start)) => PatternRun::new(start, most.min(self.len - offset)),
            _ => PatternRun::new(0, 0),
        }
    }
}

/// A stretch of the pattern.
#[derive(Debug, Clone, Copy)]
pub struct PatternRun {
    pattern: &'static Blob,
    start: usize,
    left: u64,
}

impl PatternRun {
    #[inline(always)]
    pub(super) fn new(offset: u64, len: u64) -> Self {
        Self {
            pattern: &PATTERN,
            start: (offset % PERIOD as u64) as usize,
            left: len,
        }
    }

    /// Where in the first period it starts, if it has `len` bytes.
    #[inline]
    pub(super) fn start_of(&self, len: u32) -> Option<usize> {
        (self.left >= len.into()).then_some(self.start)
    }

    /// Its next `len` bytes as a range of [`pattern`], with their sum, if they are one.
    #[inline(always)]
    pub fn take(&mut self, len: usize) -> Option<(Range<usize>, u64)> {
        self.left = self
            .left
            .checked_sub(len as u64)
            .filter(|_| len <= PERIOD)?;
        let range = self.start..self.start + len;
        self.start = range.end.checked_sub(PERIOD).unwrap_or(range.end);
        Some((range.clone(), self.pattern.sum(range)))
    }
}

/// Fills the start of `out`. Returns the length and the sum.
#[inline]
pub(super) fn copy_pattern(offset: u64, out: &mut [u8]) -> (usize, u64) {
    PATTERN.copy((offset % PERIOD as u64) as usize, out)
}

/// Fills `out` from the start of `bytes`, which have no running sums.
#[inline(never)]
pub fn copy_bytes(bytes: &[u8], out: &mut [u8], wants_sum: bool) -> (usize, u64) {
    let bytes = &bytes[..out.len()];
    if wants_sum {
        return (out.len(), checksum::copy(bytes, out));
    }
    out.copy_from_slice(bytes);
    (out.len(), 0)
}

/// Fills `out` from `offset` of a stream in which each word is a hash of its place. This is SplitMix64,
/// from a state that `key` and `salt` pick.
#[inline(never)]
fn fill_random(key: u64, salt: u32, offset: u64, out: &mut [u8], wants_sum: bool) -> (usize, u64) {
    const GAMMA: u64 = 0x9e37_79b9_7f4a_7c15;
    let mix = |mut it: u64| {
        it = (it ^ it >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        it = (it ^ it >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        it ^ it >> 31
    };
    let mut state = mix(key ^ u64::from(salt)).wrapping_add((offset / 8).wrapping_mul(GAMMA));
    let mut word = || {
        state = state.wrapping_add(GAMMA);
        mix(state).to_le_bytes()
    };
    let skipped = (offset % 8) as usize;
    let (first, rest) = out.split_at_mut(out.len().min(8 - skipped));
    first.copy_from_slice(&word()[skipped..][..first.len()]);
    let (words, last) = rest.as_chunks_mut();
    words.fill_with(&mut word);
    last.copy_from_slice(&word()[..last.len()]);
    (out.len(), if wants_sum { checksum::of(out) } else { 0 })
}
