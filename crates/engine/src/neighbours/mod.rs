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

use freshet_scenario::{DeviceKind, NextHop, Role, Scenario};
use freshet_wire::{Address, Mac};

pub(super) use self::resolver::Resolver;

const PATIENCE: Duration = Duration::from_secs(3);
const MOST_CALLERS: usize = 32;

#[derive(Debug)]
struct Neighbour {
    address: Address,
    /// Our address to ask from.
    asker: Address,
    is_gateway: bool,
    /// Zero until it has answered.
    mac: AtomicU64,
    /// The one before, or zero.
    former_mac: AtomicU64,
}

impl Neighbour {
    fn new(address: Address, asker: Address, is_gateway: bool) -> Self {
        Self {
            address,
            asker,
            is_gateway,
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
    /// By address.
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
        let mut wanted = Vec::new();
        for (_, population) in scenario.populations_on(device) {
            let asker = population.local.addresses.first();
            match (population.next_hop, &population.remote) {
                _ if config.kind == DeviceKind::Loopback => {}
                (NextHop::Gateway(gateway), _) => wanted.push((gateway, asker, true)),
                (NextHop::OnLink, Some(targets)) => {
                    wanted.extend(
                        targets
                            .addresses
                            .iter()
                            .map(|target| (target, asker, false)),
                    );
                }
                _ => {}
            }
        }
        wanted.sort_unstable();
        wanted.dedup_by_key(|pair| pair.0);
        let neighbour = |&(address, asker, is_gateway)| Neighbour::new(address, asker, is_gateway);
        let hops = || scenario.populations_on(device).map(|(_, it)| it.next_hop);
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

    fn get(&self, address: Address) -> Option<&Neighbour> {
        let index = self
            .all
            .binary_search_by_key(&address, |neighbour| neighbour.address);
        Some(&self.all[index.ok()?])
    }

    pub fn contains(&self, address: Address) -> bool {
        self.get(address).is_some()
    }

    pub fn mac_of(&self, address: Address) -> Option<Mac> {
        load(&self.get(address)?.mac)
    }

    fn callers(&self) -> impl Iterator<Item = &Neighbour> {
        self.callers.iter().map_while(OnceLock::get)
    }

    /// The next hops, and then the callers.
    fn nth(&self, index: usize) -> Option<&Neighbour> {
        let caller = || self.callers.get(index - self.all.len())?.get();
        self.all.get(index).or_else(caller)
    }

    /// Takes note of a host that has asked for `ours`, if there is room.
    pub fn meet(&self, caller: Address, mac: Mac, ours: Address) {
        let new = || Neighbour::new(caller, ours, false);
        // A host that checks its address for duplicates asks from none.
        let is_named = caller != Address::default() && caller != Address::v4(0);
        let mut slots = self.callers.iter();
        if is_named && slots.any(|slot| slot.get_or_init(new).address == caller) {
            self.learn(caller, mac);
        }
    }

    /// Takes note of a MAC address, if `address` is a next hop or a caller.
    pub fn learn(&self, address: Address, mac: Mac) {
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
        if self.get(address).is_some_and(was_unknown) {
            self.unresolved.fetch_sub(1, Release);
        }
        if let Some(caller) = self.callers().find(|it| it.address == address) {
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

#[cfg(test)]
mod tests;
