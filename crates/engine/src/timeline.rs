//! The phases of a run (RFC 9411 4.3.4), and how it ends on the clock.

mod steps;

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use freshet_app::{Application, Ending, Session};
use freshet_base::stats::Counters;
use freshet_base::timer::Time;
use freshet_scenario::Role;
use freshet_stats::{Phase, Sustain};

use self::steps::Steps;
use crate::device::Device;
use crate::flow::Marks;
use crate::load::{self, Load};
use crate::population::Population;
use crate::stack::{LEAST_PATIENCE, Stack};

/// Slots looked at in one turn, when every connection is to be visited.
const SWEEP_BUDGET: u32 = 1024;
/// How long the last frames may wait for a device that takes none.
const LINGER: Duration = Duration::from_millis(200);

#[derive(Debug)]
pub(crate) struct Timeline {
    pub phase: Phase,
    /// When the phase ends.
    until: Time,
    /// That, or any step's next event if it is sooner.
    next_event: Time,
    /// The load's time zero.
    zero: Time,
    steps: Steps,
    /// Waits before this have been excused, if pacing caused them.
    excused_until: Time,
    pub load: Load,
    /// When the sustain phase began, and the counters then, while it lasts.
    sustain_began: Option<(Time, Counters)>,
    pub sustain: Sustain,
    /// For how long senders have waited for the transmit ring, since the sustain phase began.
    pub ring_full: Duration,
    /// When [`Marks::HEARD`] is next cleared, and from which slot on. At the run's end it then shows
    /// which connections are still moving.
    unmarking: (Time, u32),
    /// The next slot to visit, while every connection is being told of the end.
    sweep: Option<u32>,
    /// The ramp-down is over, and what is left is being reset.
    is_resetting: bool,
    /// Frames sent, when that last changed during the reset.
    last_progress: (u64, Time),
}

impl Timeline {
    pub fn new(stack: &Stack<impl Device>) -> Self {
        Self {
            phase: Phase::Init,
            until: Time::NEVER,
            next_event: Time::NEVER,
            zero: Time::NEVER,
            steps: Steps::default(),
            excused_until: Time(0),
            load: Load::new(stack),
            sustain_began: None,
            sustain: Sustain::default(),
            ring_full: Duration::ZERO,
            unmarking: (Time::NEVER, 0),
            sweep: None,
            is_resetting: false,
            last_progress: (u64::MAX, Time(0)),
        }
    }

    /// Closing leaves these phases at once.
    #[inline]
    fn is_loading(&self) -> bool {
        matches!(self.phase, Phase::RampUp | Phase::Sustain)
    }

    /// Whether the sustain phase has begun.
    pub fn has_sustained(&self) -> bool {
        self.sustain_began.is_some() || !self.sustain.span.is_zero()
    }

    /// Sets the load's time zero.
    pub fn start(&mut self, stack: &mut Stack<impl Device>, at: Time) {
        if self.phase == Phase::Init {
            self.zero = at;
            self.plan_steps(stack);
            self.enter(Phase::Init, at);
            stack.resources.ledger.start = at;
            for population in &mut stack.populations {
                population.start(&stack.shared, stack.index, at);
            }
        }
    }

    /// Closes every connection now, within the ramp-down's time.
    pub fn interrupt(&mut self, stack: &mut Stack<impl Device>) {
        self.advance(stack);
        if self.phase != Phase::Finished && stack.resources.ending != Ending::Now {
            self.begin_closing(stack, Ending::Now, stack.now());
        }
    }

    /// Counts all that is open as unfinished.
    pub fn give_up(&mut self, stack: &mut Stack<impl Device>) {
        if stack.live() > 0 {
            self.end_sustain(stack, stack.now());
            stack.fix_patience();
            (0..stack.flows.used()).for_each(|id| stack.end_unfinished(id));
        }
    }

