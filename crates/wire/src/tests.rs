//! etherparse is the independent check, in both directions.

use etherparse::{NetSlice, PacketBuilder, SlicedPacket, TcpOptionElement, TransportSlice};
use freshet_base::stats::DropReason;
use freshet_base::testing::seeded;
use proptest::prelude::*;

use super::*;

pub const HERE: Mac = Mac([2, 0, 0, 0, 0, 1]);
pub const THERE: Mac = Mac([2, 0, 0, 0, 0, 2]);

fn address(text: &str) -> Address {
    text.parse::<std::net::IpAddr>().unwrap().into()
}

pub fn ends(v6: bool) -> (Address, Address) {
    match v6 {
        true => (address("2001:2::1:2:3"), address("2001:2:0:7::9")),
        false => (address("198.18.0.1"), address("198.19.255.2")),
    }
}

fn datagram(frame: &[u8]) -> Result<Datagram<'_>, DropReason> {
    Datagram::parse(frame, &Ethernet::parse(frame).ok_or(DropReason::Malformed)?)
}

fn link(vlan: Option<u16>) -> Link {
    Link {
        mac: HERE,
        vlan: vlan.map(Vlan::from),
    }
}

fn packet(
    frame: &[u8],
    vlan: Option<u16>,
    checksum: RxChecksum,
) -> Result<Option<Packet<'_>>, DropReason> {
    Packet::parse(frame, &Filter::new(&link(vlan), true), checksum)
}

fn linux_like_segment(payload: &[u8]) -> Vec<u8> {
    let mut frame = Vec::new();
    PacketBuilder::ethernet2(THERE.0, HERE.0)
        .ipv4([198, 18, 0, 2], [198, 18, 0, 1], 64)
        .tcp(80, 1024, 1000, 512)
        .ack(2000)
        .options(&[
            TcpOptionElement::Noop,
            TcpOptionElement::Noop,
            TcpOptionElement::SelectiveAcknowledgement((5, 9), [Some((20, 30)), None, None]),
            TcpOptionElement::Timestamp(7, 8),
        ])
        .unwrap()
        .write(&mut frame, payload)
        .unwrap();
    frame
}

/// With no options, and "hello".
fn plain_segment(v6: bool, vlan: Option<u16>) -> Vec<u8> {
    let (local, remote) = ends(v6);
    let ip = match v6 {
        true => etherparse::IpHeaders::Ipv6(
            etherparse::Ipv6Header {
                source: remote.0.to_be_bytes(),
                destination: local.0.to_be_bytes(),
                ..Default::default()
            },
            Default::default(),
        ),
        false => etherparse::IpHeaders::Ipv4(
            etherparse::Ipv4Header {
                source: remote.low().to_be_bytes(),
                destination: local.low().to_be_bytes(),
                ..Default::default()
            },
            Default::default(),
        ),
    };
    let link = PacketBuilder::ethernet2(THERE.0, HERE.0);
    let ip = match vlan {
        Some(id) => link.single_vlan(u16::try_into(id).unwrap()).ip(ip),
        None => link.ip(ip),
    };
    let mut frame = Vec::new();
    let tcp = ip.tcp(80, 1024, 1000, 512).ack(2000);
    tcp.write(&mut frame, b"hello").unwrap();
    frame
}

#[test]
fn checksum_matches_the_example_of_rfc1071_section_3() {
    let bytes = [0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7];
    assert_eq!(checksum::fold(checksum::of(&bytes)), 0xddf2);
}

#[test]
fn checksum_of_a_super_frame_of_ones_does_not_overflow() {
    assert_eq!(checksum::fold(checksum::of(&vec![0xff; 300_000])), 0xffff);
}

#[test]
fn sequence_numbers_compare_across_the_wrap() {
    let (before, after) = (Seq(u32::MAX - 1), Seq(3));
    assert!(before < after && after - before == 5);
    assert!(Seq(0).is_within(before, after) && !after.is_within(before, after));
    assert_eq!((before.beyond(after), after.beyond(before)), (0, 5));
}

#[test]
fn a_segment_built_elsewhere_is_read_whole_and_without_link_padding() {
    let mut frame = linux_like_segment(b"hello");
    frame.extend([0xee; 9]);
    let ip = datagram(&frame).unwrap();
    assert!(ip.has_valid_checksum());
    assert_eq!(ip.source(), address("198.18.0.2"));
    let tuple = ip.tuple().unwrap();
    assert_eq!((tuple.local_port, tuple.remote_port), (1024, 80));
    let segment = Segment::parse(ip.body, false).unwrap();
    assert_eq!((segment.seq(), segment.ack()), (Seq(1000), Seq(2000)));
    assert_eq!(segment.timestamps(), Some(Timestamps { value: 7, echo: 8 }));
    let blocks: Vec<_> = segment
        .sack_blocks()
        .map(|b| (b.start.0, b.end.0))
        .collect();
    assert_eq!(blocks, [(5, 9), (20, 30)]);
    assert_eq!(segment.payload, b"hello");
}

