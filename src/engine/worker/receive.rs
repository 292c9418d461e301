//! A burst of received frames, in stages, so that each stage's memory is loaded during the last.

use super::lifecycle::End;
use super::{Device, Worker};
use crate::engine::device::{Frame, RxChecksum};
use crate::engine::flow::{Marks, NONE, Stage};
use crate::engine::flows::Key;
use crate::engine::table::Hash;
use crate::machine;
use crate::stats::{DropReason, Failure};
use crate::tcp::{Context, Verdict};
use crate::timer::Time;
use crate::wire::{Datagram, Ethernet, Flags, Protocol, Segment, Tuple};
use crate::workload::{Reading, Session};

/// A TCP segment whose IP header has been checked.
#[derive(Debug, Clone, Copy)]
pub(super) struct Arrival {
    datagram: Datagram,
    tuple: Tuple,
    hash: Hash,
    /// The flow that it probably belongs to.
    guess: u32,
    /// Its frame's place in the burst.
    frame: u8,
    is_intact: bool,
}

#[inline(always)]
fn key_of(tuple: Tuple, datagram: &Datagram, frame: &[u8]) -> Key {
    let prefixes = || {
        (
            datagram.destination(frame).prefix(),
            datagram.source(frame).prefix(),
        )
    };
    Key {
        tuple,
        prefixes: datagram.v6.then(prefixes),
    }
}

impl<D: Device> Worker<D> {
    /// Returns how many frames there were.
    pub(super) fn receive(&mut self, now: Time) -> usize {
        if self.hand_off.is_clear() {
            self.egress.device.receive(now, &mut self.received);
            self.counters.packets_received += self.received.len() as u64;
        }
        self.exchange_parcels();
        let count = self.received.len();
        if count == 0 {
            return 0;
        }
        let mut frames = std::mem::take(&mut self.received);
        let mut arrivals = std::mem::take(&mut self.arrivals);
        for frame in &frames {
            frame.bytes().first_chunk::<66>().map(machine::prefetch);
        }
        for (index, frame) in frames.iter().enumerate() {
            match self.classify(frame.bytes(), index, now) {
                Ok(arrival) => arrivals.extend(arrival),
                Err(reason) => self.drops[reason] += 1,
            }
        }
        for arrival in &mut arrivals {
            arrival.guess = self.flows.guess(arrival.hash);
            arrival.is_intact = is_intact(&frames[usize::from(arrival.frame)], &arrival.datagram);
        }
        for arrival in &arrivals {
            if let Err(reason) = self.take(arrival, frames[usize::from(arrival.frame)].bytes(), now)
            {
                self.drops[reason] += 1;
            }
        }
        self.hand_off.collect(&mut frames);
        // Recycled first, so that the answers are written into buffers that are in the cache.
        self.egress.device.recycle(&mut frames);
        self.service_touched(now);
        arrivals.clear();
        (self.received, self.arrivals) = (frames, arrivals);
        count
    }

    /// Finds a TCP segment's tuple, and deals with every other kind of frame.
    #[inline]
    fn classify(
        &mut self,
        frame: &[u8],
        index: usize,
        now: Time,
    ) -> Result<Option<Arrival>, DropReason> {
        let ethernet = Ethernet::parse(frame).ok_or(DropReason::Malformed)?;
        let is_for_another = self.checks_destination
            && ethernet.destination != self.link.mac
            && !ethernet.destination.is_multicast();
        if is_for_another || ethernet.vlan != self.link.vlan.unwrap_or(0) {
            return Err(DropReason::NotForUs);
        }
        if ethernet.ether_type == Ethernet::ARP {
            return self.handle_arp(&frame[ethernet.len..]).map(|()| None);
        }
        let datagram = Datagram::parse(frame, &ethernet)?;
        if datagram.protocol != Protocol::TCP {
            return self
                .handle_icmp(frame, ethernet.source, &datagram, index, now)
                .map(|()| None);
        }
        let tuple = datagram.tuple(frame).ok_or(DropReason::Malformed)?;
        let hash = self.flows.hash(&key_of(tuple, &datagram, frame));
        self.flows.prefetch_bucket(hash);
        Ok(Some(Arrival {
            datagram,
            tuple,
            hash,
            guess: NONE,
            frame: index as u8,
            is_intact: false,
        }))
    }

