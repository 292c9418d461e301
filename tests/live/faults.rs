//! Faults in the middle of a run. Those of shared memory are in `shared_memory`.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use rustix::process::Signal;

use crate::harness::Family::V4;
use crate::harness::{Ended, Lab, Network, Nginx, eventually};

const PAGES: &str = "--workload http --path /page --set tcp.min_rto=100ms";

#[track_caller]
fn assert_seconds_add_up(run: &Ended) {
    let series = run.get("series").as_array().unwrap();
    for name in ["transactions", "bytes_received", "packets_sent"] {
        let each = series
            .iter()
            .map(|it| it["client"]["counters"][name].as_u64());
        assert_eq!(each.flatten().sum::<u64>(), run.total(name), "{name}");
    }
}

#[test]
fn connections_outlast_a_link_that_goes_down_and_up_at_either_end() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    for (host, interface) in [(&network.ours, "wire"), (&network.linux, "eth0")] {
        let nginx = Nginx::start(&lab, &network.linux, "keepalive_requests 1000000;");
        let flags = format!("{PAGES} --connections 4 --think 10ms --duration 1h --ramp-down 1h");
        let client = network.client(V4, &flags);
        nginx.await_more(20);
        host.set_up(&format!("ip link set {interface} down"));
        let state = || network.ours.run("cat /sys/class/net/wire/operstate").stdout;
        eventually("the link to go", || state().contains("down").then_some(()));
        sleep(Duration::from_millis(400));
        host.set_up(&format!("ip link set {interface} up"));
        nginx.await_more(20);
        let client = client.interrupt().completed(4);
        client.assert_notes("af_packet:wire lost its link in the run");
        assert!(client.count("latency_us.transaction.max") > 200_000);
    }
}

#[test]
fn a_killed_linux_server_is_counted_as_failures_and_the_next_one_is_served() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let nginx = Nginx::start(&lab, &network.linux, "");
    let flags = format!("{PAGES} --connections 4 --think 10ms --duration 1h");
    let client = network.client(V4, &flags);
    nginx.await_more(20);
    network.linux.nft(
        "table ip watch { chain out {
            type filter hook output priority 0; oifname eth0 tcp sequence 0 counter;
        }; }",
    );
    nginx.process.signal(Signal::KILL);
    nginx.process.wait();
    let refusals = || network.linux.nft_counters()[0];
    eventually("a refusal", || (refusals() > 0).then_some(()));
    let nginx = Nginx::start(&lab, &network.linux, "");
    nginx.await_more(20);
    let client = client.interrupt().succeeded();
    assert_eq!(client.count("failures.refused"), refusals());
    assert!(client.total("transactions") >= 40);
    let verdict = client.get("verdict.text").to_string();
    assert!(verdict.contains("as refused"), "{verdict}");
}

#[test]
fn a_process_stopped_for_longer_than_all_its_retries_fails_nothing_and_says_so() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let nginx = Nginx::start(&lab, &network.linux, "");
    // Three retries are over in 1.5 s.
    let load = "--rate 200 --total 200 --requests 3 --think 50ms --set tcp.retries=3";
    let client = network.client(V4, &format!("{PAGES} {load}"));
    nginx.await_more(10);
    client.while_paused(|| sleep(Duration::from_millis(2100)));
    let client = client.wait().completed(200);
    let log = nginx.stop(600);
    assert_eq!((client.total("transactions"), log.len()), (600, 600));
    let served: u64 = log.iter().map(|it| it.bytes_out).sum();
    assert_eq!(client.total("bytes_received"), served);
    assert_seconds_add_up(&client);
    assert!(client.count("latency_us.connect.max") > 2_000_000);
    assert_eq!(client.get("verdict.limit"), "generator");
    client.assert_notes("the process was stopped");
}

#[test]
fn a_server_whose_table_is_full_counts_the_syns_and_takes_them_when_it_has_room() {
    let run = Lab::new().run(
        "freshet loopback --workload rr --requests 3 --think 50ms --connections 100 --total 100 \
         --ramp-up 50ms --set device.server.room=64 --set tcp.initial_rto=200ms",
    );
    let run = run.completed(100);
    assert_eq!(run.count("server.totals.connections_peak"), 64);
    assert!(run.count("server.drops.table_full") > 0);
}

/// After SIGUSR1, the clock fails once on a worker's thread. Rust's library panics at that.
const BROKEN_CLOCK: &str = r#"
    #include <dlfcn.h>
    #include <errno.h>
    #include <signal.h>
    #include <stdatomic.h>
    #include <string.h>
    #include <sys/prctl.h>
    #include <time.h>

    static atomic_int armed;
    static void arm(int signal) { armed = 1; }
    __attribute__((constructor)) static void begin(void) { signal(SIGUSR1, arm); }

    int clock_gettime(clockid_t clock, struct timespec *time) {
        static int (*_Atomic real)(clockid_t, struct timespec *);
        char name[16];
        if (armed && !prctl(PR_GET_NAME, name) && strstr(name, "worker") &&
            atomic_exchange(&armed, 0)) {
            errno = EIO;
            return -1;
        }
        if (!real)
            real = dlsym(RTLD_NEXT, "clock_gettime");
        return real(clock, time);
    }
"#;

#[test]
fn a_workers_panic_ends_the_run_with_its_cause_and_all_that_was_measured() {
    let lab = Lab::new();
    fs::write(lab.path("clock.c"), BROKEN_CLOCK).unwrap();
    (lab.run("cc -D_GNU_SOURCE -shared -fPIC -o clock.so clock.c -ldl")).succeeded();
    let process = lab.start(&format!(
        "env LD_PRELOAD=./clock.so freshet loopback --workload rr --think 1ms --connections 10 \
         --duration 1h --html page --json-lines lines --pcap frames {}",
        lab.two_cores()
    ));
    let process = process.under_way();
    process.signal(Signal::USR1);
    let run = process.wait();
    assert_eq!((run.status, run.get("passed")), (Some(3), &false.into()));
    let error = run.get("error").as_str().unwrap();
    assert!(error.contains("panicked") && error.contains("Input/output error"));
    assert!(run.stderr.contains(&format!("error: {error}")));
    // Each worker has five, so the one that panicked is counted too.
    assert_eq!(run.total("connections_open"), 10);
    assert!(run.total("transactions") > 0);
    assert_seconds_add_up(&run);
    let read = |name| fs::read_to_string(lab.path(name)).unwrap();
    assert!(read("page").contains("panicked"));
    let series = run.get("series").as_array().unwrap();
    assert_eq!(read("lines").lines().count(), series.len());
    assert_eq!(run.get("notes").to_string(), "[]");
}
