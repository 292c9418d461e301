//! Makes a changed frame's checksums right again, so that the change gets past them.

use etherparse::UdpSlice;
use freshet_wire::{Datagram, Ethernet, Protocol};

use crate::sum;

/// Without what lies beyond UDP's own length, if that is sound.
pub fn trimmed(mut datagram: Datagram) -> Option<(Datagram, UdpSlice)> {
    // etherparse takes a length of zero for a jumbogram's.
    let udp = UdpSlice::from_slice(datagram.body)
        .ok()
        .filter(|it| it.length() > 0)?;
    datagram.body = udp.slice();
    Some((datagram, udp))
}

pub fn pseudo_header(datagram: &Datagram) -> Vec<u8> {
    let skip = if datagram.is_v6() { 0 } else { 12 };
    let ends = [datagram.source(), datagram.destination()];
    let addresses = ends.map(|it| it.0.to_be_bytes()[skip..].to_vec()).concat();
    sum::pseudo_header(&addresses, datagram.protocol.0, datagram.body.len())
}

pub fn mend_checksums(frame: &mut [u8], ethernet: Ethernet) -> Option<()> {
    let packet = &mut frame[ethernet.len..];
    if ethernet.ether_type == Ethernet::IPV4 {
        let len = usize::from(packet.first()? & 0xf) * 4;
        sum::mend(&[], packet.get_mut(..len)?, 10);
    }
    let datagram = Datagram::parse(frame, &ethernet).ok()?;
    let (datagram, at) = match datagram.protocol {
        Protocol::UDP => (trimmed(datagram)?.0, 6),
        _ => (datagram, 16),
    };
    let pseudo_header = pseudo_header(&datagram);
    let body = datagram.body_range();
    sum::mend(&pseudo_header, &mut frame[body], at);
    Some(())
}
