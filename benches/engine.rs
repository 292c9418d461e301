//! The whole engine's time for each packet: building it, passing it through a DPDK ring, and taking
//! it in at the other end. Beside that, a client worker's time to find each of its own tuples.
//!
//! With `FRESHET_COUNT=NAME` it instead does a fixed amount of that case's work inside `counted`,
//! for callgrind to count. It prints how many packets or tuples that was, and how many transactions.

mod loss;
mod support;

use std::hint::black_box;
use std::sync::Arc;
use std::time::Instant;

use criterion::{Criterion, SamplingMode};
use freshet_engine::{Rss, Steering, tuples_of_worker};
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use support::{Pair, Rig, scenario};

const RR: &str = "--workload rr --request-size 1 --response-size 1";
const IPV6: &str = "--to [2001:2::1]:80";
const TARGETS: &str = "--to 198.19.0.1-198.19.0.16:80";

/// Settings to count beside the default. The bandwidth is far above what is used.
const VARIANTS: [(&str, &str); 10] = [
    ("ipv6", IPV6),
    ("vlan", "--vlan 7"),
    ("vxlan", "--tunnel kind=vxlan"),
    ("gtpu", "--tunnel kind=gtpu"),
    ("host-macs", "--macs per_address"),
    ("rfc6298", "--tcp rfc6298"),
    ("rfc9411", "--tcp rfc9411"),
    ("bandwidth", "--bandwidth 10G"),
    ("linux", "--tcp linux"),
    ("bbr", "--set tcp.congestion=bbr"),
];

#[derive(Clone, Copy)]
enum Kind {
    Packets,
    /// Packets of flows that have all recovered from a loss.
    PacketsAfterLoss,
    /// The tuples of one of this many workers, with RSS.
    Tuples(usize),
}

struct Case {
    name: String,
    kind: Kind,
    flags: String,
}

fn cases() -> Vec<Case> {
    use Kind::{Packets, PacketsAfterLoss, Tuples};
    let mut cases = Vec::new();
    let mut add = |name: &str, kind, flags: &str| {
        let (name, flags) = (name.into(), flags.into());
        cases.push(Case { name, kind, flags });
    };
    let flags = format!("{RR} --connections 1k --request-rate 1G");
    add("rr/request-rate", Packets, &flags);
    for flows in ["1k", "10k", "1M", "10M"] {
        let flags = format!("--connections {flows}");
        add(&format!("bulk/{flows}"), Packets, &flags);
        add(&format!("rr/{flows}"), Packets, &format!("{RR} {flags}"));
    }
    let rr = format!("{RR} --connections 1k");
    let connect = format!("{RR} --connections 128 --requests 1");
    let no_wait = format!("{connect} --set tcp.time_wait=0s");
    add("rr/after-loss", PacketsAfterLoss, &rr);
    add("rr/held-back", Packets, &format!("{rr} --bandwidth 60M"));
    add("connect/time-wait", Packets, &connect);
    add("connect/no-wait", Packets, &no_wait);
    for (variant, flags) in VARIANTS {
        for (family, default) in [("rr", &rr), ("connect", &no_wait)] {
            let name = format!("{family}/{variant}");
            add(&name, Packets, &format!("{default} {flags}"));
        }
    }
    let http = |size| format!("--workload http --connections 128 --response-size {size}");
    for (name, size) in [
        ("small", "1"),
        ("1kB", "1k"),
        ("16kB", "16k"),
        ("1MB", "1M"),
    ] {
        add(&format!("http/{name}"), Packets, &http(size));
    }
    for (name, size) in [("small", "1"), ("1MB", "1M")] {
        add(
            &format!("tls/{name}"),
            Packets,
            &format!("{} --tls", http(size)),
        );
    }
    add("http/targets", Packets, &format!("{} {TARGETS}", http("1")));
    let script = |name| {
        format!(
            "--script {}/benches/scripts/{name}.toml",
            env!("CARGO_MANIFEST_DIR")
        )
    };
    add(
        "rr/script",
        Packets,
        &format!("{} --connections 1k", script("rr")),
    );
    add(
        "http/list",
        Packets,
        &format!("{} {}", http("1"), script("list")),
    );
    add("udp/rr", Packets, &format!("{rr} --udp"));
    add(
        "udp/stream",
        Packets,
        "--udp --datagram-size 18 --connections 100",
    );
    let sources = "--local 198.18.0.1-198.18.0.200";
    let wide = format!("{sources} {TARGETS}");
    // Twelve do not divide the RSS table, so it does not repeat, and their lists are the longest.
    for workers in [1, 4, 12, 16] {
        for (ranges, flags) in [("", ""), ("-ipv6", IPV6), ("-wide", &wide)] {
            add(&format!("tuples/{workers}{ranges}"), Tuples(workers), flags);
        }
    }
    cases
}

