//! `--bandwidth` is kept within 1%, however large the messages and however low the rate.

use freshet_base::stats::Counters;

use crate::harness::{Ran, assert_near, sim};

const TOLERANCE: f64 = 0.005;

fn goodput(ran: &Ran) -> f64 {
    8.0 * ran.per_second(Counters::goodput_bytes)
}

#[test]
fn rare_large_responses_keep_the_bandwidth() {
    let mix = "--workload http --response-size 1k:99,10M:1 --connections 50";
    let ran = sim(&format!("{mix} --bandwidth 100M --duration 60s")).run();
    assert_near(goodput(&ran), 100e6, TOLERANCE);
}

#[test]
fn any_mix_keeps_the_bandwidth_in_either_direction() {
    for workload in ["rr", "http"] {
        for sizes in [
            "--response-size 1k:99,1M:1",
            "--request-size 1k:99,1M:1",
            "--request-size 100:9,300k:1 --response-size 1:3,5k:3,700k:1",
            "--response-size 1M",
            "--response-size 20M",
            "--request-size 20M",
        ] {
            for (seed, rest) in [
                "--connections 1",
                "--connections 50 --ramp-up 1s",
                "--connections 50 --requests 2 --cores 0,1",
            ]
            .into_iter()
            .enumerate()
            {
                let load = format!("--bandwidth 10M --duration 2s --ramp-down 0s --seed {seed}");
                let ran = sim(&format!("--workload {workload} {sizes} {rest} {load}")).run();
                assert_near(goodput(&ran), 10e6, TOLERANCE);
            }
        }
    }
}

#[test]
fn a_long_path_makes_up_the_lulls_between_large_responses() {
    for seed in 1..3 {
        let mix = "--workload http --response-size 100:99,1M:1 --connections 50";
        let load = format!("--bandwidth 10M --duration 60s --impair delay=10ms --seed {seed}");
        assert_near(goodput(&sim(&format!("{mix} {load}")).run()), 10e6, 0.01);
    }
}

#[test]
fn low_rates_are_kept_by_every_workload() {
    for workload in [
        "",
        "--connections 20",
        "--connections 20 --cores 0,1",
        "--reverse",
        "--bytes 100 --connections 2",
        "--ramp-up 1s",
        "--tcp bsd",
        "--impair delay=20ms",
        "--workload rr --response-size 100",
        "--workload rr --request-size 5k",
        "--workload http --connections 5",
        "--workload http --response-size 10k",
    ] {
        for bits in [1e3, 7e3, 100e3, 1e6] {
            let ran = sim(&format!("{workload} --bandwidth {bits} --duration 5s")).run();
            assert_near(goodput(&ran), bits, 0.01);
        }
    }
}

#[test]
fn a_slow_stream_sends_its_share_in_each_second() {
    let (_, packets) = sim("--bandwidth 1k --duration 5s").record();
    for second in 0..5 {
        let sent = packets.iter().filter(|it| it.at.as_secs() == second);
        assert_eq!(sent.map(|it| it.len).sum::<u32>(), 125);
    }
}

#[test]
fn a_response_takes_the_links_time_even_if_the_end_of_a_phase_cuts_it() {
    // 1 MB takes 8.5 ms of the link, and 800 ms of the bandwidth.
    // What is in the transmit ring, up to 3.2 ms, goes on arriving during the wait.
    let flags = "--workload http --response-size 1M --connections 5 --bandwidth 10M";
    for phases in ["--duration 2s", "--ramp-up 1s --duration 2s"] {
        let ran = sim(&format!("{flags} {phases}")).run();
        let micros = ran.client.all.latency.transaction.histogram();
        assert_near(goodput(&ran), 10e6, TOLERANCE);
        assert!(
            micros.min() > 5000 && micros.max() < 9000,
            "{} to {}",
            micros.min(),
            micros.max()
        );
    }
}
