//! `report --compare --max-regression`.

use serde_json::{Value, json};

use crate::folder::Folder;
use crate::saved::{SEARCH, is_valid};
use crate::{assert_has, result, run};

const STEADY: &str = "sim --workload rr --requests 1 --duration 2s --seed 1";

/// Two populations that open 90 and 10 connections per second, over a round trip of 10 ms. One
/// request in nine of the first's is `rare`. A transaction takes two round trips with its handshake.
const SHOP: &str = r#"
format = 1
seed = 1
device = [{ name = "a", dev = "loopback", impair.delay = "5ms" },
          { name = "b", dev = "loopback", impair.delay = "5ms" }]
load.rate = 100
phases.duration = "5s"

[[population]]
name = "web"
device = "a"
weight = 9
local = "198.18.0.1"
to = "198.19.0.1:80"
workload.kind = "http"
workload.requests = 1
workload.request = [{ name = "usual", path = "/usual", weight = 8 }, { name = "rare", path = "/rare" }]

[[population]]
name = "site"
device = "b"
listen = "198.19.0.1:80"
workload.kind = "http"
workload.route = [{ path = "/usual", size = 100 }, { path = "/rare", size = 200 }]

[[population]]
name = "calls"
device = "a"
local = "198.18.0.2"
to = "198.19.0.2:7"
workload = { kind = "rr", requests = 1, response_size = "10k" }

[[population]]
name = "exchange"
device = "b"
listen = "198.19.0.2:7"
workload = { kind = "rr", requests = 1, response_size = "10k" }
"#;

/// With the result of `before` as `a`, and that of `after` as `b`.
fn pair(before: &str, after: &str) -> Folder {
    let folder = Folder::new();
    for (name, scenario) in [("a", before), ("b", after)] {
        folder.write("shop.toml", scenario);
        folder.save(name, "run shop.toml --sim");
    }
    folder
}

/// The JSON and the summary. The page and the table are left in the folder.
#[track_caller]
fn gate(folder: &Folder, args: &str, status: i32) -> (Value, String) {
    let files = "--json both --html page --csv table";
    let command = format!("report --compare {files} --max-regression {args}");
    let summary = folder.run(&command, status).stdout;
    let both = folder.json("both");
    assert_eq!(both["passed"], status == 0);
    (both, summary)
}

fn keys(list: &Value) -> Vec<&str> {
    let all = list.as_array().unwrap().iter();
    all.map(|it| it["key"].as_str().unwrap()).collect()
}

#[track_caller]
fn entry<'a>(list: &'a Value, key: &str) -> &'a Value {
    let found = list.as_array().unwrap().iter().find(|it| it["key"] == key);
    found.unwrap_or_else(|| panic!("no {key} in {:?}", keys(list)))
}

#[track_caller]
fn assert_near(figure: &Value, expected: f64) {
    let share = figure.as_f64().unwrap() / expected;
    assert!((0.98..1.02).contains(&share), "{figure} for {expected}");
}

#[test]
fn one_slower_name_fails_and_every_output_names_it() {
    // 20 kB do not fit the first window of 14.5 kB, so they take a third round trip.
    let folder = pair(SHOP, &SHOP.replace("size = 200", "size = 20000"));
    let (both, summary) = gate(&folder, "5% a b", 1);
    let key = "requests.rare.latency_us.p50";
    let figure = entry(&both["comparison"], key);
    assert_near(&figure["before"], 20_000.0);
    assert_near(&figure["after"], 30_000.0);
    assert_eq!(figure["judgement"], "regressed");
    assert_eq!(entry(&both["regressions"], key)["reason"], "worse");
    assert_eq!(both["max_regression"], 0.05);
    for held in [
        "latency_us.transaction.p50",
        "requests.usual.latency_us.p99",
        "populations.calls.latency_us.transaction.p50",
    ] {
        assert_eq!(entry(&both["comparison"], held)["judgement"], "held");
    }
    let max = entry(&both["comparison"], "requests.rare.latency_us.max");
    assert_eq!(max.get("judgement"), None);

    let (page, table) = (folder.read("page"), folder.table("table"));
    let listed = summary.split_once("\nRegressions\n").unwrap().1;
    let card = page.split_once("<h3>Regressions</h3>").unwrap().1;
    let card = card.split_once("</section>").unwrap().0;
    let regressions = keys(&both["regressions"]);
    for key in &regressions {
        assert!(listed.contains(key) && card.contains(key), "{key}");
    }
    let rows = table.iter().filter(|row| row["judgement"] == "regressed");
    assert_eq!(Vec::from_iter(rows.map(|row| &row["key"])), regressions);
    let count = regressions.len();
    assert_has(
        listed,
        &format!("FAILED: {count} regressions, with 5% allowed."),
    );
    assert_has(&page, "<p class=\"verdict bad\"><strong>FAILED");
    is_valid(&folder, "result", &["both"]).unwrap();

    gate(&folder, "55% a b", 0);
    gate(&folder, "45% a b", 1);
}

