//! Steps and request rates against nginx, whose access log is the judge.

use serde_json::json;

use crate::harness::Family::V4;
use crate::harness::{Lab, Network, Nginx};

const HTTP: &str = "--workload http --path /page";

#[test]
fn the_access_log_confirms_each_steps_count() {
    let Some(lab) = Lab::with_root() else { return };
    let lab = lab.alone();
    let network = Network::direct(&lab);
    for (flags, kind) in [
        ("--connections 8", "request_rate"),
        ("--requests 1", "rate"),
    ] {
        let nginx = Nginx::start(&lab, &network.linux, "keepalive_requests 10000;");
        // The pauses tell the steps apart in the log.
        let steps = [(1000, 100), (500, 0), (1000, 400), (300, 0)];
        let steps = steps.map(|(time, rate)| format!("--step duration={time}ms,{kind}={rate}"));
        let client = network.client(V4, &format!("{HTTP} {flags} {}", steps.join(" ")));
        let client = client.wait().succeeded();
        let log = nginx.stop(client.total("transactions"));
        let early = log.iter().filter(|it| it.time < log[0].time + 1.25).count();
        for (step, logged, due) in [(0, early, 100), (2, log.len() - early, 400)] {
            // An answer may come just after its step has ended.
            let count = |step| client.count(&format!("steps.{step}.counters.transactions"));
            assert_eq!(logged as u64, count(step) + count(step + 1));
            assert!(logged <= due && logged >= due * 9 / 10, "{logged} of {due}");
        }
    }
}

#[test]
fn a_server_that_hangs_or_refuses_is_blamed_for_the_request_rate() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let flags = format!("{HTTP} --request-rate 200 --connections 4 --duration 1s --ramp-down 1s");
    let refused = network.client(V4, &flags).wait();
    assert_eq!(refused.outcome(), json!([1, false, "peer"]));
    refused.assert_says("200 requests, 200 of them never sent");

    let nginx = Nginx::start(&lab, &network.linux, "");
    nginx.process.while_paused(|| {
        let hung = network.client(V4, &flags).wait();
        assert_eq!(hung.outcome(), json!([1, false, "peer"]));
        hung.assert_says("4 of 200 requests were sent");
        hung.assert_says("4 requests were never answered in full");
    });
}

#[test]
fn a_request_rate_beyond_the_generator_still_opens_every_connection() {
    let lab = Lab::new();
    let flags = "--workload rr --connections 500 --request-rate 1G --duration 1s";
    let ended = lab.run(&format!("freshet loopback {flags}"));
    assert_eq!(ended.total("connections_established"), 500);
    assert_eq!(ended.get("load.request_rate.reached"), false);
}
