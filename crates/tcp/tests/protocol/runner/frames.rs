//! The peer's side of the wire. etherparse builds and reads its frames, as a check on `wire`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use etherparse::{
    Icmpv4Type, Icmpv6Type, IpEcn, IpHeaders, IpNumber, Ipv4Header, Ipv6Header, NetHeaders,
    PacketBuilder, PacketBuilderStep, PacketHeaders, TcpHeader, TcpOptionElement, TcpOptions,
    TransportHeader,
};
use freshet_wire::{Address, Flags, Link, Mac, Template, Tuple};

use super::packet::{Icmp, Packet, TcpOption};
use super::{Result, failed, unsupported};

/// freshet's end and the peer's, in that order.
const MACS: [Mac; 2] = [Mac([2, 0, 0, 0, 0, 1]), Mac([2, 0, 0, 0, 0, 2])];
const V4: [Ipv4Addr; 2] = [Ipv4Addr::new(198, 18, 0, 1), Ipv4Addr::new(198, 18, 0, 2)];
const V6: [Ipv6Addr; 2] = [
    Ipv6Addr::new(0x2001, 2, 0, 0, 0, 0, 0, 1),
    Ipv6Addr::new(0x2001, 2, 0, 0, 0, 0, 0, 2),
];
const PORTS: [u16; 2] = [8080, 40000];
const HERE: usize = 0;
const THERE: usize = 1;
pub const LINK: Link = Link {
    mac: MACS[HERE],
    vlan: None,
};

/// The payload is a function of the sequence number.
pub fn payload(seq: u32, len: u32) -> impl Iterator<Item = u8> {
    (0..len).map(move |at| (seq.wrapping_add(at) % 251) as u8)
}

/// How freshet's end reaches the peer.
pub fn path(v6: bool) -> (Template, Tuple) {
    let ends = if v6 {
        V6.map(IpAddr::V6)
    } else {
        V4.map(IpAddr::V4)
    };
    let [local, remote] = ends.map(Address::from);
    let tuple = Tuple {
        local: local.low(),
        remote: remote.low(),
        local_port: PORTS[HERE],
        remote_port: PORTS[THERE],
    };
    (Template::new(&LINK, MACS[THERE], (local, remote), 0), tuple)
}

fn ip_headers(v6: bool, from: usize, ecn: u8) -> IpHeaders {
    if v6 {
        let header = Ipv6Header {
            traffic_class: ecn,
            hop_limit: 64,
            source: V6[from].octets(),
            destination: V6[1 - from].octets(),
            ..Default::default()
        };
        return IpHeaders::Ipv6(header, Default::default());
    }
    let (source, destination) = (V4[from].octets(), V4[1 - from].octets());
    let mut header = Ipv4Header::new(0, 64, IpNumber::TCP, source, destination).unwrap();
    header.ecn = IpEcn::try_new(ecn).unwrap();
    IpHeaders::Ipv4(header, Default::default())
}

fn from_peer(v6: bool, ecn: u8) -> PacketBuilderStep<IpHeaders> {
    PacketBuilder::ethernet2(MACS[THERE].0, MACS[HERE].0).ip(ip_headers(v6, THERE, ecn))
}

fn flag_fields(header: &mut TcpHeader) -> [(Flags, &mut bool); 8] {
    [
        (Flags::FIN, &mut header.fin),
        (Flags::SYN, &mut header.syn),
        (Flags::RST, &mut header.rst),
        (Flags::PSH, &mut header.psh),
        (Flags::ACK, &mut header.ack),
        (Flags::URG, &mut header.urg),
        (Flags::ECE, &mut header.ece),
        (Flags::CWR, &mut header.cwr),
    ]
}

pub fn build_segment(packet: &Packet, v6: bool) -> Result<Vec<u8>> {
    let (Some(window), Some(options)) = (packet.window, &packet.options) else {
        return failed("an inbound packet needs `win`, and cannot have `<...>`");
    };
    let mut header = TcpHeader::new(PORTS[THERE], PORTS[HERE], packet.seq, window);
    header.acknowledgment_number = packet.ack.unwrap_or(0);
    header.urgent_pointer = packet.urgent.unwrap_or(0);
    for (flag, field) in flag_fields(&mut header) {
        *field = packet.flags.contains(flag);
    }
    let options: Vec<u8> = options.iter().flat_map(option_bytes).collect();
    header.options = TcpOptions::try_from_slice(&options).or_else(|e| failed(e.to_string()))?;
    let first = packet.seq.wrapping_add(header.syn.into());
    let payload: Vec<u8> = payload(first, packet.len.min(1 << 16)).collect();
    let mut frame = Vec::new();
    let builder = from_peer(v6, packet.ecn.unwrap_or(0)).tcp_header(header);
    builder
        .write(&mut frame, &payload)
        .or_else(|e| unsupported(e.to_string()))?;
    Ok(frame)
}

