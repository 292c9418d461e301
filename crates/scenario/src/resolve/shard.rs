//! Narrows a whole scenario to one shard's addresses, load and thresholds.
//!
//! Whatever is refused here is refused for every shard, so a group never starts in part.

use freshet_base::error::{Error, Result};

use crate::document::Document;
use crate::kinds::Kind;
use crate::section::Key;
use crate::shard::Unsplittable;
use crate::{Addresses, Experiment, Level, Load, Population, Role, Scenario, Shard, Threshold};

pub fn narrow(document: &Document, experiment: &mut Experiment, shard: Shard) -> Result<()> {
    let scenario = &mut experiment.scenario;
    narrow_addresses(document, &mut scenario.populations, shard)?;
    let whole = scenario.load;
    narrow_load(document, scenario, shard)?;
    super::nic::find_hosts(scenario);
    lower_floors(&mut experiment.thresholds, &whole, shard);
    Ok(())
}

fn narrow_addresses(
    document: &Document,
    populations: &mut [Population],
    shard: Shard,
) -> Result<()> {
    let claims = claims(document, populations);
    let wholes: Vec<&Addresses> = claims.iter().map(|claim| &claim.addresses).collect();
    let parts = shard.parts(&wholes).map_err(|cause| match cause {
        Unsplittable::Starved(claim) => too_few_addresses(document, &claims[claim], shard),
        Unsplittable::Tangled => document.shard.error(format!(
            "the populations' addresses cut each other into more than {} ranges: \
             give them the same addresses, or separate ones",
            Shard::MAX_PIECES
        )),
    })?;
    for (claim, part) in claims.iter().zip(parts) {
        let population = &mut populations[claim.population];
        match population.remote.as_mut().filter(|_| claim.is_targets) {
            Some(remote) => {
                let others = remote.addresses.without(&claim.addresses);
                remote.addresses =
                    Addresses::union(others.into_iter().chain([part.clone()])).unwrap_or(part);
            }
            None => {
                super::tunnel::narrow_ids(population, &part);
                population.local.addresses = part;
            }
        }
    }
    Ok(())
}

/// Addresses of which every shard needs some.
struct Claim {
    population: usize,
    addresses: Addresses,
    is_targets: bool,
}

/// Each population's own addresses, and a client's targets among the scenario's servers. A shard's
/// servers close when its own clients have finished, so those leave other shards' servers alone.
fn claims(document: &Document, populations: &[Population]) -> Vec<Claim> {
    // No other machine can reach the far end of a `loopback`, so each keeps all of it.
    let is_split =
        |it: &Population| it.role() == Role::Client || !document.device.0[it.device].is_loopback();
    let split = || (populations.iter().enumerate()).filter(|(_, it)| is_split(it));
    let listening = [false, true].map(|is_v4| {
        let servers = split().filter(|(_, it)| it.role() == Role::Server);
        let sets = servers.map(|(_, it)| it.local.addresses.clone());
        Addresses::union(sets.filter(|set| set.is_v4() == is_v4))
    });
    let served =
        |targets: &Addresses| targets.within(listening[usize::from(targets.is_v4())].as_ref()?);

    let own = split().map(|(population, it)| Claim {
        population,
        addresses: it.local.addresses.clone(),
        is_targets: false,
    });
    let targets = split().filter_map(|(population, it)| {
        Some(Claim {
            population,
            addresses: served(&it.remote.as_ref()?.addresses)?,
            is_targets: true,
        })
    });
    own.chain(targets).collect()
}

fn too_few_addresses(document: &Document, claim: &Claim, shard: Shard) -> Error {
    let keys = &document.population.0[claim.population];
    let (count, shards) = (claim.addresses.count(), shard.count);
    let problem = match count < shards.into() {
        true => format!(
            "{shards} shards need at least {shards} addresses, since no two may answer for the \
             same one, and there {} {count}: give more addresses, or use fewer shards",
            if count == 1 { "is" } else { "are" }
        ),
        false => format!(
            "these addresses overlap another population's in pieces too small for {shards} \
             shards: give both the same addresses, or separate ones"
        ),
    };
    match (claim.is_targets, keys.to.is_set()) {
        (true, _) => keys.to.error(problem),
        (false, true) => keys.local.error(problem),
        (false, false) => keys.listen.error(problem),
    }
}

fn narrow_load(document: &Document, scenario: &mut Scenario, shard: Shard) -> Result<()> {
    let (keys, whole) = (&document.load, scenario.load);
    let clients = scenario.populations.iter().filter(|it| it.remote.is_some());
    let clients = clients.count() as u64;
    let share = |rate: Option<f64>| rate.map(|rate| rate / f64::from(shard.count));
    for (step, keys) in scenario.steps.iter_mut().zip(keys.step.peek()) {
        let (level, count) = (step.level, |it: Option<f64>| it.map(|it| it as u64));
        let connections = part(&keys.connections, count(level.connections), clients, shard)?;
        let bandwidth = part(&keys.bandwidth, count(level.bandwidth), 1, shard)?;
        step.level = Level {
            connections: connections.map(|it| it as f64),
            rate: share(level.rate),
            request_rate: share(level.request_rate),
            bandwidth: bandwidth.map(|it| it as f64),
        };
    }
    scenario.load = Load {
        connections: part(&keys.connections, whole.connections, clients, shard)?,
        max_connections: part(&keys.max_connections, whole.max_connections, clients, shard)?,
        rate: share(whole.rate),
        request_rate: share(whole.request_rate),
        total: part(&keys.total, whole.total, 1, shard)?,
        bandwidth: part(&keys.bandwidth, whole.bandwidth, 1, shard)?,
        ..whole
    };
    Ok(())
}

/// The shard's part of `whole`, of which every shard needs at least `each`, unless it is zero.
fn part<K: Kind>(key: &Key<K>, whole: Option<u64>, each: u64, shard: Shard) -> Result<Option<u64>> {
    let (shards, least) = (shard.count, each * u64::from(shard.count));
    match whole {
        Some(whole) if (1..least).contains(&whole) => Err(key.error(format!(
            "{whole} is the load of all shards together, and {shards} shards need at least \
             {least}: raise it, or use fewer shards"
        ))),
        _ => Ok(whole.map(|whole| shard.part(whole))),
    }
}

/// Shares and latencies hold for any part of a run. A least rate is shared out as the load is.
fn lower_floors(thresholds: &mut [Threshold], whole: &Load, shard: Shard) {
    let is_paced = whole.rate.or(whole.request_rate).is_some() || whole.bandwidth.is_some();
    let (own, all) = match whole.connections.filter(|_| !is_paced) {
        Some(connections) => (shard.part(connections), connections),
        None => (1, shard.count.into()),
    };
    for floor in thresholds.iter_mut().filter(|it| it.metric.is_floor()) {
        floor.limit = floor.limit * own as f64 / all as f64;
    }
}

#[cfg(test)]
mod tests;
