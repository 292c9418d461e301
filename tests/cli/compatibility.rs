//! What scripts and saved files rely on.
//!
//! The scenarios and results in `format-1` are frozen: never edit them, and never make them again.
//! Its lists of flags and metrics may gain lines, and never lose one.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::Stdio;

use freshet::cli::command;
use freshet_scenario::experiment_from_args;
use serde_json::Value;

use crate::folder::Folder;
use crate::{freshet, result};

const FOLDER: &str = "tests/cli/format-1";

fn fixture(name: &str) -> String {
    let root = env!("CARGO_MANIFEST_DIR");
    std::fs::read_to_string(format!("{root}/{FOLDER}/{name}")).unwrap()
}

/// `new` has all that `old` has, with the same values.
fn assert_keeps(new: &Value, old: &Value, place: &str) {
    match (new, old) {
        (Value::Object(new), Value::Object(old)) => {
            for (key, old) in old {
                let new = new.get(key).unwrap_or_else(|| panic!("no {place}.{key}"));
                assert_keeps(new, old, &format!("{place}.{key}"));
            }
        }
        (Value::Array(new), Value::Array(old)) if new.len() == old.len() => {
            (new.iter().zip(old)).for_each(|(new, old)| assert_keeps(new, old, place));
        }
        _ => assert_eq!(new, old, "{place}"),
    }
}

#[track_caller]
fn assert_only_gains(name: &str, present: &BTreeSet<String>) {
    let list = fixture(name);
    let lines = list.lines().filter(|line| !line.starts_with('#'));
    let promised: BTreeSet<String> = lines.map(String::from).collect();
    let gone: Vec<_> = promised.difference(present).collect();
    assert!(
        gone.is_empty(),
        "scripts use these; put them back: {gone:#?}"
    );
    let new: Vec<_> = present.difference(&promised).collect();
    assert!(new.is_empty(), "add these to {FOLDER}/{name}: {new:#?}");
}

#[test]
fn a_scenario_with_every_key_of_format_1_still_means_the_same() {
    let path = format!("{FOLDER}/scenario.toml");
    let experiment = experiment_from_args(["check", &path]).unwrap();
    let meaning = serde_json::from_str(&fixture("scenario.json")).unwrap();
    assert_keeps(&experiment.written(), &meaning, "scenario");
    let start = experiment.scenario.start_at.unwrap();
    let since_1970 = start.duration_since(std::time::UNIX_EPOCH).unwrap();
    assert_eq!(since_1970.as_secs(), 990_091_800);

    let path = format!("{FOLDER}/closed-loop.toml");
    let experiment = experiment_from_args(["check", &path]).unwrap();
    assert_eq!(
        experiment.written()["thresholds"]["concurrency_tolerance"],
        "9%"
    );
}

#[test]
fn results_of_format_1_still_load_whole() {
    for (name, status) in [("run.json", 0), ("search.json", 0), ("merged.json", 1)] {
        let again = result(&format!("report {FOLDER}/{name}"), status);
        assert_keeps(&again, &serde_json::from_str(&fixture(name)).unwrap(), name);
    }
}

/// The dotted keys in `value`.
fn keys(value: &Value, place: &str) -> BTreeSet<String> {
    let inner = |(key, value): (&String, &Value)| {
        let place = format!("{place}.{key}");
        // A second names only the reasons that occurred in it.
        let varies = place.starts_with(".series") && key == "drops";
        let mut all = if varies {
            BTreeSet::new()
        } else {
            keys(value, &place)
        };
        all.insert(place);
        all
    };
    match value {
        Value::Object(table) => table.iter().flat_map(inner).collect(),
        Value::Array(items) => items.iter().flat_map(|it| keys(it, place)).collect(),
        _ => BTreeSet::new(),
    }
}

#[test]
fn a_run_of_format_1_can_be_repeated_and_its_result_has_every_key_still() {
    let folder = Folder::new();
    folder.write("old", fixture("run.json"));
    let new = folder.save("new", "run old --set device.cores= --trace /dev/null");
    let (old, new) = (keys(&folder.json("old"), ""), keys(&new, ""));
    let gone = old.difference(&new).filter(|key| !key.ends_with(".cores"));
    assert_eq!(gone.collect::<Vec<_>>(), [""; 0]);
    let merged = folder.save("merged", "report old new");
    assert_eq!(merged["parts"].as_array().unwrap().len(), 2);
}

#[test]
fn no_command_or_flag_is_ever_removed() {
    let mut present = BTreeSet::new();
    let mut root = command().disable_help_subcommand(true);
    root.build();
    for command in root.get_subcommands().chain([&root]) {
        for arg in command.get_arguments() {
            let is_repeated = matches!(arg.get_action(), clap::ArgAction::Append);
            let usage = format!("{arg}{}", if is_repeated { " (repeats)" } else { "" });
            let short = arg.get_short().map(|letter| format!("-{letter}"));
            let forms = short.into_iter().chain([usage]);
            present.extend(forms.map(|form| format!("{} {form}", command.get_name())));
        }
    }
    assert_only_gains("flags.txt", &present);
}

#[test]
fn no_metric_or_label_is_ever_removed() {
    // Each kind of load has a gauge only where it is asked for.
    let loads = ["--request-rate 9", "--rate 9 --bandwidth 1M"];
    let mut present = BTreeSet::new();
    for load in loads {
        let flags = "loopback --workload http --think 1s --requests 2 --duration 1m";
        let mut command = freshet(&format!("{flags} {load} --metrics 127.0.0.1:0"));
        let mut child = command
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(child.stderr.take().unwrap()).lines();
        let address = lines.find_map(|line| {
            let line = line.ok()?;
            Some(line.split_once("http://")?.1.split('/').next()?.to_owned())
        });
        let page = std::iter::repeat_with(|| scrape(address.as_ref().unwrap()))
            .find(|page| page.contains("freshet_asked") && page.contains("status="));
        child.kill().unwrap();
        child.wait().unwrap();
        present.extend(page.unwrap().lines().filter_map(metric));
    }
    assert_only_gains("metrics.txt", &present);
}

fn scrape(address: &str) -> String {
    std::thread::sleep(std::time::Duration::from_millis(50));
    let (mut stream, mut page) = (TcpStream::connect(address).unwrap(), String::new());
    stream.write_all(b"GET /metrics HTTP/1.1\r\n\r\n").unwrap();
    stream.read_to_string(&mut page).unwrap();
    page
}

/// A sample's name, and the names of its labels.
fn metric(line: &str) -> Option<String> {
    let series = line.strip_prefix("freshet_")?.split(' ').next()?;
    let parts = series.split(['{', ',']);
    let names: Vec<&str> = parts.filter_map(|part| part.split('=').next()).collect();
    Some(format!("freshet_{}", names.join(" ")))
}
