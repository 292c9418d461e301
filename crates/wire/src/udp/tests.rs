//! etherparse is the independent check, in both directions.

use etherparse::{
    IpHeaders, IpNumber, Ipv4Header, Ipv6Extensions, Ipv6Header, Ipv6RawExtHeader, NetSlice,
    PacketBuilder, SlicedPacket, TransportSlice,
};
use freshet_base::stats::DropReason::{BadChecksum, Malformed};
use freshet_base::testing::seeded;
use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::Link;
use crate::tests::{HERE, THERE, ends};

const LABEL: u16 = 0xbeef;

#[derive(Debug, Clone, Copy)]
struct Layout {
    v6: bool,
    vlan: Option<u16>,
    /// IPv4's options, or IPv6's extension headers.
    has_extras: bool,
}

fn layouts() -> impl Iterator<Item = Layout> {
    (0..8).map(|bits| Layout {
        v6: bits & 1 != 0,
        vlan: (bits & 2 != 0).then_some(7),
        has_extras: bits & 4 != 0,
    })
}

impl Layout {
    fn key(self) -> Key {
        let (local, remote) = ends(self.v6);
        let tuple = Tuple {
            local: local.low(),
            remote: remote.low(),
            local_port: 1024,
            remote_port: 53,
        };
        Key::new(tuple, local, remote)
    }

    fn link(self) -> Link {
        let (mac, vlan) = (HERE, self.vlan.map(Into::into));
        Link { mac, vlan }
    }

    fn ip(self) -> IpHeaders {
        let (local, remote) = ends(self.v6);
        if !self.v6 {
            let header = Ipv4Header {
                source: remote.low().to_be_bytes(),
                destination: local.low().to_be_bytes(),
                identification: LABEL,
                options: [1; 8][..8 * usize::from(self.has_extras)]
                    .try_into()
                    .unwrap(),
                ..Default::default()
            };
            return IpHeaders::Ipv4(header, Default::default());
        }
        let header = Ipv6Header {
            source: remote.0.to_be_bytes(),
            destination: local.0.to_be_bytes(),
            flow_label: (0xa_0000 | u32::from(LABEL)).try_into().unwrap(),
            ..Default::default()
        };
        let padding = || Ipv6RawExtHeader::new_raw(IpNumber::UDP, &[0; 14]).unwrap();
        let extensions = Ipv6Extensions {
            hop_by_hop_options: self.has_extras.then(padding),
            destination_options: self.has_extras.then(padding),
            ..Default::default()
        };
        IpHeaders::Ipv6(header, extensions)
    }

    fn builder(self) -> etherparse::PacketBuilderStep<IpHeaders> {
        let link = PacketBuilder::ethernet2(THERE.0, HERE.0);
        match self.vlan {
            Some(id) => link.single_vlan(id.try_into().unwrap()).ip(self.ip()),
            None => link.ip(self.ip()),
        }
    }

    fn arriving(self, payload: &[u8]) -> Vec<u8> {
        let mut frame = Vec::new();
        self.builder()
            .udp(53, 1024)
            .write(&mut frame, payload)
            .unwrap();
        frame
    }

    /// With "hello", and then `value` at this place in UDP's header.
    fn with_field(self, at: usize, value: u16) -> Vec<u8> {
        let mut frame = self.arriving(b"hello");
        let start = frame.len() - 13;
        put(&mut frame[start..], at, value.to_be_bytes());
        frame
    }

    fn parse(self, frame: &[u8], known: RxChecksum) -> Option<Result<Packet<'_>, DropReason>> {
        Packet::parse(frame, &Filter::new(&self.link(), true), known)
    }

    fn payload(self, frame: &[u8], known: RxChecksum) -> Option<Result<&[u8], DropReason>> {
        Some(self.parse(frame, known)?.map(|it| it.payload))
    }

    fn leaving(self, label: u16, payload: &[u8]) -> Vec<u8> {
        let template = Template::new(&self.link(), THERE, ends(self.v6), 46);
        let (mut frame, start) = (vec![0xa5; 2000], template.header_len() + HEADER_LEN);
        let fill = |out: &mut [u8]| checksum::copy(payload, out);
        template.write_udp(&mut frame, (&self.key().tuple, label), payload.len(), fill);
        frame.truncate(start + payload.len());
        frame
    }
}

const HELLO: Option<Result<&[u8], DropReason>> = Some(Ok(b"hello"));

