//! What one worker has of a port.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crossbeam::queue::ArrayQueue;
use freshet_base::stats::{DropReason, Drops};
use freshet_base::timer::Time;
use freshet_engine::device::{BURST, Device, Frame, Tail};
use freshet_stats::Offloaded;
use freshet_wire::Mac;

use super::mbuf::{Chain, Mbuf, Stash, free_beyond};
use super::memif::Pass;
use super::pair::QueuePair;
use super::tso::Tso;
use super::window::Windows;

/// A ring that takes nothing for this long has lost its peer. Its frames are then dropped, as on a
/// cut cable, so that the run can still end.
pub(super) const STALL: Duration = Duration::from_secs(2);

/// Frames on their way from workers that have no queue to one that has.
pub(super) type Forwarded = Arc<ArrayQueue<Mbuf>>;

pub(super) const FORWARDED_SLOTS: usize = 512;

/// What is known of a whole port in this run. Reading a device's counters can take milliseconds,
/// so the control thread does it and leaves them here.
#[derive(Debug, Default)]
pub(super) struct PortHealth {
    pub lost_receiving: AtomicU64,
    pub lost_transmitting: AtomicU64,
    pub stalled: AtomicBool,
    /// The driver has refused a frame for TSO, so no more are made.
    pub refused_tso: AtomicBool,
    /// By the queues that have ended.
    pub offloaded: Mutex<Offloaded>,
}

/// A queue pair, or a share in another worker's, with a stash of free mbufs.
pub struct Queue {
    pub(super) mac: Mac,
    pub(super) stash: Stash,
    pub(super) windows: Option<Windows>,
    pub(super) makes_checksums: bool,
    pub(super) tso: Option<Tso>,
    /// Received mbufs are of a kind to send in.
    pub(super) reuses_received: bool,
    /// The device reads what is sent in place, and so takes its lines from this core.
    pub(super) is_read_in_place: bool,
    pub(super) path: Path,
    pub(super) health: Arc<PortHealth>,
    /// It is the one queue that reports the port's losses.
    pub(super) reports: bool,
}

#[allow(
    clippy::large_enum_variant,
    reason = "a box would be one more load for each burst"
)]
pub(super) enum Path {
    Own(Ring, Option<Guests>),
    Through(Forwarded),
}

impl Device for Queue {
    type Frame = Mbuf;

    fn mac(&self) -> Mac {
        self.mac
    }

    #[inline]
    fn receive(&mut self, _: Time, frames: &mut Vec<Mbuf>) {
        if let Path::Own(ring, _) = &mut self.path {
            ring.receive(frames);
        }
    }

    #[inline]
    fn recycle(&mut self, frames: &mut Vec<Mbuf>) {
        if self.reuses_received && !frames.is_empty() {
            self.stash.put(frames);
        } else {
            free_beyond(frames, 0);
        }
    }

    #[inline]
    fn reserve(&mut self, wanted: usize) -> usize {
        self.stash.reserve(wanted)
    }

    #[inline]
    fn makes_checksums(&self) -> bool {
        self.makes_checksums
    }

    #[inline]
    fn reserve_shared(&mut self) -> bool {
        self.windows.as_mut().is_some_and(Windows::reserve)
    }

    #[inline]
    fn append_shared(&mut self, frame: &mut Mbuf, range: Range<usize>) {
        if let Some(windows) = &mut self.windows {
            windows.append(&mut Chain::new(frame), range);
        }
    }

    #[inline]
    fn most_segments(&self, segment_len: u32) -> u32 {
        match self.tso {
            Some(tso) if !self.health.refused_tso.load(Ordering::Relaxed) => {
                tso.most_segments(segment_len)
            }
            _ => 1,
        }
    }

    fn append_segments(&mut self, frame: &mut Mbuf, tail: &mut impl Tail, len: usize) {
        if let Some(tso) = self.tso {
            tso.append(frame, (tail, len), &mut self.stash, self.windows.as_mut());
        }
    }

    #[inline(always)]
    fn allocate(&mut self) -> Option<Mbuf> {
        if self.is_read_in_place {
            self.stash.claim_ahead();
        }
        self.stash.take()
    }

    #[inline]
    fn transmit(&mut self, now: Time, frames: &mut Vec<Mbuf>) {
        match &mut self.path {
            Path::Own(ring, None) => ring.transmit(now, frames),
            Path::Own(ring, Some(guests)) => guests.transmit_with(ring, now, frames),
            Path::Through(forwarded) => forward(forwarded, frames),
        }
    }

