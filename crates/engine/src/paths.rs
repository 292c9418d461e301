//! What connections to the same place share: a header template, and any path MTU.
//!
//! A flow names its path in 16 bits, which is how an IPv6 connection fits in an IPv4 one's room.

use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashMapExt};
use freshet_base::timer::Time;
use freshet_wire::{Address, Key, Mac, Prefixes, Template, Tuple};

use super::interfaces::{Attachment, Interfaces};
use super::memory;
use super::neighbours::{Name, Neighbours};

/// RFC 1191 6.3.
const MTU_LIFETIME: Duration = Duration::from_secs(600);
const MOST_MTUS: usize = 4096;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Hop {
    Known(Mac),
    /// Whatever MAC address this neighbour has.
    Neighbour(Address),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct PathKey {
    /// `None` for IPv4.
    pub prefixes: Option<Prefixes>,
    pub hop: Hop,
    pub dscp: u8,
    /// `None` on the device's own link, from its own MAC address.
    pub attachment: Option<Attachment>,
}

impl PathKey {
    /// Follows a caller on the device's own link to a new MAC address. Returns whether it was one.
    fn follow(&mut self, old: Mac, new: Mac) -> bool {
        let outer = self.attachment.as_mut().and_then(Attachment::callers_mac);
        let mac = outer.or(match &mut self.hop {
            Hop::Known(mac) => Some(mac),
            Hop::Neighbour(_) => None,
        });
        mac.filter(|it| **it == old).map(|it| *it = new).is_some()
    }
}

#[derive(Debug)]
#[repr(C)]
struct Path {
    flows: u32,
    template: Template,
    key: PathKey,
}

#[derive(Debug)]
pub(super) struct Paths {
    interfaces: Arc<Interfaces>,
    paths: Vec<Path>,
    capacity: usize,
    index: HashMap<PathKey, u16>,
    last_used: u16,
    /// Where the search for an unused path goes on from.
    hand: usize,
    /// By remote address, with the time until which each is believed.
    mtus: HashMap<Address, (u16, Time)>,
}

impl Paths {
    fn capacity(flows: usize) -> usize {
        flows.clamp(1, 1 << 16)
    }

    pub fn most_memory(flows: usize) -> usize {
        let capacity = Self::capacity(flows);
        capacity * size_of::<Path>()
            + memory::of_map::<PathKey, u16>(2 * capacity + 2)
            + memory::of_map::<Address, (u16, Time)>(MOST_MTUS)
    }

    pub fn new(interfaces: Arc<Interfaces>, flows: usize) -> Self {
        let capacity = Self::capacity(flows);
        Self {
            interfaces,
            paths: Vec::with_capacity(capacity),
            capacity,
            // A map that is at most half full clears its tombstones in place, without growing.
            index: HashMap::with_capacity(2 * capacity + 2),
            last_used: 0,
            hand: 0,
            mtus: HashMap::with_capacity(MOST_MTUS),
        }
    }

    #[inline]
    pub fn template(&self, path: u16) -> &Template {
        &self.paths[usize::from(path)].template
    }

    /// Adds a flow to the path for `key`. Returns `None` if every path is in use by others.
    #[inline(always)]
    pub fn join(&mut self, key: PathKey, neighbours: &Neighbours) -> Option<u16> {
        let last = self.paths.get(usize::from(self.last_used));
        if last.is_none_or(|last| last.key != key) {
            self.last_used = self.find_or_add(key, neighbours)?;
        }
        self.paths[usize::from(self.last_used)].flows += 1;
        Some(self.last_used)
    }

    #[inline(never)]
    fn find_or_add(&mut self, key: PathKey, neighbours: &Neighbours) -> Option<u16> {
        let known = self.index.get(&key).copied();
        known.or_else(|| self.add(&key, neighbours))
    }

    #[inline]
    pub fn leave(&mut self, path: u16) {
        self.paths[usize::from(path)].flows -= 1;
    }

    /// How many flows have joined and not left.
    pub fn flows(&self) -> usize {
        self.paths.iter().map(|path| path.flows as usize).sum()
    }

    /// `None` while a next hop is unknown.
    fn make_template(&self, key: &PathKey, neighbours: &Neighbours) -> Option<Template> {
        let next_hop = |vni| match key.hop {
            Hop::Known(mac) => Some(mac),
            Hop::Neighbour(address) => neighbours.mac_of(Name::new(vni, address)),
        };
        let (tuple, prefixes) = (Tuple::default(), key.prefixes);
        let ends = Key { tuple, prefixes }.addresses();
        match &key.attachment {
            None => Some(Template::new(
                &self.interfaces.link,
                next_hop(None)?,
                ends,
                key.dscp,
            )),
            Some(attachment) => self
                .interfaces
                .template(attachment, ends, next_hop, neighbours),
        }
    }

    fn add(&mut self, key: &PathKey, neighbours: &Neighbours) -> Option<u16> {
        let path = Path {
            template: self.make_template(key, neighbours)?,
            flows: 0,
            key: *key,
        };
        let slot = if self.paths.len() < self.capacity {
            self.paths.push(path);
            self.paths.len() - 1
        } else {
            let slot = self.find_unused()?;
            self.index
                .remove(&std::mem::replace(&mut self.paths[slot], path).key);
            slot
        };
        self.index.insert(*key, slot as u16);
        Some(slot as u16)
    }

    /// Looks at a bounded number of paths, so that no SYN costs much.
    fn find_unused(&mut self) -> Option<usize> {
        (0..self.capacity.min(256)).find_map(|_| {
            self.hand = (self.hand + 1) % self.capacity;
            (self.paths[self.hand].flows == 0).then_some(self.hand)
        })
    }

    /// Takes up neighbours' changed MAC addresses.
    pub fn refresh(&mut self, neighbours: &Neighbours) {
        for slot in 0..self.paths.len() {
            let key = &self.paths[slot].key;
            if key.attachment.is_some() || matches!(key.hop, Hop::Neighbour(_)) {
                self.rebuild(slot, neighbours);
            }
        }
        for (old, new) in neighbours.moves() {
            for slot in 0..self.paths.len() {
                let key = self.paths[slot].key;
                if self.paths[slot].key.follow(old, new) {
                    // It leaves the index, where the new address may have a path already.
                    self.index.remove(&key);
                    self.rebuild(slot, neighbours);
                }
            }
        }
    }

    fn rebuild(&mut self, slot: usize, neighbours: &Neighbours) {
        if let Some(template) = self.make_template(&self.paths[slot].key, neighbours) {
            self.paths[slot].template = template;
        }
    }

    /// The local and the remote address of a connection on `path`.
    pub fn addresses(&self, path: u16, tuple: Tuple) -> (Address, Address) {
        let prefixes = self.template(path).prefixes();
        Key { tuple, prefixes }.addresses()
    }

    #[inline]
    pub fn mtu_to(&self, path: u16, tuple: Tuple, now: Time) -> Option<u16> {
        if self.mtus.is_empty() {
            return None;
        }
        let &(mtu, until) = self.mtus.get(&self.addresses(path, tuple).1)?;
        (now < until).then_some(mtu)
    }

    /// Remembers a path MTU for new connections (RFC 1191 6.2).
    pub fn note_mtu(&mut self, remote: Address, mtu: u16, now: Time) {
        if self.mtus.len() == MOST_MTUS {
            self.mtus.clear();
        }
        let known = self.mtus.entry(remote).or_insert((mtu, now));
        if mtu < known.0 || known.1 <= now {
            *known = (mtu, now + MTU_LIFETIME);
        }
    }
}
