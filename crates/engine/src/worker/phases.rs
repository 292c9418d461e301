//! The phases of a run (RFC 9411 4.3.4), and how it ends on the clock.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use freshet_app::Ending;
use freshet_base::stats::Counters;
use freshet_base::timer::Time;
use freshet_scenario::Role;
use freshet_stats::{Phase, Sustain};
use freshet_tcp::State;

use super::lifecycle::End;
use super::overdue::Hush;
use super::{Device, Worker};
use crate::flow::{Marks, Stage};
use crate::ramp::Ramp;

/// Slots looked at in one turn while closing.
pub(super) const SWEEP_BUDGET: u32 = 1024;
/// How long the last frames may wait for a device that takes none.
const LINGER: Duration = Duration::from_millis(200);

#[derive(Debug)]
pub(super) struct Timeline {
    phase: Phase,
    pub ending: Ending,
    /// When its connections were first told of the end.
    pub closing_since: Time,
    pub hush: Hush,
    /// When the phase ends.
    until: Time,
    /// When the sustain phase began, and the counters then, while it lasts.
    pub sustain_began: Option<(Time, Counters)>,
    pub sustain: Sustain,
    /// For how long senders have waited for the transmit ring, since the sustain phase began.
    pub ring_full: Duration,
    /// What open loops called for, in all.
    pub scheduled: u64,
    /// The next slot to visit, while every connection is being told of the end.
    sweep: Option<u32>,
    /// The ramp-down is over, and what is left is being reset.
    is_resetting: bool,
    /// Frames sent, when that last changed during the reset.
    last_progress: (u64, Time),
}

impl Default for Timeline {
    fn default() -> Self {
        Self {
            phase: Phase::Init,
            ending: Ending::NotYet,
            closing_since: Time::NEVER,
            hush: Hush::NEVER,
            until: Time::NEVER,
            sustain_began: None,
            sustain: Sustain::default(),
            ring_full: Duration::ZERO,
            scheduled: 0,
            sweep: None,
            is_resetting: false,
            last_progress: (u64::MAX, Time(0)),
        }
    }
}

impl Timeline {
    #[inline]
    pub fn is_loading(&self) -> bool {
        matches!(self.phase, Phase::RampUp | Phase::Sustain) && self.ending == Ending::NotYet
    }
}

/// Counts established connections, here and on the other workers of this side.
#[derive(Debug, Default)]
pub(super) struct Census {
    pub established: u64,
    pub peak: u64,
    /// The most here since the last turn, and this worker's part of the shared count.
    recent_peak: u64,
    published: u64,
}

impl Census {
    #[inline]
    pub fn add(&mut self) {
        self.established += 1;
        self.recent_peak = self.recent_peak.max(self.established);
    }
}

impl<D: Device> Worker<D> {
    pub fn phase(&self) -> Phase {
        self.timeline.phase
    }

    /// When the run's ramp-down is over, once that has begun.
    pub fn closes_by(&self) -> Time {
        Time(self.team.run.closes_by.load(Relaxed))
    }

    /// Sets the load's time zero.
    pub fn start(&mut self, at: Time) {
        if self.timeline.phase == Phase::Init {
            self.timeline.until = at;
            let ramp = Ramp::new(at, self.team.run.scenario.phases.ramp_up);
            for group in &mut self.groups {
                group.start(&self.team, self.index, ramp);
            }
        }
    }

    /// Closes every connection now, within the ramp-down's time.
    pub fn interrupt(&mut self, now: Time) {
        self.follow_phases(now);
        if self.timeline.phase != Phase::Finished && self.timeline.ending != Ending::Now {
            self.begin_closing(Ending::Now, now);
        }
    }

    #[inline]
    pub(super) fn follow_phases(&mut self, now: Time) {
        while now >= self.timeline.until {
            self.next_phase(now);
        }
    }

    fn next_phase(&mut self, now: Time) {
        let (phases, due) = (self.team.run.scenario.phases, self.timeline.until);
        if self.role == Role::Client && self.timeline.is_loading() {
            self.excuse_stopped_responses(due, now);
        }
        match self.timeline.phase {
            Phase::Init => self.enter(Phase::RampUp, due + phases.ramp_up),
            Phase::RampUp => {
                // The counters have stood still since the last turn, so they are those of `due`.
                self.timeline.sustain_began = Some((due, self.snapshot().counters));
                self.timeline.ring_full = Duration::ZERO;
                if !phases.ramp_up.is_zero() {
                    self.groups
                        .iter_mut()
                        .for_each(|group| group.stats.latency.clear());
                }
                self.enter(
                    Phase::Sustain,
                    phases.sustain.map_or(Time::NEVER, |span| due + span),
                );
                if let Some(span) = phases.sustain {
                    self.plan_hush(due + span + phases.ramp_down);
                }
            }
            // A server with clients of its own is closed by them.
            Phase::Sustain if self.role == Role::Server && self.team.run.has_client() => {
                self.end_sustain(due);
                self.enter(Phase::RampDown, Time::NEVER);
            }
            Phase::Sustain => self.begin_closing(Ending::Gently, due),
            Phase::RampDown | Phase::Finished => {
                self.timeline.until = Time::NEVER;
                self.timeline.is_resetting = true;
                self.fix_patience();
                self.timeline.sweep = Some(0);
                self.timeline.last_progress = (self.egress.sent, now);
            }
        }
    }

    /// Pacing may have stopped the server's responses until this phase's `end`. That wait is not the
    /// peer's latency.
    fn excuse_stopped_responses(&mut self, end: Time, now: Time) {
        let began = self.timeline.sustain_began.map_or(Time(0), |it| it.0);
        let stopped_at = self.team.run.backstop.stopped_at();
        let Some(since) = stopped_at.filter(|at| (began..end).contains(at)) else {
            return;
        };
        let micros = (end - since).as_micros().try_into().unwrap_or(u32::MAX);
        for id in 0..self.flows.used() {
            if let Stage::Working(session) = &mut self.flows[id].stage {
                session.excuse(micros, now);
            }
        }
    }

