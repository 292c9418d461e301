//! Works out each worker's share of the load, and the room that it needs, before anything starts.

use std::time::Duration;

use super::flows::Flows;
use super::steering::Owners;
use super::tuples::Tuples;
use crate::error::{Error, Result};
use crate::scenario::{Content, Population, Protocol, Role, Scenario, Shard};

/// Room for TIME-WAIT beyond a client's open connections, which also use what they leave free.
const TIME_WAIT_ROOM: u64 = 1 << 16;
/// A server's room, unless it is given, or its clients are in the same scenario.
const SERVER_ROOM: u64 = 1 << 21;
/// The bounds on a population's open connections, in an open loop that is given no cap.
const OPEN_LOOP_ROOM: (u64, u64) = (1 << 16, 1 << 24);
/// The most room that is made only in case the peer falls silent.
const SILENT_PEER_ROOM: u64 = 1 << 22;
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
    /// Bytes of tables.
    pub memory: u64,
    pub(super) worker_room: Vec<usize>,
}

/// One worker's part of one population's load.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) struct Share {
    /// To keep open, or with `rate` the most.
    pub connections: u64,
    /// More connections are allowed than there are tuples for.
    pub is_short_of_tuples: bool,
    pub rate: Option<f64>,
    /// Where in each interval its connections fall, so that the shares interleave.
    pub offset: f64,
    pub total: Option<u64>,
}

