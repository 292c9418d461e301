//! A worker's end of a capture: it copies frames into chunks that another thread writes.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::{Duration, Instant, UNIX_EPOCH};

use crossbeam::queue::ArrayQueue;
use crossbeam::utils::CachePadded;
use freshet_base::timer::Time;
use freshet_scenario::Role;

use super::filter::{Dissector, Filter};
use super::merge::CaptureSettings;
use super::pcapng;
use super::spool::{POLL_INTERVAL, Pace};

const CHUNK: usize = 128 << 10;
const CHUNKS: usize = 128;
/// How long a writer that has run out of frames may wait for a recorder's word.
const HOLD: Duration = Duration::from_millis(2);

/// With pcapng's codes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    In = 1,
    Out = 2,
}

/// What passes between one recorder and the writer.
pub(super) struct Lane {
    pub full: ArrayQueue<Vec<u8>>,
    pub empty: ArrayQueue<Vec<u8>>,
    /// No frame that is not yet in `full` is earlier than this.
    pub horizon: AtomicU64,
    /// Frames that passed the filter, and those of them that found no chunk.
    pub offered: AtomicU64,
    pub overrun: AtomicU64,
}

impl Lane {
    fn new() -> Self {
        let empty = ArrayQueue::new(CHUNKS);
        // Written once now, so that a worker takes no page faults for them.
        while empty.push(vec![1; CHUNK]).is_ok() {}
        Self {
            full: ArrayQueue::new(CHUNKS),
            empty,
            horizon: AtomicU64::new(0),
            offered: AtomicU64::new(0),
            overrun: AtomicU64::new(0),
        }
    }
}

/// What a capture's recorders and its writer share.
pub struct Recorders {
    pub(super) settings: CaptureSettings,
    dissector: Dissector,
    pace: Pace,
    /// One instant, and its date.
    origin: (Instant, Duration),
    pub(super) lanes: Vec<CachePadded<Lane>>,
    taken: AtomicUsize,
    /// The file takes no more, so frames are only counted.
    pub(super) is_closed: AtomicBool,
}

impl Recorders {
    pub(super) fn new(
        settings: CaptureSettings,
        dissector: Dissector,
        count: usize,
        pace: Pace,
    ) -> Self {
        Self {
            settings,
            dissector,
            pace,
            origin: (Instant::now(), UNIX_EPOCH.elapsed().unwrap_or_default()),
            lanes: (0..count).map(|_| Lane::new().into()).collect(),
            taken: AtomicUsize::new(0),
            is_closed: AtomicBool::new(false),
        }
    }

    pub fn side(&self) -> Role {
        self.settings.side
    }

    /// The next recorder.
    pub fn take(self: &Arc<Self>) -> Option<Recorder> {
        let lane = self.taken.fetch_add(1, Relaxed);
        (lane < self.lanes.len()).then(|| Recorder {
            shared: self.clone(),
            lane,
            chunk: None,
            due: Time(0),
            offered: 0,
            overrun: 0,
            may_wait: self.pace == Pace::Reader,
        })
    }
}

pub struct Recorder {
    shared: Arc<Recorders>,
    lane: usize,
    chunk: Option<Vec<u8>>,
    /// When the writer must next hear from it.
    due: Time,
    offered: u64,
    overrun: u64,
    may_wait: bool,
}

impl Recorder {
    pub fn side(&self) -> Role {
        self.shared.side()
    }

    /// The date, for a run in real time. A turn's own time would not do: a frame that it receives
    /// may answer one that another worker has sent since the turn began.
    pub fn date(&self) -> Time {
        let (instant, date) = self.shared.origin;
        Time(0) + date + instant.elapsed()
    }

    /// `at` counts from 1970.
    pub fn record(&mut self, Time(at): Time, device: usize, way: Direction, frame: &[u8]) {
        let CaptureSettings {
            filters,
            snap_length,
            ..
        } = &self.shared.settings;
        let is_wanted = |(_, from, to)| Filter::admit(filters, [from, to]);
        if !filters.is_empty() && !self.shared.dissector.dissect(frame).is_some_and(is_wanted) {
            return;
        }
        self.offered += 1;
        if self.shared.is_closed.load(Relaxed) {
            return;
        }
        let kept = &frame[..frame.len().min(*snap_length as usize)];
        let lacks_room = |it: &Vec<u8>| it.len() + kept.len() + pcapng::PACKET_OVERHEAD > CHUNK;
        if self.chunk.as_ref().is_some_and(lacks_room) {
            self.hand_over(at);
        }
        if self.chunk.is_none() {
            self.chunk = self.next_chunk();
        }
        match &mut self.chunk {
            Some(chunk) => pcapng::packet(chunk, at, device as u32, way, kept, frame.len()),
            None => self.overrun += 1,
        }
    }

    /// In real time, call it on every turn: the writer keeps frames in order by waiting for each
    /// recorder's word.
    pub fn tend(&mut self, now: Time) {
        if now >= self.due {
            self.due = now + HOLD;
            // While the writer is behind, chunks are filled, so that all their room is used.
            if self.shared.lanes[self.lane].full.is_empty() {
                self.hand_over(self.date().0);
            }
        }
    }

    fn next_chunk(&mut self) -> Option<Vec<u8>> {
        let empty = &self.shared.lanes[self.lane].empty;
        if self.may_wait && empty.is_empty() {
            let deadline = Instant::now() + Pace::PATIENCE;
            let is_open = || !self.shared.is_closed.load(Relaxed);
            while empty.is_empty() && is_open() && Instant::now() < deadline {
                std::thread::sleep(POLL_INTERVAL);
            }
        }
        // A reader that has stopped is not waited for again until it has moved.
        self.may_wait = self.shared.pace == Pace::Reader && !empty.is_empty();
        let mut chunk = empty.pop()?;
        chunk.clear();
        Some(chunk)
    }

    fn hand_over(&mut self, horizon: u64) {
        let lane = &self.shared.lanes[self.lane];
        if let Some(chunk) = self.chunk.take() {
            // The queue has room for every chunk that there is.
            let _ = lane.full.push(chunk);
        }
        lane.horizon.store(horizon, Release);
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        let lane = &self.shared.lanes[self.lane];
        lane.offered.store(self.offered, Relaxed);
        lane.overrun.store(self.overrun, Relaxed);
        self.hand_over(u64::MAX);
    }
}
