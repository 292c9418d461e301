//! Brings a ring's lines into this core's cache before the driver copies from them or into them.
//!
//! The peer's core had each of them last, and DPDK's memif driver would wait for one after another.
//! Lines cross between cores only so fast, so they are asked for a few at a time, between TCP's work.
//! What is read of a ring only steers prefetches, so a peer that lies about its buffers gains nothing.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU16, AtomicU32};

use super::rings::{Ring, Rings};
use crate::engine::device::BURST;
use crate::machine::{prefetch_address, prefetch_to_write};

const LINE: usize = 64;

// Offsets in a ring's header, and in a descriptor.
const HEAD: usize = 6;
const TAIL: usize = 64;
const BUFFER: usize = 8;

#[derive(Debug)]
pub struct Lookahead {
    inbound: Walk,
    outbound: Walk,
}

impl Lookahead {
    /// # Safety
    /// The rings are mapped.
    pub unsafe fn new(rings: Rings) -> Self {
        // SAFETY: as the caller promises.
        let [inbound, outbound] =
            [rings.inbound, rings.outbound].map(|it| unsafe { Walk::new(it) });
        Self { inbound, outbound }
    }

    /// Fetches what is left of the burst that is about to be received, and lets
    /// [`Lookahead::step`] go on to the next.
    ///
    /// # Safety
    /// The rings are still mapped.
    #[inline]
    pub unsafe fn before_receiving(&mut self) {
        let walk = &mut self.inbound;
        // SAFETY: as the caller promises.
        let (head, tail) = unsafe { (walk.index(HEAD), walk.index(TAIL)) };
        // A client moves the head a whole ring past what it has taken.
        let (first, end) = match walk.ring.to_server {
            true => (tail, head),
            false => (head.wrapping_sub(walk.ring.slots), tail),
        };
        let waiting = end.wrapping_sub(first).min(2 * BURST as u16);
        if walk.next.wrapping_sub(first) > waiting {
            walk.next = first;
        }
        walk.end = first.wrapping_add(waiting);
        for _ in walk.next.wrapping_sub(first)..waiting.min(BURST as u16) {
            walk.step(prefetch_address);
        }
    }

    /// Aims [`Lookahead::step`] at the slot that the next frame will be sent in.
    ///
    /// # Safety
    /// The rings are still mapped.
    #[inline]
    pub unsafe fn after_transmitting(&mut self) {
        let walk = &mut self.outbound;
        // SAFETY: as the caller promises.
        walk.next = unsafe { walk.index(if walk.ring.to_server { HEAD } else { TAIL }) };
        walk.end = walk.next.wrapping_sub(1);
    }

    /// Claims the slot for one more frame to send, and fetches one more that has arrived.
    #[inline(always)]
    pub fn step(&mut self) {
        self.outbound.step(prefetch_to_write);
        self.inbound.step(prefetch_address);
    }
}

/// A place in a ring, whose buffers are taken to be evenly spaced, as DPDK's client lays them out.
#[derive(Debug)]
struct Walk {
    ring: Ring,
    first_buffer: usize,
    stride: usize,
    next: u16,
    end: u16,
}

impl Walk {
    /// # Safety
    /// The ring is mapped.
    unsafe fn new(ring: Ring) -> Self {
        let [first, second] = [0, 1].map(|slot| {
            let field = ring.descriptor(slot) + BUFFER;
            // SAFETY: a `Ring` is aligned, and its mapping holds its header and every descriptor.
            // The peer may write them at any time, hence the atomics.
            unsafe { AtomicU32::from_ptr(std::ptr::with_exposed_provenance_mut(field)) }
                .load(Relaxed)
        });
        Self {
            ring,
            first_buffer: ring.region + first as usize,
            stride: second.wrapping_sub(first) as usize,
            next: 0,
            end: 0,
        }
    }

    /// # Safety
    /// The ring is still mapped.
    #[inline]
    unsafe fn index(&self, offset: usize) -> u16 {
        let field = std::ptr::with_exposed_provenance_mut(self.ring.start + offset);
        // SAFETY: as in `new`.
        unsafe { AtomicU16::from_ptr(field) }.load(Relaxed)
    }

    /// Takes a frame's descriptor and its first two lines. The CPU streams the rest of a long one.
    #[inline(always)]
    fn step(&mut self, prefetch: impl Fn(usize)) {
        if self.next != self.end {
            let frame = self.first_buffer + self.ring.slot(self.next) * self.stride;
            prefetch(self.ring.descriptor(self.next));
            prefetch(frame);
            prefetch(frame + LINE);
            self.next = self.next.wrapping_add(1);
        }
    }
}