impl Share {
    fn idle() -> Self {
        Self {
            total: Some(0),
            ..Self::default()
        }
    }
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
            let memory = |&room: &usize| Flows::memory(room) + room * size_of::<u32>();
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

fn share_load(scenario: &Scenario) -> Result<Vec<Vec<Share>>> {
    let load = &scenario.load;
    let weight_of = |it: &Population| {
        if it.remote.is_some() {
            u64::from(it.weight)
        } else {
            0
        }
    };
    let weights: Vec<_> = scenario.populations.iter().map(weight_of).collect();
    let all_weight: u64 = weights.iter().sum();
    let connections = load.connections.map(|all| split(all, &weights));
    let totals = load.total.map(|all| split(all, &weights));
    let populations = scenario.populations.iter().enumerate();
    populations
        .map(|(index, population)| {
            if population.remote.is_none() {
                return Ok(Vec::new());
            }
            let rate = load
                .rate
                .map(|rate| rate * weights[index] as f64 / all_weight as f64);
            let total = totals.as_ref().map(|totals| totals[index]);
            let wanted = match &connections {
                Some(connections) => connections[index],
                None => open_loop_room(scenario, population, rate.unwrap_or(0.0)),
            };
            let wanted = wanted.min(total.unwrap_or(u64::MAX));
            if rate.is_none() && wanted > tuples_of(population) {
                return Err(too_few_tuples(scenario, population, wanted));
            }
            let whole = Share {
                connections: wanted.min(tuples_of(population)),
                is_short_of_tuples: wanted > tuples_of(population),
                rate,
                offset: offset(scenario, index),
                total,
            };
            Ok(share_among_workers(
                whole,
                scenario.devices[population.device].workers(),
                index,
            ))
        })
        .collect()
}

/// Shards take turns, so that together they open connections as evenly as one machine would.
fn offset(scenario: &Scenario, population: usize) -> f64 {
    /// Keeps rounding from moving a connection that is due at the very end into the run.
    const NUDGE: f64 = 1e-7;
    let own = population as f64 / scenario.populations.len() as f64;
    match scenario.shard {
        Some(Shard { index, count }) => (f64::from(index - 1) + own) / f64::from(count) + NUDGE,
        None => own,
    }
}

/// Each population starts at another worker, so that the remainders do not pile up on one.
fn share_among_workers(whole: Share, workers: usize, first: usize) -> Vec<Share> {
    let active = whole.connections.min(workers as u64);
    let share = |rank: u64| match rank < active {
        true => {
            let part = |all: u64| all / active + u64::from(rank < all % active);
            Share {
                connections: part(whole.connections),
                rate: whole.rate.map(|rate| rate / active as f64),
                offset: (rank as f64 + whole.offset) / active as f64,
                total: whole.total.map(part),
                ..whole
            }
        }
        false => Share::idle(),
    };
    let mut shares: Vec<_> = (0..workers as u64).map(share).collect();
    shares.rotate_right(first % workers);
    shares
}

/// Moves load from the workers that own too few of a population's tuples to those with some spare.
pub(super) fn follow_tuples(shares: &mut [Share], population: &Population, owners: &Owners) {
    let count = tuples_of(population);
    let Some(remote) = population.remote.as_ref().filter(|_| count <= FEW_TUPLES) else {
        return;
    };
    let mut tuples = Tuples::new(&population.local, remote, 0);
    let mut owned = vec![0; shares.len()];
    (0..count).for_each(|_| owned[owners.of_client(&tuples.next())] += 1);
    let fitting = shares.iter().zip(&owned);
    let mut held: Vec<u64> = fitting
        .map(|(it, &most)| it.connections.min(most))
        .collect();
    let all: u64 = shares.iter().map(|it| it.connections).sum();
    let mut left = all - held.iter().sum::<u64>();
    if left == 0 {
        return;
    }
    for (held, owned) in held.iter_mut().zip(owned) {
        let more = left.min(owned - *held);
        *held += more;
        left -= more;
    }
    let rate = shares.iter().filter_map(|it| it.rate).reduce(|a, b| a + b);
    let total: Option<u64> = shares.iter().map(|it| it.total).sum();
    let totals = total.map(|total| split(total, &held));
    let is_short_of_tuples = shares.iter().any(|it| it.is_short_of_tuples);
    for (worker, share) in shares.iter_mut().enumerate() {
        *share = match held[worker] {
            0 => Share::idle(),
            connections => Share {
                connections,
                is_short_of_tuples,
                rate: rate.map(|rate| rate * connections as f64 / all as f64),
                offset: share.offset,
                total: totals.as_ref().map(|totals| totals[worker]),
            },
        };
    }
}

/// Splits `whole` by weight, exactly. Nobody with a weight gets nothing while another has two.
fn split(whole: u64, weights: &[u64]) -> Vec<u64> {
    let all = u128::from(weights.iter().sum::<u64>().max(1));
    let (mut weight_so_far, mut given) = (0, 0);
    let mut parts: Vec<u64> = Vec::new();
    for &weight in weights {
        weight_so_far += u128::from(weight);
        let upto = ((u128::from(whole) * weight_so_far + all / 2) / all) as u64;
        parts.push(upto - std::mem::replace(&mut given, upto));
    }
    for index in 0..parts.len() {
        if parts[index] == 0
            && weights[index] > 0
            && let Some(largest) = parts.iter_mut().max().filter(|largest| **largest > 1)
        {
            *largest -= 1;
            parts[index] = 1;
        }
    }
    parts
}

/// Room for all that `rate` opens in the run, since the peer may end none of it. Past a ceiling,
/// only for what it opens in a connection's likely life, with time for two lost SYNs.
fn open_loop_room(scenario: &Scenario, population: &Population, rate: f64) -> u64 {
    let work = match &population.workload.protocol {
        Protocol::Bulk { content, .. } => (*content != Content::Endless).then_some(Duration::ZERO),
        Protocol::Rr(exchange) | Protocol::Http(exchange, _) => exchange
            .requests
            .map(|requests| exchange.think.saturating_mul(requests - 1)),
    };
    let life = work.map_or(f64::MAX, |work| work.as_secs_f64() + 4.0);
    let phases = &scenario.phases;
    let run = phases
        .sustain
        .map_or(f64::MAX, |sustain| (phases.ramp_up + sustain).as_secs_f64());
    let opened_in = |seconds: f64| (1.05 * rate * seconds) as u64;
    let room = opened_in(life.min(run)).max(opened_in(run).min(SILENT_PEER_ROOM));
    room.clamp(OPEN_LOOP_ROOM.0, OPEN_LOOP_ROOM.1)
}

fn too_few_tuples(scenario: &Scenario, population: &Population, wanted: u64) -> Error {
    let local = &population.local;
    let targets = population
        .remote
        .as_ref()
        .map_or(1, |remote| remote.count());
    let per_address = u64::from(local.ports.count()).saturating_mul(targets);
    let clients = scenario
        .populations
        .iter()
        .filter(|it| it.remote.is_some())
        .count();
    let mut whose = match clients {
        1 => String::new(),
        _ => format!(" in population {:?}", population.name),
    };
    whose.extend(scenario.shard.map(|shard| format!(" in shard {shard}")));
    let shards = scenario.shard.map_or(1, |shard| shard.count.into());
    Error::Usage(format!(
        "too few tuples for {wanted} connections{whose}: {} source addresses x {} source ports x \
         {targets} target addresses and ports = {} tuples. Give --local at least {} addresses, or \
         --to more addresses or ports",
        local.addresses.count(),
        local.ports.count(),
        tuples_of(population),
        wanted.div_ceil(per_address) * shards,
    ))
}

fn client_room(
    scenario: &Scenario,
    device: usize,
    shares: &[Vec<Share>],
) -> (Option<u64>, Vec<usize>) {
    let room_on = |worker: usize| {
        let (mut open, mut waiting) = (0, 0);
        for (index, population) in scenario.populations_on(device) {
            let share = &shares[index][worker];
            open += match tuples_of(population) <= FEW_TUPLES {
                true => shares[index].iter().map(|it| it.connections).sum(),
                false => share.connections,
            };
            if !population.tcp.time_wait.is_zero() {
                let ever = share.total.unwrap_or(u64::MAX).min(tuples_of(population));
                waiting += ever.saturating_sub(share.connections).min(TIME_WAIT_ROOM);
            }
        }
        (open + waiting.min(TIME_WAIT_ROOM)) as usize + 1
    };
    let tuples = scenario
        .populations_on(device)
        .map(|(_, population)| tuples_of(population));
    let workers = scenario.devices[device].workers();
    (
        Some(tuples.fold(0, u64::saturating_add)),
        (0..workers).map(room_on).collect(),
    )
}

fn server_room(scenario: &Scenario, device: usize, client_connections: u64) -> Vec<usize> {
    let config = &scenario.devices[device];
    let room = config.room.unwrap_or(match client_connections {
        0 => SERVER_ROOM,
        // A connection can outlive its client's end of it, and a proxy between them opens its own.
        connections => {
            let ever = scenario
                .load
                .total
                .map_or(u64::MAX, |total| 2 * total + 1024);
            (connections + connections / 8 + TIME_WAIT_ROOM).min(ever)
        }
    });
    let workers = config.workers() as u64;
    // A hash never spreads connections quite evenly.
    let each = room.div_ceil(workers);
    let slack = if workers > 1 {
        each / 32 + 6 * each.isqrt()
    } else {
        0
    };
    vec![(each + slack).max(1) as usize; config.workers()]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_open_loop_has_room_for_a_silent_peer_up_to_a_ceiling() {
        for (flags, room) in [
            ("--rate 100k --bytes 1", 1_000_000..1_100_000),
            (
                "--rate 100k --bytes 1 --duration 1h",
                1 << 22..(1 << 22) + 1,
            ),
            ("--rate 100k --bytes 1 --total 2M", 2_000_000..2_000_001),
            (
                "--rate 100k --bytes 1 --duration 1h --connections 9M",
                9_000_000..9_000_001,
            ),
            (
                "--rate 100k --workload rr --requests 2 --think 1m --duration 1h",
                6_000_000..7_000_000,
            ),
        ] {
            let line = format!("sim {flags}");
            let scenario = crate::cli::scenario_from_args(line.split(' ')).unwrap();
            let share = Plan::new(&scenario).unwrap().shares[0][0];
            assert!(room.contains(&share.connections), "{flags}: {share:?}");
        }
    }

    #[test]
    fn a_split_is_exact_and_starves_nobody() {
        assert_eq!(split(100, &[3, 0, 1]), [75, 0, 25]);
        assert_eq!(split(3, &[1000, 1, 1]), [1, 1, 1]);
        assert_eq!(
            split(u64::MAX, &[1, 1])
                .iter()
                .map(|&part| u128::from(part))
                .sum::<u128>(),
            u64::MAX.into()
        );
    }

    #[test]
    fn a_worker_with_no_connection_gets_no_part_of_the_total() {
        let whole = Share {
            connections: 1,
            total: Some(9),
            ..Share::default()
        };
        let totals: Vec<_> = share_among_workers(whole, 2, 1)
            .iter()
            .map(|share| share.total)
            .collect();
        assert_eq!(totals, [Some(0), Some(9)]);
    }
}
