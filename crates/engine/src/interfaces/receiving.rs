//! Takes a frame out of any tunnel, and checks that it came the way that leads to its destination.

use freshet_base::stats::DropReason;
use freshet_scenario::TunnelKind;
use freshet_wire::tunnel::{self, Message};
use freshet_wire::{Address, Datagram, Filter, Packet, RxChecksum, udp};

use super::{Interface, Interfaces};

/// A frame as its destination's link has it.
#[derive(Clone, Copy)]
pub(crate) struct Received<'a> {
    /// Empty if it is a message for the tunnel's endpoint itself.
    pub frame: &'a [u8],
    pub filter: &'a Filter,
    pub checksum: RxChecksum,
    pub outer: Option<Outer<'a>>,
}

/// How a frame came through a tunnel.
#[derive(Clone, Copy)]
pub(crate) struct Outer<'a> {
    pub whole: &'a [u8],
    pub packet: Datagram<'a>,
    pub message: Message<'a>,
    pub(super) kind: TunnelKind,
    pub(super) endpoint: usize,
}

/// The endpoint that a frame came by, with its identifier. `None` if it came in no tunnel.
type WayIn = Option<(usize, Option<u32>)>;

impl Received<'_> {
    /// Its VNI or TEID.
    #[inline(always)]
    pub fn id(&self) -> Option<u32> {
        match self.outer?.message {
            Message::Frame(id, _) => Some(id),
            Message::EchoRequest(_) => None,
        }
    }

    #[inline(always)]
    pub(super) fn way_in(&self) -> WayIn {
        self.outer.map(|it| (it.endpoint, self.id()))
    }

    /// Whether it has a link header of its own.
    #[inline(always)]
    pub fn has_link(&self) -> bool {
        self.outer.is_none_or(|it| it.kind.carries_ethernet())
    }

    /// Whether a router marked its tunnel's header.
    #[inline(always)]
    pub fn met_congestion(&self) -> bool {
        self.outer.is_some_and(|it| it.packet.is_congested())
    }
}

impl Interfaces {
    pub fn open<'a>(
        &'a self,
        frame: &'a [u8],
        checksum: RxChecksum,
    ) -> Result<Received<'a>, DropReason> {
        self.open_as::<false>(frame, checksum)
    }

    /// The same, which is no work at all if the interfaces are known to be `PLAIN`.
    #[inline(always)]
    pub fn open_as<'a, const PLAIN: bool>(
        &'a self,
        frame: &'a [u8],
        checksum: RxChecksum,
    ) -> Result<Received<'a>, DropReason> {
        let tunnel = if PLAIN { None } else { self.find_tunnel(frame) };
        let Some((packet, endpoint)) = tunnel else {
            return Ok(Received {
                frame,
                filter: &self.filter,
                checksum,
                outer: None,
            });
        };
        if self.is_shared && !frame.starts_with(&self.link.mac.0) {
            return Err(DropReason::NotForUs);
        }
        let (kind, filter) = (
            self.endpoints[endpoint].kind,
            &self.endpoints[endpoint].inside,
        );
        let message = kind.parse(packet, checksum)?;
        Ok(Received {
            frame: match message {
                Message::Frame(_, inner) => inner,
                Message::EchoRequest(_) => &[],
            },
            filter,
            checksum: tunnel::inner_checksum(checksum),
            outer: Some(Outer {
                whole: frame,
                packet,
                message,
                kind,
                endpoint,
            }),
        })
    }

    /// Gives `then` the TCP packet of a tunnel's usual frame, once it is [admitted](Interfaces::admit).
    #[inline(always)]
    pub fn parse_predicted<'a, R>(
        &self,
        frame: &'a [u8],
        checksum: RxChecksum,
        then: impl FnOnce(Packet<'a>) -> R,
    ) -> Option<R> {
        self.predictor.as_ref()?.parse(
            frame,
            checksum,
            #[inline(always)]
            |packet, (id, inner)| {
                let address = packet.key().addresses().0;
                (self.admit_by(Some((0, Some(id))), inner, address)).ok()?;
                Some(then(packet))
            },
        )
    }

    #[inline(always)]
    fn find_tunnel<'a>(&self, frame: &'a [u8]) -> Option<(Datagram<'a>, usize)> {
        self.endpoints.first()?;
        let (packet, _) = udp::find(frame, &self.filter)?;
        Some((
            packet,
            self.endpoint_at(packet.destination(), packet.tuple()?.local_port)?,
        ))
    }

    /// Checks a TCP or UDP packet for `address`. A flow is found by its inner tuple alone, so this is
    /// what keeps tunnels and hosts apart.
    #[inline(always)]
    pub fn admit(&self, received: &Received, address: Address) -> Result<(), DropReason> {
        self.admit_by(received.way_in(), received.frame, address)
    }

    #[inline(always)]
    fn admit_by(&self, way_in: WayIn, frame: &[u8], address: Address) -> Result<(), DropReason> {
        let interface = self.interface_of(address).ok_or(DropReason::NotForUs)?;
        if !interface.is_reached_by(way_in, address) {
            return Err(DropReason::WrongTunnel);
        }
        match !interface.checks_mac || frame.starts_with(&self.mac_of(interface, address).0) {
            true => Ok(()),
            false => Err(DropReason::NotForUs),
        }
    }
}

impl Interface {
    #[inline(always)]
    pub(super) fn is_reached_by(&self, way_in: WayIn, address: Address) -> bool {
        let (Some((tunnel, own)), Some((endpoint, Some(id)))) = (&self.tunnel, way_in) else {
            return self.tunnel.is_none() && way_in.is_none();
        };
        *own == endpoint
            && match self.accepts {
                Some(ids) => ids.contains(id),
                None => id == tunnel.ids.of_host(address.low(), self.first_host),
            }
    }
}
