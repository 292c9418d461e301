//! Prefetch, huge pages and vector instructions: the only `unsafe` outside the DPDK wrappers.
#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod sums;

#[cfg(target_arch = "x86_64")]
pub use sums::{copy_and_sum_words, sum_words};

use std::mem::MaybeUninit;

use crate::error::{Error, Result};

/// Starts loading `value`: its first cache line, and its second if its type is larger than one.
#[inline(always)]
pub fn prefetch<T>(value: &T) {
    let start = std::ptr::from_ref(value).addr();
    prefetch_address(start);
    if size_of::<T>() > 64 {
        prefetch_address(start + 64);
    }
}

/// Starts loading the cache line at any address, mapped or not.
#[inline(always)]
pub fn prefetch_address(address: usize) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is a hint that cannot fault, and SSE is part of x86-64.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(std::ptr::without_provenance(address));
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// The words that `value` is made of, for finding what to prefetch behind a library's private pointer.
/// Padding is any number.
pub fn words_of<T>(value: &T) -> impl Iterator<Item = usize> {
    let count = size_of::<T>() / size_of::<usize>() * usize::from(cfg!(target_arch = "x86_64"));
    (0..count).map(move |index| {
        let mut word = std::ptr::from_ref(value).cast::<usize>().wrapping_add(index) as usize;
        #[cfg(target_arch = "x86_64")]
        // SAFETY: the word lies within `value`, and assembly may read bytes that are not initialised.
        unsafe {
            std::arch::asm!("mov {0}, [{0}]", inout(reg) word, options(readonly, nostack, preserves_flags));
        }
        word
    })
}

/// The same as [`prefetch_address`], and takes the line from every other core.
#[inline(always)]
pub fn prefetch_to_write(address: usize) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: it is a hint that cannot fault, and a CPU that lacks it takes it for a NOP.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) address, options(nomem, nostack, preserves_flags));
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// A bit for each of `bytes` that equals `byte`, lowest first.
#[inline(always)]
pub fn matching(bytes: &[u8; 16], byte: u8) -> u32 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE2 is part of x86-64, and the unaligned load reads exactly the 16 bytes borrowed.
    unsafe {
        use std::arch::x86_64::{
            _mm_cmpeq_epi8, _mm_loadu_si128, _mm_movemask_epi8, _mm_set1_epi8,
        };
        let bytes = _mm_loadu_si128(bytes.as_ptr().cast());
        _mm_movemask_epi8(_mm_cmpeq_epi8(bytes, _mm_set1_epi8(byte as i8))) as u32
    }
    #[cfg(not(target_arch = "x86_64"))]
    (0..16).fold(0, |bits, at| bits | u32::from(bytes[at] == byte) << at)
}

/// Whether `bytes` have `value` in each bit of `mask`.
#[inline(always)]
pub fn has_bits(bytes: &[u8; 32], mask: &[u8; 32], value: &[u8; 32]) -> bool {
    let mut wrong = 0;
    for at in 0..4 {
        let word = |it: &[u8; 32]| u64::from_ne_bytes(it.as_chunks().0[at]);
        wrong |= (word(bytes) ^ word(value)) & word(mask);
    }
    wrong == 0
}

/// The bytes of `value`, lowest first, written in one store. A vector that is loaded from two stores
/// has to wait until both have retired, and so does all that depends on it.
#[inline(always)]
pub fn vector_bytes(value: u128) -> [u8; 16] {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: any 16 bytes are valid as either type, and the empty assembly only keeps the compiler
    // from splitting the vector again.
    unsafe {
        let mut vector = std::mem::transmute::<u128, std::arch::x86_64::__m128i>(value);
        std::arch::asm!("/* {} */", inout(xmm_reg) vector, options(pure, nomem, nostack, preserves_flags));
        std::mem::transmute(vector)
    }
    #[cfg(not(target_arch = "x86_64"))]
    value.to_le_bytes()
}

/// The sum of all three, and whether that overflows.
#[inline(always)]
pub fn add_with_carry(a: u64, b: u64, carry: bool) -> (u64, bool) {
    #[cfg(target_arch = "x86_64")]
    #[allow(unused_unsafe, reason = "older compilers need it")]
    // SAFETY: the instruction is part of x86-64.
    unsafe {
        let mut sum = 0;
        let carry = std::arch::x86_64::_addcarry_u64(carry.into(), a, b, &mut sum);
        (sum, carry != 0)
    }
    #[cfg(not(target_arch = "x86_64"))]
    {
        let sum = u128::from(a) + u128::from(b) + u128::from(carry);
        (sum as u64, sum >> 64 != 0)
    }
}

/// Puts at the start of `room` what `make` makes of each of `items`, as many as fit.
#[inline(always)]
pub fn map_into<'a, 'b, T, U: Copy>(
    room: &'a mut [MaybeUninit<U>],
    items: &'b [T],
    mut make: impl FnMut(&'b T) -> U,
) -> &'a mut [U] {
    let len = items.len().min(room.len());
    for (slot, item) in room[..len].iter_mut().zip(&items[..len]) {
        slot.write(make(item));
    }
    // SAFETY: each of these has just been written.
    unsafe { std::slice::from_raw_parts_mut(room.as_mut_ptr().cast(), len) }
}

