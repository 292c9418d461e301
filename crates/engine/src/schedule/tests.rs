use freshet_scenario::Arrivals;

use super::*;

fn flat(level: f64) -> Curve {
    let mut curve = Curve::default();
    curve.set(0, u64::MAX, level, level);
    curve
}

#[test]
fn a_light_load_keeps_up_on_a_worker_that_runs_only_every_10_ms() {
    for arrivals in [Arrivals::Even, Arrivals::Poisson] {
        let starts = Starts::new(flat(1000.0), Time(0), 0.0, (arrivals, 1));
        let mut schedule = Schedule::new(&Share::default(), flat(1.0), Some(starts), Time(0));
        for now in (0..=1000).map(|turn| Time(turn * 10_000_000)) {
            schedule.begin_turn(now);
            while schedule.demand(0, now) != Demand::Nothing {
                schedule.note_opened(now);
            }
        }
        // Half a percent of 10,000.
        assert!(schedule.open_loop.unwrap().backlog(Time(10_000_000_000)) < 50);
    }
}

#[test]
fn a_ramp_up_and_down_changes_the_count_by_one_at_even_times() {
    let mut curve = Curve::default();
    curve.set(0, 400, 0.0, 4.0);
    curve.set(400, 700, 4.0, 1.0);
    curve.set(700, u64::MAX, 1.0, 1.0);
    let mut schedule = Schedule::new(&Share::default(), curve, None, Time(0));
    let mut counts = Vec::new();
    while schedule.changes_at() != Time::NEVER {
        let now = schedule.changes_at();
        schedule.begin_turn(now);
        counts.push(((now.0 + 5) / 10 * 10, schedule.connections));
    }
    counts.dedup_by_key(|it| it.1);
    let rising = [(0, 1), (100, 2), (200, 3), (300, 4)];
    assert_eq!(
        counts,
        [&rising[..], &[(500, 3), (600, 2), (700, 1)]].concat()
    );
}
