//! What a worker records of its frames: a capture, and traces of sampled connections.

mod decimated;
mod filter;
mod history;
mod merge;
mod pcapng;
mod recorder;
pub mod spool;
mod tracer;

use std::sync::Arc;

use freshet_base::timer::Time;
use freshet_engine::device::Frame;
use freshet_scenario::Role;

pub use self::filter::Filter;
pub use self::merge::{Capture, CaptureSettings};
pub use self::recorder::{Direction, Recorder, Recorders};
pub use self::tracer::{TraceSettings, Tracer, Tracing, in_order};

/// What a run is to record.
#[derive(Clone, Default)]
pub struct Taps {
    pub capture: Option<Arc<Recorders>>,
    pub trace: Option<Arc<Tracing>>,
}

impl Taps {
    /// For one worker in real time.
    pub fn probe(&self, role: Role, device: usize) -> Option<Box<Probe>> {
        let recorders = self.capture.as_ref().filter(|it| it.side() == role);
        let recorder = recorders.and_then(|it| it.take());
        let tracer = self.tracer(role);
        (recorder.is_some() || tracer.is_some()).then(|| {
            Box::new(Probe {
                device,
                recorder,
                tracer,
                seen: 0,
            })
        })
    }

    pub fn tracer(&self, role: Role) -> Option<Tracer> {
        self.trace.clone().map(|tracing| Tracer::new(tracing, role))
    }
}

/// Sits in a device, and sees each burst. No method blocks.
pub struct Probe {
    device: usize,
    recorder: Option<Recorder>,
    pub tracer: Option<Tracer>,
    /// The frames at the front of the next burst to send that were seen in the last.
    seen: usize,
}

impl Probe {
    /// Frames from the device.
    #[inline(never)]
    pub fn received(&mut self, frames: &[impl Frame]) {
        self.record(Direction::In, frames);
    }

    /// Frames that this worker has dealt with, whichever worker's queue they arrived on.
    #[inline(never)]
    pub fn taken(&mut self, frames: &[impl Frame]) {
        if let Some(tracer) = &mut self.tracer {
            frames.iter().for_each(|frame| tracer.received(frame));
        }
    }

    /// Frames to be sent, which begin with any that were [`Probe::left`].
    #[inline(never)]
    pub fn offered(&mut self, now: Time, frames: &[impl Frame]) {
        let frames = frames.get(self.seen..).unwrap_or_default();
        self.record(Direction::Out, frames);
        if let Some(tracer) = &mut self.tracer {
            frames.iter().for_each(|frame| tracer.sent(frame.bytes()));
        }
        if let Some(recorder) = &mut self.recorder {
            recorder.tend(now);
        }
    }

    /// The device had no room for the last `count` of those.
    #[inline]
    pub fn left(&mut self, count: usize) {
        self.seen = count;
    }

    fn record(&mut self, way: Direction, frames: &[impl Frame]) {
        if let Some(recorder) = self.recorder.as_mut().filter(|_| !frames.is_empty()) {
            let at = recorder.date();
            for frame in frames {
                recorder.record(at, self.device, way, frame.bytes());
            }
        }
    }
}
