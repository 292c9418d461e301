//! `rfc9411` in virtual time, where the modelled link stands for the device.

use std::process::Stdio;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::folder::Folder;
use crate::saved::is_valid;
use crate::{assert_has, freshet, run};

const TESTBED: &str = r#"
format = 1
seed = 1
dut.model = "<script>=1\u001b[2J"
device = [{ name = "a", dev = "null", impair = { rate = "10M", delay = "1ms", queue = 1000 } },
          { name = "b", dev = "null", impair = { rate = "10M", delay = "1ms", queue = 1000 } }]
population = [{ device = "a", local = "198.18.0.1-198.18.0.9", to = "198.19.0.1-198.19.0.3" },
              { device = "b", listen = "198.19.0.1-198.19.0.3" }]

[target]
mix_throughput = "2M"
rate = 100
throughput = "5M"
connections = 100
tls_rate = 20
tls_throughput = "5M"
tls_connections = 20
"#;

const QUICK: &str = "rfc9411 bed.toml --sim --quick";

fn folder() -> Folder {
    let folder = Folder::new();
    folder.write("bed.toml", TESTBED);
    folder
}

fn cases(report: &Value) -> Vec<&Value> {
    let tests = report["tests"].as_array().unwrap().iter();
    tests
        .flat_map(|it| it["cases"].as_array().unwrap())
        .collect()
}

fn trial_files(folder: &Folder, run: u32) -> Vec<String> {
    let place = format!("bed.trials/run-{run}");
    let entries = std::fs::read_dir(folder.path(&place)).into_iter().flatten();
    let names = entries.map(|it| it.unwrap().file_name().into_string().unwrap());
    let mut names = Vec::from_iter(names.filter(|it| it.starts_with('0')));
    names.sort();
    Vec::from_iter(names.iter().map(|it| format!("{place}/{it}")))
}

#[track_caller]
fn assert_near(figure: &Value, expected: f64, share: f64) {
    let error = figure.as_f64().unwrap() / expected - 1.0;
    assert!(error.abs() <= share, "{figure} for {expected}");
}

#[test]
fn all_nine_tests_end_in_one_report_in_every_form() {
    let folder = folder();
    let summary = folder
        .run(&format!("{QUICK} --json r --html page --csv table"), 0)
        .stdout;
    let report = folder.json("r");
    assert_has(&summary, "passed 9 of 9 tests");
    assert_has(
        &summary,
        "does not conform to RFC 9411. It was a rehearsal in virtual time, with no device. It was shortened by --quick",
    );
    assert_eq!([&report["passed"], &report["conforms"]], [true, false]);
    is_valid(&folder, "result", &["r"]).unwrap();
    assert_eq!(folder.json("bed.trials/run-1/report.json"), report);

    let result = |test: usize, case: usize| &report["tests"][test - 1]["cases"][case]["result"];
    assert_near(&result(2, 0)["connections_per_second"], 100.0, 0.01);
    assert_near(&result(3, 0)["throughput_bps"], 5e6, 0.03);
    assert_near(&result(4, 0)["connections_per_second"], 50.0, 0.01);
    // From the SYN, the first byte takes two round trips, and with TLS 1.2 four. Frames take 1 to 2 ms more.
    assert_near(&result(4, 0)["ttfb_ms"]["mean"], 5.2, 0.1);
    assert_near(&result(8, 0)["ttfb_ms"]["mean"], 10.3, 0.1);
    assert_near(&result(5, 0)["concurrent_connections"], 100.0, 0.0);
    assert_near(&result(6, 0)["tls_handshakes_per_second"], 20.0, 0.02);
    assert_eq!(report["applications"][0]["share"], 0.65);

    let page = folder.read("page");
    assert_eq!(page.matches("<svg").count(), 18);
    for words in [
        "Summary",
        "Device under test",
        "Deviations",
        " Gbit/s (",
        "Every trial",
    ] {
        assert!(page.contains(words), "{words}");
    }
    assert!(!page.contains("<script") && !page.contains('\x1b') && !summary.contains('\x1b'));
    let table = folder.table("table");
    assert_eq!(table.len(), cases(&report).len());
    assert_eq!(
        table[3]["ttfb_ms_mean"],
        result(4, 0)["ttfb_ms"]["mean"].to_string()
    );

    folder.run("report r --html again", 0);
    assert_eq!(folder.read("again"), page);
    assert_has(&folder.run("report r r", 2).stderr, "cannot be merged");
    assert_has(
        &folder.run("report --compare r r", 2).stderr,
        "neither a run nor a search",
    );
}

