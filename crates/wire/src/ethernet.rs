//! Ethernet, with at most one 802.1Q tag.

use super::{Mac, array_at, u16_at};

const TAGGED: u16 = 0x8100;

/// A received frame's link header.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Ethernet {
    pub destination: Mac,
    pub source: Mac,
    /// Zero if the frame has no tag, or only a priority.
    pub vlan: u16,
    pub ether_type: u16,
    pub len: usize,
}

impl Ethernet {
    pub const IPV4: u16 = 0x0800;
    pub const ARP: u16 = 0x0806;
    pub const IPV6: u16 = 0x86dd;

    /// No frame that freshet takes is shorter than a tagged header.
    #[inline(always)]
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let header: &[u8; Link::MAX_LEN] = frame.first_chunk()?;
        let (vlan, ether_type, len) = match u16_at(header, 12) {
            TAGGED => (u16_at(header, 14) & 0xfff, u16_at(header, 16), 18),
            ether_type => (0, ether_type, 14),
        };
        Some(Self {
            destination: Mac(*array_at(header, 0)?),
            source: Mac(*array_at(header, 6)?),
            vlan,
            ether_type,
            len,
        })
    }
}

/// This host's end of a link.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Link {
    pub mac: Mac,
    pub vlan: Option<u16>,
}

impl Link {
    pub(super) const MAX_LEN: usize = 18;

    pub fn header_len(&self) -> usize {
        if self.vlan.is_some() { 18 } else { 14 }
    }

    /// A header in the first [`Link::header_len`] bytes.
    pub(super) fn header(&self, to: Mac, ether_type: u16) -> [u8; Self::MAX_LEN] {
        let mut header = [0; Self::MAX_LEN];
        header[..6].copy_from_slice(&to.0);
        header[6..12].copy_from_slice(&self.mac.0);
        if let Some(vlan) = self.vlan {
            header[12..14].copy_from_slice(&TAGGED.to_be_bytes());
            header[14..16].copy_from_slice(&vlan.to_be_bytes());
        }
        let end = self.header_len();
        header[end - 2..end].copy_from_slice(&ether_type.to_be_bytes());
        header
    }
}
