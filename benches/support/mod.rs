//! A client and a server worker on DPDK's crossed rings, driven in turn on the calling thread.

use std::time::Duration;

use freshet_base::timer::Time;
use freshet_dpdk::{Eal, Layout, Nic, Queue};
use freshet_engine::{Run, Worker};
use freshet_scenario::{Scenario, scenario_from_args};
use freshet_sim::{Impaired, frames_held};

/// The clock moves on by this much for each frame, so a run does the same work at any speed.
const PER_FRAME: Duration = Duration::from_nanos(100);
const PER_TURN: Duration = Duration::from_micros(1);

/// A day of `freshet loopback` with these flags.
pub fn scenario(flags: &str) -> Scenario {
    let command = format!("loopback --seed 1 --duration 24h {flags}");
    scenario_from_args(command.split_whitespace()).expect("the flags are valid")
}

/// The rings. A process has one.
pub struct Rig(Vec<Nic>);

impl Rig {
    /// With buffers enough for `scenario`.
    pub fn open(scenario: &Scenario) -> Self {
        let layouts: Vec<_> = (scenario.devices.iter())
            .map(|device| Layout::new(device, device.impair.as_ref().map_or(0, frames_held), 1))
            .collect();
        let allowed = rustix::thread::sched_getaffinity(None).expect("affinity can be read");
        let cpus: Vec<_> = (0..1024).filter(|&cpu| allowed.is_set(cpu)).collect();
        let eal = Eal::start(&layouts, &cpus, &[]).expect("DPDK starts");
        Self(Nic::open_all(eal, &layouts).expect("the rings open"))
    }

    /// Starts `scenario`, and runs it until all its connections have been established.
    pub fn start(&mut self, scenario: &Scenario) -> Pair {
        let run = Run::new(scenario).expect("the scenario has a plan");
        let workers = self.0.iter_mut().enumerate().map(|(index, nic)| {
            let assignment = run.assignments(index, nic.steering()).remove(0);
            let impairment = scenario.devices[index].impair;
            let device = Impaired::new(nic.queues(&[]).remove(0), impairment, index as u64);
            let mut worker = Worker::new(assignment, device, Time(0)).expect("the tables fit");
            worker.start(Time(0));
            worker
        });
        let mut pair = Pair {
            workers: workers.collect(),
            now: Time(0),
        };
        let wanted = scenario.load.connections.unwrap_or(0);
        let ready = |worker: &Worker<_>| match scenario.populations[0].workload.tls {
            Some(_) => worker.snapshot().counters.tls_handshakes,
            None => worker.snapshot().counters.connections_established,
        };
        while ready(&pair.workers[0]) < wanted {
            pair.pass(10_000);
        }
        pair
    }
}

pub struct Pair {
    /// The client, then the server.
    pub workers: Vec<Worker<Impaired<Queue>>>,
    pub now: Time,
}

impl Pair {
    /// Runs until at least `frames` have crossed the rings, either way. Returns how many did.
    #[inline(never)]
    pub fn pass(&mut self, frames: u64) -> u64 {
        let sent = |pair: &Self| pair.workers.iter().map(Worker::packets_sent).sum::<u64>();
        let first = sent(self);
        let mut last = first;
        while last - first < frames {
            for worker in &mut self.workers {
                worker.poll(self.now);
            }
            let before = std::mem::replace(&mut last, sent(self));
            self.now = self.now + PER_TURN + PER_FRAME * (last - before) as u32;
        }
        last - first
    }
}

impl Drop for Pair {
    /// Empties the rings for the next pair.
    fn drop(&mut self) {
        use freshet_engine::device::{BURST, Device};
        for worker in &mut self.workers {
            for _ in 0..16 {
                (worker.device_mut()).receive(self.now, &mut Vec::with_capacity(BURST));
            }
        }
    }
}
