//! Works out each worker's share of the load, and the room that it needs, before anything starts.

mod room;
mod shares;

use self::room::{client_room, server_room};
use self::shares::share_load;
pub(super) use self::shares::{Share, follow_tuples};
use super::flows::Flows;
use crate::error::Result;
use crate::scenario::{Population, Role, Scenario};
use crate::stats::PopulationMeasurements;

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
    /// Bytes of tables and histograms. The pools are left out: a page costs only once it is lent.
    pub memory: u64,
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
            let histograms =
                scenario.populations_on(device).count() * PopulationMeasurements::memory();
            let memory = |&room: &usize| Flows::memory(room) + room * size_of::<u32>() + histograms;
            DevicePlan {
                tuples,
                room: worker_room.iter().sum::<usize>() as u64,
                memory: worker_room.iter().map(memory).sum::<usize>() as u64,
                worker_room,
            }
        });
        Ok(Self {
            devices: devices.collect(),
            shares,
        })
    }

    /// Bytes of tables, on all devices.
    pub fn memory(&self) -> u64 {
        self.devices.iter().map(|device| device.memory).sum()
    }
}

fn tuples_of(population: &Population) -> u64 {
    let targets = population
        .remote
        .as_ref()
        .map_or(0, |remote| remote.count());
    population.local.count().saturating_mul(targets)
}
