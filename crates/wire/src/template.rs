//! The headers of a run of segments that differ only in sequence number and payload.

use super::{Header, Route, Seq, Tuple, checksum};

/// A VLAN tag, IPv6 and every option.
const LONGEST: usize = 18 + 40 + 60;
// Offsets in the TCP header.
const SEQ: usize = 4;
const CHECKSUM: usize = 16;

#[derive(Debug)]
pub struct Template {
    bytes: [u8; LONGEST],
    len: usize,
    tcp_start: usize,
    /// Of all that the TCP checksum covers, but the sequence number and the payload.
    sum: u64,
}

impl Template {
    /// For segments like `header`, each with `payload_len` bytes.
    #[inline(never)]
    pub fn new(route: &Route, tuple: &Tuple, header: &Header, payload_len: usize) -> Self {
        let (mut bytes, tcp_start) = ([0; LONGEST], route.header_len());
        let len = tcp_start + header.wire_len();
        let header = Header {
            seq: Seq(0),
            ..*header
        };
        route.write_tcp_headers(&mut bytes[..len], tuple, &header, (payload_len, 0));
        let field = &bytes[tcp_start + CHECKSUM..];
        Self {
            sum: (!u16::from_be_bytes([field[0], field[1]])).into(),
            bytes,
            len,
            tcp_start,
        }
    }

    #[inline(always)]
    pub fn headers_len(&self) -> usize {
        self.len
    }

    /// Fills `headers`, which are [`Template::headers_len`] long.
    #[inline(always)]
    pub fn write(&self, headers: &mut [u8], seq: Seq, payload_sum: u64) {
        // IPv4 with timestamps, as a constant length, is a few stores and no call.
        match headers.len() {
            66 => headers[..66].copy_from_slice(&self.bytes[..66]),
            len => copy_any(headers, &self.bytes[..len]),
        }
        let tcp = &mut headers[self.tcp_start..][..Header::MIN_LEN];
        let checksum = checksum::finish(self.sum + u64::from(seq.0) + payload_sum);
        tcp[SEQ..][..4].copy_from_slice(&seq.0.to_be_bytes());
        tcp[CHECKSUM..][..2].copy_from_slice(&checksum.to_be_bytes());
    }
}

/// Inlined, it would be merged with the copy of constant length.
#[inline(never)]
fn copy_any(to: &mut [u8], from: &[u8]) {
    to.copy_from_slice(from);
}
