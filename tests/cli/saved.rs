//! A saved result: what it holds, and what `report` makes of one.

use std::process::Command;

use serde_json::{Value, json};

use crate::assert_has;
use crate::folder::Folder;

pub const LOSSY: &str = "sim --workload http --rate 100 --requests 2 --ramp-up 1s --duration 2s \
                         --impair delay=5ms,jitter=2ms,loss=2% --threshold max_failed=1%";
pub const SEARCH: &str = "search config/loopback.toml --sim --seed 1 --set workload= \
    --set thresholds= --set load={connections=2} --set load.rate= --set phases.duration=1s \
    --set device.impair=rate=2M --set search={vary='bandwidth',min='1M',max='4M',precision='50%'}";

/// By Debian's python3-jsonschema.
pub fn is_valid(folder: &Folder, schema: &str, files: &[&str]) -> Result<(), String> {
    let mut command = Command::new("jsonschema");
    for file in files {
        command.arg("-i").arg(folder.path(file));
    }
    let schema = folder.path(&format!("config/{schema}.schema.json"));
    let output = command.arg(schema).output();
    let output = output.expect("jsonschema is missing: try `scripts/install test`");
    let complaint = format!("{:.2000}", String::from_utf8_lossy(&output.stderr));
    output.status.success().then_some(()).ok_or(complaint)
}

#[test]
fn every_kind_of_result_meets_the_published_schema() {
    let folder = Folder::new();
    let mut run = folder.save("sim", &format!("{LOSSY} --shard 1/2 --trace trace"));
    assert_ne!(run["traces"], json!([]));
    folder.save("live", "loopback --bytes 1k");
    folder.save(
        "server",
        "server --dev null --listen 198.19.0.1:80 --duration 50ms",
    );
    let search = folder.save("search", SEARCH);
    folder.run("report sim --json merged", 1);
    folder.save("compared", "report --compare sim live");
    let all = ["sim", "live", "server", "search", "merged", "compared"];
    is_valid(&folder, "result", &all).unwrap();

    folder.write("a", &run["scenario"]);
    folder.write("b", &search["scenario"]);
    is_valid(&folder, "scenario", &["a", "b"]).unwrap();

    run["totals"]["retransmits"] = "many".into();
    folder.write("wrong", run);
    is_valid(&folder, "result", &["wrong"]).unwrap_err();
}

#[test]
fn a_result_given_back_to_run_gives_the_same_file() {
    let folder = Folder::new();
    let populations = "run config/populations.toml --sim --set phases.duration=1s";
    for (command, again) in [(LOSSY, "run"), (populations, "run"), (SEARCH, "search")] {
        folder.save("first", command);
        folder.save("second", &format!("{again} first --sim"));
        assert!(folder.read("first") == folder.read("second"), "{command}");
    }
}

#[test]
fn a_results_tcp_is_changed_in_its_populations() {
    let folder = Folder::new();
    folder.save("first", "sim --bytes 1k");
    let refusal = folder.run("run first --sim --set tcp.rack=off", 2);
    assert_has(&refusal.stderr, "put `population.` before it");
    let second = folder.save("second", "run first --sim --set population.tcp.rack=off");
    assert_eq!(second["scenario"]["population"][0]["tcp"]["rack"], false);
}

#[test]
fn a_shard_and_a_trial_can_be_repeated_alone() {
    let folder = Folder::new();
    let shard = folder.save("shard", &format!("{LOSSY} --shard 2/2"));
    assert_eq!(shard["shard"], json!({ "index": 2, "count": 2 }));
    let trial = folder.save("search", SEARCH)["trials"][0]["result"].take();
    folder.write("trial", &trial);
    let again = |name| folder.save("again", &format!("run {name} --sim"))["totals"].take();
    assert_eq!(again("trial"), trial["totals"]);
    // Half of 50 in the ramp and 200 after it.
    assert_eq!(again("shard")["connections_opened"], 125);
}

#[test]
fn a_live_result_names_its_machine_and_a_simulated_one_does_not() {
    let folder = Folder::new();
    let live = folder.save("live", "loopback --bytes 1k");
    let kernel = Command::new("uname").arg("-r").output().unwrap().stdout;
    assert_eq!(
        live["machine"]["kernel"],
        str::from_utf8(&kernel).unwrap().trim()
    );
    assert!(live["machine"]["memory_bytes"].as_u64().unwrap() > 1 << 26);
    assert_eq!(live["versions"]["freshet"], env!("CARGO_PKG_VERSION"));
    let started = chrono::DateTime::parse_from_rfc3339(live["started_at"].as_str().unwrap());
    let ago = std::time::SystemTime::from(started.unwrap())
        .elapsed()
        .unwrap();
    assert!(ago.as_secs() < 600);

    let simulated = folder.save("sim", "sim --bytes 1k");
    assert!(
        simulated
            .get("machine")
            .or(simulated.get("started_at"))
            .is_none()
    );
}

