//! Two devices' workers and the links between them, stepped from one event to the next.

use std::collections::BTreeMap;
use std::time::Duration;

use freshet_base::error::Result;
use freshet_base::timer::Time;
use freshet_engine::device::{BURST, DRIVER_BURST, Frame};
use freshet_engine::{Run, Steering, Worker};
use freshet_monitor::capture;
use freshet_monitor::capture::{Direction, Recorder};
use freshet_monitor::sampling::{Observer, Sample, Sampler, Step};
use freshet_scenario::{DeviceConfig, Role, Scenario, Segment};
use freshet_stats::{Measurements, Trace};
use freshet_wire::Mac;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::link::{self, Link};
use super::options::{Options, Tap};
use super::port::{Buffer, Hardware, Port};

/// How soon a worker tries again when what it waits for is not its port.
const RETRY: Duration = Duration::from_micros(20);

/// A worker, and the link that it sends on.
struct Node {
    role: Role,
    device: usize,
    queue: usize,
    worker: Worker<Port>,
    sampler: Sampler,
    link: Link<Buffer>,
    /// When it next has work without a new frame.
    wake: Time,
}

pub(super) struct Network<'a> {
    options: &'a Options,
    /// The time between bursts, or zero.
    gather: Duration,
    tap: &'a mut dyn Tap,
    recorder: Option<Recorder>,
    /// The client's, and then as many of the server's.
    nodes: Vec<Node>,
    /// By time of arrival, and then in the order given.
    injected: BTreeMap<(Time, u64), (Role, Buffer)>,
    /// Counts injected frames.
    serial: u64,
    /// Scatters frames.
    random: Xoshiro256PlusPlus,
    now: Time,
    /// The load's time zero, or [`Time::NEVER`] until that is known.
    start: Time,
}

impl<'a> Network<'a> {
    /// `scenario` has one device for each role, with as many workers as the other.
    pub fn new(
        scenario: &Scenario,
        options: &'a Options,
        tap: &'a mut dyn Tap,
        observer: &mut dyn Observer,
    ) -> Result<Self> {
        let run = Run::new(scenario)?;
        observer.step(Step::Tables(run.plan().memory().at_start));
        let taps = observer.taps();
        let gather = match options.gather {
            Duration::ZERO => scenario.gather,
            given => given,
        };
        let mut nodes = Vec::new();
        for (index, device) in scenario.devices.iter().enumerate() {
            let steering = match options.scatter {
                true => Steering::Software,
                false => Steering::QueueToQueue,
            };
            let mut settings = link::share(&device.impair.unwrap_or_default(), device.workers());
            let hardware = hardware(options, device.role, gather, settings.rate);
            settings.delay += options.delay;
            for (queue, assignment) in run.assignments(index, steering).into_iter().enumerate() {
                let mut port = Port::new(mac(device), hardware);
                port.tracer = taps.tracer(device.role).map(Box::new);
                let worker = Worker::new(assignment, port, options.clock)?;
                nodes.push(Node {
                    role: device.role,
                    device: index,
                    queue,
                    sampler: Sampler::new(device.role, &worker),
                    worker,
                    link: Link::new(&settings, 0, link::stream(scenario.seed, index, queue)),
                    wake: options.clock,
                });
            }
        }
        nodes.sort_by_key(|node| node.role == Role::Server);
        Ok(Self {
            options,
            gather,
            tap,
            recorder: taps.capture.and_then(|it| it.take()),
            nodes,
            injected: BTreeMap::new(),
            serial: 0,
            random: Xoshiro256PlusPlus::seed_from_u64(scenario.seed),
            now: options.clock,
            start: Time::NEVER,
        })
    }

    pub fn now(&self) -> Time {
        self.now
    }

    pub fn elapsed(&self) -> Duration {
        self.now - self.start
    }

    pub fn workers(&self, role: Role) -> impl Iterator<Item = &Worker<Port>> {
        self.nodes[self.side(role)].iter().map(|node| &node.worker)
    }

    pub fn start(&mut self) {
        self.start = self.now;
        for node in &mut self.nodes {
            node.worker.start(self.now);
            node.wake = self.now;
        }
    }

