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
    assert!(client.get("verdict.limit").is_null());
    let verdict = client.get("verdict.text").to_string();
    assert!(verdict.contains("kept from running"), "{verdict}");
    client.assert_notes("the process was stopped");
}

#[test]
fn a_server_whose_table_is_full_counts_the_syns_and_takes_them_when_it_has_room() {
    // At this rate no two SYNs come together, even after a stall, so none finds another half open.
    let run = Lab::new().run(
        "freshet loopback --workload rr --requests 3 --think 600ms --rate 5 --total 3 \
         --set device.server.room=2 --set tcp.initial_rto=200ms",
    );
    let run = run.completed(3);
    assert_eq!(run.count("server.totals.connections_peak"), 2);
    assert!(run.count("server.drops.table_full") > 0);
}

#[test]
fn a_hang_up_closes_the_connections_however_often_it_comes_unless_it_is_ignored() {
    let lab = Lab::new();
    for (handling, duration, ends_it) in [("default", "1h", true), ("ignore", "2s", false)] {
        let process = lab.start(&format!(
            "env --{handling}-signal=HUP freshet loopback --workload rr --connections 10 \
             --impair delay=50ms --duration {duration} --ramp-down 30s"
        ));
        let process = process.under_way();
        for _ in 0..3 {
            process.signal(Signal::HUP);
            sleep(Duration::from_millis(10));
        }
        assert_eq!(process.wait().completed(10).get("interrupted"), ends_it);
    }
}

/// After SIGUSR1, the clock fails once on a worker's thread. Rust's library panics at that.
/// After SIGUSR2, the workers' clock is 40 hours ahead.
const BROKEN_CLOCK: &str = r#"
    #include <dlfcn.h>
    #include <errno.h>
    #include <signal.h>
    #include <stdatomic.h>
    #include <string.h>
    #include <sys/prctl.h>
    #include <time.h>

    static atomic_int armed;
    static void arm(int signal) { armed = signal; }
    __attribute__((constructor)) static void begin(void) {
        signal(SIGUSR1, arm);
        signal(SIGUSR2, arm);
    }

    int clock_gettime(clockid_t clock, struct timespec *time) {
        static int (*_Atomic real)(clockid_t, struct timespec *);
        char name[16];
        int fault = armed && !prctl(PR_GET_NAME, name) && strstr(name, "worker") ? armed : 0;
        if (fault == SIGUSR1 && atomic_exchange(&armed, 0)) {
            errno = EIO;
            return -1;
        }
        if (!real)
            real = dlsym(RTLD_NEXT, "clock_gettime");
        int status = real(clock, time);
        if (fault == SIGUSR2)
            time->tv_sec += 40 * 3600;
        return status;
    }
"#;

/// Breaks the clock of a run that has ten connections. It must fail, and keep what it measured.
fn break_clock(lab: &Lab, signal: Signal, flags: &str) -> Ended {
    fs::write(lab.path("clock.c"), BROKEN_CLOCK).unwrap();
    (lab.run("cc -D_GNU_SOURCE -shared -fPIC -o clock.so clock.c -ldl")).succeeded();
    let process = lab.start(&format!(
        "env LD_PRELOAD=./clock.so freshet loopback --workload rr --think 1ms --connections 10 \
         --duration 1h {flags}"
    ));
    let process = process.under_way();
    process.signal(signal);
    let run = process.wait();
    assert_eq!((run.status, run.get("passed")), (Some(3), &false.into()));
    assert!(run.total("transactions") > 0);
    assert_seconds_add_up(&run);
    run
}

#[test]
fn a_stop_for_longer_than_the_timers_can_span_ends_the_run_with_its_cause() {
    let run = break_clock(&Lab::new(), Signal::USR2, "");
    let error = run.get("error").as_str().unwrap();
    assert!(error.contains("stopped for 40 hours"), "{error}");
}

#[test]
fn a_workers_panic_ends_the_run_with_its_cause_and_all_that_was_measured() {
    let lab = Lab::new();
    let outputs = "--html page --json-lines lines --pcap frames";
    let run = break_clock(
        &lab,
        Signal::USR1,
        &format!("{outputs} {}", lab.two_cores()),
    );
    let error = run.get("error").as_str().unwrap();
    assert!(error.contains("panicked") && error.contains("Input/output error"));
    assert!(run.stderr.contains(&format!("error: {error}")));
    // Each worker has five, so the one that panicked is counted too.
    assert_eq!(run.total("connections_open"), 10);
    let read = |name| fs::read_to_string(lab.path(name)).unwrap();
    assert!(read("page").contains("panicked"));
    let series = run.get("series").as_array().unwrap();
    assert_eq!(read("lines").lines().count(), series.len());
    assert_eq!(run.get("notes").to_string(), "[]");
}