#[test]
fn one_slower_population_fails_alone() {
    // Seven segments take three round trips from a window of two, and one from a window of ten.
    let folder = pair(SHOP, &format!("{SHOP}tcp.initial_window = 2"));
    let (both, _) = gate(&folder, "5% a b", 1);
    let key = "populations.calls.latency_us.transaction.p50";
    assert_near(&entry(&both["comparison"], key)["before"], 20_000.0);
    assert!(entry(&both["comparison"], key)["after"].as_f64() >= Some(30_000.0));
    let regressions = keys(&both["regressions"]);
    assert!(regressions.contains(&key), "{regressions:?}");
    let is_innocent = |key: &&str| key.contains("web") || key.starts_with("requests");
    assert!(!regressions.iter().any(is_innocent), "{regressions:?}");
    assert_eq!(both["unfair"], json!([]));
    for (key, rate) in [("web", 90.0), ("calls", 10.0)] {
        let key = format!("populations.{key}.transactions_per_second");
        assert_near(&entry(&both["comparison"], &key)["after"], rate);
    }
    assert_has(&gate(&folder, "5% b a", 0).1, "Passed: No regression");
}

#[test]
fn another_seed_is_no_regression() {
    let folder = pair(SHOP, &SHOP.replace("seed = 1", "seed = 2"));
    for order in ["a b", "b a"] {
        let (both, _) = gate(&folder, &format!("5% {order}"), 0);
        assert_eq!(both["unfair"], json!([]));
    }
}

#[test]
fn errors_that_appear_and_names_that_go_fail_at_any_limit() {
    let after = SHOP.replace("size = 200", "status = 503");
    let after = after
        .replace("\"usual\"", "\"common\"")
        .replace("calls", "talks");
    let folder = pair(SHOP, &after);
    let (both, summary) = gate(&folder, "100% a b", 1);
    let expected = [
        ("shares.http_errors", "appeared"),
        ("requests.usual", "missing"),
        ("requests.rare.shares.http_errors", "appeared"),
        ("populations.web.shares.http_errors", "appeared"),
        ("populations.calls", "missing"),
    ];
    assert_eq!(keys(&both["regressions"]), expected.map(|it| it.0));
    for (key, reason) in expected {
        assert_eq!(entry(&both["regressions"], key)["reason"], reason);
    }
    assert_has(&summary, "requests.rare.shares.http_errors: 0% -> 100%");
    let table = folder.table("table");
    let gone = table.iter().find(|row| row["key"] == "populations.calls");
    assert_eq!(gone.unwrap()["detail"], "it is gone");
}

#[test]
fn less_goodput_and_lost_datagrams_fail() {
    let folder = Folder::new();
    for (name, rate) in [("a", "10M"), ("b", "8M")] {
        folder.save(
            name,
            &format!("sim --duration 3s --seed 1 --impair rate={rate}"),
        );
    }
    let (both, _) = gate(&folder, "15% a b", 1);
    assert_near(
        &entry(&both["comparison"], "sustain.goodput_bps")["change"],
        -0.2,
    );
    assert_eq!(
        entry(&both["regressions"], "sustain.goodput_bps")["reason"],
        "worse"
    );

    let stream = "sim --udp --bandwidth 5M --duration 2s --seed 1";
    folder.save("a", stream);
    folder.save("b", &format!("{stream} --impair loss=2%"));
    let (both, _) = gate(&folder, "100% a b", 1);
    assert_eq!(
        entry(&both["regressions"], "udp.lost_share")["reason"],
        "appeared"
    );
}

#[test]
fn a_run_that_fails_or_falls_short_is_a_regression() {
    let folder = Folder::new();
    let steady = format!("{STEADY} --rate 100 --impair delay=10ms");
    folder.save("a", &steady);
    folder.run(&format!("{steady} --threshold min_goodput=1G --json b"), 1);
    let (both, summary) = gate(&folder, "100% a b", 1);
    assert_eq!(keys(&both["regressions"]), ["passed"]);
    assert_has(&summary, "passed: it now fails: min_goodput is 1 Gbit/s");
    assert_has(&gate(&folder, "0 b b", 0).1, "passed: both fail");

    // One connection at a time, of at least 40 ms, makes at most 25 per second.
    folder.save("short", &format!("{steady} --connections 1"));
    let (both, _) = gate(&folder, "100% a short", 1);
    assert_eq!(
        entry(&both["regressions"], "load.rate.reached")["reason"],
        "failed"
    );
}

#[test]
fn a_search_that_finds_less_fails() {
    let folder = Folder::new();
    folder.save("narrow", SEARCH);
    folder.save("wide", &format!("{SEARCH} --set device.impair.rate=5M"));
    let (both, _) = gate(&folder, "5% wide narrow", 1);
    assert_eq!(
        keys(&both["regressions"]),
        ["search.best", "search.achieved"]
    );
    gate(&folder, "5% narrow wide", 0);
}

