//! Frames of many segments, which the NIC cuts up.

use freshet_app::Cursor;
use freshet_engine::device::Frame;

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
    /// The longest range of the pattern that every offset has ahead of it.
    window: u32,
}

impl Tso {
    /// `max_chain` is the driver's limit, of which ixgbe and ena keep a little for themselves.
    pub fn new(max_chain: u16) -> Self {
        Self {
            mbufs: max_chain.saturating_sub(2).min(MOST_MBUFS).into(),
            window: freshet_app::pattern().len() as u32 / 2,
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

    /// Chains `len` bytes to `frame`: the pattern in place, and anything else as copies.
    pub fn append(
        self,
        frame: &mut Mbuf,
        (payload, mut len): (&mut Cursor, usize),
        stash: &mut Stash,
        mut windows: Option<&mut Windows>,
    ) {
        let segment_len = frame.begin_tso();
        let mut chain = Chain::new(frame);
        while len > 0 {
            let ahead = len.min(self.window as usize);
            if let Some(windows) = &mut windows
                && windows.reserve()
                && let Some((range, _)) = payload.pattern_ahead(ahead)
            {
                windows.append(&mut chain, range);
                payload.skip(ahead);
                len -= ahead;
            } else {
                let mut copy = stash.take().expect("one is reserved for each segment");
                let bytes = copy.reset(len.min(segment_len));
                payload.fill_parts(bytes);
                len -= bytes.len();
                chain.push(copy);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_keeps_within_the_nics_chain_and_ips_length() {
        for max_chain in [0, 1, 8, 17, 40, u16::MAX] {
            let tso = Tso::new(max_chain);
            for segment_len in 1..9000 {
                let most = tso.most_segments(segment_len);
                let mbufs = 1 + ((most - 1) * segment_len).div_ceil(segment_len.min(tso.window));
                assert!(most == 1 || (mbufs <= max_chain.into() && segment_len >= 256));
                assert!(most * segment_len + 20 + 60 <= 65535);
            }
        }
        assert_eq!(Tso::new(u16::MAX).most_segments(1448), 32);
    }
}
