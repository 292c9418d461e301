//! A worker's turn: what it does, and in what order, each time that it is polled.

mod inspect;

use freshet_base::error::Result;
use freshet_base::timer::Time;
use freshet_scenario::Segment;
use freshet_stats::Measurements;

use super::device::{BURST, Device};
use super::host::NextHops;
use super::pipeline::Ingress;
use super::run::Assignment;
use super::stack::Stack;
use super::timeline::Timeline;

/// Turns in a row that may go to a backlog of received frames before new work gets one.
const RECEIVE_STREAK: u8 = 4;

pub struct Worker<D: Device> {
    ingress: Ingress<D::Frame>,
    stack: Stack<D>,
    next_hops: NextHops,
    timeline: Timeline,
    receive_streak: u8,
}

impl<D: Device> Worker<D> {
    /// Allocates and touches the tables, so call it on the thread that will poll.
    pub fn new(assignment: Assignment<D::Frame>, device: D, now: Time) -> Result<Self> {
        let stack = Stack::new(assignment, device, now)?;
        Ok(Self {
            ingress: Ingress::new(&stack),
            timeline: Timeline::new(&stack),
            stack,
            next_hops: NextHops::default(),
            receive_streak: 0,
        })
    }

    /// Sets the load's time zero.
    pub fn start(&mut self, at: Time) {
        self.timeline.start(&mut self.stack, at);
    }

    /// Takes the segments of a [change](freshet_scenario::LoadCurve::change), once it has started.
    pub fn change_load(&mut self, segments: &[Segment]) {
        self.timeline.change_load(&mut self.stack, segments);
    }

    /// One turn of the loop. Returns whether it did any work.
    pub fn poll(&mut self, now: Time) -> bool {
        let stack = &mut self.stack;
        stack.resources.now = now.into();
        self.timeline.advance(stack);
        stack.begin_pacing();
        let mut busy = !self.ingress.hand_off.is_clear();
        let received = self.ingress.receive(stack);
        busy |= received > 0;
        busy |= stack.fire_timers();
        busy |= self.next_hops.tend(stack);
        // What is under way goes before what is new, but does not shut it out.
        if received >= BURST && self.receive_streak < RECEIVE_STREAK {
            self.receive_streak += 1;
        } else {
            self.receive_streak = 0;
            busy |= self.start_new_work(now);
        }
        let Stack {
            resources, shared, ..
        } = &mut self.stack;
        busy |= resources.flush();
        resources
            .established
            .publish(shared.run.established(resources.role));
        self.timeline.check_if_finished(&mut self.stack);
        busy
    }

    /// Gives the room for new work to waiting senders and to new connections, first one and then
    /// the other going first.
    #[inline]
    fn start_new_work(&mut self, now: Time) -> bool {
        let (stack, timeline) = (&mut self.stack, &mut self.timeline);
        let egress = &stack.resources.egress;
        if egress.room_for_new_work() == 0 && !egress.is_blocked {
            stack.resources.flush();
        }
        let senders_first = stack.rotation % 2 == 0;
        let mut busy = stack.serve_tls();
        busy |= senders_first && stack.serve_waiting();
        busy |= timeline.open_or_close(stack);
        busy |= !senders_first && stack.serve_waiting();
        if stack.resources.egress.is_blocked && stack.has_waiting_senders() {
            timeline.ring_full += now - timeline.load.last_turn;
        }
        stack.rotation += usize::from(busy);
        timeline.load.last_turn = now;
        busy
    }

    /// The next instant at which [`Worker::poll`] has work even if no frame arrives.
    pub fn next_wake(&self, now: Time) -> Time {
        let stack = &self.stack;
        if !stack.resources.egress.is_empty()
            || self.ingress.hand_off.has_work()
            || self.receive_streak > 0
            || stack.has_tls_turns()
        {
            return now;
        }
        let timer = stack
            .flows
            .next_timer()
            .map_or(Time::NEVER, |tick| now.when(tick));
        let others = [
            stack.next_turn(),
            stack.resources.departures.next(),
            self.timeline.next_wake(stack, now),
            self.next_hops.next_wake(),
        ];
        others.into_iter().fold(timer, Time::min).max(now)
    }

    /// Closes every connection now, within the ramp-down's time.
    pub fn interrupt(&mut self, now: Time) {
        self.stack.resources.now = now.into();
        self.timeline.interrupt(&mut self.stack);
    }

    /// Counts all that is open as unfinished, when a run is stopped with no time to close it.
    pub fn give_up(&mut self, now: Time) {
        self.stack.resources.now = now.into();
        self.timeline.give_up(&mut self.stack);
    }

    pub fn device_mut(&mut self) -> &mut D {
        &mut self.stack.resources.egress.device
    }

    /// What was measured, and the device. It may be called before the run has finished.
    pub fn finish(mut self) -> (Measurements, D) {
        let mut all = self.timeline.finish(&mut self.stack);
        let mut populations = self.stack.populations.iter();
        all.transfers = self.stack.resources.ledger.ended;
        all.transfers.is_partial |= populations.any(|it| it.workload.is_bulk() && it.live > 0);
        (all, self.stack.resources.egress.device)
    }
}
