//! Files that are written while a run lasts: bad paths, slow readers and full disks.

use std::fs;
use std::io::{PipeReader, PipeWriter, Read, Write};
use std::process::{Command, Stdio};

use serde_json::Value;

use crate::{Ended, assert_has, freshet, result, run, when_written};

const FLAGS: [&str; 3] = ["--json-lines", "--pcap", "--trace"];
const STEADY: &str = "loopback --workload rr --requests 1 --rate 100 --duration 1500ms";

/// A pipe that has no room.
fn full_pipe() -> (PipeReader, PipeWriter) {
    let (reader, mut writer) = std::io::pipe().unwrap();
    let room = rustix::pipe::fcntl_setpipe_size(&writer, 1).unwrap();
    writer.write_all(&vec![b'\n'; room]).unwrap();
    (reader, writer)
}

/// [`STEADY`] ran its course. A worker that waited for a file would have opened next to nothing.
#[track_caller]
fn assert_undisturbed(result: &Value) {
    assert_eq!(result["sustain"]["seconds"], 1.5);
    assert!(result["totals"]["transactions"].as_u64() > Some(75));
}

#[test]
fn a_bad_path_or_flag_is_refused_before_any_file_is_emptied() {
    let folder = tempfile::tempdir().unwrap();
    let kept = folder.path().join("kept");
    fs::write(&kept, "precious").unwrap();
    let kept = kept.to_str().unwrap();
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = format!("--metrics {}", taken.local_addr().unwrap());
    for (flags, complaint) in [
        ("--pcap nowhere/x", "--pcap nowhere/x: cannot write"),
        ("--trace src", "--trace src: cannot write"),
        (&format!("--pcap {kept}"), "go to the same place"),
        (&format!("--json {kept}"), "go to the same place"),
        (&format!("--file {kept}"), "reads that file"),
        ("--json - --pcap -", "go to the same place"),
        ("--pcap-limit 1M", "--pcap <FILE>"),
        ("--pcap - --pcap-limit 1", "the least is 1,000"),
        ("--pcap - --pcap-filter tcp", "ADDRS:PORTS"),
        ("--trace - --trace-events 1M", "lower --trace-connections"),
        ("--metrics 9464", "an IP address and a port"),
        (&taken, "cannot listen there"),
    ] {
        let ended = run(&format!("sim --json-lines {kept} {flags}"), 2);
        assert_has(&ended.stderr, complaint);
        assert_eq!(fs::read_to_string(kept).unwrap(), "precious");
    }
    let server = "server --dev null --listen 198.19.0.1:80 --duration 1s";
    let ended = run(&format!("{server} --pcap - --pcap-side client"), 2);
    assert_has(&ended.stderr, "this run has no client");
}

#[test]
fn a_full_disk_leaves_the_run_and_its_result_whole_and_gives_status_3() {
    let flags = FLAGS.map(|flag| format!("{flag} /dev/full")).join(" ");
    let result = result(&format!("{STEADY} {flags}"), 3);
    assert_undisturbed(&result);
    let notes = result["notes"].to_string();
    let totals = ["packets_sent", "packets_received"].map(|key| &result["totals"][key]);
    let frames: u64 = totals.into_iter().flat_map(Value::as_u64).sum();
    for note in [
        "--json-lines /dev/full lacks 2 of 2 records: writing failed: No space left",
        &format!("--pcap /dev/full lacks {frames} of {frames} frames: writing failed"),
        "--trace /dev/full lacks 8 of 8 connections: writing failed",
    ] {
        assert_has(&notes, note);
    }
}

#[test]
fn a_file_that_fills_up_is_cut_back_to_whole_records() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut command = Command::new("prlimit");
    command.args(["--fsize=10000", env!("CARGO_BIN_EXE_freshet")]);
    command.args("sim --workload rr --think 1s --duration 20s --json-lines".split(' '));
    let ended = Ended::from(command.arg(file.path()).output().unwrap()).with_status(3);
    let text = fs::read_to_string(file.path()).unwrap();
    let records = text.lines().map(serde_json::from_str::<Value>);
    let whole = records.map(Result::unwrap).count();
    assert!(whole > 0);
    assert_has(
        &ended.stderr,
        &format!("lacks {} of 21 records", 21 - whole),
    );
}

#[test]
fn a_reader_that_never_reads_keeps_no_run_from_ending() {
    let sim = "sim --workload rr --requests 1 --rate 100 --duration 1500ms";
    let runs = [
        (STEADY, "--json-lines"),
        (STEADY, "--pcap"),
        (sim, "--pcap"),
    ];
    let runs = runs.map(|(args, flag)| {
        let (reader, writer) = full_pipe();
        let mut command = freshet(&format!("{args} {flag} - --json /dev/stderr"));
        let command = command.stdout(writer).stderr(Stdio::piped());
        (reader, flag, command.spawn().unwrap())
    });
    for (_reader, flag, child) in runs {
        let text = Ended::from(child.wait_with_output().unwrap())
            .with_status(0)
            .stderr;
        let mut values = serde_json::Deserializer::from_str(&text[text.find('{').unwrap()..]);
        let result: Value = serde::Deserialize::deserialize(&mut values).unwrap();
        assert_undisturbed(&result);
        let notes = result["notes"].to_string();
        assert_has(&notes, &format!("{flag} - lacks"));
        assert_has(&notes, "its reader did not keep up");
    }
}

#[test]
fn a_capture_whose_queue_is_full_stalls_no_worker() {
    let (_reader, writer) = full_pipe();
    let file = tempfile::NamedTempFile::new().unwrap();
    // Twice what the queue holds.
    let mut command = freshet("loopback --bytes 32MiB --mtu 9000 --pcap - --json");
    let output = command.arg(file.path()).stdout(writer).output().unwrap();
    assert_has(&Ended::from(output).with_status(0).stderr, "--pcap - lacks");
    assert_eq!(when_written(file.path())["totals"]["bytes_acked"], 32 << 20);
}

#[test]
fn with_the_texts_pipe_full_the_run_ends_and_only_the_summary_waits() {
    let (mut reader, writer) = full_pipe();
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut command = freshet(&format!("{STEADY} --json"));
    let mut child = command.arg(file.path()).stdout(writer).spawn().unwrap();
    drop(command);
    assert_undisturbed(&when_written(file.path()));
    let mut text = String::new();
    reader.read_to_string(&mut text).unwrap();
    assert_has(&text, "1s sustain");
    assert_has(&text, "Finished in");
    assert!(child.wait().unwrap().success());
}

#[test]
fn the_simulator_waits_for_a_reader_that_is_only_slow() {
    // More records than the queue holds.
    let mut command = freshet("sim --workload rr --think 1h --duration 4300s --json-lines -");
    let command = command.stdout(Stdio::piped()).stderr(Stdio::null());
    let child = command.spawn().unwrap();
    std::thread::sleep(std::time::Duration::from_secs(1));
    let ended = Ended::from(child.wait_with_output().unwrap()).with_status(0);
    assert_eq!(ended.stdout.lines().count(), 4301);
}

#[test]
fn a_reader_that_leaves_is_no_error() {
    for flag in FLAGS {
        let (_, closed) = std::io::pipe().unwrap();
        let mut command = freshet(&format!("sim --bytes 1k {flag} -"));
        let ended = Ended::from(command.stdout(closed).output().unwrap()).with_status(0);
        assert_has(&ended.stderr, "its reader left");
    }
}
