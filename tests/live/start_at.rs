//! `--start-at`: all is made ready first, and the load waits for the date.

use std::net::TcpListener;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::harness::{Family, Lab, Network, eventually};

/// Long enough for a busy machine to start DPDK.
const LEAD: Duration = Duration::from_secs(3);

/// A date, and the flag for it.
fn after(wait: Duration) -> (SystemTime, String) {
    let date = SystemTime::now() + wait;
    let unix = date.duration_since(UNIX_EPOCH).unwrap();
    let flag = format!("--start-at {}.{:09}", unix.as_secs(), unix.subsec_nanos());
    (date, flag)
}

#[test]
fn neighbours_are_resolved_early_and_linux_sees_no_connection_before_the_date() {
    let Some(lab) = Lab::with_root() else { return };
    let lab = lab.alone();
    let network = Network::direct(&lab);
    let listen = || TcpListener::bind(network.peer(Family::V4)).unwrap();
    let listener = network.linux.inside(listen);
    listener.set_nonblocking(true).unwrap();

    let (date, flag) = after(LEAD);
    let client = network.client(Family::V4, &format!("--bytes 0 {flag}"));
    let client = client.once_it_prints("ready");
    let neighbours = network.linux.run("ip -4 neighbour").stdout;
    assert!(neighbours.contains("198.18.0.1 "), "{neighbours}");
    drop(eventually("a connection", || listener.accept().ok()));
    assert!(SystemTime::now() >= date);
    let client = client.wait().completed(1);
    let started = client.get("started_at").as_str().unwrap();
    let started = SystemTime::from(chrono::DateTime::parse_from_rfc3339(started).unwrap());
    let error = (started.duration_since(date)).unwrap_or_else(|early| early.duration());
    assert!(error < Duration::from_millis(10), "{error:?}");
}

#[test]
fn ctrl_c_ends_the_wait_and_nothing_is_sent() {
    let lab = Lab::new();
    let (_, flag) = after(Duration::from_secs(3600));
    let waiting = lab.start(&format!("freshet loopback {flag}"));
    let ended = waiting.once_it_prints("ready; starting at").interrupt();
    assert_eq!(ended.get("interrupted"), true);
    assert_eq!(ended.total("packets_sent"), 0);
}

#[test]
fn a_run_that_is_not_ready_in_time_starts_late_and_its_result_says_so() {
    let lab = Lab::new();
    let (date, flag) = after(LEAD);
    let client = "--local 198.18.0.1 --to 198.18.0.2:80 --bytes 1k";
    let client = lab.start(&format!("freshet client --dev vhost:link {client} {flag}"));
    let client = client.once_it_prints("waiting for the link");
    std::thread::sleep(date.duration_since(SystemTime::now()).unwrap_or_default());
    let _server =
        lab.start("freshet server --dev virtio:link --listen 198.18.0.2:80 --connections 9");
    (client.wait().completed(1)).assert_notes("was not ready in time");
}
