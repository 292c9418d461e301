//! The headers that lead from one of a device's addresses to a neighbour.

use std::net::IpAddr;

use freshet_base::stats::DropReason;
use freshet_scenario::{Macs, NextHop, Role, TunnelKind};
use freshet_wire::tunnel::{Id, Tunnel};
use freshet_wire::{Address, Ethernet, Key, Link, Mac, Template};

use super::{Interface, Interfaces, Received};
use crate::device::Device;
use crate::egress::Egress;
use crate::neighbours::{Name, Neighbours};

/// With more TEIDs than this, hosts in a row share a path, and each packet's is worked out.
const FEW_IDS: u64 = 4096;

/// What a path needs to know beyond its link, if it is not a plain one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Attachment {
    /// Its population's place.
    interface: u8,
    id: Id,
    /// On a server, the endpoint that the connection came from, and the MAC address that it came by.
    caller: Option<(IpAddr, Mac)>,
}

impl Attachment {
    pub fn callers_mac(&mut self) -> Option<&mut Mac> {
        self.caller.as_mut().map(|it| &mut it.1)
    }
}

/// From one address to the link that it is on.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Way {
    pub link: Link,
    tunnel: Option<Tunnel>,
}

impl Way {
    pub fn template(&self, next_hop: Mac, ends: (Address, Address), dscp: u8) -> Template {
        self.enclose(Template::new(&self.link, next_hop, ends, dscp), dscp)
    }

    fn enclose(&self, template: Template, dscp: u8) -> Template {
        self.tunnel
            .map_or(template, |it| template.through(&Tunnel { dscp, ..it }))
    }

    /// As [`Egress::send`], for a frame on [`Way::link`].
    pub fn send(
        &self,
        egress: &mut Egress<impl Device>,
        len: usize,
        write: impl FnOnce(&mut [u8]),
    ) -> Result<(), DropReason> {
        let start = self.tunnel.map_or(0, |it| it.frame_start());
        egress.send(start + len, |frame| {
            write(&mut frame[start..]);
            self.tunnel.inspect(|it| it.wrap(frame));
        })
    }
}

impl Interfaces {
    /// For a new connection of a population that is not plain. A server gives what began it.
    pub fn attach(&self, population: usize, key: &Key, first: Option<&Received>) -> Attachment {
        let (interface, tuple) = (&self.all[population], key.tuple);
        let id = interface
            .tunnel
            .as_ref()
            .map_or(Id::Fixed(0), |(tunnel, _)| {
                let id = first.and_then(Received::id);
                let id =
                    id.unwrap_or_else(|| tunnel.ids.of_host(tuple.local, interface.first_host));
                match self.role {
                    _ if tunnel.kind == TunnelKind::Vxlan || tunnel.ids.count() <= FEW_IDS => {
                        Id::Fixed(id)
                    }
                    Role::Client => Id::BySource(id.wrapping_sub(tuple.local)),
                    Role::Server => Id::ByDestination(id.wrapping_sub(tuple.remote)),
                }
            });
        Attachment {
            interface: population as u8,
            id,
            caller: first
                .and_then(caller)
                .map(|(address, mac)| (address.ip(), mac)),
        }
    }

    /// A path's. `next_hop` is given the VNI of the link that it is on. `None` if a next hop is unknown.
    pub fn template(
        &self,
        attachment: &Attachment,
        ends: (Address, Address),
        next_hop: impl FnOnce(Option<u32>) -> Option<Mac>,
        neighbours: &Neighbours,
    ) -> Option<Template> {
        let interface = &self.all[usize::from(attachment.interface)];
        let caller = attachment
            .caller
            .map(|(address, mac)| (address.into(), mac));
        let way = self.way(interface, ends.0, attachment.id, |tunnel| {
            far_end(interface, tunnel, caller, neighbours)
        })?;
        let next_hop = match way.tunnel {
            Some(Tunnel {
                kind: TunnelKind::Vxlan,
                id: Id::Fixed(vni),
                ..
            }) => next_hop(Some(vni))?,
            Some(_) => Mac::default(),
            None => next_hop(None)?,
        };
        let template = Template::new(&way.link, next_hop, ends, interface.dscp);
        Some(way.enclose(
            match interface.macs {
                Macs::Shared => template,
                Macs::PerAddress => template.with_host_macs(),
            },
            interface.dscp,
        ))
    }

