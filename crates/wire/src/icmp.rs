//! ICMP (RFC 792), ICMPv6 (RFC 4443) and neighbour discovery (RFC 4861).

use freshet_base::stats::DropReason;

use super::ip::{V4_LEN, V6_LEN, address_v6};
use super::ip_template::{Fields, HOP_LIMIT, Service};
use super::tunnel::Kind;
use super::{
    Address, Datagram, Link, Mac, Protocol, Room, Seq, Template, Tuple, array_at, checksum, u16_at,
    u32_at,
};

const SOLICITATION: u8 = 135;
const ADVERTISEMENT: u8 = 136;
const SOURCE_MAC_OPTION: u8 = 1;
const TARGET_MAC_OPTION: u8 = 2;
/// Proves that a discovery message crossed no router (RFC 4861 7.1.1).
const DISCOVERY_HOP_LIMIT: u8 = 255;

/// What an error message says went wrong.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Problem {
    NetworkUnreachable,
    HostUnreachable,
    /// The port or the protocol is unreachable.
    Refused,
    SourceQuench,
    /// The packet was larger than this MTU.
    TooBig(u16),
}

/// The start of the segment or datagram that an error is about, as its sender names it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Quote {
    pub local: Address,
    pub remote: Address,
    pub tuple: Tuple,
    /// TCP or UDP.
    pub protocol: Protocol,
    /// TCP's.
    pub seq: Seq,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Message<'a> {
    /// The identifier, sequence number and data.
    EchoRequest(&'a [u8]),
    Error(Problem, Quote),
    /// For a target, with the sender's MAC address.
    Solicitation(Address, Option<Mac>),
    /// Of a target, with its MAC address.
    Advertisement(Address, Option<Mac>),
}

impl<'a> Message<'a> {
    pub fn parse(datagram: &Datagram<'a>) -> Result<Self, DropReason> {
        let (body, v6) = (datagram.body, datagram.is_v6());
        let valid = match (v6, datagram.protocol) {
            (false, Protocol::ICMP) => checksum::is_valid(body),
            (true, Protocol::ICMPV6) => datagram.has_valid_checksum(),
            _ => return Err(DropReason::Unsupported),
        };
        if !valid {
            return Err(DropReason::BadChecksum);
        }
        let (header, rest) = body.split_first_chunk::<8>().ok_or(DropReason::Malformed)?;
        let problem = match (v6, header[0], header[1]) {
            (false, 8, 0) | (true, 128, 0) => return Ok(Self::EchoRequest(&body[4..])),
            (true, kind @ (SOLICITATION | ADVERTISEMENT), 0) => {
                let on_link = datagram.hop_limit == DISCOVERY_HOP_LIMIT;
                let message = Self::parse_discovery(kind, rest).filter(|_| on_link);
                return message.ok_or(DropReason::Malformed);
            }
            (false, 3, 4) => Problem::TooBig(next_hop_mtu(u16_at(header, 6), rest)),
            // RFC 8201 section 4: never below IPv6's least MTU.
            (true, 2, _) => Problem::TooBig(u32_at(header, 4).clamp(1280, 0xffff) as u16),
            (false, 3, 2 | 3) | (true, 1, 4) => Problem::Refused,
            (false, 3, 0 | 6 | 9 | 11) | (true, 1, 0) => Problem::NetworkUnreachable,
            (false, 3 | 11, _) | (true, 1 | 3, _) => Problem::HostUnreachable,
            (false, 4, _) => Problem::SourceQuench,
            _ => return Err(DropReason::Unsupported),
        };
        let quote = Quote::parse(rest, v6).ok_or(DropReason::Unsupported)?;
        Ok(Self::Error(problem, quote))
    }

    fn parse_discovery(kind: u8, rest: &[u8]) -> Option<Self> {
        let (target, mut options) = rest.split_first_chunk::<16>()?;
        let target = Some(address_v6(target, 0)).filter(|target| !target.is_v4())?;
        let wanted = match kind {
            SOLICITATION => SOURCE_MAC_OPTION,
            _ => TARGET_MAC_OPTION,
        };
        let mut mac = None;
        while let [option, len, ..] = *options {
            if option == wanted {
                mac = Some(Mac(*array_at(options, 2)?));
            }
            options = options.get(8 * usize::from(len)..).filter(|_| len > 0)?;
        }
        Some(match kind {
            SOLICITATION => Self::Solicitation(target, mac),
            _ => Self::Advertisement(target, mac),
        })
    }
}

/// An old router names no MTU, so it is guessed from the quoted length (RFC 1191 section 7).
fn next_hop_mtu(named: u16, quoted: &[u8]) -> u16 {
    const PLATEAUS: [u16; 10] = [32000, 17914, 8166, 4352, 2002, 1492, 1006, 508, 296, 68];
    if named != 0 {
        return named;
    }
    let sent = array_at(quoted, 2).map_or(0, |len| u16::from_be_bytes(*len));
    PLATEAUS.into_iter().find(|&mtu| mtu < sent).unwrap_or(68)
}

impl Quote {
    /// The packet inside, where `error` quotes one that this host sent through a tunnel of this kind.
    /// Many routers quote too little for that.
    pub fn inside(error: &Datagram, kind: Kind) -> Option<Self> {
        let quoted = error.body.get(8 + kind.overhead(error.is_v6())..)?;
        Self::parse(quoted, quoted.first()? >> 4 == 6)
    }

