//! Whether the shards of a group are all there, once each.

use freshet_base::error::Result;
use freshet_scenario::Role;
use serde_json::Value;

use super::refusal;
use crate::origin::Shard;
use crate::result::{MissingShard, Part};

/// Clients and servers that ran apart are two groups, each with shards of its own.
pub fn missing(parts: &[Part]) -> Result<Vec<MissingShard>> {
    let mut missing = Vec::new();
    for role in [Role::Client, Role::Server] {
        let group: Vec<&Part> = parts.iter().filter(|part| part.role == role).collect();
        let absent = absent(&group)?.into_iter();
        missing.extend(absent.map(|shard| MissingShard { role, shard }));
    }
    Ok(missing)
}

fn absent(group: &[&Part]) -> Result<Vec<Shard>> {
    let sharded = group.iter().find_map(|it| Some((*it, it.origin.shard?)));
    let Some((first, Shard { count, .. })) = sharded else {
        return Ok(Vec::new());
    };
    let mut holders: Vec<Option<&str>> = vec![None; count as usize];
    let shared = shared_keys(first);
    for part in group {
        let (a, b) = (&first.file, &part.file);
        let cure = "give the results of one group of shards";
        let Some(shard) = part.origin.shard.filter(|shard| shard.count == count) else {
            let problem = format!("{a} is one of {count} shards, and {b} is not: {cure}");
            return Err(refusal(problem));
        };
        if let Some(holder) = holders[shard.index as usize - 1].replace(b) {
            let problem = format!("shard {shard} is repeated, in {holder} and {b}");
            return Err(refusal(format!("{problem}: leave one out")));
        }
        if shared_keys(part) != shared {
            let problem = "are shards of different scenarios, with other phases or workloads";
            return Err(refusal(format!("{a} and {b} {problem}: {cure}")));
        }
    }
    let absent = (1..).zip(holders).filter(|(_, holder)| holder.is_none());
    Ok(absent.map(|(index, _)| Shard { index, count }).collect())
}

/// What sharding leaves alone, and a machine has no cause to set for itself.
fn shared_keys(part: &Part) -> Vec<&Value> {
    let scenario = &part.origin.scenario;
    let populations = scenario["population"].as_array().into_iter().flatten();
    let keys = populations.flat_map(|it| {
        [
            &it["name"],
            &it["workload"]["kind"],
            &it["workload"]["transport"],
            &it["tls"]["version"],
        ]
    });
    keys.chain([&scenario["phases"]]).collect()
}
