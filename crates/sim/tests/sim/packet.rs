//! Frames as an independent parser reads and writes them.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use etherparse::icmpv4::DestUnreachableHeader;
use etherparse::{
    Icmpv4Type, Icmpv6Type, NetHeaders, NetSlice, PacketBuilder, PacketBuilderStep, PacketHeaders,
    SlicedPacket, TcpOptionElement, TransportSlice,
};
use freshet_scenario::Role;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Packet {
    pub at: Duration,
    pub from: Role,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub seq: u32,
    pub ack: Option<u32>,
    pub syn: bool,
    pub fin: bool,
    pub rst: bool,
    /// Of the payload.
    pub len: u32,
    /// Of the IP packet.
    pub size: usize,
    pub vlan: Option<u16>,
    pub dscp: u8,
    /// IPv4's identification.
    pub id: u16,
    pub window: u16,
    /// TSval.
    pub timestamp: Option<u32>,
}

impl Packet {
    /// The sequence number, ACK and payload length of an untagged IPv4 segment, for runs that have too
    /// many to parse whole.
    pub fn numbers(frame: &[u8]) -> Option<(u32, u32, u32)> {
        let word = |at: usize| u32::from_be_bytes(*frame[at..].first_chunk().unwrap());
        let is_tcp = frame[12..15] == [8, 0, 0x45] && frame[23] == 6;
        is_tcp.then(|| {
            (
                word(38),
                word(42),
                (word(14) & 0xffff) - 20 - 4 * (word(46) >> 28),
            )
        })
    }

    /// `None` unless the frame is TCP.
    pub fn parse(at: Duration, from: Role, frame: &[u8]) -> Option<Self> {
        let sliced = SlicedPacket::from_ethernet(frame).ok()?;
        let vlan = sliced.vlan_ids().first().map(|id| id.value());
        let (source, destination, dscp, id): (IpAddr, IpAddr, _, _) = match sliced.net? {
            NetSlice::Ipv4(ip) => {
                let ip = ip.header();
                (
                    ip.source().into(),
                    ip.destination().into(),
                    ip.dcp(),
                    ip.identification(),
                )
            }
            NetSlice::Ipv6(ip) => {
                let ip = ip.header();
                (ip.source().into(), ip.destination().into(), ip.dscp(), 0)
            }
            NetSlice::Arp(_) => return None,
        };
        let TransportSlice::Tcp(tcp) = sliced.transport? else {
            return None;
        };
        Some(Self {
            at,
            from,
            source: (source, tcp.source_port()).into(),
            destination: (destination, tcp.destination_port()).into(),
            seq: tcp.sequence_number(),
            ack: tcp.ack().then(|| tcp.acknowledgment_number()),
            syn: tcp.syn(),
            fin: tcp.fin(),
            rst: tcp.rst(),
            len: tcp.payload().len() as u32,
            size: tcp.slice().len() + if source.is_ipv4() { 20 } else { 40 },
            vlan,
            dscp: dscp.value(),
            id,
            window: tcp.window_size(),
            timestamp: tcp.options_iterator().find_map(|option| match option {
                Ok(TcpOptionElement::Timestamp(value, _)) => Some(value),
                _ => None,
            }),
        })
    }

    pub fn opens(&self) -> bool {
        self.syn && self.ack.is_none()
    }

    /// The sequence number that follows it.
    pub fn end(&self) -> u32 {
        (self.seq).wrapping_add(self.len + u32::from(self.syn) + u32::from(self.fin))
    }
}

/// Whether sequence number `a` comes after `b`.
pub fn is_after(a: u32, b: u32) -> bool {
    a.wrapping_sub(b) as i32 > 0
}

/// When each of the client's SYNs was sent.
pub fn syn_times(packets: &[Packet]) -> Vec<Duration> {
    let syns = packets.iter().filter(|packet| packet.opens());
    syns.map(|packet| packet.at).collect()
}

/// The destination and the source of an Ethernet frame.
fn macs(frame: &[u8]) -> ([u8; 6], [u8; 6]) {
    let (macs, _) = frame.as_chunks();
    (macs[0], macs[1])
}

fn ip(
    (to, from): ([u8; 6], [u8; 6]),
    source: IpAddr,
    destination: IpAddr,
) -> PacketBuilderStep<etherparse::IpHeaders> {
    let link = PacketBuilder::ethernet2(from, to);
    match (source, destination) {
        (IpAddr::V4(a), IpAddr::V4(b)) => link.ipv4(a.octets(), b.octets(), 64),
        (IpAddr::V6(a), IpAddr::V6(b)) => link.ipv6(a.octets(), b.octets(), 64),
        _ => panic!("two families"),
    }
}

