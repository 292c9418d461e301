//! The tunnel that a population's packets go through, and the neighbours that it has to resolve.

use std::collections::BTreeMap;
use std::fmt;

use freshet_wire::Address;
pub use freshet_wire::tunnel::Kind as TunnelKind;

use super::{Addresses, NextHop, Population};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Tunnel {
    pub kind: TunnelKind,
    pub local: Address,
    /// Of the same family. Only a server may have none, and then answers whichever endpoint called.
    pub remote: Option<Address>,
    /// The UDP port at both ends.
    pub port: u16,
    pub ids: Ids,
    /// Of the outer packets.
    pub next_hop: NextHop,
}

impl Tunnel {
    /// The largest packet inside, where the link's is `mtu`.
    pub fn inner_mtu(&self, mtu: u16) -> u16 {
        mtu.saturating_sub(self.kind.overhead(!self.local.is_v4()) as u16)
    }
}

/// An inclusive range of VNIs or TEIDs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Ids {
    pub first: u32,
    pub last: u32,
}

impl Ids {
    #[inline]
    pub fn count(self) -> u64 {
        u64::from(self.last - self.first) + 1
    }

    #[inline]
    pub fn contains(self, id: u32) -> bool {
        (self.first..=self.last).contains(&id)
    }

    /// That of a client's address, by the last 32 bits of it and of its population's first. They are
    /// dealt out in turn.
    #[inline]
    pub fn of_host(self, host: u32, first_host: u32) -> u32 {
        match self.count() {
            1 => self.first,
            count => self.first + (u64::from(host.wrapping_sub(first_host)) % count) as u32,
        }
    }
}

impl fmt::Display for Ids {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.count() {
            1 => write!(out, "{}", self.first),
            _ => write!(out, "{}-{}", self.first, self.last),
        }
    }
}

impl Population {
    /// Its largest IP packet, on a link whose own is `mtu`.
    pub fn mtu(&self, mtu: u16) -> u16 {
        self.tunnel.map_or(mtu, |it| it.inner_mtu(mtu))
    }

    /// Whether its packets have a link header of their own, and so a `next_hop`.
    pub fn has_link(&self) -> bool {
        self.tunnel.is_none_or(|it| it.kind.carries_ethernet())
    }

    /// The addresses that it resolves on its own link, which is inside any tunnel.
    pub fn neighbours(&self) -> Option<Addresses> {
        match (self.next_hop, &self.remote) {
            _ if !self.has_link() => None,
            (NextHop::Gateway(gateway), _) => Some(Addresses::single(gateway)),
            (NextHop::OnLink, Some(targets)) => Some(targets.addresses.clone()),
            _ => None,
        }
    }

    /// The address that its tunnel resolves.
    pub fn outer_neighbour(&self) -> Option<Address> {
        let tunnel = self.tunnel?;
        let sends_first = self.remote.is_some() || self.neighbours().is_some();
        match tunnel.next_hop {
            NextHop::Gateway(gateway) => Some(gateway),
            NextHop::OnLink => tunnel.remote.filter(|_| sends_first),
            NextHop::Mac(_) => None,
        }
    }

    /// Each link that it has addresses on, by its VNI or else `None`, with the first of those.
    pub fn links(&self) -> BTreeMap<Option<u32>, Address> {
        let (addresses, first) = (&self.local.addresses, self.local.addresses.first());
        let Some(ids) = self.tunnel.map(|it| it.ids) else {
            return [(None, first)].into();
        };
        if self.remote.is_none() {
            return (ids.first..=ids.last).map(|id| (Some(id), first)).collect();
        }
        let mut links = BTreeMap::new();
        for &(low, high) in addresses.ranges() {
            if links.len() as u64 == ids.count() {
                break;
            }
            for host in (low.0..=high.0).take(ids.count() as usize).map(Address) {
                links
                    .entry(Some(ids.of_host(host.low(), first.low())))
                    .or_insert(host);
            }
        }
        links
    }
}
