//! VXLAN (RFC 7348) and GTP-U (3GPP TS 29.281), received and sent.

use freshet_base::stats::DropReason;

use super::ip::{V4_LEN, V6_LEN};
use super::ip_template::{Fields, IpTemplate, Service};
use super::template::put;
use super::{
    Address, Datagram, Ethernet, Link, Mac, Protocol, Room, RxChecksum, Template, Tuple, array_at,
    checksum, u16_at, u32_at, udp,
};

/// Of VXLAN's header, and of GTP-U's without its optional fields.
const HEADER_LEN: usize = 8;
/// RFC 7348 section 5: the I flag.
const VXLAN_HAS_ID: u8 = 0x08;
/// TS 29.281 5.1: version 1 and the protocol type, and then the E, S and PN flags.
const GTP_V1: u8 = 0x30;
const GTP_HAS_EXTENSIONS: u8 = 4;
const GTP_HAS_SEQUENCE: u8 = 2;
const GTP_HAS_OPTIONS: u8 = 7;
/// TS 29.281 6.1.
const ECHO_REQUEST: u8 = 1;
const ECHO_RESPONSE: u8 = 2;
const G_PDU: u8 = 255;
/// Source ports are dynamic ones (RFC 7348 section 5).
const FIRST_SOURCE_PORT: u16 = 0xc000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Vxlan,
    Gtpu,
}

/// What has come to a tunnel's port.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Message<'a> {
    /// With its VNI or TEID, for a [`Filter::inside`](super::Filter::inside). GTP-U carries no link header,
    /// so there the last bytes of the outer headers stand in for one.
    Frame(u32, &'a [u8]),
    /// GTP-U's check of the path, with its sequence number.
    EchoRequest(u16),
}

impl Kind {
    /// The one that IANA assigned.
    pub fn port(self) -> u16 {
        match self {
            Self::Vxlan => 4789,
            Self::Gtpu => 2152,
        }
    }

    pub fn carries_ethernet(self) -> bool {
        self == Self::Vxlan
    }

    /// By how much the outer IP packet is longer than the inner.
    pub fn overhead(self, outer_is_v6: bool) -> usize {
        let ip = if outer_is_v6 { V6_LEN } else { V4_LEN };
        ip + udp::HEADER_LEN
            + HEADER_LEN
            + usize::from(self.carries_ethernet()) * Ethernet::UNTAGGED_LEN
    }

    /// Reads a UDP packet that is for a tunnel of this kind. It may have no checksum, over IPv6 too
    /// (RFC 6935 section 5).
    #[inline(always)]
    pub fn parse(self, outer: Datagram<'_>, known: RxChecksum) -> Result<Message<'_>, DropReason> {
        let (outer, checksum, payload) = udp::split(outer)?;
        // A local kernel's outer checksum counts on an inner one that it has left to the hardware.
        if checksum != 0 && known != RxChecksum::MaybePartial && !outer.has_valid_checksum() {
            return Err(DropReason::BadChecksum);
        }
        let (header, rest) =
            (payload.split_first_chunk::<HEADER_LEN>()).ok_or(DropReason::Malformed)?;
        match self {
            Self::Vxlan if header[0] & VXLAN_HAS_ID == 0 => Err(DropReason::Malformed),
            Self::Vxlan => Ok(Message::Frame(u32_at(header, 4) >> 8, rest)),
            Self::Gtpu => parse_gtp(header, outer.body),
        }
    }
}

/// `datagram` is from UDP's header on.
#[inline(always)]
fn parse_gtp<'a>(header: &[u8; HEADER_LEN], datagram: &'a [u8]) -> Result<Message<'a>, DropReason> {
    const OPTIONS_AT: usize = udp::HEADER_LEN + HEADER_LEN;
    let datagram = datagram.get(..OPTIONS_AT + usize::from(u16_at(header, 2)));
    let datagram =
        (datagram.filter(|_| header[0] & 0xf0 == GTP_V1)).ok_or(DropReason::Malformed)?;
    let (mut start, mut sequence) = (OPTIONS_AT, 0);
    if header[0] & GTP_HAS_OPTIONS != 0 {
        let options: &[u8; 4] = array_at(datagram, start).ok_or(DropReason::Malformed)?;
        (start, sequence) = (start + options.len(), u16_at(options, 0));
        // TS 29.281 5.2.1: each extension begins with its length in words, and ends with the next one's type.
        while header[0] & GTP_HAS_EXTENSIONS != 0 && datagram[start - 1] != 0 {
            let words = datagram.get(start).filter(|&&words| words > 0);
            let end = words.map(|&words| start + 4 * usize::from(words));
            start = (end.filter(|&end| end <= datagram.len())).ok_or(DropReason::Malformed)?;
        }
    }
    match header[1] {
        G_PDU => Ok(Message::Frame(
            u32_at(header, 4),
            &datagram[start - Ethernet::UNTAGGED_LEN..],
        )),
        ECHO_REQUEST => Ok(Message::EchoRequest(sequence)),
        _ => Err(DropReason::Unsupported),
    }
}

/// Writes the answer to an [echo request](Message::EchoRequest), and returns its frame's length. Its
/// Recovery element is zero (TS 29.281 7.2.2, 8.2).
pub fn write_echo_response(
    room: &mut Room,
    template: &Template,
    tuple: &Tuple,
    sequence: u16,
) -> usize {
    const RECOVERY: u8 = 14;
    let ([high, low], flags) = (sequence.to_be_bytes(), GTP_V1 | GTP_HAS_SEQUENCE);
    let message = [
        flags,
        ECHO_RESPONSE,
        0,
        6,
        0,
        0,
        0,
        0,
        high,
        low,
        0,
        0,
        RECOVERY,
        0,
    ];
    template.write_udp(room, (tuple, 0), message.len(), |out| {
        checksum::copy(&message, out)
    });
    template.header_len() + udp::HEADER_LEN + message.len()
}

