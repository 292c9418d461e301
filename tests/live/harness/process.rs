//! A process that a test has started, and what it left when it ended.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};

use rustix::process::{Pid, Signal, WaitOptions, kill_process, kill_process_group, waitpid};
use serde_json::{Value, json};

use super::{FRESHET, eventually};

/// Killed when dropped, with its children.
pub struct Process {
    child: Child,
    line: String,
    /// Its files are this with an extension.
    stem: PathBuf,
}

impl Process {
    pub(super) fn start(folder: &Path, line: &str, input: Stdio) -> Self {
        static PROCESSES: AtomicUsize = AtomicUsize::new(0);
        let name = format!("process-{}", PROCESSES.fetch_add(1, Ordering::Relaxed));
        let mut words = shlex::split(line).expect("the quotes are balanced");
        if let Some(word) = words.iter_mut().find(|word| *word == "freshet") {
            *word = FRESHET.clone();
        }
        if words.iter().any(|word| word.ends_with("/freshet")) {
            words.extend(["--json".into(), format!("{name}.json")]);
        }
        let stem = folder.join(name);
        let output = |extension| File::create(stem.with_extension(extension)).unwrap();
        let child = Command::new(&words[0])
            .args(&words[1..])
            .current_dir(folder)
            .process_group(0)
            .stdin(input)
            .stdout(output("out"))
            .stderr(output("err"))
            .spawn()
            .unwrap_or_else(|error| panic!("{line}: {error}; try `scripts/install test`"));
        let line = line.to_owned();
        Self { child, line, stem }
    }

    /// Waits until it has printed `text`, on either stream.
    #[track_caller]
    pub fn once_it_prints(mut self, text: &str) -> Self {
        self.await_printed(text, 1);
        self
    }

    /// Waits until it has printed `text` so many `times` in all.
    #[track_caller]
    pub fn await_printed(&mut self, text: &str, times: usize) {
        eventually(&format!("`{text}` from `{}`", self.line), || {
            let has_ended = self.child.try_wait().unwrap().is_some();
            let printed = self.read("out") + &self.read("err");
            let found = printed.matches(text).count() >= times;
            assert!(found || !has_ended, "`{}` ended:\n{printed}", self.line);
            found.then_some(())
        });
    }

    /// For a process from [`Host::start_interactive`](super::Host::start_interactive).
    pub fn type_in(&mut self, text: &str) {
        let input = self.child.stdin.as_mut().unwrap();
        input.write_all(text.as_bytes()).unwrap();
    }

    /// Waits until a freshet server is ready.
    #[track_caller]
    pub fn listening(self) -> Self {
        self.once_it_prints("listening on")
    }

    /// Waits until freshet has reported a second of its sustain phase.
    #[track_caller]
    pub fn under_way(self) -> Self {
        self.once_it_prints("s sustain ")
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Runs `work` with every thread of the process stopped.
    pub fn while_paused(&self, work: impl FnOnce()) {
        self.signal(Signal::STOP);
        waitpid(Some(Pid::from_child(&self.child)), WaitOptions::UNTRACED).unwrap();
        work();
        self.signal(Signal::CONT);
    }

    /// Ctrl-C.
    #[track_caller]
    pub fn interrupt(self) -> Ended {
        self.signal(Signal::INT);
        self.wait()
    }

    #[track_caller]
    pub fn wait(mut self) -> Ended {
        let what = format!("the end of `{}`", self.line);
        let status = eventually(&what, || self.child.try_wait().unwrap());
        Ended {
            line: self.line.clone(),
            status: status.code(),
            stdout: self.read("out"),
            stderr: self.read("err"),
            result: serde_json::from_str(&self.read("json")).unwrap_or_default(),
        }
    }

    fn read(&self, extension: &str) -> String {
        let bytes = fs::read(self.stem.with_extension(extension)).unwrap_or_default();
        String::from_utf8_lossy(&bytes).into_owned()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if let Ok(None) = self.child.try_wait() {
            let _ = kill_process_group(Pid::from_child(&self.child), Signal::KILL);
            let _ = self.child.wait();
        }
        // The test runner shows this only if the test fails.
        let (stdout, stderr) = (self.read("out"), self.read("err"));
        println!("$ {}\n{stdout}{stderr}", self.line);
    }
}

#[derive(Debug)]
pub struct Ended {
    line: String,
    /// `None` if a signal ended it.
    pub status: Option<i32>,
    pub stdout: String,
    pub stderr: String,
    /// What freshet wrote with `--json`, or null.
    pub result: Value,
}

impl Ended {
    #[track_caller]
    pub fn succeeded(self) -> Self {
        assert_eq!(self.status, Some(0), "`{}`: {}", self.line, self.stderr);
        self
    }