#[test]
fn throughput_is_that_of_the_frames_on_the_link() {
    let folder = folder();
    folder.run(
        &format!("{QUICK} --tests 7.3 --set target.throughput=20M --json r"),
        1,
    );
    let case = &folder.json("r")["tests"][0]["cases"][0];
    assert_eq!(
        [&case["outcome"], &case["limited_by"]],
        ["target_missed", "dut"]
    );
    // The link also spends 20 bytes on each frame's preamble and gap.
    assert_near(
        &case["result"]["to_clients_bps"],
        1e7 * 1518.0 / 1538.0,
        0.02,
    );
}

#[test]
fn a_saved_trial_is_a_result_whose_capture_has_the_rfcs_traffic() {
    let folder = folder();
    folder.run(&format!("{QUICK} --tests 7.5"), 0);
    let last = trial_files(&folder, 1).pop().unwrap();
    assert_has(
        &folder.run(&format!("report {last}"), 0).stdout,
        "max_traffic_deviation",
    );
    let again = folder.save("again", &format!("run {last} --sim --pcap wire"));
    // Ten GETs on each connection, which is closed with a FIN (7.5.3.2).
    let totals = &again["totals"];
    assert_eq!(
        [&totals["connections_completed"], &totals["resets_sent"]],
        [100, 0]
    );
    assert_near(&totals["transactions"], 1000.0, 0.005);
    let frames = |filter: &str| {
        let mut tshark = std::process::Command::new("tshark");
        let output = tshark
            .arg("-r")
            .arg(folder.path("wire"))
            .args(["-Y", filter])
            .output();
        String::from_utf8(output.unwrap().stdout)
            .unwrap()
            .lines()
            .count()
    };
    assert_eq!(
        frames("tcp.dstport == 80 && frame contains \"User-Agent: freshet/\""),
        totals["transactions"]
    );
}

#[test]
fn a_link_that_loses_too_much_fails_at_the_first_step_and_says_why() {
    let folder = folder();
    let summary = folder
        .run(
            &format!("{QUICK} --tests 7.2 --set target.rate=2k --set device.impair.loss=40%"),
            1,
        )
        .stdout;
    assert_has(
        &summary,
        "Step 1 failed, so the test could not go on. At 200 connections/s:",
    );
    assert_has(&summary, "% failed transactions");
    assert_eq!(trial_files(&folder, 1).len(), 1);
}

#[test]
fn a_run_that_is_killed_or_interrupted_goes_on_and_loses_no_trial() {
    let targets = "--set target.rate=2k --set target.throughput=20M";
    let command = format!("{QUICK} --tests 7.2,7.3 {targets} --json r");
    let whole = folder();
    whole.run(&command, 1);
    for signal in [Signal::KILL, Signal::INT] {
        let folder = folder();
        let mut child = freshet(&command);
        let mut child = child
            .current_dir(folder.path(""))
            .stdout(Stdio::null())
            .spawn()
            .unwrap();
        let began = Instant::now();
        while trial_files(&folder, 1).len() < 3 {
            assert!(began.elapsed().as_secs() < 60);
            std::thread::sleep(Duration::from_millis(1));
        }
        let pid = Pid::from_child(&child);
        kill_process(pid, Signal::STOP).unwrap();
        assert_has(&folder.run(&command, 2).stderr, "another run is using it");
        kill_process(pid, signal).unwrap();
        kill_process(pid, Signal::CONT).unwrap();
        child.wait().unwrap();
        if signal == Signal::INT {
            let partial = folder.json("r");
            assert_eq!([&partial["interrupted"], &partial["passed"]], [true, false]);
            assert_eq!(partial["tests"][1]["outcome"], "unfinished");
        }

        let kept = trial_files(&folder, 1).len();
        let said = folder.run(&command, 1).stdout;
        assert_has(
            &said,
            &format!("Going on from the {kept} trials in bed.trials/run-1"),
        );
        let first = said
            .split_once("  trial ")
            .unwrap()
            .1
            .split_whitespace()
            .next();
        assert_eq!(first, Some((kept + 1).to_string().as_str()));
        assert_eq!(folder.json("r"), whole.json("r"));
    }
}

