//! The next hops of one device, resolved by ARP or ND before the load starts, and followed if their
//! MAC addresses change.
//!
//! An answer may reach any worker, so they share this table. It is read only when a path is made
//! or the generation changes.

mod resolver;

use std::sync::OnceLock;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};
use std::time::Duration;

use freshet_scenario::{DeviceKind, NextHop, Population, Role, Scenario};
use freshet_wire::{Address, Mac};

pub(super) use self::resolver::Resolver;

const PATIENCE: Duration = Duration::from_secs(3);
const MOST_CALLERS: usize = 32;

/// An address on the device's own link, or on one inside a tunnel.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Name {
    pub vni: Option<u32>,
    pub address: Address,
}

impl Name {
    pub fn new(vni: Option<u32>, address: Address) -> Self {
        Self { vni, address }
    }
}

impl From<Address> for Name {
    fn from(address: Address) -> Self {
        Self::new(None, address)
    }
}

/// Why a neighbour is wanted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Purpose {
    Peer,
    Gateway,
    Endpoint,
    TunnelGateway,
}

#[derive(Debug)]
struct Neighbour {
    name: Name,
    /// Our address to ask from.
    asker: Address,
    purpose: Purpose,
    /// Zero until it has answered.
    mac: AtomicU64,
    /// The one before, or zero.
    former_mac: AtomicU64,
}

impl Neighbour {
    fn new(name: Name, asker: Address, purpose: Purpose) -> Self {
        Self {
            name,
            asker,
            purpose,
            mac: AtomicU64::new(0),
            former_mac: AtomicU64::new(0),
        }
    }
}

fn load(bits: &AtomicU64) -> Option<Mac> {
    let [_, _, mac @ ..] = bits.load(Acquire).to_be_bytes();
    Some(Mac(mac)).filter(|&mac| mac != Mac::default())
}

#[derive(Debug)]
pub(super) struct Neighbours {
    /// By name, so those on the device's own link are asked for first.
    all: Box<[Neighbour]>,
    /// The first hosts that asked for an address of ours. A server with no gateway answers each SYN
    /// where it came from, and knows no other name for that place.
    callers: Box<[OnceLock<Neighbour>]>,
    unresolved: AtomicUsize,
    generation: AtomicU32,
    /// A worker has seen signs that its frames do not arrive.
    in_doubt: AtomicBool,
    patience: Duration,
}

impl Neighbours {
    pub fn new(scenario: &Scenario, device: usize) -> Self {
        let config = &scenario.devices[device];
        let populations = || scenario.populations_on(device).map(|it| it.1);
        let resolving = populations().filter(|_| config.kind != DeviceKind::Loopback);
        let mut wanted = Vec::from_iter(resolving.flat_map(wanted_by));
        wanted.sort_unstable();
        wanted.dedup_by_key(|it| it.0);
        let neighbour = |&(name, asker, purpose)| Neighbour::new(name, asker, purpose);
        let hops = || populations().map(|it| it.tunnel.map_or(it.next_hop, |it| it.next_hop));
        // A MAC address that the user has given must not follow a caller.
        let has_callers = config.role == Role::Server
            && config.kind != DeviceKind::Loopback
            && hops().any(|hop| matches!(hop, NextHop::OnLink))
            && !hops().any(|hop| matches!(hop, NextHop::Mac(_)));
        let callers = if has_callers { MOST_CALLERS } else { 0 };
        let delay = config
            .impair
            .map_or(Duration::ZERO, |link| link.delay + link.jitter);
        Self {
            all: wanted.iter().map(neighbour).collect(),
            callers: (0..callers).map(|_| OnceLock::new()).collect(),
            in_doubt: AtomicBool::new(false),
            unresolved: AtomicUsize::new(wanted.len()),
            generation: AtomicU32::new(0),
            patience: PATIENCE + 2 * delay,
        }
    }

    fn get(&self, name: Name) -> Option<&Neighbour> {
        Some(&self.all[self.all.binary_search_by_key(&name, |it| it.name).ok()?])
    }

