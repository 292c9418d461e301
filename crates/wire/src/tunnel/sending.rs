//! The outer headers of outgoing packets.

use super::{HEADER_LEN, Kind};
use crate::ip_template::{Fields, IpTemplate, Service};
use crate::template::put;
use crate::{Address, Ethernet, Link, Mac, Protocol, Room, checksum, udp};

/// Source ports are dynamic ones (RFC 7348 section 5).
const FIRST_SOURCE_PORT: u16 = 0xc000;
/// UDP's header and the tunnel's.
const BOTH_HEADERS: usize = udp::HEADER_LEN + HEADER_LEN;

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

    /// For a frame that no [`Template`](crate::Template) has written, and a fixed identifier.
    pub fn wrap(&self, frame: &mut [u8]) {
        let mut room = [0; _];
        let outer = OuterTemplate::new(&mut room, self);
        let (headers, inner) = frame.split_at_mut(outer.len());
        let fields = Fields::new((0, 0), inner.len(), false);
        outer.patch(&mut room, (fields, 0), headers.len(), |_| {
            checksum::of(inner)
        });
        headers.copy_from_slice(&room[..headers.len()]);
    }
}

/// How each packet patches the outer IP and UDP headers, and the tunnel's own.
#[derive(Debug, Clone, Copy)]
pub(crate) struct OuterTemplate {
    ip: IpTemplate,
    /// The header's last word is this, plus each inner address times its factor.
    id: u32,
    factors: (u32, u32),
    /// Of the pseudo-header and both headers, as they are before the patch.
    sum: u64,
    has_length: bool,
    has_checksum: bool,
}

impl OuterTemplate {
    /// Writes the constant part of those headers, and the outer link header, to zeroed `room`.
    pub fn new(room: &mut Room, tunnel: &Tunnel) -> Self {
        let (local, remote) = tunnel.ends;
        let service = Service::new(Protocol::UDP, tunnel.dscp);
        let mut ip = IpTemplate::new(room, (&tunnel.link, tunnel.next_hop), tunnel.ends, service);
        let pseudo_header = ip.fix_ends(room, (local.low(), remote.low()));
        put(room, ip.end() + 2, tunnel.port.to_be_bytes());
        put(room, ip.end() + udp::HEADER_LEN, tunnel.kind.first_bytes());
        // A VNI is followed by a reserved byte.
        let unit = match tunnel.kind {
            Kind::Vxlan => 1 << 8,
            Kind::Gtpu => 1,
        };
        let (id, factors) = match tunnel.id {
            Id::Fixed(id) => (id, (0, 0)),
            Id::BySource(offset) => (offset, (unit, 0)),
            Id::ByDestination(offset) => (offset, (0, unit)),
        };
        Self {
            ip,
            id: id.wrapping_mul(unit),
            factors,
            sum: pseudo_header + checksum::of(&room[ip.end()..][..BOTH_HEADERS]),
            has_length: tunnel.kind == Kind::Gtpu,
            // RFC 7348 section 5 asks for none, and IPv6 receivers refuse that unless they are told not to.
            has_checksum: tunnel.kind != Kind::Vxlan || !local.is_v4(),
        }
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.ip.end() + BOTH_HEADERS
    }

    /// Fits the headers to the packet inside, which has these fields and ports, and whose body starts at
    /// `body_start`. `inside` gives the sum of all that follows the tunnel's header.
    #[inline(always)]
    pub fn patch(
        &self,
        room: &mut Room,
        (inner, ports): (Fields, u32),
        body_start: usize,
        inside: impl FnOnce(&Room) -> u64,
    ) {
        let (start, (source, destination)) = (self.ip.end(), inner.ends);
        let len = body_start - start + inner.body_len;
        // RFC 6040 4.1: the outer header is as ECN-capable as the inner.
        self.ip.patch_length(room, len, inner.ecn_capable);
        let port = source_port(inner.ends, ports);
        let id = (self.id.wrapping_add(source.wrapping_mul(self.factors.0)))
            .wrapping_add(destination.wrapping_mul(self.factors.1));
        put(room, start, port.to_be_bytes());
        put(room, start + 4, (len as u16).to_be_bytes());
        put(room, start + udp::HEADER_LEN + 4, id.to_be_bytes());
        let mut sum = self.sum + u64::from(port) + 2 * len as u64 + u64::from(id);
        if self.has_length {
            let rest = (len - BOTH_HEADERS) as u16;
            put(room, start + udp::HEADER_LEN + 2, rest.to_be_bytes());
            sum += u64::from(rest);
        }
        if self.has_checksum {
            let checksum = udp::checksum_of(sum + inside(room));
            put(room, start + udp::CHECKSUM_AT, checksum.to_be_bytes());
        }
    }
}

/// The same for all packets of a flow, and spread so that ECMP and RSS tell flows apart.
#[inline(always)]
pub(super) fn source_port((source, destination): (u32, u32), ports: u32) -> u16 {
    const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;
    let addresses = u64::from(source) << 32 | u64::from(destination);
    let mixed = (addresses.wrapping_mul(GOLDEN) ^ u64::from(ports)).wrapping_mul(GOLDEN);
    FIRST_SOURCE_PORT | (mixed >> 50) as u16
}
