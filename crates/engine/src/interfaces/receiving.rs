//! Takes a frame out of any tunnel, and checks that it came the way that leads to its destination.

use freshet_base::stats::DropReason;
use freshet_scenario::{Role, TunnelKind};
use freshet_wire::tunnel::Message;
use freshet_wire::{Address, Datagram, Filter, RxChecksum, udp};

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

impl Received<'_> {
    /// Its VNI or TEID.
    #[inline(always)]
    pub fn id(&self) -> Option<u32> {
        match self.outer?.message {
            Message::Frame(id, _) => Some(id),
            Message::EchoRequest(_) => None,
        }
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
            // NICs differ in which of the two checksums they vouch for.
            checksum: match checksum {
                RxChecksum::Good => RxChecksum::Unknown,
                other => other,
            },
            outer: Some(Outer {
                whole: frame,
                packet,
                message,
                kind,
                endpoint,
            }),
        })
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
        let interface = self.interface_of(address).ok_or(DropReason::NotForUs)?;
        if !self.is_reached_by(interface, received, address) {
            return Err(DropReason::WrongTunnel);
        }
        let is_for_it = || {
            received
                .frame
                .starts_with(&self.mac_of(interface, address).0)
        };
        match !self.is_shared || !received.has_link() || is_for_it() {
            true => Ok(()),
            false => Err(DropReason::NotForUs),
        }
    }

    #[inline(always)]
    pub(super) fn is_reached_by(
        &self,
        interface: &Interface,
        received: &Received,
        address: Address,
    ) -> bool {
        let (Some((tunnel, endpoint)), Some(outer), Some(id)) =
            (&interface.tunnel, &received.outer, received.id())
        else {
            return interface.tunnel.is_none() && received.outer.is_none();
        };
        *endpoint == outer.endpoint
            && match (self.role, tunnel.kind) {
                (Role::Server, _) => tunnel.ids.contains(id),
                (Role::Client, TunnelKind::Vxlan) => {
                    id == tunnel.ids.of_host(address.low(), interface.first_host)
                }
                // Each direction has TEIDs of its own, and a client is told only those that it sends.
                (Role::Client, TunnelKind::Gtpu) => true,
            }
    }
}
