//! UDP (RFC 768), received and sent.

use freshet_base::stats::DropReason;

use super::filter::Usual;
use super::ip::Body;
use super::ip_template::Fields;
use super::template::put;
use super::{
    Datagram, Filter, Key, Prefixes, Protocol, Room, RxChecksum, Template, Tuple, checksum, u16_at,
};

pub const HEADER_LEN: usize = 8;
pub(super) const CHECKSUM_AT: usize = 6;

/// The payload that fits in a packet of `mtu` bytes.
pub fn largest_payload(v6: bool, mtu: u16) -> u16 {
    let ip = if v6 { Usual::V6.start } else { Usual::V4.start };
    mtu.saturating_sub((ip + HEADER_LEN) as u16)
}

/// The IP packet of a frame for this host, and where that starts, if its header is sound and says UDP.
#[inline(always)]
pub fn find<'a>(frame: &'a [u8], filter: &Filter) -> Option<(Datagram<'a>, usize)> {
    let (start, at) = (frame.first_chunk()?, usize::from(filter.link_len) % 32);
    let after = |usual: Body| Body {
        protocol: Protocol::UDP,
        ..usual
    };
    if filter.udp_v4.fits(start) {
        Some((Datagram::v4(&frame[at..], at, after(Usual::V4)).ok()?, at))
    } else if filter.v4.fits(start) || filter.v6.fits(start) {
        None
    } else if filter.udp_v6.fits(start) {
        Some((Datagram::v6(&frame[at..], at, after(Usual::V6)).ok()?, at))
    } else {
        let ethernet = filter.admit(frame).ok()?;
        let datagram = Datagram::parse(frame, &ethernet).ok()?;
        (datagram.protocol == Protocol::UDP).then_some((datagram, ethernet.len))
    }
}

/// The packet without what lies beyond UDP's own length, its checksum field and its payload.
#[inline(always)]
pub(super) fn split(mut datagram: Datagram<'_>) -> Result<(Datagram<'_>, u16, &[u8]), DropReason> {
    let header: &[u8; HEADER_LEN] = datagram.body.first_chunk().ok_or(DropReason::Malformed)?;
    let len = usize::from(u16_at(header, 4));
    let payload = (datagram.body.get(HEADER_LEN..len)).ok_or(DropReason::Malformed)?;
    datagram.body = &datagram.body[..len];
    Ok((datagram, u16_at(header, CHECKSUM_AT), payload))
}

/// The field for a datagram with this sum. Zero would say that it has no checksum.
#[inline(always)]
pub(super) fn checksum_of(sum: u64) -> u16 {
    match checksum::finish(sum) {
        0 => u16::MAX,
        other => other,
    }
}

/// A UDP packet for this host, whose checksums are sound.
#[derive(Debug, Clone, Copy)]
pub struct Packet<'a> {
    pub key: Key,
    pub payload: &'a [u8],
    /// IPv4's identification, or the low bits of IPv6's flow label.
    pub label: u16,
}

impl<'a> Packet<'a> {
    /// `None` unless the frame is for this host, and has a sound IP header that says UDP.
    #[inline(always)]
    pub fn parse(
        frame: &'a [u8],
        filter: &Filter,
        known: RxChecksum,
    ) -> Option<Result<Self, DropReason>> {
        let (datagram, at) = find(frame, filter)?;
        let label = u16_at(
            frame[at..].first_chunk::<6>()?,
            if datagram.is_v6() { 2 } else { 4 },
        );
        Some(Self::of(datagram, label, known))
    }

    #[inline(always)]
    fn of(datagram: Datagram<'a>, label: u16, known: RxChecksum) -> Result<Self, DropReason> {
        let (datagram, checksum, payload) = split(datagram)?;
        let is_intact = match checksum {
            // RFC 8200 8.1: only over IPv4 may a sender leave it out.
            0 => !datagram.is_v6(),
            _ => datagram.is_intact(known, CHECKSUM_AT),
        };
        if !is_intact {
            return Err(DropReason::BadChecksum);
        }
        let key = Key {
            tuple: datagram.tuple().ok_or(DropReason::Malformed)?,
            prefixes: datagram.v6_addresses.map(Prefixes::arriving),
        };
        Ok(Self {
            key,
            payload,
            label,
        })
    }
}

impl Template {
    /// Writes a datagram to `frame`, which is at least a [`Room`]. `fill` writes the `len` bytes of its
    /// payload, and returns their sum. `label` is as in [`Packet`].
    #[inline(always)]
    pub fn write_udp(
        &self,
        frame: &mut [u8],
        (tuple, label): (&Tuple, u16),
        len: usize,
        fill: impl FnOnce(&mut [u8]) -> u64,
    ) {
        let room: &mut Room = frame
            .first_chunk_mut()
            .expect("a buffer has room for headers");
        let (start, len, ports) = (self.header_len(), HEADER_LEN + len, tuple.words().1);
        let fields = Fields {
            udp_label: Some(label),
            ..Fields::new((tuple.local, tuple.remote), len, false)
        };
        let pseudo_header = self.write_ip(room, fields, ports);
        let ports = u64::from(ports.rotate_left(16));
        let sum =
            pseudo_header + ports + len as u64 + fill(&mut frame[start + HEADER_LEN..start + len]);
        let header = ports << 32 | (len as u64) << 16 | u64::from(checksum_of(sum));
        put(frame, start, header.to_be_bytes());
    }
}

#[cfg(test)]
mod tests;
