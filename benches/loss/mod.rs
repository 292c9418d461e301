//! Makes every flow of a pair lose a segment and recover. The frames are taken out of the rings
//! between the workers' turns, so nothing is left on the packet path afterwards.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::Duration;

use etherparse::{SlicedPacket, TransportSlice};
use freshet_engine::device::{BURST, Device, Frame};

use crate::support::Pair;

/// The segment and its tail loss probe, so that it takes a timeout and the window is cut.
const COPIES_LOST: u8 = 2;
const TURN: Duration = Duration::from_micros(100);
/// A minute of turns.
const MOST_TURNS: u32 = 600_000;

/// The segment that one end of a connection loses.
struct Loss {
    seq: u32,
    copies_lost: u8,
    is_acknowledged: bool,
}

#[derive(Default)]
struct Losses {
    by_sender_and_receiver: HashMap<(SocketAddr, SocketAddr), Loss>,
    recovered: u64,
}

impl Losses {
    fn lets_through(&mut self, frame: &[u8], may_be_lost: bool) -> bool {
        let packet = SlicedPacket::from_ethernet(frame).expect("the frame is sound");
        let ip = packet.net.as_ref().and_then(|net| net.ipv4_ref());
        let (Some(ip), Some(TransportSlice::Tcp(tcp))) = (ip, &packet.transport) else {
            panic!("the frame is not TCP over IPv4");
        };
        let from = SocketAddr::from((ip.header().source(), tcp.source_port()));
        let to = SocketAddr::from((ip.header().destination(), tcp.destination_port()));
        if may_be_lost && !tcp.payload().is_empty() {
            let loss = self
                .by_sender_and_receiver
                .entry((from, to))
                .or_insert(Loss {
                    seq: tcp.sequence_number(),
                    copies_lost: 0,
                    is_acknowledged: false,
                });
            if loss.seq == tcp.sequence_number() && loss.copies_lost < COPIES_LOST {
                loss.copies_lost += 1;
                return false;
            }
        }
        if let Some(loss) = self.by_sender_and_receiver.get_mut(&(to, from))
            && !loss.is_acknowledged
            && tcp.acknowledgment_number().wrapping_sub(loss.seq) as i32 > 0
        {
            loss.is_acknowledged = true;
            self.recovered += 1;
        }
        true
    }
}

/// Returns once both ends of all `flows` have lost a segment, and have had it acknowledged.
pub fn strike_every_flow(pair: &mut Pair, flows: u64) {
    // One side at a time: a loss also makes the other end send again what has already arrived.
    for side in [0, 1] {
        strike_side(pair, side, flows);
        pair.pass(10 * flows);
    }
    for worker in &pair.workers {
        let counters = worker.snapshot().counters;
        let real_timeouts = counters.timeouts - counters.recoveries_undone;
        assert!(real_timeouts >= flows, "{counters:?}");
        assert_eq!(counters.connections_opened, flows, "no flow was replaced");
    }
}

fn strike_side(pair: &mut Pair, side: usize, flows: u64) {
    let mut losses = Losses::default();
    for _ in 0..MOST_TURNS {
        for sender in [0, 1] {
            pair.workers[sender].poll(pair.now);
            let mut frames = Vec::new();
            loop {
                let mut burst = Vec::with_capacity(BURST);
                (pair.workers[1 - sender].device_mut()).receive(pair.now, &mut burst);
                if burst.is_empty() {
                    break;
                }
                frames.append(&mut burst);
            }
            frames.retain(|frame| losses.lets_through(frame.bytes(), sender == side));
            (pair.workers[sender].device_mut()).transmit(pair.now, &mut frames);
            assert!(frames.is_empty(), "the ring takes back what it held");
        }
        pair.now = pair.now + TURN;
        if losses.recovered == flows {
            return;
        }
    }
    panic!("only {} flows have recovered", losses.recovered);
}