#[test]
fn the_largest_payload_fills_the_mtu() {
    assert_eq!(
        [false, true].map(|v6| largest_payload(v6, 1500)),
        [1472, 1452]
    );
    assert_eq!(largest_payload(true, 47), 0);
}

#[test]
fn a_datagram_is_read_whole_and_without_link_padding() {
    for it in layouts() {
        for (payload, padding) in [(&b""[..], 18), (b"x", 0), (b"hello", 13), (&[7; 1400], 0)] {
            let frame = [it.arriving(payload), vec![0xff; padding]].concat();
            let packet = it.parse(&frame, RxChecksum::Unknown).unwrap().unwrap();
            assert_eq!(
                (packet.key, packet.label, packet.payload),
                (it.key(), LABEL, payload)
            );
        }
    }
}

#[test]
fn what_is_not_whole_udp_for_this_host_is_left_to_others() {
    for it in layouts() {
        let (sound, ip) = (it.arriving(b"hello"), it.link().header_len());
        let changed = |at: usize| {
            let mut frame = sound.clone();
            frame[at] ^= 0x10;
            frame
        };
        let mut tcp = Vec::new();
        it.builder()
            .tcp(53, 1024, 0, 0)
            .write(&mut tcp, b"")
            .unwrap();
        let vlan = Some(8);
        let mut others = vec![
            tcp,
            changed(5),
            changed(ip),
            Layout { vlan, ..it }.arriving(b""),
        ];
        others.extend((!it.v6).then(|| changed(ip + 10)));
        others.extend((0..sound.len()).map(|len| sound[..len].to_vec()));
        for frame in others {
            assert_eq!(it.payload(&frame, RxChecksum::Good), None, "{frame:x?}");
        }
    }
}

#[test]
fn a_fragment_is_not_a_datagram() {
    for it in layouts().filter(|it| !it.v6) {
        for (more_fragments, offset) in [(true, 0), (false, 1)] {
            let (mut frame, ip) = (it.arriving(b"hello"), it.link().header_len());
            let (mut header, _) = Ipv4Header::from_slice(&frame[ip..]).unwrap();
            (header.more_fragments, header.fragment_offset) =
                (more_fragments, offset.try_into().unwrap());
            header.write(&mut &mut frame[ip..]).unwrap();
            assert_eq!(it.payload(&frame, RxChecksum::Good), None);
        }
    }
}

#[test]
fn a_length_must_cover_the_header_and_lie_within_the_packet() {
    for it in layouts() {
        for len in [0, 7, 14, u16::MAX] {
            let frame = [it.with_field(4, len), vec![0; 9]].concat();
            assert_eq!(it.payload(&frame, RxChecksum::Good), Some(Err(Malformed)));
        }
        let (mut short, mut long) = (Vec::new(), Vec::new());
        it.builder()
            .write(&mut short, IpNumber::UDP, &[0; 7])
            .unwrap();
        assert_eq!(it.payload(&short, RxChecksum::Good), Some(Err(Malformed)));
        let body = [
            it.arriving(b"hello").last_chunk::<13>().unwrap(),
            &b"surplus"[..],
        ]
        .concat();
        it.builder().write(&mut long, IpNumber::UDP, &body).unwrap();
        assert_eq!(it.payload(&long, RxChecksum::Unknown), HELLO);
    }
}

#[test]
fn any_changed_bit_is_found_unless_the_device_vouches_for_it() {
    for it in layouts() {
        let sound = it.arriving(b"hello");
        for bit in (0..32).chain(48..104) {
            let mut frame = sound.clone();
            frame[sound.len() - 13 + bit / 8] ^= 1 << (bit % 8);
            for known in [RxChecksum::Unknown, RxChecksum::MaybePartial] {
                assert_eq!(it.payload(&frame, known), Some(Err(BadChecksum)));
            }
            assert!(matches!(it.payload(&frame, RxChecksum::Good), Some(Ok(_))));
        }
    }
}

#[test]
fn only_ipv4_may_have_no_checksum_by_rfc8200_8_1() {
    for it in layouts() {
        for known in [RxChecksum::Unknown, RxChecksum::Good] {
            let expected = if it.v6 { Some(Err(BadChecksum)) } else { HELLO };
            assert_eq!(it.payload(&it.with_field(6, 0), known), expected);
        }
    }
}

