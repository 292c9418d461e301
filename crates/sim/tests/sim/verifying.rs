//! `--verify` has a session read each byte that it would have recognised or only counted. It changes
//! nothing else.

use std::time::Duration;

use freshet_scenario::Role;
use freshet_sim::{Injection, Tap};

use crate::harness::{MICROSECOND, sim};

#[derive(Default)]
struct Frames(Vec<(Duration, Role, Vec<u8>)>);

impl Tap for Frames {
    fn sent(&mut self, at: Duration, from: Role, frame: &mut [u8]) -> bool {
        self.0.push((at, from, frame.to_vec()));
        true
    }

    fn inject(&mut self) -> Option<Injection> {
        None
    }
}

#[test]
fn verifying_changes_no_frame_and_no_measurement() {
    let workloads = [
        "rr --request-size 1 --response-size 1",
        "rr --request-size 1448 --response-size 1449",
        "rr --requests 7 --think 3ms",
        "http --response-size 100 --requests 5",
        "http --response-size 100 --requests 2",
        "http --method HEAD",
        "http --response-size 20k",
        "rr --requests 1 --rate 20",
        "rr --requests 1 --rate 20 --close-by client --set tcp.time_wait=0s",
        "rr --requests 2 --rate 20 --think 1s --set tcp.keepalive=1s",
        "rr --requests 1 --rate 20 --close-with rst --set tcp.delayed_ack=off",
        "bulk --bytes 2k --rate 20",
        "bulk --bytes 1k --rate 20 --reverse",
    ];
    let links = ["delay=1ms", "delay=1ms,loss=3%", "delay=300ms,loss=10%"];
    for (workload, link) in workloads.iter().flat_map(|it| links.map(|link| (it, link))) {
        let is_slow = link.contains("300ms") && !workload.contains("--rate");
        let seconds = if is_slow { 200 } else { 3 };
        let flags = format!("--workload {workload} --impair {link} --duration {seconds}s");
        assert_same_both_ways(&flags, Duration::ZERO);
    }
}

#[test]
fn verifying_changes_nothing_when_segments_arrive_in_runs() {
    let workloads = [
        "bulk --bytes 300k",
        "bulk --bytes 300k --tcp rfc6298 --set tcp.timestamps=on",
        "bulk --bytes 300k --set tcp.delayed_ack=off --set tcp.keepalive=1s",
        "rr --requests 4 --request-size 28960 --response-size 28961",
        "rr --requests 9 --request-size 1:1,30k:1 --response-size 10k:1,70k:1",
        "http --requests 4 --request-size 40k --response-size 100k",
    ];
    let faults = ["", ",loss=1%", ",corrupt=1%,duplicate=1%", ",reorder=2%"];
    for (workload, fault) in workloads
        .iter()
        .flat_map(|it| faults.map(|fault| (it, fault)))
    {
        let flags = format!("--workload {workload} --total 1 --impair delay=1ms{fault}");
        assert_same_both_ways(&flags, 500 * MICROSECOND);
    }
}

/// Frames arrive in bursts that are `gather` apart.
fn assert_same_both_ways(flags: &str, gather: Duration) {
    let [plain, verified] = ["", "--verify"].map(|verify| {
        let mut frames = Frames::default();
        let run = sim(&format!("{flags} {verify}")).with(|it| it.gather = gather);
        let ran = run.run_tapped(&mut frames);
        (frames.0, ran)
    });
    assert!(plain.0.len() > 50);
    let mut pairs = plain.0.iter().zip(&verified.0);
    assert_eq!(pairs.find(|(plain, verified)| plain != verified), None);
    assert!(plain == verified, "the results differ");
}
