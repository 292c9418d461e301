//! What a worker needs of a queue pair. DPDK and the simulator each provide it.

use std::ops::Range;

use freshet_app::Cursor;
use freshet_base::timer::Time;
use freshet_wire::Mac;

/// The most frames that one call of [`Device::receive`] returns.
pub const BURST: usize = 64;

/// The most frames that a worker holds for a device whose transmit ring is full.
pub const MAX_STAGED: usize = 512;

/// What the device knows of a received frame's TCP checksum.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RxChecksum {
    /// Nothing: the worker verifies it.
    Unknown,
    /// The device verified it, or vouches for the data.
    Good,
    /// The worker verifies it, but also accepts a field that holds only the pseudo-header's sum:
    /// a local kernel leaves the rest to hardware that a virtual link does not have.
    MaybePartial,
}

/// An owned packet buffer. Dropping it frees it.
pub trait Frame: Send + 'static {
    /// The whole Ethernet frame, without its FCS.
    fn bytes(&self) -> &[u8];

    fn bytes_mut(&mut self) -> &mut [u8];

    /// Makes this a frame of `len` unspecified bytes for the caller to fill. `len` is at most the
    /// device's MTU plus the Ethernet header and a VLAN tag.
    fn reset(&mut self, len: usize) -> &mut [u8];

    fn rx_checksum(&self) -> RxChecksum;

    /// How many packets it will be on the wire.
    fn segments(&self) -> u32 {
        1
    }
}

/// One queue pair with its pool. No method blocks, locks or allocates from the heap.
pub trait Device {
    type Frame: Frame;

    fn mac(&self) -> Mac;

    /// Appends up to [`BURST`] frames to `frames`, which has room for them.
    fn receive(&mut self, now: Time, frames: &mut Vec<Self::Frame>);

    /// Takes back every frame in `frames`, to be freed in bulk or handed out again.
    fn recycle(&mut self, frames: &mut Vec<Self::Frame>);

    /// How many calls of [`Device::allocate`], up to `wanted`, will now succeed.
    /// `wanted` is at most [`BURST`].
    fn reserve(&mut self, wanted: usize) -> usize;

    /// A frame to fill, or `None` if the pool is empty.
    fn allocate(&mut self) -> Option<Self::Frame>;

    /// Whether [`Device::append_pattern`] may now be called once.
    fn reserve_pattern(&mut self) -> bool {
        false
    }

    /// Ends `frame` with a range of [`freshet_app::pattern`] that the device reads in place, so
    /// that it is not copied. Nothing more may be done with the frame but to send or drop it.
    fn append_pattern(&mut self, _frame: &mut Self::Frame, _range: Range<usize>) {}

    /// How many segments of `segment_len` bytes the device will cut one frame into (TSO). A wrapper
    /// that has to see each packet keeps this default.
    fn most_segments(&self, _segment_len: u32) -> u32 {
        1
    }

    /// Adds the next `len` bytes of `payload` to a frame that holds one whole segment, and whose IP
    /// header counts them already. A frame must have been reserved for each segment. Nothing more
    /// may be done with the frame but to send or drop it.
    fn append_segments(&mut self, _frame: &mut Self::Frame, _payload: &mut Cursor, _len: usize) {}

    /// Sends frames from the front of `frames`, and leaves there those that the ring has no room
    /// for. A worker calls it on every turn, with no frames too.
    fn transmit(&mut self, now: Time, frames: &mut Vec<Self::Frame>);

    /// Frames lost inside the device so far, by reason.
    fn drops(&self) -> freshet_base::stats::Drops {
        freshet_base::stats::Drops::default()
    }
}
