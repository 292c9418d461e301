//! The order in which a client uses its tuples.
//!
//! It goes round them all, so the one that is used again is always the one unused for longest.
//! Targets change fastest, then source addresses, so any few connections are spread over them.

use freshet_scenario::{Addresses, Endpoints, Ports};
use freshet_wire::{Address, Tuple};

use super::flows::Key;
use super::steering::{Owners, Steering};

/// The tuples that `worker` owns, without end, for the benchmark.
pub fn tuples_of_worker(
    local: &Endpoints,
    remote: &Endpoints,
    steering: &Steering,
    workers: usize,
    worker: usize,
) -> impl Iterator + use<> {
    let (mut tuples, owners) = (
        Tuples::new(local, remote, 0),
        Owners::new(steering, workers),
    );
    std::iter::repeat_with(move || tuples.next()).filter(move |it| owners.of_client(it) == worker)
}

#[derive(Debug)]
pub(super) struct Tuples {
    local: Endpoints,
    remote: Endpoints,
    upcoming: Key,
    /// The next `run` steps only add `step` to the tuple's words.
    step: (u64, u32),
    run: u32,
}

impl Tuples {
    /// `offset` picks the first source port, so that one run does not repeat the last one's tuples.
    pub fn new(local: &Endpoints, remote: &Endpoints, offset: u32) -> Self {
        let ports = (
            local.ports.first + (offset % local.ports.count()) as u16,
            remote.ports.first,
        );
        Self {
            local: local.clone(),
            remote: remote.clone(),
            upcoming: key((local.addresses.first(), remote.addresses.first()), ports),
            step: (0, 0),
            run: 0,
        }
    }

    #[inline(always)]
    pub fn next(&mut self) -> Key {
        let key = self.upcoming;
        if self.run == 0 {
            self.start_run();
        } else {
            let (addresses, ports) = key.tuple.words();
            self.upcoming.tuple = Tuple::from_words((addresses + self.step.0, ports + self.step.1));
            self.run -= 1;
        }
        key
    }

    /// Takes any step, and works out how many plain ones follow it.
    #[inline(never)]
    fn start_run(&mut self) {
        let (mut local, mut remote) = self.upcoming.addresses();
        let Tuple {
            mut local_port,
            mut remote_port,
            ..
        } = self.upcoming.tuple;
        let _all_wrapped = step_address(&mut remote, &self.remote.addresses)
            && step_port(&mut remote_port, self.remote.ports)
            && step_address(&mut local, &self.local.addresses)
            && step_port(&mut local_port, self.local.ports);
        self.upcoming = key((local, remote), (local_port, remote_port));
        (self.step, self.run) = if !is_single(&self.remote.addresses) {
            ((1 << 32, 0), addresses_left(remote, &self.remote.addresses))
        } else if self.remote.ports.count() > 1 {
            ((0, 1 << 16), (self.remote.ports.last - remote_port).into())
        } else if !is_single(&self.local.addresses) {
            ((1, 0), addresses_left(local, &self.local.addresses))
        } else {
            ((0, 1), (self.local.ports.last - local_port).into())
        };
    }
}

fn key((local, remote): (Address, Address), (local_port, remote_port): (u16, u16)) -> Key {
    let tuple = Tuple {
        local: local.low(),
        remote: remote.low(),
        local_port,
        remote_port,
    };
    Key::new(tuple, local, remote)
}

fn is_single(set: &Addresses) -> bool {
    matches!(set.ranges(), [(first, last)] if first == last)
}

/// How many follow `address` without a gap, and with the same prefix.
fn addresses_left(address: Address, set: &Addresses) -> u32 {
    let ranges = set.ranges();
    let (_, last) = ranges[ranges.partition_point(|range| range.1 < address)];
    last.min(address.with_low(u32::MAX)).low() - address.low()
}

/// Returns whether it went back to the first.
fn step_address(address: &mut Address, set: &Addresses) -> bool {
    let next = set.after(*address);
    *address = next.unwrap_or_else(|| set.first());
    next.is_none()
}

fn step_port(port: &mut u16, ports: Ports) -> bool {
    let wraps = *port == ports.last;
    *port = if wraps { ports.first } else { *port + 1 };
    wraps
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_tuple_comes_once_a_round_with_targets_changing_fastest() {
        // The IPv6 range crosses from one prefix to the next.
        let v6 = Address(0xfd << 120 | 0xffff_fffd);
        for base in [Address::v4(0xc612_0001), v6] {
            let shapes: [&[u128]; 3] = [&[0], &[0, 1, 2, 3, 4], &[0, 1, 2, 7, 9, 10]];
            let ends = shapes
                .iter()
                .flat_map(|shape| [1, 4].map(|ports| (*shape, ports)));
            let list = |(shape, ports): (&[u128], u16)| -> Vec<_> {
                let addresses = || shape.iter().map(|offset| Address(base.0 + offset));
                let ports = u16::MAX - (ports - 1)..=u16::MAX;
                ports
                    .flat_map(|port| addresses().map(move |it| (it, port)))
                    .collect()
            };
            let endpoints = |all: &[(Address, u16)]| Endpoints {
                addresses: Addresses::new(all.iter().map(|it| (it.0, it.0)).collect()).unwrap(),
                ports: Ports {
                    first: all[0].1,
                    last: u16::MAX,
                },
            };
            for sources in ends.clone().map(list) {
                for targets in ends.clone().map(list) {
                    let mut tuples = Tuples::new(&endpoints(&sources), &endpoints(&targets), 0);
                    for (source, port) in sources.repeat(2) {
                        for &(target, target_port) in &targets {
                            let key = tuples.next();
                            assert_eq!(key.addresses(), (source, target));
                            assert_eq!(
                                (key.tuple.local_port, key.tuple.remote_port),
                                (port, target_port)
                            );
                        }
                    }
                }
            }
        }
    }
}
