//! Sums of 16-bit words in x86-64's vectors.
//!
//! Each lane adds whole 32-bit words, letting them overflow, and their high halves apart. The low
//! halves' sum is the difference, which saves a mask on every word.

use std::arch::is_x86_feature_detected as has;
use std::arch::x86_64::*;
use std::ops::Range;
use std::sync::LazyLock;

/// At least a whole line, and few enough bytes for their sum to stay below 2^32.
const LENGTHS: Range<usize> = 64..1 << 17;

/// It may need instructions that not every CPU has.
type Sum = unsafe fn(&[u8]) -> u32;

/// The sum of `bytes` as little-endian words, unless the CPU or their length rules vectors out.
#[inline(always)]
pub fn sum_words(bytes: &[u8]) -> Option<u64> {
    static WIDEST: LazyLock<Option<Sum>> = LazyLock::new(|| usable().next());
    let sum = WIDEST.filter(|_| LENGTHS.contains(&bytes.len()))?;
    // SAFETY: `usable` gives only what this CPU can run.
    Some(unsafe { sum(bytes) }.into())
}

/// The same, while it copies them to `out`, which is as long. Only the widest vectors gain by that.
#[inline(always)]
pub fn copy_and_sum_words(bytes: &[u8], out: &mut [u8]) -> Option<u64> {
    static HAS_WIDE: LazyLock<bool> = LazyLock::new(has_wide);
    let is_possible = *HAS_WIDE && LENGTHS.contains(&bytes.len()) && out.len() == bytes.len();
    // SAFETY: this CPU has the instructions, and `out` is as long as `bytes`.
    is_possible.then(|| unsafe { with_avx512::<true>(bytes, out.as_mut_ptr()) }.into())
}

/// CPUs before those with VBMI2 slow their clock for the widest vectors.
fn has_wide() -> bool {
    has!("avx512bw") && has!("avx512vbmi2")
}

/// The widest first.
fn usable() -> impl Iterator<Item = Sum> {
    // SAFETY: it is given out only where this CPU has the instructions, and it writes nothing.
    let sum: Sum = |bytes| unsafe { with_avx512::<false>(bytes, std::ptr::null_mut()) };
    let wide = has_wide().then_some(sum);
    wide.into_iter()
        .chain(has!("avx2").then_some(with_avx2 as Sum))
}

/// # Safety
///
/// If it `COPIES`, `out` is valid for writing as many bytes as there are.
#[target_feature(enable = "avx512f,avx512bw")]
unsafe fn with_avx512<const COPIES: bool>(bytes: &[u8], out: *mut u8) -> u32 {
    let (lines, rest) = bytes.as_chunks::<64>();
    let mask = (1 << rest.len()) - 1;
    // SAFETY: the mask keeps the load to the bytes of `rest`.
    let mut whole = unsafe { _mm512_maskz_loadu_epi8(mask, rest.as_ptr().cast()) };
    if COPIES {
        // SAFETY: it keeps the store to their place in `out`.
        unsafe { _mm512_mask_storeu_epi8(out.add(64 * lines.len()).cast(), mask, whole) };
    }
    let mut high = _mm512_srli_epi32::<16>(whole);
    for (index, line) in lines.iter().enumerate() {
        // SAFETY: the unaligned load reads exactly the 64 bytes borrowed.
        let words = unsafe { _mm512_loadu_si512(line.as_ptr().cast()) };
        if COPIES {
            // SAFETY: the unaligned store writes exactly their place in `out`.
            unsafe { _mm512_storeu_si512(out.add(64 * index).cast(), words) };
        }
        whole = _mm512_add_epi32(whole, words);
        high = _mm512_add_epi32(high, _mm512_srli_epi32::<16>(words));
    }
    let low = _mm512_sub_epi32(whole, _mm512_slli_epi32::<16>(high));
    _mm512_reduce_add_epi32(_mm512_add_epi32(low, high)) as u32
}

#[target_feature(enable = "avx2")]
fn with_avx2(bytes: &[u8]) -> u32 {
    /// From index `n`, a mask for a line's last `n` bytes.
    static LAST: [[u8; 64]; 2] = [[0; 64], [0xff; 64]];
    // SAFETY: the unaligned loads read exactly the 64 bytes borrowed.
    let load = |line: &[u8; 64]| unsafe {
        let first = line.as_ptr().cast::<__m256i>();
        (_mm256_loadu_si256(first), _mm256_loadu_si256(first.add(1)))
    };
    let highs = |a, b| _mm256_add_epi32(_mm256_srli_epi32::<16>(a), _mm256_srli_epi32::<16>(b));
    let (even, odd) = bytes.split_at(bytes.len() & !1);
    let (lines, rest) = even.as_chunks::<64>();
    // The last 64 bytes stand in for the rest, without those that a line holds.
    let mask = LAST.as_flattened()[rest.len()..].first_chunk();
    let (last, mask) = even.last_chunk().zip(mask).expect("there is a whole line");
    let (last, mask) = (load(last), load(mask));
    let (a, b) = (
        _mm256_and_si256(last.0, mask.0),
        _mm256_and_si256(last.1, mask.1),
    );
    let (mut whole, mut high) = (_mm256_add_epi32(a, b), highs(a, b));
    for line in lines {
        let (a, b) = load(line);
        whole = _mm256_add_epi32(whole, _mm256_add_epi32(a, b));
        high = _mm256_add_epi32(high, highs(a, b));
    }
    let low = _mm256_sub_epi32(whole, _mm256_slli_epi32::<16>(high));
    let eight = _mm256_add_epi32(low, high);
    let four = _mm_add_epi32(
        _mm256_castsi256_si128(eight),
        _mm256_extracti128_si256::<1>(eight),
    );
    let two = _mm_add_epi32(four, _mm_unpackhi_epi64(four, four));
    let one = _mm_add_epi32(two, _mm_shuffle_epi32::<1>(two));
    _mm_cvtsi128_si32(one) as u32 + odd.first().map_or(0, |&byte| u32::from(byte))
}

#[cfg(test)]
mod tests;
