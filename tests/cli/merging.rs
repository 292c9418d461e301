//! `report` with several results: merged, or compared.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::assert_has;
use crate::folder::Folder;
use crate::saved::{LOSSY, SEARCH};

/// Each connection takes four delays: two to connect, and two for its one transaction.
const STEADY: &str = "sim --workload rr --requests 1 --duration 2s";

fn buckets(result: &Value, name: &str) -> Vec<(u64, u64)> {
    serde_json::from_value(result["histograms"][name].clone()).unwrap()
}

#[test]
fn counters_histograms_and_seconds_are_added_exactly() {
    let folder = Folder::new();
    let a = folder.save("a", &format!("{LOSSY} --seed 1"));
    let b = folder.save("b", &format!("{LOSSY} --seed 2 --duration 3s"));
    let merged = folder.save("merged", "report a b");
    for table in [
        "/totals",
        "/drops",
        "/failures",
        "/http_statuses",
        "/sustain/counters",
        "/server/totals",
        "/populations/client/totals",
        "/series/1/client/counters",
        "/series/2/server/counters",
    ] {
        for (key, sum) in merged.pointer(table).unwrap().as_object().unwrap() {
            let part = |it: &Value| it.pointer(table).unwrap()[key].as_u64().unwrap();
            assert_eq!(*sum, part(&a) + part(&b), "{table}/{key}");
        }
    }
    let mut expected = BTreeMap::new();
    for (value, count) in [&a, &b].into_iter().flat_map(|it| buckets(it, "rtt")) {
        *expected.entry(value).or_default() += count;
    }
    assert!(expected.len() > 100);
    assert_eq!(buckets(&merged, "rtt"), Vec::from_iter(expected));
    assert_eq!(merged["series"][1]["client"]["asked"]["rate"], 200.0);

    let notes = merged["notes"].to_string();
    assert_has(&notes, "both are upper bounds");
    assert_has(&notes, "lasted from 2 s to 3 s");
    assert_has(&folder.run("report merged", 0).stdout, "; at most");
}

#[test]
fn percentiles_and_thresholds_are_those_of_all_the_samples() {
    let folder = Folder::new();
    let bound = "--threshold max_latency.connect.p50=5ms,min_connections_per_second=9";
    folder.save(
        "near",
        &format!("{STEADY} {bound} --rate 190 --impair delay=1ms"),
    );
    let far = format!("{STEADY} {bound} --rate 10 --impair delay=20ms --json far");
    folder.run(&far, 1);

    // One connection in twenty is far.
    let merged = folder.save("merged", "report near far");
    let connect = |name: &str| merged["latency_us"]["connect"][name].as_u64().unwrap();
    assert_eq!((connect("p90") / 1000, connect("p99") / 1000), (2, 40));
    assert_eq!(merged["load"]["rate"]["asked"], 200.0);
    assert_eq!(merged["thresholds"][0]["limit"], 18.0);
    assert_has(
        &merged["notes"].to_string(),
        "far: By itself, this run failed",
    );

    folder.save(
        "few",
        &format!("{STEADY} {bound} --rate 10 --impair delay=1ms"),
    );
    folder.save("many", &format!("{STEADY} --rate 190 --impair delay=20ms"));
    assert_has(
        &folder.run("report few many", 1).stdout,
        "FAIL max_latency.connect.p50",
    );
}

fn shards(folder: &Folder) {
    for index in 1..=3 {
        let load = "--connections 7 --total 100 --impair delay=1ms --threshold min_goodput=7";
        folder.save(
            &format!("s{index}"),
            &format!("{STEADY} {load} --shard {index}/3"),
        );
    }
}

#[test]
fn shards_add_up_to_the_whole_in_any_order_and_in_steps() {
    let folder = Folder::new();
    shards(&folder);
    let whole = folder.save("whole", "report s3 s1 s2");
    assert_eq!(whole["totals"]["connections_completed"], 100);
    assert_eq!(whole["load"]["connections"]["asked"], 7.0);
    assert_eq!(whole["thresholds"][0]["limit"], 7.0);
    assert_eq!(whole["verdict"]["reached"], true);

    folder.run("report s1 s2 --json most", 1);
    assert_eq!(folder.save("steps", "report most s3"), whole);
    assert_has(&folder.run("run whole --sim", 2).stderr, "not a merged one");
}

#[test]
fn a_missing_shard_is_named_and_fails_the_result() {
    let folder = Folder::new();
    shards(&folder);
    let ended = folder.run("report s1 s3 --json most", 1);
    assert_has(&ended.stdout, "FAIL shard 2/3 is missing");
    let missing = json!([{ "role": "client", "index": 2, "count": 3 }]);
    assert_eq!(folder.json("most")["missing_shards"], missing);
    assert_has(
        &folder.run("report s2", 1).stdout,
        "shards 1/3, 3/3 are missing",
    );
}

