use std::collections::VecDeque;

use freshet_base::testing::seeded;
use proptest::prelude::*;

use super::*;

proptest! {
    #![proptest_config(seeded(32))]

    #[test]
    fn each_queue_keeps_its_order_in_the_room_that_they_share(
        steps in prop::collection::vec((0..3usize, any::<bool>(), 1..700u32), 1..40),
    ) {
        const FLOWS: usize = 1000;
        let mut all = Queues::new(FLOWS, 3).unwrap();
        let mut queues = [(); 3].map(|()| (all.add_queue(), VecDeque::new()));
        let mut ids = 0..;
        for (which, pushes, count) in steps {
            let (queue, expected) = &mut queues[which];
            for id in ids.by_ref().take(count as usize) {
                if pushes && (all.waiting as usize) < FLOWS {
                    all.push(queue, id);
                    expected.push_back(id);
                } else {
                    prop_assert_eq!(all.pop(queue), expected.pop_front());
                }
                prop_assert_eq!(all.peek(queue, 8), expected.get(8).copied());
                prop_assert!(all.blocks.lent() <= Queues::blocks(FLOWS, 3));
            }
            prop_assert_eq!(all.are_empty(), queues.iter().all(|it| it.1.is_empty()));
        }
    }
}