    /// For an answer from `address`, if that is ours on the link which `received` came by. A next hop's
    /// address never is, even inside a local block.
    pub fn way_back(
        &self,
        address: Address,
        received: &Received,
        neighbours: &Neighbours,
    ) -> Result<Way, DropReason> {
        if received.outer.is_none() && self.is_endpoint(address) {
            return Ok(self.own_way());
        }
        let is_ours = |it: &&Interface| {
            it.is_reached_by(received.way_in(), address)
                && !neighbours.contains(Name::new(received.id(), address))
        };
        let way = self
            .interface_of(address)
            .filter(is_ours)
            .and_then(|interface| {
                let id = match (&interface.tunnel, self.role) {
                    (Some((tunnel, _)), Role::Client) => {
                        tunnel.ids.of_host(address.low(), interface.first_host)
                    }
                    _ => received.id().unwrap_or(0),
                };
                self.way(interface, address, Id::Fixed(id), |_| caller(received))
            });
        way.ok_or(DropReason::NotForUs)
    }

    /// For a request from one of our addresses. `None` until its tunnel's own next hop is known.
    pub fn way_out(&self, from: Name, neighbours: &Neighbours) -> Option<Way> {
        if from.vni.is_none() && self.is_endpoint(from.address) {
            return Some(self.own_way());
        }
        let (interface, id) = (
            self.interface_of(from.address)?,
            Id::Fixed(from.vni.unwrap_or(0)),
        );
        self.way(interface, from.address, id, |tunnel| {
            far_end(interface, tunnel, None, neighbours)
        })
    }

    fn is_endpoint(&self, address: Address) -> bool {
        self.endpoints.iter().any(|it| it.address == address)
    }

    fn own_way(&self) -> Way {
        Way {
            link: self.link,
            tunnel: None,
        }
    }

    /// `far_end` gives a tunnel's other endpoint, and the MAC address that leads there.
    fn way(
        &self,
        interface: &Interface,
        address: Address,
        id: Id,
        far_end: impl FnOnce(&freshet_scenario::Tunnel) -> Option<(Address, Mac)>,
    ) -> Option<Way> {
        let mac = self.mac_of(interface, address);
        let Some((tunnel, _)) = &interface.tunnel else {
            return Some(Way {
                link: Link { mac, ..self.link },
                tunnel: None,
            });
        };
        let (remote, next_hop) = far_end(tunnel)?;
        Some(Way {
            link: Link { mac, vlan: None },
            tunnel: Some(Tunnel {
                kind: tunnel.kind,
                link: self.link,
                next_hop,
                ends: (tunnel.local, remote),
                port: tunnel.port,
                id,
                dscp: 0,
            }),
        })
    }
}

/// The endpoint that a frame came from, and the MAC address that it came by.
fn caller(received: &Received) -> Option<(Address, Mac)> {
    (received.outer).map(|it| (it.packet.source(), Ethernet::source_of(it.whole)))
}

/// What the scenario gives, and for the rest what the `caller` used.
fn far_end(
    interface: &Interface,
    tunnel: &freshet_scenario::Tunnel,
    caller: Option<(Address, Mac)>,
    neighbours: &Neighbours,
) -> Option<(Address, Mac)> {
    let next_hop = match (tunnel.next_hop, caller) {
        (NextHop::Mac(mac), _) | (NextHop::OnLink, Some((_, mac))) => mac,
        _ => neighbours.mac_of(interface.outer_neighbour?.into())?,
    };
    Some((tunnel.remote.or(caller.map(|it| it.0))?, next_hop))
}