fn option_bytes(option: &TcpOption) -> Vec<u8> {
    let pair = |&(first, second): &(u32, u32)| [first.to_be_bytes(), second.to_be_bytes()].concat();
    let (kind, data) = match option {
        TcpOption::End => return vec![0],
        TcpOption::Nop => return vec![1],
        TcpOption::Mss(mss) => (2, mss.to_be_bytes().to_vec()),
        TcpOption::WindowScale(shift) => (3, vec![*shift]),
        TcpOption::SackPermitted => (4, Vec::new()),
        TcpOption::Sack(blocks) => (5, blocks.iter().flat_map(pair).collect()),
        TcpOption::Timestamps { value, echo } => (8, pair(&(*value, *echo))),
    };
    [vec![kind, (2 + data.len()) as u8], data].concat()
}

pub fn build_icmp(icmp: &Icmp, v6: bool) -> Result<Vec<u8>> {
    let Some([type_u8, code_u8]) = (if v6 { icmp.v6 } else { icmp.v4 }) else {
        return unsupported("an ICMP message that this IP version lacks");
    };
    let mut quote = Vec::new();
    let original = PacketBuilder::ip(ip_headers(v6, HERE, 0));
    let original = original.tcp(PORTS[HERE], PORTS[THERE], icmp.seq, 0);
    let payload = vec![0; icmp.len.min(1 << 16) as usize];
    original
        .write(&mut quote, &payload)
        .or_else(|e| unsupported(e.to_string()))?;
    // The IP header and eight bytes (RFC 792).
    quote.truncate(if v6 { 48 } else { 28 });

    let bytes5to8 = u32::from(icmp.mtu).to_be_bytes();
    let (builder, mut frame) = (from_peer(v6, 0), Vec::new());
    if v6 {
        let kind = Icmpv6Type::Unknown {
            type_u8,
            code_u8,
            bytes5to8,
        };
        builder.icmpv6(kind).write(&mut frame, &quote).unwrap();
    } else {
        let kind = Icmpv4Type::Unknown {
            type_u8,
            code_u8,
            bytes5to8,
        };
        builder.icmpv4(kind).write(&mut frame, &quote).unwrap();
    }
    Ok(frame)
}

/// Reads a frame that freshet sent, and checks what a script cannot say of it.
pub fn read_segment(frame: &[u8], mtu: u16) -> Result<Packet> {
    let headers = PacketHeaders::from_ethernet_slice(frame).or_else(|e| failed(e.to_string()))?;
    let (Some(net), Some(TransportHeader::Tcp(mut tcp))) = (headers.net, headers.transport) else {
        return failed("sent a frame that is not TCP");
    };
    let data = headers.payload.slice();
    let (checksum, ecn, may_fragment) = match &net {
        NetHeaders::Ipv4(ip, _) => (
            tcp.calc_checksum_ipv4(ip, data),
            ip.ecn.value(),
            !ip.dont_fragment,
        ),
        NetHeaders::Ipv6(ip, _) => (
            tcp.calc_checksum_ipv6(ip, data),
            ip.traffic_class & 3,
            false,
        ),
        _ => return failed("sent a frame that is not IP"),
    };
    if checksum != Ok(tcp.checksum) || may_fragment || frame.len() - 14 > mtu.into() {
        return failed("sent a frame with a bad checksum, without DF, or above the MTU");
    }
    let options = tcp.options_iterator().map(|option| option.map(read_option));
    let options: std::result::Result<_, _> = options.collect();
    let flags = flag_fields(&mut tcp).into_iter().filter(|field| *field.1);
    Ok(Packet {
        ecn: Some(ecn),
        flags: flags.map(|field| field.0).collect(),
        seq: tcp.sequence_number,
        len: data.len() as u32,
        ack: tcp.ack.then_some(tcp.acknowledgment_number),
        window: Some(tcp.window_size),
        urgent: tcp.urg.then_some(tcp.urgent_pointer),
        options: Some(options.or_else(|error| failed(format!("sent bad options: {error}")))?),
    })
}

fn read_option(option: TcpOptionElement) -> TcpOption {
    match option {
        TcpOptionElement::Noop => TcpOption::Nop,
        TcpOptionElement::MaximumSegmentSize(mss) => TcpOption::Mss(mss),
        TcpOptionElement::WindowScale(shift) => TcpOption::WindowScale(shift),
        TcpOptionElement::SelectiveAcknowledgementPermitted => TcpOption::SackPermitted,
        TcpOptionElement::SelectiveAcknowledgement(first, more) => TcpOption::Sack(
            [first]
                .into_iter()
                .chain(more.into_iter().flatten())
                .collect(),
        ),
        TcpOptionElement::Timestamp(value, echo) => TcpOption::Timestamps { value, echo },
    }
}
