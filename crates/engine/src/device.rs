//! What a worker needs of a queue pair. DPDK and the simulator each provide it.

use std::ops::Range;

use freshet_base::stats::Drops;
use freshet_base::timer::Time;
use freshet_wire::Mac;
pub use freshet_wire::{HeaderLens, Room, RxChecksum};

/// The most frames that a worker takes from its device in one turn.
pub const BURST: usize = 64;

/// Intel's vector paths return, or replace, no more frames than this in one call.
pub const DRIVER_BURST: usize = 32;

/// The most frames that a worker holds for a device whose transmit ring is full.
pub const MAX_STAGED: usize = 512;

/// The bytes that a device may be asked to send in place. They never change.
pub fn shared_bytes() -> &'static [u8] {
    freshet_app::pattern()
}

/// The rest of a long frame's payload.
pub trait Tail {
    /// Takes the next `len` bytes as a range of [`shared_bytes`], if they are one.
    fn take_shared(&mut self, len: usize) -> Option<Range<usize>>;

    /// Takes the next bytes as a copy.
    fn fill(&mut self, out: &mut [u8]);
}

/// An owned packet buffer. Dropping it frees it.
pub trait Frame: Send + 'static {
    /// The whole Ethernet frame, without its FCS.
    fn bytes(&self) -> &[u8];

    fn bytes_mut(&mut self) -> &mut [u8];

    /// Makes this a frame of `len` unspecified bytes for the caller to fill. `len` is at most the
    /// device's MTU plus the Ethernet header and its VLAN tags.
    fn reset(&mut self, len: usize) -> &mut [u8];

    /// The same, where `write` is given the frame and what follows it in its buffer, which is at
    /// least a [`Room`]. `offload` leaves TCP's checksum to a device that [makes
    /// them](Device::makes_checksums).
    fn write(&mut self, len: usize, offload: Option<HeaderLens>, write: impl FnOnce(&mut [u8]));

    fn rx_checksum(&self) -> RxChecksum;

    /// Makes this a second frame to send, like `other` in its bytes and in what is left to the device.
    fn copy_from(&mut self, other: &Self) {
        let bytes = other.bytes();
        self.reset(bytes.len()).copy_from_slice(bytes);
    }

    /// How many packets it will be on the wire.
    fn segments(&self) -> u32 {
        1
    }
}

/// One queue pair with its pool. No method blocks, locks or allocates from the heap.
pub trait Device {
    type Frame: Frame;

    fn mac(&self) -> Mac;

    /// Appends frames to `frames`, until that has [`BURST`] at most. It has room for them.
    fn receive(&mut self, now: Time, frames: &mut Vec<Self::Frame>);

    /// Takes back every frame in `frames`, to be freed in bulk or handed out again.
    fn recycle(&mut self, frames: &mut Vec<Self::Frame>);

    /// How many calls of [`Device::allocate`], up to `wanted`, will now succeed.
    /// `wanted` is at most [`BURST`].
    fn reserve(&mut self, wanted: usize) -> usize;

    /// A frame to fill, or `None` if the pool is empty.
    fn allocate(&mut self) -> Option<Self::Frame>;

    /// Whether it fills in TCP's checksum. A wrapper that has to see the checksum keeps this default.
    fn makes_checksums(&self) -> bool {
        false
    }

    /// Whether [`Device::append_shared`] may now be called once.
    fn reserve_shared(&mut self) -> bool {
        false
    }

    /// Ends `frame` with a range of [`shared_bytes`] that the device reads in place, so
    /// that it is not copied. Nothing more may be done with the frame but to send or drop it.
    fn append_shared(&mut self, _frame: &mut Self::Frame, _range: Range<usize>) {}

    /// How many segments of `segment_len` bytes the device will cut one frame into (TSO). A wrapper
    /// that has to see each packet keeps this default.
    fn most_segments(&self, _segment_len: u32) -> u32 {
        1
    }

    /// Adds the next `len` bytes of `tail` to a frame that holds one whole segment, whose checksum is left, and whose IP
    /// header counts them already. A frame must have been reserved for each segment. Nothing more
    /// may be done with the frame but to send or drop it.
    fn append_segments(&mut self, _frame: &mut Self::Frame, _tail: &mut impl Tail, _len: usize) {}

    /// Sends frames from the front of `frames`, and leaves there those that the ring has no room
    /// for. A worker calls it on every turn, with no frames too.
    fn transmit(&mut self, now: Time, frames: &mut Vec<Self::Frame>);

    /// Frames lost inside the device so far, by reason.
    fn drops(&self) -> Drops {
        Drops::default()
    }
}
