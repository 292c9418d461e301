//! Which frames on a link are this host's, and what most of those have in common.

use freshet_base::machine;
use freshet_base::stats::DropReason;

use super::ip::{Body, FRAGMENT_BITS, V4_LEN, V6_LEN};
use super::tunnel::Kind;
use super::{Ethernet, Link, Mac, Protocol, Vlan};

#[derive(Debug, Clone, Copy)]
pub struct Filter {
    /// `None` takes frames for any host.
    mac: Option<Mac>,
    vlan: Option<Vlan>,
    /// Without one, an IP packet follows as many bytes of anything as an Ethernet header has.
    has_link: bool,
    pub(super) link_len: u8,
    pub(super) v4: Usual,
    pub(super) v6: Usual,
    pub(super) udp_v4: Usual,
    pub(super) udp_v6: Usual,
}

impl Filter {
    pub fn new(link: &Link, checks_destination: bool) -> Self {
        Self::of(link, checks_destination.then_some(link.mac), true)
    }

    /// For the [frames](super::tunnel::Message::Frame) in a tunnel, whatever host they are for.
    pub fn inside(kind: Kind) -> Self {
        let (mac, vlan) = (Mac::default(), None);
        Self::of(&Link { mac, vlan }, None, kind.carries_ethernet())
    }

    fn of(link: &Link, mac: Option<Mac>, has_link: bool) -> Self {
        let [more, offset] = FRAGMENT_BITS.to_be_bytes();
        let usual =
            |ether_type, ip: &[_]| Usual::new(link, mac, has_link.then_some(ether_type), ip);
        let v4 = |Protocol(protocol)| {
            let ip = [
                (0, 0xff, 0x45),
                (6, more, 0),
                (7, offset, 0),
                (9, 0xff, protocol),
            ];
            usual(Ethernet::IPV4, &ip)
        };
        let v6 =
            |Protocol(protocol)| usual(Ethernet::IPV6, &[(0, 0xf0, 0x60), (6, 0xff, protocol)]);
        Self {
            mac,
            vlan: link.vlan,
            has_link,
            link_len: link.header_len() as u8,
            v4: v4(Protocol::TCP),
            v6: v6(Protocol::TCP),
            udp_v4: v4(Protocol::UDP),
            udp_v6: v6(Protocol::UDP),
        }
    }

    /// The link header of a frame that is for this host, or what stands for one.
    #[inline]
    pub fn admit(&self, frame: &[u8]) -> Result<Ethernet, DropReason> {
        if !self.has_link {
            return Self::before_packet(frame).ok_or(DropReason::Malformed);
        }
        let ethernet = Ethernet::parse(frame).ok_or(DropReason::Malformed)?;
        let to = ethernet.destination;
        match ethernet.vlan == self.vlan && self.mac.is_none_or(|it| to == it || to.is_multicast())
        {
            true => Ok(ethernet),
            false => Err(DropReason::NotForUs),
        }
    }

    fn before_packet(frame: &[u8]) -> Option<Ethernet> {
        Some(Ethernet {
            destination: Mac::default(),
            source: Mac::default(),
            vlan: None,
            ether_type: match frame.get(Ethernet::UNTAGGED_LEN)? >> 4 {
                6 => Ethernet::IPV6,
                _ => Ethernet::IPV4,
            },
            len: Ethernet::UNTAGGED_LEN,
        })
    }
}

/// The bits that say, in one comparison, that a frame is admitted, and is one protocol straight after an IP
/// header of one family.
#[derive(Debug, Clone, Copy)]
pub(super) struct Usual {
    pub mask: [u8; 32],
    pub value: [u8; 32],
}

impl Usual {
    pub const V4: Body = Body {
        protocol: Protocol::TCP,
        start: V4_LEN,
    };
    pub const V6: Body = Body {
        protocol: Protocol::TCP,
        start: V6_LEN,
    };

    /// Each of `ip` is an offset in that header, a mask and a value.
    fn new(link: &Link, mac: Option<Mac>, ether_type: Option<u16>, ip: &[(usize, u8, u8)]) -> Self {
        let (mut mask, mut value, start) = ([0; _], [0; _], link.header_len());
        if let Some(ether_type) = ether_type {
            value[..Link::MAX_LEN].copy_from_slice(&link.header(link.mac, ether_type));
            mask[..6].fill(mac.map_or(0, |_| 0xff));
            mask[12..start].fill(0xff);
            // Any priority will do.
            (Ethernet::UNTAGGED_LEN..start)
                .step_by(4)
                .for_each(|at| mask[at] = 0x0f);
        }
        for &(at, bits, wanted) in ip {
            (mask[start + at], value[start + at]) = (bits, wanted);
        }
        Self { mask, value }
    }

    #[inline(always)]
    pub fn fits(&self, start: &[u8; 32]) -> bool {
        machine::has_bits(start, &self.mask, &self.value)
    }
}
