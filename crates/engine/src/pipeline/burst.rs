//! A burst of received frames, in stages, so that each stage's memory is loaded during the last.

use std::mem::MaybeUninit;
use std::sync::Arc;

use freshet_base::machine::{self, Cpu, detour};
use freshet_wire::Packet;

use crate::device::{BURST, DRIVER_BURST, Device, Frame};
use crate::flow::NONE;
use crate::flows::Flows;
use crate::hand_off::HandOff;
use crate::interfaces::Interfaces;
use crate::stack::Stack;
use crate::table::Hash;

/// The device's frames, and as many from other workers.
pub(super) const MOST_FRAMES: usize = 2 * BURST;

/// What a frame in a burst holds.
#[derive(Clone, Copy)]
pub(super) struct Arrival<'a> {
    /// [`Packet::NONE`] unless the frame is a usual one.
    pub packet: Packet<'a>,
    pub hash: Hash,
    /// The flow that it probably belongs to.
    pub guess: u32,
    /// The next arrival is for the same tuple.
    pub is_followed: bool,
}

impl<'a> Arrival<'a> {
    #[inline(always)]
    pub fn new(packet: Packet<'a>, hash: Hash) -> Self {
        Self {
            packet,
            hash,
            guess: NONE,
            is_followed: false,
        }
    }
}

/// The frames of a burst, for those arrivals that need more of theirs than its packet.
pub(super) struct Frames<'a, F> {
    pub all: &'a [F],
    pub interfaces: &'a Interfaces,
    pub hand_off: &'a mut HandOff<F>,
    /// A bit for each that has been taken as UDP.
    pub taken: u128,
}

/// A worker's receiving side.
pub(crate) struct Ingress<F> {
    interfaces: Arc<Interfaces>,
    frames: Vec<F>,
    pub hand_off: HandOff<F>,
}

impl<F: Frame> Ingress<F> {
    pub fn new<D: Device<Frame = F>>(stack: &Stack<D>) -> Self {
        Self {
            interfaces: stack.interfaces.clone(),
            frames: Vec::with_capacity(MOST_FRAMES),
            hand_off: HandOff::new(stack.shared.clone(), stack.index),
        }
    }

    /// Takes a burst through the whole pipeline. Returns how many frames there were.
    #[inline]
    pub fn receive<D: Device<Frame = F>>(&mut self, stack: &mut Stack<D>) -> usize {
        let it = &mut stack.resources;
        if self.hand_off.is_clear() {
            // A backlog shows as a full burst, for which some drivers have to be asked twice.
            for _ in 0..BURST / DRIVER_BURST {
                it.egress.device.receive(it.now.time(), &mut self.frames);
                if self.frames.len() != DRIVER_BURST {
                    break;
                }
            }
            it.counters.packets_received += self.frames.len() as u64;
            let lengths = self.frames.iter().map(|it| it.bytes().len() as u64);
            it.counters.packets_received_bytes += lengths.sum::<u64>();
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
        let (cpu, all, interfaces) = (stack.resources.cpu, &self.frames[..], &*self.interfaces);
        let frames = &mut Frames {
            all,
            interfaces,
            hand_off: &mut self.hand_off,
            taken: 0,
        };
        if stack.has_udp {
            cpu.call(
                &mut *stack,
                &mut *frames,
                (),
                (),
                (),
                #[inline(always)]
                |stack, frames, (), (), ()| match frames.interfaces.are_plain {
                    true => stack.take_datagrams::<true>(frames),
                    false => stack.take_datagrams::<false>(frames),
                },
            );
            if frames.taken.count_ones() as usize == all.len() {
                return;
            }
        }
        let mut room = [const { MaybeUninit::uninit() }; MOST_FRAMES];
        let burst = (all, interfaces, &stack.flows);
        let arrivals = match (interfaces.are_plain, &interfaces.predictor) {
            (true, _) => parse_all(
                cpu,
                &mut room,
                burst,
                #[inline(always)]
                |frame, interfaces, flows| parse::<true>(frame, interfaces, flows),
            ),
            (false, None) => parse_all(
                cpu,
                &mut room,
                burst,
                #[inline(always)]
                |frame, interfaces, flows| parse::<false>(frame, interfaces, flows),
            ),
            (false, Some(_)) => parse_all(
                cpu,
                &mut room,
                burst,
                #[inline(always)]
                |frame, interfaces, flows| parse_tunnelled(frame, interfaces, flows),
            ),
        };
        if stack.resources.tls.is_some() {
            stack.prefetch_tls(arrivals);
        }

        cpu.call(
            stack,
            arrivals,
            frames,
            (),
            (),
            #[inline(always)]
            |stack, arrivals, frames, (), ()| stack.take_runs(arrivals, frames),
        );
    }
}

#[inline(always)]
fn parse_all<'a, 'b, F>(
    cpu: Cpu,
    room: &'b mut [MaybeUninit<Arrival<'a>>; MOST_FRAMES],
    (frames, interfaces, flows): (&'a [F], &'a Interfaces, &Flows),
    parse: impl Fn(&'a F, &'a Interfaces, &Flows) -> Option<Arrival<'a>>,
) -> &'b [Arrival<'a>] {
    cpu.call(
        room,
        frames,
        interfaces,
        flows,
        (),
        #[inline(always)]
        |room, frames, interfaces, flows, ()| {
            let arrivals = machine::map_into(
                room,
                frames,
                #[inline(always)]
                |frame| {
                    parse(frame, interfaces, flows).unwrap_or_else(|| {
                        detour();
                        Arrival::new(Packet::NONE, Hash::default())
                    })
                },
            );
            look_up(arrivals, flows);
            &*arrivals
        },
    )
}

