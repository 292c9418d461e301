//! The whole engine's time for each packet: building it, passing it through a DPDK ring, and taking
//! it in at the other end.
//!
//! With `FRESHET_COUNT=NAME` it instead passes a fixed number of packets of that case through
//! `counted`, for callgrind to count, and prints the number.

mod support;

use std::time::Instant;

use criterion::{Criterion, SamplingMode};
use support::{Pair, Rig, scenario};

const RR: &str = "--workload rr --request-size 1 --response-size 1";

fn cases() -> Vec<(String, String)> {
    let mut cases = Vec::new();
    for flows in ["1k", "10k", "1M", "10M"] {
        cases.push((format!("bulk/{flows}"), format!("--connections {flows}")));
        cases.push((format!("rr/{flows}"), format!("{RR} --connections {flows}")));
    }
    let connect = format!("{RR} --connections 128 --requests 1");
    let http = |size| format!("--workload http --connections 128 --response-size {size}");
    cases.extend([
        ("connect/time-wait".into(), connect.clone()),
        (
            "connect/no-wait".into(),
            connect + " --set tcp.time_wait=0s",
        ),
        ("http/small".into(), http("1")),
        ("http/1MB".into(), http("1M")),
        (
            "http/targets".into(),
            http("1 --to 198.19.0.1-198.19.0.16:80"),
        ),
    ]);
    cases
}

/// Past the first rounds, in which windows are still opening.
fn warm(rig: &mut Rig, flags: &str) -> Pair {
    let scenario = scenario(flags);
    let mut pair = rig.start(&scenario);
    pair.pass(400_000 + 2 * scenario.load.connections.unwrap_or(0));
    pair
}

#[inline(never)]
fn counted(pair: &mut Pair) {
    println!("{}", pair.pass(200_000));
}

fn main() {
    let mut rig = Rig::open(&scenario(""));
    if let Ok(name) = std::env::var("FRESHET_COUNT") {
        let case = cases().into_iter().find(|case| case.0 == name);
        return counted(&mut warm(&mut rig, &case.expect("a case has that name").1));
    }
    let mut criterion = Criterion::default().sample_size(20).configure_from_args();
    let mut group = criterion.benchmark_group("engine");
    group.sampling_mode(SamplingMode::Flat);
    for (name, flags) in cases() {
        let mut pair = None;
        group.bench_function(name, |bencher| {
            let pair = pair.get_or_insert_with(|| warm(&mut rig, &flags));
            bencher.iter_custom(|packets| {
                let start = Instant::now();
                let passed = pair.pass(packets);
                start.elapsed().mul_f64(packets as f64 / passed as f64)
            });
        });
    }
    group.finish();
}
