//! The order in which a client uses its tuples.
//!
//! It goes round them all, so the one that is used again is always the one unused for longest.
//! Targets change fastest, then source addresses, so any few connections are spread over them.

use super::flows::Key;
use crate::scenario::{Addresses, Endpoints, Ports};
use crate::wire::{Address, Tuple};

#[derive(Debug)]
pub(super) struct Tuples {
    local: Endpoints,
    remote: Endpoints,
    local_address: Address,
    remote_address: Address,
    local_port: u16,
    remote_port: u16,
}

impl Tuples {
    /// `offset` picks the first source port, so that one run does not repeat the last one's tuples.
    pub fn new(local: &Endpoints, remote: &Endpoints, offset: u32) -> Self {
        Self {
            local: local.clone(),
            remote: remote.clone(),
            local_address: local.addresses.first(),
            remote_address: remote.addresses.first(),
            local_port: local.ports.first + (offset % local.ports.count()) as u16,
            remote_port: remote.ports.first,
        }
    }

    #[inline]
    pub fn next(&mut self) -> Key {
        let tuple = Tuple {
            local: self.local_address.low(),
            remote: self.remote_address.low(),
            local_port: self.local_port,
            remote_port: self.remote_port,
        };
        let key = Key::new(tuple, self.local_address, self.remote_address);
        let _all_wrapped = step_address(&mut self.remote_address, &self.remote.addresses)
            && step_port(&mut self.remote_port, self.remote.ports)
            && step_address(&mut self.local_address, &self.local.addresses)
            && step_port(&mut self.local_port, self.local.ports);
        key
    }
}

/// Returns whether it went back to the first.
#[inline]
fn step_address(address: &mut Address, set: &Addresses) -> bool {
    let next = set.after(*address);
    *address = next.unwrap_or_else(|| set.first());
    next.is_none()
}

#[inline]
fn step_port(port: &mut u16, ports: Ports) -> bool {
    let wraps = *port == ports.last;
    *port = if wraps { ports.first } else { *port + 1 };
    wraps
}