    fn enter(&mut self, phase: Phase, until: Time) {
        (self.timeline.phase, self.timeline.until) = (phase, until);
    }

    fn begin_closing(&mut self, ending: Ending, now: Time) {
        if self.timeline.ending == Ending::NotYet {
            self.end_sustain(now);
            self.timeline.closing_since = now;
            self.fix_patience();
            let run = &self.team.run;
            // A server with clients of its own has only what is left of their ramp-down.
            let mut until = self.closes_by().max(now);
            if self.role == Role::Client || !run.has_client() {
                until = now + run.scenario.phases.ramp_down;
                run.closes_by.fetch_max(until.0, Relaxed);
            }
            self.enter(Phase::RampDown, until);
            self.plan_hush(until);
        }
        self.timeline.ending = ending;
        self.timeline.sweep = Some(0);
    }

    /// Fixes the sustain phase's figures, and ends the schedules.
    pub(super) fn end_sustain(&mut self, at: Time) {
        self.note_stall(at);
        if let Some((began, before)) = self.timeline.sustain_began.take() {
            self.timeline.sustain = Sustain {
                span: at - began,
                ring_full: self.timeline.ring_full.min(at - began),
                counters: &self.snapshot().counters - &before,
                established: self.census.established,
                open: self.groups.iter().map(|group| group.live).sum(),
            };
        }
        for group in &mut self.groups {
            if let Some(backlog) = group.opener.take().and_then(|it| it.schedule.backlog(at)) {
                self.timeline.scheduled += group.stats.counters.connections_opened + backlog;
            }
        }
    }

    #[inline(never)]
    pub(super) fn open_or_close(&mut self, now: Time) -> bool {
        if now >= self.timeline.hush.at {
            self.hush();
        }
        match self.timeline.sweep {
            Some(next) => self.sweep(next, now),
            None => self.timeline.is_loading() && self.open_due(now),
        }
    }

    /// Tells connections of the end, a few on each turn.
    fn sweep(&mut self, first: u32, now: Time) -> bool {
        let last = self.flows.used().min(first.saturating_add(SWEEP_BUDGET));
        let mut id = first;
        // The reset goes on even if the device is stuck, because it is also the final count.
        while id < last && (self.timeline.is_resetting || self.egress.room_for_new_work() > 0) {
            if self.flows[id].marks.contains(Marks::LIVE) {
                let has_timed_out = self.flows[id].connection.has_resent_syn();
                if self.timeline.is_resetting || (has_timed_out && self.is_abandoning(id)) {
                    self.end(id, End::Unfinished, now);
                }
                self.service(id, now);
            }
            id += 1;
        }
        self.timeline.sweep = (id < self.flows.used()).then_some(id);
        id > first
    }

    /// Whether this is a handshake that is not worth retrying: the run has been interrupted, or is
    /// ending with no sign of a peer.
    #[inline]
    pub(super) fn is_abandoning(&self, id: u32) -> bool {
        let state = self.flows[id].connection.state();
        let is_unanswered =
            |group: &super::Group| group.stats.counters.connections_established == 0;
        self.timeline.ending != Ending::NotYet
            && matches!(state, State::SynSent | State::SynReceived)
            && (self.timeline.ending == Ending::Now || self.groups.iter().all(is_unanswered))
    }

    #[inline]
    pub(super) fn check_if_finished(&mut self, now: Time) {
        let is_spent = |group: &super::Group| {
            group
                .opener
                .as_ref()
                .is_some_and(|opener| opener.schedule.is_exhausted())
        };
        let may_end = match self.timeline.ending {
            Ending::NotYet => self.timeline.is_loading() && self.groups.iter().all(is_spent),
            _ => self.timeline.phase != Phase::Finished,
        };
        if !may_end || self.groups.iter().any(|group| group.live > 0) {
            return;
        }
        if self.timeline.ending == Ending::NotYet {
            self.begin_closing(Ending::Gently, now);
        }
        let timeline = &mut self.timeline;
        if timeline.last_progress.0 != self.egress.sent {
            timeline.last_progress = (self.egress.sent, now);
        }
        let is_flushed = self.egress.is_empty() && self.queues.are_empty();
        if is_flushed || now >= timeline.last_progress.1 + LINGER {
            timeline.sweep = None;
            self.enter(Phase::Finished, Time::NEVER);
        }
    }

    pub(super) fn next_phase_change(&self, now: Time) -> Time {
        let timeline = &self.timeline;
        let is_lingering = timeline.phase == Phase::RampDown
            && timeline.ending != Ending::NotYet
            && self.groups.iter().all(|group| group.live == 0);
        match timeline.sweep {
            Some(_) => now,
            None if is_lingering => timeline.until.min(timeline.last_progress.1 + LINGER),
            None if timeline.phase == Phase::Finished => timeline.until,
            None => timeline.until.min(timeline.hush.at),
        }
    }

    /// Adds this turn's change to the side's count, and notes its peak.
    #[inline]
    pub(super) fn take_census(&mut self) {
        let census = &mut self.census;
        if (census.recent_peak, census.established) == (census.published, census.published) {
            return;
        }
        let change = census.established.wrapping_sub(census.published);
        let elsewhere = self
            .team
            .run
            .established(self.role)
            .fetch_add(change, Relaxed)
            - census.published;
        census.peak = census.peak.max(elsewhere + census.recent_peak);
        (census.published, census.recent_peak) = (census.established, census.established);
    }
}
