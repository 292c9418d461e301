//! The short path for the segments that open and close a connection, each answered as it is read.
//! A frame must have been reserved for the answer.

use freshet_app::{Cue, Ending, Reading, Session};
use freshet_base::stats::{Drops, Failure};
use freshet_base::timer::Time;
use freshet_tcp::{Connection, Context, Pools, State};
use freshet_wire::{Flags, Segment};

use super::lifecycle::End;
use super::receive::Arrival;
use super::transmit::Visit;
use super::{Device, Worker};
use crate::egress::Egress;
use crate::flow::{Flow, Marks, Stage};
use crate::group::Group;
use crate::paths::Paths;

impl<D: Device> Worker<D> {
    /// `None` if the segment, which is for flow `id`, is not one for this path.
    #[inline(always)]
    pub(super) fn take_expected(&mut self, id: u32, segment: Segment, now: Time) -> Option<()> {
        let flow = &self.flows[id];
        let group = &self.groups[usize::from(flow.group)];
        // More of a message, or the peer's close, would change the answer.
        let is_last = segment.flags.contains(Flags::FIN)
            || (!flow.marks.contains(Marks::FIN_AHEAD)
                && (segment.payload.is_empty() || segment.flags.contains(Flags::PSH)));
        if !is_last || !flow.connection.expects(&segment, &group.profile) {
            return None;
        }
        self.exchange(
            id,
            now,
            #[inline(always)]
            move |connection, reading, cx| connection.handle_expected(&segment, reading, cx),
        )
    }

    /// The same, for a segment with SYN set.
    #[inline(never)]
    pub(super) fn take_syn_ack(
        &mut self,
        arrival: &Arrival,
        frame: &[u8],
        now: Time,
    ) -> Option<()> {
        let segment = Segment::parse(arrival.located.segment(frame), false)?;
        let flow = &self.flows[arrival.guess];
        if flow.marks.contains(Marks::FIN_AHEAD) || !flow.connection.expects_syn_ack(&segment) {
            return None;
        }
        self.exchange(
            arrival.guess,
            now,
            #[inline(always)]
            move |connection, _, cx| connection.handle_syn_ack(&segment, cx),
        )
    }

    /// Lets `input` give flow `id` its segment, and the flow answer. If the flow is still in its
    /// handshake, that segment ends it. `None`, with nothing done, if the answer has to wait.
    #[inline(always)]
    fn exchange(
        &mut self,
        id: u32,
        now: Time,
        input: impl FnOnce(&mut Connection, &mut Reading, &mut Context),
    ) -> Option<()> {
        if !self.may_answer_at_once(id) {
            return None;
        }
        let flow = &mut self.flows[id];
        let script = &self.groups[usize::from(flow.group)].script;
        if script.verifies() {
            return None;
        }
        if !flow.marks.contains(Marks::ESTABLISHED) {
            if self
                .paths
                .mtu_to(flow.path, flow.tuple.remote, now)
                .is_some()
            {
                return None;
            }
            let is_passive = flow.connection.state() == State::SynReceived;
            if is_passive && !matches!(flow.stage, Stage::Working(_)) {
                let session = Session::new(script, now.micros());
                self.flows.set_stage(id, Stage::Working(session));
            }
            self.count_established(id, now);
        }
        let Visit {
            flow,
            group,
            egress,
            paths,
            pools,
            drops,
            ..
        } = self.visit(id, now);
        flow.marks -= Marks::FIN_AHEAD;
        flow.aim(&mut group.script, paths);
        match read_and_answer(flow, group, egress, paths, (pools, drops), now, input) {
            Ok(()) if flow.connection.has_output() => self.touch(id),
            Ok(()) => self.settle(id, now),
            Err(failure) => {
                self.end(id, End::Failed(failure), now);
                self.touch(id);
            }
        }
        Some(())
    }
}

/// The references are arguments, and not a [`Visit`], because only so does the compiler know that
/// none overlaps another, and keep the connection in registers.
#[inline(never)]
fn read_and_answer<D: Device>(
    flow: &mut Flow,
    group: &mut Group,
    egress: &mut Egress<D>,
    paths: &Paths,
    (pools, drops): (&mut Pools, &mut Drops),
    now: Time,
    input: impl FnOnce(&mut Connection, &mut Reading, &mut Context),
) -> Result<(), Failure> {
    let Stage::Working(session) = &mut flow.stage else {
        unreachable!("an established connection has a session");
    };
    let (mut reading, mut cx) = group.lend(session, pools, drops, now);
    input(&mut flow.connection, &mut reading, &mut cx);
    reading.failure.map_or(Ok(()), Err)?;
    let cue = Cue {
        now,
        ending: Ending::NotYet,
        may_start: true,
    };
    session.drive(
        &mut flow.connection,
        &mut group.script,
        cue,
        &mut group.stats,
    )?;
    if flow.connection.has_output()
        && let Some(timestamps) = flow
            .connection
            .timestamps(&group.context(pools, drops, now))
    {
        let mut visit = Visit {
            flow,
            group,
            egress,
            paths,
            pools,
            drops,
            now,
        };
        visit.send_single(true, timestamps.words());
    }
    Ok(())
}
