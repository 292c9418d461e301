//! A burst of received frames, in stages, so that each stage's memory is loaded during the last.

use arrayvec::ArrayVec;
use freshet_base::machine;
use freshet_wire::{Filter, Packet};

use crate::device::{BURST, Device, Frame};
use crate::flows::Flows;
use crate::hand_off::HandOff;
use crate::host;
use crate::stack::Stack;
use crate::table::Hash;

/// The device's frames, and as many from other workers.
const MOST_FRAMES: usize = 2 * BURST;
const _: () = assert!(MOST_FRAMES <= u128::BITS as usize);

/// A segment in a burst.
pub(super) struct Arrival<'a, F> {
    pub packet: Packet<'a>,
    pub hash: Hash,
    /// The flow that it probably belongs to.
    pub guess: u32,
    pub frame: &'a F,
    /// The next arrival is for the same tuple.
    pub is_followed: bool,
}

type Arrivals<'a, F> = ArrayVec<Arrival<'a, F>, MOST_FRAMES>;

/// Which of `frames` this is.
pub(super) fn place_of<F>(frame: &F, frames: &[F]) -> usize {
    (std::ptr::from_ref(frame).addr() - frames.as_ptr().addr()) / size_of::<F>()
}

/// A worker's receiving side.
pub(crate) struct Ingress<F> {
    filter: Filter,
    frames: Vec<F>,
    pub hand_off: HandOff<F>,
}

impl<F: Frame> Ingress<F> {
    pub fn new<D: Device<Frame = F>>(stack: &Stack<D>) -> Self {
        Self {
            filter: Filter::new(&stack.link, !stack.shared.is_point_to_point()),
            frames: Vec::with_capacity(MOST_FRAMES),
            hand_off: HandOff::new(stack.shared.clone(), stack.index),
        }
    }

    /// Takes a burst through the whole pipeline. Returns how many frames there were.
    #[inline]
    pub fn receive<D: Device<Frame = F>>(&mut self, stack: &mut Stack<D>) -> usize {
        let it = &mut stack.resources;
        if self.hand_off.is_clear() {
            it.egress.device.receive(it.now.time(), &mut self.frames);
            it.counters.packets_received += self.frames.len() as u64;
        }
        self.hand_off.exchange(&mut self.frames);
        let count = self.frames.len();
        if count > 0 {
            self.take_burst(stack);
            self.hand_off.collect(&mut self.frames);
            stack.resources.egress.device.recycle(&mut self.frames);
        }
        count
    }

    #[inline]
    fn take_burst<D: Device<Frame = F>>(&mut self, stack: &mut Stack<D>) {
        let (cpu, frames, hand_off) = (stack.resources.cpu, &self.frames[..], &mut self.hand_off);
        let mut arrivals = Arrivals::new();
        let mut others = cpu.call(
            &mut arrivals,
            frames,
            &self.filter,
            &stack.flows,
            (),
            #[inline(always)]
            |arrivals, frames, filter, flows, ()| {
                let others = parse(arrivals, frames, filter);
                join(arrivals, flows);
                look_up(arrivals, flows);
                others
            },
        );
        while others != 0 {
            let index = others.trailing_zeros() as usize;
            take_other(&frames[index], index, &self.filter, stack, hand_off);
            others &= others - 1;
        }
        cpu.call(
            stack,
            &arrivals[..],
            frames,
            hand_off,
            (),
            #[inline(always)]
            |stack, arrivals, frames, hand_off, ()| stack.take_runs(arrivals, frames, hand_off),
        );
    }
}

/// Makes an arrival of each TCP segment. Returns a bit for each of the other frames.
#[inline(always)]
fn parse<'a, F: Frame>(arrivals: &mut Arrivals<'a, F>, frames: &'a [F], filter: &Filter) -> u128 {
    for frame in frames {
        let start = frame.bytes().as_ptr().addr();
        machine::prefetch_address(start);
        machine::prefetch_address(start + 64);
    }
    let mut others = 0;
    for frame in frames {
        match Packet::parse(frame.bytes(), filter, frame.rx_checksum()) {
            Ok(Some(packet)) => arrivals.push(Arrival {
                packet,
                frame,
                hash: Hash::default(),
                guess: 0,
                is_followed: false,
            }),
            _ => note_other(&mut others, place_of(frame, frames)),
        }
    }
    others
}

#[cold]
#[inline(never)]
fn note_other(others: &mut u128, index: usize) {
    *others |= 1 << index;
}

/// Joins a tuple's segments in a row into a run, and starts loading each run's bucket.
#[inline(always)]
fn join<F>(arrivals: &mut [Arrival<F>], flows: &Flows) {
    let mut last: Option<&mut Arrival<F>> = None;
    for arrival in arrivals {
        match last.filter(|it| it.packet.has_key_of(&arrival.packet)) {
            Some(last) => (last.is_followed, arrival.hash) = (true, last.hash),
            None => {
                arrival.hash = flows.hash(&arrival.packet.key());
                flows.prefetch_bucket(arrival.hash);
            }
        }
        last = Some(arrival);
    }
}

/// Starts loading each run's flow.
#[inline(always)]
fn look_up<F>(arrivals: &mut [Arrival<F>], flows: &Flows) {
    let mut arrivals = arrivals.iter_mut();
    while let Some(mut arrival) = arrivals.next() {
        let guess = flows.guess(arrival.hash);
        arrival.guess = guess;
        while arrival.is_followed
            && let Some(next) = arrivals.next()
        {
            next.guess = guess;
            arrival = next;
        }
    }
}

/// It is parsed again, so that a segment's way need keep no reason for a drop.
#[cold]
fn take_other<D: Device>(
    frame: &D::Frame,
    index: usize,
    filter: &Filter,
    stack: &mut Stack<D>,
    hand_off: &mut HandOff<D::Frame>,
) {
    let parsed = Packet::parse(frame.bytes(), filter, frame.rx_checksum());
    if let Err(reason) = parsed.and_then(|_| host::receive(stack, hand_off, frame.bytes(), index)) {
        stack.resources.drops[reason] += 1;
    }
}
