//! Ethernet, ARP and IP must be read as etherparse reads them, and a `Packet` must be exactly
//! a sound TCP or UDP datagram for this host.
#![cfg_attr(fuzzing, no_main)]

#[macro_use]
mod entry;
mod mend;
mod sum;

use etherparse::{ArpPacketSlice, Ipv4HeaderSlice, Ipv6Slice};
use freshet_base::stats::DropReason;
use freshet_wire::arp::Arp;
use freshet_wire::{
    Address, Datagram, Ethernet, Filter, Key, Link, Mac, Packet, Protocol, RxChecksum, Segment,
    Vlan, udp,
};
use mend::{mend_checksums, pseudo_header, trimmed};

target!(check);

fn check(input: &[u8]) {
    let Some((switches, frame)) = input.split_first() else {
        return;
    };
    let switch = |bit: u8| switches >> bit & 1 != 0;
    let link = Link {
        mac: Mac([2, 0, 0, 0, 0, 0]),
        vlan: switch(0).then_some(Vlan {
            outer: switch(4).then_some(2),
            id: 1,
        }),
    };
    let mut frame = frame.to_vec();
    if switch(1) {
        Ethernet::parse(&frame).and_then(|it| mend_checksums(&mut frame, it));
    }
    let (checks_destination, is_vouched_for) = (switch(2), switch(3));
    let checksum = match is_vouched_for {
        true => RxChecksum::Good,
        false => RxChecksum::Unknown,
    };
    let filter = Filter::new(&link, checks_destination);
    let parsed = Packet::parse(&frame, &filter, checksum);
    let as_udp = udp::Packet::parse(&frame, &filter, checksum);
    let Some(ethernet) = Ethernet::parse(&frame) else {
        return assert!(frame.len() < 22 && parsed.is_err() && as_udp.is_none());
    };
    let packet = &frame[ethernet.len..];
    let tags = match (&frame[12..14], &frame[16..18]) {
        ([0x81, 0] | [0x88, 0xa8], [0x81, 0]) => 2,
        ([0x81, 0], _) => 1,
        _ => 0,
    };
    assert_eq!(ethernet.len, 14 + 4 * tags);
    let datagram = Datagram::parse(&frame, &ethernet).ok();
    match ethernet.ether_type {
        Ethernet::ARP => check_arp(packet, &link),
        Ethernet::IPV4 => check_v4(packet, datagram),
        Ethernet::IPV6 => check_v6(packet, datagram),
        _ => assert_eq!(datagram, None),
    }
    if let Some(datagram) = datagram {
        let sum = sum::checksum(&pseudo_header(&datagram), datagram.body);
        assert_eq!(datagram.has_valid_checksum(), sum == [0, 0]);
    }

    let is_for_us = (ethernet.destination == link.mac || frame[0] & 1 != 0 || !checks_destination)
        && ethernet.vlan == link.vlan;
    let udp = datagram.filter(|it| is_for_us && it.protocol == Protocol::UDP);
    assert_eq!(as_udp.is_some(), udp.is_some());
    if let Some((parsed, datagram)) = as_udp.zip(udp) {
        assert_eq!(
            parsed.map(|it| it.payload),
            udp_payload(datagram, is_vouched_for)
        );
        if let Ok(parsed) = parsed {
            check_key(parsed.key, &datagram);
            let label = if datagram.is_v6() { 2 } else { 4 };
            assert_eq!(packet[label..label + 2], parsed.label.to_be_bytes());
        }
    }

    let sound = datagram.filter(|it| {
        let is_sound = is_vouched_for || it.has_valid_checksum();
        is_for_us && it.protocol == Protocol::TCP && it.body.len() >= 20 && is_sound
    });
    let packet = parsed.ok().flatten();
    assert_eq!(packet.is_some(), sound.is_some());
    if let Some((packet, datagram)) = packet.zip(sound) {
        check_packet(&packet, &datagram);
    }
}

