//! `--control` and `freshet control`, with a run on DPDK's rings.

use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant, SystemTime};

use serde_json::{Value, json};

use crate::folder::Folder;
use crate::{Ended, assert_has, freshet};

const OPEN_LOOP: &str = "--workload http --requests 1 --rate 50";

/// A run whose socket is `run.sock`, and whose result will be `result`.
struct Run {
    folder: Folder,
    child: Child,
}

impl Run {
    fn start(flags: &str) -> Self {
        Self::start_in(Folder::new(), flags).in_phase("sustain")
    }

    fn start_in(folder: Folder, flags: &str) -> Self {
        let args = format!("loopback --duration 1m --control run.sock --json result {flags}");
        let mut command = freshet(&args);
        let command = command.current_dir(folder.path("")).stdout(Stdio::null());
        let child = command.stderr(Stdio::piped()).spawn().unwrap();
        Self { folder, child }
    }

    #[track_caller]
    fn in_phase(self, phase: &str) -> Self {
        self.until(|status| status["phase"] == phase);
        self
    }

    /// Returns the first status that `is_done`.
    #[track_caller]
    fn until(&self, is_done: impl Fn(&Value) -> bool) -> Value {
        let began = Instant::now();
        loop {
            let mut command = freshet("control run.sock status");
            let output = command.current_dir(self.folder.path("")).output().unwrap();
            let status = serde_json::from_slice(&output.stdout).unwrap_or_default();
            if is_done(&status) {
                return status;
            }
            assert!(began.elapsed().as_secs() < 30, "stuck at {status}");
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    #[track_caller]
    fn control(&self, args: &str, status: i32) -> Ended {
        self.folder.run(&format!("control run.sock {args}"), status)
    }

    fn connect(&self) -> UnixStream {
        let stream = UnixStream::connect(self.folder.path("run.sock")).unwrap();
        (stream.set_read_timeout(Some(Duration::from_secs(30)))).unwrap();
        stream
    }

    fn ask(&self, request: &[u8]) -> String {
        let (mut stream, mut response) = (self.connect(), String::new());
        stream.write_all(request).unwrap();
        stream.read_to_string(&mut response).unwrap();
        response
    }

    /// Waits for its end.
    #[track_caller]
    fn ended(&mut self, status: i32) -> String {
        let mut said = String::new();
        let stderr = self.child.stderr.as_mut().unwrap();
        stderr.read_to_string(&mut said).unwrap();
        assert_eq!(self.child.wait().unwrap().code(), Some(status), "{said}");
        said
    }

    #[track_caller]
    fn stop(mut self) -> Value {
        assert_eq!(self.control("stop", 0).json(), json!({"stopping": true}));
        self.ended(0);
        assert!(!self.folder.path("run.sock").exists());
        self.folder.json("result")
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

#[test]
fn a_change_reaches_the_workers_the_status_and_the_result() {
    let run = Run::start("--workload rr --think 100ms --connections 4 --max-connections 20");
    let socket = run.folder.path("run.sock").metadata().unwrap();
    assert_eq!(socket.permissions().mode() & 0o7777, 0o600);
    let refusal = run.control("set connections=21", 2).stderr;
    assert_has(&refusal, "a higher --max-connections");
    let change = run.control("set connections=20", 0).json();
    assert_eq!(change["load"], json!({"connections": 20.0}));
    let status = run.control("status", 0).json();
    assert_eq!(status["load"], change["load"]);
    assert_eq!(status["changes"], 1);
    let status = run.until(|it| it["last_second"]["server"]["established"] == 20);
    assert_eq!(status["last_second"]["client"]["asked"], change["load"]);
    assert_eq!(status["totals"]["connections_opened"], 20);
    let result = run.stop();
    assert_eq!(result["changes"], json!([change]));
    assert_eq!(result["totals"]["connections_completed"], 20);
}

#[test]
fn the_manuals_python_example_doubles_the_rate_and_stops_the_run() {
    let manual = include_str!("../../docs/control.md");
    let mut blocks = manual.split("```");
    let example = blocks.find_map(|it| it.strip_prefix("python\n")).unwrap();
    assert!(example.lines().count() <= 10);
    let mut run = Run::start(OPEN_LOOP);
    // So that the run has done some work.
    run.until(|it| it["seconds"].as_f64() > Some(0.2));
    let mut python = Command::new("python3");
    let python = (python.args(["-c", example])).arg(run.folder.path("run.sock"));
    let printed = Ended::from(python.output().unwrap()).with_status(0).stdout;
    assert_has(&printed, "'load': {'rate': 100.0}} {'stopping': True}");
    assert_has(&run.ended(0), " s to 100 connections/s");
    let changes = &run.folder.json("result")["changes"];
    assert_eq!(changes[0]["load"], json!({"rate": 100.0}));
}

#[test]
fn bad_requests_are_told_the_cause_and_change_nothing_and_slow_clients_hold_up_nobody() {
    let run = Run::start(OPEN_LOOP);
    let unfinished = "PATCH /load HTTP/1.1\r\nContent-Length: 99\r\n\r\n{\"rate\": 1}";
    let openings = ["", "POST /stop HT", unfinished];
    let idle = openings.iter().cycle().take(100).map(|opening| {
        let mut stream = run.connect();
        stream.write_all(opening.as_bytes()).unwrap();
        stream
    });
    let mut idle: Vec<_> = idle.collect();
    let patch = |body: &str| {
        let length = body.len();
        format!("PATCH /load HTTP/1.1\r\nContent-Length: {length}\r\n\r\n{body}")
    };
    for (request, status, cause) in [
        (patch(""), "400", "must be a JSON object"),
        (patch("rate=5"), "400", "must be a JSON object"),
        (patch("[5]"), "400", "must be a JSON object"),
        (patch(&"[".repeat(4000)), "400", "must be a JSON object"),
        (patch("{}"), "400", "give any of rate"),
        (
            patch(r#"{"rate": 5, "rat": 5}"#),
            "400",
            "not a kind of load",
        ),
        (patch(r#"{"rate": -1}"#), "400", "rate: "),
        (patch(r#"{"rate": 1e300}"#), "400", "rate: "),
        (patch(r#"{"rate": null}"#), "400", "rate: "),
        (patch(r#"{"rate": "fast"}"#), "400", "`fast`"),
        (patch(r#"{"connections": 1.5}"#), "400", "connections: "),
        (patch(r#"{"rate": 5, "bandwidth": 5}"#), "409", "bandwidth"),
        (patch(&" ".repeat(5000)), "413", "over 4096 bytes"),
        ("GET /stop HTTP/1.1\r\n\r\n".into(), "405", "Allow: POST"),
        ("GET / HTTP/1.1\r\n\r\n".into(), "404", "PATCH /load"),
        ("\u{16}\u{3}\u{1}junk".into(), "400", ""),
        (format!("GET /{}", "a".repeat(20_000)), "431", ""),
    ] {
        let response = run.ask(request.as_bytes());
        assert_eq!(response.split(' ').nth(1), Some(status), "{response}");
        assert_has(&response, cause);
    }
    assert_eq!(idle[0].read(&mut [0]).unwrap(), 0);
    drop(idle);
    let status = run.until(|it| !it["last_second"].is_null());
    assert_eq!(status["phase"], "sustain");
    assert_eq!(status["load"], json!({"rate": 50.0}));
    assert_eq!(run.stop()["changes"].get(0), None);
}

#[test]
fn a_change_before_the_load_is_refused_and_a_stop_is_heeded() {
    let date = freshet_scenario::rfc3339(SystemTime::now() + Duration::from_secs(50));
    let flags = format!("{OPEN_LOOP} --start-at {date}");
    let mut run = Run::start_in(Folder::new(), &flags).in_phase("init");
    assert_has(&run.control("set rate=5", 2).stderr, "has not started yet");
    run.control("stop", 0);
    run.ended(1);
    assert_eq!(run.folder.json("result")["interrupted"], true);
}

#[test]
fn a_change_after_the_load_is_refused_and_a_second_stop_is_as_gentle_as_the_first() {
    // Its last frames stay on the link for a minute.
    let mut run = Run::start("--impair delay=60s,rate=1M");
    run.until(|it| it["seconds"].as_f64() > Some(0.1));
    for _ in 0..3 {
        run.control("stop", 0);
    }
    let refusal = run.control("set connections=1", 2).stderr;
    assert_has(&refusal, "the load is over");
    let status = run.until(|it| !it["last_second"].is_null());
    assert_eq!(status["phase"], "ramp_down");
    assert_eq!(status["load"], json!({"connections": 0.0}));
    assert!(run.child.try_wait().unwrap().is_none());
}

#[test]
fn a_stale_socket_is_replaced_and_nothing_else_is() {
    let folder = Folder::new();
    drop(UnixListener::bind(folder.path("run.sock")).unwrap());
    // A child that another test has just forked may still hold it.
    while UnixStream::connect(folder.path("run.sock")).is_ok() {}
    let refusal = folder.run("control run.sock status", 3).stderr;
    assert_has(&refusal, "run.sock: no run listens there");
    let mut run = Run::start_in(folder, OPEN_LOOP).in_phase("sustain");
    run.folder.write("file", "kept");
    for (path, cause) in [
        ("run.sock", "another process listens on it"),
        ("file", "it exists, and is not a socket"),
        ("config", "it exists, and is not a socket"),
        ("no/run.sock", "its folder does not exist"),
        (&"a".repeat(108), "may have 107 bytes, and this has 108"),
    ] {
        let ended = run.folder.run(&format!("loopback --control {path}"), 2);
        assert_has(&ended.stderr, cause);
    }
    assert_eq!(run.folder.read("file"), "kept");

    // What has taken the socket's place is not the run's to remove.
    run.until(|it| it["seconds"].as_f64() > Some(0.2));
    let rename = |from, to| std::fs::rename(run.folder.path(from), run.folder.path(to)).unwrap();
    rename("run.sock", "moved.sock");
    rename("file", "run.sock");
    run.folder.run("control moved.sock stop", 0);
    run.ended(0);
    assert_eq!(run.folder.read("run.sock"), "kept");
}

#[test]
fn what_cannot_be_controlled_says_why_and_a_run_that_cannot_start_leaves_no_socket() {
    let folder = Folder::new();
    for (args, cause) in [
        ("sim", "virtual time"),
        ("run config/loopback.toml --sim", "virtual time"),
        ("search config/rfc9411-connection-rate.toml", "each trial's"),
        ("loopback --json same --json-lines same", "the same place"),
    ] {
        let ended = folder.run(&format!("{args} --control run.sock"), 2);
        assert_has(&ended.stderr, cause);
        assert!(!folder.path("run.sock").exists());
    }
}

#[test]
fn the_command_tells_a_bad_request_from_a_socket_that_gives_no_answer() {
    let folder = Folder::new();
    let _hung = UnixListener::bind(folder.path("hung.sock")).unwrap();
    let other = UnixListener::bind(folder.path("other.sock")).unwrap();
    std::thread::spawn(move || {
        let (mut stream, _) = other.accept().unwrap();
        assert!(stream.read(&mut [0; 4096]).unwrap() > 0);
        stream.write_all(b"HTTP/1.1 200 OK\r\n\r\nhello").unwrap();
    });
    for (args, status, cause) in [
        ("none.sock set", 2, "<KEY=VALUE>"),
        ("none.sock set rate", 2, "as in rate=2k"),
        ("none.sock set rate=1 rate=2", 2, "rate is given twice"),
        ("none.sock set \u{1b}[2J=1", 2, "\\u{1b}[2J"),
        ("none.sock stop rate=1", 2, "stop takes no KEY=VALUE"),
        ("none.sock status", 3, "none.sock: there is no such socket"),
        ("other.sock status", 3, "is not a run of freshet"),
        ("hung.sock stop", 3, "hung.sock: no answer in 5 s"),
    ] {
        let ended = folder.run(&format!("control {args}"), status);
        assert_has(&ended.stderr, cause);
        assert_eq!(ended.stdout, "");
    }
}
