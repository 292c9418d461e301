//! Received IPv4 (RFC 791) and IPv6 (RFC 8200) headers.

use std::ops::Range;

use freshet_base::stats::DropReason;

use super::checksum::Running;
use super::{Address, Ethernet, Header, Tuple, array_at, u16_at, u32_at, u64_at};

pub(super) const V4_LEN: usize = 20;
pub(super) const V6_LEN: usize = 40;

/// Whether a traffic class says Congestion Experienced.
#[inline(always)]
pub(super) fn is_congested(class: u8) -> bool {
    class & 3 == 3
}

/// The payload that fits in a packet of `mtu` bytes with no options (RFC 9293 3.7.1).
#[inline]
pub fn mss(v6: bool, mtu: u16) -> u16 {
    let ip = if v6 { V6_LEN } else { V4_LEN };
    mtu.saturating_sub((ip + Header::MIN_LEN) as u16)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Protocol(pub u8);

impl Protocol {
    pub const ICMP: Self = Self(1);
    pub const TCP: Self = Self(6);
    pub const ICMPV6: Self = Self(58);
    const HOP_BY_HOP: Self = Self(0);
    const FRAGMENT: Self = Self(44);
    const DESTINATION_OPTIONS: Self = Self(60);
}

/// An IP packet of either family.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Datagram<'a> {
    pub protocol: Protocol,
    /// At least the low bits of its traffic class.
    pub(super) class: u8,
    pub(super) hop_limit: u8,
    /// The last 32 bits of the source, and then those of the destination.
    lows: u64,
    /// The source and the destination, if they are IPv6's.
    pub(super) v6_addresses: Option<&'a [u8; 32]>,
    address_sum: Running,
    body_start: usize,
    /// What follows the IP headers, without any link padding.
    pub body: &'a [u8],
}

impl<'a> Datagram<'a> {
    #[inline(always)]
    pub fn parse(frame: &'a [u8], ethernet: &Ethernet) -> Result<Self, DropReason> {
        let packet = frame.get(ethernet.len..).unwrap_or_default();
        match ethernet.ether_type {
            Ethernet::IPV4 => Self::parse_v4(packet, ethernet.len),
            Ethernet::IPV6 => Self::parse_v6(packet, ethernet.len),
            _ => Err(DropReason::Unsupported),
        }
    }

    #[inline(always)]
    pub(super) fn parse_v4(packet: &'a [u8], start: usize) -> Result<Self, DropReason> {
        let header: &[u8; V4_LEN] = packet.first_chunk().ok_or(DropReason::Malformed)?;
        let (len, options_sum) = match header[0] {
            0x45 => (V4_LEN, Running::default()),
            _ => v4_options(packet)?,
        };
        if u16::from_ne_bytes(*array_at(header, 6).unwrap_or(&[0; 2])) & 0x3fff_u16.to_be() != 0 {
            return Err(unless_corrupt(DropReason::Fragment, header, options_sum));
        }
        let Some(body) = packet.get(len..u16_at(header, 2).into()) else {
            return Err(unless_corrupt(DropReason::Malformed, header, options_sum));
        };
        if !options_sum.add(header).is_valid() {
            return Err(DropReason::BadChecksum);
        }
        Ok(Self {
            protocol: Protocol(header[9]),
            class: header[1],
            hop_limit: header[8],
            lows: u64_at(header, 12),
            v6_addresses: None,
            address_sum: Running::default().add(&header[12..]),
            body_start: start + len,
            body,
        })
    }

    #[inline(always)]
    pub(super) fn parse_v6(packet: &'a [u8], start: usize) -> Result<Self, DropReason> {
        let header: &[u8; V6_LEN] = packet.first_chunk().ok_or(DropReason::Malformed)?;
        let is_mapped = |at| u64_at(header, at) == 0 && u32_at(header, at + 8) == 0xffff;
        if header[0] >> 4 != 6 || is_mapped(8) || is_mapped(24) {
            return Err(DropReason::Malformed);
        }
        let (protocol, len) = match Protocol(header[6]) {
            Protocol::TCP => (Protocol::TCP, V6_LEN),
            next => skip_extensions(packet, next)?,
        };
        let body = packet.get(len..V6_LEN + usize::from(u16_at(header, 4)));
        Ok(Self {
            protocol,
            class: header[1] >> 4,
            hop_limit: header[7],
            lows: u64::from(u32_at(header, 20)) << 32 | u64::from(u32_at(header, 36)),
            v6_addresses: header.last_chunk(),
            address_sum: Running::default().add(&header[8..]),
            body_start: start + len,
            body: body.ok_or(DropReason::Malformed)?,
        })
    }

