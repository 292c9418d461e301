//! One process alone: the loopback's rings, and the null device.

use crate::harness::{Ended, Lab};

const TRANSFER: &str = "loopback --connections 10 --bytes 1M --verify";

fn transferred(run: Ended) -> Ended {
    let run = run.completed(10);
    assert_eq!(run.total("bytes_acked"), 10_000_000);
    assert_eq!(run.count("server.totals.bytes_received"), 10_000_000);
    assert_eq!(run.count("server.totals.connections_completed"), 10);
    run
}

#[test]
fn loopback_needs_no_privileges_and_prints_nothing_of_dpdks() {
    let lab = Lab::new();
    let run = transferred(lab.run(&lab.as_ordinary_user(TRANSFER)));
    assert_eq!(run.stderr, "");
    assert!(!run.stdout.contains("EAL"));
}

#[test]
fn dpdks_log_is_shown_on_request() {
    let run = Lab::new().run(&format!("freshet {TRANSFER} --eal=--log-level=debug"));
    assert!(transferred(run).stderr.contains("EAL"));
}

#[test]
fn several_processes_run_side_by_side() {
    let lab = Lab::new();
    for process in [(); 3].map(|()| lab.start(&format!("freshet {TRANSFER}"))) {
        transferred(process.wait());
    }
}

#[test]
fn loopback_runs_on_two_pairs_of_workers() {
    let lab = Lab::new();
    let run = transferred(lab.run(&format!("freshet {TRANSFER} {}", lab.two_cores())));
    assert_eq!(run.total("packets_handed_off"), 0);
}

#[test]
fn the_link_model_impairs_a_live_device() {
    let run = Lab::new().run(&format!("freshet {TRANSFER} --impair loss=2%,delay=1ms"));
    let run = transferred(run);
    assert!(run.count("drops.impair_loss") > 0);
    assert!(run.count("latency_us.rtt.min") >= 2000);
}

#[test]
fn ctrl_c_closes_the_connections_and_writes_the_result() {
    let lab = Lab::new();
    let process = lab.start("freshet loopback --connections 10 --duration 1h");
    let run = process.under_way().interrupt();
    let run = run.completed(10);
    assert_eq!(run.get("interrupted"), true);
    assert_eq!(run.count("server.totals.connections_completed"), 10);
    let received = run.count("server.totals.bytes_received");
    assert!(received > 0);
    assert_eq!(received, run.total("bytes_acked"));
}

/// RFC 6298 2.1 and 5.5: the timer expires after 1 s, and 2 s after that. The third would be at 7 s.
#[test]
fn every_unanswered_syn_on_null_times_out_twice_in_five_seconds() {
    let run = Lab::new().run(
        "freshet client --dev null --local 198.18.0.1 --to 198.18.0.2:80 --tcp rfc6298 \
         --connections 10k --duration 5s --ramp-down 0s",
    );
    assert_eq!(run.status, Some(1));
    assert_eq!(run.total("connections_opened"), 10_000);
    assert_eq!(run.total("connections_established"), 0);
    assert_eq!(run.total("timeouts"), 20_000);
    assert_eq!(run.total("syn_retransmits"), 20_000);
    assert_eq!(run.total("packets_received"), 0);
}

#[test]
fn frames_queued_in_the_link_model_do_not_keep_a_run_from_ending() {
    // A first window from each connection is ten minutes of this link.
    let link = "--impair rate=100k,queue=10000";
    let phases = "--duration 3s --ramp-down 100ms";
    let run = Lab::new().run(&format!(
        "freshet loopback --connections 500 {phases} {link}"
    ));
    // No payload gets through, which fails the run.
    assert_eq!(run.status, Some(1));
    assert!(run.total("connections_open") > 0);
    assert!(run.get("seconds").as_f64().unwrap() < 3.9);
}
