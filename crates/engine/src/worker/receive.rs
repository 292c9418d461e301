//! A burst of received frames, in stages, so that each stage's memory is loaded during the last.

use freshet_app::Session;
use freshet_base::machine;
use freshet_base::stats::{DropReason, Failure};
use freshet_base::timer::Time;
use freshet_tcp::{State, Verdict};
use freshet_wire::{Datagram, Ethernet, Flags, Located, Protocol, Segment, Tuple};

use super::lifecycle::End;
use super::{Device, Worker};
use crate::device::{Frame, RxChecksum};
use crate::flow::{Marks, NONE, Stage};
use crate::flows::Key;
use crate::table::Hash;

/// A TCP segment whose checksums are sound.
#[derive(Debug, Clone, Copy)]
pub(super) struct Arrival {
    pub located: Located,
    pub hash: Hash,
    /// The flow that it probably belongs to.
    pub guess: u32,
    /// Its frame's place in the burst.
    pub frame: u8,
    /// How many of the next frames are its [train](super::train). They have no arrival of their own.
    pub followers: u8,
    /// Where its IPv6 header starts, or zero for IPv4.
    pub v6_start: u8,
}

impl Arrival {
    #[inline(always)]
    fn key(&self, frame: &[u8]) -> Key {
        Key {
            tuple: Tuple::from_words(self.located.tuple),
            prefixes: (self.v6_start != 0)
                .then(|| Datagram::prefixes_v6(frame, self.v6_start.into())),
        }
    }
}

