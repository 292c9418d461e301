//! `rfc9411` on Linux routers: the manual's, and some that misbehave.

use std::fs;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::harness::{Bench, Ended, FRESHET, Lab, Nginx, commands_under};

const TESTBED: &str = r#"
format = 1
dut.model = "a router"
plan.search_duration = "2s"
target.rate = 2000
device = [{ name = "outside", dev = "af_packet:outside" }, { name = "inside", dev = "af_packet:inside" }]
population = [{ device = "outside", local = "198.18.0.1", to = "198.18.1.1", gateway = "198.18.0.254" },
              { device = "inside", listen = "198.18.1.1" }]
"#;

fn qualify(lab: &Lab, bench: &Bench, flags: &str) -> Ended {
    fs::write(lab.path("bed.toml"), TESTBED).unwrap();
    (bench.ours).run(&format!(
        "freshet rfc9411 bed.toml --quick --tests 7.2 {flags}"
    ))
}

/// Asserts that step 1 ended the case, and returns the criteria that it missed.
#[track_caller]
fn missed(ended: &Ended) -> Vec<&str> {
    assert_eq!(ended.status, Some(1));
    assert_eq!(ended.get("tests.0.outcome"), "failed");
    assert_eq!(ended.get("tests.0.cases.0.result"), &Value::Null);
    ended.assert_says("Step 1 failed");
    let trial = ended
        .get("tests.0.cases.0.trials")
        .as_array()
        .unwrap()
        .last();
    let criteria = trial.unwrap()["criteria"].as_array().unwrap().iter();
    let missed = criteria.filter(|it| it["passed"] == false);
    missed.map(|it| it["name"].as_str().unwrap()).collect()
}

#[test]
fn the_manuals_walk_through_finds_the_routers_rate() {
    let Some(lab) = Lab::with_root() else { return };
    let lab = lab.alone();
    let blocks = commands_under(include_str!("../../docs/rfc9411.md"), "From a bare");
    // The first installs the package, which scripts/test-install does.
    let script = blocks[1..].concat();
    let brief = "--quick --tests 7.2 --set plan.duration=2s --set plan.ramp=0 --set plan.settle=200ms \
                 --set plan.precision=5% --set target.rate=480 --json report.json";
    let host = lab.host();
    for attempts_left in (0..3).rev() {
        let ended = host.run_script(&script.replace("--quick", brief));
        let report: Value =
            serde_json::from_slice(&fs::read(lab.path("report.json")).unwrap()).unwrap();
        let case = &report["tests"][0]["cases"][0];
        let rate = case["result"]["connections_per_second"]
            .as_f64()
            .unwrap_or(0.0);
        if (475.0..=525.0).contains(&rate) && case["limited_by"] == "dut" {
            assert!(ended.succeeded().stdout.contains("which take about"));
            assert!(
                report["reference"]["figures"]["transactions_per_second"].as_f64() > Some(rate)
            );
            let page = fs::read_to_string(lab.path("report.html")).unwrap();
            return assert!(page.contains("Linux NAT router passed 1 of 1 test."));
        }
        // After a stall of this machine the load really was uneven.
        let mut trials = case["trials"].as_array().unwrap().iter();
        assert!(
            attempts_left > 0 && trials.any(|it| it["generator_fell_short"] == true),
            "{rate}"
        );
    }
}

#[test]
fn a_router_that_stalls_for_a_thirtieth_of_the_sustain_phase_fails() {
    let Some(lab) = Lab::with_root() else { return };
    let lab = lab.alone();
    let bench = Bench::new(&lab);
    bench.middle.nft(
        "table ip stall {
            set now { typeof ip protocol; flags timeout; };
            chain forward { type filter hook forward priority 0; ip protocol @now drop; };
        }",
    );
    let (running, ended) = channel::<()>();
    let middle = &bench.middle;
    let ended = std::thread::scope(|scope| {
        // Once in every 5 s, which is the length of the phase.
        scope.spawn(move || {
            let mut next = Instant::now() + Duration::from_millis(500);
            while ended.recv_timeout(next - Instant::now()) == Err(RecvTimeoutError::Timeout) {
                middle.set_up("nft add element ip stall now { tcp timeout 167ms }");
                next += Duration::from_secs(5);
            }
        });
        let _running = running;
        qualify(&lab, &bench, "")
    });
    assert!(missed(&ended).contains(&"traffic"));
    ended.assert_says("deviation of traffic");
}

#[test]
fn a_router_that_answers_with_a_block_page_or_a_reset_fails() {
    let Some(lab) = Lab::with_root() else { return };
    let bench = Bench::new(&lab);
    let brief = "--set plan.duration=2s --set plan.ramp=0";
    // A saved reference test spares each run its own.
    fs::write(lab.path("bed.toml"), TESTBED).unwrap();
    let reference = format!(
        "sh -c 'exec {} rfc9411 bed.toml --quick --reference {brief}'",
        *FRESHET
    );
    bench
        .ours
        .run(&reference)
        .succeeded()
        .assert_says("Through its ports, the generator made");

    bench.middle.nft(
        "table ip block { chain pages {
            type nat hook prerouting priority dstnat; tcp dport 80 redirect;
        }; }",
    );
    for (answer, words) in [
        (
            "return 302 http://blocked.test/;",
            "had an unexpected status (302: ",
        ),
        (
            "return 200 'This site is blocked.';",
            "failed, as corrupt_data",
        ),
    ] {
        let _nginx = Nginx::start(&lab, &bench.middle, answer);
        let ended = qualify(&lab, &bench, brief);
        assert!(missed(&ended).contains(&"failed_transactions"));
        ended.assert_says(words);
        assert_eq!(ended.get("reference.through_ports"), true);
    }
    // With nothing to take them, they are refused.
    let ended = qualify(&lab, &bench, &format!("{brief} --set device.mtu=1400"));
    assert!(missed(&ended).contains(&"resets"));
    // Its ports are not those of the saved reference test.
    assert!(ended.stderr.contains("run --reference again"));
    assert_eq!(ended.get("reference.through_ports"), false);
}