#[test]
fn report_gives_back_what_the_run_gave() {
    let folder = Folder::new();
    for command in [&format!("{LOSSY} --trace trace"), SEARCH] {
        let ran = folder.run(
            &format!("{command} --json a.json --html a.html --csv a.csv"),
            0,
        );
        let read = folder.run("report a.json --json b.json --html b.html --csv b.csv", 0);
        assert!(ran.stdout.ends_with(&read.stdout), "{}", read.stdout);
        for format in ["json", "html", "csv"] {
            let [a, b] = ["a", "b"].map(|name| folder.read(&format!("{name}.{format}")));
            assert!(a == b, "{format}");
        }
    }
}

#[test]
fn report_exits_as_the_run_did() {
    let folder = Folder::new();
    folder.run(&format!("{LOSSY} --threshold min_goodput=1G --json a"), 1);
    assert_has(&folder.run("report a", 1).stdout, "FAIL min_goodput");
}

#[test]
fn the_table_has_a_row_for_each_second_and_they_add_up() {
    let folder = Folder::new();
    let result = folder.save("result", &format!("{LOSSY} --csv table"));
    let table = folder.table("table");
    let column = |record: &str, name: &str| -> Vec<u64> {
        let rows = table.iter();
        let rows = rows.filter(|row| row["record"] == record && row["side"] == "client");
        rows.map(|row| row[name].parse().unwrap()).collect()
    };
    // Half of the rate in the ramp, and then all of it.
    assert_eq!(column("second", "connections_opened")[..3], [50, 100, 100]);
    assert_eq!(column("sustain", "connections_opened"), [200]);
    let bytes: u64 = column("second", "bytes_received").iter().sum();
    assert_eq!(result["totals"]["bytes_received"], bytes);
    assert_eq!(column("total", "bytes_received"), [bytes]);
    assert_eq!(
        result["latency_us"]["rtt"]["p99"],
        column("population", "rtt_p99_us")[0]
    );

    let search = folder.save("search", &format!("{SEARCH} --csv trials"));
    let trials = folder.table("trials");
    assert_eq!(trials.len(), search["trials"].as_array().unwrap().len());
    assert_eq!(
        (&*trials[0]["load"], &*trials[0]["passed"]),
        ("1000000", "true")
    );
}

#[test]
fn keys_from_a_later_version_are_tolerated() {
    let folder = Folder::new();
    for (name, seed) in [("a", 1), ("b", 2)] {
        let mut result = folder.save(name, &format!("{LOSSY} --seed {seed}"));
        for table in [
            "",
            "/totals",
            "/series/0/client",
            "/scenario",
            "/scenario/load",
        ] {
            result.pointer_mut(table).unwrap()["novelty"] = json!({ "of": [1] });
        }
        result["drops"]["gremlins"] = 3.into();
        result["verdict"]["limit"] = "gremlins".into();
        result["thresholds"][0]["key"] = "max_gremlins".into();
        folder.write(name, result);
    }
    let merged = folder.save("merged", "report a b");
    assert_eq!(merged["drops"]["gremlins"], 6);
    assert_eq!(merged["thresholds"][1]["key"], "max_gremlins");
}

#[test]
fn a_file_that_is_no_whole_result_is_refused_with_the_reason() {
    let folder = Folder::new();
    let good = folder.save("good", &format!("{LOSSY} --json-lines stream"));
    let changed = |place: &str, value: Value| {
        let mut result = good.clone();
        *result.pointer_mut(place).unwrap() = value;
        result.to_string()
    };
    let text = good.to_string();
    let mut sharded = good.clone();
    sharded["shard"] = json!({ "index": 0, "count": 2 });
    for (content, reason) in [
        ("", "is empty"),
        (&text[..text.len() / 2], "cut short"),
        (&text.repeat(2), "trailing characters"),
        ("format = 1", "not a result"),
        ("[1]", "not a result"),
        ("{\"format\": 1, \"name\": \"other\"}", "not a result"),
        (
            "{\"format\": 2, \"totals\": 0}",
            "format 2, and this freshet reads format 1",
        ),
        (&folder.read("stream"), "--json-lines"),
        (&sharded.to_string(), "no shard 0/2"),
        (&changed("/totals/timeouts", (-1).into()), "damaged"),
        (
            &changed("/totals/timeouts", u64::MAX.into()),
            "no run can measure",
        ),
        (&changed("/seconds", (-1).into()), "no run can measure"),
    ] {
        folder.write("bad", content);
        let ended = folder.run("report bad --html page", 2);
        assert_has(&ended.stderr, "error: bad: ");
        assert_has(&ended.stderr, reason);
    }
    for path in ["config", "absent"] {
        assert_has(
            &folder.run(&format!("report {path}"), 2).stderr,
            "cannot read",
        );
    }
    assert!(!folder.path("page").exists());
}

