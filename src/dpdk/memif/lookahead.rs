//! Fetches arriving frames into this core's cache, one burst before the driver copies them.
//!
//! The peer's core wrote each of them, and DPDK's memif driver would wait for one after another.
//! This only reads the ring, and what it reads only steers prefetches, so a peer that lies about
//! its buffers gains nothing.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU16, AtomicU32};

use super::rings::Ring;
use crate::engine::device::BURST;
use crate::machine::prefetch_address;

const LINE: usize = 64;
/// This burst and the next.
const REACH: u16 = 2 * BURST as u16;

// Offsets in a ring's header, and in a descriptor.
const HEAD: usize = 6;
const TAIL: usize = 64;
const BUFFER: usize = 8;

#[derive(Debug)]
pub struct Lookahead {
    ring: Ring,
    /// The first slot that has not been fetched.
    fetched: u16,
}

impl Lookahead {
    pub fn new(ring: Ring) -> Self {
        Self { ring, fetched: 0 }
    }

    /// Fetches the first two lines of each waiting frame. The CPU streams the rest of a long one.
    ///
    /// # Safety
    /// The ring is still mapped.
    #[inline]
    pub unsafe fn fetch(&mut self) {
        let ring = self.ring;
        let at = |offset| std::ptr::with_exposed_provenance_mut::<u8>(ring.start + offset);
        // SAFETY: a `Ring` is aligned, and its mapping holds its header and every descriptor. The
        // peer may write them at any time, hence the atomics.
        let index = |offset| unsafe { AtomicU16::from_ptr(at(offset).cast()) }.load(Relaxed);
        let (head, tail) = (index(HEAD), index(TAIL));
        // A client moves the head a whole ring past what it has taken.
        let (next, end) = match ring.to_server {
            true => (tail, head),
            false => (head.wrapping_sub(ring.slots), tail),
        };
        let count = end.wrapping_sub(next).min(REACH);
        let done = Some(self.fetched.wrapping_sub(next)).filter(|&done| done <= count);
        for ahead in done.unwrap_or(0)..count {
            let slot = usize::from(next.wrapping_add(ahead) & (ring.slots - 1));
            let field = at(Ring::HEADER + slot * Ring::DESCRIPTOR + BUFFER);
            // SAFETY: as above.
            let offset = unsafe { AtomicU32::from_ptr(field.cast()) }.load(Relaxed);
            let frame = ring.region + offset as usize;
            prefetch_address(frame);
            prefetch_address(frame + LINE);
        }
        self.fetched = next.wrapping_add(count);
    }
}