#[test]
fn only_an_unfinished_run_with_the_same_settings_is_taken_up() {
    let folder = folder();
    let command = format!("{QUICK} --tests 7.2");
    let unfinish = |run: u32| folder.write(&format!("bed.trials/run-{run}/unfinished"), "");
    folder.run(&command, 0);
    assert_has(&folder.run(&command, 0).stdout, "saved in bed.trials/run-2");
    unfinish(2);
    assert_has(
        &folder
            .run(&format!("{command} --set plan.duration=4s"), 0)
            .stdout,
        "saved in bed.trials/run-3",
    );
    let said = folder
        .run(&format!("{command},7.5 --set dut.model=mended"), 0)
        .stdout;
    assert_has(&said, "Going on from the 3 trials in bed.trials/run-2");
    assert_has(&said, "mended passed 2 of 2 tests");

    unfinish(2);
    let file = trial_files(&folder, 2).remove(1);
    let mut trial = folder.json(&file);
    trial["rfc9411"]["achieved"] = json!(1e300);
    for damaged in [trial.to_string(), "{".into(), "{}".into()] {
        folder.write(&file, damaged);
        assert_has(
            &folder.run(&command, 2).stderr,
            &format!("{file}: cannot go on from this"),
        );
    }
    assert_has(
        &folder.run(&format!("{command} --restart"), 0).stdout,
        "saved in bed.trials/run-4",
    );
    assert_eq!(trial_files(&folder, 1).len(), 3);
}

