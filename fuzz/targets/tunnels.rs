//! Any payload of a tunnel's port is read within its bounds, and what a template writes through a tunnel
//! has right checksums and is read back.
#![cfg_attr(fuzzing, no_main)]

#[macro_use]
mod entry;
mod choices;
#[allow(dead_code, reason = "each target uses a part")]
mod mend;
mod sum;

use choices::Choices;
use etherparse::PacketBuilder;
use freshet_wire::icmp::Quote;
use freshet_wire::tunnel::{Id, Kind, Message, Predictor, Tunnel};
use freshet_wire::{
    Address, Datagram, Ethernet, Filter, Link, Mac, Packet, RxChecksum, Template, Tuple, Vlan,
    checksum, udp,
};

target!(check);

fn check(input: &[u8]) {
    let mut choices = Choices(input);
    let [
        is_gtp,
        outer_v6,
        inner_v6,
        tagged,
        has_host_macs,
        writes,
        ..,
    ] = choices.switches();
    let kind = if is_gtp { Kind::Gtpu } else { Kind::Vxlan };
    if !writes {
        return check_reading(kind, choices.0);
    }
    let mut word = || u32::from(choices.short()) << 16 | u32::from(choices.short());
    let mut address = |v6| match v6 {
        true => Address(0x2001 << 112 | u128::from(word()) << 48 | u128::from(word())),
        false => Address::v4(word()),
    };
    let [near, far, local, remote] = [outer_v6, outer_v6, inner_v6, inner_v6].map(&mut address);
    let (mac, id) = (Mac([2; 6]), word() >> if is_gtp { 0 } else { 8 });
    let tunnel = Tunnel {
        kind,
        link: Link {
            mac,
            vlan: tagged.then_some(Vlan {
                outer: Some(1),
                id: 2,
            }),
        },
        next_hop: mac,
        ends: (near, far),
        port: kind.port(),
        id: Id::BySource(id.wrapping_sub(local.low())),
        dscp: choices.byte() % 64,
    };
    let template = Template::new(&Link { mac, vlan: None }, mac, (local, remote), tunnel.dscp);
    // A scenario refuses them in GTP-U, which carries no link header.
    let template = if has_host_macs && !is_gtp {
        template.with_host_macs()
    } else {
        template
    }
    .through(&tunnel);
    let tuple = Tuple {
        local: local.low(),
        remote: remote.low(),
        local_port: choices.short(),
        remote_port: choices.short(),
    };
    let (label, payload, mut frame) = (choices.short(), choices.0, vec![0xa5; 1024]);
    template.write_udp(&mut frame, (&tuple, label), payload.len(), |out| {
        checksum::copy(payload, out)
    });
    frame.truncate(template.header_len() + udp::HEADER_LEN + payload.len());

    let (outer, _) = udp::find(&frame, &Filter::new(&tunnel.link, true)).unwrap();
    let is_right = |it: &Datagram| sum::checksum(&mend::pseudo_header(it), it.body) == [0, 0];
    assert_eq!((outer.source(), outer.destination()), (near, far));
    assert!(is_right(&outer) || (!is_gtp && !outer_v6 && outer.body[6..8] == [0, 0]));
    let Ok(Message::Frame(read, inner)) = kind.parse(outer, RxChecksum::Unknown) else {
        panic!("its own frame is refused");
    };
    let inner = Datagram::parse(inner, &Filter::inside(kind).admit(inner).unwrap()).unwrap();
    assert_eq!(
        (read, inner.source(), inner.destination()),
        (id, local, remote)
    );
    assert!(is_right(&inner) && inner.body[8..] == *payload);
}

fn check_reading(kind: Kind, payload: &[u8]) {
    let mut frame = Vec::new();
    let headers = PacketBuilder::ethernet2([2; 6], [2; 6]).ipv4([1; 4], [2; 4], 9);
    headers
        .udp(1, kind.port())
        .write(&mut frame, payload)
        .unwrap();
    let outer = Datagram::parse(&frame, &Ethernet::parse(&frame).unwrap()).unwrap();
    Quote::inside(&outer, kind);
    let link = Filter::new(
        &Link {
            mac: Mac([2; 6]),
            vlan: None,
        },
        true,
    );
    let predictor = Predictor::new(&link, kind, outer.destination(), kind.port()).unwrap();
    let predicted = predictor.parse(&frame, RxChecksum::MaybePartial, |_, inside| Some(inside));
    let message = kind.parse(outer, RxChecksum::Unknown);
    assert!(predicted.is_none_or(|(id, inner)| message == Ok(Message::Frame(id, inner))));
    let Ok(Message::Frame(id, inner)) = message else {
        return;
    };
    let field = u32::from_be_bytes(payload[4..8].try_into().unwrap());
    match kind {
        Kind::Vxlan => assert_eq!((id, inner), (field >> 8, &payload[8..])),
        Kind::Gtpu => {
            let end = 8 + usize::from(u16::from_be_bytes([payload[2], payload[3]]));
            assert!(id == field && payload[8..end].ends_with(&inner[Ethernet::UNTAGGED_LEN..]));
        }
    }
    // The short ways take nothing that the long way would not.
    let (filter, known) = (Filter::inside(kind), RxChecksum::Good);
    let protocol = filter
        .admit(inner)
        .and_then(|it| Datagram::parse(inner, &it))
        .map(|it| it.protocol.0);
    assert!(!matches!(Packet::parse(inner, &filter, known), Ok(Some(_))) || protocol == Ok(6));
    assert!(udp::Packet::parse(inner, &filter, known).is_none() || protocol == Ok(17));
}
