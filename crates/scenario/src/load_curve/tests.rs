use super::*;
use crate::scenario_from_args;

fn curve(flags: &str) -> LoadCurve {
    let line = format!("sim --workload rr {flags}");
    LoadCurve::of(&scenario_from_args(line.split_whitespace()).unwrap())
}

fn level(pairs: &[(&str, &str)]) -> Result<Level> {
    let pairs = pairs.iter().map(|it| (it.0.into(), it.1.into()));
    Level::parse(&pairs.collect::<Vec<_>>())
}

const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

#[test]
fn a_ramp_leads_from_one_step_to_the_next() {
    let curve = curve("--step ramp=2s,duration=2s,rate=100 --step ramp=4s,duration=2s,rate=20");
    let rates = [0, 1, 3, 5, 9].map(|it| curve.at(seconds(it)).rate.unwrap());
    assert_eq!(rates, [0.0, 50.0, 100.0, 80.0, 20.0]);
    // 100 + 200 + 240 + 40 connections, and none after the end.
    let mean = curve.between(seconds(0), seconds(20)).rate.unwrap();
    assert!((mean - 29.0).abs() < 1e-9, "{mean}");
}

#[test]
fn a_change_leaves_the_past_and_the_other_kinds_as_they_were() {
    let mut curve = curve("--connections 100 --request-rate 1k --ramp-up 4s --duration 6s");
    curve.change(seconds(1), &level(&[("request_rate", "50")]).unwrap());
    let half = curve.at(Duration::from_millis(500));
    assert_eq!(half.request_rate, Some(125.0));
    for (time, connections) in [(1, 25.0), (2, 50.0), (9, 100.0)] {
        let level = curve.at(seconds(time));
        assert_eq!(level.connections.map(f64::round), Some(connections));
        assert_eq!(level.request_rate, Some(50.0));
    }
}

#[test]
fn a_bad_level_is_refused_with_its_cause() {
    for (pairs, cause) in [
        (&[("rat", "1")][..], "did you mean `rate`"),
        (&[("rate", "10m")], "ambiguous"),
        (&[("rate", "1"), ("rate", "2")], "twice"),
        (&[("connections", "2G")], "too large"),
        (&[], "give any of"),
    ] {
        let error = level(pairs).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
    assert_eq!(level(&[("bandwidth", "0")]).unwrap().bandwidth, Some(0.0));
}
