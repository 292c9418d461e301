//! The short paths for the next segment in order, on a connection that is in no trouble.

use freshet_app::{Ending, Reading, Volley};
use freshet_base::stats::Drops;
use freshet_base::timer::Time;
use freshet_tcp::{Connection, Context, Pools, Verdict};
use freshet_wire::{Flags, Segment};

use super::lifecycle::End;
use super::receive::Arrival;
use super::transmit::stage;
use super::{Device, Worker};
use crate::egress::Egress;
use crate::flow::{Flow, Marks, Stage};
use crate::group::Group;
use crate::paths::Paths;

impl<D: Device> Worker<D> {
    /// The short paths of [`Worker::take_in_full`]. `None` if the segment is not one for them.
    #[inline(always)]
    pub(super) fn take_predicted(
        &mut self,
        arrival: &Arrival,
        frame: &[u8],
        now: Time,
    ) -> Option<()> {
        let (id, located) = (arrival.guess, &arrival.located);
        let has_frame = self.egress.reserve_one();
        if arrival.v6_start != 0 || !self.flows.holds_v4(id, located.tuple) {
            return None;
        }
        if located.flags.contains(Flags::SYN) {
            return has_frame.then(|| self.take_syn_ack(arrival, frame, now))?;
        }
        let segment = Segment::parse_stamped(located.segment(frame), located.congested)?;
        let flow = &self.flows[id];
        let group = &self.groups[usize::from(flow.group)];
        if !flow.connection.predicts(&segment, &group.profile) {
            return if has_frame {
                self.take_expected(id, segment, now)
            } else {
                None
            };
        }
        let Stage::Working(session) = &flow.stage else {
            return None;
        };

        // A whole message, whose answer can go at once.
        if segment.flags.contains(Flags::PSH)
            && !flow.marks.contains(Marks::FIN_AHEAD)
            && let Some(planned) = session.plan_volley(segment.payload, &group.script)
            && flow.connection.can_volley(&segment, planned.len)
            && self.may_answer_at_once(id)
            && has_frame
        {
            let it = self.visit(id, now);
            let spare = (it.pools, it.drops);
            volley(
                it.flow,
                it.group,
                it.egress,
                it.paths,
                spare,
                now,
                (segment, planned),
            );
            if let Some(deadline) = it.flow.unarmed_deadline(now) {
                self.flows.arm(id, deadline);
            }
            return Some(());
        }

        self.read_predicted(
            id,
            now,
            #[inline(always)]
            |connection, reading, cx| connection.handle_predicted(&segment, reading, cx),
        )
    }

    /// Lets `input` give flow `id` segments that it predicts. `None` if the flow has no session.
    #[inline(always)]
    pub(super) fn read_predicted(
        &mut self,
        id: u32,
        now: Time,
        input: impl FnOnce(&mut Connection, &mut Reading, &mut Context) -> Verdict,
    ) -> Option<()> {
        let flow = &mut self.flows[id];
        let group = &mut self.groups[usize::from(flow.group)];
        let Stage::Working(session) = &mut flow.stage else {
            return None;
        };
        let (mut reading, mut cx) = group.lend(session, &mut self.pools, &mut self.drops, now);
        let verdict = input(&mut flow.connection, &mut reading, &mut cx);
        let failure = reading.failure;
        flow.touch(id, &mut self.touched);
        if let Some(failure) = failure {
            self.end(id, End::Failed(failure), now);
        }
        if verdict == Verdict::AnswerNow {
            self.service(id, now);
        }
        Some(())
    }

    /// Whether flow `id` would be allowed one segment at the end of this burst.
    #[inline(always)]
    pub(super) fn may_answer_at_once(&self, id: u32) -> bool {
        let flow = &self.flows[id];
        let group = &self.groups[usize::from(flow.group)];
        !flow.marks.contains(Marks::TOUCHED)
            && self.timeline.ending == Ending::NotYet
            && group.pacer.is_none()
            && (self.lets_one_skip_the_queue()
                || (group.ready.is_empty() && !self.egress.is_blocked))
    }
}

/// Inlined after so many checks, this would be compiled as a path that is seldom reached.
#[inline(never)]
fn volley<D: Device>(
    flow: &mut Flow,
    group: &mut Group,
    egress: &mut Egress<D>,
    paths: &Paths,
    (pools, drops): (&mut Pools, &mut Drops),
    now: Time,
    (segment, mut planned): (Segment, Volley),
) {
    if group.script.names_targets() {
        flow.aim(&mut group.script, paths);
        planned.len = group.script.usual_len();
    }
    if let Stage::Working(session) = &mut flow.stage {
        session.volley(planned, &mut group.script, now, &mut group.stats);
    }
    let mut cx = group.context(pools, drops, now);
    let header = flow.connection.volley(&segment, planned.len, &mut cx);
    stage(
        egress,
        paths,
        flow,
        &header,
        planned.len,
        #[inline(always)]
        |payload| group.script.fill_usual(payload),
    );
}
