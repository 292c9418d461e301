//! The short paths for the next segment in order, on a connection that is in no trouble.

use super::lifecycle::End;
use super::receive::Arrival;
use super::transmit::{Visit, stage};
use super::{Device, Worker};
use crate::engine::flow::{Marks, Stage};
use crate::tcp::{State, Verdict};
use crate::timer::Time;
use crate::wire::{Flags, Segment};
use crate::workload::{Ending, Volley};

impl<D: Device> Worker<D> {
    /// The short path of [`Worker::take`]. `None` if the segment is not one for it.
    #[inline(always)]
    pub(super) fn take_predicted(
        &mut self,
        arrival: &Arrival,
        frame: &[u8],
        now: Time,
    ) -> Option<()> {
        let (id, located) = (arrival.guess, &arrival.located);
        if arrival.v6_start != 0 || !self.flows.holds_v4(id, located.tuple) {
            return None;
        }
        let flow = &mut self.flows[id];
        if flow.connection.state() != State::Established {
            return None;
        }
        let group = &mut self.groups[usize::from(flow.group)];
        let segment = Segment::parse_stamped(located.segment(frame), located.congested)?;
        if !flow.connection.predicts(&segment, &group.profile) {
            return None;
        }
        let Stage::Working(session) = &mut flow.stage else {
            return None;
        };

        // A whole message, whose answer can go at once.
        if segment.flags.contains(Flags::PSH)
            && !flow.marks.contains(Marks::TOUCHED)
            && self.timeline.ending == Ending::NotYet
            && group.pacer.is_none()
            && !self.egress.is_blocked
            && (group.ready.is_empty() || self.census.established <= self.few)
            && let Some(volley) = session.plan_volley(segment.payload, &group.script)
            && flow.connection.can_volley(&segment, volley.len)
            && self.egress.reserve_one()
        {
            let visit = Visit {
                flow,
                group,
                egress: &mut self.egress,
                paths: &self.paths,
                pools: &mut self.pools,
                drops: &mut self.drops,
                now,
            };
            visit.volley(segment, volley);
            if let Some(deadline) = flow.uncovered(flow.connection.deadline(now)) {
                self.flows.arm(id, deadline);
            }
            return Some(());
        }

        let (mut reading, mut cx) = group.lend(session, &mut self.pools, &mut self.drops, now);
        let verdict = flow
            .connection
            .handle_predicted(&segment, &mut reading, &mut cx);
        let failure = reading.failure;
        flow.touch(id, &mut self.touched);
        if let Some(failure) = failure {
            self.end(id, End::Failed(failure));
        }
        if verdict == Verdict::AnswerNow {
            self.service(id, now);
        }
        Some(())
    }
}

impl<D: Device> Visit<'_, D> {
    /// Inlined after so many checks, this would be compiled as a path that is seldom reached.
    #[inline(never)]
    fn volley(self, segment: Segment, volley: Volley) {
        let Self { flow, group, .. } = self;
        if let Stage::Working(session) = &mut flow.stage {
            session.volley(volley, &mut group.script, self.now, &mut group.stats);
        }
        let mut cx = group.context(self.pools, self.drops, self.now);
        let header = flow.connection.volley(&segment, volley.len, &mut cx);
        stage(
            self.egress,
            self.paths,
            flow,
            &header,
            volley.len,
            #[inline(always)]
            |payload| group.script.fill_usual(payload),
        );
    }
}
