//! A received frame, parsed and checked once. The result is the same for IPv4 and IPv6, with or
//! without a tag or timestamps.

use freshet_base::stats::DropReason;

use super::ip::is_congested;
use super::{Datagram, Ethernet, Header, Key, Link, Prefixes, Protocol, Segment, Tuple, u32_at};

/// What the device knows of a received frame's TCP checksum.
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

/// Which frames on a link are this host's.
#[derive(Debug, Clone, Copy)]
pub struct Filter {
    /// `None` on a point-to-point link, which carries no frames for other hosts.
    mac: Option<[u8; 6]>,
    vlan: u16,
}

impl Filter {
    pub fn new(link: &Link, checks_destination: bool) -> Self {
        Self {
            mac: checks_destination.then_some(link.mac.0),
            vlan: link.vlan.unwrap_or(0),
        }
    }

    #[inline(always)]
    fn admits(&self, ethernet: &Ethernet) -> bool {
        let to = ethernet.destination;
        ethernet.vlan == self.vlan && self.mac.is_none_or(|mac| to.0 == mac || to.is_multicast())
    }
}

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
    /// `None` if the frame is for this host, and is ARP or another protocol of IP's.
    #[inline(always)]
    pub fn parse(
        frame: &'a [u8],
        filter: &Filter,
        checksum: RxChecksum,
    ) -> Result<Option<Self>, DropReason> {
        let ethernet = Ethernet::parse(frame).ok_or(DropReason::Malformed)?;
        if !filter.admits(&ethernet) {
            return Err(DropReason::NotForUs);
        }
        let ip = &frame[ethernet.len..];
        if ethernet.ether_type == Ethernet::IPV4 {
            return Self::of(Datagram::parse_v4(ip, ethernet.len)?, checksum);
        }
        match ethernet.ether_type {
            Ethernet::IPV6 => Self::of(Datagram::parse_v6(ip, ethernet.len)?, checksum),
            Ethernet::ARP => Ok(None),
            _ => Err(DropReason::Unsupported),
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
        let is_intact = checksum == RxChecksum::Good
            || datagram.has_valid_checksum()
            || (checksum == RxChecksum::MaybePartial && datagram.has_partial_checksum());
        if !is_intact {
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
