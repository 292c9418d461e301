//! What a run takes follows its load, however many populations share it.

use freshet_base::stats::Distribution;
use freshet_engine::Plan;

use crate::harness::{Sim, sim_file};

const MEBIBYTE: u64 = 1 << 20;

/// 1,000 connections per second in all, of one transaction each.
fn shared_by(clients: usize, phases: &str) -> Sim {
    let client = |n| {
        format!(
            "{{ name = 'p{n}', device = 'c', local = '198.18.{n}.0/25', to = '198.19.0.1:80' }},"
        )
    };
    sim_file(&format!(
        "load.rate = '1k'
         phases = {{ {phases} }}
         workload = {{ kind = 'rr', requests = 1 }}
         device = [{{ name = 'c', dev = 'loopback' }}, {{ name = 's', dev = 'loopback' }}]
         population = [{} {{ name = 'server', device = 's', listen = '198.19.0.1:80' }}]",
        String::from_iter((0..clients).map(client))
    ))
}

#[test]
fn the_tables_of_254_populations_are_about_those_of_one() {
    for duration in ["10s", "10m", "24h"] {
        let phases = format!("duration = '{duration}'");
        let [one, many] = [1, 254].map(|count| {
            let plan = Plan::new(&shared_by(count, &phases).scenario).unwrap();
            plan.memory().at_start
        });
        assert!(many < one + one / 20 + 16 * MEBIBYTE, "{many} and {one}");
    }
}

#[test]
fn each_of_254_populations_keeps_its_rate_and_its_latencies_in_a_few_pages() {
    let ran = shared_by(254, "ramp_up = '500ms', duration = '2540ms'").run();
    assert_eq!(ran.client.sustain.counters.connections_opened, 2540);
    assert_eq!(ran.client.held_back.total(), 0);
    for population in ran.client.populations.values() {
        assert_eq!(population.latency.connect.count(), 10);
        assert!(population.memory(Distribution::memory) < 20_000);
    }
}

#[test]
fn the_seconds_have_each_latency_of_every_population_once() {
    let scenario = shared_by(20, "duration = '3s'").scenario;
    let mut quiet = |_: &freshet_stats::Progress| {};
    let outcome = freshet_sim::run(&scenario, &0.into(), &mut quiet).unwrap();
    let sides = outcome.series.iter().filter_map(|it| it.client.as_ref());
    let counts = sides.filter_map(|it| Some(it.latency_us.get("transaction")?.count));
    assert_eq!(Vec::from_iter(counts), [1000; 3]);
}

#[test]
fn a_light_population_has_room_for_all_that_it_opens_to_a_silent_peer() {
    let mut run = shared_by(254, "duration = '62s', ramp_down = '0s'");
    run.scenario.load.arrivals = freshet_scenario::Arrivals::Poisson;
    let (ran, _) = run.record_with(|_, _| crate::harness::Action::Drop);
    assert_eq!(ran.client.held_back.total(), 0);
    assert_eq!(
        ran.totals().connections_opened,
        ran.client.connections_scheduled
    );
}
