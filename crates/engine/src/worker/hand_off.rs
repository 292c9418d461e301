//! Passes frames that reached the wrong worker to the right one.

use std::collections::VecDeque;

use freshet_base::stats::DropReason;
use freshet_scenario::Role;

use super::{BURST, Device, Worker};
use crate::flows::Key;
use crate::run::Parcel;

pub(super) struct HandOff<F> {
    /// For each frame of the burst, how many other workers have looked at it.
    visits: [u8; 2 * BURST],
    /// For each frame of the burst, the worker that it is for, if that is another.
    routes: [Option<u16>; 2 * BURST],
    any_routed: bool,
    /// Parcels that their workers have had no room for. The device is not read until they have, so
    /// a slow worker is back-pressure and not loss.
    outbox: VecDeque<(u16, Parcel<F>)>,
    spare: Vec<F>,
}

impl<F> HandOff<F> {
    /// Only frames that go round every worker can fill it this far.
    const OUTBOX: usize = 8 * BURST;

    pub fn new() -> Self {
        Self {
            visits: [0; _],
            routes: [None; _],
            any_routed: false,
            outbox: VecDeque::with_capacity(Self::OUTBOX + 2 * BURST),
            spare: Vec::with_capacity(2 * BURST),
        }
    }

    #[inline]
    pub fn is_clear(&self) -> bool {
        self.outbox.is_empty()
    }

    /// Moves the frames that are for other workers out of a burst.
    #[inline]
    pub fn collect(&mut self, frames: &mut Vec<F>) {
        if !std::mem::take(&mut self.any_routed) {
            return;
        }
        for (index, frame) in frames.drain(..).enumerate() {
            match self.routes[index].take() {
                Some(worker) => self
                    .outbox
                    .push_back((worker, (frame, self.visits[index] + 1))),
                None => self.spare.push(frame),
            }
        }
        std::mem::swap(frames, &mut self.spare);
    }
}

impl<D: Device> Worker<D> {
    pub(super) fn has_hand_offs(&self) -> bool {
        !self.hand_off.is_clear() || !self.team.inboxes[self.index].is_empty()
    }

    /// Delivers the outbox, and adds this worker's inbox to the burst.
    #[inline]
    pub(super) fn exchange_parcels(&mut self) {
        let (inboxes, hand_off) = (&self.team.inboxes, &mut self.hand_off);
        if inboxes.len() == 1 {
            return;
        }
        while let Some((worker, parcel)) = hand_off.outbox.pop_front() {
            if let Err(parcel) = inboxes[usize::from(worker)].push(parcel) {
                hand_off.outbox.push_front((worker, parcel));
                break;
            }
        }
        hand_off.visits.fill(0);
        for (frame, visits) in std::iter::from_fn(|| inboxes[self.index].pop()).take(BURST) {
            hand_off.visits[self.received.len()] = visits;
            self.received.push(frame);
        }
    }

    /// Routes the burst's frame `index`, which matches no connection here, to the worker that may
    /// know it. Returns false if that is this one, or there is none.
    #[inline]
    pub(super) fn pass_to_owner(&mut self, index: usize, key: &Key, is_syn: bool) -> bool {
        let is_passed = self.team.inboxes.len() > 1 && self.route(index, key, is_syn);
        if is_passed {
            self.team.owners.note_misplaced();
        }
        is_passed
    }

    /// The same for an ICMP error, which no device steers by the tuple that it quotes.
    pub(super) fn pass_error_to_owner(&mut self, index: usize, key: &Key) -> bool {
        self.route(index, key, false)
    }

    #[inline]
    fn route(&mut self, index: usize, key: &Key, is_syn: bool) -> bool {
        let workers = self.team.inboxes.len();
        let visits = usize::from(self.hand_off.visits[index]);
        let owner = match self.role {
            Role::Client => Some(self.team.owners.of_client(key)),
            Role::Server => self.team.owners.of_server(key),
        };
        let next = match owner {
            Some(owner) => owner,
            // Its connection may be with any worker, so it goes round them once.
            None if !is_syn && visits + 1 < workers.min(u8::MAX.into()) => {
                (self.index + 1) % workers
            }
            None => self.index,
        };
        if next == self.index {
            return false;
        }
        if self.hand_off.outbox.len() >= HandOff::<D::Frame>::OUTBOX {
            self.drops[DropReason::NoBuffer] += 1;
            return true;
        }
        self.counters.packets_handed_off += u64::from(visits == 0);
        self.hand_off.routes[index] = Some(next as u16);
        self.hand_off.any_routed = true;
        true
    }
}
