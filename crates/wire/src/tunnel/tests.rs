use etherparse::PacketBuilder;

use freshet_base::testing::seeded;
use proptest::prelude::*;

use super::sending::source_port;
use super::*;
use crate::{Address, Filter, Link, Mac, Packet};

/// What a tunnel of this kind makes of a UDP packet over IPv6, after `change`.
fn read(kind: Kind, payload: &[u8], change: impl FnOnce(&mut [u8])) -> Result<String, DropReason> {
    let mut frame = Vec::new();
    let headers = PacketBuilder::ethernet2([2; 6], [4; 6]).ipv6([1; 16], [2; 16], 9);
    (headers.udp(50_000, kind.port()).write(&mut frame, payload)).unwrap();
    change(&mut frame);
    let outer = Datagram::parse(&frame, &Ethernet::parse(&frame).unwrap()).unwrap();
    let link = if kind.carries_ethernet() {
        0
    } else {
        Ethernet::UNTAGGED_LEN
    };
    Ok(match kind.parse(outer, RxChecksum::Unknown)? {
        Message::Frame(id, frame) => format!("{id:#x} {}", frame[link..].escape_ascii()),
        Message::EchoRequest(sequence) => format!("echo {sequence}"),
    })
}

#[test]
fn vxlan_needs_its_i_flag_and_ignores_the_reserved_bits() {
    // RFC 7348 section 5.
    let read = |payload: &[u8]| read(Kind::Vxlan, payload, |_| {});
    assert_eq!(read(b"\x08\0\0\0\x12\x34\x56\0in").unwrap(), "0x123456 in");
    assert_eq!(read(b"\xff\xff\xff\xff\0\0\x07\xffin").unwrap(), "0x7 in");
    assert_eq!(read(b"\xf7\0\0\0\0\0\x07\0in"), Err(DropReason::Malformed));
    assert_eq!(read(b"\x08\0\0\0\0\0\x07"), Err(DropReason::Malformed));
}

#[test]
fn gtp_options_and_extensions_are_passed_over() {
    for (header, expected) in [
        (
            &b"\x30\xff\0\x02\xff\0\0\x01in, and padding"[..],
            Ok("0xff000001 in"),
        ),
        // Without E, the type of a next extension means nothing.
        (b"\x32\xff\0\x06\0\0\0\x01\0\x09\0\x85in", Ok("0x1 in")),
        // A PDU session container, as 5G sends, and a UDP port.
        (
            b"\x34\xff\0\x0e\0\0\0\x01\0\0\0\x85\x01\0\x09\x40\x01\x08\x68\0in",
            Ok("0x1 in"),
        ),
        (b"\x32\x01\0\x04\0\0\0\0\x01\x02\0\0", Ok("echo 258")),
        // An error indication.
        (
            b"\x32\x1a\0\x04\0\0\0\0\0\0\0\0",
            Err(DropReason::Unsupported),
        ),
        // Version 2, a length beyond the datagram, and extensions that have no length or no end.
        (b"\x50\xff\0\x02\0\0\0\x01in", Err(DropReason::Malformed)),
        (b"\x30\xff\0\x03\0\0\0\x01in", Err(DropReason::Malformed)),
        (
            b"\x34\xff\0\x08\0\0\0\x01\0\0\0\x85\0\0\0\0",
            Err(DropReason::Malformed),
        ),
        (
            b"\x34\xff\0\x08\0\0\0\x01\0\0\0\x85\x01\0\0\x85",
            Err(DropReason::Malformed),
        ),
    ] {
        assert_eq!(
            read(Kind::Gtpu, header, |_| {}),
            expected.map(String::from),
            "{header:x?}"
        );
    }
}

#[test]
fn an_outer_checksum_is_verified_unless_it_is_zero() {
    let read = |change: fn(&mut [u8])| read(Kind::Vxlan, b"\x08\0\0\0\0\0\x07\0in", change);
    assert_eq!(read(|frame| frame[68] ^= 1), Err(DropReason::BadChecksum));
    assert!(read(|frame| frame[60..62].fill(0)).is_ok());
}