#[test]
fn what_cannot_be_added_is_refused() {
    let folder = Folder::new();
    shards(&folder);
    let few = format!("{STEADY} --connections 4 --total 4");
    folder.save("again", &format!("{few} --shard 2/3"));
    folder.save("half", &format!("{few} --shard 2/2"));
    folder.save("longer", &format!("{few} --shard 2/3 --duration 3s"));
    folder.save("plain", &few);
    folder.write("copy", folder.json("plain"));
    folder.save("live", "loopback --bytes 1k");
    folder.save("search", SEARCH);
    folder.run("report s1 s2 --json most", 1);
    for (files, reason) in [
        ("plain plain", "plain and plain are the same run"),
        ("plain copy", "plain and copy are the same run"),
        ("most s2", "the same run, so shard 2/3 is repeated"),
        ("s1 s2 s3 again", "shard 2/3 is repeated, in s2 and again"),
        ("s1 half", "s1 is one of 3 shards, and half is not"),
        ("s1 plain", "and plain is not"),
        ("s1 longer", "shards of different scenarios"),
        ("plain live", "one ran in virtual time"),
        ("plain search", "search is a search"),
        ("--compare plain search", "compare two of a kind"),
        ("--compare s1 s2 s3", "two results, not 3"),
    ] {
        let ended = folder.run(&format!("report {files} --json out"), 2);
        assert_has(&ended.stderr, reason);
    }
    assert!(!folder.path("out").exists());
}

#[test]
fn a_servers_result_goes_beside_its_clients() {
    let folder = Folder::new();
    let client = folder.save("a", "loopback --bytes 1k");
    let server = "server --dev null --listen 198.19.0.1:80 --duration 50ms";
    folder.run(&format!("{server} --threshold min_goodput=1G --json b"), 1);
    let ended = folder.run("report b a --json merged", 1);
    assert_has(&ended.stdout, "FAIL server.min_goodput");
    assert_eq!(folder.json("merged")["totals"], client["totals"]);
}

#[test]
fn runs_that_never_ran_together_are_merged_with_a_warning() {
    let folder = Folder::new();
    folder.save("a", "loopback --bytes 1k");
    folder.save("b", "loopback --bytes 1k");
    assert_has(
        &folder.run("report a b", 0).stdout,
        "were never all running",
    );
}

#[test]
fn unlike_loads_keep_their_own_verdicts() {
    let folder = Folder::new();
    let slow = format!("{STEADY} --impair delay=50ms");
    folder.save("closed", &format!("{slow} --connections 3"));
    folder.save("open", &format!("{slow} --rate 1k --connections 10"));
    let merged = folder.save("merged", "report closed open");
    assert_eq!(merged["load"], json!({}));
    assert_eq!(merged["verdict"]["reached"], false);
    assert_eq!(merged["verdict"]["limit"], "connection_cap");
}

#[test]
fn a_comparison_gives_each_change_and_what_differs() {
    let folder = Folder::new();
    folder.save(
        "a",
        &format!("{STEADY} --seed 1 --rate 100 --impair delay=10ms"),
    );
    folder.save(
        "b",
        &format!("{STEADY} --seed 1 --rate 150 --impair delay=5ms"),
    );
    let ended = folder.run("report --compare a b --json both --csv table", 0);
    assert_has(&ended.stdout, "totals.connections_opened 200 300 +50%");
    assert_has(&ended.stdout, "device.client.impair.delay: 10ms -> 5ms");
    assert!(!ended.stdout.contains("seed"), "{}", ended.stdout);

    let table = folder.table("table");
    let row = table
        .iter()
        .find(|row| row["key"] == "latency_us.connect.p50");
    let change: f64 = row.unwrap()["change"].parse().unwrap();
    assert!((change + 0.5).abs() < 0.01, "{change}");
    assert_has(&folder.run("report both", 2).stderr, "this is a comparison");

    folder.save(
        "c",
        &format!("{STEADY} --total 1 --set population.client.name=other"),
    );
    let renamed = folder.run("report --compare a c", 0).stdout;
    assert_has(&renamed, "population.other: not set -> set");
    assert!(!renamed.contains("tcp."), "{renamed}");
}

#[test]
fn searches_are_compared_by_their_best_loads() {
    let folder = Folder::new();
    folder.save("narrow", SEARCH);
    folder.save("wide", &format!("{SEARCH} --set device.impair.rate=5M"));
    let both = folder.save("both", "report --compare narrow wide");
    let best = &both["comparison"][0];
    assert_eq!(
        (&best["key"], &best["after"]),
        (&json!("search.best"), &json!(4e6))
    );
    assert!(best["before"].as_f64().unwrap() < 2e6);
}