    #[inline]
    pub fn advance(&mut self, stack: &mut Stack<impl Device>) {
        while stack.now() >= self.next_event {
            match self.until <= self.steps.next_event() {
                true => self.next_phase(stack),
                false => self.take_step_event(stack),
            }
            self.enter(self.phase, self.until);
        }
    }

    #[cold]
    fn next_phase(&mut self, stack: &mut Stack<impl Device>) {
        let (phases, due) = (stack.shared.run.scenario.phases, self.until);
        let role = stack.resources.role;
        if self.is_loading() {
            self.excuse_stopped_responses(stack, due);
        }
        match self.phase {
            Phase::Init => self.enter(Phase::RampUp, due + phases.ramp_up),
            Phase::RampUp => {
                // The counters have stood still since the last turn, so they are those of `due`.
                self.sustain_began = Some((due, stack.snapshot().counters));
                self.ring_full = Duration::ZERO;
                if !phases.ramp_up.is_zero() {
                    (stack.populations.iter_mut()).for_each(|it| it.stats.end_ramp_up());
                }
                self.enter(
                    Phase::Sustain,
                    phases.sustain.map_or(Time::NEVER, |span| due + span),
                );
                if let Some(span) = phases.sustain {
                    self.plan_unmarking(role, due + span + phases.ramp_down);
                }
            }
            // A server with clients of its own is closed by them.
            Phase::Sustain if role == Role::Server && stack.shared.run.has_client() => {
                self.end_sustain(stack, due);
                self.enter(Phase::RampDown, Time::NEVER);
            }
            Phase::Sustain => self.begin_closing(stack, Ending::Gently, due),
            Phase::RampDown | Phase::Finished => {
                self.until = Time::NEVER;
                self.is_resetting = true;
                stack.fix_patience();
                self.sweep = Some(0);
                self.last_progress = (stack.resources.egress.sent, stack.now());
            }
        }
    }

    /// Pacing may have stopped the server's responses until the `end` of this phase or step. That wait is not the
    /// peer's latency.
    fn excuse_stopped_responses(&mut self, stack: &mut Stack<impl Device>, end: Time) {
        let began = std::mem::replace(&mut self.excused_until, end);
        let is_client = stack.resources.role == Role::Client;
        let stopped_at = stack.shared.run.backstop.stopped_at().filter(|_| is_client);
        let Some(since) = stopped_at.filter(|at| (began..end).contains(at)) else {
            return;
        };
        let micros = (end - since).as_micros().try_into().unwrap_or(u32::MAX);
        for id in 0..stack.flows.used() {
            if let Some(session) = stack.flows[id].stage.application::<Session>() {
                session.excuse(micros, &stack.resources.now);
            }
        }
    }

    fn enter(&mut self, phase: Phase, until: Time) {
        (self.phase, self.until) = (phase, until);
        self.next_event = until.min(self.steps.next_event());
    }

    fn begin_closing(&mut self, stack: &mut Stack<impl Device>, ending: Ending, now: Time) {
        if stack.resources.ending == Ending::NotYet {
            self.end_sustain(stack, now);
            stack.closing_since = now;
            stack.fix_patience();
            let (run, role) = (&stack.shared.run, stack.resources.role);
            // A server with clients of its own has only what is left of their ramp-down.
            let mut until = run.closes_by().max(now);
            if role == Role::Client || !run.has_client() {
                until = now + run.scenario.phases.ramp_down;
                run.closes_by.fetch_max(until.0, Relaxed);
            }
            self.enter(Phase::RampDown, until);
            self.plan_unmarking(role, until);
        }
        stack.resources.ending = ending;
        self.sweep = Some(0);
    }

    /// Fixes the sustain phase's figures, and ends the schedules.
    pub fn end_sustain(&mut self, stack: &mut Stack<impl Device>, at: Time) {
        if self.is_loading() {
            self.load.note_stall(stack, at);
        }
        self.load.end(stack, at);
        self.end_step(stack, at);
        if let Some((began, before)) = self.sustain_began.take() {
            self.sustain = Sustain {
                span: at - began,
                ring_full: self.ring_full.min(at - began),
                counters: &stack.snapshot().counters - &before,
                ..self.standing(stack)
            };
            (stack.populations.iter_mut()).for_each(|it| it.stats.end_sustain());
        }
    }

