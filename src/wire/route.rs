//! Writes the link, IP and TCP headers of outgoing frames from a template.

use super::ip::{V4_LEN, V6_LEN};
use super::{Address, Ethernet, Header, Link, Mac, Protocol, checksum};

const HOP_LIMIT: u8 = 64;
const DONT_FRAGMENT: u32 = 0x4000;
const ECT_0: u8 = 2;

/// A connection's ports, and the last 32 bits of its addresses. A [`Route`] has the rest.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Tuple {
    pub local: u32,
    pub remote: u32,
    pub local_port: u16,
    pub remote_port: u16,
}

/// All that frames between two address prefixes, by one next hop, have in common.
#[derive(Debug, Clone, Copy)]
pub struct Route {
    link_header: [u8; Link::MAX_LEN],
    link_len: u8,
    v6: bool,
    traffic_class: u8,
    hop_limit: u8,
    prefix_sum: u64,
    local_prefix: Address,
    remote_prefix: Address,
}

impl Route {
    pub fn new(link: &Link, next_hop: Mac, local: Address, remote: Address, dscp: u8) -> Self {
        let v6 = !local.is_v4();
        let ether_type = if v6 { Ethernet::IPV6 } else { Ethernet::IPV4 };
        let (local_prefix, remote_prefix) = (local.prefix(), remote.prefix());
        Self {
            link_header: link.header(next_hop, ether_type),
            link_len: link.header_len() as u8,
            v6,
            traffic_class: dscp << 2,
            hop_limit: HOP_LIMIT,
            prefix_sum: checksum::of_address(local_prefix) + checksum::of_address(remote_prefix),
            local_prefix,
            remote_prefix,
        }
    }

    pub(super) fn with_hop_limit(self, hop_limit: u8) -> Self {
        Self { hop_limit, ..self }
    }

    pub fn set_next_hop(&mut self, next_hop: Mac) {
        self.link_header[..6].copy_from_slice(&next_hop.0);
    }

    /// The local and the remote prefix.
    #[inline]
    pub fn prefixes(&self) -> (Address, Address) {
        (self.local_prefix, self.remote_prefix)
    }

    /// The payload that fits in a packet of `mtu` bytes with no options (RFC 9293 3.7.1).
    #[inline]
    pub fn mss(v6: bool, mtu: u16) -> u16 {
        let ip = if v6 { V6_LEN } else { V4_LEN };
        mtu.saturating_sub((ip + Header::MIN_LEN) as u16)
    }

    /// The length of the link and IP headers.
    #[inline]
    pub fn header_len(&self) -> usize {
        usize::from(self.link_len) + if self.v6 { V6_LEN } else { V4_LEN }
    }

    /// Writes the link and IP headers of `frame`, which has its final length. Returns the rest of
    /// it, and the pseudo-header's sum.
    #[inline(always)]
    pub(super) fn write_ip<'a>(
        &self,
        frame: &'a mut [u8],
        (local, remote): (u32, u32),
        protocol: Protocol,
        ecn_capable: bool,
    ) -> (&'a mut [u8], u64) {
        frame[..Link::MAX_LEN].copy_from_slice(&self.link_header);
        let packet = &mut frame[usize::from(self.link_len)..];
        let class = u32::from(self.traffic_class | if ecn_capable { ECT_0 } else { 0 });
        let (hops, protocol) = (u32::from(self.hop_limit), u32::from(protocol.0));
        let addresses = u64::from(local) + u64::from(remote);
        let body = if self.v6 {
            let (header, body) = packet.split_at_mut(V6_LEN);
            let second = (body.len() as u32) << 16 | protocol << 8 | hops;
            put_words(header, &[6 << 28 | class << 20, second]);
            header[8..24].copy_from_slice(&self.local_prefix.with_low(local).0.to_be_bytes());
            header[24..].copy_from_slice(&self.remote_prefix.with_low(remote).0.to_be_bytes());
            body
        } else {
            // An unfragmentable datagram needs no identification (RFC 6864 4.1).
            let first = 0x45 << 24 | class << 16 | packet.len() as u32;
            let third = hops << 24 | protocol << 16;
            let sum = u64::from(first) + u64::from(DONT_FRAGMENT + third) + addresses;
            let third = third | u32::from(checksum::finish(sum));
            let (header, body) = packet.split_at_mut(V4_LEN);
            put_words(header, &[first, DONT_FRAGMENT, third, local, remote]);
            body
        };
        let sum = self.prefix_sum + addresses + u64::from(protocol) + body.len() as u64;
        (body, sum)
    }

    /// Fills `frame`, whose length is that of all the headers and the payload. `fill` writes the
    /// payload and returns its sum.
    #[inline(always)]
    pub fn write_tcp(
        &self,
        frame: &mut [u8],
        tuple: &Tuple,
        header: &Header,
        fill: impl FnOnce(&mut [u8]) -> u64,
    ) {
        let ends = (tuple.local, tuple.remote);
        let (segment, mut sum) = self.write_ip(frame, ends, Protocol::TCP, header.ecn_capable);
        let (head, payload) = segment.split_at_mut(header.wire_len());
        let (fixed, options) = head.split_at_mut(Header::MIN_LEN);
        if !payload.is_empty() {
            sum += fill(payload);
        }
        sum += header.options.write(options);
        let ports = u32::from(tuple.local_port) << 16 | u32::from(tuple.remote_port);
        let control = (header.wire_len() as u32) << 26
            | u32::from(header.flags.bits()) << 16
            | u32::from(header.window);
        let (seq, ack) = (header.seq.0, header.ack.0);
        sum += u64::from(ports) + u64::from(seq) + u64::from(ack) + u64::from(control);
        let last = u32::from(checksum::finish(sum)) << 16;
        put_words(fixed, &[ports, seq, ack, control, last]);
    }
}

#[inline(always)]
pub(super) fn put_words(bytes: &mut [u8], words: &[u32]) {
    for (slot, word) in bytes.as_chunks_mut().0.iter_mut().zip(words) {
        *slot = word.to_be_bytes();
    }
}