#[test]
fn source_ports_are_dynamic_and_spread_by_any_field_of_the_tuple() {
    type Flow = fn(u32) -> ((u32, u32), u32);
    let flows: [Flow; 4] = [
        |n| ((n, 1), 80),
        |n| ((1, n), 80),
        |n| ((1, 2), n << 16 | 80),
        |n| ((1, 2), n),
    ];
    for flow in flows {
        let mut buckets = [0; 16];
        for (ends, ports) in (0..4096).map(flow) {
            let port = source_port(ends, ports);
            assert!(port >= 49152);
            buckets[usize::from(port) % 16] += 1;
        }
        assert!(
            buckets.iter().all(|it| (190..330).contains(it)),
            "{buckets:?}"
        );
    }
}

const ENDPOINT: [u8; 4] = [198, 18, 0, 1];
const MAC: [u8; 6] = [2; 6];

/// A TCP segment with identifier 7, and `padding` between it and the end of the outer packet.
fn tunnelled(kind: Kind, inner_v6: bool, payload: &[u8], padding: &[u8]) -> Vec<u8> {
    let (link, mut inner) = (PacketBuilder::ethernet2([6; 6], [8; 6]), Vec::new());
    let ip = match inner_v6 {
        true => link.ipv6([1; 16], [3; 16], 9),
        false => link.ipv4([10, 0, 0, 1], [10, 0, 0, 2], 9),
    };
    ip.tcp(1, 2, 3, 4).write(&mut inner, payload).unwrap();
    inner.extend(padding);
    let [high, low] = (inner.len() as u16 - 14).to_be_bytes();
    let message = match kind {
        Kind::Vxlan => [&[8, 0, 0, 0, 0, 0, 7, 0], &inner[..]].concat(),
        Kind::Gtpu => [&[0x30, 0xff, high, low, 0, 0, 0, 7], &inner[14..]].concat(),
    };
    let mut frame = Vec::new();
    let outer = PacketBuilder::ethernet2([4; 6], MAC).ipv4([198, 18, 0, 2], ENDPOINT, 9);
    (outer.udp(50_000, kind.port()).write(&mut frame, &message)).unwrap();
    frame
}

/// What prediction makes of a frame, and what the full parser does.
fn both_readings(kind: Kind, frame: &[u8]) -> [Option<String>; 2] {
    let (mac, known) = (Mac(MAC), RxChecksum::Unknown);
    let filter = Filter::new(&Link { mac, vlan: None }, true);
    let address = Address::v4(u32::from_be_bytes(ENDPOINT));
    let show = |packet: Packet<'_>, inside: (u32, &[u8])| Some(format!("{packet:?} {inside:?}"));
    let in_full = || {
        let (outer, _) = udp::find(frame, &filter).filter(|it| !it.0.is_congested())?;
        let is_ours = (outer.destination(), outer.tuple()?.local_port) == (address, kind.port());
        let Message::Frame(id, inner) = kind.parse(outer, known).ok().filter(|_| is_ours)? else {
            return None;
        };
        show(
            Packet::parse(inner, &Filter::inside(kind), known).ok()??,
            (id, inner),
        )
    };
    let predictor = Predictor::new(&filter, kind, address, kind.port()).unwrap();
    [predictor.parse(frame, known, show), in_full()]
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn prediction_takes_the_usual_frame_and_nothing_that_the_full_parser_reads_otherwise(
        (is_gtp, inner_v6, has_checksum) in any::<(bool, bool, bool)>(),
        payload in prop::collection::vec(any::<u8>(), 0..9),
    ) {
        let kind = if is_gtp { Kind::Gtpu } else { Kind::Vxlan };
        let mut frame = tunnelled(kind, inner_v6, &payload, &[]);
        if !has_checksum {
            frame[40..42].fill(0);
        }
        let [predicted, in_full] = both_readings(kind, &frame);
        prop_assert!(predicted.is_some() && predicted == in_full);
        for bit in 0..8 * frame.len() {
            let mut changed = frame.clone();
            changed[bit / 8] ^= 1 << (bit % 8);
            let [predicted, in_full] = both_readings(kind, &changed);
            prop_assert!(predicted.is_none() || predicted == in_full, "bit {bit}");
        }
    }
}

#[test]
fn damage_after_the_inner_packet_fails_the_outer_checksum() {
    let mut frame = tunnelled(Kind::Vxlan, false, b"", &[0; 6]);
    assert!(both_readings(Kind::Vxlan, &frame)[1].is_some());
    *frame.last_mut().unwrap() = 1;
    assert_eq!(both_readings(Kind::Vxlan, &frame), [None, None]);
}
