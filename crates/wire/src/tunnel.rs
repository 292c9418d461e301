//! VXLAN (RFC 7348) and GTP-U (3GPP TS 29.281): their headers, and how any packet of theirs is read.

mod predicted;
mod sending;

use freshet_base::stats::DropReason;

pub use self::predicted::Predictor;
pub(super) use self::sending::OuterTemplate;
pub use self::sending::{Id, Tunnel};
use super::ip::{V4_LEN, V6_LEN};
use super::{
    Datagram, Ethernet, Room, RxChecksum, Template, Tuple, array_at, checksum, u16_at, u32_at, udp,
};

/// Of VXLAN's header, and of GTP-U's without its optional fields.
const HEADER_LEN: usize = 8;
/// RFC 7348 section 5: the I flag.
const VXLAN_HAS_ID: u8 = 0x08;
/// TS 29.281 5.1: version 1 and the protocol type, and then the E, S and PN flags.
const GTP_V1: u8 = 0x30;
const GTP_HAS_EXTENSIONS: u8 = 4;
const GTP_HAS_SEQUENCE: u8 = 2;
const GTP_HAS_OPTIONS: u8 = 7;
/// TS 29.281 6.1.
const ECHO_REQUEST: u8 = 1;
const ECHO_RESPONSE: u8 = 2;
const G_PDU: u8 = 255;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Vxlan,
    Gtpu,
}

/// What has come to a tunnel's port.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Message<'a> {
    /// With its VNI or TEID, for a [`Filter::inside`](super::Filter::inside). GTP-U carries no link header,
    /// so there the last bytes of the outer headers stand in for one.
    Frame(u32, &'a [u8]),
    /// GTP-U's check of the path, with its sequence number.
    EchoRequest(u16),
}

impl Kind {
    /// The one that IANA assigned.
    pub fn port(self) -> u16 {
        match self {
            Self::Vxlan => 4789,
            Self::Gtpu => 2152,
        }
    }

    pub fn carries_ethernet(self) -> bool {
        self == Self::Vxlan
    }

    /// By how much the outer IP packet is longer than the inner.
    pub fn overhead(self, outer_is_v6: bool) -> usize {
        let ip = if outer_is_v6 { V6_LEN } else { V4_LEN };
        ip + udp::HEADER_LEN
            + HEADER_LEN
            + usize::from(self.carries_ethernet()) * Ethernet::UNTAGGED_LEN
    }

    /// The first two bytes of a header that has no options, and carries a packet.
    fn first_bytes(self) -> [u8; 2] {
        match self {
            Self::Vxlan => [VXLAN_HAS_ID, 0],
            Self::Gtpu => [GTP_V1, G_PDU],
        }
    }

    /// Reads a UDP packet that is for a tunnel of this kind. It may have no checksum, over IPv6 too
    /// (RFC 6935 section 5).
    #[inline(always)]
    pub fn parse(self, outer: Datagram<'_>, known: RxChecksum) -> Result<Message<'_>, DropReason> {
        let (outer, checksum, payload) = udp::split(outer)?;
        if is_verified(checksum, known) && !outer.has_valid_checksum() {
            return Err(DropReason::BadChecksum);
        }
        let (header, rest) =
            (payload.split_first_chunk::<HEADER_LEN>()).ok_or(DropReason::Malformed)?;
        match self {
            Self::Vxlan if header[0] & VXLAN_HAS_ID == 0 => Err(DropReason::Malformed),
            Self::Vxlan => Ok(Message::Frame(u32_at(header, 4) >> 8, rest)),
            Self::Gtpu => parse_gtp(header, outer.body),
        }
    }
}

/// Whether an outer UDP checksum is. A local kernel's counts on an inner one that it has left to the hardware.
#[inline(always)]
fn is_verified(checksum: u16, known: RxChecksum) -> bool {
    checksum != 0 && known != RxChecksum::MaybePartial
}

/// What is known of the inner checksum. NICs differ in which of the two they vouch for.
#[inline(always)]
pub fn inner_checksum(known: RxChecksum) -> RxChecksum {
    match known {
        RxChecksum::Good => RxChecksum::Unknown,
        other => other,
    }
}

/// `datagram` is from UDP's header on.
#[inline(always)]
fn parse_gtp<'a>(header: &[u8; HEADER_LEN], datagram: &'a [u8]) -> Result<Message<'a>, DropReason> {
    const OPTIONS_AT: usize = udp::HEADER_LEN + HEADER_LEN;
    let datagram = datagram.get(..OPTIONS_AT + usize::from(u16_at(header, 2)));
    let datagram =
        (datagram.filter(|_| header[0] & 0xf0 == GTP_V1)).ok_or(DropReason::Malformed)?;
    let (mut start, mut sequence) = (OPTIONS_AT, 0);
    if header[0] & GTP_HAS_OPTIONS != 0 {
        let options: &[u8; 4] = array_at(datagram, start).ok_or(DropReason::Malformed)?;
        (start, sequence) = (start + options.len(), u16_at(options, 0));
        // TS 29.281 5.2.1: each extension begins with its length in words, and ends with the next one's type.
        while header[0] & GTP_HAS_EXTENSIONS != 0 && datagram[start - 1] != 0 {
            let words = datagram.get(start).filter(|&&words| words > 0);
            let end = words.map(|&words| start + 4 * usize::from(words));
            start = (end.filter(|&end| end <= datagram.len())).ok_or(DropReason::Malformed)?;
        }
    }
    match header[1] {
        G_PDU => Ok(Message::Frame(
            u32_at(header, 4),
            &datagram[start - Ethernet::UNTAGGED_LEN..],
        )),
        ECHO_REQUEST => Ok(Message::EchoRequest(sequence)),
        _ => Err(DropReason::Unsupported),
    }
}

/// Writes the answer to an [echo request](Message::EchoRequest), and returns its frame's length. Its
/// Recovery element is zero (TS 29.281 7.2.2, 8.2).
pub fn write_echo_response(
    room: &mut Room,
    template: &Template,
    tuple: &Tuple,
    sequence: u16,
) -> usize {
    const RECOVERY: u8 = 14;
    let ([high, low], flags) = (sequence.to_be_bytes(), GTP_V1 | GTP_HAS_SEQUENCE);
    let message = [
        flags,
        ECHO_RESPONSE,
        0,
        6,
        0,
        0,
        0,
        0,
        high,
        low,
        0,
        0,
        RECOVERY,
        0,
    ];
    template.write_udp(room, (tuple, 0), message.len(), |out| {
        checksum::copy(&message, out)
    });
    template.header_len() + udp::HEADER_LEN + message.len()
}

#[cfg(test)]
mod tests;
