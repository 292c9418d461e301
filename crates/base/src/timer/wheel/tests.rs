use std::cmp::Reverse;
use std::collections::BinaryHeap;

use proptest::prelude::*;

use super::*;
use crate::testing::seeded;
use crate::timer::{Now, Time};

const TIMERS: usize = 48;
const DAY: u64 = Tick::MAX_DELAY.as_nanos() as u64 / Tick::NANOS;

#[derive(Debug, Clone)]
enum Step {
    Arm(usize, u64),
    Cancel(usize),
    Wait(u64),
    /// Sleep until the wheel says that it has work, as the simulator does.
    Wake,
}

/// Spans that cluster at the edges of slots and levels.
fn span() -> impl Strategy<Value = u64> {
    let edges = prop::sample::select(vec![2u64, 1 << 11, 1 << 12, 1 << 22, 1 << 23]);
    prop_oneof![
        4 => (edges, 0..5u64).prop_map(|(edge, near)| edge + near - 2),
        4 => 0..10_000u64,
        2 => 0..(1u64 << 24),
        1 => 0..DAY / 8,
    ]
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        6 => (0..TIMERS, span()).prop_map(|(id, delay)| Step::Arm(id, delay)),
        1 => (0..TIMERS).prop_map(Step::Cancel),
        2 => span().prop_map(Step::Wait),
        2 => Just(Step::Wake),
    ]
}

/// Everything due by `now`, however many turns of `budget` that takes.
fn drain(wheel: &mut Wheel, entries: &mut [Entry], now: Tick, budget: u32) -> Vec<u32> {
    let mut fired = Vec::new();
    loop {
        let mut left = budget;
        fired.extend(std::iter::from_fn(|| wheel.expire(entries, now, &mut left)));
        if left > 0 {
            return fired;
        }
    }
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn fires_what_a_binary_heap_fires(
        start in prop_oneof![any::<u32>(), (0..20_000u32).prop_map(|n| u32::MAX - n)],
        budget in 1..6u32,
        steps in prop::collection::vec(step(), 1..120),
    ) {
        let mut now = u64::from(start);
        let mut wheel = Wheel::new(Tick(start));
        let mut entries = [Entry::default(); TIMERS];
        let mut heap = BinaryHeap::new();
        let mut deadlines = [0; TIMERS];
        for step in steps {
            match step {
                Step::Arm(id, delay) => {
                    heap.retain(|&Reverse((_, other))| other != id);
                    heap.push(Reverse((now + delay, id)));
                    deadlines[id] = now + delay;
                    wheel.arm(&mut entries, id as u32, Tick((now + delay) as u32));
                }
                Step::Cancel(id) => {
                    heap.retain(|&Reverse((_, other))| other != id);
                    wheel.cancel(&mut entries, id as u32);
                }
                Step::Wait(ticks) => now += ticks,
                Step::Wake => {
                    prop_assert_eq!(wheel.next_due().is_some(), !heap.is_empty());
                    if let (Some(wake), Some(Reverse((due, _)))) = (wheel.next_due(), heap.peek()) {
                        let sleep = wake.since(Tick(now as u32));
                        prop_assert!(sleep > 0 && now + sleep as u64 <= *due);
                        now += sleep as u64;
                    }
                }
            }
            let fired = drain(&mut wheel, &mut entries, Tick(now as u32), budget);
            let mut fired: Vec<_> = fired.iter().map(|&id| (deadlines[id as usize], id as usize)).collect();
            prop_assert!(fired.is_sorted_by_key(|timer| timer.0));
            fired.sort_unstable();
            let mut expected = Vec::new();
            while heap.peek().is_some_and(|timer| timer.0.0 <= now) {
                expected.push(heap.pop().unwrap().0);
            }
            prop_assert_eq!(fired, expected);
            prop_assert_eq!(wheel.armed(), heap.len());
        }
    }

    #[test]
    fn a_deadline_rounds_up_to_its_tick(now in 0..(1u64 << 60), micros in 0..(1u64 << 36)) {
        let fires = Time(now).when(Now::from(Time(now)).tick_after(micros)).0;
        let wanted = now + micros * 1000;
        prop_assert!((wanted..wanted + Tick::NANOS).contains(&fires));
    }
}

#[test]
fn a_timer_a_day_ahead_fires_on_its_tick() {
    let start = Tick(u32::MAX - 5);
    let (mut wheel, mut entries) = (Wheel::new(start), [Entry::default()]);
    let due = Tick(start.0.wrapping_add(DAY as u32));
    wheel.arm(&mut entries, 0, due);
    assert!(drain(&mut wheel, &mut entries, Tick(due.0 - 1), 9).is_empty());
    assert_eq!(drain(&mut wheel, &mut entries, due, 9), [0]);
}

#[test]
fn a_deadline_in_the_past_fires_at_once() {
    let (mut wheel, mut entries) = (Wheel::new(Tick(9000)), [Entry::default()]);
    wheel.arm(&mut entries, 0, Tick(10));
    assert_eq!(drain(&mut wheel, &mut entries, Tick(9000), 9), [0]);
}

#[test]
fn a_crowded_slot_cascades_ahead_of_time_and_expires_on_a_budget() {
    let mut wheel = Wheel::new(Tick(0));
    let mut entries = vec![Entry::default(); 100_000];
    let due = Tick(5 << STEP);
    for id in 0..entries.len() as u32 {
        wheel.arm(&mut entries, id, due);
    }
    for tick in 0..due.0 {
        assert_eq!(wheel.expire(&mut entries, Tick(tick), &mut 64), None);
    }
    let mut budget = 64;
    let fired = std::iter::from_fn(|| wheel.expire(&mut entries, due, &mut budget)).count();
    assert_eq!(fired, 64);
}
