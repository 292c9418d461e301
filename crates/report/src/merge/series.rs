//! Several runs' records, second by second from each one's start.

use std::collections::BTreeMap;

use freshet_stats::{Second, SideSecond};

pub fn merge(all: Vec<&[Second]>) -> Vec<Second> {
    // A long run's records cover several seconds, and the others' are joined to match.
    let firsts = all.iter().filter_map(|series| series.first());
    let step = firsts.map(|first| first.second).fold(1, u64::max);
    let mut merged = BTreeMap::new();
    for (slot, record) in all.into_iter().flat_map(|series| in_steps(series, step)) {
        let entry = merged.entry(slot);
        entry.and_modify(|sum| add(sum, &record)).or_insert(record);
    }
    merged.into_values().collect()
}

fn in_steps(series: &[Second], step: u64) -> BTreeMap<u64, Second> {
    let mut slots = BTreeMap::<u64, Second>::new();
    for record in series {
        let entry = slots.entry(record.second.saturating_sub(1) / step);
        let entry = entry.and_modify(|earlier| earlier.extend(record));
        entry.or_insert_with(|| record.clone());
    }
    slots
}

fn add(sum: &mut Second, other: &Second) {
    sum.second = sum.second.max(other.second);
    sum.span = sum.span.max(other.span);
    // The phases are the clients'. A server alone is always sustaining.
    if other.client.is_some() || sum.client.is_none() {
        sum.phase = sum.phase.min(other.phase);
    }
    for sides in [
        (&mut sum.client, &other.client),
        (&mut sum.server, &other.server),
    ] {
        match sides {
            (Some(side), Some(more)) => add_side(side, more),
            (side @ None, more) => side.clone_from(more),
            (Some(_), None) => {}
        }
    }
}

fn add_side(sum: &mut SideSecond, other: &SideSecond) {
    sum.add_measured(other);
    sum.established += other.established;
    sum.asked = sum.asked.with(other.asked);
    sum.busy.extend(&other.busy);
}
