//! The frame that nearly all are: TCP in an unfragmented IPv4 packet with no options.
//!
//! This is a short path. It takes nothing that the full parsers would refuse, and leaves every
//! other frame, and every reason for a drop, to them.

use super::ip::V4_LEN;
use super::{Ethernet, Flags, Header, Link, Protocol, array_at, checksum, u16_at, u32_at};

/// Where a frame's segment is, and whose it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Located {
    /// As [`super::Tuple::words`] gives it.
    pub tuple: (u64, u32),
    pub start: u32,
    pub end: u32,
    pub congested: bool,
    pub flags: Flags,
}

impl Located {
    /// `frame` is the one that it was located in.
    #[inline(always)]
    pub fn segment<'a>(&self, frame: &'a [u8]) -> &'a [u8] {
        &frame[self.start as usize..self.end as usize]
    }
}

/// Recognises plain frames for one link.
#[derive(Debug, Clone, Copy)]
pub struct Sieve {
    /// The destination, and which of its bits matter.
    mac: u64,
    mac_mask: u64,
    link_len: usize,
    /// The four bytes after the addresses, and which of their bits matter.
    tag: u32,
    tag_mask: u32,
}

impl Sieve {
    pub fn new(link: &Link, checks_destination: bool) -> Self {
        let header = link.header(link.mac, Ethernet::IPV4);
        let mac_mask = if checks_destination {
            u64::MAX << 16
        } else {
            0
        };
        let tag_mask = if link.vlan.is_some() {
            0xffff_0fff
        } else {
            0xffff_0000
        };
        Self {
            mac: u64_at(&header, 0) & mac_mask,
            mac_mask,
            link_len: link.header_len(),
            tag: u32_at(&header, 12),
            tag_mask,
        }
    }

    /// `None` unless the frame is plain, is for this link, and has sound checksums.
    #[inline(always)]
    pub fn sift(&self, frame: &[u8], trusts_tcp_checksum: bool) -> Option<Located> {
        const VERSION_4_NO_OPTIONS: u8 = 0x45;
        let link: &[u8; Link::MAX_LEN] = frame.first_chunk()?;
        // From the EtherType to the ports.
        let rest = frame.get(self.link_len - 2..)?;
        let head: &[u8; 2 + V4_LEN + Header::MIN_LEN] = rest.first_chunk()?;
        let ip: &[u8; V4_LEN] = array_at(head, 2)?;
        let is_plain = u64_at(link, 0) & self.mac_mask == self.mac
            && u32_at(link, 12) & self.tag_mask == self.tag
            && u16_at(head, 0) == Ethernet::IPV4
            && ip[0] == VERSION_4_NO_OPTIONS
            && u32_at(ip, 6) & 0x3fff_00ff == u32::from(Protocol::TCP.0);
        let len = usize::from(u16_at(ip, 2));
        if !is_plain || len < V4_LEN + Header::MIN_LEN || !checksum::is_valid(checksum::of(ip)) {
            return None;
        }
        // The pseudo-header's addresses lie just before the segment.
        let summed = rest.get(2 + 12..2 + len)?;
        let others = u64::from(Protocol::TCP.0) + (len - V4_LEN) as u64;
        if !trusts_tcp_checksum && !checksum::is_valid(checksum::of(summed) + others) {
            return None;
        }
        Some(Located {
            tuple: (u64_at(ip, 12), u32_at(head, 2 + V4_LEN)),
            start: (self.link_len + V4_LEN) as u32,
            end: (self.link_len + len) as u32,
            congested: ip[1] & 3 == super::ip::CONGESTION_EXPERIENCED,
            flags: Flags::from_bits_retain(head[2 + V4_LEN + 13]),
        })
    }
}

#[inline(always)]
fn u64_at<const N: usize>(bytes: &[u8; N], at: usize) -> u64 {
    array_at(bytes, at).map_or(0, |word| u64::from_be_bytes(*word))
}
