//! `--verify` turns off the short paths that read a message, and changes nothing else.

use std::time::Duration;

use freshet::scenario::Role;
use freshet::sim::{Injection, Tap};

use crate::harness::sim;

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
fn the_short_paths_send_the_same_frames_and_measure_the_same_as_the_full_ones() {
    let workloads = [
        "rr --request-size 1 --response-size 1",
        "rr --request-size 1448 --response-size 1449",
        "rr --requests 7 --think 3ms",
        "http --response-size 100 --requests 5",
        "http --response-size 100 --requests 2",
        "http --method HEAD",
        "http --response-size 20k",
    ];
    let links = ["delay=1ms", "delay=1ms,loss=3%", "delay=300ms,loss=10%"];
    for (workload, link) in workloads.iter().flat_map(|it| links.map(|link| (it, link))) {
        let seconds = if link.contains("300ms") { 200 } else { 3 };
        let flags = format!("--workload {workload} --impair {link} --duration {seconds}s");
        let [short, full] = ["", "--verify"].map(|verify| {
            let mut frames = Frames::default();
            let ran = sim(&format!("{flags} {verify}")).run_tapped(&mut frames);
            (frames.0, ran)
        });
        assert!(short.1.totals().transactions > 10);
        let mut pairs = short.0.iter().zip(&full.0);
        assert_eq!(pairs.find(|(short, full)| short != full), None);
        assert!(short == full, "the results differ");
    }
}
