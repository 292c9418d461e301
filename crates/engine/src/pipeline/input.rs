//! A flow takes a segment: TCP first, and then its application, if there is data.

use std::slice::Iter;

use freshet_app::{Application, Ending, LONGEST_PIECE, Session};
use freshet_base::machine::{detour, rarely};
use freshet_base::stats::{DropReason, Failure};
use freshet_tcp::{Held, Input, State, Verdict};

use super::burst::Arrival;
use super::{Active, Next};
use crate::device::Device;
use crate::flow::Marks;

impl<D: Device> Active<'_, D> {
    /// Takes a segment for a flow whose application is an `A`.
    #[inline(always)]
    pub(super) fn take<A: Application>(mut self, arrival: &Arrival) -> Next {
        if self.flow.connection.state() != State::Established {
            rarely();
            return self.take_any::<A>(arrival);
        }
        let (connection, profile) = (&self.flow.connection, &self.population.profile);
        let predict = |segment| Some((segment, connection.predict(&segment, profile)?));
        let Some((segment, predicted)) = arrival.packet.segment().and_then(predict) else {
            detour();
            return self.take_any::<A>(arrival);
        };
        self.flow.marks |= Marks::HEARD;
        let input = self.with_tcp(
            #[inline(always)]
            |connection, cx| connection.handle_predicted(&segment, predicted, cx),
        );
        if let Err(failure) = self.deliver::<A>(input.data) {
            self.copy().fail(failure);
            return self.serve(false);
        }
        if arrival.is_followed && input.verdict == Verdict::Taken {
            return match input.data.is_empty() || !self.population.profile.config.stretch_acks {
                true => Next::Nothing,
                false => Next::AwaitRun,
            };
        }
        // These call for code that the rest is shorter without.
        if self.flow.connection.is_closed_there()
            || self.resources.ending != Ending::NotYet
            || self.flow.queue.is_borrowed()
            || self.population.workload.names_targets()
        {
            detour();
            return self.serve(false);
        }
        self.answer::<A>(false)
    }

    /// Takes as one, as GRO does, the segments that follow the predicted one in `first` and differ
    /// from it only in their place in the stream. They have bytes that its application would only
    /// count, and none needs an ACK of its own. Returns how many of `rest` that was.
    #[inline(always)]
    pub(super) fn take_sequels(self, first: &Arrival, rest: Iter<Arrival>) -> (usize, Next) {
        self.call(
            (first, rest),
            #[inline(always)]
            |it, (first, rest)| it.take_sequels_here(first, rest),
        )
    }

    #[inline(always)]
    fn take_sequels_here(mut self, first: &Arrival, rest: Iter<Arrival>) -> (usize, Next) {
        let Some(segment) = first.packet.segment() else {
            return (0, Next::Nothing);
        };
        let (len, opaque) = (segment.payload.len() as u32, self.opaque());
        let (mut last, mut count, mut total) = (first, 0, 0);
        for next in rest {
            let is_sequel =
                last.is_followed && next.packet.is_sequel_of(&first.packet, total + len);
            if !is_sequel || u64::from(total + len) >= opaque {
                break;
            }
            (last, count, total) = (next, count + 1, total + len);
        }
        if count == 0 {
            return (0, Next::Nothing);
        }
        self.with_tcp(|connection, cx| connection.handle_sequels(total, segment.seq() + total, cx));
        match self.skip(total) {
            Ok(()) if last.is_followed => return (count, Next::Nothing),
            Ok(()) => {}
            Err(failure) => self.copy().fail(failure),
        }
        (count, self.serve(false))
    }

    /// How many of the stream's next bytes its application would only count.
    #[inline(always)]
    fn opaque(&self) -> u64 {
        let session = self
            .flow
            .stage
            .session()
            .filter(|_| !self.population.workload.verifies());
        session.map_or(0, Session::opaque)
    }

    /// Stands for delivering bytes that are opaque.
    #[inline(always)]
    fn skip(&mut self, len: u32) -> Result<(), Failure> {
        let read = self.with_application(|it: &mut Session, _, cx| it.on_skipped(len, cx));
        read.unwrap_or(Ok(()))
    }

    /// Takes any segment.
    #[inline(always)]
    pub(super) fn take_any<A: Application>(self, arrival: &Arrival) -> Next {
        self.call(
            arrival,
            #[inline(always)]
            |mut it, arrival| match it.input::<A>(arrival) {
                Verdict::Reopen => Next::Reopen,
                verdict if it.may_wait(arrival, verdict) => Next::Nothing,
                _ => it.answer::<A>(false),
            },
        )
    }

    /// A flow answers once, after the last segment of its run, unless TCP cannot wait. One that has
    /// closed leaves at once, so that a SYN may have its tuple.
    #[inline(always)]
    fn may_wait(&self, arrival: &Arrival, verdict: Verdict) -> bool {
        arrival.is_followed
            && verdict == Verdict::Taken
            && !matches!(
                self.flow.connection.state(),
                State::Closed | State::TimeWait
            )
    }

    /// Does all that the verdict calls for, but to answer or to make way.
    #[inline(always)]
    fn input<A: Application>(&mut self, arrival: &Arrival) -> Verdict {
        let Some(segment) = arrival.packet.segment() else {
            self.resources.drops[DropReason::Malformed] += 1;
            return Verdict::Taken;
        };
        self.flow.marks |= Marks::HEARD;
        let input = self.with_tcp(
            #[inline(always)]
            |connection, cx| connection.handle_transition(&segment, cx),
        );
        let Some(input) = input else {
            detour();
            return self.copy().input_any(arrival);
        };
        self.use_input::<A>(arrival, input)
    }

    #[inline(never)]
    fn input_any(mut self, arrival: &Arrival) -> Verdict {
        let Some(segment) = arrival.packet.segment() else {
            return Verdict::Taken;
        };
        let opaque = self.opaque();
        let input = self.with_tcp(|connection, cx| connection.handle_segment(&segment, opaque, cx));
        self.use_input::<Session>(arrival, input)
    }

    #[inline(always)]
    fn use_input<A: Application>(&mut self, arrival: &Arrival, input: Input) -> Verdict {
        self.count_if_established::<A>();
        let mut read = self.deliver::<A>(input.data);
        if read.is_ok()
            && self.with_tcp(
                #[inline(always)]
                |connection, cx| connection.may_hold_data(cx),
            )
        {
            read = self.copy().deliver_held();
        }
        match (input.verdict, read) {
            (Verdict::Failed(failure), _) | (_, Err(failure)) => self.copy().fail(failure),
            (Verdict::Reset, _) => self.copy().send_reset(arrival),
            _ => {}
        }
        input.verdict
    }

    #[cold]
    #[inline(never)]
    fn send_reset(self, arrival: &Arrival) {
        let template = *self.resources.paths.template(self.flow.path);
        if let Some(segment) = arrival.packet.segment() {
            // TCP has counted the drop, whether or not there is a buffer for the reset.
            _ = (self.resources).send_reset(&template, &self.flow.tuple, &segment);
        }
    }

    #[inline(always)]
    fn deliver<A: Application>(&mut self, data: &[u8]) -> Result<(), Failure> {
        if data.is_empty() {
            return Ok(());
        }
        if self.has_tls::<A>() {
            return self.deliver_ciphertext(data);
        }
        if A::MAY_FALL_BEHIND && data.len() > LONGEST_PIECE {
            return self.copy().deliver_in_pieces(data);
        }
        let read = self.with_application(
            #[inline(always)]
            |it: &mut A, _, cx| it.on_data(data, cx).map(|()| it.is_behind()),
        );
        if read.transpose()? == Some(true) {
            self.copy().catch_up();
        }
        Ok(())
    }

    /// A peer's offload may give a virtual link segments of 64 KiB.
    #[cold]
    #[inline(never)]
    fn deliver_in_pieces(mut self, data: &[u8]) -> Result<(), Failure> {
        data.chunks(LONGEST_PIECE)
            .try_for_each(|piece| self.deliver::<Session>(piece))
    }

    /// What was waiting above a gap that is now filled.
    #[cold]
    #[inline(never)]
    fn deliver_held(mut self) -> Result<(), Failure> {
        let mut buffer = [0; 2048];
        while let Some(held) = self.with_tcp(|connection, cx| connection.read_held(&mut buffer, cx))
        {
            match held {
                Held::Bytes(bytes) => self.deliver::<Session>(bytes)?,
                Held::Counted(len) => self.skip(len)?,
            }
        }
        Ok(())
    }
}