#[test]
fn a_share_of_ipv6_and_the_users_own_mix_are_run_and_reported() {
    let folder = folder();
    let v6 = r#"{ device = "a", local = "2001:2::1-2001:2::9", to = "2001:2::1:1", weight = 4 },
        { device = "b", listen = "2001:2::1:1" }, { device = "b","#;
    let mix = r#"
        [[application]]
        name = "intranet"
        weight = 3
        workload = { requests = 10, response_size = "4k" }

        [[application]]
        name = "lookups"
        port = 53
        workload = { kind = "rr", transport = "udp", requests = 1, response_size = 500 }"#;
    folder.write("bed.toml", TESTBED.replace(r#"{ device = "b","#, v6) + mix);
    let report = folder.save("r", &format!("{QUICK} --tests 7.1"));
    assert_has(
        report["parameters"]["IP"].as_str().unwrap(),
        "20% IPv4 and 80% IPv6",
    );
    assert_eq!(
        report["applications"][1]["protocol"],
        "requests and responses on UDP port 53"
    );
    let shares = &cases(&report)[0]["trials"][1]["applications"];
    assert_near(&shares[0]["share"], 0.75, 0.02);
    assert_near(&shares[1]["share"], 0.25, 0.02);
}

#[test]
fn a_mix_that_pauses_or_has_tiny_messages_or_no_tcp_meets_its_target() {
    for workload in [
        r#"requests = 5, response_size = "4k", think = "300ms""#,
        r#"steps = [{ client = "hello" }, { server = { size = "2k" } }, { wait = "200ms" }, { client = "bye" }, { server = "bye" }]"#,
        r#"kind = "rr", request_size = 1, response_size = 1"#,
        r#"kind = "rr", transport = "udp", requests = 1, response_size = 500"#,
    ] {
        let folder = folder();
        let mix = format!("[[application]]\nname = 'a'\nworkload = {{ {workload} }}");
        folder.write("bed.toml", TESTBED.to_owned() + &mix);
        let report = folder.save("r", &format!("{QUICK} --tests 7.1"));
        let case = cases(&report)[0];
        assert_near(&case["trials"][0]["figures"]["throughput_bps"], 2e5, 0.8);
        assert_near(&case["result"]["throughput_bps"], 2e6, 0.15);
    }
}

#[test]
fn the_device_is_not_blamed_for_a_load_that_the_test_bed_cannot_make() {
    let pausing = "--set plan.connections=2 --set application=[{name='a',workload.think='1s'}]";
    for (flags, words) in [
        (format!("7.1 {pausing}"), "a higher plan.connections"),
        (
            "7.3 --set plan.sizes=256k --set target.throughput=3M".into(),
            "under 5 transactions per second are too few to be steady",
        ),
    ] {
        let folder = folder();
        let ended = folder.run(&format!("{QUICK} --json r --tests {flags}"), 1);
        assert_has(&ended.stdout, words);
        assert_eq!(cases(&folder.json("r"))[0]["limited_by"], "unknown");
    }
}

#[test]
fn fewer_tests_do_not_end_a_run_that_was_begun_with_more() {
    let folder = folder();
    let both = format!("{QUICK} --tests 7.2,7.3");
    folder.run(&both, 0);
    folder.write("bed.trials/run-1/unfinished", "7.2\n7.3\n");
    let said = folder.run(&format!("{QUICK} --tests 7.2"), 0).stdout;
    assert_has(&said, "goes on with --tests 7.2,7.3");
    let said = folder.run(&both, 0).stdout;
    assert!(said.contains("passed 2 of 2 tests") && !said.contains("  trial "));
    assert_has(&folder.run(&both, 0).stdout, "saved in bed.trials/run-2");
}

#[test]
fn a_damaged_report_is_shown_or_refused_and_never_panics() {
    let folder = folder();
    let report = folder.save("r", &format!("{QUICK} --tests 7.1,7.2"));
    for (place, value) in [
        ("/tests", json!([])),
        ("/tests/0/cases", json!([])),
        ("/tests/1/kind", json!("latency")),
        ("/tests/1/cases/0/trials", json!([])),
        ("/tests/1/cases/0/shown_trial", json!(u64::MAX)),
        ("/tests/1/cases/0/result/throughput_bps", json!(-1e300)),
        ("/tests/1/cases/0/trials/2/samples", json!([])),
        ("/tests/1/cases/0/trials/2/sustain_seconds", json!(-1)),
        ("/dut", json!({})),
    ] {
        let mut damaged = report.clone();
        *damaged.pointer_mut(place).expect(place) = value;
        folder.write("damaged", damaged.to_string());
        let mut command = freshet("report damaged --html page --csv table");
        let output = command.current_dir(folder.path("")).output().unwrap();
        assert!(matches!(output.status.code(), Some(0..=2)), "{place}");
    }
}

#[test]
fn the_length_is_told_and_bad_input_is_refused_before_anything_is_touched() {
    let example = "rfc9411 config/testbed.toml";
    let plan = run(&format!("{example} --dry-run"), 0).stdout;
    assert_has(
        &plan,
        "7.9 Concurrent HTTPS connections: 1 kB, ECDHE-RSA-AES256-GCM-SHA384",
    );
    assert_has(&plan, "86 cases in about");
    assert_has(&plan, " h. A device");
    let folder = folder();
    folder.write("taken", "");
    for (args, cause) in [
        ("rfc9411 bed.toml --tests 7.10", "the tests are 7.1 to 7.9"),
        ("rfc9411 bed.toml --reference --sim", "cannot be used with"),
        (
            "rfc9411 bed.toml --json bed.toml",
            "this run reads that file",
        ),
        (
            "rfc9411 bed.toml --sim --trials taken",
            "Give --trials another folder",
        ),
        (
            "rfc9411 config/loopback.toml",
            "the tests set this themselves",
        ),
        ("rfc9411 taken", "a test bed begins with `format = 1`"),
        (
            "run bed.toml",
            "this is a test bed, which `freshet rfc9411` runs",
        ),
    ] {
        assert_has(&folder.run(args, 2).stderr, cause);
    }
    assert!(!folder.path("bed.trials").exists());
}
