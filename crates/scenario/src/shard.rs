//! One of several disjoint shares of a scenario, each for a machine of its own.

use std::collections::HashMap;
use std::fmt;

use freshet_wire::Address;

use super::Addresses;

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
    /// Ranges of addresses in all sets together, once each is cut wherever another's begin or end.
    pub const MAX_PIECES: usize = 1 << 20;

    /// Its part of a number. The first shards take the remainder, one each.
    pub fn part(self, whole: u64) -> u64 {
        let count = u64::from(self.count);
        whole / count + u64::from(u64::from(self.index) <= whole % count)
    }

    /// Its part of each of `sets`. An address belongs to one shard however many sets hold it, so
    /// no two machines answer ARP for it.
    pub(super) fn parts(self, sets: &[&Addresses]) -> Result<Vec<Addresses>, Unsplittable> {
        let (count, before) = (u128::from(self.count), u128::from(self.index - 1));
        let mut parts = vec![Ranges::new(); sets.len()];
        // For each set and shard, how many shards in a row from that one get some of the set.
        let mut served = vec![vec![0; self.count as usize]; sets.len()];
        // Each class's remainder starts at the shard where the last one's ended.
        let mut turn = 0;
        for class in classes(sets).ok_or(Unsplittable::Tangled)? {
            let size: u128 = class.ranges.iter().map(|it| it.1.0 - it.0.0 + 1).sum();
            let end = turn + size % count;
            let size_for_first = |shards: u128| {
                let wrapped = end.saturating_sub(count).min(shards);
                size / count * shards + (end.min(shards) - turn.min(shards)) + wrapped
            };
            let skipped = size_for_first(before);
            let own = slice(&class.ranges, skipped, size_for_first(before + 1) - skipped);
            for &set in &class.sets {
                parts[set].extend(&own);
                let row = &mut served[set][turn as usize];
                *row = (size.min(count) as u32).max(*row);
            }
            turn = end % count;
        }
        let checked = |(set, ranges): (usize, Ranges)| {
            let part = Addresses::new(ranges).filter(|_| covers_all(&served[set]));
            part.ok_or(Unsplittable::Starved(set))
        };
        parts.into_iter().enumerate().map(checked).collect()
    }
}

#[derive(Debug)]
pub(super) enum Unsplittable {
    /// The set with this index leaves some shard, this one or another, with nothing.
    Starved(usize),
    /// The sets cut each other into more than [`Shard::MAX_PIECES`].
    Tangled,
}

/// Whether rows of these lengths, each from its own place in a circle, cover the circle.
fn covers_all(rows: &[u32]) -> bool {
    let twice_round = rows.iter().chain(rows).scan(0u32, |left, &row| {
        *left = left.saturating_sub(1).max(row);
        Some(*left)
    });
    twice_round.skip(rows.len()).all(|left| left > 0)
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

/// In the order of their first addresses. `None` if there are too many pieces.
fn classes(sets: &[&Addresses]) -> Option<Vec<Class>> {
    let ranges = sets.iter().flat_map(|set| set.ranges());
    // The highest address is multicast, and so in no scenario.
    let edges = ranges.flat_map(|&(first, last)| [first.0, last.0.saturating_add(1)]);
    let mut edges: Vec<u128> = edges.collect();
    edges.sort_unstable();
    edges.dedup();

    let mut holders = vec![Vec::new(); edges.len()];
    let mut room = Shard::MAX_PIECES;
    for (set, addresses) in sets.iter().enumerate() {
        for (first, last) in addresses.ranges() {
            let from = edges.partition_point(|&edge| edge < first.0);
            let pieces = &mut holders[from..edges.partition_point(|&edge| edge <= last.0)];
            room = room.checked_sub(pieces.len())?;
            pieces.iter_mut().for_each(|holders| holders.push(set));
        }
    }

    let mut classes: Vec<Class> = Vec::new();
    let mut places = HashMap::new();
    for (edge, holders) in edges.windows(2).zip(holders) {
        let range = (Address(edge[0]), Address(edge[1] - 1));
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
    Some(classes)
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