#[test]
fn the_pseudo_headers_sum_will_do_from_a_device_that_leaves_the_rest() {
    for it in layouts() {
        let (local, remote) = ends(it.v6);
        let skip = if it.v6 { 0 } else { 12 };
        let sum = etherparse::checksum::Sum16BitWords::new()
            .add_slice(&local.0.to_be_bytes()[skip..])
            .add_slice(&remote.0.to_be_bytes()[skip..])
            .add_4bytes([0, 17, 0, 13]);
        let frame = it.with_field(6, !sum.ones_complement().to_be());
        assert_eq!(it.payload(&frame, RxChecksum::MaybePartial), HELLO);
        assert_eq!(
            it.payload(&frame, RxChecksum::Unknown),
            Some(Err(BadChecksum))
        );
    }
}

#[test]
fn a_checksum_that_comes_to_zero_is_all_ones_by_rfc768() {
    for it in layouts() {
        // A payload that is the checksum of zeros in its place brings the sum to zero.
        let zeros = it.arriving(&[0, 0]);
        let payload = &zeros[zeros.len() - 4..][..2];
        let ending = [&[0xff, 0xff], payload].concat();
        let frame = it.arriving(payload);
        assert!(frame.ends_with(&ending) && it.leaving(0, payload).ends_with(&ending));
        assert_eq!(it.payload(&frame, RxChecksum::Unknown), Some(Ok(payload)));
    }
}

fn any_layout() -> impl Strategy<Value = Layout> {
    proptest::sample::select(layouts().collect::<Vec<_>>())
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn what_is_written_is_read_elsewhere(
        it in any_layout(),
        label in prop_oneof![Just(0), Just(u16::MAX), any::<u16>()],
        payload in vec(any::<u8>(), 0..200),
    ) {
        let frame = it.leaving(label, &payload);
        let sliced = SlicedPacket::from_ethernet(&frame).unwrap();
        prop_assert_eq!(sliced.vlan_ids().first().map(|id| id.value()), it.vlan);
        let Some(TransportSlice::Udp(udp)) = sliced.transport else {
            panic!("it is not UDP");
        };
        let (header, (local, remote)) = (udp.to_header(), ends(it.v6));
        let (addresses, labelled, dscp, checksum) = match sliced.net.unwrap() {
            NetSlice::Ipv4(ip) => {
                let ip = ip.header().to_header();
                prop_assert_eq!(ip.header_checksum, ip.calc_header_checksum());
                let addresses = [ip.source, ip.destination].map(std::net::IpAddr::from);
                (addresses, ip.identification.into(), ip.dscp, header.calc_checksum_ipv4(&ip, &payload))
            }
            NetSlice::Ipv6(ip) => {
                let (dscp, ip) = (ip.header().dscp(), ip.header().to_header());
                let addresses = [ip.source, ip.destination].map(std::net::IpAddr::from);
                (addresses, ip.flow_label.value(), dscp, header.calc_checksum_ipv6(&ip, &payload))
            }
            NetSlice::Arp(_) => panic!("it is not IP"),
        };
        prop_assert_eq!(addresses.map(crate::Address::from), [local, remote]);
        prop_assert_eq!((labelled, dscp.value(), checksum), (label.into(), 46, Ok(header.checksum)));
        let fields = [header.source_port, header.destination_port, header.length];
        prop_assert_eq!(fields, [1024, 53, 8 + payload.len() as u16]);
        prop_assert_eq!(udp.payload(), payload);
    }
}

proptest! {
    #![proptest_config(seeded(5000))]

    #[test]
    fn no_frame_panics_and_a_payload_follows_its_length(
        it in any_layout(),
        changes in vec((0..120usize, prop_oneof![0..20u8, any::<u8>()]), 0..5),
        len in 0..240usize,
    ) {
        let mut frame = it.arriving(b"hello");
        frame.resize(len, 0);
        for (at, byte) in changes.into_iter().filter(|change| change.0 < len) {
            frame[at] = byte;
        }
        for known in [RxChecksum::Unknown, RxChecksum::MaybePartial, RxChecksum::Good] {
            if let Some(Ok(payload)) = it.payload(&frame, known) {
                let start = payload.as_ptr().addr() - frame.as_ptr().addr();
                let len = u16::from_be_bytes([frame[start - 4], frame[start - 3]]);
                prop_assert_eq!(usize::from(len), 8 + payload.len());
            }
        }
    }
}
