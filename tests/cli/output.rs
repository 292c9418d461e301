//! Where results go.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::folder::Folder;
use crate::{Ended, assert_has, freshet, run};

const TINY: &str = "sim --bytes 1k";
const AT_THE_END: [&str; 3] = ["json", "html", "csv"];
const STREAMS: [&str; 3] = ["json-lines", "pcap", "trace"];

/// Flags that put every output into `folder`, each under its flag's name.
pub fn every_output(folder: &Folder) -> String {
    let flag = |name: &&str| format!("--{name} {}", folder.path(name).display());
    let flags: Vec<_> = AT_THE_END.iter().chain(&STREAMS).map(flag).collect();
    flags.join(" ")
}

/// The records in each of [`STREAMS`], none of which may be torn.
#[track_caller]
pub fn whole_records(folder: &Folder) -> [usize; 3] {
    let lines = |name| {
        let text = folder.read(name);
        assert!(text.is_empty() || text.ends_with('\n'));
        let records = text.lines().map(serde_json::from_str::<Value>);
        records.map(Result::unwrap).count()
    };
    // A block of pcapng has its type and its length first. A packet's type is 6.
    let capture = fs::read(folder.path("pcap")).unwrap();
    let word = |at: usize| u32::from_le_bytes(*capture[at..].first_chunk().unwrap()) as usize;
    let (mut at, mut frames) = (0, 0);
    while at < capture.len() {
        frames += usize::from(word(at) == 6);
        at += word(at + 4).max(1);
    }
    assert_eq!(at, capture.len());
    [lines("json-lines"), frames, lines("trace")]
}

fn write_to(path: &Path) -> Ended {
    let output = freshet(TINY).arg("--json").arg(path).output();
    output.unwrap().into()
}

#[track_caller]
fn assert_is_result(bytes: &[u8]) {
    let result: Value = serde_json::from_slice(bytes).unwrap();
    assert_eq!(result["totals"]["bytes_acked"], 1000);
}

#[test]
fn a_result_replaces_the_file_that_a_link_leads_to_and_leaves_nothing_else() {
    let folder = tempfile::tempdir().unwrap();
    let (link, file) = (folder.path().join("latest"), folder.path().join("result"));
    symlink("result", &link).unwrap();
    for _ in 0..2 {
        write_to(&link).with_status(0);
        assert_is_result(&fs::read(&file).unwrap());
        fs::write(&file, [b' '; 100_000]).unwrap();
    }
    assert!(link.is_symlink());
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 2);
}

#[test]
fn a_path_that_cannot_be_written_is_refused_before_the_run() {
    for path in [
        "no-such-folder/result.json",
        "src",
        "new/",
        "Cargo.toml/result.json",
    ] {
        let ended = write_to(Path::new(path)).with_status(2);
        assert_has(&ended.stderr, &format!("--json {path}: cannot write"));
        assert_eq!(ended.stdout, "");
    }
}

#[test]
fn every_outputs_path_is_checked_before_the_run() {
    for flag in AT_THE_END.iter().chain(&STREAMS) {
        let ended = run(&format!("loopback --duration 1h --{flag} nowhere/x"), 2);
        assert_has(&ended.stderr, &format!("--{flag} nowhere/x: cannot write"));
        assert_eq!(ended.stdout, "");
    }
}

#[test]
fn a_disk_that_fills_leaves_old_results_as_they_were_and_streams_in_whole_records() {
    let folder = Folder::new();
    AT_THE_END.iter().for_each(|name| folder.write(name, "old"));
    let mut command = Command::new("prlimit");
    command.args(["--fsize=100000", env!("CARGO_BIN_EXE_freshet")]);
    command.args("sim --workload rr --think 10s --connections 4 --duration 2000s".split(' '));
    let output = command.args(every_output(&folder).split(' ')).output();
    let ended = Ended::from(output.unwrap()).with_status(3);
    assert_has(&ended.stderr, "the result was not written");
    assert_has(&ended.stdout, "4 completed");
    assert_eq!(AT_THE_END.map(|name| folder.read(name) == "old"), [true; 3]);
    for name in STREAMS {
        assert_has(&ended.stdout, &format!("/{name} lacks"));
    }
    assert!(whole_records(&folder)[..2].iter().all(|&count| count > 0));
    // No draft is left. The folder came with one link.
    assert_eq!(fs::read_dir(folder.path("")).unwrap().count(), 6 + 1);
}

#[test]
fn a_result_never_replaces_an_input() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut command = freshet("sim --file");
    let output = command
        .arg(file.path())
        .arg("--json")
        .arg(file.path())
        .output();
    assert_has(
        &Ended::from(output.unwrap()).with_status(2).stderr,
        "reads that file",
    );
}

#[test]
fn a_result_on_standard_output_moves_the_text_to_standard_error() {
    for path in ["-", "/dev/stdout"] {
        let ended = write_to(Path::new(path)).with_status(0);
        assert_is_result(ended.stdout.as_bytes());
        assert_has(&ended.stderr, "1 opened");
    }
}

#[test]
fn a_result_can_go_to_a_named_pipe() {
    let folder = tempfile::tempdir().unwrap();
    let pipe = folder.path().join("pipe");
    let made = Command::new("mkfifo").arg(&pipe).status();
    assert!(made.unwrap().success());
    let reader = std::thread::spawn({
        let pipe = pipe.clone();
        move || fs::read(pipe).unwrap()
    });
    write_to(&pipe).with_status(0);
    assert_is_result(&reader.join().unwrap());
}

#[test]
fn a_full_disk_gives_status_3_and_the_summary() {
    let ended = run(&format!("{TINY} --json /dev/full"), 3);
    assert_has(&ended.stderr, "the result was not written");
    assert_has(&ended.stdout, "1 completed");
}

#[test]
fn a_closed_pipe_does_not_stop_the_run() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let piped = AT_THE_END.map(|flag| (flag, Path::new("-")));
    for (flag, path) in piped.into_iter().chain([("json", file.path())]) {
        let (_, closed) = std::io::pipe().unwrap();
        let mut command = freshet(TINY);
        command.stderr(closed.try_clone().unwrap()).stdout(closed);
        assert!(
            command
                .arg(format!("--{flag}"))
                .arg(path)
                .status()
                .unwrap()
                .success()
        );
    }
    assert_is_result(&fs::read(file.path()).unwrap());
}

#[test]
fn an_unanswered_arp_still_gives_a_result() {
    // One of DPDK's rings, which hands back what it is sent.
    let client = "client --dev net_ring0 --local 198.18.0.1 --to 198.19.0.1:80";
    let result = crate::result(client, 1);
    assert_eq!(result["passed"], false);
    assert_eq!(result["totals"]["connections_opened"], 0);
    crate::assert_has(result["error"].as_str().unwrap(), "198.19.0.1");
}