#[test]
fn every_flipped_bit_after_the_link_header_is_caught() {
    let good = linux_like_segment(b"hello");
    for bit in 14 * 8..good.len() * 8 {
        let mut frame = good.clone();
        frame[bit / 8] ^= 1 << (bit % 8);
        let accepted = datagram(&frame).is_ok_and(|ip| ip.has_valid_checksum());
        assert!(!accepted, "bit {bit}");
    }
}

#[test]
fn discovery_messages_are_read_back_and_sum_correctly() {
    let link = Link {
        mac: HERE,
        vlan: None,
    };
    let (from, target) = ends(true);
    let message = icmp::Outgoing::solicitation(&link, from, target);
    let mut frame = vec![0; message.frame_len()];
    message.write(&mut frame);
    assert_eq!(frame[..6], [0x33, 0x33, 0xff, 0, 0, 9]);
    let ip = datagram(&frame).unwrap();
    assert_eq!(ip.destination(), address("ff02::1:ff00:9"));
    let expected = icmp::Message::Solicitation(target, Some(HERE));
    assert_eq!(icmp::Message::parse(&ip), Ok(expected));
    let Some(TransportSlice::Icmpv6(icmp)) = SlicedPacket::from_ethernet(&frame).unwrap().transport
    else {
        panic!("not ICMPv6");
    };
    assert!(icmp.is_checksum_valid(from.0.to_be_bytes(), ip.destination().0.to_be_bytes()));
}

#[test]
fn rfc1191_7_a_router_that_names_no_mtu_gives_the_next_plateau() {
    let quoted = &linux_like_segment(&[0; 1400])[14..42];
    let mut frame = Vec::new();
    PacketBuilder::ethernet2(THERE.0, HERE.0)
        .ipv4([198, 18, 0, 9], [198, 18, 0, 2], 64)
        .icmpv4_raw(3, 4, [0; 4])
        .write(&mut frame, quoted)
        .unwrap();
    let message = icmp::Message::parse(&datagram(&frame).unwrap());
    let Ok(icmp::Message::Error(problem, quote)) = message else {
        panic!("{message:?}");
    };
    assert_eq!(problem, icmp::Problem::TooBig(1006));
    assert_eq!((quote.tuple.local_port, quote.seq), (80, Seq(1000)));
}

