//! Steps and changes of load within a run's phases, and what is measured in each step.

use std::collections::VecDeque;

use freshet_base::timer::Time;
use freshet_scenario::Segment;
use freshet_stats::{Measurements, Sustain};

use super::Timeline;
use crate::device::Device;
use crate::stack::Stack;

/// Those of one instant come in this order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    NewLoad,
    StepEnds,
    /// Its ramp is over.
    StepBegins,
}

#[derive(Debug, Default)]
pub(super) struct Steps {
    events: VecDeque<(Time, Event)>,
    /// When the step in hand began, and all that had been measured by then.
    began: Option<(Time, Box<Measurements>)>,
    measured: Vec<Measurements>,
}

impl Steps {
    pub fn next_event(&self) -> Time {
        self.events.front().map_or(Time::NEVER, |it| it.0)
    }
}

impl Timeline {
    pub(super) fn plan_steps(&mut self, stack: &Stack<impl Device>) {
        let (run, zero) = (&stack.shared.run, self.zero);
        let loads = run.curve.segments().iter().filter(|it| it.starts_afresh);
        let mut events = Vec::from_iter(loads.map(|it| (zero + it.start, Event::NewLoad)));
        for step in run.scenario.step_times() {
            events.push((zero + step.start, Event::StepBegins));
            events.push((zero + step.end, Event::StepEnds));
        }
        events.sort();
        self.steps.events = events.into();
    }

    /// From the first of `segments` on, the load is theirs.
    pub fn change_load(&mut self, stack: &mut Stack<impl Device>, segments: &[Segment]) {
        let Some(first) = segments.first().filter(|_| self.zero != Time::NEVER) else {
            return;
        };
        let at = self.zero + first.start;
        for population in &mut stack.populations {
            population.change(&stack.shared, stack.index, at, segments);
        }
        self.steps.events.push_back((at, Event::NewLoad));
        self.next_event = self.next_event.min(at);
        self.load.wake();
    }

    #[cold]
    pub(super) fn take_step_event(&mut self, stack: &mut Stack<impl Device>) {
        let Some((at, event)) = self.steps.events.pop_front().filter(|_| self.is_loading()) else {
            return;
        };
        self.excuse_stopped_responses(stack, at);
        match event {
            Event::NewLoad => self.load.start_afresh(stack, at),
            Event::StepEnds => self.end_step(stack, at),
            Event::StepBegins => self.steps.began = Some((at, self.measure(stack, at).into())),
        }
    }

    pub(super) fn end_step(&mut self, stack: &Stack<impl Device>, at: Time) {
        if let Some((began, earlier)) = self.steps.began.take() {
            let step = self.measure(stack, at).since(&earlier, at - began);
            self.steps.measured.push(step);
        }
    }

    /// How things stand, in the terms of a sustain phase that ends now.
    pub(super) fn standing(&self, stack: &Stack<impl Device>) -> Sustain {
        let workloads = stack.populations.iter().map(|it| &it.workload);
        let scheduled = workloads.filter(|it| it.has_request_rate);
        Sustain {
            ring_full: self.ring_full,
            established: stack.resources.established.here,
            open: stack.live(),
            transactions_open: scheduled.map(|it| it.in_progress()).sum(),
            ..Sustain::default()
        }
    }

    /// A copy of what has been measured by `at`.
    fn measure(&self, stack: &Stack<impl Device>, at: Time) -> Measurements {
        let scheduled = self.load.scheduled(stack, at);
        let populations = stack.populations.iter();
        let mut all = Measurements {
            drops: stack.drops(),
            sustain: self.standing(stack),
            connections_peak: stack.resources.established.peak,
            connections_scheduled: scheduled.connections,
            transactions_scheduled: scheduled.transactions,
            transactions_unsent: scheduled.unsent,
            first_lifetime: populations.filter_map(|it| it.first_lifetime).max(),
            held_back: self.load.held_back,
            timer_lateness: stack.timer_lateness.clone(),
            ..Measurements::default()
        };
        for population in &stack.populations {
            all.all.add_unnamed(&population.stats);
            all.populations
                .insert(population.index, population.stats.clone());
        }
        all.all.counters = stack.snapshot().counters;
        all
    }

    /// All that the run measured, but for its transfers.
    pub fn finish(mut self, stack: &mut Stack<impl Device>) -> Measurements {
        let at = self.load.last_turn;
        self.end_sustain(stack, at);
        let all = self.measure(stack, at);
        Measurements {
            sustain: self.sustain,
            steps: self.steps.measured,
            ..all
        }
    }
}