    /// It ended with `status` and a short message that holds all of `phrases`.
    #[track_caller]
    pub fn failed_with(&self, status: i32, phrases: &[&str]) {
        let Self { line, stderr, .. } = self;
        assert_eq!(self.status, Some(status), "`{line}`: {stderr}");
        for phrase in phrases {
            assert!(stderr.contains(phrase), "no `{phrase}` in: {stderr}");
        }
        assert!(stderr.lines().count() <= 3, "too much to read: {stderr}");
    }

    /// The result's value at a dotted path, such as `latency_us.rtt.p99`.
    #[track_caller]
    pub fn get(&self, path: &str) -> &Value {
        let value = self.result.pointer(&format!("/{}", path.replace('.', "/")));
        value.unwrap_or_else(|| panic!("no {path} in the result of `{}`", self.line))
    }

    #[track_caller]
    pub fn count(&self, path: &str) -> u64 {
        self.get(path).as_u64().expect("a count is a whole number")
    }

    #[track_caller]
    pub fn total(&self, name: &str) -> u64 {
        self.count(&format!("totals.{name}"))
    }

    /// The exit status, `reached` and `limit`.
    #[track_caller]
    pub fn outcome(&self) -> Value {
        json!([
            self.status,
            self.get("verdict.reached"),
            self.get("verdict.limit")
        ])
    }

    #[track_caller]
    pub fn assert_notes(&self, phrase: &str) {
        let notes = self.get("notes").to_string();
        assert!(notes.contains(phrase), "no `{phrase}` in: {notes}");
    }

    /// The failures that occurred, each with its count.
    #[track_caller]
    pub fn failures(&self) -> Value {
        let all = self.get("failures").as_object().unwrap().clone();
        all.into_iter().filter(|(_, count)| count != 0).collect()
    }

    /// So many `connections` failed, all for this `reason`, and the peer has the blame.
    #[track_caller]
    pub fn assert_peer_failed(&self, connections: u64, reason: &str) {
        assert_eq!(self.failures(), json!({reason: connections}));
        assert_eq!(self.outcome(), json!([1, false, "peer"]));
        self.assert_says(&format!("{connections} connections failed, as {reason}."));
    }

    /// The summary holds `phrase`, wherever its lines break.
    #[track_caller]
    pub fn assert_says(&self, phrase: &str) {
        let words: Vec<_> = self.stdout.split_whitespace().collect();
        let is_said = words.join(" ").contains(phrase);
        assert!(is_said, "no `{phrase}` in: {}", self.stdout);
    }

    /// The transactions that have this name.
    #[track_caller]
    pub fn named(&self, name: &str) -> u64 {
        self.count(&format!("requests.{name}.transactions"))
    }

    /// It succeeded, and opened exactly `connections`, all of which completed.
    #[track_caller]
    pub fn completed(self, connections: u64) -> Self {
        let fates = ["opened", "completed", "failed", "open"];
        let ended = self.succeeded();
        let counts = fates.map(|fate| ended.total(&format!("connections_{fate}")));
        assert_eq!(counts, [connections, connections, 0, 0], "{fates:?}");
        ended
    }
}