impl<D: Device> Worker<D> {
    /// Returns how many frames there were.
    #[inline]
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
        self.sort(&frames, now);
        let mut arrivals = std::mem::take(&mut self.arrivals);
        self.take_all(&arrivals, &frames, now);
        self.hand_off.collect(&mut frames);
        // Recycled first, so that the answers are written into buffers that are in the cache.
        self.egress.device.recycle(&mut frames);
        self.service_touched(now);
        arrivals.clear();
        (self.received, self.arrivals) = (frames, arrivals);
        count
    }

    /// Makes an arrival of each TCP segment, and deals with every other kind of frame.
    #[inline(never)]
    fn sort(&mut self, frames: &[D::Frame], now: Time) {
        machine::accelerated(
            #[inline(always)]
            move || self.sort_each(frames, now),
        );
    }

    #[inline(always)]
    fn sort_each(&mut self, frames: &[D::Frame], now: Time) {
        for frame in frames {
            frame
                .bytes()
                .first_chunk::<{ 64 + 1 }>()
                .map(machine::prefetch);
        }
        let sieve = self.sieve;
        for (index, frame) in frames.iter().enumerate() {
            let is_vouched_for = frame.rx_checksum() == RxChecksum::Good;
            match sieve.sift(frame.bytes(), is_vouched_for) {
                Some(located) if self.joins_train(&located, index) => {}
                Some(located) => self.expect(located, 0, frame.bytes(), index),
                None => {
                    if let Err(reason) = self.sort_other(frame, index, now) {
                        self.drops[reason] += 1;
                    }
                }
            }
        }
        for arrival in &mut self.arrivals {
            arrival.guess = self.flows.guess(arrival.hash);
            // Whatever comes before the peer's close must not be answered as if there were none.
            let flags = arrival.located.flags;
            if flags.intersects(Flags::FIN | Flags::RST) && arrival.guess != NONE {
                let flow = &mut self.flows[arrival.guess];
                match flags.contains(Flags::RST) {
                    true => flow.touch(arrival.guess, &mut self.touched),
                    false => flow.marks |= Marks::FIN_AHEAD,
                }
            }
        }
    }

    #[inline(never)]
    fn sort_other(&mut self, buffer: &D::Frame, index: usize, now: Time) -> Result<(), DropReason> {
        let frame = buffer.bytes();
        let ethernet = Ethernet::parse(frame).ok_or(DropReason::Malformed)?;
        let is_for_another = self.checks_destination
            && ethernet.destination != self.link.mac
            && !ethernet.destination.is_multicast();
        if is_for_another || ethernet.vlan != self.link.vlan.unwrap_or(0) {
            return Err(DropReason::NotForUs);
        }
        if ethernet.ether_type == Ethernet::ARP {
            return self.handle_arp(&frame[ethernet.len..]);
        }
        let datagram = Datagram::parse(frame, &ethernet)?;
        if datagram.protocol != Protocol::TCP {
            return self.handle_icmp(frame, ethernet.source, datagram, index, now);
        }
        let located = datagram.locate(frame).ok_or(DropReason::Malformed)?;
        if !is_intact(buffer, &datagram) {
            return Err(DropReason::BadChecksum);
        }
        let v6_start = if datagram.v6 { ethernet.len as u8 } else { 0 };
        self.expect(located, v6_start, frame, index);
        Ok(())
    }

    /// Notes an arrival, and starts loading its bucket.
    #[inline(always)]
    fn expect(&mut self, located: Located, v6_start: u8, frame: &[u8], index: usize) {
        let mut arrival = Arrival {
            located,
            hash: Hash::default(),
            guess: NONE,
            frame: index as u8,
            followers: 0,
            v6_start,
        };
        arrival.hash = self.flows.hash(&arrival.key(frame));
        self.flows.prefetch_bucket(arrival.hash);
        self.arrivals.push(arrival);
    }

    #[inline(never)]
    fn take_all(&mut self, arrivals: &[Arrival], frames: &[D::Frame], now: Time) {
        machine::accelerated(
            #[inline(always)]
            move || {
                for arrival in arrivals {
                    let frame = frames[usize::from(arrival.frame)].bytes();
                    if self.take_predicted(arrival, frame, now).is_none() {
                        self.take_in_full(arrival, frame, now);
                    }
                    if arrival.followers > 0 {
                        self.take_train(arrival, frames, now);
                    }
                }
            },
        );
    }

    #[inline(never)]
    pub(super) fn take_in_full(&mut self, arrival: &Arrival, frame: &[u8], now: Time) {
        if let Err(reason) = self.take(arrival, frame, now) {
            self.drops[reason] += 1;
        }
    }

    #[inline(always)]
    fn take(&mut self, arrival: &Arrival, frame: &[u8], now: Time) -> Result<(), DropReason> {
        let located = &arrival.located;
        let segment = Segment::parse(located.segment(frame), located.congested);
        let segment = segment.ok_or(DropReason::Malformed)?;
        let found = match arrival.v6_start == 0 && self.flows.holds_v4(arrival.guess, located.tuple)
        {
            true => Some(arrival.guess),
            false => self.find(arrival, frame),
        };
        let is_syn = segment.flags.contains(Flags::SYN);
        let Some(id) = found.filter(|&id| !is_syn || self.keeps_its_tuple(id, now)) else {
            return self.take_unmatched(arrival, &segment, frame, now);
        };
        match self.deliver(id, &segment, now) {
            Verdict::Taken => Ok(()),
            verdict => self.obey(verdict, id, arrival, &segment, frame, now),
        }
    }

    /// A connection that closed earlier in this burst leaves now, so that a SYN may have its tuple.
    #[inline(always)]
    fn keeps_its_tuple(&mut self, id: u32, now: Time) -> bool {
        if self.flows[id].connection.state() == State::Closed {
            self.service(id, now);
        }
        self.flows[id].marks.contains(Marks::IN_TABLE)
    }

    #[inline(never)]
    fn find(&self, arrival: &Arrival, frame: &[u8]) -> Option<u32> {
        self.flows
            .find(&arrival.key(frame), arrival.hash, &self.paths)
    }

    #[inline(never)]
    fn obey(
        &mut self,
        verdict: Verdict,
        id: u32,
        arrival: &Arrival,
        segment: &Segment,
        frame: &[u8],
        now: Time,
    ) -> Result<(), DropReason> {
        match verdict {
            Verdict::Taken => {}
            Verdict::AnswerNow => self.service(id, now),
            Verdict::Failed(failure) => self.note_failure(id, failure, now),
            // TCP has counted the drop, whether or not there is a buffer for the reset.
            Verdict::Reset => _ = self.send_reset(&arrival.key(frame), segment, frame),
            Verdict::Reopen => {
                let after = Some(self.end_time_wait(id));
                return self.accept(
                    &arrival.key(frame),
                    arrival.hash,
                    segment,
                    frame,
                    after,
                    now,
                );
            }
        }
        Ok(())
    }

    /// Gives a segment to its connection, and notes what that changed.
    #[inline(always)]
    fn deliver(&mut self, id: u32, segment: &Segment, now: Time) -> Verdict {
        let flow = &mut self.flows[id];
        flow.touch(id, &mut self.touched);
        let group = &mut self.groups[usize::from(flow.group)];
        // The ACK that ends a half-open connection's handshake may bring its first data.
        let mut fresh = None;
        let session = match &mut flow.stage {
            Stage::Working(session) => session,
            _ => fresh.insert(Session::new(&group.script, now.micros())),
        };
        let (mut reading, mut cx) = group.lend(session, &mut self.pools, &mut self.drops, now);
        let verdict = flow
            .connection
            .handle_segment(segment, &mut reading, &mut cx);
        let failure = reading.failure;
        if flow.marks & (Marks::LIVE | Marks::ESTABLISHED) == Marks::LIVE
            && flow.connection.was_established()
        {
            self.note_established(id, fresh, now);
        }
        if let Some(failure) = failure {
            self.end(id, End::Failed(failure), now);
        }
        verdict
    }

    #[cold]
    fn note_failure(&mut self, id: u32, failure: Failure, now: Time) {
        let flow = &self.flows[id];
        let script = &self.groups[usize::from(flow.group)].script;
        let is_a_close = failure == Failure::Reset
            && matches!(&flow.stage, Stage::Working(it) if it.expects_reset(&flow.connection, script));
        let end = match is_a_close {
            true => End::Completed,
            false => End::Failed(failure),
        };
        self.end(id, end, now);
    }

    /// A segment for no connection of this worker's.
    #[inline(never)]
    fn take_unmatched(
        &mut self,
        arrival: &Arrival,
        segment: &Segment,
        frame: &[u8],
        now: Time,
    ) -> Result<(), DropReason> {
        let key = &arrival.key(frame);
        let is_syn = segment.flags & (Flags::SYN | Flags::ACK | Flags::RST) == Flags::SYN;
        if self.pass_to_owner(arrival.frame.into(), key, is_syn) {
            return Ok(());
        }
        if is_syn {
            return self.accept(key, arrival.hash, segment, frame, None, now);
        }
        self.refuse(key, segment, frame)
    }

    #[inline]
    pub(super) fn touch(&mut self, id: u32) {
        self.flows[id].touch(id, &mut self.touched);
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
