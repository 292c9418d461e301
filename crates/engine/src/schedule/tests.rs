use std::time::Duration;

use super::*;

#[test]
fn a_light_load_keeps_up_on_a_worker_that_runs_only_every_10_ms() {
    for arrivals in [Arrivals::Even, Arrivals::Poisson] {
        let share = Share {
            connections: 1,
            rate: Some(1000.0),
            ..Share::default()
        };
        let ramp = Ramp::new(Time(0), Duration::ZERO);
        let mut schedule = Schedule::new(&share, arrivals, ramp, 1);
        for now in (0..=1000).map(|turn| Time(turn * 10_000_000)) {
            while schedule.demand(0, now) != Demand::Nothing {
                schedule.note_opened(now);
            }
        }
        // Half a percent of 10,000.
        assert!(schedule.backlog(Time(10_000_000_000)) < Some(50));
    }
}