    /// Returns whether it opened or closed any connection.
    #[inline]
    pub fn open_or_close(&mut self, stack: &mut Stack<impl Device>) -> bool {
        if stack.now() >= self.unmarking.0 {
            self.unmark(stack);
        }
        match self.sweep {
            Some(next) => self.sweep(stack, next),
            None => self.is_loading() && self.load.open_due(stack),
        }
    }

    /// What a client has open at `end` will be judged.
    fn plan_unmarking(&mut self, role: Role, end: Time) {
        if self.unmarking.1 == 0 && role == Role::Client {
            self.unmarking.0 = Time(end.0.saturating_sub(LEAST_PATIENCE * 1000));
        }
    }

    /// Clears the mark of a few connections on each turn.
    #[cold]
    fn unmark(&mut self, stack: &mut Stack<impl Device>) {
        let ((at, first), used) = (self.unmarking, stack.flows.used());
        let last = used.min(first.saturating_add(SWEEP_BUDGET));
        (first..last).for_each(|id| stack.flows[id].marks -= Marks::HEARD);
        self.unmarking = (if last == used { Time::NEVER } else { at }, last);
    }

    /// Tells connections of the end, a few on each turn.
    #[cold]
    fn sweep(&mut self, stack: &mut Stack<impl Device>, first: u32) -> bool {
        let last = stack.flows.used().min(first.saturating_add(SWEEP_BUDGET));
        let mut id = first;
        // The reset goes on even if the device is stuck, because it is also the final count.
        while id < last && (self.is_resetting || stack.resources.egress.room_for_new_work() > 0) {
            if stack.flows[id].marks.contains(Marks::LIVE) {
                let flow = &stack.flows[id];
                let has_timed_out =
                    !flow.marks.contains(Marks::UDP) && flow.connection.has_resent_syn();
                if self.is_resetting || (has_timed_out && stack.is_abandoning(id)) {
                    stack.end_unfinished(id);
                }
                stack.serve(id, false);
            }
            id += 1;
        }
        self.sweep = (id < stack.flows.used()).then_some(id);
        id > first
    }

    #[inline]
    pub fn check_if_finished(&mut self, stack: &mut Stack<impl Device>) {
        let (now, ending) = (stack.now(), stack.resources.ending);
        let may_end = match ending {
            Ending::NotYet => {
                self.is_loading() && stack.populations.iter().all(Population::is_spent)
            }
            _ => self.phase != Phase::Finished,
        };
        if !may_end || stack.live() > 0 {
            return;
        }
        if ending == Ending::NotYet {
            self.begin_closing(stack, Ending::Gently, now);
        }
        let egress = &stack.resources.egress;
        if self.last_progress.0 != egress.sent {
            self.last_progress = (egress.sent, now);
        }
        let is_flushed = egress.is_empty() && !stack.has_waiting_senders();
        if is_flushed || now >= self.last_progress.1 + LINGER {
            self.sweep = None;
            self.enter(Phase::Finished, Time::NEVER);
        }
    }

    /// When a phase or a step next ends, or a schedule has work.
    pub fn next_wake(&self, stack: &Stack<impl Device>, now: Time) -> Time {
        let is_lingering = self.phase == Phase::RampDown
            && stack.resources.ending != Ending::NotYet
            && stack.live() == 0;
        let sooner = match self.sweep {
            Some(_) => now,
            None if is_lingering => self.last_progress.1 + LINGER,
            None if self.phase == Phase::Finished => Time::NEVER,
            None if self.is_loading() => self.unmarking.0.min(load::next_wake(stack)),
            None => self.unmarking.0,
        };
        self.next_event.min(sooner)
    }
}
