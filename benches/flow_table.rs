//! The flow table's time for each operation when it is full, in prefetched bursts as a worker does
//! them. The flows themselves are not touched.

use std::hint::black_box;
use std::time::{Duration, Instant};

use criterion::{Criterion, criterion_group, criterion_main};
use freshet_engine::device::BURST;
use freshet_engine::table::{Hash, Table};
use freshet_wire::Tuple;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

fn hash_of(table: &Table, id: u32) -> Hash {
    let tuple = Tuple {
        local: 0xc612_0001 + (id >> 16),
        remote: 0xc613_0001,
        local_port: id as u16,
        remote_port: 80,
    };
    table.hash(tuple.words(), 0)
}

/// The time that `operate` takes on `count` of `ids`, chosen at random.
fn time(
    table: &mut Table,
    ids: std::ops::Range<u32>,
    count: u64,
    operate: fn(&mut Table, Hash, u32),
) -> Duration {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(count);
    let bursts = count.div_ceil(BURST as u64);
    let start = Instant::now();
    for _ in 0..bursts {
        let burst: [_; BURST] = std::array::from_fn(|_| {
            let id = random.random_range(ids.clone());
            let hash = hash_of(table, id);
            table.prefetch(hash);
            (hash, id)
        });
        burst
            .into_iter()
            .for_each(|(hash, id)| operate(table, hash, id));
    }
    start
        .elapsed()
        .mul_f64(count as f64 / (bursts * BURST as u64) as f64)
}

fn find(table: &mut Table, hash: Hash, id: u32) {
    black_box(table.find(hash, |found| found == id));
}

fn replace(table: &mut Table, hash: Hash, id: u32) {
    table.remove(hash, id);
    table.insert(hash, id);
}

fn flow_table(criterion: &mut Criterion) {
    for (size, flows) in [("1k", 1_000), ("1M", 1_000_000)] {
        let key = Xoshiro256PlusPlus::seed_from_u64(1).random();
        let mut table = Table::new(flows as usize, key).expect("the table fits");
        table.widen();
        (0..flows).for_each(|id| table.insert(hash_of(&table, id), id));
        for (name, ids, operate) in [
            ("hit", 0..flows, find as fn(&mut Table, Hash, u32)),
            ("miss", flows..2 * flows, find),
            ("remove and insert", 0..flows, replace),
        ] {
            criterion.bench_function(&format!("flow table/{name}/{size}"), |bencher| {
                bencher.iter_custom(|count| time(&mut table, ids.clone(), count, operate));
            });
        }
    }
}

criterion_group!(benches, flow_table);
criterion_main!(benches);
