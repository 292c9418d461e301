//! Finds the flow of each run in a burst, or makes one for a SYN.

use std::slice::Iter;

use freshet_app::{Application, Session, with_application};
use freshet_base::machine::detour;
use freshet_base::stats::DropReason;
use freshet_wire::tunnel::Message;
use freshet_wire::{Flags, Packet, Seq};

use super::burst::{Arrival, Frames};
use super::{Active, Next};
use crate::device::{Device, Frame};
use crate::flow::{Marks, Stage};
use crate::host;
use crate::stack::{Connections, Stack};

impl<D: Device> Connections<'_, D> {
    /// Takes arrivals for as long as their flows are where they were thought to be, and are of this
    /// population, whose application is an `A`. It leaves the first that is not.
    #[inline(always)]
    fn take_runs<A: Application>(mut self, arrivals: &mut Iter<Arrival>, population: u8) {
        let mut rest = arrivals.clone();
        while let [arrival, ..] = rest.as_slice()
            && let (id, packet) = (arrival.guess, &arrival.packet)
            && let Some(mut flow) = self.flows.get_mut(id)
            && flow.population == population
            && flow.is_for(
                Marks::empty(),
                packet.tuple(),
                || packet.prefixes(),
                &self.resources.paths,
            )
        {
            if flow.stage.application::<A>().is_none() {
                detour();
                if !self.begin_session(id) {
                    break;
                }
                flow = &mut self.flows[id];
            }
            let mut it = Active {
                id,
                flow,
                population: self.population,
                resources: self.resources,
            };
            let mut next = match it.refuse_if_full::<A>(arrival) {
                Some(next) => next,
                None => it.take::<A>(arrival),
            };
            if next == Next::Reopen {
                break;
            }
            rest.next();
            if next == Next::Nothing {
                continue;
            }
            if next == Next::AwaitRun && !A::IS_ANY {
                let taken;
                (taken, next) = self.activate(id).take_sequels(arrival, rest.clone());
                rest = rest.as_slice()[taken..].iter();
            }
            self.settle(id, next);
        }
        *arrivals = rest;
    }

    /// The ACK that ends a half-open connection's handshake may bring its first data, so that is
    /// given a session. Returns whether it was half-open.
    #[inline(always)]
    fn begin_session(&mut self, id: u32) -> bool {
        let is_half_open = matches!(self.flows[id].stage, Stage::HalfOpen(_));
        if is_half_open {
            let session = Session::new(&self.population.workload, self.resources.now.micros());
            self.flows.set_stage(id, Stage::Working(session));
            if self.population.workload.tells_apart() {
                self.activate(id).tell_apart();
            }
        }
        is_half_open
    }
}

impl<D: Device> Stack<D> {
    #[inline(always)]
    pub(super) fn take_runs(&mut self, all: &[Arrival], frames: &mut Frames<D::Frame>) {
        let mut arrivals = all.iter();
        while let [arrival, ..] = arrivals.as_slice() {
            let left = arrivals.len();
            if let Some(flow) = self.flows.get_mut(arrival.guess) {
                let index = flow.population;
                let mut its = self.connections(index.into());
                with_application!(its.population.workload, A => its.call(
                    (&mut arrivals, index),
                    #[inline(always)]
                    |its, (arrivals, index)| its.take_runs::<A>(arrivals, index),
                ));
                if arrivals.len() < left {
                    continue;
                }
            }
            match arrival.packet.is_none() {
                true => self.take_unusual(frames, all.len() - left),
                false => self.take_unguessed(arrival, frames, all.len() - left),
            }
            arrivals.next();
        }
    }

    /// A frame that is not TCP's, is to be dropped, or has headers that were not predicted.
    #[cold]
    #[inline(never)]
    fn take_unusual(&mut self, frames: &mut Frames<D::Frame>, index: usize) {
        if frames.taken >> index & 1 != 0 {
            return;
        }
        if let Err(reason) = self.try_unusual(frames, index) {
            self.resources.drops[reason] += 1;
        }
    }

    fn try_unusual(
        &mut self,
        frames: &mut Frames<D::Frame>,
        index: usize,
    ) -> Result<(), DropReason> {
        let (frame, interfaces) = (&frames.all[index], frames.interfaces);
        let received = interfaces.open(frame.bytes(), frame.rx_checksum())?;
        if let Some(outer) = received.outer
            && let Message::EchoRequest(sequence) = outer.message
        {
            return host::answer_echo(self, outer.whole, &outer.packet, sequence);
        }
        let Some(mut packet) = Packet::parse(received.frame, received.filter, received.checksum)?
        else {
            return host::receive(self, frames.hand_off, &received, index);
        };
        if !interfaces.are_plain {
            interfaces.admit(&received, packet.key().addresses().0)?;
        }
        if received.met_congestion() {
            packet = packet.congested().ok_or(DropReason::Unacceptable)?;
        }
        let arrival = Arrival::new(packet, self.flows.hash(&packet.key()));
        self.take_unguessed(&arrival, frames, index);
        Ok(())
    }

    /// A segment whose flow has no session, is not where it was thought to be, or does not exist.
    #[inline(always)]
    fn take_unguessed(&mut self, arrival: &Arrival, frames: &mut Frames<D::Frame>, index: usize) {
        let mut after = None;
        let (key, paths) = (&arrival.packet.key(), &self.resources.paths);
        if let Some(id) = self.flows.find(key, arrival.hash, paths) {
            let mut its = self.connections_with(id);
            its.begin_session(id);
            let mut it = its.activate(id);
            let refused = it.refuse_if_full::<Session>(arrival);
            match refused.unwrap_or_else(
                #[inline(always)]
                || it.take_any::<Session>(arrival),
            ) {
                Next::Reopen => after = Some(self.end_time_wait(id)),
                next => return its.settle(id, next),
            }
        }
        if let Err(reason) = self.accept_or_refuse(arrival, frames, index, after) {
            self.resources.drops[reason] += 1;
        }
    }

    /// A segment for no connection of this worker's. `after` is set if its tuple has just left
    /// TIME-WAIT.
    #[inline(always)]
    fn accept_or_refuse(
        &mut self,
        arrival: &Arrival,
        frames: &mut Frames<D::Frame>,
        index: usize,
        after: Option<Seq>,
    ) -> Result<(), DropReason> {
        let key = &arrival.packet.key();
        let segment = &arrival.packet.segment().ok_or(DropReason::Malformed)?;
        let is_syn = segment.flags() & (Flags::SYN | Flags::ACK | Flags::RST) == Flags::SYN;
        if after.is_none()
            && frames
                .hand_off
                .pass_segment(index, key, is_syn, &mut self.resources)
        {
            return Ok(());
        }
        let frame = frames.all[index].bytes();
        match is_syn {
            true => self.accept((key, arrival.hash), segment, frame, after),
            false => self.refuse(key, segment, frame),
        }
    }
}
