//! Reads one worker between its turns.

use std::time::Duration;

use hdrhistogram::Histogram;

use super::latency::KINDS;
use crate::engine::Worker;
use crate::engine::device::Device;
use crate::scenario::Role;
use crate::stats::{Counters, Drops, Failures, Phase, PopulationMeasurements};

/// One worker's running totals.
#[derive(Debug, Clone)]
pub struct Sample {
    pub role: Role,
    pub phase: Phase,
    pub counters: Counters,
    pub established: u64,
    pub drops: Drops,
    /// By index in the scenario.
    pub populations: Vec<(usize, Counters, Failures)>,
    /// The HTTP responses of each status that has occurred, by population as above.
    pub statuses: Vec<((usize, u16), u64)>,
    /// Those that have changed since the last sample.
    pub latencies: Vec<LatencyCopy>,
    /// Since the load started: the time in turns that did work, and all the time. `None` where
    /// work takes no time.
    pub busy: Option<(Duration, Duration)>,
}

#[derive(Debug, Clone)]
pub struct LatencyCopy {
    /// Its population's place among the worker's, times [`KINDS`], plus its kind.
    pub slot: usize,
    /// The histogram has been emptied since its last copy.
    pub is_fresh: bool,
    pub histogram: Histogram<u64>,
}

pub struct Sampler {
    role: Role,
    /// For each slot at its last copy: whether the sustain phase had begun, and its count.
    copied: Vec<(bool, u64)>,
    /// The slots that have been looked at for the next sample.
    done: usize,
    copies: Vec<LatencyCopy>,
}

impl Sampler {
    pub fn new<D: Device>(role: Role, worker: &Worker<D>) -> Self {
        Self {
            role,
            copied: vec![(false, 0); worker.populations().len() * KINDS],
            done: 0,
            copies: Vec::new(),
        }
    }

    /// Copies histograms for the next sample until at most `left` remain. A copy takes some
    /// microseconds, so a worker in real time spreads them over its last glances before a sample.
    pub fn prepare<D: Device>(&mut self, worker: &Worker<D>, left: usize) {
        while self.copied.len() - self.done > left {
            self.copy(worker, self.done);
            self.done += 1;
        }
    }

    /// Has the next sample look again at the histograms that have been prepared.
    pub fn start_over(&mut self) {
        self.done = 0;
    }

    fn copy<D: Device>(&mut self, worker: &Worker<D>, slot: usize) {
        let Some((_, population)) = worker.populations().nth(slot / KINDS) else {
            return;
        };
        let (_, latency) = population.latency.named()[slot % KINDS];
        let now = (worker.has_dropped_ramp_latencies(), latency.count());
        let before = std::mem::replace(&mut self.copied[slot], now);
        if now != before {
            self.copies.push(LatencyCopy {
                slot,
                is_fresh: now.0 != before.0,
                histogram: latency.histogram().into_owned(),
            });
        }
    }

    pub fn take<D: Device>(&mut self, worker: &Worker<D>) -> Sample {
        self.prepare(worker, 0);
        self.done = 0;
        let snapshot = worker.snapshot();
        let populations = worker.populations();
        Sample {
            role: self.role,
            phase: worker.phase(),
            counters: snapshot.counters,
            established: snapshot.established,
            drops: worker.drops(),
            populations: (populations.map(|(index, it)| (index, it.counters, it.failures)))
                .collect(),
            statuses: worker.populations().flat_map(statuses).collect(),
            latencies: std::mem::take(&mut self.copies),
            busy: None,
        }
    }
}

fn statuses(
    (index, population): (usize, &PopulationMeasurements),
) -> impl Iterator<Item = ((usize, u16), u64)> {
    let all = (0..).zip(population.statuses.iter());
    all.filter(|it| *it.1 > 0)
        .map(move |(status, &count)| ((index, status), count))
}
