use std::collections::HashSet;

use freshet_base::testing::seeded;
use proptest::prelude::*;

use super::*;

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn finds_what_a_set_finds_even_when_hashes_collide(
        key in any::<[u64; 3]>(),
        distinct_hashes in 1..80u32,
        toggles in prop::collection::vec(0..60u32, 1..400),
    ) {
        let mut table = Table::new(60, key).unwrap();
        let hashes: Vec<_> = (0..60).map(|id| table.hash((0, 0), id % distinct_hashes)).collect();
        let mut model = HashSet::new();
        for id in toggles {
            if model.insert(id) {
                table.insert(hashes[id as usize], id);
            } else {
                model.remove(&id);
                table.remove(hashes[id as usize], id);
            }
            for (id, &hash) in (0..).zip(&hashes) {
                prop_assert_eq!(table.find(hash, |found| found == id).is_some(), model.contains(&id));
            }
        }
        model.into_iter().for_each(|id| table.remove(hashes[id as usize], id));
        prop_assert!(table.buckets.iter().all(|bucket| bucket.control == [0; 16]));
    }
}
