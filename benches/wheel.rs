//! The timer wheel's time for each operation, with its entries as far apart as they are in flows.

use criterion::{Criterion, criterion_group, criterion_main};
use freshet_base::machine::huge_table;
use freshet_base::timer::{Entry, Tick, Timed, Wheel};
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

/// Timers are spread over the ticks of about one second.
const SPREAD: u32 = 1 << 14;

#[derive(Clone, Default)]
#[repr(align(128))]
struct Slot(Entry);

impl Timed for Slot {
    fn entry(&mut self) -> &mut Entry {
        &mut self.0
    }
}

struct Timers {
    wheel: Wheel,
    slots: Box<[Slot]>,
    now: Tick,
    random: Xoshiro256PlusPlus,
}

impl Timers {
    fn armed(count: u32) -> Self {
        let mut timers = Self {
            wheel: Wheel::new(Tick(0)),
            slots: huge_table(count as usize, Slot::default()).expect("the table fits"),
            now: Tick(0),
            random: Xoshiro256PlusPlus::seed_from_u64(1),
        };
        (0..count).for_each(|id| timers.arm(id));
        timers
    }

    fn arm(&mut self, id: u32) {
        let due = self
            .now
            .0
            .wrapping_add(self.random.random_range(SPREAD..2 * SPREAD));
        self.wheel.arm(&mut self.slots, id, Tick(due));
    }

    fn any(&mut self) -> u32 {
        self.random.random_range(0..self.slots.len() as u32)
    }

    /// Moves the clock on until a timer fires.
    fn next_expired(&mut self) -> u32 {
        loop {
            let mut budget = u32::MAX;
            if let Some(id) = self.wheel.expire(&mut self.slots, self.now, &mut budget) {
                return id;
            }
            self.now.0 = self.now.0.wrapping_add(1);
        }
    }
}

fn wheel(criterion: &mut Criterion) {
    for (size, count) in [("1k", 1_000), ("1M", 1_000_000)] {
        let mut timers = Timers::armed(count);
        criterion.bench_function(&format!("wheel/cancel and arm/{size}"), |bencher| {
            bencher.iter(|| {
                let id = timers.any();
                timers.arm(id);
            });
        });
        criterion.bench_function(
            &format!("wheel/cascade, expire and arm/{size}"),
            |bencher| {
                bencher.iter(|| {
                    let id = timers.next_expired();
                    timers.arm(id);
                });
            },
        );
    }
}

criterion_group!(benches, wheel);
criterion_main!(benches);
