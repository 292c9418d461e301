//! The short path for a train: frames in a row that are from the middle of one connection's stream.
//!
//! Each has its checksums checked like any other. Their connection is looked up once, and those whose
//! headers differ only in their place in the stream are taken in one step.

use freshet_app::Reading;
use freshet_base::machine;
use freshet_base::timer::Time;
use freshet_tcp::{Connection, Context, Reader, Verdict};
use freshet_wire::{Flags, Located, Segment};

use super::receive::Arrival;
use super::{Device, Worker};
use crate::device::Frame;

impl<D: Device> Worker<D> {
    /// Adds the plain frame at `index` in the burst to the last arrival's train, if it belongs there.
    #[inline(always)]
    pub(super) fn joins_train(&mut self, located: &Located, index: usize) -> bool {
        if located.flags != Flags::ACK {
            return false;
        }
        let leader = self.arrivals.last_mut().filter(|it| {
            it.located == *located
                && it.v6_start == 0
                && usize::from(it.frame) + usize::from(it.followers) + 1 == index
        });
        leader.map(|it| it.followers += 1).is_some()
    }

    /// Takes the frames that follow `leader`.
    #[inline(never)]
    pub(super) fn take_train(&mut self, leader: &Arrival, frames: &[D::Frame], now: Time) {
        let (id, located) = (leader.guess, &leader.located);
        let mut next = usize::from(leader.frame) + 1;
        let end = next + usize::from(leader.followers);
        while next < end {
            let mut taken = 0;
            if self.flows.holds_v4(id, located.tuple) {
                self.read_predicted(id, now, |connection, reading, cx| {
                    let verdict;
                    (taken, verdict) = machine::accelerated(
                        #[inline(always)]
                        || read(connection, reading, cx, located, &frames[next..end]),
                    );
                    verdict
                });
            }
            if taken == 0 {
                let frame = next as u8;
                self.take_in_full(&Arrival { frame, ..*leader }, frames[next].bytes(), now);
            }
            next += taken.max(1);
        }
    }
}

/// Stops before a segment that is not predicted, and after one that needs an answer or fails.
/// Returns how many it took.
#[inline(always)]
fn read(
    connection: &mut Connection,
    reading: &mut Reading,
    cx: &mut Context,
    located: &Located,
    frames: &[impl Frame],
) -> (usize, Verdict) {
    let mut taken = 0;
    while let Some((frame, later)) = frames[taken..].split_first() {
        let bytes = located.segment(frame.bytes());
        let segment = Segment::parse_stamped(bytes, located.congested);
        let Some(segment) = segment.filter(|it| connection.predicts(it, cx.profile)) else {
            break;
        };
        let verdict = connection.handle_predicted(&segment, reading, cx);
        taken += 1;
        let len = segment.payload.len() as u32;
        // Without stretch ACKs, every second segment has an answer of its own.
        if len > 0 && cx.profile.config.stretch_acks && reading.failure.is_none() {
            let opaque = reading.opaque();
            let sequels = later.iter().zip(1..).take_while(|&(next, place)| {
                u64::from(place * len) < opaque
                    && Segment::is_sequel(bytes, located.segment(next.bytes()), place * len)
            });
            if let count @ 1.. = sequels.count() {
                connection.handle_sequels(count as u32, len, reading, cx);
                taken += count;
            }
        }
        if verdict != Verdict::Taken || reading.failure.is_some() {
            return (taken, verdict);
        }
    }
    (taken, Verdict::Taken)
}
