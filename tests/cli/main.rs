//! The `freshet` command as a user meets it. Traffic stays in the simulator and on DPDK's rings.

mod doctor;
mod examples;
mod folder;
mod merging;
mod output;
mod results;
mod saved;
mod search;
mod shards;
mod signals;
mod usage;

use std::process::{Command, Output};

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

#[track_caller]
fn assert_has(text: &str, wanted: &str) {
    let words: Vec<&str> = text.split_whitespace().collect();
    assert!(
        words.join(" ").contains(wanted),
        "no `{wanted}` in:\n{text}"
    );
}
