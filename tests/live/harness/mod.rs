//! What the live tests share: a lab to work in, hosts in namespaces, and processes.

mod capture;
mod certificates;
mod dnsmasq;
mod haproxy;
mod host;
mod mail;
mod memif;
mod network;
mod nginx;
mod process;
mod redis;
mod relay;
mod streams;
mod turn;
mod wrk;

use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use rustix::thread::{CpuSet, sched_getaffinity};
use tempfile::TempDir;

pub use self::capture::Capture;
pub use self::certificates::{Authority, KEY_KINDS, self_signed};
pub use self::dnsmasq::Dnsmasq;
pub use self::haproxy::start_haproxy;
pub use self::host::Host;
pub use self::mail::MailServer;
pub use self::memif::MemifClient;
pub use self::network::{Bench, Family, Network};
pub use self::nginx::{Nginx, Request};
pub use self::process::{Ended, Process};
pub use self::redis::Redis;
pub use self::relay::{Damage, Relay};
pub use self::streams::tcp_streams;
use self::turn::Turn;
pub use self::wrk::wrk_requests;

/// The binary under test: the one that cargo built, unless `FRESHET_BINARY` names another.
pub static FRESHET: LazyLock<String> = LazyLock::new(|| {
    let Some(given) = std::env::var_os("FRESHET_BINARY") else {
        return env!("CARGO_BIN_EXE_freshet").into();
    };
    let path = std::path::absolute(given).unwrap();
    let is_usable = path.is_file() && path.ends_with("freshet");
    assert!(is_usable, "FRESHET_BINARY must be a file named freshet");
    path.display().to_string()
});

/// The longest wait for anything. It only has to catch a hang.
pub const LIMIT: Duration = Duration::from_secs(60);

/// A folder in which every process starts, so commands name their files by relative paths.
/// A few labs exist at a time.
pub struct Lab {
    folder: TempDir,
    turn: Option<Turn>,
}

impl Lab {
    pub fn new() -> Self {
        Self {
            turn: Some(Turn::shared()),
            ..Self::idle()
        }
    }

    /// A lab in which no worker ever polls, so that it need not wait for its turn.
    pub fn idle() -> Self {
        Self {
            folder: tempfile::tempdir().unwrap(),
            turn: None,
        }
    }

    /// Waits until no other lab is at work, for a test that holds freshet to the clock.
    pub fn alone(mut self) -> Self {
        drop(self.turn.take());
        self.turn = Some(Turn::alone());
        self
    }

    /// A lab that can have hosts. Without root the test says so and should return; in CI it fails.
    pub fn with_root() -> Option<Self> {
        if is_root() {
            return Some(Self::new());
        }
        let test = std::thread::current().name().unwrap_or("a test").to_owned();
        let in_ci = std::env::var("CI").is_ok_and(|value| value == "true");
        assert!(!in_ci, "{test} needs root");
        // Unlike `eprintln!`, this is not hidden when the test passes.
        let _ = writeln!(std::io::stderr(), "NOT RUN: {test} needs root");
        None
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// A new network namespace, with no route out.
    pub fn host(&self) -> Host<'_> {
        Host::new(self)
    }

    /// Starts a command line, split as a shell would. A word `freshet` stands for the binary under
    /// test, which is also told to write its result for [`Ended`] to read.
    pub fn start(&self, line: &str) -> Process {
        Process::start(self.folder.path(), line, Stdio::null())
    }

    pub fn run(&self, line: &str) -> Ended {
        self.start(line).wait()
    }

    /// Two CPUs that the tests may use.
    pub fn two_cpus(&self) -> [usize; 2] {
        let mask = sched_getaffinity(None).unwrap();
        let mut cpus = (0..CpuSet::MAX_CPU).filter(|&cpu| mask.is_set(cpu));
        [(); 2].map(|()| cpus.next().expect("this test needs two CPUs"))
    }

    /// The flag for two workers.
    pub fn two_cores(&self) -> String {
        let [first, second] = self.two_cpus();
        format!("--cores {first},{second}")
    }

    /// A command line that runs freshet with no privileges, even if the tests have them.
    pub fn as_ordinary_user(&self, arguments: &str) -> String {
        if !is_root() {
            return format!("freshet {arguments}");
        }
        // The build's own folder may be closed to other users.
        let copy = self.path("freshet");
        if !copy.exists() {
            fs::copy(&*FRESHET, copy).unwrap();
        }
        fs::set_permissions(self.folder.path(), fs::Permissions::from_mode(0o777)).unwrap();
        format!("setpriv --reuid=65534 --regid=65534 --clear-groups ./freshet {arguments}")
    }
}

/// The blocks of shell commands in the section of a `manual` whose heading starts so.
pub fn commands_under<'a>(manual: &'a str, heading: &str) -> Vec<&'a str> {
    let section = manual.split("\n## ").find(|it| it.starts_with(heading));
    let blocks = section.expect(heading).split("```");
    blocks.filter_map(|it| it.strip_prefix("sh\n")).collect()
}

fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// Tries until `attempt` gives a value, and fails after [`LIMIT`].
#[track_caller]
pub fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(value) = attempt() {
            return value;
        }
        assert!(began.elapsed() < LIMIT, "gave up waiting for {what}");
        // Most waits are for a command that takes a few milliseconds.
        std::thread::sleep((began.elapsed() / 8).min(Duration::from_millis(10)));
    }
}
