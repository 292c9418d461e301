//! One of several disjoint shares of a scenario, each for a machine of its own.

use std::collections::HashMap;
use std::fmt;

use super::Addresses;
use crate::wire::Address;

type Ranges = Vec<(Address, Address)>;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Shard {
    /// From 1 to `count`.
    pub index: u32,
    /// At most [`Shard::MAX_COUNT`].
    pub count: u32,
}

impl Shard {
    pub const MAX_COUNT: u32 = 4096;

    /// Its part of a number. The first shards take the remainder, one each.
    pub fn part(self, whole: u64) -> u64 {
        let count = u64::from(self.count);
        whole / count + u64::from(u64::from(self.index) <= whole % count)
    }

    /// Its part of each of `sets`. An address belongs to one shard however many sets hold it, so
    /// no two machines answer ARP for it.
    ///
    /// Fails with the index of a set that leaves some shard, this one or another, with nothing.
    pub fn parts(self, sets: &[&Addresses]) -> Result<Vec<Addresses>, usize> {
        let count = u128::from(self.count);
        let mut parts = vec![Ranges::new(); sets.len()];
        let mut served = vec![vec![false; self.count as usize]; sets.len()];
        // Each class's remainder starts at the shard where the last one's ended.
        let mut turn = 0;
        for class in classes(sets) {
            let size: u128 = class.ranges.iter().map(|it| it.1.0 - it.0.0 + 1).sum();
            let size_for = |shard: u128| {
                size / count + u128::from((shard + count - turn) % count < size % count)
            };
            let before = u128::from(self.index - 1);
            let skipped = (0..before).map(size_for).sum();
            let own = slice(&class.ranges, skipped, size_for(before));
            for &set in &class.sets {
                parts[set].extend(&own);
                for (shard, served) in (0..).zip(&mut served[set]) {
                    *served |= size_for(shard) > 0;
                }
            }
            turn = (turn + size % count) % count;
        }
        let checked = |(set, ranges): (usize, Ranges)| {
            let is_enough = !served[set].contains(&false);
            Addresses::new(ranges).filter(|_| is_enough).ok_or(set)
        };
        parts.into_iter().enumerate().map(checked).collect()
    }
}

impl fmt::Display for Shard {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}/{}", self.index, self.count)
    }
}

/// The addresses that are in exactly the same sets.
struct Class {
    sets: Vec<usize>,
    ranges: Ranges,
}

/// In the order of their first addresses.
fn classes(sets: &[&Addresses]) -> Vec<Class> {
    let ranges = sets.iter().flat_map(|set| set.ranges());
    // The highest address is multicast, and so in no scenario.
    let edges = ranges.flat_map(|&(first, last)| [first.0, last.0.saturating_add(1)]);
    let mut edges: Vec<u128> = edges.collect();
    edges.sort_unstable();
    edges.dedup();

    let mut classes: Vec<Class> = Vec::new();
    let mut places = HashMap::new();
    for edge in edges.windows(2) {
        let range = (Address(edge[0]), Address(edge[1] - 1));
        let holders = (0..sets.len()).filter(|&set| sets[set].contains(range.0));
        let holders: Vec<usize> = holders.collect();
        if holders.is_empty() {
            continue;
        }
        let place = *places.entry(holders).or_insert_with_key(|holders| {
            let (sets, ranges) = (holders.clone(), Ranges::new());
            classes.push(Class { sets, ranges });
            classes.len() - 1
        });
        classes[place].ranges.push(range);
    }
    classes
}

/// `wanted` addresses, from after the first `skipped`.
fn slice(ranges: &Ranges, mut skipped: u128, mut wanted: u128) -> Ranges {
    let mut slice = Ranges::new();
    for &(first, last) in ranges {
        let size = last.0 - first.0 + 1;
        let from = skipped.min(size);
        let taken = wanted.min(size - from);
        if taken > 0 {
            slice.push((Address(first.0 + from), Address(first.0 + from + taken - 1)));
        }
        (skipped, wanted) = (skipped - from, wanted - taken);
    }
    slice
}