#[test]
fn an_error_must_quote_a_header_that_ports_follow() {
    // No version, too short a header, and a later fragment.
    for (at, byte) in [(0, 0x05), (0, 0x43), (7, 1)] {
        let mut quoted = linux_like_segment(&[])[14..42].to_vec();
        quoted[at] = byte;
        let mut frame = Vec::new();
        PacketBuilder::ethernet2(THERE.0, HERE.0)
            .ipv4([198, 18, 0, 9], [198, 18, 0, 2], 64)
            .icmpv4_raw(3, 3, [0; 4])
            .write(&mut frame, &quoted)
            .unwrap();
        let message = icmp::Message::parse(&datagram(&frame).unwrap());
        assert_eq!(message, Err(DropReason::Unsupported));
    }
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn checksum_equals_a_sum_of_words(bytes in prop::collection::vec(any::<u8>(), 0..3000)) {
        let word = |pair: &[u8]| u64::from(pair[0]) << 8 | pair.get(1).map_or(0, |&b| b.into());
        let expected: u64 = bytes.chunks(2).map(word).sum();
        prop_assert_eq!(checksum::of(&bytes) % 0xffff, expected % 0xffff);
    }

    #[test]
    fn written_segments_are_what_etherparse_reads(
        (v6, ect, stamped) in any::<(bool, bool, bool)>(),
        vlan in prop::option::of(1..4095u16),
        (seq, ack, window, id) in any::<(u32, u32, u16, Option<u16>)>(),
        blocks in 0..6u32,
        payload in prop::collection::vec(any::<u8>(), 0..300),
    ) {
        let (local, remote) = ends(v6);
        let template = Template::new(&link(vlan), THERE, (local, remote), 46);
        let tuple = Tuple { local: local.low(), remote: remote.low(), local_port: 9, remote_port: 80 };
        let timestamps = stamped.then_some(Timestamps { value: 1, echo: 2 });
        let blocks: Vec<_> = (0..blocks).map(|n| Block { start: Seq(n), end: Seq(n + 1) }).collect();
        let mut options = Options::default();
        let options = options.for_sack(&blocks, stamped);
        let header = Header { seq: Seq(seq), ack: Seq(ack), flags: Flags::ACK, window, ecn_capable: ect, id, timestamps, options };
        let mut room: Room = [0xaa; _];
        let headers = template.write_tcp(&mut room, &tuple, &header, payload.len());
        let tcp_len = 20 + header.timestamps.map_or(0, |_| 12) + size_of_val(header.options);
        let lens = template.lens(&header);
        prop_assert_eq!(lens.total(), template.header_len() + tcp_len);
        prop_assert_eq!(&room[lens.tcp_start + 16..][..2], [0, 0]);
        headers.set_checksum(&mut room, checksum::of(&payload));
        let frame = [&room[..lens.total()], &payload].concat();

        if blocks.is_empty() {
            let earlier = Header { seq: Seq(!seq), id: id.map(|it| !it), ..header };
            let mut room: Room = [0xaa; _];
            let headers = Repeated::new(&template, &tuple, &earlier, payload.len()).write(&mut room, header);
            headers.set_checksum(&mut room, checksum::of(&payload));
            prop_assert_eq!(&[&room[..lens.total()], &payload].concat(), &frame);
        }

        let packet = SlicedPacket::from_ethernet(&frame).unwrap();
        prop_assert_eq!(packet.vlan_ids().first().map(|id| id.value()), vlan);
        let Some(TransportSlice::Tcp(tcp)) = packet.transport else { panic!("not TCP") };
        let (sum, class) = match packet.net.unwrap() {
            NetSlice::Ipv4(ip) => {
                let ip = ip.header().to_header();
                prop_assert_eq!(ip.header_checksum, ip.calc_header_checksum());
                prop_assert_eq!(ip.identification, id.unwrap_or(0));
                let class = ip.dscp.value() << 2 | ip.ecn.value();
                (tcp.calc_checksum_ipv4(ip.source, ip.destination), class)
            }
            NetSlice::Ipv6(ip) => {
                let ip = ip.header();
                prop_assert_eq!(ip.source(), local.0.to_be_bytes());
                (tcp.calc_checksum_ipv6(ip.source(), ip.destination()), ip.traffic_class())
            }
            NetSlice::Arp(_) => panic!("not IP"),
        };
        prop_assert_eq!(sum.unwrap(), tcp.checksum());
        prop_assert_eq!(class, 46 << 2 | if ect { 2 } else { 0 });
        prop_assert_eq!((tcp.sequence_number(), tcp.acknowledgment_number()), (seq, ack));
        prop_assert_eq!((tcp.window_size(), tcp.payload()), (window, &payload[..]));
        prop_assert!(tcp.options_iterator().all(|option| option.is_ok()));
    }

    #[test]
    fn a_packet_is_exactly_a_sound_tcp_datagram_for_this_host(
        payload in prop::collection::vec(any::<u8>(), 0..200),
        padding in 0..4usize,
        edits in prop::collection::vec((0..66usize, any::<u8>()), 0..2),
    ) {
        let mut frame = linux_like_segment(&payload);
        frame.resize(frame.len() + padding, 0xee);
        for (at, byte) in edits {
            frame[at] = byte;
        }
        let is_ours = frame[..6] == HERE.0 || frame[0] & 1 != 0;
        let sound = datagram(&frame).ok().filter(|ip| is_ours && ip.has_valid_checksum());
        let packet = packet(&frame, None, RxChecksum::Unknown).ok().flatten();
        prop_assert_eq!(
            packet.map(|it| (it.tuple(), it.segment().unwrap().payload)),
            sound.map(|ip| (ip.tuple().unwrap(), &payload[..]))
        );
    }

    #[test]
    fn a_damaged_frame_never_yields_bytes_from_outside_it(
        cut in 0..100usize,
        edits in prop::collection::vec((0..100usize, any::<u8>()), 0..6),
    ) {
        let mut frame = linux_like_segment(b"hello");
        for (at, byte) in edits {
            let at = at % frame.len();
            frame[at] = byte;
        }
        frame.truncate(cut);
        if let Ok(ip) = datagram(&frame) {
            let _ = icmp::Message::parse(&ip);
            if let Some(segment) = Segment::parse(ip.body, false) {
                segment.syn_options();
                prop_assert!(segment.sack_blocks().count() <= 4);
                prop_assert!(segment.payload.len() + 54 <= frame.len());
            }
        }
    }
}

