//! Received IPv4 (RFC 791) and IPv6 (RFC 8200) headers.

use std::ops::Range;

use freshet_base::stats::DropReason;

use super::checksum::{self, Running};
use super::{Address, Ethernet, Header, RxChecksum, Tuple, array_at, u16_at, u32_at, u64_at};

pub(super) const V4_LEN: usize = 20;
pub(super) const V6_LEN: usize = 40;
/// In IPv4's flags and offset: more fragments, and the offset.
pub(super) const FRAGMENT_BITS: u16 = 0x3fff;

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
    pub const UDP: Self = Self(17);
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
    body_start: usize,
    /// What follows the IP headers, without any link padding.
    pub body: &'a [u8],
}

impl<'a> Datagram<'a> {
    pub fn parse(frame: &'a [u8], ethernet: &Ethernet) -> Result<Self, DropReason> {
        let packet = frame.get(ethernet.len..).unwrap_or_default();
        match ethernet.ether_type {
            Ethernet::IPV4 => Self::v4(packet, ethernet.len, Body::of_v4(packet)?),
            Ethernet::IPV6 => Self::v6(packet, ethernet.len, Body::of_v6(packet)?),
            _ => Err(DropReason::Unsupported),
        }
    }

    /// Checks its length and its checksum. `packet` is at `start` in its frame.
    #[inline(always)]
    pub(super) fn v4(packet: &'a [u8], start: usize, body: Body) -> Result<Self, DropReason> {
        let header: &[u8; V4_LEN] = packet.first_chunk().ok_or(DropReason::Malformed)?;
        if !checksum::is_valid(packet.get(..body.start).ok_or(DropReason::BadChecksum)?) {
            return Err(DropReason::BadChecksum);
        }
        let range = body.start..u16_at(header, 2).into();
        Ok(Self {
            protocol: body.protocol,
            class: header[1],
            hop_limit: header[8],
            lows: u64_at(header, 12),
            v6_addresses: None,
            body_start: start + body.start,
            body: packet.get(range).ok_or(DropReason::Malformed)?,
        })
    }

    /// Checks its length and its addresses. `packet` is at `start` in its frame.
    #[inline(always)]
    pub(super) fn v6(packet: &'a [u8], start: usize, body: Body) -> Result<Self, DropReason> {
        let header: &[u8; V6_LEN] = packet.first_chunk().ok_or(DropReason::Malformed)?;
        let is_mapped = |at| u64_at(header, at) == 0 && u32_at(header, at + 8) == 0xffff;
        if is_mapped(8) || is_mapped(24) {
            return Err(DropReason::Malformed);
        }
        let range = body.start..V6_LEN + usize::from(u16_at(header, 4));
        Ok(Self {
            protocol: body.protocol,
            class: header[1] >> 4,
            hop_limit: header[7],
            lows: u64::from(u32_at(header, 20)) << 32 | u64::from(u32_at(header, 36)),
            v6_addresses: header.last_chunk(),
            body_start: start + body.start,
            body: packet.get(range).ok_or(DropReason::Malformed)?,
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

    /// Its tuple, as the receiver names it.
    #[inline(always)]
    pub fn tuple(&self) -> Option<Tuple> {
        let ports = u32::from_be_bytes(*self.body.first_chunk()?);
        Some(Tuple::from_words((self.lows, ports)))
    }

    #[inline(always)]
    fn pseudo_header_sum(&self) -> Running {
        pseudo_header_sum(self.protocol, self.body, self.lows, self.v6_addresses)
    }

    #[inline(always)]
    pub fn has_valid_checksum(&self) -> bool {
        self.pseudo_header_sum().add(self.body).is_valid()
    }

    /// Whether the checksum that is `at` this place in the body will do, given what the device knows.
    #[inline(always)]
    pub fn is_intact(&self, known: RxChecksum, at: usize) -> bool {
        known == RxChecksum::Good
            || self.has_valid_checksum()
            || (known == RxChecksum::MaybePartial
                && array_at(self.body, at) == Some(&self.pseudo_header_sum().total().to_be_bytes()))
    }
}

/// RFC 9293 3.1, RFC 8200 8.1. The addresses are as a [`Datagram`] holds them.
#[inline(always)]
pub(super) fn pseudo_header_sum(
    protocol: Protocol,
    body: &[u8],
    lows: u64,
    v6_addresses: Option<&[u8; 32]>,
) -> Running {
    let sum = Running::of_sum(u64::from(protocol.0) + body.len() as u64);
    match v6_addresses {
        None => sum.add(&lows.to_be_bytes()),
        Some(addresses) => sum.add(addresses),
    }
}

/// What follows a packet's IP headers, and where it starts.
#[derive(Debug, Clone, Copy)]
pub(super) struct Body {
    pub protocol: Protocol,
    pub start: usize,
}

impl Body {
    /// After any options.
    fn of_v4(packet: &[u8]) -> Result<Self, DropReason> {
        let Some(header @ [0x45..=0x4f, ..]) = packet.first_chunk::<V4_LEN>() else {
            return Err(DropReason::Malformed);
        };
        let (protocol, start) = (Protocol(header[9]), usize::from(header[0] & 0xf) * 4);
        // A header whose checksum is wrong says nothing.
        let is_intact = || packet.get(..start).is_some_and(checksum::is_valid);
        match u16_at(header, 6) & FRAGMENT_BITS != 0 && is_intact() {
            true => Err(DropReason::Fragment),
            false => Ok(Self { protocol, start }),
        }
    }

    /// After any extension headers.
    fn of_v6(packet: &[u8]) -> Result<Self, DropReason> {
        const MOST: usize = 4;
        let Some(header @ [0x60..=0x6f, ..]) = packet.first_chunk::<V6_LEN>() else {
            return Err(DropReason::Malformed);
        };
        let (mut protocol, mut start) = (Protocol(header[6]), V6_LEN);
        for _ in 0..MOST {
            match protocol {
                Protocol::FRAGMENT => return Err(DropReason::Fragment),
                Protocol::HOP_BY_HOP | Protocol::DESTINATION_OPTIONS => {
                    let &[next, len] = array_at(packet, start).ok_or(DropReason::Malformed)?;
                    protocol = Protocol(next);
                    start += 8 + 8 * usize::from(len);
                }
                _ => break,
            }
        }
        Ok(Self { protocol, start })
    }
}

/// The unspecified address if `bytes` ends too soon.
#[inline]
pub(super) fn address_v6(bytes: &[u8], at: usize) -> Address {
    Address(array_at(bytes, at).map_or(0, |address| u128::from_be_bytes(*address)))
}
