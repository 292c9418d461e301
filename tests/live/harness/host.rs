//! A Linux host in a network namespace of its own.

use std::fs::File;
use std::net::{TcpListener, ToSocketAddrs};
use std::os::fd::AsFd;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use super::{Ended, FRESHET, Lab, Process, eventually};

/// Removed when dropped, with its interfaces.
pub struct Host<'a> {
    lab: &'a Lab,
    name: String,
}

impl<'a> Host<'a> {
    pub(super) fn new(lab: &'a Lab) -> Self {
        static HOSTS: AtomicUsize = AtomicUsize::new(0);
        let number = HOSTS.fetch_add(1, Ordering::Relaxed);
        let name = format!("freshet-test-{}-{number}", std::process::id());
        lab.run(&format!("ip netns add {name}")).succeeded();
        let host = Self { lab, name };
        host.set_up("ip link set lo up");
        host
    }

    /// [`Lab::start`], on this host.
    pub fn start(&self, line: &str) -> Process {
        self.start_with(line, Stdio::null())
    }

    /// Starts a command that reads what the test types.
    pub fn start_interactive(&self, line: &str) -> Process {
        self.start_with(line, Stdio::piped())
    }

    fn start_with(&self, line: &str, input: Stdio) -> Process {
        let line = format!("ip netns exec {} {line}", self.name);
        Process::start(self.lab.folder.path(), &line, input)
    }

    pub fn run(&self, line: &str) -> Ended {
        self.start(line).wait()
    }

    /// Runs a script from the manual. Its namespaces have fixed names, so it gets a place of its own for them.
    pub fn run_script(&self, script: &str) -> Ended {
        let folder = FRESHET.strip_suffix("/freshet").unwrap();
        let start = format!("mount -t tmpfs tmpfs /run/netns; PATH={folder}:$PATH");
        std::fs::write(self.lab.path("script"), format!("{start}\n{script}")).unwrap();
        self.run("unshare --mount --propagation private --pid --fork --mount-proc bash -e script")
    }

    /// Runs one command from each line. All must succeed.
    #[track_caller]
    pub fn set_up(&self, lines: &str) {
        for line in lines.lines().filter(|line| !line.trim().is_empty()) {
            self.run(line).succeeded();
        }
    }

    /// Joins two hosts with a veth pair as Linux makes it, both ends up and without addresses.
    pub fn connect(&self, interface: &str, other: &Host, other_interface: &str) {
        self.set_up(&format!(
            "ip link add {interface} up type veth peer name {other_interface} netns {}",
            other.name
        ));
        other.set_up(&format!("ip link set {other_interface} up"));
    }

    /// Loads an nftables ruleset.
    #[track_caller]
    pub fn nft(&self, ruleset: &str) {
        std::fs::write(self.lab.path("rules.nft"), format!("{ruleset}\n")).unwrap();
        self.set_up("nft -f rules.nft");
    }

    /// The packets that each of the ruleset's counters has seen.
    pub fn nft_counters(&self) -> Vec<u64> {
        let ruleset = self.run("nft list ruleset").succeeded().stdout;
        let count = |rest: &str| rest.split(' ').next().unwrap().parse().unwrap();
        let counters = ruleset.split("counter packets ").skip(1);
        counters.map(count).collect()
    }

    /// One of the kernel's, such as `UdpNoPorts`.
    pub fn counter(&self, name: &str) -> u64 {
        let report = self.run(&format!("nstat -asz {name}")).succeeded().stdout;
        let mut words = report.split_whitespace().skip_while(|word| *word != name);
        words.nth(1).expect(name).parse().unwrap()
    }

    /// A child that another test has just forked may still hold the last listener on `address`.
    pub fn listen(&self, address: impl ToSocketAddrs + Sync) -> TcpListener {
        self.inside(|| eventually("a free port", || TcpListener::bind(&address).ok()))
    }

    /// Runs `work` on this host. A socket that it makes stays there, wherever it is used.
    pub fn inside<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let namespace = File::open(format!("/run/netns/{}", self.name)).unwrap();
        let visit = || {
            move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
            work()
        };
        std::thread::scope(|scope| scope.spawn(visit).join().unwrap())
    }
}

impl Drop for Host<'_> {
    fn drop(&mut self) {
        let mut remove = Command::new("ip");
        let _ = remove.args(["netns", "delete", &self.name]).status();
    }
}
