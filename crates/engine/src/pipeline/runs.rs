//! Finds the flow of each run in a burst, or makes one for a SYN.

use freshet_app::{Session, with_application};
use freshet_base::stats::DropReason;
use freshet_wire::{Ethernet, Flags, Seq};

use super::burst::{Arrival, place_of};
use super::{Active, Next};
use crate::device::{Device, Frame};
use crate::flow::Stage;
use crate::hand_off::HandOff;
use crate::stack::Stack;

impl<D: Device> Stack<D> {
    #[inline(always)]
    pub(super) fn take_runs(
        &mut self,
        arrivals: &[Arrival<D::Frame>],
        frames: &[D::Frame],
        hand_off: &mut HandOff<D::Frame>,
    ) {
        let mut arrivals = arrivals.iter();
        while let Some(arrival) = arrivals.next() {
            let (id, packet) = (arrival.guess, &arrival.packet);
            if let Some(flow) = self.flows.get_mut(id)
                && flow.is_for(packet.tuple(), || packet.prefixes(), &self.resources.paths)
                && let Stage::Working(session) = flow.stage
            {
                let it = Active::new(id, flow, &mut self.populations, &mut self.resources);
                let mut next = with_application!(session, A => it.take::<A>(arrival));
                if next == Next::AwaitRun {
                    let rest = arrivals.as_slice();
                    let count;
                    (count, next) = self.activate(id).take_sequels(arrival, rest);
                    arrivals = rest[count..].iter();
                }
                if next != Next::Reopen {
                    self.settle(id, next);
                    continue;
                }
            }
            self.resources.cpu.call(
                &mut *self,
                arrival,
                frames,
                &mut *hand_off,
                (),
                #[inline(always)]
                |stack, arrival, frames, hand_off, ()| {
                    stack.take_unguessed(arrival, frames, hand_off)
                },
            );
        }
    }

    /// A segment whose flow has no session, is not where it was thought to be, or does not exist.
    #[inline(always)]
    fn take_unguessed(
        &mut self,
        arrival: &Arrival<D::Frame>,
        frames: &[D::Frame],
        hand_off: &mut HandOff<D::Frame>,
    ) {
        let mut after = None;
        if let Some(id) = self.find_flow(arrival) {
            match self.activate(id).take_any(arrival) {
                Next::Reopen => after = Some(self.end_time_wait(id)),
                next => return self.settle(id, next),
            }
        }
        if let Err(reason) = self.accept_or_refuse(arrival, frames, hand_off, after) {
            self.resources.drops[reason] += 1;
        }
    }

    /// The ACK that ends a half-open connection's handshake may bring its first data, so that is
    /// given a session.
    #[inline(always)]
    fn find_flow(&mut self, arrival: &Arrival<D::Frame>) -> Option<u32> {
        let id = (self.flows).find(&arrival.packet.key(), arrival.hash, &self.resources.paths)?;
        if let Stage::HalfOpen(_) = self.flows[id].stage {
            let it = self.activate(id);
            let session = Session::new(&it.population.workload, it.resources.now.micros());
            self.flows.set_stage(id, Stage::Working(session));
        }
        Some(id)
    }

    /// A segment for no connection of this worker's. `after` is set if its tuple has just left
    /// TIME-WAIT.
    #[inline(always)]
    fn accept_or_refuse(
        &mut self,
        arrival: &Arrival<D::Frame>,
        frames: &[D::Frame],
        hand_off: &mut HandOff<D::Frame>,
        after: Option<Seq>,
    ) -> Result<(), DropReason> {
        let key = &arrival.packet.key();
        let segment = &arrival.packet.segment().ok_or(DropReason::Malformed)?;
        let is_syn = segment.flags() & (Flags::SYN | Flags::ACK | Flags::RST) == Flags::SYN;
        if after.is_none()
            && hand_off.pass_segment(
                place_of(arrival.frame, frames),
                key,
                is_syn,
                &mut self.resources,
            )
        {
            return Ok(());
        }
        let sender = Ethernet::parse(arrival.frame.bytes())
            .ok_or(DropReason::Malformed)?
            .source;
        match is_syn {
            true => self.accept((key, arrival.hash), segment, sender, after),
            false => self.refuse(key, segment, sender),
        }
    }
}