    pub fn contains(&self, name: Name) -> bool {
        self.get(name).is_some()
    }

    pub fn mac_of(&self, name: Name) -> Option<Mac> {
        load(&self.get(name)?.mac)
    }

    fn callers(&self) -> impl Iterator<Item = &Neighbour> {
        self.callers.iter().map_while(OnceLock::get)
    }

    /// The next hops, and then the callers.
    fn nth(&self, index: usize) -> Option<&Neighbour> {
        let caller = || self.callers.get(index - self.all.len())?.get();
        self.all.get(index).or_else(caller)
    }

    /// Takes note of a host that has asked for `ours` on the device's own link, if there is room.
    pub fn meet(&self, caller: Name, mac: Mac, ours: Address) {
        let new = || Neighbour::new(caller, ours, Purpose::Peer);
        // A host that checks its address for duplicates asks from none.
        let is_named = ![Address::default(), Address::v4(0)].contains(&caller.address);
        let mut slots = self.callers.iter();
        if is_named && caller.vni.is_none() && slots.any(|it| it.get_or_init(new).name == caller) {
            self.learn(caller, mac);
        }
    }

    /// Takes note of a MAC address, if `name` is a next hop or a caller.
    pub fn learn(&self, name: Name, mac: Mac) {
        if mac.is_multicast() || mac == Mac::default() {
            return;
        }
        let bits = (mac.0.iter()).fold(0, |bits, &byte| bits << 8 | u64::from(byte));
        let was_unknown = |neighbour: &Neighbour| {
            let old = neighbour.mac.swap(bits, AcqRel);
            if old != 0 && old != bits {
                neighbour.former_mac.store(old, Release);
                self.generation.fetch_add(1, Release);
            }
            old == 0
        };
        if self.get(name).is_some_and(was_unknown) {
            self.unresolved.fetch_sub(1, Release);
        }
        if let Some(caller) = self.callers().find(|it| it.name == name) {
            was_unknown(caller);
        }
    }

    /// Each MAC address that every caller has left, with the one that took its place.
    pub fn moves(&self) -> impl Iterator<Item = (Mac, Mac)> {
        let is_vacant = |mac| self.callers().all(|it| load(&it.mac) != Some(mac));
        self.callers()
            .filter_map(|it| load(&it.former_mac).zip(load(&it.mac)))
            .filter(move |&(former, _)| is_vacant(former))
    }

    #[inline]
    pub fn are_resolved(&self) -> bool {
        self.unresolved.load(Acquire) == 0
    }

    /// Changes whenever a resolved neighbour's MAC address does.
    #[inline]
    pub fn generation(&self) -> u32 {
        self.generation.load(Acquire)
    }

    fn silent(&self, from: usize) -> impl Iterator<Item = (usize, &Neighbour)> {
        let rest = self.all.iter().enumerate().skip(from);
        rest.filter(|(_, neighbour)| neighbour.mac.load(Relaxed) == 0)
    }
}

/// Each with our address to ask from.
fn wanted_by(population: &Population) -> Vec<(Name, Address, Purpose)> {
    let purpose = |hop, [direct, routed]: [Purpose; 2]| match hop {
        NextHop::Gateway(_) => routed,
        _ => direct,
    };
    let outer = population
        .tunnel
        .zip(population.outer_neighbour())
        .map(|(tunnel, address)| {
            (
                address.into(),
                tunnel.local,
                purpose(tunnel.next_hop, [Purpose::Endpoint, Purpose::TunnelGateway]),
            )
        });
    let mut wanted = Vec::from_iter(outer);
    if let Some(addresses) = population.neighbours() {
        let purpose = purpose(population.next_hop, [Purpose::Peer, Purpose::Gateway]);
        for (vni, asker) in population.links() {
            wanted.extend(
                addresses
                    .iter()
                    .map(|it| (Name::new(vni, it), asker, purpose)),
            );
        }
    }
    wanted
}

#[cfg(test)]
mod tests;
