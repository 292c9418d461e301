//! Writes the link, IP and TCP headers of outgoing frames from a template.

use super::ip::{V4_LEN, V6_LEN};
use super::{Address, Ethernet, Header, Link, Mac, OptionWords, Protocol, checksum};

const HOP_LIMIT: u8 = 64;
const DONT_FRAGMENT: u32 = 0x4000;
const ECT_0: u32 = 2;

/// A connection's ports, and the last 32 bits of its addresses. A [`Route`] has the rest.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Tuple {
    pub local: u32,
    pub remote: u32,
    pub local_port: u16,
    pub remote_port: u16,
}

impl Tuple {
    /// The addresses and the ports, as an arriving frame has them. It is also their layout here, so
    /// each is one load.
    #[inline(always)]
    pub fn words(&self) -> (u64, u32) {
        let addresses = u64::from(self.remote) << 32 | u64::from(self.local);
        (
            addresses,
            u32::from(self.remote_port) << 16 | u32::from(self.local_port),
        )
    }

    #[inline(always)]
    pub fn from_words((addresses, ports): (u64, u32)) -> Self {
        Self {
            local: addresses as u32,
            remote: (addresses >> 32) as u32,
            local_port: ports as u16,
            remote_port: (ports >> 16) as u16,
        }
    }
}

/// What differs from one IP header of a route to the next.
pub(super) struct Ip {
    pub v6: bool,
    /// The last 32 bits of the local and the remote address.
    pub ends: (u32, u32),
    pub protocol: Protocol,
    pub ecn_capable: bool,
    pub body_len: usize,
}

