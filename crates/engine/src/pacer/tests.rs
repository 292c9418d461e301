use std::time::Duration;

use freshet_scenario::{LoadCurve, Step};
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::*;

/// A minute at so many bits per second.
fn minute(bits: f64) -> LoadCurve {
    LoadCurve::of_steps(&[Step {
        ramp: Duration::ZERO,
        duration: Duration::from_secs(60),
        level: Level {
            bandwidth: Some(bits),
            ..Level::default()
        },
    }])
}

const NO_REQUESTS: Requests = Requests { made: 0, due: 0 };

/// What a client at 100 Mbit/s receives in a minute from a server that answers in 100 µs.
fn received(mut size: impl FnMut() -> u64) -> u64 {
    let mut pacer = Pacer::new(
        Duty::Requests,
        Account::default(),
        1.0,
        minute(100e6).segments(),
    );
    let (mut counters, mut now) = (Counters::default(), Time(0));
    pacer.start(now);
    while now < Time(60_000_000_000) {
        let idle = Requests {
            made: counters.transactions,
            due: 0,
        };
        pacer.begin_turn(&counters, idle, now);
        assert!(pacer.allowance(&counters, idle, 1448, now) > 0);
        let made = counters.transactions + 1;
        pacer.settle(&counters, Requests { made, due: 1 }, now);
        now = now + Duration::from_micros(100);
        counters.bytes_received += size();
        counters.transactions += 1;
        pacer.settle(&counters, Requests { made, due: 0 }, now);
        now = now.max(pacer.next_wake());
    }
    counters.bytes_received
}

#[test]
fn a_client_alone_ends_within_about_half_of_its_largest_response() {
    for seed in 0..50 {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let size = || match random.random_ratio(1, 100) {
            true => 10_000_000,
            false => 1000,
        };
        let received = received(size);
        assert!(received.abs_diff(750_000_000) < 5_500_000, "{received}");
    }
    assert_eq!(received(|| 120_000_000), 720_000_000);
    assert_eq!(received(|| 110_000_000), 770_000_000);
}

/// Workers that share an account, at a byte a nanosecond.
fn workers<const N: usize>(duty: Duty) -> [Pacer; N] {
    let account = Account::default();
    [(); N].map(|()| {
        let mut pacer = Pacer::new(duty, account.clone(), 1.0, minute(8e9).segments());
        pacer.start(Time(0));
        pacer
    })
}

/// Lets one flow send `bytes`, if it may. Returns whether it did.
fn send(pacer: &mut Pacer, counters: &Counters, bytes: u32, now: Time) -> bool {
    let may = now >= pacer.next_wake() && pacer.allowance(counters, NO_REQUESTS, 1448, now) > 0;
    pacer.note_sent(if may { bytes } else { 0 });
    pacer.settle(counters, NO_REQUESTS, now);
    may
}

#[test]
fn a_limit_that_binds_is_kept_with_few_writes_to_the_account() {
    let mut workers = workers::<4>(Duty::Messages).map(|it| (it, Counters::default()));
    let (mut packets, mut writes) = (0, 0);
    for now in (0..20_000).map(|turn| Time(turn * 1000)) {
        for (pacer, counters) in &mut workers {
            let mut charged = pacer.charged;
            pacer.begin_turn(counters, NO_REQUESTS, now);
            for packet in 0..8 {
                // Payload arrives whether or not the worker may send.
                counters.bytes_received += if packet == 0 { 50 } else { 0 };
                packets += u32::from(send(pacer, counters, 100, now));
                writes += u32::from(std::mem::replace(&mut charged, pacer.charged) != charged);
            }
        }
        let moved = workers.iter().map(|it| it.0.sent + it.1.bytes_received);
        // Each worker may be out by what it has paid ahead, or has not yet been charged for.
        assert!(moved.sum::<u64>().abs_diff(now.0) <= 4 * 20_000, "{now:?}");
    }
    assert!(writes < packets / 40, "{writes} for {packets}");
}

#[test]
fn an_idle_worker_gives_back_the_rest_of_its_batch() {
    let ([mut pacer], counters) = (workers(Duty::Messages), Counters::default());
    assert!(send(&mut pacer, &counters, 100, Time(0)));
    assert_eq!(pacer.spent(), BATCH_NANOS);
    assert_eq!(pacer.batch_ends_at(), Time(HOLD_NANOS));
    pacer.begin_turn(&counters, NO_REQUESTS, Time(HOLD_NANOS));
    assert_eq!(pacer.spent(), 100.0);
    assert_eq!(pacer.batch_ends_at(), Time(60_000_000_000));
}

#[test]
fn a_batch_ends_when_another_worker_overdraws_the_account() {
    let ([mut first, mut second], counters) = (workers(Duty::Messages), Counters::default());
    assert!(send(&mut first, &counters, 100, Time(0)));
    assert!(send(&mut second, &counters, 1_000_000, Time(20_000)));
    first.begin_turn(&counters, NO_REQUESTS, Time(21_000));
    assert!(!send(&mut first, &counters, 100, Time(21_000)));
    assert_eq!(first.next_wake(), Time(1_000_100));
}
