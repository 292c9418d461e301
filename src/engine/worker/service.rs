//! Lets a connection act: run its timers and its workload, send what it may, and set its next
//! deadline.

use super::lifecycle::End;
use super::{Device, TIMER_BUDGET, Worker};
use crate::engine::flow::{Marks, Stage};
use crate::tcp::{Allowance, Context, State};
use crate::timer::Time;
use crate::workload::{Cue, Need};

/// Segments that one round of a ready queue should take, so that with many connections each comes
/// round soon.
const ROUND: u32 = 4096;
const SHORTEST_TURN: u32 = 4;
/// How far down a ready queue flows are loaded ahead of their turn.
const LOOK_AHEAD: usize = 4;

impl<D: Device> Worker<D> {
    pub(super) fn fire_timers(&mut self, now: Time) -> bool {
        let (tick, mut budget) = (now.tick(), TIMER_BUDGET);
        while let Some(id) = self.flows.expire(tick, &mut budget) {
            let flow = &mut self.flows[id];
            if let Some(deadline) = flow.deadline(now) {
                if tick.is_before(deadline) {
                    self.flows.wake_by(id, deadline);
                    continue;
                }
                self.worst_timer_lateness = self.worst_timer_lateness.max(now.since_tick(deadline));
            }
            if self.is_abandoning(id) {
                self.end(id, End::Unfinished);
            }
            let flow = &mut self.flows[id];
            let group = &mut self.groups[usize::from(flow.group)];
            let failure = flow.connection.handle_timeout(&mut Context {
                now,
                profile: &group.profile,
                pools: &mut self.pools,
                stats: &mut group.stats,
                drops: &mut self.drops,
            });
            if let Some(failure) = failure {
                self.end(id, End::Failed(failure));
            }
            self.service(id, now, false);
        }
        budget < TIMER_BUDGET
    }

    /// Gives waiting flows their turns, for as long as there is room and pacing allows.
    pub(super) fn serve_ready(&mut self, now: Time) -> bool {
        let mut busy = false;
        for index in self.groups_in_turn() {
            let group = &mut self.groups[index];
            if let Some(pacer) = group
                .pacer
                .as_mut()
                .filter(|_| group.script.makes_requests())
            {
                pacer.settle(&group.stats.counters, group.script.in_progress());
            }
            // A turn may send nothing, so room alone would not end the loop.
            for _ in 0..group.ready.len().min(TIMER_BUDGET as usize) {
                let group = &mut self.groups[index];
                let has_room = self.egress.room_for_new_work() > 0 && self.egress.reserve(1) > 0;
                if !has_room || now < group.paced_until() {
                    break;
                }
                if let Some(&soon) = group.ready.get(LOOK_AHEAD) {
                    self.flows.prefetch(soon);
                }
                let Some(id) = group.ready.pop_front() else {
                    break;
                };
                self.flows[id].marks -= Marks::QUEUED;
                self.service(id, now, true);
                busy = true;
            }
        }
        busy
    }

    /// `has_turn` is set for a flow from the front of its ready queue. Any other flow sends new data
    /// only if nobody is waiting, or if that costs no more than the ACK that it would send anyway.
    pub(super) fn service(&mut self, id: u32, now: Time, has_turn: bool) {
        let flow = &mut self.flows[id];
        if !flow.marks.contains(Marks::IN_TABLE) {
            return;
        }
        let group = &mut self.groups[usize::from(flow.group)];
        let is_next = has_turn || (group.ready.is_empty() && !self.egress.is_blocked);
        let is_admitted = group.pacer.is_none() || (is_next && now >= group.paced_until());
        let requests_before = group.script.in_progress();
        let mut needs_turn = false;
        if let Stage::Working(session) = &mut flow.stage
            && flow.marks.contains(Marks::LIVE | Marks::ESTABLISHED)
        {
            let cue = Cue {
                now,
                ending: self.timeline.ending,
                may_start: is_admitted,
            };
            match session.drive(
                &mut flow.connection,
                &mut group.script,
                cue,
                &mut group.stats,
            ) {
                Ok(need) => needs_turn = need == Need::Turn,
                Err(failure) => self.end(id, End::Failed(failure)),
            }
        }

        let flow = &self.flows[id];
        let group = &mut self.groups[usize::from(flow.group)];
        let requests = group.script.in_progress().saturating_sub(requests_before);
        let (unsent, smss) = (flow.connection.unsent(), flow.connection.smss());
        let room = self.egress.room_for_new_work();
        let turn = if !is_admitted || unsent == 0 {
            0
        } else if unsent <= smss && (is_next || flow.connection.must_acknowledge()) {
            1
        } else if !is_next || room == 0 {
            0
        } else if let Some(pacer) = &group.pacer {
            pacer.quantum(smss).min(room.max(2))
        } else {
            (ROUND / (group.ready.len() as u32 + 1))
                .min(room)
                .max(SHORTEST_TURN)
        };
        let (sent, is_held_back) = self.transmit(id, turn, now);

        let flow = &mut self.flows[id];
        let group = &mut self.groups[usize::from(flow.group)];
        if let Some(pacer) = &mut group.pacer {
            pacer.spend(sent, requests, now);
        }
        if (needs_turn || is_held_back) && !flow.marks.contains(Marks::QUEUED) {
            flow.marks |= Marks::QUEUED;
            group.ready.push_back(id);
        }
        self.settle(id, now);
    }

    /// Stages what a connection has to send, with at most `turn` segments of new data. Returns the
    /// bytes of new data, and whether it has more that it could send.
    #[inline]
    fn transmit(&mut self, id: u32, mut turn: u32, now: Time) -> (u32, bool) {
        let flow = &mut self.flows[id];
        let group = &mut self.groups[usize::from(flow.group)];
        let mut cx = Context {
            now,
            profile: &group.profile,
            pools: &mut self.pools,
            stats: &mut group.stats,
            drops: &mut self.drops,
        };
        let way = (self.paths.route(flow.path), &flow.tuple);
        let mut sent = 0;
        while flow.connection.has_output() {
            let mut allowance = Allowance {
                segments: self.egress.reserve(turn.max(1)),
                new_data: turn,
                fell_short: false,
            };
            if allowance.segments == 0 {
                return (sent, true);
            }
            let Some(outgoing) = flow.connection.poll_transmit(&mut allowance, &mut cx) else {
                return (sent, allowance.fell_short);
            };
            sent += if outgoing.is_new_data {
                outgoing.len
            } else {
                0
            };
            outgoing.for_each_segment(
                #[inline(always)]
                |header, len| {
                    turn -= u32::from(outgoing.is_new_data);
                    self.egress
                        .stage_segment(way, header, len, |payload| match &flow.stage {
                            Stage::Working(session) => {
                                let distance = flow.connection.distance_to_end(header.seq);
                                session.fill(&group.script, distance, payload)
                            }
                            _ => unreachable!("only a session writes data"),
                        });
                },
            );
        }
        (sent, false)
    }

    /// Counts a connection that has ended, frees one that is finished, and times any other.
    #[inline]
    fn settle(&mut self, id: u32, now: Time) {
        if matches!(
            self.flows[id].connection.state(),
            State::Closed | State::TimeWait
        ) {
            self.end(id, End::Completed);
            if self.flows[id].connection.is_finished() {
                return self.free(id);
            }
        }
        if let Some(deadline) = self.flows[id].deadline(now) {
            self.flows.wake_by(id, deadline);
        }
    }
}
