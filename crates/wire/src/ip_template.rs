//! An outgoing IP header of either family: its constant bytes, and how each packet patches them.

use super::ip::{V4_LEN, V6_LEN};
use super::template::put;
use super::{Address, Ethernet, Link, Mac, Prefixes, Protocol, Room, checksum};

pub(super) const HOP_LIMIT: u8 = 64;
const DONT_FRAGMENT: u8 = 0x40;
const ECT_0: u8 = 2;
/// No more bytes come before an IP header. As a mask, this spares each patch a bounds check.
const MOST_PREFIX: usize = 127;

/// What a template's packets are sent as.
#[derive(Debug, Clone, Copy)]
pub(super) struct Service {
    pub protocol: Protocol,
    pub dscp: u8,
    pub hop_limit: u8,
}

impl Service {
    pub fn new(protocol: Protocol, dscp: u8) -> Self {
        Self {
            protocol,
            dscp,
            hop_limit: HOP_LIMIT,
        }
    }
}

/// What differs from one packet to the next.
#[derive(Debug, Clone, Copy)]
pub(super) struct Fields {
    /// The last 32 bits of the source, and of the destination.
    pub ends: (u32, u32),
    pub body_len: usize,
    pub ecn_capable: bool,
    /// Makes a header for TCP one for UDP, with this [label](super::udp::Packet::label).
    pub udp_label: Option<u16>,
}

impl Fields {
    #[inline(always)]
    pub fn new(ends: (u32, u32), body_len: usize, ecn_capable: bool) -> Self {
        Self {
            ends,
            body_len,
            ecn_capable,
            udp_label: None,
        }
    }

    /// What they add to the sums of IPv4's header and of the pseudo-header.
    #[inline(always)]
    fn sum(&self) -> u64 {
        let protocol = self
            .udp_label
            .map_or(0, |_| Protocol::UDP.0 - Protocol::TCP.0);
        u64::from(self.ends.0) + u64::from(self.ends.1) + self.body_len as u64 + u64::from(protocol)
    }
}

/// Where the header lies in a frame, and the sums of what needs no patch.
#[derive(Debug, Clone, Copy)]
pub(super) struct IpTemplate {
    start: u8,
    end: u8,
    header_sum: u32,
    pseudo_header_sum: u64,
    /// `None` for IPv4.
    pub prefixes: Option<Prefixes>,
}

impl IpTemplate {
    /// Writes the link header, and the constant part of the IP header, to zeroed `bytes`.
    pub fn new(
        bytes: &mut [u8],
        (link, next_hop): (&Link, Mac),
        (local, remote): (Address, Address),
        service: Service,
    ) -> Self {
        let prefixes = Prefixes::new(local, remote);
        let (ether_type, ip_len) = match prefixes {
            None => (Ethernet::IPV4, V4_LEN),
            Some(_) => (Ethernet::IPV6, V6_LEN),
        };
        let start = link.header_len();
        bytes[..Link::MAX_LEN].copy_from_slice(&link.header(next_hop, ether_type));
        let (class, protocol, hops) = (service.dscp << 2, service.protocol.0, service.hop_limit);
        let ip = &mut bytes[start..][..ip_len];
        if prefixes.is_none() {
            // An unfragmentable datagram needs no identification (RFC 6864 4.1).
            ip[..10].copy_from_slice(&[0x45, class, 0, 0, 0, 0, DONT_FRAGMENT, 0, hops, protocol]);
        } else {
            ip[..8].copy_from_slice(&[0x60 | class >> 4, class << 4, 0, 0, 0, 0, protocol, hops]);
            ip[8..24].copy_from_slice(&local.0.to_be_bytes());
            ip[24..].copy_from_slice(&remote.0.to_be_bytes());
        }
        Self {
            start: start as u8,
            end: (start + ip_len) as u8,
            header_sum: (checksum::of(ip) + V4_LEN as u64) as u32,
            pseudo_header_sum: prefixes.map_or(0, |it| it.sum()) + u64::from(protocol),
            prefixes,
        }
    }

    /// For frames that have `more` bytes before it.
    pub fn shift(&mut self, more: usize) {
        self.start += more as u8;
        self.end += more as u8;
    }

    /// Writes the addresses of all its packets, which leaves them only [`IpTemplate::patch_length`].
    /// Returns the pseudo-header's sum, without the length.
    pub fn fix_ends(&mut self, room: &mut Room, ends: (u32, u32)) -> u64 {
        let fields = Fields::new(ends, 0, false);
        let pseudo_header = self.patch(room, fields);
        self.header_sum += u32::from(checksum::fold(fields.sum()));
        pseudo_header
    }

    #[inline(always)]
    pub fn patch_length(&self, room: &mut Room, body_len: usize, ecn_capable: bool) {
        let fields = Fields::new((0, 0), body_len, ecn_capable);
        match self.prefixes {
            None => self.patch_v4_but_ends(room, fields),
            Some(_) => self.patch_v6_but_ends(room, fields),
        }
    }

    #[inline(always)]
    pub fn start(&self) -> usize {
        usize::from(self.start) & MOST_PREFIX
    }

    #[inline(always)]
    pub fn end(&self) -> usize {
        self.end.into()
    }

    /// Returns the pseudo-header's sum.
    #[inline(always)]
    pub fn patch(&self, room: &mut Room, fields: Fields) -> u64 {
        match self.prefixes {
            None => self.patch_v4(room, fields),
            Some(_) => self.patch_v6(room, fields),
        }
    }

    #[inline(always)]
    pub fn patch_v4(&self, room: &mut Room, fields: Fields) -> u64 {
        self.patch_v4_but_ends(room, fields);
        let addresses = u64::from(fields.ends.0) << 32 | u64::from(fields.ends.1);
        put(room, self.start() + 12, addresses.to_be_bytes());
        self.pseudo_header_sum + fields.sum()
    }

    #[inline(always)]
    fn patch_v4_but_ends(&self, room: &mut Room, fields: Fields) {
        let ip = &mut room[self.start()..];
        let mut sum = u64::from(self.header_sum) + fields.sum();
        if fields.ecn_capable {
            ip[1] |= ECT_0;
            sum += u64::from(ECT_0);
        }
        if let Some(label) = fields.udp_label {
            put(ip, 4, label.to_be_bytes());
            ip[9] = Protocol::UDP.0;
            sum += u64::from(label);
        }
        put(ip, 2, ((V4_LEN + fields.body_len) as u16).to_be_bytes());
        put(ip, 10, checksum::finish(sum).to_be_bytes());
    }

    #[inline(always)]
    pub fn patch_v6(&self, room: &mut Room, fields: Fields) -> u64 {
        self.patch_v6_but_ends(room, fields);
        put(room, self.start() + 20, fields.ends.0.to_be_bytes());
        put(room, self.start() + 36, fields.ends.1.to_be_bytes());
        self.pseudo_header_sum + fields.sum()
    }

    #[inline(always)]
    fn patch_v6_but_ends(&self, room: &mut Room, fields: Fields) {
        let ip = &mut room[self.start()..];
        if fields.ecn_capable {
            ip[1] |= ECT_0 << 4;
        }
        if let Some(label) = fields.udp_label {
            put(ip, 2, label.to_be_bytes());
            ip[6] = Protocol::UDP.0;
        }
        put(ip, 4, (fields.body_len as u16).to_be_bytes());
    }
}