/// A SYN from `source` that goes where `packet`, whose frame is `frame`, goes.
pub fn syn_like(packet: &Packet, frame: &[u8], source: SocketAddr) -> Vec<u8> {
    let ip = ip(macs(frame), source.ip(), packet.destination.ip());
    let syn = ip.tcp(source.port(), packet.destination.port(), 1, 65535);
    let mut built = Vec::new();
    syn.syn().write(&mut built, &[]).unwrap();
    built
}

/// An ACK of `ack` from the sender of `packet`, whose frame is `frame`.
pub fn ack_after(packet: &Packet, frame: &[u8], ack: u32) -> Vec<u8> {
    let (from, to) = (packet.source, packet.destination);
    let tcp = ip(macs(frame), from.ip(), to.ip()).tcp(from.port(), to.port(), packet.end(), 65535);
    let mut built = Vec::new();
    tcp.ack(ack).write(&mut built, &[]).unwrap();
    built
}

/// What a router says of an untagged packet that is larger than `mtu`.
pub fn too_big(packet: &Packet, frame: &[u8], mtu: u16) -> Vec<u8> {
    too_big_for(packet.source.ip(), frame, mtu, 28)
}

/// The same of any packet from `source`. Over IPv4 it has `quoted` bytes of it.
pub fn too_big_for(source: IpAddr, frame: &[u8], mtu: u16, quoted: usize) -> Vec<u8> {
    let (to, from) = macs(frame);
    let from_router = |router: &str| ip((from, to), router.parse().unwrap(), source);
    let mut built = Vec::new();
    if source.is_ipv4() {
        let header = DestUnreachableHeader::FragmentationNeeded { next_hop_mtu: mtu };
        let icmp = from_router("198.19.255.1").icmpv4(Icmpv4Type::DestinationUnreachable(header));
        icmp.write(&mut built, &frame[14..][..quoted]).unwrap();
    } else {
        let icmp = from_router("2001:2::ffff").icmpv6(Icmpv6Type::PacketTooBig { mtu: mtu.into() });
        icmp.write(&mut built, &frame[14..][..1232]).unwrap();
    }
    built
}

/// Changes a frame's last four bytes in a way that no checksum sees: it swaps two 16-bit words.
/// Returns whether they differed.
pub fn damage_unseen(frame: &mut [u8]) -> bool {
    let last = frame.last_chunk_mut::<4>().unwrap();
    last.rotate_left(2);
    last[..2] != last[2..]
}

/// A bare FIN that follows the segment in `frame`.
pub fn fin_after(frame: &[u8]) -> Vec<u8> {
    let headers = PacketHeaders::from_ethernet_slice(frame).unwrap();
    let link = headers.link.unwrap().ethernet2().unwrap();
    let Some(NetHeaders::Ipv4(ip, _)) = headers.net else {
        panic!("it is not IPv4");
    };
    let mut tcp = headers.transport.unwrap().tcp().unwrap();
    let len = headers.payload.slice().len() as u32;
    (tcp.sequence_number, tcp.fin) = (tcp.sequence_number.wrapping_add(len), true);
    let packet = PacketBuilder::ethernet2(link.source, link.destination)
        .ipv4(ip.source, ip.destination, 64)
        .tcp_header(tcp);
    let mut fin = Vec::new();
    packet.write(&mut fin, &[]).unwrap();
    fin
}

/// Moves the client's sequence numbers in an untagged IPv4 frame, as some firewalls do. It leaves any
/// SACK blocks alone.
pub fn shift_sequence(from: Role, frame: &mut [u8], by: u32) {
    let headers = PacketHeaders::from_ethernet_slice(frame).unwrap();
    let Some(NetHeaders::Ipv4(ip, _)) = headers.net else {
        panic!("it is not IPv4");
    };
    let mut tcp = headers.transport.unwrap().tcp().unwrap();
    match from {
        Role::Client => tcp.sequence_number = tcp.sequence_number.wrapping_add(by),
        Role::Server => tcp.acknowledgment_number = tcp.acknowledgment_number.wrapping_sub(by),
    }
    tcp.checksum = (tcp.calc_checksum_ipv4(&ip, headers.payload.slice())).unwrap();
    frame[34..][..tcp.header_len()].copy_from_slice(&tcp.to_bytes());
}
