//! UDP's way through a worker. Its flows share TCP's table, wheel, paths, queues and pacing.
//!
//! A burst's datagrams are parsed and looked up in stages, as its segments are. Each is then given to
//! its flow's application, which is polled, and writes what it sends straight into frames.

use std::mem::MaybeUninit;

use freshet_app::{Conditions, Context, DatagramApplication, Next, Outlet, Session};
use freshet_base::machine;
use freshet_base::stats::{DropReason, Failure};
use freshet_wire::icmp::Problem;
use freshet_wire::{Template, Tuple, udp};

use super::Active;
use super::burst::{Frames, MOST_FRAMES};
use super::output::{ROUND, SHORTEST_TURN};
use crate::device::{Device, Frame};
use crate::egress::Egress;
use crate::flow::{Marks, Stage};
use crate::stack::{Connections, End, Stack};
use crate::table::Hash;

/// Makes a call on whichever UDP application a flow has, and otherwise gives `$otherwise`.
macro_rules! with_datagrams {
    ($stage:expr, $it:ident => $call:expr, $otherwise:expr) => {
        match $stage {
            Stage::Sender($it) => $call,
            Stage::Receiver($it) => $call,
            Stage::Exchange($it) => $call,
            Stage::Script($it) => $call,
            _ => $otherwise,
        }
    };
}

/// A flow's way out, for one poll.
struct Wire<'a, D: Device> {
    egress: &'a mut Egress<D>,
    template: &'a Template,
    tuple: Tuple,
    label: u16,
    /// How many more of the workload's it may send.
    left: u32,
    may_start: bool,
}

impl<D: Device> Outlet for Wire<'_, D> {
    #[inline(always)]
    fn is_open(&mut self) -> bool {
        self.left > 0 && self.egress.reserve_one()
    }

    #[inline(always)]
    fn may_start(&self) -> bool {
        self.may_start
    }

    #[inline(always)]
    fn send(&mut self, len: usize, fill: impl FnOnce(&mut [u8]) -> u64) {
        if !self.egress.reserve_one() {
            return;
        }
        self.left = self.left.saturating_sub(1);
        let (template, start) = (self.template, self.template.header_len() + udp::HEADER_LEN);
        self.egress.stage(
            #[inline(always)]
            |frame, _| {
                frame.write(
                    start + len,
                    None,
                    #[inline(always)]
                    |buffer| template.write_udp(buffer, (&self.tuple, self.label), len, fill),
                )
            },
        );
    }
}

impl<D: Device> Stack<D> {
    /// Takes the UDP frames of a burst, and notes which they were. `PLAIN` is as for its other frames.
    #[inline(always)]
    pub(super) fn take_datagrams<const PLAIN: bool>(&mut self, frames: &mut Frames<D::Frame>) {
        let mut room = [const { MaybeUninit::uninit() }; MOST_FRAMES];
        let (all, interfaces, flows) = (frames.all, frames.interfaces, &self.flows);
        let hashed = |packet: udp::Packet<'_>| {
            let hash = flows.hash(&packet.key);
            flows.prefetch_bucket(hash);
            hash
        };
        let arrivals = machine::map_into(
            &mut room,
            all,
            #[inline(always)]
            |frame| {
                let it = interfaces
                    .open_as::<PLAIN>(frame.bytes(), frame.rx_checksum())
                    .ok()?;
                let parsed = udp::Packet::parse(it.frame, it.filter, it.checksum)?;
                Some(parsed.and_then(|packet| {
                    if !PLAIN {
                        interfaces.admit(&it, packet.key.addresses().0)?;
                    }
                    Ok((packet, hashed(packet)))
                }))
            },
        );
        for arrival in &*arrivals {
            if let Some(Ok((_, hash))) = *arrival {
                flows.guess(hash);
            }
        }
        for (index, arrival) in arrivals.iter().enumerate() {
            let taken = match arrival {
                Some(Ok((packet, hash))) => self.take_datagram(packet, *hash, frames, index),
                Some(Err(reason)) => Err(*reason),
                None => continue,
            };
            frames.taken |= 1 << index;
            if let Err(reason) = taken {
                self.resources.drops[reason] += 1;
            }
        }
    }

    #[inline(always)]
    fn take_datagram(
        &mut self,
        packet: &udp::Packet,
        hash: Hash,
        frames: &mut Frames<D::Frame>,
        index: usize,
    ) -> Result<(), DropReason> {
        let is_superseded = |stage: &Stage| with_datagrams!(stage, it => it.is_superseded_by(packet.payload), false);
        let id = match self
            .flows
            .find_udp(&packet.key, hash, &self.resources.paths)
        {
            Some(id) if !is_superseded(&self.flows[id].stage) => id,
            None if frames
                .hand_off
                .pass_segment(index, &packet.key, true, &mut self.resources) =>
            {
                return Ok(());
            }
            old => {
                old.inspect(|&id| self.connections_with(id).end_datagrams(id, End::Unfinished));
                self.accept_datagrams(packet, hash, frames.all[index].bytes())?
            }
        };
        let mut its = self.connections_with(id);
        let read = its.activate(id).with_context(
            #[inline(always)]
            |stage, cx| with_datagrams!(stage, it => it.on_datagram(packet.payload, cx), Ok(())),
        );
        match read {
            Ok(()) => its.poll_datagrams(id, false),
            Err(failure) => its.end_datagrams(id, End::Failed(failure)),
        }
        Ok(())
    }

    /// Lets a UDP flow act on anything but a datagram. `has_turn` is as for [`Stack::serve`].
    #[inline(never)]
    pub fn serve_datagrams(&mut self, id: u32, has_turn: bool) {
        self.connections_with(id).call(
            (id, has_turn),
            #[inline(always)]
            |mut its, (id, has_turn)| its.poll_datagrams(id, has_turn),
        );
    }

    /// An ICMP error has quoted one of its datagrams. Only a refusal ends it, as on Linux.
    pub fn take_datagram_error(&mut self, id: u32, problem: Problem) {
        let mut its = self.connections_with(id);
        its.population.stats.counters.icmp_errors += 1;
        if problem == Problem::Refused {
            its.end_datagrams(id, End::Failed(Failure::Refused));
        }
    }
}