/// Marks the branch that calls it as seldom taken, so that the compiler favours the other.
#[cold]
#[inline]
pub fn rarely() {}

/// The same, for a branch that any of many conditions may lead to. It costs a call, and the compiler
/// then favours the other side of them all.
#[cold]
#[inline(never)]
pub fn detour() {
    std::hint::black_box(());
}

/// Proof of which instructions this CPU has. Code that is run through it is compiled twice, and on a
/// CPU with x86-64-v3 the copy is used that has AVX2, and the byte-swapping loads and three-operand
/// shifts that shorten header code. Only what is inlined into that code gains.
#[derive(Debug, Clone, Copy)]
pub struct Cpu {
    has_v3: bool,
}

impl Cpu {
    pub fn detect() -> Self {
        #[cfg(target_arch = "x86_64")]
        let has_v3 = {
            use std::arch::is_x86_feature_detected as has;
            has!("avx2") && has!("bmi1") && has!("bmi2") && has!("lzcnt") && has!("movbe")
        };
        #[cfg(not(target_arch = "x86_64"))]
        let has_v3 = false;
        Self { has_v3 }
    }

    /// Runs `work` as a function of its own.
    #[inline(always)]
    pub fn run<R>(self, work: impl FnOnce() -> R) -> R {
        self.call(
            (),
            (),
            (),
            (),
            (),
            #[inline(always)]
            |(), (), (), (), ()| work(),
        )
    }

    /// The same, with arguments. The compiler knows that references passed so do not overlap, and
    /// can keep what they point to in registers. It does not know that of a closure's captures.
    #[inline(always)]
    pub fn call<A, B, C, D, E, R>(
        self,
        a: A,
        b: B,
        c: C,
        d: D,
        e: E,
        work: impl FnOnce(A, B, C, D, E) -> R,
    ) -> R {
        #[inline(never)]
        #[cfg_attr(
            target_arch = "x86_64",
            target_feature(enable = "avx2,bmi1,bmi2,lzcnt,movbe")
        )]
        unsafe fn with_v3<A, B, C, D, E, R>(
            a: A,
            b: B,
            c: C,
            d: D,
            e: E,
            work: impl FnOnce(A, B, C, D, E) -> R,
        ) -> R {
            work(a, b, c, d, e)
        }

        #[inline(never)]
        fn without<A, B, C, D, E, R>(
            a: A,
            b: B,
            c: C,
            d: D,
            e: E,
            work: impl FnOnce(A, B, C, D, E) -> R,
        ) -> R {
            work(a, b, c, d, e)
        }

        match self.has_v3 {
            // SAFETY: `detect` found each of those features.
            true => unsafe { with_v3(a, b, c, d, e, work) },
            false => without(a, b, c, d, e, work),
        }
    }
}

#[cfg(not(target_arch = "x86_64"))]
pub fn sum_words(_: &[u8]) -> Option<u64> {
    None
}

#[cfg(not(target_arch = "x86_64"))]
pub fn copy_and_sum_words(_: &[u8], _: &mut [u8]) -> Option<u64> {
    None
}

/// The CPUs or nodes that one of the kernel's files lists, as in `0-3,8`.
pub fn kernel_list(file: impl AsRef<std::path::Path>) -> Vec<usize> {
    let list = std::fs::read_to_string(file).unwrap_or_default();
    let range = |range: &str| {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        Some(first.parse::<usize>().ok()?..=last.parse().ok()?)
    };
    list.trim().split(',').filter_map(range).flatten().collect()
}

/// An empty vector with room for `capacity` items. Its pages cost nothing until they are written.
pub fn reserve<T>(capacity: usize) -> Result<Vec<T>> {
    let mut items = Vec::new();
    items.try_reserve_exact(capacity).map_err(|_| {
        let mebibytes = capacity.saturating_mul(size_of::<T>()) >> 20;
        Error::Machine(format!(
            "there is not enough memory for a table of {mebibytes} MiB: \
             ask for fewer connections, or raise the memory limit"
        ))
    })?;
    Ok(items)
}

/// A table of `len` copies of `fill`, on transparent huge pages, with every page touched.
pub fn huge_table<T: Clone>(len: usize, fill: T) -> Result<Box<[T]>> {
    const HUGE_PAGE: usize = 2 << 20;
    let mut items = reserve::<T>(len)?;
    let start = items.as_mut_ptr().cast::<u8>();
    let skip = start.align_offset(HUGE_PAGE);
    let span = (len * size_of::<T>()).saturating_sub(skip) / HUGE_PAGE * HUGE_PAGE;
    if span > 0 {
        // SAFETY: the range lies inside the allocation, and the advice changes no contents.
        // If the kernel refuses, the table stays on small pages.
        unsafe { libc::madvise(start.add(skip).cast(), span, libc::MADV_HUGEPAGE) };
    }
    items.resize(len, fill);
    Ok(items.into_boxed_slice())
}

#[cfg(test)]
mod tests;
