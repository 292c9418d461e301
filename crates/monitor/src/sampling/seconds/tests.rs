use super::*;

fn sample(role: Role, phase: Phase, established: u64) -> Sample {
    Sample {
        role,
        phase,
        established,
        counters: Default::default(),
        drops: Default::default(),
        populations: Vec::new(),
        statuses: Vec::new(),
        latencies: Vec::new(),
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