#[test]
fn a_packet_has_the_same_key_and_segment_in_either_family_with_or_without_a_tag() {
    for (v6, vlan) in [
        (false, None),
        (false, Some(7)),
        (true, None),
        (true, Some(7)),
    ] {
        let (local, remote) = ends(v6);
        let frame = plain_segment(v6, vlan);
        let read = packet(&frame, vlan, RxChecksum::Unknown).unwrap().unwrap();
        let (key, segment) = (read.key(), read.segment().unwrap());
        assert_eq!(key.addresses(), (local, remote));
        assert_eq!(key, Key::new(key.tuple, local, remote));
        assert_eq!((key.tuple.local_port, key.tuple.remote_port), (1024, 80));
        assert_eq!((segment.seq(), segment.payload), (Seq(1000), &b"hello"[..]));
        let elsewhere = packet(&frame, Some(8), RxChecksum::Unknown);
        assert_eq!(elsewhere.err(), Some(DropReason::NotForUs));
    }
}

#[test]
fn a_checksum_is_excused_only_as_far_as_the_device_says() {
    let with_field = |field: u16| {
        let mut frame = linux_like_segment(b"hello");
        frame[50..52].copy_from_slice(&field.to_be_bytes());
        [
            RxChecksum::Unknown,
            RxChecksum::MaybePartial,
            RxChecksum::Good,
        ]
        .map(|checksum| packet(&frame, None, checksum).err())
    };
    let bad = Some(DropReason::BadChecksum);
    // The pseudo-header: 2 * 0xc612 + 2 + 1 for the addresses, 6 for TCP, and a length of 57.
    assert_eq!(with_field(0x8c67), [bad, None, None]);
    assert_eq!(with_field(0x8c68), [bad, bad, None]);
}

#[test]
fn a_sequel_differs_only_in_its_sequence_number_checksum_and_payload() {
    let nop = TcpOptionElement::Noop;
    let timestamps = [nop.clone(), nop, TcpOptionElement::Timestamp(7, 8)];
    for (options, header_len) in [(&timestamps[..], 32), (&[], 20)] {
        let frame = |seq, len| {
            let mut frame = Vec::new();
            PacketBuilder::ethernet2(THERE.0, HERE.0)
                .ipv4([198, 18, 0, 2], [198, 18, 0, 1], 64)
                .tcp(80, 1024, seq, 512)
                .ack(2000)
                .options(options)
                .unwrap()
                .write(&mut frame, &vec![0; len])
                .unwrap();
            frame
        };
        let (first, next) = (frame(u32::MAX - 9, 100), frame(90, 100));
        let is_sequel = |frame: &[u8]| {
            let [first, other] =
                [&first, frame].map(|it| packet(it, None, RxChecksum::Good).unwrap().unwrap());
            other.has_key_of(&first) && other.is_sequel_of(&first, 100)
        };
        assert!(is_sequel(&next));
        assert!(!is_sequel(&frame(90, 99)));
        for at in 0..header_len + 100 {
            let mut changed = next.clone();
            changed[34 + at] ^= 1;
            // Without URG, the urgent pointer means nothing.
            let is_free = (16..20).contains(&at) || at >= header_len;
            assert_eq!(is_sequel(&changed), is_free, "byte {at}");
        }
    }
}

#[test]
fn a_usual_frame_is_read_as_any_other_would_be_whichever_bit_is_changed() {
    for case in 0..16 {
        let [v6, is_tagged, checks_destination, is_vouched_for] =
            [1, 2, 4, 8].map(|bit| case & bit != 0);
        let (vlan, ip_start) = if is_tagged { (Some(7), 18) } else { (None, 14) };
        let filter = Filter::new(&link(vlan), checks_destination);
        let checksum = match is_vouched_for {
            true => RxChecksum::Good,
            false => RxChecksum::Unknown,
        };
        let show = |packet: Packet| format!("{packet:?}");
        let good = plain_segment(v6, vlan);
        assert!(Packet::parse_usual(&good, &filter, checksum, show).is_some());
        assert!(Packet::parse_usual(&good[..good.len() - 1], &filter, checksum, show).is_none());
        for bit in 0..good.len() * 8 {
            let mut frame = good.clone();
            frame[bit / 8] ^= 1 << (bit % 8);
            if !v6 {
                // Or else this checksum alone would catch a fragment, or another protocol.
                let ip = &mut frame[ip_start..][..20];
                ip[10..12].fill(0);
                let sum = checksum::finish(checksum::of(ip));
                ip[10..12].copy_from_slice(&sum.to_be_bytes());
            }
            if let Some(usual) = Packet::parse_usual(&frame, &filter, checksum, show) {
                let any = Packet::parse_any(&frame, &filter, checksum).map(|it| it.map(show));
                assert_eq!(any, Ok(Some(usual)), "case {case}, bit {bit}");
            }
        }
    }
}
