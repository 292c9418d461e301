//! The writer's end of a capture: it merges the workers' frames by time, up to the size limit.

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

use freshet_base::error::Result;
use freshet_base::figures;
use freshet_scenario::{Role, Scenario};

use super::filter::Dissector;
use super::recorder::{Lane, Recorders};
use super::spool::{Delivery, POLL_INTERVAL, Pace, Sink, Spool};
use super::{Filter, pcapng};

#[derive(Debug, Clone)]
pub struct CaptureSettings {
    /// Whose devices are tapped.
    pub side: Role,
    pub filters: Vec<Filter>,
    /// The most bytes in the file.
    pub limit: u64,
    /// The most bytes of each frame.
    pub snap_length: u32,
}

/// A capture that is being written.
pub struct Capture {
    recorders: Arc<Recorders>,
    spool: Spool,
    reached_limit: Arc<AtomicBool>,
}

impl Capture {
    pub fn start(
        name: String,
        file: File,
        settings: CaptureSettings,
        scenario: &Scenario,
        pace: Pace,
    ) -> Result<Self> {
        let tapped = (scenario.devices.iter()).filter(|device| device.role == settings.side);
        let count = match pace {
            Pace::Clock => tapped.map(|device| device.workers()).sum(),
            // One thread runs all the workers.
            Pace::Reader => 1,
        };
        let names = scenario.devices.iter().map(|device| &device.name);
        let header = pcapng::header(names, settings.snap_length);
        let recorders = Arc::new(Recorders::new(
            settings,
            Dissector::new(scenario),
            count,
            pace,
        ));
        let reached_limit = Arc::<AtomicBool>::default();
        let (shared, reached) = (recorders.clone(), reached_limit.clone());
        let spool = Spool::start(name, file, pace, move |sink| {
            sink.put_header(&header);
            let room = shared.settings.limit.saturating_sub(header.len() as u64);
            merge(&shared, room, &reached, sink);
        })?;
        Ok(Self {
            recorders,
            spool,
            reached_limit,
        })
    }

    pub fn recorders(&self) -> Arc<Recorders> {
        self.recorders.clone()
    }

    /// Call it once the recorders have been dropped.
    pub fn finish(self) -> Delivery {
        let lanes = &self.recorders.lanes;
        // A run that failed may not have made every recorder.
        (lanes.iter()).for_each(|lane| lane.horizon.store(u64::MAX, Release));
        let sum = |count: fn(&Lane) -> &AtomicU64| -> u64 {
            lanes.iter().map(|lane| count(lane).load(Relaxed)).sum()
        };
        let (offered, overrun) = (sum(|it| &it.offered), sum(|it| &it.overrun));
        let mut delivery = self.spool.finish(offered, "frame");
        let slow = "frames came faster than they could be written: \
                    narrow it with --pcap-filter or --pcap-snaplen";
        let limit = figures::bytes(self.recorders.settings.limit);
        if overrun > 0 && delivery.causes.is_empty() {
            (delivery.causes).push(format!("{} {slow}", figures::exact(overrun)));
        }
        if self.reached_limit.load(Relaxed) {
            (delivery.causes).push(format!("it reached its --pcap-limit of {limit}"));
        }
        delivery
    }
}

/// The writer's place in one lane.
struct Cursor<'a> {
    lane: &'a Lane,
    chunk: Option<Vec<u8>>,
    offset: usize,
}

impl Cursor<'_> {
    fn packet(&self) -> Option<(u64, &[u8])> {
        pcapng::first_packet(&self.chunk.as_ref()?[self.offset..])
    }

    /// The earliest that its next frame can be, and whether that frame has yet to come.
    fn next_time(&mut self) -> (u64, bool) {
        // Read before the queue, so that it holds for all that the queue then lacks.
        let horizon = match self.packet() {
            Some((at, _)) => return (at, false),
            None => self.lane.horizon.load(Acquire),
        };
        self.offset = 0;
        if let Some(spent) = std::mem::replace(&mut self.chunk, self.lane.full.pop()) {
            let _ = self.lane.empty.push(spent);
        }
        self.packet().map_or((horizon, true), |it| (it.0, false))
    }
}

fn merge(recorders: &Recorders, mut room: u64, reached_limit: &AtomicBool, sink: &mut Sink) {
    let cursors = recorders.lanes.iter().map(|lane| Cursor {
        lane,
        chunk: None,
        offset: 0,
    });
    let mut cursors: Vec<_> = cursors.collect();
    while !sink.has_failed() {
        let times = cursors.iter_mut().map(|it| (it.next_time(), it));
        let cursor = match times.min_by_key(|it| it.0) {
            None | Some(((u64::MAX, _), _)) => return,
            Some((_, cursor)) => cursor,
        };
        let Some((_, block)) = cursor.packet() else {
            sink.flush();
            std::thread::sleep(POLL_INTERVAL);
            continue;
        };
        let Some(left) = room.checked_sub(block.len() as u64) else {
            reached_limit.store(true, Relaxed);
            break;
        };
        sink.put(block);
        (room, cursor.offset) = (left, cursor.offset + block.len());
    }
    recorders.is_closed.store(true, Relaxed);
}
