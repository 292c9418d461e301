//! When to ask for a neighbour's MAC address.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use freshet_base::error::{Error, Result};
use freshet_base::timer::Time;
use freshet_scenario::DeviceKind;
use freshet_wire::Address;

use super::{Name, Neighbour, Neighbours, Purpose};

/// Between rounds of requests before the load, and between a worker's looks at its counters.
const RETRY: Duration = Duration::from_millis(100);
/// Between requests, so that a long list does not arrive as one burst.
const SPACING: Duration = Duration::from_micros(20);
/// The same under load, where a peer that is merely losing frames gets them too.
const SPACING_UNDER_LOAD: Duration = Duration::from_millis(10);
/// Between rounds under load (RFC 1122 2.3.2.1; RFC 4861 7.3.3).
const REST: Duration = Duration::from_secs(1);

/// Asks for every unresolved neighbour, round after round. Later it asks for all of them again
/// whenever TCP is in trouble, and goes on using the old answers meanwhile.
#[derive(Debug, Default)]
pub(crate) struct Resolver {
    began: Option<Time>,
    next_wake: Time,
    /// The next neighbour of this round.
    cursor: usize,
    gave_up: bool,
    /// At the last look.
    troubles: u64,
    /// The next neighbour of a round under load, and the earliest start of another.
    recheck: Option<usize>,
    rested_at: Time,
}

impl Resolver {
    #[inline]
    pub fn next_wake(&self) -> Time {
        self.next_wake
    }

    /// Call it at [`Resolver::next_wake`], with a count that rises while this worker's frames do not
    /// arrive. Only one worker `asks`: it gets the address to ask from and the one to ask for.
    pub fn poll(
        &mut self,
        neighbours: &Neighbours,
        asks: bool,
        troubles: u64,
        now: Time,
    ) -> Option<(Name, Address)> {
        self.next_wake = match neighbours.all.is_empty() && neighbours.callers.is_empty() {
            true => Time::NEVER,
            false => now + RETRY,
        };
        if std::mem::replace(&mut self.troubles, troubles) != troubles {
            neighbours.in_doubt.store(true, Relaxed);
        }
        let neighbour = match neighbours.are_resolved() {
            _ if !asks => None,
            false if self.gave_up => None,
            false => self.next_silent(neighbours, now),
            true => self.next_doubted(neighbours, now),
        };
        neighbour.map(|it| (Name::new(it.name.vni, it.asker), it.name.address))
    }

    fn next_silent<'a>(&mut self, neighbours: &'a Neighbours, now: Time) -> Option<&'a Neighbour> {
        let began = *self.began.get_or_insert(now);
        let Some((index, neighbour)) = neighbours.silent(self.cursor).next() else {
            (self.cursor, self.gave_up) = (0, now - began >= neighbours.patience);
            return None;
        };
        (self.cursor, self.next_wake) = (index + 1, now + SPACING);
        Some(neighbour)
    }

    fn next_doubted<'a>(&mut self, neighbours: &'a Neighbours, now: Time) -> Option<&'a Neighbour> {
        let index = self.recheck.take().or_else(|| {
            (now >= self.rested_at && neighbours.in_doubt.swap(false, Relaxed)).then_some(0)
        })?;
        let neighbour = neighbours.nth(index)?;
        self.recheck = Some(index + 1);
        (self.next_wake, self.rested_at) = (now + SPACING_UNDER_LOAD, now + REST);
        Some(neighbour)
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
        let protocol = if first.name.address.is_v4() {
            "ARP"
        } else {
            "neighbour discovery"
        };
        let (link, checks) = match first.name.vni {
            Some(vni) => (
                format!("in VNI {vni} on {device}"),
                "the far endpoint has this VNI and port, and sends to this side's",
            ),
            None => (format!("on {device}"), "it is up and on this link and VLAN"),
        };
        let cure = match first.purpose {
            Purpose::Peer => "Reach a routed peer",
            Purpose::Endpoint => "Reach a routed endpoint",
            Purpose::Gateway | Purpose::TunnelGateway => "Name another gateway",
        };
        let [gateway, mac] = match first.purpose {
            Purpose::Peer | Purpose::Gateway => ["--gateway ADDR", "--gateway-mac MAC"],
            _ => ["--tunnel gateway=ADDR", "--tunnel gateway_mac=MAC"],
        };
        Err(Error::Unreachable(format!(
            "{}{others} did not answer {protocol} {link} within {} s: check that {checks}. \
             {cure} with {gateway}, or skip {protocol} with {mac}",
            first.name.address,
            neighbours.patience.as_secs(),
        )))
    }
}
