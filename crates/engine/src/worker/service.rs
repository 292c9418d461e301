//! Lets a connection act: run its timers and its workload, send what it may, and set its next
//! deadline.

use freshet_app::{Cue, Need};
use freshet_base::machine;
use freshet_base::stats::Failure;
use freshet_base::timer::Time;
use freshet_tcp::State;

use super::lifecycle::End;
use super::transmit::Visit;
use super::{Device, TIMER_BUDGET, Worker};
use crate::flow::{Marks, Stage};

/// How far down a ready queue flows are loaded ahead of their turn.
const LOOK_AHEAD: u32 = 8;

impl<D: Device> Worker<D> {
    pub(super) fn fire_timers(&mut self, now: Time) -> bool {
        let (tick, mut budget) = (now.tick(), TIMER_BUDGET);
        while let Some(id) = self.flows.expire(tick, &mut budget) {
            self.fire_timer(id, now);
            self.watch_timeout(id, now);
        }
        budget < TIMER_BUDGET
    }

    #[inline(always)]
    fn fire_timer(&mut self, id: u32, now: Time) {
        if let Some(failure) = self.timed_out(id, now) {
            return self.fail(id, failure, now);
        }
        if let Some(deadline) = self.flows[id].deadline(now) {
            if now.tick().is_before(deadline) {
                return self.flows.arm(id, deadline);
            }
            self.timer_lateness
                .record(now.since_tick(deadline).as_micros() as u64);
        }
        if self.is_abandoning(id) {
            self.end(id, End::Unfinished, now);
        }
        let flow = &mut self.flows[id];
        let group = &mut self.groups[usize::from(flow.group)];
        let mut cx = group.context(&mut self.pools, &mut self.drops, now);
        if let Some(failure) = flow.connection.handle_timeout(&mut cx) {
            self.end(id, End::Failed(failure), now);
        }
        self.service(id, now);
    }

    /// Gives waiting flows their turns, for as long as there is room and pacing allows.
    #[inline]
    pub(super) fn serve_ready(&mut self, now: Time) -> bool {
        self.has_waiting_senders() && self.serve_waiting(now)
    }

    #[inline]
    pub(super) fn has_waiting_senders(&self) -> bool {
        !self.queues.are_empty()
    }

    /// Whether a flow with a single segment to send need not wait for a turn.
    #[inline(always)]
    pub(super) fn lets_one_skip_the_queue(&self) -> bool {
        self.census.established <= self.few && !self.egress.is_blocked
    }

    #[inline(never)]
    fn serve_waiting(&mut self, now: Time) -> bool {
        machine::accelerated(
            #[inline(always)]
            move || self.serve_each(now),
        )
    }

    #[inline(always)]
    fn serve_each(&mut self, now: Time) -> bool {
        let mut busy = false;
        for index in self.groups_in_turn() {
            // A turn may send nothing, so room alone would not end the loop.
            for _ in 0..self.groups[index].ready.len().min(TIMER_BUDGET) {
                let group = &mut self.groups[index];
                let has_room = self.egress.room_for_new_work() > 0 && self.egress.reserve_one();
                if !has_room || now < group.paced_until() {
                    break;
                }
                if let Some(soon) = self.queues.peek(&group.ready, LOOK_AHEAD) {
                    self.flows.prefetch(soon);
                }
                let Some(id) = self.queues.pop(&mut group.ready) else {
                    break;
                };
                self.flows[id].marks -= Marks::QUEUED;
                self.service_inline(id, now, true);
                busy = true;
            }
        }
        busy
    }

    #[inline(never)]
    pub(super) fn service(&mut self, id: u32, now: Time) {
        self.service_inline(id, now, false);
    }

    /// Lets every flow that a burst touched answer.
    #[inline(never)]
    pub(super) fn service_touched(&mut self, now: Time) {
        machine::accelerated(
            #[inline(always)]
            move || {
                let mut touched = std::mem::take(&mut self.touched);
                for &id in &touched {
                    self.service_inline(id, now, false);
                }
                touched.clear();
                self.touched = touched;
            },
        );
    }

    /// `has_turn` is set for a flow from the front of its ready queue.
    #[inline(always)]
    fn service_inline(&mut self, id: u32, now: Time, has_turn: bool) {
        let skips_queue = self.lets_one_skip_the_queue();
        let flow = &mut self.flows[id];
        flow.marks -= Marks::TOUCHED | Marks::FIN_AHEAD;
        if !flow.marks.contains(Marks::IN_TABLE) {
            return;
        }
        let group = &mut self.groups[usize::from(flow.group)];
        flow.aim(&mut group.script, &self.paths);
        let is_next = has_turn || (group.ready.is_empty() && !self.egress.is_blocked);
        let allowance = group.allowance(is_next, flow.connection.smss(), now);
        let mut needs_turn = false;
        if flow.marks.contains(Marks::LIVE | Marks::ESTABLISHED)
            && let Stage::Working(session) = &mut flow.stage
        {
            let ending = self.timeline.ending;
            let cue = Cue {
                now,
                ending,
                may_start: allowance > 0,
            };
            match session.drive(
                &mut flow.connection,
                &mut group.script,
                cue,
                &mut group.stats,
            ) {
                Ok(need) => needs_turn = need == Need::Turn,
                Err(failure) => return self.fail(id, failure, now),
            }
        }
        let mut visit = self.visit(id, now);
        if visit.flow.connection.has_output() {
            needs_turn |= visit.transmit(allowance, is_next, skips_queue);
        }
        let Visit { flow, group, .. } = visit;
        if group.pacer.is_some() {
            if let Stage::Working(session) = &mut flow.stage {
                let is_held = needs_turn && flow.connection.unsent() > 0;
                session.set_held(is_held, &mut group.script, now);
            }
            if let Some((pacer, counters, requests)) = group.pacing() {
                pacer.settle(counters, requests, now);
            }
        }
        if needs_turn && !flow.marks.contains(Marks::QUEUED) {
            flow.marks |= Marks::QUEUED;
            let group = &mut self.groups[usize::from(self.flows[id].group)];
            self.queues.push(&mut group.ready, id);
        }
        self.settle(id, now);
    }

    /// Retires a flow that has sent all it may, or sets its timer.
    #[inline(always)]
    pub(super) fn settle(&mut self, id: u32, now: Time) {
        let flow = &self.flows[id];
        if matches!(flow.connection.state(), State::Closed | State::TimeWait) {
            self.retire(id, now);
        } else if let Some(deadline) = flow.unarmed_deadline(now) {
            self.flows.arm(id, deadline);
        }
    }

    #[cold]
    fn fail(&mut self, id: u32, failure: Failure, now: Time) {
        self.end(id, End::Failed(failure), now);
        self.service(id, now);
    }

    /// Counts a connection that has closed, and frees it unless it has something to wait for.
    #[inline(never)]
    fn retire(&mut self, id: u32, now: Time) {
        self.end(id, End::Completed, now);
        let flow = &self.flows[id];
        if flow.connection.is_finished() {
            self.free(id);
        } else if let Some(deadline) = flow.unarmed_deadline(now) {
            self.flows.arm(id, deadline);
        }
    }
}