impl<D: Device> Connections<'_, D> {
    #[inline(always)]
    fn poll_datagrams(&mut self, id: u32, has_turn: bool) {
        let deadline = match self.activate(id).poll_datagrams(has_turn) {
            Next::Turn
                if self.population.workload.has_request_rate
                    && self.activate(id).awaits_request() =>
            {
                return;
            }
            Next::Turn => return self.activate(id).queue(),
            Next::Until(tick) => tick,
            Next::Linger(tick) => {
                self.activate(id).close_datagrams(End::Completed);
                tick
            }
            Next::Ended(end) => return self.end_datagrams(id, end),
        };
        self.flows.arm_by(id, deadline);
    }

    #[inline(never)]
    pub fn end_datagrams(&mut self, id: u32, end: End) {
        self.activate(id).close_datagrams(end);
        self.free(id);
    }
}

impl<D: Device> Active<'_, D> {
    /// Makes a call on its stage, with what its application is lent.
    #[inline(always)]
    pub fn with_context<R>(&mut self, call: impl FnOnce(&mut Stage, &mut Context) -> R) -> R {
        let mut cx = Context {
            now: &self.resources.now,
            workload: &mut self.population.workload,
            stats: &mut self.population.stats,
            scratch: &mut self.resources.pools.bytes,
            side: &mut self.resources.side,
            flow: self.id,
        };
        call(&mut self.flow.stage, &mut cx)
    }

    pub fn is_expendable(&mut self) -> bool {
        self.with_context(|stage, cx| with_datagrams!(stage, it => it.is_expendable(cx), false))
    }

    /// Counts its end, unless that has been done.
    fn close_datagrams(mut self, end: End) {
        if self.flow.marks.contains(Marks::LIVE) {
            self.with_context(|stage, cx| with_datagrams!(stage, it => it.on_close(cx), ()));
            self.count_end(end);
        }
    }

    /// How many of the workload's datagrams it may send now.
    #[inline(always)]
    fn datagram_turn(&mut self, has_turn: bool) -> u32 {
        let (size, now) = (
            u32::from(self.population.workload.datagram_size),
            self.resources.now.time(),
        );
        let is_next = self.is_next(has_turn);
        if self.population.allowance(is_next, size.max(1), now) == 0 {
            return 0;
        }
        let room = self.resources.egress.room_for_new_work();
        match (size, &self.population.pacer) {
            // An answer need not wait for a turn, as an ACK does not.
            (0, None) if !has_turn && (self.resources.has_few || is_next) => SHORTEST_TURN,
            _ if !is_next && (size > 0 || !self.resources.has_few) => 0,
            (0, Some(_)) => 1,
            (_, Some(pacer)) => pacer.datagrams(size).min(room),
            (_, None) => (ROUND / (self.population.ready.len() + 1))
                .max(SHORTEST_TURN)
                .min(room),
        }
    }

    #[inline(always)]
    fn poll_datagrams(mut self, has_turn: bool) -> Next {
        if self.population.workload.names_targets() {
            let (local, remote) = self
                .resources
                .paths
                .addresses(self.flow.path, self.flow.tuple);
            (self.population.workload).set_ends(local, (remote, self.flow.tuple.remote_port));
        }
        let left = self.datagram_turn(has_turn);
        let Conditions { ending, may_start } = self.conditions::<Session>(true);
        let (flow, population, it) = (self.flow, self.population, self.resources);
        let before = population.stats.counters.datagram_bytes_sent;
        let mut outlet = Wire {
            egress: &mut it.egress,
            template: it.paths.template(flow.path),
            tuple: flow.tuple,
            label: flow.queue.label(),
            left,
            may_start,
        };
        let mut cx = Context {
            now: &it.now,
            workload: &mut population.workload,
            stats: &mut population.stats,
            scratch: &mut it.pools.bytes,
            side: &mut it.side,
            flow: self.id,
        };
        let gone = Next::Ended(End::Unfinished);
        let next =
            with_datagrams!(&mut flow.stage, its => its.poll(&mut outlet, ending, &mut cx), gone);
        if let Some((pacer, counters, requests)) = population.pacing() {
            pacer.note_sent((counters.datagram_bytes_sent - before) as u32);
            pacer.settle(counters, requests, it.now.time());
        }
        next
    }
}