    pub fn is_v6(&self) -> bool {
        self.v6_addresses.is_some()
    }

    /// Whether a router marked it (RFC 3168 section 5).
    pub fn is_congested(&self) -> bool {
        is_congested(self.class)
    }

    /// Where the body lies in the frame.
    pub fn body_range(&self) -> Range<usize> {
        self.body_start..self.body_start + self.body.len()
    }

    pub fn source(&self) -> Address {
        let v4 = Address::v4((self.lows >> 32) as u32);
        self.v6_addresses.map_or(v4, |both| address_v6(both, 0))
    }

    pub fn destination(&self) -> Address {
        let v4 = Address::v4(self.lows as u32);
        self.v6_addresses.map_or(v4, |both| address_v6(both, 16))
    }

    /// The TCP tuple, as the receiver names it.
    #[inline(always)]
    pub fn tuple(&self) -> Option<Tuple> {
        let ports = u32::from_be_bytes(*self.body.first_chunk()?);
        Some(Tuple::from_words((self.lows, ports)))
    }

    /// The sum of the pseudo-header (RFC 9293 3.1, RFC 8200 8.1).
    #[inline(always)]
    fn pseudo_header_sum(&self) -> Running {
        (self.address_sum).add_sum(u64::from(self.protocol.0) + self.body.len() as u64)
    }

    #[inline(always)]
    pub fn has_valid_checksum(&self) -> bool {
        self.pseudo_header_sum().add(self.body).is_valid()
    }

    /// Whether TCP's checksum field holds the pseudo-header's sum, left for hardware to finish.
    #[inline(always)]
    pub fn has_partial_checksum(&self) -> bool {
        let seed = self.pseudo_header_sum().total();
        array_at(self.body, 16) == Some(&seed.to_be_bytes())
    }
}

/// A header whose checksum is wrong says nothing.
#[cold]
fn unless_corrupt(reason: DropReason, header: &[u8], options_sum: Running) -> DropReason {
    match options_sum.add(header).is_valid() {
        true => reason,
        false => DropReason::BadChecksum,
    }
}

/// The length of an IPv4 header that has options, and their sum.
#[cold]
fn v4_options(packet: &[u8]) -> Result<(usize, Running), DropReason> {
    let Some(&first @ 0x46..=0x4f) = packet.first() else {
        return Err(DropReason::Malformed);
    };
    let len = usize::from(first & 0xf) * 4;
    let options = packet.get(V4_LEN..len).ok_or(DropReason::BadChecksum)?;
    Ok((len, Running::default().add(options)))
}

/// The protocol that follows any extension headers, and where it starts.
#[cold]
fn skip_extensions(packet: &[u8], mut next: Protocol) -> Result<(Protocol, usize), DropReason> {
    const MOST: usize = 4;
    let mut start = V6_LEN;
    for _ in 0..MOST {
        match next {
            Protocol::FRAGMENT => return Err(DropReason::Fragment),
            Protocol::HOP_BY_HOP | Protocol::DESTINATION_OPTIONS => {
                let &[protocol, len] = array_at(packet, start).ok_or(DropReason::Malformed)?;
                next = Protocol(protocol);
                start += 8 + 8 * usize::from(len);
            }
            _ => break,
        }
    }
    Ok((next, start))
}

/// The unspecified address if `bytes` ends too soon.
#[inline]
pub(super) fn address_v6(bytes: &[u8], at: usize) -> Address {
    Address(array_at(bytes, at).map_or(0, |address| u128::from_be_bytes(*address)))
}
