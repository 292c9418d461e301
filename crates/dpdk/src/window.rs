//! Payload that is sent without being copied: a frame's second mbuf is a window onto one shared
//! copy of the pattern.
//!
//! That copy is never written, so it stays in the cache of every core that reads it. A copy in each
//! frame would have to be taken back from the reader's cache, line by line, before each use.

use std::io;
use std::ops::Range;

use dpdk_sys as sys;
use freshet_engine::device::shared_bytes;

use super::mbuf::{Chain, Pool, PoolSize, Stash};
use super::{Eal, check};

/// A pool whose mbufs all have the pattern for their buffer.
#[derive(Debug, Clone, Copy)]
pub(super) struct WindowPool(Pool);

impl WindowPool {
    pub fn new(eal: Eal, size: PoolSize, socket: i32) -> io::Result<Self> {
        let pool = Pool::new(eal, size, socket)?;
        let pattern = shared_bytes();
        let len = u16::try_from(pattern.len()).map_err(io::Error::other)?;
        // SAFETY: the pool is new, so none of its mbufs is in use, and the shim copies `len` bytes.
        check(unsafe { sys::fr_pool_share_buffer(pool.as_ptr(), pattern.as_ptr(), len) })?;
        Ok(Self(pool))
    }
}

/// One worker's free windows. They never leave here but as the tail of a frame, so nothing writes
/// through them.
pub(super) struct Windows(Stash);

impl Windows {
    pub fn new(pool: WindowPool) -> Self {
        Self(Stash::new(pool.0))
    }

    #[inline]
    pub fn reserve(&mut self) -> bool {
        self.0.reserve(1) == 1
    }

    /// A window must have been reserved.
    #[inline]
    pub fn append(&mut self, frame: &mut Chain, range: Range<usize>) {
        if let Some(mut window) = self.0.take() {
            window.select(range);
            frame.push(window);
        }
    }
}
