//! The next hops of one device, resolved by ARP or ND before the load starts.
//!
//! An answer may reach any worker, so they share this table. It is read only when a path is made
//! or the generation changes.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};
use std::time::Duration;

use crate::error::{Error, Result};
use crate::scenario::{DeviceKind, NextHop, Scenario};
use crate::timer::Time;
use crate::wire::{Address, Mac};

const PATIENCE: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_millis(100);
/// Between requests, so that a long list does not arrive as one burst.
const SPACING: Duration = Duration::from_micros(20);

#[derive(Debug)]
struct Neighbour {
    address: Address,
    /// Our address to ask from.
    asker: Address,
    is_gateway: bool,
    /// Zero until it has answered.
    mac: AtomicU64,
}

#[derive(Debug)]
pub(super) struct Neighbours {
    /// By address.
    all: Box<[Neighbour]>,
    unresolved: AtomicUsize,
    generation: AtomicU32,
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
        let neighbour = |&(address, asker, is_gateway)| Neighbour {
            address,
            asker,
            is_gateway,
            mac: AtomicU64::new(0),
        };
        let delay = config
            .impair
            .map_or(Duration::ZERO, |link| link.delay + link.jitter);
        Self {
            all: wanted.iter().map(neighbour).collect(),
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
        let [_, _, mac @ ..] = self.get(address)?.mac.load(Acquire).to_be_bytes();
        Some(Mac(mac)).filter(|&mac| mac != Mac::default())
    }

    /// Takes note of a MAC address, if `address` is a next hop.
    pub fn learn(&self, address: Address, mac: Mac) {
        let usable = !mac.is_multicast() && mac != Mac::default();
        let Some(neighbour) = self.get(address).filter(|_| usable) else {
            return;
        };
        let bits = mac
            .0
            .iter()
            .fold(0, |bits, &byte| bits << 8 | u64::from(byte));
        match neighbour.mac.swap(bits, Release) {
            0 => _ = self.unresolved.fetch_sub(1, Release),
            old if old != bits => _ = self.generation.fetch_add(1, Release),
            _ => {}
        }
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

/// Asks for every unresolved neighbour, round after round.
#[derive(Debug, Default)]
pub(super) struct Resolver {
    began: Option<Time>,
    next_request: Time,
    cursor: usize,
    gave_up: bool,
}

impl Resolver {
    pub fn next_wake(&self) -> Time {
        if self.gave_up {
            Time::NEVER
        } else {
            self.next_request
        }
    }

    /// The address to ask from and the one to ask for, if a request is due.
    pub fn poll(&mut self, neighbours: &Neighbours, now: Time) -> Option<(Address, Address)> {
        let began = *self.began.get_or_insert(now);
        if now < self.next_wake() {
            return None;
        }
        let Some((index, neighbour)) = neighbours.silent(self.cursor).next() else {
            self.gave_up = now - began >= neighbours.patience;
            (self.cursor, self.next_request) = (0, now + RETRY);
            return None;
        };
        (self.cursor, self.next_request) = (index + 1, now + SPACING);
        Some((neighbour.asker, neighbour.address))
    }

    /// Whether all are resolved, or the error that names one that is not.
    pub fn outcome(&self, neighbours: &Neighbours, device: &DeviceKind) -> Result<bool> {
        let mut silent = neighbours.silent(0);
        let Some((_, first)) = self.gave_up.then(|| silent.next()).flatten() else {
            return Ok(neighbours.are_resolved());
        };
        let others = match silent.count() {
            0 => String::new(),
            count => format!(" and {count} more"),
        };
        let protocol = if first.address.is_v4() {
            "ARP"
        } else {
            "neighbour discovery"
        };
        let cure = match first.is_gateway {
            true => "Name another gateway",
            false => "Reach a routed peer",
        };
        Err(Error::Unreachable(format!(
            "{}{others} did not answer {protocol} on {device} within {} s: check that it is up and \
             on this link and VLAN. {cure} with --gateway ADDR, or skip {protocol} \
             with --gateway-mac MAC",
            first.address,
            neighbours.patience.as_secs(),
        )))
    }
}
