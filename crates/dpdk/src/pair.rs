//! Bursts of frames to and from a port.

use std::ptr;

use dpdk_sys as sys;
use freshet_engine::device::{BURST, RxChecksum};
use freshet_stats::Offloaded;

use super::mbuf::Mbuf;
use super::offloads::Offloads;
use super::port::Claim;

/// The only user of a receive queue and the transmit queue of the same number.
pub(super) struct QueuePair {
    rx: sys::fr_rx,
    tx: sys::fr_tx,
    _claim: Claim,
}

impl QueuePair {
    pub fn new(claim: Claim, offloads: Offloads, checksum: RxChecksum) -> Self {
        let (replaced, checksum) = match checksum {
            _ if offloads.contains(Offloads::RX_CHECKSUM) => (0, 0),
            RxChecksum::Unknown => (sys::FR_RX_CHECKSUM_MASK, 0),
            RxChecksum::Good => (sys::FR_RX_CHECKSUM_MASK, sys::FR_RX_CHECKSUM_GOOD),
            RxChecksum::MaybePartial => (sys::FR_RX_CHECKSUM_MASK, sys::FR_RX_CHECKSUM_PARTIAL),
        };
        Self {
            rx: sys::fr_rx {
                port: claim.port,
                queue: claim.queue,
                replaced: replaced.into(),
                checksum: checksum.into(),
                ..Default::default()
            },
            tx: sys::fr_tx {
                port: claim.port,
                queue: claim.queue,
                offloads: offloads.bits(),
                ..Default::default()
            },
            _claim: claim,
        }
    }

    /// Fills `frames` up to a burst, or as far as it has room, and returns how many it added.
    #[inline]
    pub fn receive(&mut self, frames: &mut Vec<Mbuf>) -> usize {
        let len = frames.len();
        let room = BURST.min(frames.capacity()).saturating_sub(len) as u16;
        // SAFETY: the queue is running and is ours alone. The vector has room, and the shim fills
        // the slots that it reports with plain mbufs that are now ours.
        unsafe {
            let spare = frames.as_mut_ptr().add(len).cast();
            let received = usize::from(sys::fr_receive(&mut self.rx, spare, room));
            frames.set_len(len + received);
            received
        }
    }

    /// Sends frames from the front, and returns how many.
    #[inline]
    pub fn transmit(&mut self, frames: &mut Vec<Mbuf>) -> usize {
        let (first, len) = (frames.as_mut_ptr(), frames.len());
        let offered = u16::try_from(len).unwrap_or(u16::MAX);
        // SAFETY: the queue is running and is ours alone. The driver now owns the first `sent`
        // mbufs, so the rest move over them without a drop.
        unsafe {
            let sent = sys::fr_transmit(&mut self.tx, first.cast(), offered);
            let sent = usize::from(sent);
            if sent < len {
                ptr::copy(first.add(sent), first, len - sent);
            }
            frames.set_len(len - sent);
            sent
        }
    }

    /// Received frames that were too long for a buffer.
    pub fn discarded(&self) -> u64 {
        self.rx.discarded
    }

    /// Packets lost in frames for TSO that the driver would not take.
    #[inline]
    pub fn refused(&self) -> u64 {
        self.tx.refused
    }

    pub fn offloaded(&self) -> Offloaded {
        Offloaded {
            rx_checksum: self.rx.vouched,
            tx_checksum: self.tx.checksummed,
            tso: self.tx.segmented,
        }
    }
}