#[test]
fn no_output_replaces_an_input_or_another_output() {
    let folder = Folder::new();
    folder.save("a", "sim --bytes 1k");
    for (args, reason) in [
        ("report a --csv a", "reads that file"),
        ("run a --sim --json ./a", "reads that file"),
        ("report a --json b --html ./b", "go to the same place"),
        ("sim --json - --csv /dev/stdout", "go to the same place"),
    ] {
        assert_has(&folder.run(args, 2).stderr, reason);
    }
}

/// Puts `with` after every text in `value` that is free to hold anything.
fn spoil(value: &mut Value, with: &str) {
    const WORDS: [&str; 8] = [
        "role", "phase", "kind", "local", "remote", "vary", "ending", "purpose",
    ];
    match value {
        Value::String(text) => *text = format!("{with}{text}"),
        Value::Array(items) => items.iter_mut().for_each(|item| spoil(item, with)),
        Value::Object(keys) => {
            for (key, inner) in keys.iter_mut().filter(|it| !WORDS.contains(&it.0.as_str())) {
                spoil(inner, with);
                let is_by_name = ["populations", "drops", "failures", "latency_us"];
                if let (true, Some(table)) = (is_by_name.contains(&&**key), inner.as_object_mut()) {
                    let first = table.values().next().cloned();
                    table.extend(first.map(|first| (with.into(), first)));
                }
            }
        }
        _ => {}
    }
}

#[test]
fn text_from_a_result_stays_text_in_the_terminal_the_table_and_the_page() {
    let hostile = "=cmd|'/c x'!A1\u{1b}[2J\u{9b}\u{202e}\r\nforged\";=1<script>&";
    let folder = Folder::new();
    for (name, command) in [("a", LOSSY), ("b", LOSSY), ("search", SEARCH)] {
        let mut result = folder.save(name, command);
        result["notes"] = json!([""]);
        spoil(&mut result, &format!("{hostile}{name}"));
        folder.write(name, result);
    }
    for args in ["a", "a b", "--compare a b", "search"] {
        let printed = folder.run(&format!("report {args} --html page --csv table"), 0);
        let (page, table) = (folder.read("page"), folder.read("table"));
        for text in [&printed.stdout, &page, &table] {
            assert!(text.contains("forged"), "{args}");
            assert!(
                !text.contains(['\u{1b}', '\u{9b}', '\u{202e}', '\r']),
                "{args}"
            );
            assert!(!text.contains("\nforged"), "{args}");
        }
        assert!(!page.contains("<script"), "{args}");
        for cell in folder.table("table").iter().flat_map(|row| row.values()) {
            let is_formula = cell.starts_with(['=', '+', '-', '@']);
            assert!(!is_formula || cell.parse::<f64>().is_ok(), "{cell}");
        }
    }
}

#[test]
fn a_page_leaves_out_what_headers_say() {
    let folder = Folder::new();
    folder.run(
        &format!("{LOSSY} --header Authorization:hunter2 --html page"),
        0,
    );
    let page = folder.read("page");
    assert!(page.contains("Authorization") && !page.contains("hunter2"));
}

#[test]
fn a_result_saved_again_with_every_number_as_a_float_is_read() {
    fn as_floats(value: &Value) -> Value {
        match value {
            Value::Number(number) => number.as_f64().into(),
            Value::Array(items) => items.iter().map(as_floats).collect(),
            Value::Object(keys) => (keys.iter().map(|it| (it.0, as_floats(it.1)))).collect(),
            _ => value.clone(),
        }
    }
    let folder = Folder::new();
    let run = format!("{LOSSY} --seed 1 --path /1.0 --trace trace");
    for (command, again) in [(run.as_str(), "run"), (SEARCH, "search")] {
        let first = folder.save("first", command);
        let floats = as_floats(&first).to_string();
        assert_has(&floats, "\"format\":1.0");
        // As some editors save it.
        folder.write("floats", format!("\u{feff}{floats}"));
        let read = folder.save("read", "report floats");
        assert_eq!(as_floats(&read), as_floats(&first));
        assert_eq!(
            folder.save("again", &format!("{again} floats --sim"))["scenario"],
            first["scenario"]
        );
    }
    let mut half = folder.save("half", &run);
    half["totals"]["retransmits"] = 1.5.into();
    folder.write("half", half);
    assert_has(&folder.run("report half", 2).stderr, "1.5");
}

#[test]
fn a_threshold_flag_lies_over_the_thresholds_of_a_file() {
    let folder = Folder::new();
    folder.save("first", LOSSY);
    folder.run(
        "run first --sim --threshold max_retransmits=0 --json second",
        1,
    );
    let kept = json!({"max_failed": "1%", "max_retransmits": "0%"});
    assert_eq!(folder.json("second")["scenario"]["thresholds"], kept);
    let search = folder.save("search", SEARCH);
    assert_ne!(search["scenario"]["thresholds"], kept);
    folder.run("search search --sim --threshold min_goodput=1G", 1);
    folder.run("check search --threshold nonesuch=1", 2);
}