    pub fn interrupt(&mut self, role: Role) {
        let side = self.side(role);
        for node in &mut self.nodes[side] {
            node.worker.interrupt(self.now);
            node.wake = self.now;
        }
    }

    pub fn change_load(&mut self, segments: &[Segment]) {
        for node in &mut self.nodes {
            node.worker.change_load(segments);
            node.wake = self.now;
        }
    }

    /// Counts whatever a second signal has left open.
    pub fn give_up(&mut self) {
        (self.nodes.iter_mut()).for_each(|node| node.worker.give_up(self.now));
    }

    /// Whether every frame that `role` has sent has reached a worker, or been lost.
    pub fn has_delivered(&self, role: Role) -> bool {
        let is_clear = |node: &Node| match node.role == role {
            true => node.link.frames() == 0,
            false => node.worker.device().arrived.is_empty(),
        };
        self.nodes.iter().all(is_clear)
    }

    /// Until when the frames of clients that have just finished are waited for.
    pub fn delivery_deadline(&self) -> Time {
        let clients = self.nodes[self.side(Role::Client)].iter();
        let deadline = |it: &Node| it.worker.closes_by().max(self.now) + it.link.last_crossing();
        clients.map(deadline).fold(self.now, Time::max) + self.gather
    }

    /// When anything next happens, or [`Time::NEVER`].
    pub fn next_event(&self) -> Time {
        let injected = self.injected.keys().next().map_or(Time::NEVER, |key| key.0);
        let arrivals = self.nodes.iter().map(|node| node.link.next_due());
        let mut arrival = arrivals.fold(injected, Time::min);
        if arrival != Time::NEVER && !self.gather.is_zero() {
            arrival.0 = (arrival.0).next_multiple_of(self.gather.as_nanos() as u64);
        }
        let wakes = self.nodes.iter().map(|node| node.wake);
        wakes.fold(arrival, Time::min).max(self.now)
    }

    /// Moves the clock to a time no later than the next event.
    pub fn wait_until(&mut self, now: Time) {
        self.now = now;
    }

    /// Moves the clock to `now`, and gives a turn to each worker that then has work.
    pub fn step(&mut self, now: Time) {
        self.now = now;
        let gather = self.gather.as_nanos() as u64;
        self.deliver(Time(now.0 - now.0.checked_rem(gather).unwrap_or(0)));
        for index in 0..self.nodes.len() {
            if self.nodes[index].wake <= now {
                self.poll(index);
            }
        }
    }

    /// Each worker's, the client's first.
    pub fn samples(&mut self) -> Vec<Sample> {
        let sample = |node: &mut Node| {
            let mut sample = node.sampler.take(&node.worker);
            sample.drops += node.link.drops();
            sample
        };
        self.nodes.iter_mut().map(sample).collect()
    }

    pub fn take_traces(&mut self) -> Vec<Trace> {
        let tracers = (self.nodes.iter_mut()).filter_map(|it| it.worker.device_mut().tracer.take());
        capture::in_order(tracers.flat_map(|it| it.finish(self.start)).collect())
    }

    /// Whether every worker has given back all that it borrowed.
    pub fn audit(&self) -> std::result::Result<(), String> {
        self.nodes.iter().try_for_each(|node| {
            let whole = node.worker.audit().and(match node.worker.device().lent() {
                0 => Ok(()),
                lent => Err(format!("{lent} buffers were neither sent nor freed")),
            });
            whole.map_err(|fault| format!("{} {}: {fault}", node.role.name(), node.queue))
        })
    }

    /// The client's measurements, and the server's.
    pub fn finish(self) -> [Measurements; 2] {
        let mut totals: [Measurements; 2] = Default::default();
        for node in self.nodes {
            let total = &mut totals[usize::from(node.role == Role::Server)];
            *total += &node.worker.finish().0;
            total.drops += node.link.drops();
        }
        totals
    }

    fn side(&self, role: Role) -> std::ops::Range<usize> {
        let half = self.nodes.len() / 2;
        match role {
            Role::Client => 0..half,
            Role::Server => half..2 * half,
        }
    }