    fn parse(quoted: &[u8], v6: bool) -> Option<Self> {
        let (local, remote, protocol, len) = if v6 {
            let ip: &[u8; V6_LEN] = quoted.first_chunk().filter(|ip| ip[0] >> 4 == 6)?;
            (address_v6(ip, 8), address_v6(ip, 24), ip[6], V6_LEN)
        } else {
            let ip: &[u8; V4_LEN] = quoted.first_chunk()?;
            // Only a first fragment has ports after its header.
            if !matches!(ip[0], 0x45..=0x4f) || u16_at(ip, 6) & 0x1fff != 0 {
                return None;
            }
            let [local, remote] = [12, 16].map(|at| Address::v4(u32_at(ip, at)));
            (local, remote, ip[9], usize::from(ip[0] & 0xf) * 4)
        };
        let tcp: &[u8; 8] = array_at(quoted, len)?;
        let sound =
            matches!(Protocol(protocol), Protocol::TCP | Protocol::UDP) && local.is_v4() != v6;
        sound.then(|| Self {
            local,
            remote,
            tuple: Tuple {
                local: local.low(),
                remote: remote.low(),
                local_port: u16_at(tcp, 0),
                remote_port: u16_at(tcp, 2),
            },
            protocol: Protocol(protocol),
            seq: Seq(u32_at(tcp, 4)),
        })
    }
}

/// A message to send.
#[derive(Debug, Clone, Copy)]
pub struct Outgoing<'a> {
    template: Template,
    ends: (u32, u32),
    kind: u8,
    /// What follows the checksum.
    body: Body<'a>,
}

#[derive(Debug, Clone, Copy)]
enum Body<'a> {
    Echo(&'a [u8]),
    Discovery([u8; 28]),
}

impl<'a> Outgoing<'a> {
    pub fn echo_reply(link: &Link, to: (Mac, Address), from: Address, echo: &'a [u8]) -> Self {
        let kind = if from.is_v4() { 0 } else { 129 };
        Self::new(link, to, from, kind, Body::Echo(echo))
    }

    /// Asks `target`'s solicited-node group for its MAC address.
    pub fn solicitation(link: &Link, from: Address, target: Address) -> Self {
        let body = discovery_body(0, target, SOURCE_MAC_OPTION, link.mac);
        Self::new(link, solicited_node(target), from, SOLICITATION, body)
    }

    /// Says that `target` is at this host: to the asker, or with none to all nodes.
    pub fn advertisement(link: &Link, asker: Option<(Mac, Address)>, target: Address) -> Self {
        const SOLICITED: u8 = 0x40;
        const OVERRIDE: u8 = 0x20;
        let flags = OVERRIDE | asker.map_or(0, |_| SOLICITED);
        let to = asker.unwrap_or(all_nodes());
        let body = discovery_body(flags, target, TARGET_MAC_OPTION, link.mac);
        Self::new(link, to, target, ADVERTISEMENT, body)
    }

    fn new(
        link: &Link,
        (mac, to): (Mac, Address),
        from: Address,
        kind: u8,
        body: Body<'a>,
    ) -> Self {
        let service = Service {
            protocol: match from.is_v4() {
                true => Protocol::ICMP,
                false => Protocol::ICMPV6,
            },
            dscp: 0,
            hop_limit: match body {
                Body::Echo(_) => HOP_LIMIT,
                Body::Discovery(_) => DISCOVERY_HOP_LIMIT,
            },
        };
        Self {
            template: Template::with_service(link, mac, (from, to), service),
            ends: (from.low(), to.low()),
            kind,
            body,
        }
    }

    fn body(&self) -> &[u8] {
        match &self.body {
            Body::Echo(bytes) => bytes,
            Body::Discovery(bytes) => bytes,
        }
    }

    pub fn frame_len(&self) -> usize {
        self.template.header_len() + 4 + self.body().len()
    }

    /// Fills a frame of [`Outgoing::frame_len`] bytes.
    pub fn write(&self, frame: &mut [u8]) {
        let mut room: Room = [0; _];
        let (headers, message) = frame.split_at_mut(self.template.header_len());
        let fields = Fields::new(self.ends, message.len(), false);
        let pseudo_header = self.template.write_ip(&mut room, fields, 0);
        headers.copy_from_slice(&room[..headers.len()]);
        message[..4].copy_from_slice(&[self.kind, 0, 0, 0]);
        message[4..].copy_from_slice(self.body());
        let sum = checksum::of(message) + self.template.prefixes().map_or(0, |_| pseudo_header);
        message[2..4].copy_from_slice(&checksum::finish(sum).to_be_bytes());
    }
}

/// The group in which neighbours ask for `address` (RFC 4291 2.7.1).
pub fn solicited_node(address: Address) -> (Mac, Address) {
    multicast(Address(
        0xff02 << 112 | 0x1_ff00_0000 | address.0 & 0xff_ffff,
    ))
}

pub fn all_nodes() -> (Mac, Address) {
    multicast(Address(0xff02 << 112 | 1))
}

/// A group with its MAC address (RFC 2464 section 7).
fn multicast(group: Address) -> (Mac, Address) {
    let [a, b, c, d] = group.low().to_be_bytes();
    (Mac([0x33, 0x33, a, b, c, d]), group)
}

fn discovery_body(flags: u8, target: Address, option: u8, mac: Mac) -> Body<'static> {
    let mut body = [0; 28];
    body[0] = flags;
    body[4..20].copy_from_slice(&target.0.to_be_bytes());
    body[20..22].copy_from_slice(&[option, 1]);
    body[22..].copy_from_slice(&mac.0);
    Body::Discovery(body)
}
