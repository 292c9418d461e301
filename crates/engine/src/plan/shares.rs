//! The load, shared among populations and their workers.

use freshet_base::error::{Error, Result};
use freshet_scenario::{Population, Scenario, Shard};

use super::room::open_loop_room;
use super::{FEW_TUPLES, tuples_of};
use crate::steering::Owners;
use crate::tuples::{EveryTuple, PortOrder};

/// One worker's part of one population's load.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Share {
    /// The most that it will have open.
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

pub(super) fn share_load(scenario: &Scenario) -> Result<Vec<Vec<Share>>> {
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
    let connections = (load.max_connections.or(load.connections)).map(|all| split(all, &weights));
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
                None => open_loop_room(
                    scenario,
                    population,
                    weights[index] as f64 / all_weight as f64,
                ),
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
pub fn follow_tuples(shares: &mut [Share], population: &Population, owners: &Owners) {
    let count = tuples_of(population);
    let Some(remote) = population.remote.as_ref().filter(|_| count <= FEW_TUPLES) else {
        return;
    };
    let mut tuples = EveryTuple::new(&population.local, remote, PortOrder::Rising(0));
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
pub(super) fn split(whole: u64, weights: &[u64]) -> Vec<u64> {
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

#[cfg(test)]
mod tests;
