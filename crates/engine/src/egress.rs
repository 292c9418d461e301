//! Frames on their way to the device. A full ring is back-pressure here, never loss.

use std::ops::Range;

use freshet_app::Cursor;
use freshet_base::timer::Time;

use super::device::{BURST, Device, Frame, MAX_STAGED};

/// New data and new connections wait while this many packets are staged. The rest of the room
/// is for ACKs, retransmissions and short answers, which so go first.
const NEW_WORK_LIMIT: usize = BURST;

pub(super) struct Egress<D: Device> {
    pub device: D,
    staged: Vec<D::Frame>,
    /// Packets that the staged frames will make beyond one each, by TSO.
    folded: usize,
    /// Packets that the device has taken.
    pub sent: u64,
    /// The device left frames behind last time.
    pub is_blocked: bool,
}

impl<D: Device> Egress<D> {
    pub fn new(device: D) -> Self {
        Self {
            device,
            staged: Vec::with_capacity(MAX_STAGED),
            folded: 0,
            sent: 0,
            is_blocked: false,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.staged.is_empty()
    }

    /// How many more packets new work may stage.
    #[inline]
    pub fn room_for_new_work(&self) -> u32 {
        NEW_WORK_LIMIT.saturating_sub(self.staged.len() + self.folded) as u32
    }

    /// How many frames, up to `wanted`, can now be staged.
    #[inline]
    pub fn reserve(&mut self, wanted: u32) -> u32 {
        let room = MAX_STAGED.saturating_sub(self.staged.len() + self.folded);
        self.device.reserve(room.min(BURST).min(wanted as usize)) as u32
    }

    /// Stages a frame of `len` bytes that `write` fills. One must have been reserved.
    #[inline(always)]
    pub fn stage(&mut self, len: usize, write: impl FnOnce(&mut [u8])) {
        if let Some(mut frame) = self.device.allocate() {
            write(frame.reset(len));
            self.staged.push(frame);
        }
    }

    /// The same, for a frame that ends with a range of the pattern. That too must be reserved.
    #[inline(always)]
    pub fn stage_with_pattern(
        &mut self,
        len: usize,
        range: Range<usize>,
        write: impl FnOnce(&mut [u8]),
    ) {
        if let Some(mut frame) = self.device.allocate() {
            write(frame.reset(len));
            self.device.append_pattern(&mut frame, range);
            self.staged.push(frame);
        }
    }

    /// The same, for a first segment that `more` bytes of `payload` follow, for the device to cut.
    #[inline]
    pub fn stage_segments(
        &mut self,
        len: usize,
        (payload, more): (&mut Cursor, usize),
        write: impl FnOnce(&mut [u8], &mut Cursor),
    ) {
        if let Some(mut frame) = self.device.allocate() {
            write(frame.reset(len), payload);
            if more > 0 {
                self.device.append_segments(&mut frame, payload, more);
                self.folded += frame.segments() as usize - 1;
            }
            self.staged.push(frame);
        }
    }

    /// Whether one more frame can now be staged.
    #[inline(always)]
    pub fn reserve_one(&mut self) -> bool {
        self.staged.len() < MAX_STAGED && self.device.reserve(1) == 1
    }

    /// Returns whether the device took anything.
    #[inline]
    pub fn flush(&mut self, now: Time) -> bool {
        let before = self.staged.len();
        self.device.transmit(now, &mut self.staged);
        self.is_blocked = !self.staged.is_empty();
        self.sent += (before - self.staged.len()) as u64;
        if self.folded > 0 {
            self.count_folded();
        }
        before > self.staged.len()
    }

    #[inline(never)]
    fn count_folded(&mut self) {
        let left = self
            .staged
            .iter()
            .map(|it| it.segments() as usize - 1)
            .sum();
        self.sent += (self.folded - left) as u64;
        self.folded = left;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::RxChecksum;

    /// A frame of so many segments.
    struct Long(u32);

    impl Frame for Long {
        fn bytes(&self) -> &[u8] {
            &[]
        }
        fn bytes_mut(&mut self) -> &mut [u8] {
            &mut []
        }
        fn reset(&mut self, _: usize) -> &mut [u8] {
            &mut []
        }
        fn rx_checksum(&self) -> RxChecksum {
            RxChecksum::Unknown
        }
        fn segments(&self) -> u32 {
            self.0
        }
    }

    /// Its ring has room for one frame at a time.
    struct Narrow;

    impl Device for Narrow {
        type Frame = Long;

        fn mac(&self) -> freshet_wire::Mac {
            Default::default()
        }
        fn receive(&mut self, _: Time, _: &mut Vec<Long>) {}
        fn recycle(&mut self, _: &mut Vec<Long>) {}
        fn reserve(&mut self, wanted: usize) -> usize {
            wanted
        }
        fn allocate(&mut self) -> Option<Long> {
            Some(Long(1))
        }
        fn transmit(&mut self, _: Time, frames: &mut Vec<Long>) {
            frames.remove(0);
        }
    }

    #[test]
    fn a_frame_for_tso_counts_as_its_segments_until_and_when_it_is_taken() {
        let mut egress = Egress::new(Narrow);
        egress.staged.extend([Long(30), Long(1), Long(20)]);
        egress.folded = 29 + 19;
        for (sent, waiting) in [(30, 21), (31, 20), (51, 0)] {
            egress.flush(Time(0));
            assert_eq!(egress.sent, sent);
            assert_eq!(egress.room_for_new_work(), NEW_WORK_LIMIT as u32 - waiting);
        }
    }
}
