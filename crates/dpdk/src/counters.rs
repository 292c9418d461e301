//! A driver's own counters of what its NIC dropped.

use std::collections::BTreeMap;

use super::port::Port;

/// Each driver has its own names. These parts mark the ones that count a loss or a fault.
const MARKS: [&str; 9] = [
    "drop",
    "discard",
    "err",
    "miss",
    "no_buf",
    "nobuf",
    "out_of_buf",
    "exceeded",
    "bad",
];

#[derive(Debug, Default)]
pub(super) struct DropCounters(BTreeMap<String, u64>);

impl DropCounters {
    pub fn read(port: &Port) -> Self {
        Self::among(port.counters().unwrap_or_default())
    }

    fn among(all: impl IntoIterator<Item = (String, u64)>) -> Self {
        let is_a_drop = |name: &str| MARKS.iter().any(|mark| name.contains(mark));
        Self(all.into_iter().filter(|it| is_a_drop(&it.0)).collect())
    }

    /// Those that have risen, and by how much.
    pub fn since(self, before: &Self) -> BTreeMap<String, u64> {
        let rise = |(name, now): (String, u64)| {
            let rise = now.saturating_sub(*before.0.get(&name)?);
            (rise > 0).then_some((name, rise))
        };
        self.0.into_iter().filter_map(rise).collect()
    }
}

#[cfg(test)]
mod tests;
