use proptest::prelude::*;

use super::*;
use crate::testing::seeded;

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn parts_add_up_to_the_buckets_of_an_hdr_histogram(
        bits in 0..32u32,
        steps in prop::collection::vec((0..5000u64, 0..20u32), 1..200),
    ) {
        let mut parts = [Distribution::default(), Distribution::default()];
        let mut expected = Histogram::<u64>::new_with_max(u32::MAX.into(), 3).unwrap();
        for (step, luck) in steps {
            let near = (1 << bits) + ((step << bits) >> 18);
            let value = if luck < 16 { near } else { (step * step * step) >> (bits / 2) };
            parts[luck as usize % 2].record(value);
            expected.saturating_record(value);
        }
        let [mut whole, other] = parts;
        whole += &other;
        let filled = expected.iter_recorded();
        let filled = filled.map(|it| (it.value_iterated_to(), it.count_at_value()));
        prop_assert!(whole.buckets().eq(filled));
        prop_assert_eq!((whole.count(), whole.max()), (expected.len(), expected.max()));
    }
}

#[test]
fn memory_follows_the_values_seen_and_never_outgrows_what_was_reserved() {
    let mut it = Distribution::default();
    it.reserve().unwrap();
    let start = it.pages.as_ptr();
    (0..100_000).for_each(|n| it.record(100 + n % 100));
    assert!(it.memory() < 4096);
    let everywhere = (0..=32).flat_map(|bits| (0..2048).map(move |top| top << bits));
    everywhere.for_each(|value| it.record(value));
    assert_eq!((it.memory(), it.pages.as_ptr()), (it.most_memory(), start));
    it.clear();
    assert_eq!((it.count(), it.buckets().count()), (0, 0));
}
