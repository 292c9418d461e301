//! Brings a ring's lines into this core's cache before the driver copies from them or into them.
//!
//! The peer's core had each of them last, and DPDK's memif driver would wait for one after another.
//! What is read of a ring here only steers prefetches.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU16, AtomicU32};

use freshet_base::machine::{prefetch_address, prefetch_to_write};
use freshet_engine::device::BURST;

use super::rings::{Ring, Rings};

const LINE: usize = 64;
/// This burst and the next.
const REACH: u16 = 2 * BURST as u16;

// Offsets in a ring's header, and in a descriptor.
const HEAD: usize = 6;
const TAIL: usize = 64;
const BUFFER: usize = 8;

#[derive(Debug)]
pub struct Lookahead {
    inbound: Slots,
    outbound: Slots,
    /// The first inbound slot that has not been fetched.
    fetched: u16,
}

impl Lookahead {
    /// # Safety
    /// The rings stay mapped for as long as this is used.
    pub unsafe fn new(rings: Rings) -> Self {
        Self {
            inbound: Slots::new(rings.inbound),
            outbound: Slots::new(rings.outbound),
            fetched: 0,
        }
    }

    /// Fetches the frames that are waiting.
    #[inline]
    pub fn fetch(&mut self) {
        let slots = &self.inbound;
        let (head, tail) = (slots.index(HEAD), slots.index(TAIL));
        // A client moves the head a whole ring past what it has taken.
        let (next, end) = match slots.ring.is_to_server() {
            true => (tail, head),
            false => (head.wrapping_sub(slots.ring.slots()), tail),
        };
        let count = end.wrapping_sub(next).min(REACH);
        let done = Some(self.fetched.wrapping_sub(next)).filter(|&done| done <= count);
        for ahead in done.unwrap_or(0)..count {
            slots.take(next.wrapping_add(ahead), prefetch_address);
        }
        self.fetched = next.wrapping_add(count);
    }

    /// Claims the slots that the next `count` frames will be sent in.
    #[inline]
    pub fn claim(&self, count: usize) {
        let slots = &self.outbound;
        let next = slots.index(if slots.ring.is_to_server() {
            HEAD
        } else {
            TAIL
        });
        for ahead in 0..count.min(REACH.into()) as u16 {
            slots.take(next.wrapping_add(ahead), prefetch_to_write);
        }
    }
}

/// A mapped ring, whose buffers are taken to be evenly spaced, as DPDK's client lays them out.
#[derive(Debug)]
struct Slots {
    ring: Ring,
    first_buffer: usize,
    stride: usize,
}

impl Slots {
    fn new(ring: Ring) -> Self {
        let [first, second] = [0, 1].map(|slot| {
            let field = std::ptr::with_exposed_provenance_mut(ring.descriptor(slot) + BUFFER);
            // SAFETY: a `Ring` is aligned, and holds its header and every descriptor. It is mapped,
            // as `Lookahead::new` was promised. The peer may write it at any time, hence the atomics.
            unsafe { AtomicU32::from_ptr(field) }.load(Relaxed)
        });
        Self {
            ring,
            first_buffer: ring.region() + first as usize,
            stride: second.wrapping_sub(first) as usize,
        }
    }

    /// The head or the tail.
    #[inline]
    fn index(&self, offset: usize) -> u16 {
        let field = std::ptr::with_exposed_provenance_mut(self.ring.start() + offset);
        // SAFETY: as in `new`.
        unsafe { AtomicU16::from_ptr(field) }.load(Relaxed)
    }

    /// A frame's descriptor and its first two lines. The CPU streams the rest of a long one.
    #[inline(always)]
    fn take(&self, index: u16, prefetch: impl Fn(usize)) {
        let frame = self.first_buffer + self.ring.slot(index) * self.stride;
        prefetch(self.ring.descriptor(index));
        prefetch(frame);
        prefetch(frame + LINE);
    }
}