/// A case that is ready to be measured.
trait Work {
    /// Does at least `amount` packets or tuples. Returns how many it did.
    fn run(&mut self, amount: u64) -> u64;

    /// All that have been completed so far.
    fn transactions(&self) -> u64 {
        0
    }

    /// Segments sent again, and connections that have failed.
    fn mishaps(&self) -> u64 {
        0
    }
}

impl Work for Pair {
    fn run(&mut self, packets: u64) -> u64 {
        self.pass(packets)
    }

    fn transactions(&self) -> u64 {
        self.workers[0].snapshot().counters.transactions
    }

    fn mishaps(&self) -> u64 {
        let sides = self.workers.iter().map(|it| it.snapshot().counters);
        sides.map(|it| it.retransmits + it.connections_failed).sum()
    }
}

struct Finding<I>(I);

impl<I: Iterator> Work for Finding<I> {
    fn run(&mut self, tuples: u64) -> u64 {
        for _ in 0..tuples {
            black_box(&self.0.next().expect("the worker owns tuples"));
        }
        tuples
    }
}

/// A NIC with a random key and a table of the usual size.
fn rss(workers: usize) -> Steering {
    let key: [u8; 40] = Xoshiro256PlusPlus::seed_from_u64(1).random();
    let table: Vec<_> = (0..512).map(|entry| (entry % workers) as u16).collect();
    let rss = Rss::new(&key, &table, workers).expect("the table names every worker");
    Steering::Rss(Arc::new(rss))
}

fn prepare(rig: &mut Rig, case: &Case) -> Box<dyn Work> {
    let scenario = scenario(&case.flags);
    if let Kind::Tuples(workers) = case.kind {
        let client = scenario.populations.iter().find(|it| it.remote.is_some());
        let client = client.expect("a loopback has a client");
        let (local, remote) = (
            &client.local,
            client.remote.as_ref().expect("it has targets"),
        );
        let tuples = tuples_of_worker(local, remote, &rss(workers), workers, 0);
        return Box::new(Finding(tuples));
    }
    let flows = scenario.load.connections.unwrap_or(0);
    let mut pair = rig.start(&scenario);
    if let Kind::PacketsAfterLoss = case.kind {
        loss::strike_every_flow(&mut pair, flows);
    }
    // Past the first rounds, in which windows are still opening.
    pair.pass(400_000 + 2 * flows);
    Box::new(pair)
}

#[inline(never)]
fn counted(work: &mut dyn Work) -> u64 {
    black_box(work.run(200_000))
}

fn count(work: &mut dyn Work) {
    let (transactions, mishaps) = (work.transactions(), work.mishaps());
    let amount = counted(work);
    assert_eq!(work.mishaps(), mishaps, "the counted stretch had a loss");
    println!("{amount} {}", work.transactions() - transactions);
}

fn main() {
    let mut rig = Rig::open(&scenario(""));
    if let Ok(name) = std::env::var("FRESHET_COUNT") {
        let case = cases().into_iter().find(|case| case.name == name);
        return count(&mut *prepare(
            &mut rig,
            &case.expect("a case has that name"),
        ));
    }
    let mut criterion = Criterion::default().sample_size(20).configure_from_args();
    let mut group = criterion.benchmark_group("engine");
    group.sampling_mode(SamplingMode::Flat);
    for case in cases() {
        let mut work = None;
        group.bench_function(&case.name, |bencher| {
            let work = work.get_or_insert_with(|| prepare(&mut rig, &case));
            bencher.iter_custom(|amount| {
                let start = Instant::now();
                let done = work.run(amount);
                start.elapsed().mul_f64(amount as f64 / done as f64)
            });
        });
    }
    group.finish();
}
