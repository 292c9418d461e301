//! The `freshet` command as a user meets it. Traffic stays in the simulator and on DPDK's rings.

mod compatibility;
mod connections;
mod control;
mod conversations;
mod doctor;
mod examples;
mod folder;
mod limits;
mod merging;
mod output;
mod regressions;
mod replay;
mod request_rate;
mod results;
mod rfc9411;
mod saved;
mod search;
mod series;
mod shards;
mod signals;
mod steps;
mod streams;
mod terminal;
mod tls_input;
mod tls_results;
mod traces;
mod udp;
mod usage;
mod verdicts;

use std::path::Path;
use std::process::{Command, Output};
use std::time::{Duration, Instant};

use serde_json::Value;

/// The command with these arguments, which hold no spaces, run from the repository's root.
fn freshet(args: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_freshet"));
    command.args(args.split_whitespace());
    command.current_dir(env!("CARGO_MANIFEST_DIR"));
    command
}

struct Ended {
    status: Option<i32>,
    stdout: String,
    stderr: String,
}

impl From<Output> for Ended {
    fn from(output: Output) -> Self {
        Self {
            status: output.status.code(),
            stdout: String::from_utf8(output.stdout).unwrap(),
            stderr: String::from_utf8(output.stderr).unwrap(),
        }
    }
}

impl Ended {
    #[track_caller]
    fn with_status(self, status: i32) -> Self {
        let (stderr, stdout) = (&self.stderr, &self.stdout);
        assert_eq!(self.status, Some(status), "{stderr}{stdout:.2000}");
        self
    }

    #[track_caller]
    fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).expect(&self.stderr)
    }
}

#[track_caller]
fn run(args: &str, status: i32) -> Ended {
    Ended::from(freshet(args).output().unwrap()).with_status(status)
}

#[track_caller]
fn result(args: &str, status: i32) -> Value {
    run(&format!("{args} --json -"), status).json()
}

/// The result, and the JSON lines in the file that `flag` names.
#[track_caller]
fn run_with_lines(args: &str, flag: &str) -> (Value, Vec<Value>) {
    let file = tempfile::NamedTempFile::new().unwrap();
    let result = result(&format!("{args} {flag} {}", file.path().display()), 0);
    let text = std::fs::read_to_string(file.path()).unwrap();
    let lines = text.lines().map(|line| serde_json::from_str(line).unwrap());
    (result, lines.collect())
}

/// Waits for a result to be written.
#[track_caller]
fn when_written(path: &Path) -> Value {
    let began = Instant::now();
    loop {
        match serde_json::from_slice(&std::fs::read(path).unwrap()) {
            Ok(result) => return result,
            Err(error) => assert!(began.elapsed().as_secs() < 60, "{error}"),
        }
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
fn assert_has(text: &str, wanted: &str) {
    let words: Vec<&str> = text.split_whitespace().collect();
    assert!(
        words.join(" ").contains(wanted),
        "no `{wanted}` in:\n{text}"
    );
}