#[test]
fn results_of_different_tests_are_said_to_be_so() {
    let folder = Folder::new();
    let mut live = folder.save("a", &format!("{STEADY} --rate 100"));
    folder.save("b", &format!("{STEADY} --rate 150"));
    let (both, summary) = gate(&folder, "5% a b", 0);
    let load = json!([{ "key": "load.rate", "before": "100", "after": "150" }]);
    assert_eq!(both["unfair"], load);
    assert_has(
        &summary,
        "What makes the comparison unfair load.rate: 100 -> 150",
    );
    for text in [&summary, &folder.read("page")] {
        assert_has(text, "cannot be compared fairly");
    }
    assert_has(&folder.read("page"), "verdict mixed");
    assert_eq!(folder.table("table").pop().unwrap()["judgement"], "unfair");

    live["simulated"] = false.into();
    folder.write("live", live);
    assert_eq!(
        keys(&gate(&folder, "5% a live", 0).0["unfair"]),
        ["simulated"]
    );

    for shard in [1, 2] {
        let command = format!("{STEADY} --rate 100 --shard {shard}/2");
        folder.save(&format!("s{shard}"), &command);
    }
    folder.save("merged", "report s1 s2");
    assert_eq!(gate(&folder, "5% a merged", 0).0["unfair"], json!([]));
}

#[test]
fn without_the_flag_nothing_is_judged() {
    let folder = pair(SHOP, &SHOP.replace("size = 200", "status = 503"));
    let both = folder.save("both", "report --compare a b --csv table --html page");
    let names = |it: &Value| Vec::from_iter(it.as_object().unwrap().keys().cloned());
    assert_eq!(
        names(&both),
        ["format", "before", "after", "comparison", "differences"]
    );
    let figure = entry(&both["comparison"], "populations.web.shares.http_errors");
    assert_eq!(names(figure), ["key", "unit", "before", "after", "change"]);
    let header = "\"key\",\"unit\",\"before\",\"after\",\"change\"\n";
    assert!(folder.read("table").starts_with(header));
    assert!(!folder.read("page").contains("<p class=\"verdict"));
}

#[test]
fn a_name_stays_text_in_a_regression() {
    let name = r#""=1+1<script>\u202e""#;
    let before = SHOP.replace("\"rare\"", name).replace("\"calls\"", name);
    let folder = pair(&before, SHOP);
    let (both, summary) = gate(&folder, "5% a b", 1);
    let gone = ["requests", "populations"].map(|it| format!("{it}.\"=1+1<script>\u{202e}\""));
    assert_eq!(keys(&both["regressions"]), gone);
    let (page, table) = (folder.read("page"), folder.read("table"));
    for text in [&summary, &page, &table] {
        assert!(text.contains("\\u{202e}") && !text.contains('\u{202e}'));
    }
    assert!(page.contains("=1+1&lt;script&gt;") && !page.contains("<script"));
    for cell in folder.table("table").iter().flat_map(|row| row.values()) {
        let is_formula = cell.starts_with(['=', '+', '-', '@']);
        assert!(!is_formula || cell.parse::<f64>().is_ok(), "{cell}");
    }
}

#[test]
fn results_of_format_1_are_judged() {
    for name in ["run", "search", "merged"] {
        let file = format!("tests/cli/format-1/{name}.json");
        let both = result(
            &format!("report --compare {file} {file} --max-regression 0"),
            0,
        );
        assert_eq!(
            entry(&both["comparison"], "sustain.goodput_bps")["judgement"],
            "held"
        );
    }
    // Run again, it is the same test. Over a longer path it is slower.
    let folder = Folder::new();
    folder.write("old", include_str!("format-1/search.json"));
    folder.save("same", "search old --sim");
    assert_eq!(gate(&folder, "5% old same", 0).0["unfair"], json!([]));
    folder.run(
        "search old --sim --set device.impair.rate=50k --json slow",
        1,
    );
    let (both, _) = gate(&folder, "5% old slow", 1);
    assert_eq!(keys(&both["regressions"]), ["passed", "search.best"]);
}

#[test]
fn a_bad_limit_or_one_with_no_comparison_is_refused() {
    let file = "tests/cli/format-1/run.json";
    for (args, cause) in [
        ("--max-regression 5%", "give it with --compare"),
        (
            "--compare --max-regression 5",
            "--max-regression: `5` is ambiguous",
        ),
        ("--compare --max-regression -5%", "--max-regression: `-5%`"),
        ("--compare --max-regression 101%", "more than 100%"),
        (
            "--compare --max-regression NaN%",
            "--max-regression: `NaN%`",
        ),
        ("--compare --max-regression 5ms", "--max-regression: `5ms`"),
        ("--compare --max-regression=", "a percentage"),
        ("--compare --max-regression \u{1b}[2J", "\\u{1b}[2J"),
        ("--compare --max-regression", "a value is required"),
        ("Cargo.toml --compare --max-regression 5%", "not a result"),
    ] {
        let ended = run(&format!("report {file} {file} {args}"), 2);
        assert_has(&ended.stderr, cause);
        assert_eq!(ended.stdout, "");
    }
    assert_has(&run("report --help", 0).stdout, "--max-regression <SHARE>");
}
