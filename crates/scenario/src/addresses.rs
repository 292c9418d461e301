//! Sets of addresses and ports.

use std::fmt;

use freshet_tcp::config::Dialect;
use freshet_wire::Address;

/// A non-empty set of addresses of one family.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Addresses {
    /// Inclusive, sorted and disjoint.
    ranges: Vec<(Address, Address)>,
}

impl Addresses {
    /// The union of inclusive `ranges`. `None` if there are none, if one runs backwards, or if
    /// they mix families.
    pub fn new(mut ranges: Vec<(Address, Address)>) -> Option<Self> {
        let v4 = ranges.first()?.0.is_v4();
        let sound = |&(a, b): &(Address, Address)| a <= b && a.is_v4() == v4 && b.is_v4() == v4;
        if !ranges.iter().all(sound) {
            return None;
        }
        ranges.sort_unstable();
        ranges.dedup_by(|next, kept| {
            let joins = next.0.0 <= kept.1.0.saturating_add(1);
            if joins {
                kept.1 = kept.1.max(next.1);
            }
            joins
        });
        Some(Self { ranges })
    }

    /// `None` if there are none, or if they mix families.
    pub fn union(sets: impl IntoIterator<Item = Self>) -> Option<Self> {
        Self::new(sets.into_iter().flat_map(|set| set.ranges).collect())
    }

    pub fn single(address: Address) -> Self {
        Self {
            ranges: vec![(address, address)],
        }
    }

    pub fn ranges(&self) -> &[(Address, Address)] {
        &self.ranges
    }

    pub fn first(&self) -> Address {
        self.ranges[0].0
    }

    pub fn is_v4(&self) -> bool {
        self.first().is_v4()
    }

    /// How many there are, or `u64::MAX` if more.
    pub fn count(&self) -> u64 {
        self.ranges.iter().fold(0, |sum: u64, (first, last)| {
            let span = u64::try_from(last.0 - first.0).unwrap_or(u64::MAX);
            sum.saturating_add(span).saturating_add(1)
        })
    }

    #[inline]
    pub fn contains(&self, address: Address) -> bool {
        let index = self.ranges.partition_point(|range| range.1 < address);
        self.ranges
            .get(index)
            .is_some_and(|range| range.0 <= address)
    }

    /// The address that follows `address` in the set, or `None` after the last.
    #[inline]
    pub fn after(&self, address: Address) -> Option<Address> {
        let index = self.ranges.partition_point(|range| range.1 <= address);
        let range = self.ranges.get(index)?;
        Some(range.0.max(Address(address.0 + 1)))
    }

    /// The lowest address that is in both sets.
    pub fn first_shared(&self, other: &Self) -> Option<Address> {
        self.ranges.iter().find_map(|&(first, last)| {
            let index = other.ranges.partition_point(|range| range.1 < first);
            let range = other.ranges.get(index).filter(|range| range.0 <= last)?;
            Some(first.max(range.0))
        })
    }

    /// What is left once `other`'s addresses are taken out, if anything is.
    pub fn without(&self, other: &Self) -> Option<Self> {
        let mut left = Vec::new();
        for &(first, last) in &self.ranges {
            let mut from = Some(first);
            let holes = &other.ranges[other.ranges.partition_point(|hole| hole.1 < first)..];
            for hole in holes.iter().take_while(|hole| hole.0 <= last) {
                let before = from.filter(|&from| from < hole.0);
                left.extend(before.map(|from| (from, Address(hole.0.0 - 1))));
                from = (hole.1 < last).then(|| Address(hole.1.0 + 1));
            }
            left.extend(from.map(|from| (from, last)));
        }
        Self::new(left)
    }

    /// Those that are also in `other`, if any are.
    pub fn within(&self, other: &Self) -> Option<Self> {
        match self.without(other) {
            Some(outside) => self.without(&outside),
            None => Some(self.clone()),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Address> {
        std::iter::successors(Some(self.first()), |&address| self.after(address))
    }
}

/// An inclusive range of ports, with `0 < first <= last`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Ports {
    pub first: u16,
    pub last: u16,
}

impl Ports {
    /// A client's source ports, as in RFC 9411 4.3.1.1 or as on Linux.
    pub fn ephemeral(dialect: Dialect) -> Self {
        let (first, last) = match dialect {
            Dialect::Rfc => (1024, 65535),
            Dialect::Linux => (32768, 60999),
        };
        Self { first, last }
    }

    pub fn count(self) -> u32 {
        u32::from(self.last - self.first) + 1
    }

    #[inline]
    pub fn contains(self, port: u16) -> bool {
        (self.first..=self.last).contains(&port)
    }
}

/// Every port of a range on every address of a set.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Endpoints {
    pub addresses: Addresses,
    pub ports: Ports,
}

impl Endpoints {
    /// How many there are, or `u64::MAX` if more.
    pub fn count(&self) -> u64 {
        self.addresses
            .count()
            .saturating_mul(self.ports.count().into())
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.ports.first <= other.ports.last
            && other.ports.first <= self.ports.last
            && self.addresses.first_shared(&other.addresses).is_some()
    }
}

impl fmt::Display for Addresses {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, (first, last)) in self.ranges.iter().enumerate() {
            write!(out, "{}{first}", if index > 0 { "," } else { "" })?;
            if first != last {
                write!(out, "-{last}")?;
            }
        }
        Ok(())
    }
}

impl fmt::Display for Ports {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.first == self.last {
            true => write!(out, "{}", self.first),
            false => write!(out, "{}-{}", self.first, self.last),
        }
    }
}

impl fmt::Display for Endpoints {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.addresses.is_v4() {
            true => write!(out, "{}:{}", self.addresses, self.ports),
            false => write!(out, "[{}]:{}", self.addresses, self.ports),
        }
    }
}
