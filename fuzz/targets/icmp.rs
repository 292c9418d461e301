//! An ICMP message that is taken must be what etherparse says it is, and so must its answer.
#![cfg_attr(fuzzing, no_main)]

#[macro_use]
mod entry;
mod packet;
mod sum;

use etherparse::icmpv4::DestUnreachableHeader::FragmentationNeeded;
use etherparse::{
    Icmpv4Slice, Icmpv4Type, Icmpv6Slice, Icmpv6Type, IpNumber, Ipv4HeaderSlice, Ipv6HeaderSlice,
};
use freshet_base::stats::DropReason;
use freshet_wire::icmp::{Message, Outgoing, Problem, Quote};
use freshet_wire::{Address, Datagram, Ethernet, Link};
use packet::{HERE, THERE};

target!(check);

fn check(input: &[u8]) {
    let Some((switches, body)) = input.split_first() else {
        return;
    };
    let v6 = switches & 1 != 0;
    let link = Link {
        mac: HERE,
        vlan: (switches & 2 != 0).then_some(7.into()),
    };
    let [here, there] = [1, 2].map(|host| match v6 {
        true => Address(0x2001_0002 << 96 | u128::from(host)),
        false => Address::v4(0xc612_0000 | host),
    });
    let protocol = if v6 { 58 } else { 1 };
    let frame = packet::framed(&link, &packet::ip(there, here, protocol, 0, body));
    let Ok(message) = parse(&frame) else {
        return;
    };
    let mut damaged = frame.clone();
    damaged[frame.len() - 1 - usize::from(switches >> 2) % body.len()] ^= 0x10;
    assert_eq!(parse(&damaged), Err(DropReason::BadChecksum));

    let reply = |outgoing: Outgoing| {
        let mut frame = vec![0xa5; outgoing.frame_len()];
        outgoing.write(&mut frame);
        frame
    };
    match message {
        Message::EchoRequest(echo) => {
            assert_eq!(body[..2], [if v6 { 128 } else { 8 }, 0]);
            let sent = reply(Outgoing::echo_reply(&link, (THERE, there), here, echo));
            let answer = [&[if v6 { 129 } else { 0 }, 0, 0, 0], &body[4..]].concat();
            let expected = packet::ip(here, there, protocol, 0, &answer);
            assert_eq!(sent.len(), frame.len());
            assert!(sent.ends_with(&expected[expected.len() - body.len()..]));
        }
        Message::Error(problem, quote) => {
            check_problem(v6, body, problem);
            check_quote(v6, &body[8..], &quote);
        }
        Message::Solicitation(target, mac) | Message::Advertisement(target, mac) => {
            assert!(v6 && body[1] == 0 && body[8..24] == target.0.to_be_bytes());
            let is_named = |mac| body[24..].chunks(8).any(|it| it.get(2..) == Some(mac));
            assert!(mac.as_ref().is_none_or(|mac| is_named(&mac.0[..])));
            let sent = reply(Outgoing::advertisement(&link, Some((THERE, there)), target));
            assert_eq!(parse(&sent), Ok(Message::Advertisement(target, Some(HERE))));
        }
    }
}

fn parse(frame: &[u8]) -> Result<Message<'_>, DropReason> {
    let datagram = Datagram::parse(frame, &Ethernet::parse(frame).unwrap()).unwrap();
    Message::parse(&datagram)
}

fn check_problem(v6: bool, body: &[u8], problem: Problem) {
    if v6 {
        assert!((1..=3).contains(&body[0]));
        match Icmpv6Slice::from_slice(body).unwrap().icmp_type() {
            Icmpv6Type::PacketTooBig { mtu } => {
                assert_eq!(problem, Problem::TooBig(mtu.clamp(1280, 0xffff) as u16));
            }
            _ => assert_eq!(matches!(problem, Problem::TooBig(_)), body[0] == 2),
        }
        return;
    }
    assert!(matches!(body[0], 3 | 4 | 11));
    assert_eq!(problem == Problem::SourceQuench, body[0] == 4);
    let named = match Icmpv4Slice::from_slice(body).unwrap().icmp_type() {
        Icmpv4Type::DestinationUnreachable(FragmentationNeeded { next_hop_mtu }) => next_hop_mtu,
        _ => return assert!(!matches!(problem, Problem::TooBig(_))),
    };
    // RFC 1191 section 7: a guess is below the length that was sent.
    let sent = u16::from_be_bytes([body[10], body[11]]);
    let is_right = |mtu| mtu == named || (named == 0 && (68..sent.max(69)).contains(&mtu));
    assert!(matches!(problem, Problem::TooBig(mtu) if is_right(mtu)));
}

fn check_quote(v6: bool, quoted: &[u8], quote: &Quote) {
    let (ends, protocol, len) = if v6 {
        let ip = Ipv6HeaderSlice::from_slice(quoted).unwrap();
        let ends = [ip.source_addr(), ip.destination_addr()];
        (ends.map(|it| Address(it.into())), ip.next_header(), 40)
    } else {
        let ip = Ipv4HeaderSlice::from_slice(quoted).unwrap();
        assert_eq!(ip.fragments_offset().value(), 0);
        let ends = [ip.source_addr(), ip.destination_addr()].map(|it| Address::v4(it.into()));
        (ends, ip.protocol(), ip.slice().len())
    };
    assert_eq!(
        (ends, protocol.0),
        ([quote.local, quote.remote], quote.protocol.0)
    );
    assert!(matches!(protocol, IpNumber::TCP | IpNumber::UDP));
    let ports = [quote.tuple.local_port, quote.tuple.remote_port].map(u16::to_be_bytes);
    assert_eq!(&quoted[len..len + 4], ports.as_flattened());
    if protocol == IpNumber::TCP {
        assert_eq!(quoted[len + 4..len + 8], quote.seq.0.to_be_bytes());
    }
}
