//! The link model, and any probe, around any device.

use freshet_base::stats::Drops;
use freshet_base::timer::Time;
use freshet_engine::device::{BURST, Device, Frame, Tail};
use freshet_monitor::capture::Probe;
use freshet_scenario::Impairment;
use freshet_wire::Mac;

use super::link::{self, Link};

/// The frames per second that the delay has room for where no rate bounds them.
const FASTEST: f64 = 2e6;
/// The most frames that one worker's delay holds.
pub const MOST_DELAYED: usize = 65536;

/// The most frames that an [`Impaired`] with these settings keeps out of its device's pool.
pub fn frames_held(settings: &Impairment) -> usize {
    let mut longest = settings.delay + settings.jitter;
    if settings.reorder > 0.0 {
        longest += link::longest_hold(settings);
    }
    let at_rate = |rate| rate as f64 / link::wire_bits(0) as f64;
    let per_second = settings.rate.map_or(FASTEST, at_rate).min(FASTEST);
    let delayed = (longest.as_secs_f64() * per_second) as usize;
    delayed.min(MOST_DELAYED) + link::queue_limit(settings) + 3 * BURST
}

/// A device whose frames cross the modelled link before they are sent.
pub struct Impaired<D: Device> {
    // The frames go back to the pool before the device is dropped.
    model: Option<Box<Model<D::Frame>>>,
    /// Sees frames on the worker's side of the link model.
    pub probe: Option<Box<Probe>>,
    device: D,
}

struct Model<F> {
    link: Link<F>,
    /// The most frames in `link`. Beyond it the sender waits, as it does for a full ring.
    room: usize,
    /// Frames that are due, and that the device has not taken.
    due: Vec<F>,
}

impl<D: Device> Impaired<D> {
    /// Where a device has several workers, give each a [`super::share`] and a [`super::stream`].
    pub fn new(device: D, settings: Option<Impairment>, seed: u64) -> Self {
        let model = settings.map(|settings| {
            let room = frames_held(&settings) - BURST;
            Box::new(Model {
                link: Link::new(&settings, room, seed),
                room,
                due: Vec::with_capacity(BURST),
            })
        });
        Self {
            model,
            probe: None,
            device,
        }
    }

    /// The model copies and damages frames, and a probe records them, so both need each packet
    /// whole and in one buffer.
    #[inline]
    fn allows_chains(&self) -> bool {
        self.model.is_none() && self.probe.is_none()
    }

    pub fn inner(&self) -> &D {
        &self.device
    }

    pub fn inner_mut(&mut self) -> &mut D {
        &mut self.device
    }

    /// Whether it holds no frame.
    pub fn is_idle(&self) -> bool {
        self.next_due() == Time::NEVER
    }

    /// When [`Device::transmit`] next has a held frame to pass on, or [`Time::NEVER`].
    pub fn next_due(&self) -> Time {
        match &self.model {
            None => Time::NEVER,
            Some(model) if model.due.is_empty() => model.link.next_due(),
            Some(_) => Time(0),
        }
    }
}

impl<F: Frame> Model<F> {
    #[inline(never)]
    fn transmit(&mut self, device: &mut impl Device<Frame = F>, now: Time, frames: &mut Vec<F>) {
        // A device that refuses frames pushes back on the sender, through the model.
        if self.due.is_empty() {
            // Each frame may become two.
            let count = frames.len().min((self.room - self.link.frames()) / 2);
            for frame in frames.drain(..count) {
                self.link.send(now, frame, || {
                    device.reserve(1);
                    device.allocate()
                });
            }
        }
        loop {
            let arrived = std::iter::from_fn(|| self.link.take(now));
            self.due.extend(arrived.take(BURST - self.due.len()));
            device.transmit(now, &mut self.due);
            if !self.due.is_empty() || self.link.next_due() > now {
                return;
            }
        }
    }
}

impl<D: Device> Device for Impaired<D> {
    type Frame = D::Frame;

    fn mac(&self) -> Mac {
        self.device.mac()
    }

    #[inline]
    fn receive(&mut self, now: Time, frames: &mut Vec<Self::Frame>) {
        let before = frames.len();
        self.device.receive(now, frames);
        if let Some(probe) = &mut self.probe {
            probe.received(&frames[before..]);
        }
    }

    #[inline]
    fn recycle(&mut self, frames: &mut Vec<Self::Frame>) {
        if let Some(probe) = &mut self.probe {
            probe.taken(frames);
        }
        self.device.recycle(frames);
    }

    /// A probe records frames as they are on the wire, checksum and all.
    #[inline]
    fn makes_checksums(&self) -> bool {
        self.device.makes_checksums() && self.probe.is_none()
    }

    #[inline]
    fn reserve_shared(&mut self) -> bool {
        self.allows_chains() && self.device.reserve_shared()
    }

    #[inline]
    fn append_shared(&mut self, frame: &mut Self::Frame, range: std::ops::Range<usize>) {
        self.device.append_shared(frame, range);
    }

    #[inline]
    fn most_segments(&self, segment_len: u32) -> u32 {
        match self.allows_chains() {
            true => self.device.most_segments(segment_len),
            false => 1,
        }
    }

    #[inline]
    fn append_segments(&mut self, frame: &mut Self::Frame, tail: &mut impl Tail, len: usize) {
        self.device.append_segments(frame, tail, len);
    }

    #[inline]
    fn reserve(&mut self, wanted: usize) -> usize {
        self.device.reserve(wanted)
    }

    #[inline(always)]
    fn allocate(&mut self) -> Option<Self::Frame> {
        self.device.allocate()
    }

    #[inline]
    fn transmit(&mut self, now: Time, frames: &mut Vec<Self::Frame>) {
        if let Some(probe) = &mut self.probe {
            probe.offered(now, frames);
        }
        match &mut self.model {
            None => self.device.transmit(now, frames),
            Some(model) => model.transmit(&mut self.device, now, frames),
        }
        if let Some(probe) = &mut self.probe {
            probe.left(frames.len());
        }
    }

    fn drops(&self) -> Drops {
        let mut drops = self.device.drops();
        if let Some(model) = &self.model {
            drops += model.link.drops();
        }
        drops
    }
}

#[cfg(test)]
mod tests;