fn udp_payload(datagram: Datagram<'_>, is_vouched_for: bool) -> Result<&[u8], DropReason> {
    let (datagram, udp) = trimmed(datagram).ok_or(DropReason::Malformed)?;
    let is_sound = match udp.checksum() {
        0 => !datagram.is_v6(),
        _ => is_vouched_for || sum::checksum(&pseudo_header(&datagram), datagram.body) == [0, 0],
    };
    is_sound
        .then(|| udp.payload())
        .ok_or(DropReason::BadChecksum)
}

fn check_key(key: Key, datagram: &Datagram) {
    assert_eq!(key.addresses(), (datagram.destination(), datagram.source()));
    let ports = [key.tuple.remote_port, key.tuple.local_port].map(u16::to_be_bytes);
    assert_eq!(ports.as_flattened(), &datagram.body[..4]);
}

fn check_packet<'a>(packet: &Packet<'a>, datagram: &Datagram<'a>) {
    check_key(packet.key(), datagram);
    let parts = |it: Segment<'a>| (it.seq(), it.payload, it.congested);
    let expected = Segment::parse(datagram.body, datagram.is_congested());
    assert_eq!(packet.segment().map(parts), expected.map(parts));
}

fn check_arp(packet: &[u8], link: &Link) {
    let expected = ArpPacketSlice::from_slice(packet).ok().and_then(|it| {
        let address = |bytes: &[u8]| Some(Address::v4(u32::from_be_bytes(bytes.try_into().ok()?)));
        let kinds = (it.hw_addr_type().0, it.proto_addr_type().0);
        let arp = Arp {
            is_request: it.operation().0 == 1,
            sender_mac: Mac(it.sender_hw_addr().try_into().ok()?),
            sender: address(it.sender_protocol_addr())?,
            target: address(it.target_protocol_addr())?,
        };
        (kinds == (1, 0x0800) && matches!(it.operation().0, 1 | 2)).then_some(arp)
    });
    assert_eq!(Arp::parse(packet), expected);
    if let Some(arp) = expected {
        let mut frame = vec![0; Arp::frame_len(link)];
        arp.write(link, Mac::BROADCAST, &mut frame);
        assert_eq!(Arp::parse(&frame[link.header_len()..]), expected);
    }
}

fn check_v4(packet: &[u8], datagram: Option<Datagram>) {
    let expected = Ipv4HeaderSlice::from_slice(packet).ok().and_then(|it| {
        let body = packet.get(it.slice().len()..it.total_len().into())?;
        let is_sound = sum::checksum(&[], it.slice()) == [0, 0] && !it.is_fragmenting_payload();
        let ends = [it.source_addr(), it.destination_addr()].map(|it| Address::v4(it.to_bits()));
        is_sound.then_some((ends, it.protocol().0, it.ecn().value() == 3, body))
    });
    assert_eq!(datagram.map(|it| summary(&it)), expected);
}

/// freshet follows fewer extension headers than etherparse does, so only what it takes is compared.
fn check_v6(packet: &[u8], datagram: Option<Datagram>) {
    let is_transport = |it: &Datagram| matches!(it.protocol, Protocol::TCP | Protocol::UDP);
    let taken = datagram.filter(|it| is_transport(it) && !it.body.is_empty());
    if let (Some(datagram), Ok(other)) = (taken, Ipv6Slice::from_slice(packet)) {
        let (header, body) = (other.header(), other.payload());
        let ends = [header.source_addr(), header.destination_addr()].map(|it| Address(it.into()));
        let congested = header.traffic_class() & 3 == 3;
        assert!(!body.fragmented);
        let expected = (ends, body.ip_number.0, congested, body.payload);
        assert_eq!(summary(&datagram), expected);
    }
}

fn summary<'a>(it: &Datagram<'a>) -> ([Address; 2], u8, bool, &'a [u8]) {
    let ends = [it.source(), it.destination()];
    (ends, it.protocol.0, it.is_congested(), it.body)
}
