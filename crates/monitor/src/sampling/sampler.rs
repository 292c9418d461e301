//! Reads one worker between its turns.

use std::time::Duration;

use freshet_base::stats::{Counters, Distribution, Drops, Failures};
use freshet_engine::Worker;
use freshet_engine::device::Device;
use freshet_scenario::Role;
use freshet_stats::{Phase, PopulationMeasurements, TlsCounts, occurred};

use super::latency::KINDS;
use super::requests::{RequestCopy, RequestSampler};

/// The populations whose histograms are added in one step.
const STEP: usize = 8;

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
    /// For each population as above that has any.
    pub tls: Vec<(usize, TlsCounts)>,
    /// Each kind that has changed since the last sample, over all the worker's populations.
    pub latencies: Vec<(usize, LatencyCopy)>,
    /// Each name of each population.
    pub requests: Vec<RequestCopy>,
    /// Since the load started: the time in turns that did work, and all the time. `None` where
    /// work takes no time.
    pub busy: Option<(Duration, Duration)>,
}

#[derive(Debug, Clone, Default)]
pub struct LatencyCopy {
    /// The ramp-up's samples have been dropped from it.
    pub is_past_ramp: bool,
    pub samples: Distribution,
}

pub struct Sampler {
    role: Role,
    /// For each kind's last copy: whether it was past the ramp-up, and its count.
    copied: [(bool, u64); KINDS],
    /// The steps that one kind takes, and those of all kinds that the next sample has had.
    steps: usize,
    done: usize,
    in_hand: LatencyCopy,
    copies: Vec<(usize, LatencyCopy)>,
    requests: RequestSampler,
}

impl Sampler {
    pub fn new<D: Device>(role: Role, worker: &Worker<D>) -> Self {
        Self {
            role,
            copied: [(false, 0); KINDS],
            steps: worker.populations().len().div_ceil(STEP),
            done: 0,
            in_hand: LatencyCopy::default(),
            copies: Vec::new(),
            requests: RequestSampler::new(worker.populations()),
        }
    }

    /// Copies histograms for the next sample until at most `left` steps remain. A step takes some
    /// microseconds, so a worker in real time spreads them over the last intervals before a sample.
    pub fn prepare<D: Device>(&mut self, worker: &Worker<D>, left: usize) {
        while KINDS * self.steps - self.done > left.saturating_sub(self.requests.steps_left()) {
            self.step(worker);
        }
        while self.requests.steps_left() > left {
            (self.requests).step(worker.populations(), worker.has_dropped_ramp_latencies());
        }
    }

    /// Has the next sample look again at the histograms that have been prepared.
    pub fn start_over(&mut self) {
        self.done = 0;
        self.requests.start_over();
    }

    fn step<D: Device>(&mut self, worker: &Worker<D>) {
        let (kind, step) = (self.done / self.steps, self.done % self.steps);
        let parts = || worker.populations().map(|it| it.1.latency.named()[kind].1);
        let is_past_ramp = worker.has_dropped_ramp_latencies();
        if step == 0 {
            if self.copied[kind] == (is_past_ramp, parts().map(Distribution::count).sum()) {
                self.done += self.steps;
                return;
            }
            self.in_hand.samples.clear();
            self.in_hand.is_past_ramp = is_past_ramp;
        } else if is_past_ramp != self.in_hand.is_past_ramp {
            // What has been added is from before they were emptied.
            self.done -= step;
            return;
        }
        (parts().skip(step * STEP).take(STEP)).for_each(|part| self.in_hand.samples += part);
        self.done += 1;
        if step + 1 == self.steps {
            self.copied[kind] = (is_past_ramp, self.in_hand.samples.count());
            self.copies.push((kind, self.in_hand.clone()));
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
            tls: worker.populations().filter_map(tls).collect(),
            latencies: std::mem::take(&mut self.copies),
            requests: self.requests.take(),
            busy: None,
        }
    }
}

fn tls((index, population): (usize, &PopulationMeasurements)) -> Option<(usize, TlsCounts)> {
    let counts = TlsCounts::of(&population.tls);
    (!counts.is_empty()).then_some((index, counts))
}

fn statuses(
    (index, population): (usize, &PopulationMeasurements),
) -> impl Iterator<Item = ((usize, u16), u64)> {
    occurred(&population.statuses).map(move |(status, count)| ((index, status), count))
}
