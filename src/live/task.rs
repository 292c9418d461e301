//! One worker on a polling thread, with what is kept about it between its turns.

use std::time::Duration;

use freshet_base::error::Result;
use freshet_base::timer::Time;
use freshet_dpdk::{Mbuf, Queue};
use freshet_engine::{Assignment, Worker};
use freshet_monitor::capture::Probe;
use freshet_monitor::sampling::{Sample, Sampler};
use freshet_scenario::{Impairment, Role};
use freshet_sim::Impaired;
use freshet_stats::{Measurements, Phase, Trace};

use super::poller::Stage;

/// How much of what is left of the ramp-down a queue in the link model may take.
const LONGEST_DRAIN: Duration = Duration::from_secs(1);

/// All that makes one worker.
pub struct TaskSpec {
    /// Its number among all the run's workers.
    pub id: usize,
    pub role: Role,
    pub assignment: Assignment<Mbuf>,
    pub queue: Queue,
    pub impair: Option<Impairment>,
    pub probe: Option<Box<Probe>>,
    pub seed: u64,
}

/// All that a worker leaves.
pub struct TaskResult {
    pub id: usize,
    pub measurements: Measurements,
    pub last_sample: Sample,
    pub traces: Vec<Trace>,
}

pub struct Task {
    pub id: usize,
    pub role: Role,
    pub worker: Worker<Impaired<Queue>>,
    pub stage: Stage,
    /// When it reached that stage.
    pub since: Time,
    /// As it was last reported.
    pub phase: Phase,
    last_crossing: Duration,
    pub closing: bool,
    sampler: Sampler,
    /// The load's time zero, and the nanoseconds of work since that was set.
    start: Time,
    busy: u64,
}

impl Task {
    pub fn new(it: TaskSpec, now: Time) -> Result<Self> {
        let mut device = Impaired::new(it.queue, it.impair, it.seed);
        device.probe = it.probe;
        let worker = Worker::new(it.assignment, device, now)?;
        Ok(Self {
            id: it.id,
            role: it.role,
            sampler: Sampler::new(it.role, &worker),
            worker,
            stage: Stage::Built,
            since: Time::default(),
            phase: Phase::Init,
            last_crossing: freshet_sim::last_crossing(&it.impair.unwrap_or_default()),
            closing: false,
            start: Time::NEVER,
            busy: 0,
        })
    }

    pub fn start(&mut self, at: Time) {
        self.worker.start(at);
        (self.start, self.busy) = (at, 0);
    }

    /// Whether the link model of a worker that has finished has no more claim on the run's time.
    pub fn is_drained(&self, now: Time) -> bool {
        let time_up = (self.worker.closes_by()).clamp(self.since, self.since + LONGEST_DRAIN);
        self.worker.device().is_idle() || now >= time_up + self.last_crossing
    }

    /// Follows each turn that did work.
    #[inline]
    pub fn note_work(&mut self, began: Time, ended: Time) {
        self.busy += ended.0 - began.0;
        if self.worker.device().probe.is_some() {
            self.settle_traces(began);
        }
    }

    #[inline(never)]
    fn settle_traces(&mut self, now: Time) {
        let mut probe = self.worker.device_mut().probe.take();
        if let Some(tracer) = probe.as_mut().and_then(|it| it.tracer.as_mut()) {
            tracer.settle(&mut self.worker, now);
        }
        self.worker.device_mut().probe = probe;
    }

    /// The next sample is due in this many `intervals`.
    pub fn prepare_sample(&mut self, intervals: usize) {
        self.sampler.prepare(&self.worker, intervals);
    }

    pub fn sample(&mut self, now: Time) -> Sample {
        Sample {
            busy: Some((Duration::from_nanos(self.busy), now - self.start)),
            ..self.sampler.take(&self.worker)
        }
    }

    pub fn finish(mut self, now: Time) -> TaskResult {
        // What was copied for a second that never ended is out of date.
        self.sampler.start_over();
        let last_sample = self.sample(now);
        let (measurements, device) = self.worker.finish();
        let tracer = device.probe.and_then(|probe| probe.tracer);
        TaskResult {
            id: self.id,
            measurements,
            last_sample,
            traces: tracer.map_or(Vec::new(), |it| it.finish(self.start)),
        }
    }
}