    /// Hands the ports every frame that is due by `time`.
    fn deliver(&mut self, time: Time) {
        for index in 0..self.nodes.len() {
            while let Some(frame) = self.nodes[index].link.take(time) {
                let to = match self.nodes[index].role {
                    Role::Client => Role::Server,
                    Role::Server => Role::Client,
                };
                self.arrive(to, self.nodes[index].queue, frame);
            }
        }
        while let Some(entry) = self.injected.first_entry().filter(|e| e.key().0 <= time) {
            let (to, frame) = entry.remove();
            self.arrive(to, 0, frame);
        }
    }

    fn arrive(&mut self, to: Role, mut queue: usize, frame: Buffer) {
        self.tap.arrived(self.elapsed(), to, frame.bytes());
        let side = self.side(to);
        if self.options.scatter {
            queue = self.random.random_range(0..side.len());
        }
        let node = &mut self.nodes[side.start + queue];
        if let Some(recorder) = self.recorder.as_mut().filter(|it| it.side() == to) {
            recorder.record(self.now, node.device, Direction::In, frame.bytes());
        }
        node.worker.device_mut().arrive(frame);
        node.wake = self.now;
    }

    fn poll(&mut self, index: usize) {
        let (now, elapsed) = (self.now, self.elapsed());
        let node = &mut self.nodes[index];
        if let Some((role, pause)) = &self.options.pause
            && *role == node.role
            && pause.contains(&elapsed)
        {
            node.wake = self.start + pause.end;
            return;
        }
        if now < node.worker.device().busy_until {
            node.wake = node.worker.device().busy_until;
            return;
        }
        let worked = node.worker.poll(now);
        if let Some(mut tracer) = node.worker.device_mut().tracer.take() {
            tracer.settle(&mut node.worker, now);
            node.worker.device_mut().tracer = Some(tracer);
        }
        let port = node.worker.device();
        node.wake = match (port.arrived.is_empty(), node.worker.next_wake(now)) {
            (false, _) => now,
            (true, wake) if wake > now || worked => wake,
            // It wants to work and cannot, so the clock has to move.
            (true, _) => port.blocked_until().unwrap_or(now + RETRY),
        };
        let role = node.role;
        self.send(index);
        // It may have handed frames to the others, or changed the pacing that they share.
        for other in self.side(role).filter(|&other| worked && other != index) {
            let other = &mut self.nodes[other];
            other.wake = other.wake.min(other.worker.next_wake(now));
        }
    }

    /// Puts on its link what a worker has just sent.
    fn send(&mut self, index: usize) {
        let (now, elapsed) = (self.now, self.elapsed());
        let node = &mut self.nodes[index];
        for (gone, mut frame) in node.worker.device_mut().departing.drain(..) {
            if let Some(recorder) = self.recorder.as_mut().filter(|it| it.side() == node.role) {
                recorder.record(now, node.device, Direction::Out, frame.bytes());
            }
            if self.tap.sent(elapsed, node.role, frame.bytes_mut()) {
                node.link.send(gone, frame, || Some(Vec::new().into()));
            }
            while let Some(injection) = self.tap.inject() {
                self.serial += 1;
                let at = (self.start.min(now) + injection.at).max(now);
                let arrival = (injection.to, injection.frame.into());
                self.injected.insert((at, self.serial), arrival);
            }
        }
    }
}

fn hardware(options: &Options, role: Role, gather: Duration, bottleneck: Option<u64>) -> Hardware {
    // A queue builds at a bottleneck only if the port can outrun it.
    let needed = bottleneck.map_or(0, |rate| rate.saturating_mul(2));
    let card = options.card.filter(|it| it.0 == role).map(|it| it.1);
    Hardware {
        line_rate: options.line_rate.max(needed),
        ring: card.map_or(options.ring, |it| it.descriptors),
        pool: options.pool,
        burst: match card {
            Some(_) => DRIVER_BURST,
            None if gather.is_zero() => 1,
            None => BURST,
        },
        card,
    }
}

fn mac(device: &DeviceConfig) -> Mac {
    Mac([2, 0, 0, 0, 0, 1 + u8::from(device.role == Role::Server)])
}
