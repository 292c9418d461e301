//! Header prediction for TCP in a tunnel: the usual frame is checked in two comparisons.

use super::{HEADER_LEN, Kind, inner_checksum, is_verified};
use crate::checksum::{self, Running};
use crate::filter::Usual;
use crate::ip::{V4_LEN, V6_LEN, is_congested};
use crate::{Address, Ethernet, Filter, Packet, Protocol, RxChecksum, u16_at, u32_at, udp};

const TUNNEL_AT: usize = V4_LEN + udp::HEADER_LEN;
const OUTER_LEN: usize = TUNNEL_AT + HEADER_LEN;
/// Where the outer IP header's addresses are.
const ADDRESSES_AT: usize = 12;

/// Knows the usual frames for one endpoint: over IPv4, with no options, padding or mark of congestion.
/// It takes none that [`Kind::parse`] and [`Packet::parse`] would read otherwise.
#[derive(Debug, Clone, Copy)]
pub struct Predictor {
    /// Of the frame's first bytes, and of the last bytes of the outer headers.
    first: Usual,
    last: Usual,
    link_len: u8,
    kind: Kind,
    inside: Filter,
}

impl Predictor {
    /// `link` admits the outer frames. `None` unless `address` is IPv4's.
    pub fn new(link: &Filter, kind: Kind, address: Address, port: u16) -> Option<Self> {
        let (mut mask, mut value) = ([0; OUTER_LEN], [0; OUTER_LEN]);
        let mut expect = |at: usize, bytes: &[u8]| {
            mask[at..][..bytes.len()].fill(0xff);
            value[at..][..bytes.len()].copy_from_slice(bytes);
        };
        expect(ADDRESSES_AT + 4, &address.low().to_be_bytes());
        expect(V4_LEN + 2, &port.to_be_bytes());
        expect(TUNNEL_AT, &kind.first_bytes());
        let last = Usual {
            mask: *mask.last_chunk()?,
            value: *value.last_chunk()?,
        };
        address.is_v4().then(|| Self {
            first: link.udp_v4,
            last,
            link_len: link.link_len,
            kind,
            inside: Filter::inside(kind),
        })
    }

    /// As [`Packet::parse_usual`]. `then` is also given the identifier and the [frame](super::Message::Frame) inside.
    #[inline(always)]
    pub fn parse<'a, R>(
        &self,
        frame: &'a [u8],
        known: RxChecksum,
        then: impl FnOnce(Packet<'a>, (u32, &'a [u8])) -> Option<R>,
    ) -> Option<R> {
        let packet = frame.get(self.link_len.into()..)?;
        let (outer, rest) = packet.split_first_chunk::<OUTER_LEN>()?;
        let is_usual = self.first.fits(frame.first_chunk()?)
            && self.last.fits(outer.last_chunk()?)
            && usize::from(u16_at(outer, 2)) == packet.len()
            && usize::from(u16_at(outer, V4_LEN + 4)) == packet.len() - V4_LEN
            && !is_congested(outer[1])
            && checksum::is_valid(&outer[..V4_LEN]);
        let id = u32_at(outer, TUNNEL_AT + 4);
        let (id, inner) = match self.kind {
            _ if !is_usual => return None,
            Kind::Vxlan => (id >> 8, rest),
            Kind::Gtpu if usize::from(u16_at(outer, TUNNEL_AT + 2)) != rest.len() => return None,
            Kind::Gtpu => (id, &packet[OUTER_LEN - Ethernet::UNTAGGED_LEN..]),
        };
        Packet::parse_untagged(
            inner,
            &self.inside,
            inner_checksum(known),
            #[inline(always)]
            |tcp| {
                let is_sound = !is_verified(u16_at(outer, V4_LEN + udp::CHECKSUM_AT), known)
                    || self.has_valid_checksum(outer, inner, &tcp);
                if is_sound {
                    then(tcp, (id, inner))
                } else {
                    None
                }
            },
        )?
    }

    /// The outer UDP checksum, with no second pass over the segment: that has been verified, so its bytes
    /// sum to the complement of its pseudo-header. Those of an IPv4 header sum to zero.
    #[inline(always)]
    fn has_valid_checksum(&self, outer: &[u8; OUTER_LEN], inner: &[u8], tcp: &Packet) -> bool {
        let Some((link, ip)) = inner.split_first_chunk::<{ Ethernet::UNTAGGED_LEN }>() else {
            return false;
        };
        let len = u16_at(outer, V4_LEN + 4);
        let sum = Running::of_sum(u64::from(Protocol::UDP.0) + u64::from(len));
        let mut sum = sum
            .add(&outer[ADDRESSES_AT..])
            .less(tcp.pseudo_header_sum());
        if self.kind.carries_ethernet() {
            sum = sum.add(link);
        }
        let ip_len = match ip
            .first_chunk::<V6_LEN>()
            .filter(|_| tcp.prefixes().is_some())
        {
            Some(header) => {
                sum = sum.add(header);
                V6_LEN
            }
            None => V4_LEN,
        };
        ip.len() == ip_len + tcp.segment_len() && sum.is_valid()
    }
}
