//! A running worker never calls the allocator, on real DPDK rings, whatever it meets.

#[path = "../benches/support/mod.rs"]
mod support;

use freshet_replay::Side;
use freshet_replay::testing::{Conversation, write_pcap};
use support::{Rig, scenario};

const FAULTS: &str = "--impair loss=2%,reorder=2%,duplicate=1%,corrupt=1%,delay=200us";

const SCRIPT: &str = "data = 'users.csv'
    steps = [
      { server = '220 ${local} ${connection};', expect = '220' },
      { repeat = 3, steps = [
        { client = ['${data.name},${request} ${random} ${remote};', { size = '2k' }], name = 'a' },
        { server = [{ echo = '0-1' }, { file = 'users.csv' }, '.'], until = '.' },
        { wait = '100us-1ms' },
      ] },
    ]";
const LISTS: &str = "data = 'users.csv'
    request = [
      { path = '/a/${data.name}', headers = ['X-Id: ${random}'], weight = 3 },
      { path = '/b', method = 'HEAD' },
      { path = '/c', body = '${connection}' },
    ]
    route = [{ path = '/a', body = '${request}' }, { path = '/b', size = '3k' }]";

/// Flags for workloads that are read from files, which it writes in `folder`.
fn conversations(folder: &std::path::Path) -> [String; 3] {
    let write = |name, bytes: &[u8]| {
        std::fs::write(folder.join(name), bytes).unwrap();
        folder.join(name).display().to_string()
    };
    let sessions = (1..6).map(|number| {
        Conversation::tcp(
            ([192, 0, 2, 1], number).into(),
            ([192, 0, 2, 2], 80 + number % 2).into(),
        )
        .say(Side::Client, number.to_string())
        .say(Side::Server, vec![7; 1000 * usize::from(number)])
    });
    let mut capture = Vec::new();
    write_pcap(&mut capture, sessions).unwrap();
    write("users.csv", b"name\nann\nbo b\n");
    [
        format!(
            "--script {} --filler random",
            write("script", SCRIPT.as_bytes())
        ),
        format!("--script {} --requests 9", write("lists", LISTS.as_bytes())),
        format!("--replay {} --verify", write("capture", &capture)),
    ]
    .map(|flags| format!("--connections 200 {flags}"))
}

#[test]
fn no_packet_causes_an_allocation() {
    let mut rig = Rig::open(&scenario(FAULTS));
    let workloads = [
        "--connections 500",
        "--connections 50 --bytes 100k --verify --tcp rfc6298 --set tcp.sack=false",
        "--workload rr --connections 500 --requests 1 --response-size 1:9,20k:1",
        "--workload rr --rate 200k --arrivals poisson --requests 3 --think 1ms",
        "--workload http --connections 200 --requests 5 --response-size 30k --verify \
         --bandwidth 10G --local 2001:2::1 --to [2001:2::2]:80",
        "--workload http --connections 200 --requests 5 --to 198.19.0.8-198.19.0.11:79-81",
    ];
    let folder = tempfile::tempdir().unwrap();
    let conversations = conversations(folder.path());
    let tls = "--workload http --connections 4 --response-size 100:3,30k:1 --verify --tls";
    let slower = conversations.iter().map(String::as_str).chain([tls]);
    for (workload, frames) in workloads
        .map(|it| (it, 100_000))
        .into_iter()
        .chain(slower.map(|it| (it, 30_000)))
    {
        for faults in ["", FAULTS] {
            let mut pair = rig.start(&scenario(&format!("{workload} {faults}")));
            let calls = allocation_counter::measure(|| _ = pair.pass(frames));
            assert_eq!(calls.count_total, 0, "{workload} {faults}");
            let sent = pair.workers[0].snapshot().counters;
            assert!(sent.bytes_acked > 0);
            let troubles = sent.retransmits + sent.duplicate_segments;
            assert_eq!(troubles > 0, !faults.is_empty(), "{workload} {faults}");
        }
    }
}

/// The pools are reserved whole, so this counts them as full.
#[test]
fn a_run_allocates_no_more_than_its_plan_gives_as_the_most() {
    for load in [
        "--connections 1",
        "--workload http --rate 200 --response-size 1k:9,50k:1 --requests 2 --cores 0,1",
        "--workload rr --connections 30k --think 1s --set device.server.room=1M",
    ] {
        let link = "--impair loss=10%,delay=1ms --duration 1s --ramp-down 0s --seed 1";
        let line = format!("sim {load} {link}");
        let scenario = freshet_scenario::scenario_from_args(line.split(' ')).unwrap();
        let most = freshet_engine::Plan::new(&scenario)
            .unwrap()
            .memory()
            .at_most;
        let mut quiet = |_: &freshet_stats::Progress| {};
        let run = || _ = freshet_sim::run(&scenario, &0.into(), &mut quiet).unwrap();
        let peak = allocation_counter::measure(run).bytes_max;
        assert!(
            peak <= most && peak > most / 10 * 8,
            "{load}: {peak} of {most}"
        );
    }
}