    fn drops(&self) -> Drops {
        let mut drops = Drops::default();
        if let Path::Own(ring, _) = &self.path {
            drops[DropReason::DeviceReceive] = ring.pair.discarded();
            drops[DropReason::DeviceTransmit] = ring.abandoned + ring.pair.refused();
        }
        if self.reports {
            let port = &self.health;
            drops[DropReason::DeviceReceive] += port.lost_receiving.load(Ordering::Relaxed);
            drops[DropReason::DeviceTransmit] += port.lost_transmitting.load(Ordering::Relaxed);
        }
        drops
    }
}

/// A queue pair whose peer may be absent.
pub(super) struct Ring {
    pair: QueuePair,
    /// On memif, leave to touch the shared memory.
    pass: Option<Pass>,
    /// It left frames behind last time, so the peer still has to read its next slots.
    was_full: bool,
    refusing_since: Option<Time>,
    /// Frames dropped for want of a peer.
    abandoned: u64,
    health: Arc<PortHealth>,
}

impl Ring {
    pub fn new(pair: QueuePair, pass: Option<Pass>, health: Arc<PortHealth>) -> Self {
        Self {
            pair,
            pass,
            was_full: false,
            refusing_since: None,
            abandoned: 0,
            health,
        }
    }

    #[inline]
    fn receive(&mut self, frames: &mut Vec<Mbuf>) {
        match &mut self.pass {
            None => drop(self.pair.receive(frames)),
            Some(pass) => pass.receive(|| self.pair.receive(frames)),
        }
    }

    #[inline]
    fn transmit(&mut self, now: Time, frames: &mut Vec<Mbuf>) {
        if frames.is_empty() {
            return;
        }
        if let Some(pass) = &mut self.pass {
            if !pass.may_transmit() {
                return self.abandon(frames);
            }
            if !self.was_full {
                pass.prepare(frames.len());
            }
        }
        let sent = self.pair.transmit(frames);
        self.was_full = !frames.is_empty();
        if sent > 0 {
            self.refusing_since = None;
            if self.pair.refused() > 0 {
                self.give_up_tso();
            }
        } else if now - *self.refusing_since.get_or_insert(now) >= STALL {
            self.health.stalled.store(true, Ordering::Relaxed);
            self.abandon(frames);
        }
    }

    #[cold]
    fn abandon(&mut self, frames: &mut Vec<Mbuf>) {
        let packets = frames.iter().map(|frame| u64::from(frame.segments()));
        self.abandoned += packets.sum::<u64>();
        free_beyond(frames, 0);
    }

    #[cold]
    fn give_up_tso(&self) {
        if !self.health.refused_tso.load(Ordering::Relaxed) {
            self.health.refused_tso.store(true, Ordering::Relaxed);
        }
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        if let Ok(mut all) = self.health.offloaded.lock() {
            let own = self.pair.offloaded();
            all.rx_checksum += own.rx_checksum;
            all.tx_checksum += own.tx_checksum;
            all.tso += own.tso;
        }
    }
}

/// The workers that send through this one's queue.
pub(super) struct Guests {
    forwarded: Forwarded,
    waiting: Vec<Mbuf>,
    go_first: bool,
}

impl Guests {
    pub fn new(forwarded: Forwarded) -> Self {
        Self {
            forwarded,
            waiting: Vec::with_capacity(BURST),
            go_first: false,
        }
    }

    /// The owner and its guests take turns to go first, so a full ring starves neither.
    fn transmit_with(&mut self, ring: &mut Ring, now: Time, own: &mut Vec<Mbuf>) {
        let room = BURST - self.waiting.len();
        let arrivals = std::iter::from_fn(|| self.forwarded.pop());
        self.waiting.extend(arrivals.take(room));
        self.go_first = !self.go_first;
        let mut turns = [own, &mut self.waiting];
        turns.rotate_left(self.go_first.into());
        for frames in turns {
            ring.transmit(now, frames);
        }
    }
}

/// Moves frames from the front of `frames` until `forwarded` is full.
fn forward(forwarded: &Forwarded, frames: &mut Vec<Mbuf>) {
    if frames.is_empty() {
        return;
    }
    frames.reverse();
    while let Some(frame) = frames.pop() {
        if let Err(refused) = forwarded.push(frame) {
            frames.push(refused);
            break;
        }
    }
    frames.reverse();
}
