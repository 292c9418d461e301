//! The Internet checksum (RFC 1071).
//!
//! A partial sum is a `u64` that is congruent, modulo 65535, to the sum of the data's big-endian
//! 16-bit words. Header fields of up to 32 bits can be added to it as they are.

use freshet_base::machine;

/// Reduces a partial sum to 16 bits. Only zero gives zero.
#[inline]
pub fn fold(sum: u64) -> u16 {
    // A word plus its own rotation has the sum of its halves, with the carry, in its upper half.
    let half = (sum.wrapping_add(sum.rotate_left(32)) >> 32) as u32;
    (half.wrapping_add(half.rotate_left(16)) >> 16) as u16
}

/// The value of a checksum field.
#[inline]
pub fn finish(sum: u64) -> u16 {
    !fold(sum)
}

/// The partial sum that cancels one which is below 2^48.
#[inline(always)]
pub(crate) fn complement(sum: u64) -> u64 {
    (0xffff << 40) - sum
}

/// Whether `bytes`, which include a checksum field, are right.
#[inline(always)]
pub fn is_valid(bytes: &[u8]) -> bool {
    Running::default().add(bytes).is_valid()
}

/// The sum that the same bytes have when they start `offset` bytes further on.
#[inline]
pub fn shifted(sum: u64, offset: usize) -> u64 {
    sum << (8 * (offset & 1))
}

/// The sum of `bytes`, below 2^16.
#[inline]
pub fn of(bytes: &[u8]) -> u64 {
    Running::default().add(bytes).total().into()
}

/// The same, while it copies them to `out`, which is as long.
#[inline]
pub fn copy(bytes: &[u8], out: &mut [u8]) -> u64 {
    match machine::copy_and_sum_words(bytes, out) {
        Some(sum) => Running(sum).total().into(),
        None => {
            out.copy_from_slice(bytes);
            of(bytes)
        }
    }
}

/// From this many bytes, a loop is the faster.
const LONG: usize = 128;

/// A sum of received bytes. It adds them as little-endian words of 64 bits, which gives the same sum
/// with its two bytes swapped (RFC 1071 section 2).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Running(u64);

impl Running {
    /// In one chain of carries, which the last addition cannot overflow.
    #[inline(always)]
    fn add_words(self, words: impl IntoIterator<Item = u64>) -> Self {
        let (mut sum, mut carry) = (self.0, false);
        for word in words {
            (sum, carry) = machine::add_with_carry(sum, word, carry);
        }
        Self(machine::add_with_carry(sum, 0, carry).0)
    }

    /// Of a partial sum that is below 2^56.
    #[inline(always)]
    pub fn of_sum(sum: u64) -> Self {
        Self(shifted(sum, 1))
    }

    /// Short ones need no loop: a header's length is a branch well predicted.
    #[inline(always)]
    pub fn add(mut self, bytes: &[u8]) -> Self {
        let len = bytes.len();
        let Some(last) = bytes.last_chunk().filter(|_| len < LONG) else {
            return self.add_words([long_little_endian_sum(bytes)]);
        };
        // What follows the last whole word. Two shifts, because that may be nothing.
        let tail = u64::from_le_bytes(*last) >> 8 >> (56 - 8 * (len % 8));
        let mut rest = bytes;
        self = match rest.split_first_chunk::<32>() {
            Some((first, after)) => {
                rest = after;
                let word = |at: usize| u64::from_le_bytes(first.as_chunks().0[at]);
                self.add_words([word(0), word(1), word(2), word(3), tail])
            }
            None => self.add_words([tail]),
        };
        if rest.len() >= 8 {
            self.take::<64>(&mut rest);
            self.take::<32>(&mut rest);
            self.take::<16>(&mut rest);
            self.take::<8>(&mut rest);
        }
        self
    }

    #[inline(always)]
    pub fn less(self, other: Self) -> Self {
        self.add_words([!other.0])
    }

    /// Takes the first `N` bytes, if there are that many.
    #[inline(always)]
    fn take<const N: usize>(&mut self, bytes: &mut &[u8]) {
        if let Some((first, rest)) = bytes.split_first_chunk::<N>() {
            *self = self.add_words(words(first));
            *bytes = rest;
        }
    }

    #[inline(always)]
    pub fn total(self) -> u16 {
        fold(self.0).swap_bytes()
    }

    /// Whether it is right for bytes that include their checksum field.
    #[inline(always)]
    pub fn is_valid(self) -> bool {
        fold(self.0) == 0xffff
    }
}

#[inline(always)]
fn words(bytes: &[u8]) -> impl Iterator<Item = u64> {
    bytes.as_chunks().0.iter().map(|it| u64::from_le_bytes(*it))
}

#[inline(always)]
fn long_little_endian_sum(bytes: &[u8]) -> u64 {
    machine::sum_words(bytes).unwrap_or_else(|| portable_little_endian_sum(bytes))
}

#[inline(never)]
fn portable_little_endian_sum(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks::<4>();
    let mut last = [0; 4];
    last[..rest.len()].copy_from_slice(rest);
    let value = |word: &[u8; 4]| u64::from(u32::from_le_bytes(*word));
    fold(words.iter().map(value).sum::<u64>() + value(&last)).into()
}

#[cfg(test)]
mod tests;
