//! A received frame, parsed and checked once. The result is the same for IPv4 and IPv6, with or
//! without a tag or timestamps.

use freshet_base::stats::DropReason;

use super::checksum::Running;
use super::filter::Usual;
use super::ip::{is_congested, pseudo_header_sum};
use super::{Datagram, Ethernet, Filter, Header, Key, Prefixes, Protocol, Segment, Tuple, u32_at};

/// What the device knows of a received frame's TCP or UDP checksum.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RxChecksum {
    /// Nothing, so it is verified.
    Unknown,
    /// The device verified it, or vouches for the data.
    Good,
    /// It is verified, but a field that holds only the pseudo-header's sum is accepted too: a local
    /// kernel leaves the rest to hardware that a virtual link does not have.
    MaybePartial,
}

/// Ethernet, IPv4 and TCP.
const SHORTEST: usize = 54;

/// A TCP packet for this host, whose checksums are sound.
#[derive(Debug, Clone, Copy)]
pub struct Packet<'a> {
    /// As [`Tuple::words`] gives them.
    addresses: u64,
    ports: u32,
    v6_addresses: Option<&'a [u8; 32]>,
    class: u32,
    tcp: &'a [u8],
}

impl<'a> Packet<'a> {
    /// It has no segment, and names no connection.
    pub const NONE: Self = Self {
        addresses: 0,
        ports: 0,
        v6_addresses: None,
        class: 0,
        tcp: &[],
    };

    /// `None` if the frame is for this host, and is ARP or another protocol of IP's.
    pub fn parse(
        frame: &'a [u8],
        filter: &Filter,
        checksum: RxChecksum,
    ) -> Result<Option<Self>, DropReason> {
        Self::parse_usual(frame, filter, checksum, Some)
            .map_or_else(|| Self::parse_any(frame, filter, checksum), Ok)
    }

    /// Gives `then` the packet in a sound frame that has no options or extensions before TCP, and is
    /// addressed and tagged as its link is. `then` is compiled once for each family.
    #[inline(always)]
    pub fn parse_usual<R>(
        frame: &'a [u8],
        filter: &Filter,
        checksum: RxChecksum,
        then: impl FnOnce(Self) -> R,
    ) -> Option<R> {
        Self::parse_from(frame, (filter, filter.link_len), checksum, then)
    }

    /// The same, for a filter that is known to admit no tag.
    #[inline(always)]
    pub(super) fn parse_untagged<R>(
        frame: &'a [u8],
        filter: &Filter,
        checksum: RxChecksum,
        then: impl FnOnce(Self) -> R,
    ) -> Option<R> {
        Self::parse_from(
            frame,
            (filter, Ethernet::UNTAGGED_LEN as u8),
            checksum,
            then,
        )
    }

    #[inline(always)]
    fn parse_from<R>(
        frame: &'a [u8],
        (filter, link_len): (&Filter, u8),
        checksum: RxChecksum,
        then: impl FnOnce(Self) -> R,
    ) -> Option<R> {
        let start = frame.first_chunk().filter(|_| frame.len() >= SHORTEST)?;
        let at = usize::from(link_len) % start.len();
        if filter.v4.fits(start) {
            let datagram = Datagram::v4(&frame[at..], at, Usual::V4).ok()?;
            Some(then(Self::of(datagram, checksum).ok()??))
        } else if filter.v6.fits(start) {
            let datagram = Datagram::v6(&frame[at..], at, Usual::V6).ok()?;
            Some(then(Self::of(datagram, checksum).ok()??))
        } else {
            None
        }
    }

    /// [`Packet::parse`], with no prediction of its headers.
    pub(super) fn parse_any(
        frame: &'a [u8],
        filter: &Filter,
        checksum: RxChecksum,
    ) -> Result<Option<Self>, DropReason> {
        let ethernet = filter.admit(frame)?;
        match ethernet.ether_type {
            Ethernet::ARP => Ok(None),
            _ => Self::of(Datagram::parse(frame, &ethernet)?, checksum),
        }
    }

    #[inline(always)]
    fn of(datagram: Datagram<'a>, checksum: RxChecksum) -> Result<Option<Self>, DropReason> {
        if datagram.protocol != Protocol::TCP {
            return Ok(None);
        }
        if datagram.body.len() < Header::MIN_LEN {
            return Err(DropReason::Malformed);
        }
        if !datagram.is_intact(checksum, 16) {
            return Err(DropReason::BadChecksum);
        }
        let (addresses, ports) = datagram.tuple().ok_or(DropReason::Malformed)?.words();
        Ok(Some(Self {
            addresses,
            ports,
            v6_addresses: datagram.v6_addresses,
            class: datagram.class.into(),
            tcp: datagram.body,
        }))
    }

    /// As it is once the tunnel that it came in has met congestion. `None` if it cannot say so, and
    /// is to be dropped instead (RFC 6040 4.2).
    pub fn congested(self) -> Option<Self> {
        let class = self.class | 3;
        (self.class & 3 != 0).then_some(Self { class, ..self })
    }

    #[inline(always)]
    pub(super) fn pseudo_header_sum(&self) -> Running {
        pseudo_header_sum(Protocol::TCP, self.tcp, self.addresses, self.v6_addresses)
    }

    /// With TCP's header.
    #[inline(always)]
    pub(super) fn segment_len(&self) -> usize {
        self.tcp.len()
    }

    #[inline(always)]
    pub fn is_none(&self) -> bool {
        self.tcp.is_empty()
    }

    #[inline(always)]
    pub fn tuple(&self) -> Tuple {
        Tuple::from_words((self.addresses, self.ports))
    }

    /// `None` for IPv4.
    #[inline(always)]
    pub fn prefixes(&self) -> Option<Prefixes> {
        self.v6_addresses.map(Prefixes::arriving)
    }

    #[inline(always)]
    pub fn key(&self) -> Key {
        Key {
            tuple: self.tuple(),
            prefixes: self.prefixes(),
        }
    }

    #[inline(always)]
    pub fn has_key_of(&self, other: &Self) -> bool {
        (self.ports, self.addresses) == (other.ports, other.addresses)
            && self.prefixes() == other.prefixes()
    }

    /// Whether its segment is like that of `first`, but `distance` further on in the stream. They have
    /// one key, and `first` has no options but timestamps. Only such segments does GRO merge.
    #[inline(always)]
    pub fn is_sequel_of(&self, first: &Self, distance: u32) -> bool {
        let (Some(a), Some(b)) = (first.tcp.first_chunk::<32>(), self.tcp.first_chunk::<32>())
        else {
            return false;
        };
        let has_options = usize::from(a[12] >> 4) * 4 > Header::MIN_LEN;
        first.tcp.len() == self.tcp.len()
            && u32_at(a, 4).wrapping_add(distance) == u32_at(b, 4)
            && a[8..16] == b[8..16]
            && (!has_options || a[20..] == b[20..])
    }

    /// `None` if its header's length is impossible.
    #[inline(always)]
    pub fn segment(&self) -> Option<Segment<'a>> {
        Segment::parse(self.tcp, is_congested(self.class as u8))
    }
}