/// A usual frame of a device that has a predictor, which most of its frames fit.
#[inline(always)]
fn parse_tunnelled<'a>(
    frame: &'a impl Frame,
    interfaces: &'a Interfaces,
    flows: &Flows,
) -> Option<Arrival<'a>> {
    let predicted = interfaces.parse_predicted(
        frame.bytes(),
        frame.rx_checksum(),
        #[inline(always)]
        |packet| arrive(packet, flows),
    );
    match predicted {
        Some(arrival) => Some(arrival),
        None => Some(arrive(parse_unpredicted(frame, interfaces)?, flows)),
    }
}

#[cold]
#[inline(never)]
fn parse_unpredicted<'a>(frame: &'a impl Frame, interfaces: &'a Interfaces) -> Option<Packet<'a>> {
    parse_with::<false, _>(frame, interfaces, |packet| packet)
}

/// A usual frame, in any tunnel. `PLAIN` is [`Interfaces::are_plain`].
#[inline(always)]
fn parse<'a, const PLAIN: bool>(
    frame: &'a impl Frame,
    interfaces: &'a Interfaces,
    flows: &Flows,
) -> Option<Arrival<'a>> {
    parse_with::<PLAIN, _>(
        frame,
        interfaces,
        #[inline(always)]
        |packet| arrive(packet, flows),
    )
}

#[inline(always)]
fn parse_with<'a, const PLAIN: bool, R>(
    frame: &'a impl Frame,
    interfaces: &'a Interfaces,
    then: impl FnOnce(Packet<'a>) -> R,
) -> Option<R> {
    let received = interfaces
        .open_as::<PLAIN>(frame.bytes(), frame.rx_checksum())
        .ok();
    let received = received.filter(|it| !it.met_congestion())?;
    Packet::parse_usual(
        received.frame,
        received.filter,
        received.checksum,
        #[inline(always)]
        |packet| {
            if !PLAIN {
                interfaces
                    .admit(&received, packet.key().addresses().0)
                    .ok()?;
            }
            Some(then(packet))
        },
    )?
}

/// It also starts loading the packet's bucket.
#[inline(always)]
fn arrive<'a>(packet: Packet<'a>, flows: &Flows) -> Arrival<'a> {
    let hash = flows.hash(&packet.key());
    flows.prefetch_bucket(hash);
    Arrival::new(packet, hash)
}

/// Joins a tuple's segments in a row into a run, and starts loading each run's flow.
#[inline(always)]
fn look_up(arrivals: &mut [Arrival], flows: &Flows) {
    let [first, rest @ ..] = arrivals else {
        return;
    };
    first.guess = flows.guess(first.hash);
    let mut last = first;
    for arrival in rest {
        if last.hash == arrival.hash && last.packet.has_key_of(&arrival.packet) {
            (last.is_followed, arrival.guess) = (true, last.guess);
        } else {
            arrival.guess = flows.guess(arrival.hash);
        }
        last = arrival;
    }
}
