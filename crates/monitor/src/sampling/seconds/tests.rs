use freshet_scenario::Named;
use freshet_stats::PopulationMeasurements;

use super::*;
use crate::sampling::Responses;
use crate::sampling::requests::RequestSampler;

fn sample(role: Role, phase: Phase, established: u64) -> Sample {
    Sample {
        role,
        phase,
        established,
        counters: Default::default(),
        drops: Default::default(),
        populations: Vec::new(),
        statuses: Vec::new(),
        tls: Vec::new(),
        latencies: Vec::new(),
        requests: Vec::new(),
        busy: None,
    }
}

#[test]
fn a_second_waits_for_the_slowest_worker_and_adds_like_to_like() {
    let line = "client --dev null --local 198.18.0.1 --to 198.19.0.1:80 --cores 0,1";
    let scenario = freshet_scenario::scenario_from_args(line.split(' ')).unwrap();
    let mut seconds = Seconds::new(&scenario);
    let mut add = |worker, phase, established| {
        let sample = sample(Role::Client, phase, established);
        let progress = seconds.add(worker, sample, &mut |_: &Progress| {})?;
        let established = progress.client?.established;
        Some((progress.elapsed.as_secs(), progress.phase, established))
    };
    assert_eq!(add(0, Phase::Sustain, 1), None);
    assert_eq!(add(0, Phase::Finished, 2), None);
    assert_eq!(add(0, Phase::Finished, 2), None);
    assert_eq!(add(1, Phase::Sustain, 10), Some((1, Phase::Sustain, 11)));
    assert_eq!(add(1, Phase::RampDown, 10), Some((2, Phase::RampDown, 12)));
    assert_eq!(add(1, Phase::Finished, 0), None);
}

/// Keeps the last totals.
struct Last(Vec<Totals>);

impl Observer for Last {
    fn second(&mut self, _: &Second, totals: &[Totals]) {
        self.0 = totals.into();
    }
}

#[test]
fn populations_that_share_a_name_add_up_and_each_name_judges_its_statuses() {
    let line = "client --dev null --local 198.18.0.1 --to 198.19.0.1:80 --workload http";
    let mut scenario = freshet_scenario::scenario_from_args(line.split(' ')).unwrap();
    let named = |name: &str, expected: &[u16]| Named {
        name: name.into(),
        expect_status: expected.into(),
    };
    scenario.populations.push(scenario.populations[0].clone());
    scenario.populations[0].workload.named = vec![named("gone", &[404]), named("home", &[])];
    scenario.populations[1].workload.named = vec![named("home", &[])];
    let mut all = [2, 1].map(|names| PopulationMeasurements::reserved(names).unwrap());
    let mut sampler = RequestSampler::new(all.iter().enumerate());
    let mut after = |places: &[Place], micros| {
        for &(index, place) in places {
            let request = &mut all[index].requests[place];
            request.transactions += 1;
            request.statuses[404] += 1;
            request.latency.record(micros);
        }
        sampler.step(all.iter().enumerate(), false);
        Sample {
            requests: sampler.take(),
            statuses: vec![((0, 100), 1), ((0, 404), 2)],
            ..sample(Role::Client, Phase::Sustain, 0)
        }
    };
    let (mut seconds, mut last) = (Seconds::new(&scenario), Last(Vec::new()));
    seconds.add(0, after(&[(0, 0), (0, 1), (1, 0)], 900), &mut last);
    let series = seconds.finish(&[after(&[(1, 0)], 30)], Duration::from_secs(2), &mut last);

    let requests = |second: usize| &series[second].leading().unwrap().requests;
    for (second, names, count, longest) in [(0, 2, 2, 900), (1, 1, 1, 30)] {
        let home = &requests(second)["home"];
        let latency = home.latency_us.unwrap();
        assert_eq!(requests(second).len(), names);
        assert_eq!(
            (home.transactions, home.http_statuses["404"]),
            (count, count)
        );
        assert_eq!((latency.count, latency.max), (count, longest));
    }
    let totals = &last.0[0];
    let responses = |expected, unexpected| Responses {
        expected,
        unexpected,
    };
    let statuses = [
        ((0, 100), responses(1, 0)),
        ((0, 404), responses(1, 1)),
        ((1, 404), responses(0, 2)),
    ];
    assert_eq!(totals.statuses, statuses.into());
    assert_eq!(totals.requests["home"].latency.sum, 1830);
}

#[test]
fn a_record_has_only_the_alerts_of_its_own_second() {
    let line = "client --dev null --local 198.18.0.1 --to 198.19.0.1:443";
    let scenario = freshet_scenario::scenario_from_args(line.split(' ')).unwrap();
    let after = |alerts: &[(&str, u64)]| {
        let counts = freshet_stats::TlsCounts {
            alerts_sent: alerts.iter().map(|it| (it.0.into(), it.1)).collect(),
            ..Default::default()
        };
        Sample {
            tls: vec![(0, counts)],
            ..sample(Role::Client, Phase::Sustain, 0)
        }
    };
    let (mut seconds, mut last) = (Seconds::new(&scenario), Last(Vec::new()));
    seconds.add(0, after(&[("a", 2), ("b", 1)]), &mut last);
    let end = after(&[("a", 5), ("b", 1)]);
    let series = seconds.finish(&[end], Duration::from_secs(2), &mut last);
    let sent = |second: usize| &series[second].leading().unwrap().tls.alerts_sent;
    assert_eq!(*sent(0), [("a".into(), 2), ("b".into(), 1)].into());
    assert_eq!(*sent(1), [("a".into(), 3)].into());
    assert_eq!(last.0[0].all_tls().alerts_sent["a"], 5);
}
