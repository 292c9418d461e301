//! Searches of devices that are made up, so that their limits are known.

use freshet_base::testing::seeded;
use freshet_scenario::Variable;
use proptest::prelude::*;

use super::*;

const RANGE: Search = Search {
    vary: Variable::Rate,
    min: 100,
    max: 1_000_000,
    precision: 0.02,
    settle: Duration::from_secs(2),
    max_settle: Duration::from_secs(180),
};
/// The length of a trial.
const SECONDS: u64 = 10;

/// `device` is given each load, and the second in which its trial begins.
fn search(range: Search, start: u64, mut device: impl FnMut(u64, u64) -> TrialResult) -> Bisection {
    let (mut bisection, mut now) = (Bisection::new(range, start, true), 0);
    while let Some(step) = bisection.next() {
        assert!((range.min..=range.max).contains(&step.load));
        assert!(step.pause <= range.max_settle && bisection.tried.len() < bisection.most_trials());
        now += step.pause.as_secs();
        bisection.record(step, device(step.load, now));
        now += SECONDS;
    }
    bisection
}

/// A trial that passes if there is room for all of its load.
fn carry(load: u64, room: u64) -> TrialResult {
    TrialResult {
        passed: load <= room,
        achieved: load.min(room) as f64,
        generator_fell_short: false,
    }
}

/// A trial that carries all of its load, and may miss a threshold.
fn judged(load: u64, passed: bool) -> TrialResult {
    TrialResult {
        passed,
        ..carry(load, load)
    }
}

/// Has room for `size` a trial, less what it carried in those that ended under `memory` seconds ago.
fn table(size: u64, memory: u64) -> impl FnMut(u64, u64) -> TrialResult {
    let mut entries: Vec<(u64, u64)> = Vec::new();
    move |load, now| {
        entries.retain(|&(until, _)| until > now);
        let room = size - entries.iter().map(|it| it.1).sum::<u64>();
        entries.push((now + SECONDS + memory, load.min(room)));
        carry(load, room)
    }
}

/// An overload makes every trial look as `sick` says, until `illness` seconds after it.
fn fragile(
    limit: u64,
    illness: u64,
    sick: fn(u64) -> TrialResult,
) -> impl FnMut(u64, u64) -> TrialResult {
    let mut well_at = 0;
    move |load, now| {
        if now < well_at {
            return sick(load);
        }
        if load > limit {
            well_at = now + SECONDS + illness;
        }
        carry(load, limit)
    }
}

fn loads(bisection: &Bisection) -> Vec<u64> {
    bisection.tried.iter().map(|it| it.step.load).collect()
}

#[track_caller]
fn assert_finds(bisection: &Bisection, limit: u64) {
    let Bracket { passed, failed } = bisection.bracket();
    let story = format!("{:?}, {:?}", bisection.gave_up, loads(bisection));
    let (best, failed) = passed.zip(failed).expect(&story);
    assert!(bisection.gave_up.is_none(), "{story}");
    assert!((best..failed).contains(&limit), "{best}: {story}");
    assert!((failed - best) as f64 <= best as f64 * bisection.range.precision);
}

#[test]
fn both_ends_of_the_answer_are_repeated() {
    let bisection = search(RANGE, 100, |load, _| carry(load, 560));
    let found = [100, 200, 400, 800, 600, 500, 550, 575, 562, 556];
    assert_eq!(loads(&bisection), [&found[..], &[556, 562]].concat());
    assert_eq!(bisection.pause(), RANGE.settle);
}

#[test]
fn a_pass_that_does_not_hold_is_stepped_down_from() {
    let mut is_lucky = true;
    let bisection = search(RANGE, 100, |load, _| {
        judged(
            load,
            load <= 770 || (load == 800 && std::mem::take(&mut is_lucky)),
        )
    });
    assert_finds(&bisection, 770);
}

#[test]
fn a_table_that_fills_is_waited_for() {
    let bisection = search(RANGE, 10_000, table(67_000, 120));
    assert_eq!(bisection.tried[2].result.achieved, 37_000.0);
    assert_eq!(bisection.tried[3].result.achieved, 0.0);
    assert_finds(&bisection, 67_000);
    assert!(bisection.pause() >= Duration::from_secs(120));
}

#[test]
fn a_device_that_never_recovers_gives_no_failed_load() {
    let bisection = search(RANGE, 10_000, fragile(37_000, 1 << 40, |it| carry(it, 0)));
    assert_eq!(bisection.gave_up(), Some(Obstacle::NotRecovered));
    let bracket = bisection.bracket();
    assert_eq!((bracket.passed, bracket.failed), (Some(20_000), None));
    let checks = bisection.tried.iter().skip(4).map(|it| it.step);
    assert!(checks.clone().all(|it| it.load == 20_000));
    let pauses: Vec<u64> = checks.map(|it| it.pause.as_secs()).collect();
    assert_eq!(pauses, [2, 4, 8, 16, 32, 64, 128, 180]);
}

#[test]
fn a_device_that_always_loses_half_is_not_waited_for() {
    let bisection = search(RANGE, 400, |load, _| carry(load, load / 2));
    assert_eq!(loads(&bisection), [400, 200, 100, 100]);
    assert_eq!(
        (bisection.gave_up(), bisection.bracket().passed),
        (None, None)
    );
}

