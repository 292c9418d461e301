//! The body of a `PATCH /load` is refused, or else it is a change that a run can follow to its end.
#![cfg_attr(fuzzing, no_main)]

#[macro_use]
mod entry;
mod simulate;

use std::time::Duration;

use freshet_engine::Plan;
use freshet_scenario::{Level, LoadCurve, scenario_from_args};
use freshet_sim::Options;

target!(check);

const LOADS: [&str; 4] = [
    "--workload rr --requests 1 --rate 1k --connections 9 --max-connections 20",
    "--workload http --request-rate 1k --connections 3 --max-connections 20 --cores 0,1",
    "--bandwidth 1M --connections 2 --max-connections 20 --ramp-up 3ms",
    "--udp --bandwidth 1M --rate 1k --bytes 2k --connections 20",
];

/// Each line is one body, and a millisecond later than the last.
fn check(input: &[u8]) {
    let lines = (0..)
        .map(Duration::from_millis)
        .zip(input.split(|&it| it == b'\n'));
    let levels =
        Vec::from_iter(lines.filter_map(|(at, body)| Some((at, Level::from_json(body).ok()?))));
    if levels.is_empty() {
        return;
    }
    let line = format!(
        "sim --seed 1 --duration 8ms --ramp-down 5ms {}",
        LOADS[input.len() % LOADS.len()]
    );
    let scenario = scenario_from_args(line.split(' ')).unwrap();
    let (plan, mut curve) = (Plan::new(&scenario).unwrap(), LoadCurve::of(&scenario));
    let mut options = Options {
        line_rate: 50_000_000,
        ring: 16,
        ..Options::default()
    };
    for (at, level) in levels {
        if plan.check_change(&scenario, &curve, at, &level).is_ok() {
            curve.change(at, &level);
            options.changes.push((at, level));
        }
    }
    let [client, _] = simulate::simulate(&scenario, &options, &mut ());
    assert!(client.connections_peak <= 20);
}
