//! A 32-bit quantity in 16 bits, for the two that a connection needs only roughly.

/// Exact below 4096, and otherwise rounded down by less than one part in 2048. Its order is that
/// of the values.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Coarse(u16);

impl Coarse {
    pub const MAX: Self = Self::new(u32::MAX);

    #[inline]
    pub const fn new(value: u32) -> Self {
        let shift = 20u32.saturating_sub(value.leading_zeros());
        Self(((shift << 11) + (value >> shift)) as u16)
    }

    #[inline]
    pub fn get(self) -> u32 {
        let shift = (u32::from(self.0) >> 11).saturating_sub(1);
        (u32::from(self.0) - (shift << 11)) << shift
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_keep_their_order_and_eleven_bits() {
        let values = (0..32).flat_map(|bit| [1u32 << bit, (1 << bit) + ((1 << bit) - 1)]);
        let values: Vec<_> = values.collect();
        assert!(values.is_sorted_by_key(|&value| Coarse::new(value)));
        for value in values {
            assert!(value - Coarse::new(value).get() <= value / 2048);
        }
    }
}
