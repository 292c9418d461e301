//! The result as a file: its schema, its manual, and figures that no run gave.

use std::sync::atomic::AtomicUsize;

use freshet_scenario::{Named, experiment_from_args};
use freshet_stats::{Measurements, Outcome, Progress, Second, Series, SideSecond};
use serde_json::{Value, json};

use super::DPDK;
use crate::compare::Comparison;
use crate::merge::merge;
use crate::{Report, Saved, csv, html, json, read};

#[test]
fn the_published_schema_is_the_results() {
    freshet_base::testing::assert_published("result.schema.json", &json::schema());
}

#[test]
fn the_manual_has_every_key() {
    let manual = [
        include_str!("../../../../docs/results.md"),
        include_str!("../../../../docs/verdicts.md"),
        include_str!("../../../../docs/reports.md"),
        include_str!("../../../../docs/search.md"),
        include_str!("../../../../docs/rfc9411.md"),
        include_str!("../../../../docs/watching.md"),
        include_str!("../../../../docs/hardware.md"),
    ];
    let manual = manual.concat();
    let experiment = experiment_from_args(["sim"]).unwrap();
    let blank = json!(Report::new(&experiment, &Outcome::default(), None, DPDK));
    let by_name = [
        "drops",
        "failures",
        "latency_us",
        "held_back_seconds",
        "histograms",
    ];
    let schema = json::schema();
    let types = schema["definitions"].as_object().unwrap().values();
    let tables = (types.map(|it| &it["properties"])).chain(by_name.map(|key| &blank[key]));
    let is_there = |key: &&String| {
        let forms = [format!("`{key}`"), format!("`{key}."), format!(".{key}`")];
        forms.iter().any(|form| manual.contains(form))
    };
    let keys = tables.filter_map(Value::as_object).flat_map(|it| it.keys());
    let absent: Vec<&String> = keys.filter(|key| !is_there(key)).collect();
    assert!(absent.is_empty(), "{absent:?}");
}

#[test]
fn the_layout_changes_no_value() {
    let value = json!({ "a": {}, "b": [], "c": [[1, 2], [{ "d": [{}] }]], "e": [{ "f": { "g": "\n" } }, 1] });
    assert_eq!(
        serde_json::from_slice::<Value>(&json::text(&value)).unwrap(),
        value
    );
    let text = json::text(&json!({ "a": [[1, 2]], "b": [{ "c": 1 }, { "c": 2 }] }));
    let expected = "{\n  \"a\": [[1,2]],\n  \"b\": [\n    {\"c\":1},\n    {\"c\":2}\n  ]\n}\n";
    assert_eq!(str::from_utf8(&text).unwrap(), expected);
}

#[test]
fn packets_that_a_file_gives_a_population_are_ignored() {
    let experiment = experiment_from_args(["sim"]).unwrap();
    let mut client = Measurements::default();
    client.populations.insert(0, Default::default());
    let outcome = Outcome {
        client: Some(client),
        ..Outcome::default()
    };
    let mut file = json!(Report::new(&experiment, &outcome, None, DPDK));
    let sound = read::parse(&json::text(&file)).unwrap();
    let populations = file["populations"].as_object_mut().unwrap();
    let totals = &mut populations.values_mut().next().unwrap()["totals"];
    for key in ["packets_sent", "packets_received", "packets_handed_off"] {
        totals[key] = json!(40);
    }
    assert_eq!(read::parse(&json::text(&file)), Ok(sound));
}

#[test]
fn a_short_series_is_joined_to_match_a_long_one() {
    let run = |seconds: u64| {
        let mut series = Series::default();
        let mut client = SideSecond::default();
        client.counters.transactions = 1;
        for second in 1..=seconds {
            series.push(&Second {
                second,
                span: 1.0,
                client: Some(client.clone()),
                ..Second::default()
            });
        }
        let outcome = Outcome {
            series: series.finish(),
            ..Outcome::default()
        };
        let experiment = experiment_from_args(["sim"]).unwrap();
        (
            String::new(),
            Report::new(&experiment, &outcome, None, DPDK),
        )
    };
    let merged = merge(vec![run(5), run(Series::MAX_RECORDS as u64 + 2)], DPDK).unwrap();
    let brief = |it: &Second| {
        (
            it.second,
            it.span,
            it.leading().unwrap().counters.transactions,
        )
    };
    let first: Vec<_> = merged.series[..4].iter().map(brief).collect();
    assert_eq!(first, [(2, 2.0, 4), (4, 2.0, 4), (6, 2.0, 3), (8, 2.0, 2)]);
}

fn numbers(value: &mut Value) -> Vec<&mut Value> {
    match value {
        Value::Number(_) => vec![value],
        Value::Array(items) => items.iter_mut().flat_map(numbers).collect(),
        Value::Object(keys) => keys.values_mut().flat_map(numbers).collect(),
        _ => Vec::new(),
    }
}

#[test]
fn no_figures_in_a_file_cause_a_panic() {
    use rand::seq::IndexedRandom;
    use rand::{Rng, SeedableRng};

    let line = "sim --workload http --rate 5 --bandwidth 1M --requests 1 --duration 2s --seed 1 \
                --threshold max_failed=1%,rate_tolerance=1%,max_latency.rtt.max=1s";
    let mut experiment = experiment_from_args(line.split_whitespace()).unwrap();
    experiment.scenario.populations[0].workload.named = vec![Named {
        name: "home".into(),
        expect_status: Vec::new(),
    }];
    let outcome = freshet_sim::run(
        &experiment.scenario,
        &AtomicUsize::new(0),
        &mut |_: &Progress| {},
    );
    let sound = Report::new(&experiment, &outcome.unwrap(), None, DPDK);
    let whole = [0, 1, 1 << 32, 1 << 53, 1 << 62].map(|count: u64| json!(count));
    let real = [0.0, -1.0, 1e-300, 1e-9, 1e18, 1e308].map(|figure| json!(figure));
    let mut random = rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(1);
    let mut accepted = 0;
    for _ in 0..150 {
        let mut file = json!(sound);
        for number in numbers(&mut file) {
            let (choices, odds) = if number.is_f64() {
                (&real[..], 40)
            } else {
                (&whole[..], 150)
            };
            if random.random_ratio(1, odds) {
                *number = choices.choose(&mut random).unwrap().clone();
            }
        }
        file["seed"] = 2.into();
        let Ok(Saved::Run(odd)) = read::parse(file.to_string().as_bytes()) else {
            continue;
        };
        accepted += 1;
        let pair = [sound.clone(), *odd.clone()].map(|run| (String::new(), run));
        let merged = merge(pair.to_vec(), DPDK).map(|it| Saved::Run(it.into()));
        let [a, b] = pair.map(|(name, run)| (name, Saved::Run(run.into())));
        let compared = Comparison::judged(a, b, Some(0.0)).map(|it| Saved::Comparison(it.into()));
        for saved in [Ok(Saved::Run(odd)), merged, compared].iter().flatten() {
            let outputs = [html::page(saved), csv::table(saved), saved.summary().into()];
            assert!(outputs.iter().all(|it| (1..1 << 20).contains(&it.len())));
        }
    }
    assert!(accepted > 20, "{accepted}");
}