#[test]
fn a_generator_that_falls_short_is_not_taken_for_a_sick_device() {
    let bisection = search(RANGE, 100, |load, _| TrialResult {
        generator_fell_short: load > 560,
        ..carry(load, if load > 560 { 1 } else { load })
    });
    assert_finds(&bisection, 560);
    assert!((bisection.tried.iter()).all(|it| it.step.purpose != Purpose::Check));
}

#[test]
fn a_machine_that_turns_busy_does_not_drag_the_answer_down() {
    let busy = |until| {
        search(RANGE, 100, move |load, now| {
            match (60..until).contains(&now) && load > 150 {
                true => TrialResult {
                    generator_fell_short: true,
                    ..carry(load, 150)
                },
                false => carry(load, 560),
            }
        })
    };
    let for_good = busy(u64::MAX);
    assert_eq!(for_good.gave_up(), Some(Obstacle::Unsteady));
    assert!(for_good.bracket().failed >= Some(360), "400 has passed");
    assert_finds(&busy(150), 560);
}

#[test]
fn loads_that_each_fail_and_then_pass_give_no_answer() {
    let mut seen = std::collections::HashSet::from([100]);
    let bisection = search(RANGE, 100, |load, _| judged(load, !seen.insert(load)));
    assert_eq!(bisection.gave_up(), Some(Obstacle::Unsteady));
}

proptest! {
    #![proptest_config(seeded(512))]

    #[test]
    fn a_steady_device_takes_no_more_trials_than_were_foretold(
        limit in 100..1_000_000u64,
        start in 0..2_000_000u64,
    ) {
        let bisection = search(RANGE, start, |load, _| carry(load, limit));
        assert_finds(&bisection, limit);
        prop_assert!(bisection.tried.len() <= bisection.steady_trials());
    }

    #[test]
    fn a_collapse_that_ends_with_its_trial_costs_no_waiting(
        limit in 100..1_000_000u64,
        start in 0..1_000_000u64,
    ) {
        let bisection = search(RANGE, start, |load, _| carry(load, if load > limit { 0 } else { load }));
        assert_finds(&bisection, limit);
        prop_assert_eq!(bisection.pause(), RANGE.settle);
    }

    #[test]
    fn one_trial_that_fails_by_chance_costs_at_most_one_step(
        limit in 200..900_000u64,
        start in 0..1_000_000u64,
        unlucky in 0..16,
        carries: bool,
    ) {
        let mut numbers = 0..;
        let bisection = search(RANGE, start, |load, _| match numbers.next() == Some(unlucky) {
            true if carries => judged(load, false),
            true => carry(load, 0),
            false => carry(load, limit),
        });
        let best = bisection.bracket().passed.unwrap();
        prop_assert!(bisection.gave_up().is_none());
        prop_assert!(best <= limit && limit as f64 <= best as f64 * 1.02 * 1.02, "{:?}", loads(&bisection));
    }

    #[test]
    fn an_outage_after_each_overload_does_not_change_the_answer(
        limit in 100..1_000_000u64,
        start in 0..1_000_000u64,
        illness in 0..=180u64,
    ) {
        assert_finds(&search(RANGE, start, fragile(limit, illness, |it| carry(it, 0))), limit);
    }

    #[test]
    fn nor_does_a_slowness_that_only_a_threshold_shows(
        limit in 1000..1_000_000u64,
        start in 100..1000u64,
        illness in 0..=180u64,
    ) {
        assert_finds(&search(RANGE, start, fragile(limit, illness, |it| judged(it, false))), limit);
    }

    #[test]
    fn the_answer_is_not_far_below_what_a_table_has_carried(
        size in 1000..900_000u64,
        start in 100..1_000_000u64,
        memory in 0..=180u64,
    ) {
        let bisection = search(RANGE, start, table(size, memory));
        let most = bisection.tried.iter().map(|it| it.result.achieved).fold(0.0, f64::max);
        prop_assert!(bisection.gave_up().is_none(), "{:?}", loads(&bisection));
        let best = bisection.bracket().passed.unwrap();
        prop_assert!(best <= size && best as f64 >= most * 0.85, "{:?}", loads(&bisection));
    }

    #[test]
    fn any_answer_rests_on_repeats_however_noisy_the_trials(noise: [u8; 32], start in 0..2000u64) {
        let mut noise = noise.iter().cycle();
        let bisection = search(RANGE, start, |load, _| {
            let bits = noise.next().unwrap();
            TrialResult {
                generator_fell_short: bits & 7 == 0,
                passed: bits & 1 == 1,
                achieved: (load >> (bits >> 6)) as f64,
            }
        });
        let Bracket { passed, failed } = bisection.bracket();
        prop_assert!(passed < failed.or(Some(u64::MAX)));
        if let (Some(best), None) = (passed, bisection.gave_up()) {
            prop_assert!(bisection.at(best).filter(|it| it.result.passed).count() > 1);
            prop_assert!(failed.is_none_or(|load| bisection.at(load).count() > 1));
        }
    }
}
