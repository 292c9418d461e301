//! Frames of many segments, which the NIC cuts up.

use freshet_engine::device::{Frame, Tail, shared_bytes};

use super::mbuf::{Chain, Mbuf, Stash};
use super::window::Windows;

/// i40e and iavf take less as an attack.
const SHORTEST_SEGMENT: u32 = 256;
/// With the longest headers, it still fits IP's length field.
const MOST_PAYLOAD: u32 = 65_000;
/// Within every driver's limit that does not depend on the NIC, and a small part of a ring.
const MOST_MBUFS: u16 = 32;

#[derive(Debug, Clone, Copy)]
pub(super) struct Tso {
    mbufs: u32,
    /// The longest range of the shared bytes that every offset has ahead of it.
    window: u32,
}

impl Tso {
    /// `max_chain` is the driver's limit, of which ixgbe and ena keep a little for themselves.
    pub fn new(max_chain: u16) -> Self {
        Self {
            mbufs: max_chain.saturating_sub(2).min(MOST_MBUFS).into(),
            window: shared_bytes().len() as u32 / 2,
        }
    }

    /// Each mbuf but the last holds a whole segment or a whole window.
    #[inline]
    pub fn most_segments(self, segment_len: u32) -> u32 {
        if segment_len < SHORTEST_SEGMENT {
            return 1;
        }
        let payload = self.mbufs * segment_len.min(self.window);
        (payload.min(MOST_PAYLOAD) / segment_len).max(1)
    }

    /// Chains `len` bytes to `frame`: shared bytes in place, and anything else as copies.
    pub fn append(
        self,
        frame: &mut Mbuf,
        (tail, mut len): (&mut impl Tail, usize),
        stash: &mut Stash,
        mut windows: Option<&mut Windows>,
    ) {
        let segment_len = frame.begin_tso();
        let mut chain = Chain::new(frame);
        while len > 0 {
            let ahead = len.min(self.window as usize);
            if let Some(windows) = &mut windows
                && windows.reserve()
                && let Some(range) = tail.take_shared(ahead)
            {
                windows.append(&mut chain, range);
                len -= ahead;
            } else {
                let mut copy = stash.take().expect("one is reserved for each segment");
                let bytes = copy.reset(len.min(segment_len));
                tail.fill(bytes);
                len -= bytes.len();
                chain.push(copy);
            }
        }
    }
}

#[cfg(test)]
mod tests;
