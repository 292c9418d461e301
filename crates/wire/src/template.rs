//! Writes the headers of outgoing frames from a template.

use freshet_base::machine::{detour, rarely};

use super::ip::V4_LEN;
use super::ip_template::{Fields, IpTemplate, Service};
use super::tunnel::{OuterTemplate, Tunnel};
use super::{Address, Header, Key, Link, Mac, Options, Prefixes, Protocol, Seq, Tuple, checksum};

const MOST_OPTION_WORDS: usize = 10;

/// The start of a frame's buffer. Headers are written in whole blocks, which may reach past the
/// end of a short frame. No offset that fits in a byte needs a bounds check in it.
pub type Room = [u8; 320];

/// All that frames between two address prefixes, by one next hop, have in common: their link and IP
/// headers, those of any tunnel, where to patch them, and the sums of what needs no patch.
#[derive(Debug, Clone, Copy)]
#[repr(C)]
pub struct Template {
    /// The frame's first bytes, which hold all its link and IP headers unless it is in a tunnel.
    bytes: [u8; 64],
    shape: Shape,
    has_host_macs: bool,
    /// How many bytes after a tunnel's header its checksum has to add. An IPv4 header sums to zero.
    summed: u8,
    ip: IpTemplate,
    outer: Option<OuterTemplate>,
    /// The next bytes in a tunnel. The longest headers have four more, which every packet patches.
    more: [u8; 64],
}

/// The test that finds a plain frame's family also rules out the other shape.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Shape {
    V4,
    V6,
    /// What comes before the IP header is patched too.
    Prefixed,
}

impl Template {
    /// For TCP, and for [UDP](Template::write_udp).
    pub fn new(link: &Link, next_hop: Mac, ends: (Address, Address), dscp: u8) -> Self {
        Self::with_service(link, next_hop, ends, Service::new(Protocol::TCP, dscp))
    }

    pub(super) fn with_service(
        link: &Link,
        next_hop: Mac,
        ends: (Address, Address),
        service: Service,
    ) -> Self {
        let mut bytes = [0; _];
        let ip = IpTemplate::new(&mut bytes, (link, next_hop), ends, service);
        Self {
            bytes,
            shape: ip.prefixes.map_or(Shape::V4, |_| Shape::V6),
            has_host_macs: false,
            summed: 0,
            ip,
            outer: None,
            more: [0; _],
        }
    }

    /// Sends each frame from its source's [own MAC address](Mac::of_host).
    pub fn with_host_macs(mut self) -> Self {
        let (tuple, prefixes) = (Tuple::default(), self.prefixes());
        put(
            &mut self.bytes,
            6,
            Mac::of_host(Key { tuple, prefixes }.addresses().0).0,
        );
        (self.shape, self.has_host_macs) = (Shape::Prefixed, true);
        self
    }

    /// Sends its frames, which have no tag, through `tunnel`.
    pub fn through(mut self, tunnel: &Tunnel) -> Self {
        let (mut room, start) = ([0; _], tunnel.frame_start());
        let outer = OuterTemplate::new(&mut room, tunnel);
        let inside = &self.bytes[outer.len() - start..];
        room[outer.len()..][..inside.len()].copy_from_slice(inside);
        let halves = room.as_chunks().0;
        (self.bytes, self.more) = (halves[0], halves[1]);
        self.ip.shift(start);
        let end = self.ip.prefixes.map_or(self.ip.start(), |_| self.ip.end());
        self.summed = (end - outer.len()) as u8;
        (self.shape, self.outer) = (Shape::Prefixed, Some(outer));
        self
    }

    /// `None` for IPv4.
    #[inline]
    pub fn prefixes(&self) -> Option<Prefixes> {
        self.ip.prefixes
    }

    #[inline(always)]
    pub fn has_prefixes(&self, prefixes: Prefixes) -> bool {
        matches!(&self.ip.prefixes, Some(own) if *own == prefixes)
    }

    /// The length of all that comes before TCP's or UDP's header.
    #[inline]
    pub fn header_len(&self) -> usize {
        self.ip.end()
    }

    /// Writes those headers, for a packet with these [ports](Tuple::words). Returns the pseudo-header's sum.
    #[inline(always)]
    pub(super) fn write_ip(&self, room: &mut Room, fields: Fields, ports: u32) -> u64 {
        put(room, 0, self.bytes);
        if self.shape == Shape::V4 {
            return self.ip.patch_v4(room, fields);
        }
        if self.shape == Shape::V6 {
            return self.ip.patch_v6(room, fields);
        }
        rarely();
        self.write_prefixed(room, fields, ports)
    }

    #[inline(always)]
    fn write_prefixed(&self, room: &mut Room, fields: Fields, ports: u32) -> u64 {
        put(room, self.bytes.len(), self.more);
        if self.has_host_macs {
            let start = self.outer.as_ref().map_or(0, OuterTemplate::len);
            put(room, start + 8, fields.ends.0.to_be_bytes());
        }
        let pseudo_header = self.ip.patch(room, fields);
        if let Some(outer) = &self.outer {
            outer.patch(
                room,
                (fields, ports),
                self.header_len(),
                #[inline(always)]
                |room| {
                    // TCP's or UDP's checksum will make its bytes sum to the pseudo-header's complement.
                    let body = checksum::complement(pseudo_header);
                    match usize::from(self.summed) {
                        0 => body,
                        len => body + sum_of(&room[outer.len()..][..len]),
                    }
                },
            );
        }
        pseudo_header
    }

