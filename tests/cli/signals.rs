//! Ctrl-C and SIGTERM.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use serde_json::Value;

use crate::folder::Folder;
use crate::output::{every_output, whole_records};
use crate::{Ended, freshet};

/// Sends `signal` each time that a line with the next of `cues` has been printed.
fn interrupt(args: &str, cues: &[&str], signal: &str, status: i32) {
    let mut command = freshet(args);
    let command = command.stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    for cue in cues {
        if lines.any(|line| line.unwrap().contains(cue)) {
            let kill = format!("kill -{signal} {}", child.id());
            Command::new("sh").args(["-c", &kill]).status().unwrap();
        }
    }
    std::thread::spawn(move || lines.count());
    Ended::from(child.wait_with_output().unwrap()).with_status(status);
}

/// The result of an interrupted run, whose every other output is whole and agrees with it.
fn interrupted(args: &str, cues: &[&str], signal: &str) -> Value {
    let folder = Folder::new();
    interrupt(
        &format!("{args} {}", every_output(&folder)),
        cues,
        signal,
        0,
    );
    let result = folder.json("json");
    assert_eq!(result["interrupted"], true);
    let len = |key: &str| result[key].as_array().unwrap().len();
    let total = |key: &str| result["totals"][key].as_u64().unwrap() as usize;
    let [seconds, frames, traces] = whole_records(&folder);
    assert_eq!((seconds, traces), (len("series"), len("traces")));
    // Frames that the link had no room for are captured too.
    assert!(frames >= total("packets_sent") + total("packets_received"));
    assert!(folder.table("csv").len() >= seconds);
    assert!(folder.read("html").trim_end().ends_with("</html>"));
    result
}

#[test]
fn a_signal_closes_the_connections_and_every_output_is_still_written() {
    for signal in ["INT", "TERM"] {
        let args =
            "loopback --workload rr --think 10ms --connections 10 --duration 60s --ramp-down 30s";
        let result = interrupted(args, &["s sustain"], signal);
        assert_eq!(result["totals"]["connections_completed"], 10);
        assert_eq!(result["server"]["totals"]["connections_open"], 0);
    }
}

#[test]
fn a_second_ctrl_c_ends_a_close_that_would_take_long_and_every_output_is_still_written() {
    let args = "loopback --connections 500 --duration 1h --ramp-down 1h \
                --impair rate=100k,queue=10000";
    let result = interrupted(args, &["s sustain", "s ramp-down"], "INT");
    assert!(result["totals"]["connections_open"].as_u64() > Some(0));
}

#[test]
fn an_interrupted_search_keeps_its_trials() {
    let args = "search config/loopback.toml --set phases={duration='1s',ramp_up=0} \
                --set search={vary='rate',min=10,max=1000,settle='60s'} --set load.rate=10";
    let folder = Folder::new();
    let args = format!("{args} --json {}", folder.path("json").display());
    interrupt(&args, &["trial  1"], "INT", 0);
    let result = folder.json("json");
    assert_eq!(result["search"]["ending"], "unfinished");
    assert_eq!(result["search"]["best"], 10);
    assert_eq!(result["trials"].as_array().unwrap().len(), 1);
}

#[test]
fn requests_that_a_second_signal_cuts_off_are_counted_and_fail_a_run_that_did_nothing() {
    let folder = Folder::new();
    let args = "loopback --workload rr --connections 5 --duration 1h --ramp-down 1h \
                --set population.server.workload.request_size=2";
    let args = format!("{args} {}", every_output(&folder));
    interrupt(&args, &["s sustain", "s ramp-down"], "INT", 1);
    let result = folder.json("json");
    assert_eq!(result["totals"]["transactions_unfinished"], 5);
    assert!(result["latency_us"]["transaction"]["min"].as_u64() > Some(1_000_000));
}
