use std::time::Duration;

use freshet_base::testing::seeded;
use freshet_scenario::Variable;
use proptest::prelude::*;

use super::*;

/// The final bracket and the loads tried.
fn run(
    (min, start, max): (u64, u64, u64),
    precision: f64,
    mut passes: impl FnMut(u64) -> bool,
) -> (Bracket, Vec<u64>) {
    let search = Search {
        vary: Variable::Rate,
        min,
        max,
        precision,
        settle: Duration::ZERO,
        max_settle: Duration::ZERO,
    };
    let (mut bracket, mut tried) = (Bracket::default(), Vec::new());
    while let Some(load) = bracket.next(&search, start) {
        assert!((min..=max).contains(&load) && !tried.contains(&load));
        bracket.record(load, passes(load));
        tried.push(load);
    }
    assert!(tried.len() <= Bracket::most_loads(&search, start));
    (bracket, tried)
}

#[test]
fn doubles_until_a_failure_and_then_bisects() {
    let (bracket, tried) = run((100, 100, 10_000), 0.05, |load| load <= 560);
    assert_eq!(tried, [100, 200, 400, 800, 600, 500, 550, 575]);
    assert_eq!((bracket.passed, bracket.failed), (Some(550), Some(575)));
}

#[test]
fn ends_at_the_upper_bound_if_that_passes() {
    let (bracket, tried) = run((10, 300, 1000), 0.01, |_| true);
    assert_eq!(tried, [300, 600, 1000]);
    assert_eq!((bracket.passed, bracket.failed), (Some(1000), None));
}

#[test]
fn ends_at_the_lower_bound_if_nothing_passes() {
    let (bracket, tried) = run((100, 300, 1000), 0.01, |_| false);
    assert_eq!(tried, [300, 150, 100]);
    assert_eq!((bracket.passed, bracket.failed), (None, Some(100)));
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn finds_any_limit_to_the_precision_asked(
        limit in 1..1_000_000u64,
        start in 0..2_000_000u64,
        precision in 0.0001..0.5,
    ) {
        let (bracket, tried) = run((1, start, 1_000_000), precision, |load| load <= limit);
        let best = bracket.passed.unwrap();
        prop_assert!(best <= limit && (limit - best) as f64 <= best as f64 * precision);
        prop_assert!(tried.len() <= 21 + 14);
    }

    #[test]
    fn ends_with_an_ordered_bracket_however_noisy_the_trials(mut noise: u128) {
        let (bracket, _) = run((1, 1000, 1 << 40), 0.001, |_| {
            noise = noise.rotate_right(1);
            noise & 1 == 1
        });
        prop_assert!(bracket.passed < bracket.failed.or(Some(u64::MAX)));
    }
}