    #[inline]
    fn take(&mut self, arrival: &Arrival, frame: &[u8], now: Time) -> Result<(), DropReason> {
        if !arrival.is_intact {
            return Err(DropReason::BadChecksum);
        }
        let datagram = &arrival.datagram;
        let segment = Segment::parse(datagram.body(frame), datagram.congested);
        let segment = segment.ok_or(DropReason::Malformed)?;
        let key = key_of(arrival.tuple, datagram, frame);
        let found = match self.flows.holds(arrival.guess, &key, &self.paths) {
            true => Some(arrival.guess),
            false => self.flows.find(&key, arrival.hash, &self.paths),
        };
        let Some(id) = found else {
            return self.take_unmatched(arrival, &key, &segment, frame, now);
        };
        match self.deliver(id, &segment, now) {
            Verdict::AnswerNow => self.service(id, now, false),
            Verdict::Taken | Verdict::Failed(_) => self.touch(id),
            Verdict::Reset => return self.send_reset(&key, &segment, frame),
            Verdict::Reopen => {
                let after = self.end_time_wait(id);
                return self.accept(&key, arrival.hash, &segment, frame, Some(after), now);
            }
        }
        Ok(())
    }

    /// Gives a segment to its connection, and notes what that changed.
    #[inline]
    fn deliver(&mut self, id: u32, segment: &Segment, now: Time) -> Verdict {
        let flow = &mut self.flows[id];
        let group = &mut self.groups[usize::from(flow.group)];
        // The ACK that ends a half-open connection's handshake may bring its first data.
        let mut fresh = None;
        let session = match &mut flow.stage {
            Stage::Working(session) => session,
            _ => fresh.insert(Session::new(&group.script, now.micros())),
        };
        let mut reading = Reading {
            session,
            script: &mut group.script,
            now,
            failure: None,
        };
        let mut cx = Context {
            now,
            profile: &group.profile,
            pools: &mut self.pools,
            stats: &mut group.stats,
            drops: &mut self.drops,
        };
        let verdict = flow
            .connection
            .handle_segment(segment, &mut reading, &mut cx);
        let failure = reading.failure;
        if flow.marks & (Marks::LIVE | Marks::ESTABLISHED) == Marks::LIVE
            && flow.connection.was_established()
        {
            self.note_established(id, fresh, now);
        }
        match (verdict, failure) {
            (_, Some(failure)) => self.end(id, End::Failed(failure)),
            (Verdict::Failed(failure), _) => self.note_failure(id, failure),
            _ => {}
        }
        verdict
    }

    fn note_failure(&mut self, id: u32, failure: Failure) {
        let flow = &self.flows[id];
        let script = &self.groups[usize::from(flow.group)].script;
        let is_a_close = failure == Failure::Reset
            && matches!(&flow.stage, Stage::Working(it) if it.expects_reset(&flow.connection, script));
        self.end(
            id,
            if is_a_close {
                End::Completed
            } else {
                End::Failed(failure)
            },
        );
    }

    /// A segment for no connection of this worker's.
    fn take_unmatched(
        &mut self,
        arrival: &Arrival,
        key: &Key,
        segment: &Segment,
        frame: &[u8],
        now: Time,
    ) -> Result<(), DropReason> {
        let is_syn = segment.flags & (Flags::SYN | Flags::ACK | Flags::RST) == Flags::SYN;
        if self.pass_to_owner(arrival.frame.into(), key, is_syn) {
            return Ok(());
        }
        if is_syn {
            return self.accept(key, arrival.hash, segment, frame, None, now);
        }
        self.refuse(key, segment, frame)
    }

    /// Leaves a flow's answer for the end of the burst, so that one serves all its segments.
    #[inline]
    pub(super) fn touch(&mut self, id: u32) {
        let marks = &mut self.flows[id].marks;
        if !marks.contains(Marks::TOUCHED) {
            *marks |= Marks::TOUCHED;
            self.touched.push(id);
        }
    }

    fn service_touched(&mut self, now: Time) {
        for index in 0..self.touched.len() {
            let id = self.touched[index];
            self.flows[id].marks -= Marks::TOUCHED;
            self.service(id, now, false);
        }
        self.touched.clear();
    }
}

#[inline]
fn is_intact(frame: &impl Frame, datagram: &Datagram) -> bool {
    let bytes = frame.bytes();
    match frame.rx_checksum() {
        RxChecksum::Good => true,
        RxChecksum::MaybePartial if datagram.has_partial_checksum(bytes) => true,
        RxChecksum::MaybePartial | RxChecksum::Unknown => datagram.has_valid_checksum(bytes),
    }
}
