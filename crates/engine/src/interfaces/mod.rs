//! Where a device's addresses are: on its link or in a tunnel, and behind which MAC address.
//!
//! [`receiving`] takes a frame out of any tunnel, and checks that it came the right way. [`sending`] gives
//! the headers for the way back or out. A device whose addresses are all plain needs neither for a flow's packets.

mod receiving;
mod sending;

use freshet_scenario::{Addresses, DeviceKind, Ids, Macs, NextHop, Role, Tunnel, TunnelKind};
use freshet_wire::tunnel::Predictor;
use freshet_wire::{Address, Filter, Link, Mac};

pub(crate) use self::receiving::Received;
pub(crate) use self::sending::{Attachment, Way};
use crate::run::DeviceShared;

#[derive(Debug)]
pub(crate) struct Interfaces {
    /// The device's own.
    pub link: Link,
    pub filter: Filter,
    /// No address is in a tunnel, or has a MAC address of its own.
    pub are_plain: bool,
    role: Role,
    /// The link may carry frames for other hosts.
    is_shared: bool,
    /// By population, in the worker's order.
    all: Vec<Interface>,
    /// Sorted and disjoint, each with a population that has its addresses.
    ranges: Vec<(Address, Address, usize)>,
    endpoints: Vec<Endpoint>,
    /// For the first of those.
    pub predictor: Option<Predictor>,
}

#[derive(Debug)]
struct Interface {
    macs: Macs,
    /// With its place among the endpoints.
    tunnel: Option<(Tunnel, usize)>,
    /// The identifiers of the packets that it takes. `None` if each address has one of its own.
    accepts: Option<Ids>,
    /// Its frames have a link header, and that may name another host.
    checks_mac: bool,
    /// The last 32 bits of its first address.
    first_host: u32,
    /// What its tunnel resolves.
    outer_neighbour: Option<Address>,
    dscp: u8,
}

/// Where tunnels end on this side.
#[derive(Debug)]
struct Endpoint {
    address: Address,
    port: u16,
    kind: TunnelKind,
    inside: Filter,
}

impl Interfaces {
    pub fn new<F>(shared: &DeviceShared<F>, mac: Mac) -> Self {
        let (config, is_shared) = (shared.config(), !shared.is_point_to_point());
        let link = Link {
            mac,
            vlan: config.vlan,
        };
        let mut it = Self {
            link,
            filter: Filter::new(&link, is_shared && !config.has_host_macs),
            are_plain: !config.has_tunnels && !config.has_host_macs,
            role: config.role,
            is_shared,
            all: Vec::new(),
            ranges: Vec::new(),
            endpoints: Vec::new(),
            predictor: None,
        };
        for (_, population) in shared.run.scenario.populations_on(shared.device) {
            let addresses = &population.local.addresses;
            let tunnel = population.tunnel.map(|tunnel| {
                let next_hop = next_hop_on(&config.kind, config.role, tunnel.next_hop);
                (Tunnel { next_hop, ..tunnel }, it.add_endpoint(&tunnel))
            });
            it.add_ranges(addresses);
            it.all.push(Interface {
                macs: population.macs,
                tunnel,
                accepts: population
                    .tunnel
                    .and_then(|it| accepted_ids(&it, config.role)),
                checks_mac: is_shared && population.has_link(),
                first_host: addresses.first().low(),
                outer_neighbour: population.outer_neighbour(),
                dscp: population.dscp,
            });
        }
        it.predictor = it.endpoints.first().and_then(|first| {
            Predictor::new(
                &Filter::new(&link, is_shared),
                first.kind,
                first.address,
                first.port,
            )
        });
        it.ranges.sort_unstable();
        it.ranges.dedup_by(|next, kept| {
            // Populations that share an address are attached alike, so either will do.
            let overlaps = next.0 <= kept.1;
            if overlaps {
                kept.1 = kept.1.max(next.1);
            }
            overlaps
        });
        it
    }

    fn add_ranges(&mut self, addresses: &Addresses) {
        let place = self.all.len();
        self.ranges
            .extend(addresses.ranges().iter().map(|it| (it.0, it.1, place)));
    }

    fn add_endpoint(&mut self, tunnel: &Tunnel) -> usize {
        self.endpoint_at(tunnel.local, tunnel.port)
            .unwrap_or_else(|| {
                self.endpoints.push(Endpoint {
                    address: tunnel.local,
                    port: tunnel.port,
                    kind: tunnel.kind,
                    inside: Filter::inside(tunnel.kind),
                });
                self.endpoints.len() - 1
            })
    }

    #[inline(always)]
    fn endpoint_at(&self, address: Address, port: u16) -> Option<usize> {
        self.endpoints
            .iter()
            .position(|it| it.port == port && it.address == address)
    }

    /// The kind of tunnel that ends at this address of ours, on this port.
    pub fn tunnel_at(&self, address: Address, port: u16) -> Option<TunnelKind> {
        Some(self.endpoints[self.endpoint_at(address, port)?].kind)
    }

    #[inline(always)]
    fn interface_of(&self, address: Address) -> Option<&Interface> {
        let &(first, last, place) = match &self.ranges[..] {
            [only] => only,
            all => all.get(all.partition_point(|it| it.1 < address))?,
        };
        self.all
            .get(place)
            .filter(|_| (first..=last).contains(&address))
    }

    #[inline(always)]
    fn mac_of(&self, interface: &Interface, address: Address) -> Mac {
        match interface.macs {
            Macs::Shared => self.link.mac,
            Macs::PerAddress => Mac::of_host(address),
        }
    }
}

fn accepted_ids(tunnel: &Tunnel, role: Role) -> Option<Ids> {
    match (role, tunnel.kind) {
        (Role::Server, _) => Some(tunnel.ids),
        (Role::Client, TunnelKind::Vxlan) => (tunnel.ids.count() == 1).then_some(tunnel.ids),
        // Each direction has TEIDs of its own, and a client is told only those that it sends.
        (Role::Client, TunnelKind::Gtpu) => Some(Ids {
            first: 0,
            last: u32::MAX,
        }),
    }
}

/// The other end of a `loopback` takes whatever it is sent, so a client there resolves nothing.
pub(crate) fn next_hop_on(device: &DeviceKind, role: Role, given: NextHop) -> NextHop {
    match (device, role) {
        (DeviceKind::Loopback, Role::Client) => NextHop::Mac(Mac([2, 0, 0, 0, 0, 2])),
        _ => given,
    }
}
