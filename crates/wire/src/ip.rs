//! Received IPv4 (RFC 791) and IPv6 (RFC 8200) headers.

use freshet_base::stats::DropReason;

use super::{Address, Ethernet, Flags, Located, Tuple, array_at, checksum, u16_at, u32_at};

pub(super) const V4_LEN: usize = 20;
pub(super) const V6_LEN: usize = 40;
pub(super) const CONGESTION_EXPERIENCED: u8 = 3;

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

/// What a frame's IP header says. It holds offsets, so its methods take the same frame again.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Datagram {
    pub v6: bool,
    pub protocol: Protocol,
    /// A router marked it (RFC 3168 section 5).
    pub congested: bool,
    start: u8,
    body_start: u32,
    body_end: u32,
    source_low: u32,
    destination_low: u32,
}

impl Datagram {
    #[inline]
    pub fn parse(frame: &[u8], ethernet: &Ethernet) -> Result<Self, DropReason> {
        let datagram = match ethernet.ether_type {
            Ethernet::IPV4 => Self::parse_v4(frame, ethernet.len)?,
            Ethernet::IPV6 => Self::parse_v6(frame, ethernet.len)?,
            _ => return Err(DropReason::Unsupported),
        };
        if datagram.body_start > datagram.body_end || datagram.body_end as usize > frame.len() {
            return Err(DropReason::Malformed);
        }
        Ok(datagram)
    }

    #[inline]
    fn parse_v4(frame: &[u8], start: usize) -> Result<Self, DropReason> {
        let header: &[u8; V4_LEN] = array_at(frame, start).ok_or(DropReason::Malformed)?;
        let len = usize::from(header[0] & 0xf) * 4;
        let sum = match header[0] {
            0x45..=0x4f => checksum::of(frame.get(start..start + len).unwrap_or_default()),
            _ => return Err(DropReason::Malformed),
        };
        if !checksum::is_valid(sum) {
            return Err(DropReason::BadChecksum);
        }
        if u16_at(header, 6) & 0x3fff != 0 {
            return Err(DropReason::Fragment);
        }
        Ok(Self {
            v6: false,
            protocol: Protocol(header[9]),
            congested: header[1] & 3 == CONGESTION_EXPERIENCED,
            start: start as u8,
            body_start: (start + len) as u32,
            body_end: start as u32 + u32::from(u16_at(header, 2)),
            source_low: u32_at(header, 12),
            destination_low: u32_at(header, 16),
        })
    }

    fn parse_v6(frame: &[u8], start: usize) -> Result<Self, DropReason> {
        const MAX_EXTENSIONS: usize = 4;
        let header: &[u8; V6_LEN] = array_at(frame, start).ok_or(DropReason::Malformed)?;
        let is_mapped = |at| address_v6(header, at).is_v4();
        if header[0] >> 4 != 6 || is_mapped(8) || is_mapped(24) {
            return Err(DropReason::Malformed);
        }
        let mut protocol = Protocol(header[6]);
        let mut body_start = start + V6_LEN;
        for _ in 0..MAX_EXTENSIONS {
            match protocol {
                Protocol::FRAGMENT => return Err(DropReason::Fragment),
                Protocol::HOP_BY_HOP | Protocol::DESTINATION_OPTIONS => {
                    let &[next, len] = array_at(frame, body_start).ok_or(DropReason::Malformed)?;
                    protocol = Protocol(next);
                    body_start += 8 + 8 * usize::from(len);
                }
                _ => break,
            }
        }
        Ok(Self {
            v6: true,
            protocol,
            congested: header[1] >> 4 & 3 == CONGESTION_EXPERIENCED,
            start: start as u8,
            body_start: body_start as u32,
            body_end: (start + V6_LEN) as u32 + u32::from(u16_at(header, 4)),
            source_low: u32_at(header, 20),
            destination_low: u32_at(header, 36),
        })
    }

    /// Where [`Datagram::body`] lies in the frame.
    pub fn body_range(&self) -> std::ops::Range<usize> {
        self.body_start as usize..self.body_end as usize
    }

    /// What follows the IP headers, without any link padding.
    #[inline]
    pub fn body<'a>(&self, frame: &'a [u8]) -> &'a [u8] {
        let body = frame.get(self.body_start as usize..self.body_end as usize);
        body.unwrap_or_default()
    }

    #[inline]
    pub fn source(&self, frame: &[u8]) -> Address {
        match self.v6 {
            true => address_v6(frame, usize::from(self.start) + 8),
            false => Address::v4(self.source_low),
        }
    }

    #[inline]
    pub fn destination(&self, frame: &[u8]) -> Address {
        match self.v6 {
            true => address_v6(frame, usize::from(self.start) + 24),
            false => Address::v4(self.destination_low),
        }
    }

    pub(super) fn hop_limit(&self, frame: &[u8]) -> Option<u8> {
        let at = usize::from(self.start) + if self.v6 { 7 } else { 8 };
        frame.get(at).copied()
    }

    /// The TCP tuple, as the receiver names it.
    #[inline]
    pub fn tuple(&self, frame: &[u8]) -> Option<Tuple> {
        let ports: &[u8; 4] = self.body(frame).first_chunk()?;
        Some(Tuple {
            local: self.destination_low,
            remote: self.source_low,
            local_port: u16_at(ports, 2),
            remote_port: u16_at(ports, 0),
        })
    }

    /// Where its TCP segment is.
    #[inline]
    pub fn locate(&self, frame: &[u8]) -> Option<Located> {
        Some(Located {
            tuple: self.tuple(frame)?.words(),
            start: self.body_start,
            end: self.body_end,
            congested: self.congested,
            flags: Flags::from_bits_retain(*frame.get(self.body_start as usize + 13).unwrap_or(&0)),
        })
    }

    /// The local and the remote prefix of an IPv6 packet that starts at `start`.
    #[inline]
    pub fn prefixes_v6(frame: &[u8], start: usize) -> (Address, Address) {
        (
            address_v6(frame, start + 24).prefix(),
            address_v6(frame, start + 8).prefix(),
        )
    }

    /// The sum of the pseudo-header (RFC 9293 3.1, RFC 8200 8.1).
    #[inline]
    pub fn pseudo_header_sum(&self, frame: &[u8]) -> u64 {
        let addresses = match self.v6 {
            true => {
                checksum::of_address(self.source(frame))
                    + checksum::of_address(self.destination(frame))
            }
            false => u64::from(self.source_low) + u64::from(self.destination_low),
        };
        addresses + u64::from(self.protocol.0) + u64::from(self.body_end - self.body_start)
    }

    #[inline]
    pub fn has_valid_checksum(&self, frame: &[u8]) -> bool {
        checksum::is_valid(self.pseudo_header_sum(frame) + checksum::of(self.body(frame)))
    }

    /// Whether TCP's checksum field holds the pseudo-header's sum, left for hardware to finish.
    pub fn has_partial_checksum(&self, frame: &[u8]) -> bool {
        let seed = checksum::fold(self.pseudo_header_sum(frame));
        array_at(self.body(frame), 16) == Some(&seed.to_be_bytes())
    }
}

/// The unspecified address if `bytes` ends too soon.
#[inline]
pub(super) fn address_v6(bytes: &[u8], at: usize) -> Address {
    Address(array_at(bytes, at).map_or(0, |address| u128::from_be_bytes(*address)))
}