    /// Those of a segment with `header`.
    #[inline(always)]
    pub fn lens(&self, header: &Header) -> HeaderLens {
        let timestamps = header.timestamps.map_or(0, |_| Options::TIMESTAMPS_LEN);
        let options = 4 * header.options.len().min(MOST_OPTION_WORDS);
        HeaderLens {
            ip_start: self.ip.start(),
            tcp_start: self.header_len(),
            tcp: Header::MIN_LEN + usize::from(timestamps) + options,
        }
    }

    /// Writes all the headers of a segment with `payload_len` bytes, but for TCP's checksum, which is
    /// left zero. The payload is written next.
    #[inline(always)]
    pub fn write_tcp(
        &self,
        room: &mut Room,
        tuple: &Tuple,
        header: &Header,
        payload_len: usize,
    ) -> Unfinished {
        let (lens, ends) = (self.lens(header), (tuple.local, tuple.remote));
        let fields = Fields::new(ends, lens.tcp + payload_len, header.ecn_capable);
        let mut sum = self.write_ip(room, fields, tuple.words().1);
        if let Some(id) = header.id {
            lens.identify(room, id);
        }
        let tcp = &mut room[lens.tcp_start..];
        let mut put_word = |at: usize, word: u32| {
            put(tcp, at, word.to_be_bytes());
            sum += u64::from(word);
        };
        put_word(0, tuple.words().1.rotate_left(16));
        put_word(4, header.seq.0);
        put_word(8, header.ack.0);
        let flags = u32::from(header.flags.bits()) << 16;
        put_word(
            12,
            (lens.tcp as u32) << 26 | flags | u32::from(header.window),
        );
        put_word(16, 0);
        let mut at = Header::MIN_LEN;
        if let Some(timestamps) = header.timestamps {
            for word in timestamps.words() {
                put_word(at, word);
                at += 4;
            }
        }
        for &word in header.options.iter().take(MOST_OPTION_WORDS) {
            put_word(at, word);
            at += 4;
        }
        Unfinished {
            sum,
            tcp_start: lens.tcp_start,
        }
    }
}

/// The headers of segments in a row that differ only in their numbers and their payload.
#[derive(Debug)]
pub struct Repeated {
    room: Room,
    pub lens: HeaderLens,
    /// With a sequence number of zero.
    sum: u64,
}

impl Repeated {
    /// Two tags, IPv6 and timestamps.
    const LONGEST_PLAIN: usize = 96;
    /// The same, in VXLAN over IPv6.
    const LONGEST: usize = 176;

    /// For segments like `header`, which has no options but timestamps, each with `payload_len` bytes.
    #[inline(always)]
    pub fn new(template: &Template, tuple: &Tuple, header: &Header, payload_len: usize) -> Self {
        let (mut room, seq, lens) = ([0; _], Seq(0), template.lens(header));
        assert!(lens.total() <= Self::LONGEST);
        let Unfinished { sum, .. } = template.write_tcp(
            &mut room,
            tuple,
            &Header {
                seq,
                id: None,
                ..*header
            },
            payload_len,
        );
        Self { room, lens, sum }
    }

    /// As [`Template::write_tcp`].
    #[inline(always)]
    pub fn write(&self, room: &mut Room, Header { seq, id, .. }: Header) -> Unfinished {
        let tcp_start = self.lens.tcp_start;
        let [usual, rest] = [0..Self::LONGEST_PLAIN, Self::LONGEST_PLAIN..Self::LONGEST];
        room[usual.clone()].copy_from_slice(&self.room[usual]);
        if self.lens.total() > Self::LONGEST_PLAIN {
            detour();
            room[rest.clone()].copy_from_slice(&self.room[rest]);
        }
        put(room, tcp_start + 4, seq.0.to_be_bytes());
        if let Some(id) = id {
            self.lens.identify(room, id);
        }
        Unfinished {
            sum: self.sum + u64::from(seq.0),
            tcp_start,
        }
    }
}

/// How a TCP frame's headers lie in it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct HeaderLens {
    pub ip_start: usize,
    pub tcp_start: usize,
    /// With its options.
    pub tcp: usize,
}

impl HeaderLens {
    /// Where the payload starts.
    #[inline(always)]
    pub fn total(self) -> usize {
        self.tcp_start + self.tcp
    }

    /// Gives an IPv4 header whose identification is zero another (RFC 1624 section 3).
    #[cold]
    fn identify(self, room: &mut Room, id: u16) {
        if let Ok(ip) = <&mut [u8; V4_LEN]>::try_from(&mut room[self.ip_start..self.tcp_start]) {
            let sum = u64::from(!u16::from_be_bytes([ip[10], ip[11]])) + u64::from(id);
            put(ip, 4, id.to_be_bytes());
            put(ip, 10, checksum::finish(sum).to_be_bytes());
        }
    }
}

/// Headers that lack only TCP's checksum.
#[must_use]
#[derive(Debug, Clone, Copy)]
pub struct Unfinished {
    /// Of all that the checksum covers, but the payload.
    sum: u64,
    tcp_start: usize,
}

impl Unfinished {
    /// For a device that does not make it.
    #[inline(always)]
    pub fn set_checksum(self, room: &mut Room, payload_sum: u64) {
        let checksum = checksum::finish(self.sum + payload_sum);
        put(room, self.tcp_start + 16, checksum.to_be_bytes());
    }
}

/// Each place that writes a frame is shorter without a copy of this.
#[inline(never)]
fn sum_of(bytes: &[u8]) -> u64 {
    checksum::of(bytes)
}

#[inline(always)]
pub(super) fn put<const N: usize>(bytes: &mut [u8], at: usize, value: [u8; N]) {
    bytes[at..at + N].copy_from_slice(&value);
}
