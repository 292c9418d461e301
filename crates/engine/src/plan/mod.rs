//! Works out each worker's share of the load, and the room that it needs, before anything starts.

mod levels;
mod memory;
mod room;
mod shares;

use freshet_base::error::Result;
use freshet_scenario::{Population, Role, Scenario};

use self::room::{client_room, server_room};
use self::shares::share_load;
pub(super) use self::shares::{Share, follow_tuples};
use crate::memory::Tables;

/// Up to this many tuples may be spread so unevenly that the load has to follow them.
const FEW_TUPLES: u64 = 4096;

#[derive(Debug, Clone, PartialEq)]
pub struct Plan {
    pub devices: Vec<DevicePlan>,
    /// By population, then by worker. A server population has none.
    pub(super) shares: Vec<Vec<Share>>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DevicePlan {
    /// A client's, over all its populations.
    pub tuples: Option<u64>,
    /// Connections that its workers have room for, TIME-WAIT included.
    pub room: u64,
    pub memory: Tables,
    pub(super) worker_room: Vec<usize>,
}

impl Plan {
    pub fn new(scenario: &Scenario) -> Result<Self> {
        let shares = share_load(scenario)?;
        let client_connections = shares.iter().flatten().map(|share| share.connections).sum();
        let devices = (0..scenario.devices.len()).map(|device| {
            let (tuples, worker_room) = match scenario.devices[device].role {
                Role::Client => client_room(scenario, device, &shares),
                Role::Server => (None, server_room(scenario, device, client_connections)),
            };
            DevicePlan {
                tuples,
                room: worker_room.iter().sum::<usize>() as u64,
                memory: memory::of_device(scenario, device, &worker_room),
                worker_room,
            }
        });
        Ok(Self {
            devices: devices.collect(),
            shares,
        })
    }

    /// On all devices.
    pub fn memory(&self) -> Tables {
        self.devices.iter().map(|device| device.memory).sum()
    }
}

/// The tuples that a client's connections can have.
pub fn tuples_of(population: &Population) -> u64 {
    let targets = population
        .remote
        .as_ref()
        .map_or(0, |remote| remote.count());
    population.local.count().saturating_mul(targets)
}
