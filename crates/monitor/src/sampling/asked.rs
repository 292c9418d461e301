//! The load that a scenario calls for at each time.

use freshet_scenario::{Load, Phases};
use freshet_stats::{Asked, Phase};

/// Between two times, in seconds of the load. `phase` is that at the second of them.
pub fn between(load: &Load, phases: &Phases, from: f64, to: f64, phase: Phase) -> Asked {
    let ramp = phases.ramp_up.as_secs_f64();
    let is_loading = phase < Phase::RampDown;
    let end = (phases.sustain).map_or(f64::INFINITY, |span| ramp + span.as_secs_f64());
    // The seconds at full load that do as much as is due by `time`.
    let work = |time: f64| match time.min(end) {
        time if time < ramp => time * time / (2.0 * ramp),
        time => time - ramp / 2.0,
    };
    // A load that ended ahead of the clock, by its total or a signal, asks for no more.
    let was_cut = !is_loading && to < end;
    let mean = match to > from && !was_cut {
        true => (work(to) - work(from)) / (to - from),
        false => 0.0,
    };
    let level = match is_loading {
        true if to < ramp => to / ramp,
        true => 1.0,
        false => 0.0,
    };
    // With a rate, `connections` is only a cap.
    let connections = load.connections.filter(|_| load.rate.is_none());
    Asked {
        rate: load.rate.map(|rate| rate * mean),
        connections: connections.map(|count| (count as f64 * level).ceil()),
        bandwidth: load.bandwidth.map(|bits| bits as f64 * mean),
    }
}
