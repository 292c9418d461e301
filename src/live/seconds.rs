//! Joins the workers' snapshots of each second.

use std::collections::VecDeque;
use std::time::Duration;

use crate::scenario::Role;
use crate::stats::{Phase, Progress, Snapshot};

/// One worker at the end of a whole second of the load.
#[derive(Debug, Clone, Copy)]
pub struct Sample {
    pub role: Role,
    pub phase: Phase,
    pub snapshot: Snapshot,
}

pub struct Seconds {
    /// For each worker, its samples from the next second to be reported on.
    waiting: Vec<VecDeque<Sample>>,
    reported: u64,
}

impl Seconds {
    pub fn new(workers: usize) -> Self {
        Self {
            waiting: vec![VecDeque::new(); workers],
            reported: 0,
        }
    }

    /// Takes a worker's next sample, and returns the second that it completes. Clients set the
    /// phase where there are any, and seconds after they have finished are left out.
    pub fn add(&mut self, worker: usize, sample: Sample) -> Option<Progress> {
        self.waiting[worker].push_back(sample);
        if self.waiting.iter().any(VecDeque::is_empty) {
            return None;
        }
        let samples: Vec<_> = (self.waiting.iter_mut().filter_map(VecDeque::pop_front)).collect();
        let side = |role| samples.iter().filter(move |sample| sample.role == role);
        let phase = |role| side(role).map(|sample| sample.phase).min();
        let total = |role| {
            let snapshots = side(role).map(|sample| sample.snapshot);
            snapshots.reduce(|mut sum, snapshot| {
                sum += &snapshot;
                sum
            })
        };
        self.reported += 1;
        let phase = phase(Role::Client).or(phase(Role::Server))?;
        (phase != Phase::Finished).then(|| Progress {
            elapsed: Duration::from_secs(self.reported),
            phase,
            client: total(Role::Client),
            server: total(Role::Server),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample(phase: Phase, established: u64) -> Sample {
        let snapshot = Snapshot {
            established,
            ..Snapshot::default()
        };
        Sample {
            role: Role::Client,
            phase,
            snapshot,
        }
    }

    #[test]
    fn a_second_waits_for_the_slowest_worker_and_adds_like_to_like() {
        let mut seconds = Seconds::new(2);
        assert_eq!(seconds.add(0, sample(Phase::Sustain, 1)), None);
        assert_eq!(seconds.add(0, sample(Phase::Finished, 2)), None);
        let summary = |it: Progress| (it.elapsed.as_secs(), it.phase, it.client, it.server);
        for (second, phase, sum) in [(1, Phase::Sustain, 11), (2, Phase::RampDown, 12)] {
            let progress = seconds.add(1, sample(phase, 10)).map(summary);
            let client = Some(sample(phase, sum).snapshot);
            assert_eq!(progress, Some((second, phase, client, None)));
        }
    }
}