/// The VNI or TEID of a packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Id {
    Fixed(u32),
    /// The last 32 bits of its source, plus this. So one template serves many hosts.
    BySource(u32),
    /// The same of its destination.
    ByDestination(u32),
}

/// One way through a tunnel.
#[derive(Debug, Clone, Copy)]
pub struct Tunnel {
    pub kind: Kind,
    pub link: Link,
    pub next_hop: Mac,
    /// The local and the remote endpoint.
    pub ends: (Address, Address),
    pub port: u16,
    pub id: Id,
    pub dscp: u8,
}

impl Tunnel {
    /// Where an untagged frame is put, so that [`Tunnel::wrap`] can write the outer headers. GTP-U's take
    /// the place of its link header too.
    pub fn frame_start(&self) -> usize {
        self.link.header_len() + self.kind.overhead(!self.ends.0.is_v4()) - Ethernet::UNTAGGED_LEN
    }

    /// For a frame that no [`Template`] has written, and a fixed identifier.
    pub fn wrap(&self, frame: &mut [u8]) {
        let (outer, mut room) = (OuterTemplate::new(self), [0; _]);
        let (headers, inner) = frame.split_at_mut(outer.len());
        outer.copy_to(&mut room);
        let fields = Fields::new((0, 0), inner.len(), false);
        outer.patch(
            &mut room,
            fields,
            0,
            (headers.len(), || checksum::of(inner)),
        );
        headers.copy_from_slice(&room[..headers.len()]);
    }
}

/// The outer link, IP and UDP headers, and the tunnel's own.
#[derive(Debug, Clone, Copy)]
pub(super) struct OuterTemplate {
    bytes: [u8; 80],
    ip: IpTemplate,
    ends: (u32, u32),
    kind: Kind,
    id: Id,
    has_checksum: bool,
}

impl OuterTemplate {
    pub fn new(tunnel: &Tunnel) -> Self {
        let (mut bytes, (local, remote)) = ([0; _], tunnel.ends);
        let service = Service::new(Protocol::UDP, tunnel.dscp);
        let ip = IpTemplate::new(
            &mut bytes,
            (&tunnel.link, tunnel.next_hop),
            tunnel.ends,
            service,
        );
        put(&mut bytes, ip.end() + 2, tunnel.port.to_be_bytes());
        let start = match tunnel.kind {
            Kind::Vxlan => [VXLAN_HAS_ID, 0],
            Kind::Gtpu => [GTP_V1, G_PDU],
        };
        put(&mut bytes, ip.end() + udp::HEADER_LEN, start);
        Self {
            bytes,
            ip,
            ends: (local.low(), remote.low()),
            kind: tunnel.kind,
            id: tunnel.id,
            // RFC 7348 section 5 asks for none, and IPv6 receivers refuse that unless they are told not to.
            has_checksum: tunnel.kind != Kind::Vxlan || !local.is_v4(),
        }
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        (self.ip.end() & 63) + udp::HEADER_LEN + HEADER_LEN
    }

    #[inline(always)]
    pub fn copy_to(&self, room: &mut Room) {
        put(room, 0, self.bytes);
    }

    /// Fits the headers to the packet inside, which has these fields and ports. The frame has been
    /// written as far as `written`, and `rest` gives the sum of the body that follows.
    #[inline(always)]
    pub fn patch(
        &self,
        room: &mut Room,
        inner: Fields,
        ports: u32,
        (written, rest): (usize, impl FnOnce() -> u64),
    ) {
        let (start, (source, destination)) =
            (self.len() - HEADER_LEN - udp::HEADER_LEN, inner.ends);
        let len = written - start + inner.body_len;
        // RFC 6040 4.1: the outer header is as ECN-capable as the inner.
        let pseudo_header = self
            .ip
            .patch(room, Fields::new(self.ends, len, inner.ecn_capable));
        put(room, start, source_port(inner.ends, ports).to_be_bytes());
        put(room, start + 4, (len as u16).to_be_bytes());
        let id = match self.id {
            Id::Fixed(id) => id,
            Id::BySource(offset) => source.wrapping_add(offset),
            Id::ByDestination(offset) => destination.wrapping_add(offset),
        };
        let header = start + udp::HEADER_LEN;
        match self.kind {
            Kind::Vxlan => put(room, header + 4, (id << 8).to_be_bytes()),
            Kind::Gtpu => {
                put(
                    room,
                    header + 2,
                    ((len - udp::HEADER_LEN - HEADER_LEN) as u16).to_be_bytes(),
                );
                put(room, header + 4, id.to_be_bytes());
            }
        }
        if self.has_checksum {
            let sum = pseudo_header + checksum::of(&room[start..written]) + rest();
            put(
                room,
                start + udp::CHECKSUM_AT,
                udp::checksum_of(sum).to_be_bytes(),
            );
        }
    }
}

/// The same for all packets of a flow, and spread so that ECMP and RSS tell flows apart.
#[inline(always)]
fn source_port((source, destination): (u32, u32), ports: u32) -> u16 {
    const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;
    let addresses = u64::from(source) << 32 | u64::from(destination);
    let mixed = (addresses.wrapping_mul(GOLDEN) ^ u64::from(ports)).wrapping_mul(GOLDEN);
    FIRST_SOURCE_PORT | (mixed >> 50) as u16
}

#[cfg(test)]
mod tests;
