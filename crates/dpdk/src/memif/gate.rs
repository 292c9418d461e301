//! Keeps workers out of the driver while its shared memory comes or goes.
//!
//! A worker holds its pass from one burst to the next, so while the link is up it pays one load of
//! a line that nobody writes.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::lookahead::Lookahead;
use super::rings::Rings;

/// More bursts than the longest ring holds.
const LAST_BURSTS: u32 = 1024;

#[derive(Debug, Default)]
#[repr(align(128))]
pub struct Gate {
    /// Queues below this number are connected.
    open: AtomicUsize,
    holders: AtomicUsize,
    /// Each queue's rings. A worker takes the lock once for each peer.
    rings: Mutex<Vec<Option<Rings>>>,
}

impl Gate {
    pub fn open(&self, rings: Vec<Option<Rings>>) {
        let queues = rings.len();
        if let Ok(mut shared) = self.rings.lock() {
            *shared = rings;
        }
        self.open.store(queues, SeqCst);
    }

    pub fn is_open(&self) -> bool {
        self.open.load(SeqCst) > 0
    }

    /// Returns once every worker has emptied its ring and left.
    pub fn close(&self) {
        self.open.store(0, SeqCst);
        while self.holders.load(SeqCst) > 0 {
            std::thread::sleep(Duration::from_micros(200));
        }
    }
}

/// One queue's way through the gate.
#[derive(Debug)]
pub struct Pass {
    gate: Arc<Gate>,
    queue: usize,
    /// Nonzero while the pass is held: how many more bursts it allows once the gate has closed.
    bursts_left: u32,
    /// Only while the pass is held.
    lookahead: Option<Lookahead>,
}

impl Pass {
    pub fn new(gate: Arc<Gate>, queue: usize) -> Self {
        Self {
            gate,
            queue,
            bursts_left: 0,
            lookahead: None,
        }
    }

    #[inline]
    pub fn may_transmit(&mut self) -> bool {
        self.queue < self.gate.open.load(Relaxed) && (self.bursts_left > 0 || self.enter())
    }

    /// Calls `burst`, which says how many frames it got, if that is safe. What a departed peer
    /// left in the ring is still received.
    #[inline]
    pub fn receive(&mut self, burst: impl FnOnce() -> usize) {
        let connected = self.may_transmit();
        if self.bursts_left == 0 {
            return;
        }
        if !connected {
            // Pairs with `close`, so that the peer's last frames are visible.
            std::sync::atomic::fence(SeqCst);
        }
        if let Some(lookahead) = &mut self.lookahead {
            lookahead.fetch();
        }
        match burst() {
            _ if connected => {}
            1.. if self.bursts_left > 1 => self.bursts_left -= 1,
            _ => self.leave(),
        }
    }

    /// `count` frames are about to be sent.
    #[inline]
    pub fn prepare(&self, count: usize) {
        if let Some(lookahead) = &self.lookahead {
            lookahead.claim(count);
        }
    }

    /// Either this sees the gate closed, or `close` sees the holder.
    #[cold]
    fn enter(&mut self) -> bool {
        self.gate.holders.fetch_add(1, SeqCst);
        self.bursts_left = LAST_BURSTS;
        let open = self.queue < self.gate.open.load(SeqCst);
        if !open {
            self.leave();
        } else if let Ok(rings) = self.gate.rings.lock() {
            // SAFETY: the driver keeps them mapped until `leave`, which drops this.
            self.lookahead = rings[self.queue].map(|rings| unsafe { Lookahead::new(rings) });
        }
        open
    }

    #[cold]
    fn leave(&mut self) {
        self.lookahead = None;
        if std::mem::take(&mut self.bursts_left) > 0 {
            self.gate.holders.fetch_sub(1, SeqCst);
        }
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        self.leave();
    }
}

#[cfg(test)]
mod tests;