/// All that frames between two address prefixes, by one next hop, have in common.
#[derive(Debug, Clone, Copy)]
pub struct Route {
    link_header: [u8; Link::MAX_LEN],
    link_len: u8,
    header_len: u8,
    v6: bool,
    /// The traffic class and the hop limit, in their places in an IPv4 header's words.
    class_word: u32,
    hops_word: u32,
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
            header_len: (link.header_len() + if v6 { V6_LEN } else { V4_LEN }) as u8,
            v6,
            class_word: 0x45 << 24 | u32::from(dscp << 2) << 16,
            hops_word: u32::from(HOP_LIMIT) << 24,
            prefix_sum: checksum::of_address(local_prefix) + checksum::of_address(remote_prefix),
            local_prefix,
            remote_prefix,
        }
    }

    pub(super) fn with_hop_limit(self, hop_limit: u8) -> Self {
        let hops_word = u32::from(hop_limit) << 24;
        Self { hops_word, ..self }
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
        self.header_len.into()
    }

    /// Writes the link and IP headers. Returns the rest of `frame`, and the pseudo-header's sum.
    #[inline(always)]
    pub(super) fn write_ip<'a>(&self, frame: &'a mut [u8], ip: &Ip) -> (&'a mut [u8], u64) {
        let packet = self.write_link(frame);
        let (header, body) = packet.split_at_mut(if ip.v6 { V6_LEN } else { V4_LEN });
        (body, self.write_ip_header(header, ip))
    }

    /// Returns the rest of `frame`.
    #[inline(always)]
    fn write_link<'a>(&self, frame: &'a mut [u8]) -> &'a mut [u8] {
        frame[..Link::MAX_LEN].copy_from_slice(&self.link_header);
        &mut frame[usize::from(self.link_len)..]
    }

    /// Returns the pseudo-header's sum.
    #[inline(always)]
    fn write_ip_header(&self, header: &mut [u8], ip: &Ip) -> u64 {
        let class_word = self.class_word | (u32::from(ip.ecn_capable) * ECT_0) << 16;
        let ((local, remote), body_len) = (ip.ends, ip.body_len as u32);
        let (addresses, protocol) = (
            u64::from(local) + u64::from(remote),
            u32::from(ip.protocol.0),
        );
        let sum = addresses + u64::from(protocol + body_len);
        if ip.v6 {
            let (class, hops) = (class_word >> 16 & 0xff, self.hops_word >> 24);
            put_words(
                header,
                &[6 << 28 | class << 20, body_len << 16 | protocol << 8 | hops],
            );
            header[8..24].copy_from_slice(&self.local_prefix.with_low(local).0.to_be_bytes());
            header[24..].copy_from_slice(&self.remote_prefix.with_low(remote).0.to_be_bytes());
            return sum + self.prefix_sum;
        }
        // An unfragmentable datagram needs no identification (RFC 6864 4.1).
        let first = class_word + V4_LEN as u32 + body_len;
        let third = self.hops_word | protocol << 16;
        let header_sum = u64::from(first) + u64::from(DONT_FRAGMENT + third) + addresses;
        let third = third | u32::from(checksum::finish(header_sum));
        put_words(header, &[first, DONT_FRAGMENT, third, local, remote]);
        sum
    }

    /// Fills `frame`, whose length is that of all the headers and the payload. `fill` writes the
    /// payload and returns its sum.
    #[inline(always)]
    pub fn write_tcp(
        &self,
        frame: &mut [u8],
        tuple: &Tuple,
        header: &Header<impl OptionWords>,
        fill: impl FnOnce(&mut [u8]) -> u64,
    ) {
        let (headers, payload) = frame.split_at_mut(self.header_len() + header.wire_len());
        let payload = match payload.len() {
            0 => (0, 0),
            len => (len, fill(payload)),
        };
        self.write_tcp_headers(headers, tuple, header, payload);
    }

    /// Fills `headers` for a payload that lies elsewhere. `payload` is its length and its sum.
    #[inline(always)]
    pub fn write_tcp_headers(
        &self,
        headers: &mut [u8],
        tuple: &Tuple,
        header: &Header<impl OptionWords>,
        payload: (usize, u64),
    ) {
        // With constant lengths, the commonest headers are a run of stores with no branch.
        match (self.v6, header.options.words()) {
            (false, &[]) => {
                self.write_headers(headers, false, tuple, &header.with_options([]), payload)
            }
            (false, &[a, b, c]) => {
                self.write_headers(
                    headers,
                    false,
                    tuple,
                    &header.with_options([a, b, c]),
                    payload,
                );
            }
            (false, &[a, b, c, d, e]) => {
                self.write_headers(
                    headers,
                    false,
                    tuple,
                    &header.with_options([a, b, c, d, e]),
                    payload,
                );
            }
            _ => {
                self.write_any_headers(headers, tuple, *header, payload);
            }
        }
    }

    #[inline(never)]
    fn write_any_headers(
        &self,
        headers: &mut [u8],
        tuple: &Tuple,
        header: Header<impl OptionWords>,
        payload: (usize, u64),
    ) {
        self.write_headers(headers, self.v6, tuple, &header, payload);
    }

    /// `payload` is its length and its sum.
    #[inline(always)]
    fn write_headers(
        &self,
        headers: &mut [u8],
        v6: bool,
        tuple: &Tuple,
        header: &Header<impl OptionWords>,
        (payload_len, payload_sum): (usize, u64),
    ) {
        let options = header.options.words();
        let (ip_len, len) = (if v6 { V6_LEN } else { V4_LEN }, header.wire_len());
        let ip = Ip {
            v6,
            ends: (tuple.local, tuple.remote),
            protocol: Protocol::TCP,
            ecn_capable: header.ecn_capable,
            body_len: len + payload_len,
        };
        let (ip_header, segment) = self.write_link(headers)[..ip_len + len].split_at_mut(ip_len);
        let pseudo_header_sum = self.write_ip_header(ip_header, &ip);
        let (fixed, rest) = segment.split_at_mut(Header::MIN_LEN);
        let ports = tuple.words().1.rotate_left(16);
        let control =
            (len as u32) << 26 | u32::from(header.flags.bits()) << 16 | u32::from(header.window);
        let (seq, ack) = (header.seq.0, header.ack.0);
        let mut sum = pseudo_header_sum + payload_sum;
        sum += u64::from(ports) + u64::from(seq) + u64::from(ack) + u64::from(control);
        for &word in options {
            sum += u64::from(word);
        }
        put_words(
            fixed,
            &[
                ports,
                seq,
                ack,
                control,
                u32::from(checksum::finish(sum)) << 16,
            ],
        );
        put_words(rest, options);
    }
}

#[inline(always)]
fn put_words(bytes: &mut [u8], words: &[u32]) {
    for (slot, word) in bytes.as_chunks_mut().0.iter_mut().zip(words) {
        *slot = word.to_be_bytes();
    }
}
