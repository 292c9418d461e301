//! Ethernet, with up to two VLAN tags.

use std::fmt;

use super::{Mac, array_at, u16_at};

/// IEEE 802.1Q.
const TAGGED: u16 = 0x8100;
/// IEEE 802.1ad.
const SERVICE_TAGGED: u16 = 0x88a8;
const ID_BITS: u16 = 0xfff;

/// A frame's tags.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Vlan {
    /// The service tag of QinQ.
    pub outer: Option<u16>,
    pub id: u16,
}

impl Vlan {
    pub const TAG_LEN: u16 = 4;

    pub fn is_qinq(self) -> bool {
        self.outer.is_some()
    }

    /// The bytes that the tags take from a Linux interface's MTU. Linux lets a packet socket exceed
    /// that by an 802.1Q tag, and by nothing for QinQ.
    pub fn linux_mtu_overhead(self) -> u16 {
        u16::from(self.is_qinq()) * 2 * Self::TAG_LEN
    }
}

impl From<u16> for Vlan {
    fn from(id: u16) -> Self {
        Self { outer: None, id }
    }
}

impl fmt::Display for Vlan {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.outer {
            Some(outer) => write!(out, "{outer}.{}", self.id),
            None => write!(out, "{}", self.id),
        }
    }
}

/// A received frame's link header.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Ethernet {
    pub destination: Mac,
    pub source: Mac,
    /// `None` if the frame has no tag, or only a priority.
    pub vlan: Option<Vlan>,
    pub ether_type: u16,
    pub len: usize,
}

impl Ethernet {
    pub const IPV4: u16 = 0x0800;
    pub const ARP: u16 = 0x0806;
    pub const IPV6: u16 = 0x86dd;
    pub const UNTAGGED_LEN: usize = 14;

    /// No frame that freshet takes is shorter than the longest header. An outer tag may be of either
    /// type: some switches stack 802.1Q's, and af_packet's driver turns any into one.
    #[inline(always)]
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let header: &[u8; Link::MAX_LEN] = frame.first_chunk()?;
        let id = |at| u16_at(header, at) & ID_BITS;
        let (vlan, len) = match (u16_at(header, 12), u16_at(header, 16)) {
            (TAGGED | SERVICE_TAGGED, TAGGED) => {
                let (outer, id) = (Some(id(14)), id(18));
                (Some(Vlan { outer, id }), 22)
            }
            (TAGGED, _) => ((id(14) != 0).then(|| id(14).into()), 18),
            _ => (None, Self::UNTAGGED_LEN),
        };
        Some(Self {
            destination: Mac(*array_at(header, 0)?),
            source: Self::source_of(header),
            vlan,
            ether_type: u16_at(header, len - 2),
            len,
        })
    }

    /// Zero if the frame is too short.
    #[inline(always)]
    pub fn source_of(frame: &[u8]) -> Mac {
        Mac(array_at(frame, 6).copied().unwrap_or_default())
    }
}

/// This host's end of a link.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Link {
    pub mac: Mac,
    pub vlan: Option<Vlan>,
}

impl Link {
    pub const MAX_LEN: usize = 22;

    /// Each tag's type and VLAN, the outermost first.
    fn tags(&self) -> impl Iterator<Item = [u16; 2]> {
        let outer = self.vlan.and_then(|it| it.outer);
        (outer.map(|id| [SERVICE_TAGGED, id]).into_iter())
            .chain(self.vlan.map(|it| [TAGGED, it.id]))
    }

    pub fn header_len(&self) -> usize {
        Ethernet::UNTAGGED_LEN + usize::from(Vlan::TAG_LEN) * self.tags().count()
    }

    /// A header in the first [`Link::header_len`] bytes.
    pub(super) fn header(&self, to: Mac, ether_type: u16) -> [u8; Self::MAX_LEN] {
        let mut header = [0; Self::MAX_LEN];
        header[..6].copy_from_slice(&to.0);
        header[6..12].copy_from_slice(&self.mac.0);
        let words = self.tags().flatten().chain([ether_type]);
        for (place, word) in header[12..].as_chunks_mut().0.iter_mut().zip(words) {
            *place = word.to_be_bytes();
        }
        header
    }
}
