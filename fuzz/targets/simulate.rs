//! A run in the simulator, and what must hold at its end whatever happened in it.

use std::sync::atomic::AtomicUsize;

use freshet_scenario::Scenario;
use freshet_sim::{Audited, Options, Tap, run_with};
use freshet_stats::{Measurements, Progress};

/// Returns the client's measurements, and the server's.
pub fn simulate(scenario: &Scenario, options: &Options, tap: &mut dyn Tap) -> [Measurements; 2] {
    let (interrupt, mut observer) = (AtomicUsize::new(0), |_: &Progress| {});
    let Audited { outcome, audit } =
        run_with(scenario, options, tap, &interrupt, &mut observer).unwrap();
    assert_eq!(audit, Ok(()));
    [outcome.client, outcome.server].map(|side| {
        let side = side.unwrap();
        let (counters, failures) = (&side.all.counters, &side.all.failures);
        let ended = counters.connections_completed + counters.connections_failed;
        assert!(ended.max(counters.connections_established) <= counters.connections_opened);
        assert_eq!(counters.connections_failed, failures.total());
        side
    })
}
