//! The Internet checksum (RFC 1071).
//!
//! A partial sum is a `u64` that is congruent, modulo 65535, to the sum of the data's big-endian
//! 16-bit words. Header fields of up to 32 bits can be added to it as they are.

use freshet_base::machine;

use super::Address;

/// Reduces a partial sum to 16 bits. Only zero gives zero.
#[inline]
pub fn fold(sum: u64) -> u16 {
    let (half, carry) = (sum as u32).overflowing_add((sum >> 32) as u32);
    let half = half + u32::from(carry);
    (half.wrapping_add(half.rotate_left(16)) >> 16) as u16
}

/// The value of a checksum field.
#[inline]
pub fn finish(sum: u64) -> u16 {
    !fold(sum)
}

/// Whether a sum that includes its checksum field is right.
#[inline]
pub fn is_valid(sum: u64) -> bool {
    fold(sum) == 0xffff
}

/// The sum that the same bytes have when they start `offset` bytes further on.
#[inline]
pub fn shifted(sum: u64, offset: usize) -> u64 {
    sum << (8 * (offset & 1))
}

#[inline]
pub fn of_address(address: Address) -> u64 {
    if address.is_v4() {
        return address.low().into();
    }
    let words = [0, 32, 64, 96].map(|shift| u64::from((address.0 >> shift) as u32));
    words.iter().sum()
}

/// The sum of `bytes`, below 2^48.
#[inline(always)]
pub fn of(bytes: &[u8]) -> u64 {
    let swapped = match bytes.len() < LONG {
        true => little_endian_sum(bytes),
        false => long_little_endian_sum(bytes),
    };
    // Little-endian words give the same sum with its two bytes swapped.
    shifted(swapped, 1)
}

/// From this many bytes, a loop is the faster.
const LONG: usize = 128;

/// Of fewer than [`LONG`] bytes, with no loop: a header's length is a branch well predicted.
#[inline(always)]
fn little_endian_sum(mut bytes: &[u8]) -> u64 {
    #[inline(always)]
    fn take<const N: usize>(bytes: &mut &[u8], sum: &mut u64) {
        if let Some((first, rest)) = bytes.split_first_chunk::<N>() {
            for word in first.chunks(4) {
                let mut padded = [0; 4];
                padded[..word.len()].copy_from_slice(word);
                *sum += u64::from(u32::from_le_bytes(padded));
            }
            *bytes = rest;
        }
    }
    let mut sum = 0;
    take::<64>(&mut bytes, &mut sum);
    take::<32>(&mut bytes, &mut sum);
    take::<16>(&mut bytes, &mut sum);
    take::<8>(&mut bytes, &mut sum);
    take::<4>(&mut bytes, &mut sum);
    take::<2>(&mut bytes, &mut sum);
    take::<1>(&mut bytes, &mut sum);
    sum
}

#[inline(always)]
fn long_little_endian_sum(bytes: &[u8]) -> u64 {
    machine::sum_words(bytes).unwrap_or_else(|| portable_little_endian_sum(bytes))
}

#[inline(never)]
fn portable_little_endian_sum(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks::<4>();
    let words = words
        .iter()
        .map(|word| u64::from(u32::from_le_bytes(*word)));
    fold(words.sum::<u64>() + little_endian_sum(rest)).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_sums_are_right_with_and_without_vectors() {
        let mixed: Vec<u8> = (0..140_000u32)
            .map(|at| (at.wrapping_mul(at) >> 5) as u8)
            .collect();
        for bytes in [mixed, vec![0xff; 140_000]] {
            for len in (LONG..400).chain([1499, 65_537, 131_071, 131_072, 140_000]) {
                let bytes = &bytes[..len];
                let words = (0..)
                    .zip(bytes)
                    .map(|(at, &byte)| u64::from(byte) << (8 * (at & 1)));
                let expected = words.sum::<u64>() % 0xffff;
                assert_eq!(portable_little_endian_sum(bytes) % 0xffff, expected);
                assert_eq!(long_little_endian_sum(bytes) % 0xffff, expected);
            }
        }
    }
}
