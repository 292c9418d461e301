//! Every scenario in `config/`.

use crate::{assert_has, result, run};

/// Makes RFC 9411's long tests short.
const BRIEF: &str = "--sim --seed 1 --set phases={ramp_up='1s',duration='3s'} \
                     --set device.impair.delay=1ms";

#[test]
fn every_example_passes_check() {
    let folder = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/config")).unwrap();
    let names = folder.map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let names: Vec<String> = names.filter(|name| name.ends_with(".toml")).collect();
    assert!(!names.is_empty());
    for name in names.iter().filter(|&name| name != "testbed.toml") {
        assert_has(&run(&format!("check config/{name}"), 0).stdout, "of tables");
    }
}

#[test]
fn the_manuals_first_scenario_passes_check() {
    let manual = include_str!("../../docs/scenarios.md");
    let text = manual
        .split("```")
        .nth(1)
        .unwrap()
        .trim_start_matches("toml");
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(file.path(), text).unwrap();
    let checked = crate::freshet("check").arg(file.path()).output().unwrap();
    crate::Ended::from(checked).with_status(0);
}

#[test]
fn the_loopback_example_runs_on_dpdks_rings() {
    let result = result(
        "run config/loopback.toml --set phases={ramp_up=0,duration='1s'}",
        0,
    );
    assert!(result["http_statuses"]["200"].as_u64().unwrap() > 0);
}

#[test]
fn populations_share_the_load_by_weight_and_their_figures_add_up() {
    let ended = run("run config/populations.toml --sim --json -", 0);
    assert_has(&ended.stderr, "population terminals: bsd");
    let result = ended.json();
    let populations = result["populations"].as_object().unwrap();
    let each = |key: &'static str| {
        populations
            .values()
            .map(move |p| p["totals"][key].as_u64().unwrap())
    };
    assert_eq!(
        result["totals"]["bytes_acked"],
        each("bytes_acked").sum::<u64>()
    );
    assert!(each("bytes_acked").all(|bytes| bytes > 0));
    // These connections never end, so none is replaced.
    assert_eq!(populations["terminals"]["totals"]["connections_opened"], 5);
}

#[test]
fn the_rfc_9411_examples_meet_their_criteria_on_a_clean_link() {
    for (name, load) in [
        ("connection-rate", "load.rate=1k"),
        ("throughput", "load={bandwidth='50M',connections=20}"),
        (
            "concurrency",
            "load.connections=5k --set workload.think=500ms",
        ),
    ] {
        let result = result(
            &format!("run config/rfc9411-{name}.toml {BRIEF} --set {load}"),
            0,
        );
        assert!(result["thresholds"].as_array().unwrap().len() >= 4);
        assert!(result["totals"]["transactions"].as_u64().unwrap() > 100);
        let blocked = "--set workload.response_size= --set workload.route=[{status=302}]";
        let command = format!("run config/rfc9411-{name}.toml {BRIEF} --set {load} {blocked}");
        assert_has(&run(&command, 1).stdout, "FAIL max_http_errors");
    }
}

#[test]
fn the_rfc_9411_connection_rate_search_stops_at_what_the_link_carries() {
    // 10 Mbit/s cannot carry 1,250 responses of 1,000 bytes a second, and their packets are not
    // twice that size.
    let narrow =
        "--set device.impair.rate=10M --set load.rate=500 --set search={min=100,precision='5%'}";
    let result = result(
        &format!("search config/rfc9411-connection-rate.toml {BRIEF} {narrow}"),
        0,
    );
    let best = result["search"]["best"].as_u64().unwrap();
    assert!((625..1250).contains(&best), "{best}");
}
