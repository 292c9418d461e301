//! What a NIC says of its RSS.

use std::sync::Arc;

use freshet_engine::{Rss, Steering};

use super::port::Port;

/// The key of Microsoft's specification, which many drivers set unless given another.
const DEFAULT_RSS_KEY: [u8; 40] = [
    0x6d, 0x5a, 0x56, 0xda, 0x25, 0x5b, 0x0e, 0xc2, 0x41, 0x67, 0x25, 0x3d, 0x43, 0xa3, 0x8f, 0xb0,
    0xd0, 0xca, 0x2b, 0xcb, 0xae, 0x7b, 0x30, 0xb4, 0x77, 0xcb, 0x2d, 0xa3, 0x80, 0x30, 0xf2, 0x0c,
    0x6a, 0x42, 0xb7, 0x3b, 0xbe, 0xac, 0x01, 0xfa,
];

/// What the driver keeps to itself, as vmxnet3 does its key, is taken to be the usual. The replies
/// check that like the rest, and a wrong guess costs no more than steering in software.
pub(super) fn read_steering(port: &Port, queues: usize) -> Steering {
    const USUAL_ENTRIES: usize = 128;
    let in_turn = |_| (0..queues as u16).cycle().take(USUAL_ENTRIES).collect();
    let key = port.rss_key().unwrap_or_else(|_| DEFAULT_RSS_KEY.into());
    let table = port.rss_table().unwrap_or_else(in_turn);
    Rss::new(&key, &table, queues).map_or(Steering::Software, |rss| Steering::Rss(Arc::new(rss)))
}

#[cfg(test)]
mod tests;
