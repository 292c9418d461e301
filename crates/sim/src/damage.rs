//! What the link model does to a frame's bytes.

use freshet_wire::tunnel::{Kind, Message};
use freshet_wire::{Datagram, Ethernet, Protocol, RxChecksum, checksum};
use rand::Rng;

const NOT_ECN_CAPABLE: u8 = 0;
const CONGESTION_EXPERIENCED: u8 = 3;

fn parse(frame: &[u8]) -> Option<(Ethernet, Datagram<'_>)> {
    let ethernet = Ethernet::parse(frame)?;
    Some((ethernet, Datagram::parse(frame, &ethernet).ok()?))
}

/// Flips one bit that TCP's, UDP's or ICMP's checksum covers. Other bytes are left alone: on a real link
/// the FCS guards them, and here nothing would.
pub fn corrupt(frame: &mut [u8], random: &mut impl Rng) {
    let Some((_, datagram)) = parse(frame) else {
        return;
    };
    let body = datagram.body_range();
    // Only VXLAN is sent with no UDP checksum, and the packet inside has its own.
    if datagram.protocol == Protocol::UDP
        && datagram.body.get(6..8) == Some(&[0, 0])
        && let Ok(Message::Frame(_, inner)) = Kind::Vxlan.parse(datagram, RxChecksum::Unknown)
    {
        let start = body.end - inner.len();
        return corrupt(&mut frame[start..body.end], random);
    }
    if !body.is_empty() {
        frame[random.random_range(body)] ^= 1 << random.random_range(0..8);
    }
}

/// Sets Congestion Experienced, if the packet is ECN-capable (RFC 3168 section 5).
pub fn mark(frame: &mut [u8]) {
    let Some((ethernet, datagram)) = parse(frame) else {
        return;
    };
    let (range, v6) = (ethernet.len..datagram.body_range().start, datagram.is_v6());
    let header = &mut frame[range];
    let shift = if v6 { 4 } else { 0 };
    if header[1] >> shift & 3 == NOT_ECN_CAPABLE {
        return;
    }
    header[1] |= CONGESTION_EXPERIENCED << shift;
    if !v6 {
        header[10..12].fill(0);
        let sum = checksum::finish(checksum::of(header));
        header[10..12].copy_from_slice(&sum.to_be_bytes());
    }
}
