//! Ctrl-C and SIGTERM.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use serde_json::Value;

use crate::{Ended, freshet};

/// Sends `signal` once a line that holds `cue` has been printed, and returns the result.
fn interrupt(args: &str, cue: &str, signal: &str) -> Value {
    let mut command = freshet(&format!("{args} --json -"));
    let command = command.stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let mut lines = BufReader::new(child.stderr.take().unwrap()).lines();
    if lines.any(|line| line.unwrap().contains(cue)) {
        let kill = format!("kill -{signal} {}", child.id());
        Command::new("sh").args(["-c", &kill]).status().unwrap();
    }
    std::thread::spawn(move || lines.count());
    let ended = Ended::from(child.wait_with_output().unwrap());
    ended.with_status(0).json()
}

#[test]
fn a_signal_closes_the_connections_and_the_result_is_still_written() {
    for signal in ["INT", "TERM"] {
        let args =
            "loopback --workload rr --think 10ms --connections 10 --duration 60s --ramp-down 30s";
        let result = interrupt(args, "sustain", signal);
        assert_eq!(result["interrupted"], true);
        assert_eq!(result["totals"]["connections_completed"], 10);
        assert_eq!(result["server"]["totals"]["connections_open"], 0);
    }
}

#[test]
fn an_interrupted_search_keeps_its_trials() {
    let args = "search config/loopback.toml --set phases={duration='1s',ramp_up=0} \
                --set search={vary='rate',min=10,max=1000,settle='60s'} --set load.rate=10";
    let result = interrupt(args, "trial  1", "INT");
    assert_eq!(result["search"]["ending"], "unfinished");
    assert_eq!(result["search"]["best"], 10);
    assert_eq!(result["trials"].as_array().unwrap().len(), 1);
}
