//! The simulator's network port: a queue pair and a pool in ordinary memory.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::sync::Arc;

use freshet_base::stats::{DropReason, Drops};
use freshet_base::timer::Time;
use freshet_engine::device::{BURST, Device, Frame, HeaderLens, Room, RxChecksum};
use freshet_monitor::capture::Tracer;
use freshet_wire::Mac;

use super::card::{Card, Descriptors};
use super::link::Line;

/// What a buffer holds before it is written, so that a byte left unwritten shows.
const STALE: u8 = 0xa5;

#[derive(Debug)]
pub struct Buffer {
    bytes: Vec<u8>,
    /// Held while it counts against a port's pool.
    _loan: Option<Arc<()>>,
}

impl From<Vec<u8>> for Buffer {
    fn from(bytes: Vec<u8>) -> Self {
        Self { bytes, _loan: None }
    }
}

thread_local! {
    /// Room for the longest frame, which is then kept at its own length.
    static BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![STALE; 1 << 17]);
}

impl Frame for Buffer {
    fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.bytes
    }

    fn reset(&mut self, len: usize) -> &mut [u8] {
        self.bytes.clear();
        self.bytes.resize(len, STALE);
        &mut self.bytes
    }

    fn write(&mut self, len: usize, _: Option<HeaderLens>, write: impl FnOnce(&mut [u8])) {
        self.bytes = BUFFER.with_borrow_mut(|buffer| {
            write(buffer);
            let frame = buffer[..len].to_vec();
            buffer[..len.max(size_of::<Room>())].fill(STALE);
            frame
        });
    }

    fn rx_checksum(&self) -> RxChecksum {
        RxChecksum::Unknown
    }
}

/// A port's sizes.
#[derive(Debug, Clone, Copy)]
pub struct Hardware {
    /// Bits per second.
    pub line_rate: u64,
    /// Frames that may wait for the line.
    pub ring: usize,
    /// Buffers to send in. Each is free again when its frame leaves the ring.
    pub pool: usize,
    /// The most frames that one call receives.
    pub burst: usize,
    pub card: Option<Card>,
}

pub struct Port {
    mac: Mac,
    hardware: Hardware,
    line: Line,
    /// A card's.
    descriptors: Option<Descriptors>,
    /// Frames that found its receive ring full.
    missed: u64,
    /// When the worker has finished with the frames that it has handled.
    pub busy_until: Time,
    /// Has one more reference for each buffer that is allocated and not yet in the ring.
    pool: Arc<()>,
    /// It has refused a frame or a buffer since the last receive.
    refused: bool,
    /// The frames that the ring had no room for, which will be offered again.
    left: usize,
    /// Frames for the worker to receive.
    pub arrived: VecDeque<Buffer>,
    /// Frames for the link, each with the time at which its last bit leaves.
    pub departing: Vec<(Time, Buffer)>,
    /// Is shown what the worker has dealt with, and what it sends.
    pub tracer: Option<Box<Tracer>>,
}

impl Port {
    pub fn new(mac: Mac, hardware: Hardware) -> Self {
        Self {
            mac,
            hardware,
            line: Line::new(hardware.line_rate, hardware.ring),
            descriptors: hardware.card.map(|it| Descriptors::new(it.descriptors)),
            missed: 0,
            busy_until: Time(0),
            pool: Arc::new(()),
            refused: false,
            left: 0,
            arrived: VecDeque::new(),
            departing: Vec::new(),
            tracer: None,
        }
    }

    pub fn arrive(&mut self, frame: Buffer) {
        match self.hardware.card {
            Some(card) if self.arrived.len() >= card.descriptors => self.missed += 1,
            _ => self.arrived.push_back(frame),
        }
    }

    fn spend_time_on(&mut self, frames: usize, now: Time) {
        if let Some(card) = self.hardware.card {
            self.busy_until = self.busy_until.max(now) + card.cost * frames as u32;
        }
    }

    /// Buffers that were allocated, and have been neither sent nor freed.
    pub fn lent(&self) -> usize {
        Arc::strong_count(&self.pool) - 1
    }

    /// If the worker is waiting for a buffer or for the ring, when one comes free.
    pub fn blocked_until(&self) -> Option<Time> {
        self.line.next_turn().filter(|_| self.refused)
    }
}

impl Device for Port {
    type Frame = Buffer;

    fn mac(&self) -> Mac {
        self.mac
    }

    fn receive(&mut self, now: Time, frames: &mut Vec<Buffer>) {
        self.line.advance(now);
        self.refused = false;
        let count = self.arrived.len().min(self.hardware.burst);
        let count = count.min(BURST - frames.len());
        self.spend_time_on(count, now);
        frames.extend(self.arrived.drain(..count));
    }

    fn recycle(&mut self, frames: &mut Vec<Buffer>) {
        if let Some(tracer) = &mut self.tracer {
            frames.iter().for_each(|frame| tracer.received(frame));
        }
        frames.clear();
    }

    fn reserve(&mut self, wanted: usize) -> usize {
        let in_ring = (self.descriptors.as_ref()).map_or(self.line.waiting(), |it| it.in_use);
        let free = (self.hardware.pool).saturating_sub(self.lent() + in_ring);
        self.refused |= free < wanted;
        free.min(wanted)
    }

    fn allocate(&mut self) -> Option<Buffer> {
        (self.reserve(1) == 1).then(|| Buffer {
            bytes: Vec::new(),
            _loan: Some(Arc::clone(&self.pool)),
        })
    }

    fn transmit(&mut self, now: Time, frames: &mut Vec<Buffer>) {
        if let Some(tracer) = &mut self.tracer {
            (frames.iter().skip(self.left)).for_each(|frame| tracer.sent(&frame.bytes));
        }
        let mut taken = 0;
        for frame in frames.iter_mut() {
            let fits = (self.descriptors.as_mut()).is_none_or(|it| it.take(self.line.waiting()));
            let Some(gone) = fits
                .then(|| self.line.admit(now, frame.bytes.len()))
                .flatten()
            else {
                self.refused = true;
                break;
            };
            let bytes = std::mem::take(&mut frame.bytes);
            self.departing.push((gone, bytes.into()));
            taken += 1;
        }
        frames.drain(..taken);
        self.left = frames.len();
        self.spend_time_on(taken, now);
    }

    fn drops(&self) -> Drops {
        let mut drops = Drops::default();
        drops[DropReason::DeviceReceive] = self.missed;
        drops
    }
}
