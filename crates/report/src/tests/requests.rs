//! Named transactions, in each thing that is made from a result.

use freshet_scenario::{Latency, Metric, Named, Percentile, Role, Threshold, request_key};
use freshet_stats::{Percentiles, PopulationMeasurements, RequestSecond};

use super::*;
use crate::compare::Comparison;
use crate::merge::merge;

const ODD: &str = "=GET /a,b.\"c\" <i>&";

/// Ten sustained seconds of two populations, which share the name `home`. Only [`ODD`] expects 404.
/// Each name has 90 responses of 200 and 10 of 404, and latencies from `fastest` on.
fn run(seed: u64, fastest: u64, bounds: &[(&str, &str, Metric, f64)]) -> Report {
    let line = "client --dev null --local 198.18.0.1 --to 198.19.0.1:80 --workload http";
    let mut experiment = experiment_from_args(line.split(' ')).unwrap();
    experiment.thresholds = Vec::from_iter(bounds.iter().map(|&(name, key, metric, limit)| {
        let key = if name.is_empty() {
            key.into()
        } else {
            request_key(name, key)
        };
        Threshold { key, metric, limit }
    }));
    let scenario = &mut experiment.scenario;
    scenario.seed = seed;
    scenario.populations.push(scenario.populations[0].clone());
    scenario.populations[1].name = "other".into();
    let (mut client, mut second) = (Measurements::default(), SideSecond::default());
    for (index, names) in [&[ODD, "home"][..], &["home"]].into_iter().enumerate() {
        let mut measured = PopulationMeasurements::reserved(names.len()).unwrap();
        for (&name, request) in names.iter().zip(&mut measured.requests) {
            scenario.populations[index].workload.named.push(Named {
                name: name.into(),
                expect_status: if name == ODD {
                    vec![200, 404]
                } else {
                    Vec::new()
                },
            });
            (request.transactions, request.in_sustain, request.unfinished) = (100, 80, 25);
            (0..100).for_each(|it| request.latency.record(fastest + 100 * index as u64 + it));
            for (status, count) in [(200, 90), (404, 10)] {
                request.statuses[status] = count;
                measured.statuses[status] += count;
            }
            measured.counters.transactions += 100;
            *second.requests.entry(name.into()).or_default() += &RequestSecond {
                transactions: 100,
                latency_us: Some(Percentiles {
                    count: 100,
                    p99: fastest,
                    ..Percentiles::default()
                }),
                ..RequestSecond::default()
            };
        }
        client.all.add_unnamed(&measured);
        client.populations.insert(index, measured);
    }
    (
        client.all.counters.connections_established,
        client.sustain.span,
    ) = (1, Duration::from_secs(10));
    let outcome = Outcome {
        elapsed: Duration::from_secs(10),
        client: Some(client),
        series: vec![Second {
            second: 1,
            span: 1.0,
            client: Some(second),
            ..Second::default()
        }],
        ..Outcome::default()
    };
    Report::new(&experiment, &outcome, None, DPDK)
}

fn saved(report: Report) -> Saved {
    Saved::Run(report.into())
}

fn words(saved: &Saved) -> String {
    Vec::from_iter(saved.summary().split_whitespace()).join(" ")
}

fn page(saved: &Saved) -> String {
    String::from_utf8(html::page(saved)).unwrap()
}

/// The cells of these columns, for each row of a kind of `record`.
fn cells(saved: &Saved, record: &str, columns: &[&str]) -> Vec<String> {
    let table = crate::csv::table(saved);
    let mut reader = ::csv::Reader::from_reader(&table[..]);
    let rows = reader.deserialize::<std::collections::HashMap<String, String>>();
    let rows = rows.map(Result::unwrap).filter(|it| it["record"] == record);
    Vec::from_iter(rows.map(|row| Vec::from_iter(columns.iter().map(|&it| &*row[it])).join("|")))
}

const P99: Metric = Metric::Latency(Latency::Transaction, Percentile::P99);

#[test]
fn a_side_adds_up_its_populations_by_name() {
    let result = json!(run(1, 1, &[]));
    let mut home = result["requests"]["home"].clone();
    assert_eq!(home["histogram"].take().as_array().unwrap().len(), 200);
    let expected = json!({
        "transactions": 200, "transactions_unfinished": 50, "transactions_sustained": 160,
        "transactions_per_second": 16.0,
        "latency_us": {
            "count": 200, "min": 1, "p50": 100, "p90": 180, "p99": 198, "p999": 200, "max": 200,
        },
        "http_statuses": { "200": 180, "404": 20 }, "unexpected_statuses": { "404": 20 },
        "histogram": null,
    });
    assert_eq!(home, expected);
    let other = result["populations"]["other"]["requests"]
        .as_object()
        .unwrap();
    assert!(other.keys().eq(["home"]));
    assert_eq!(other["home"]["latency_us"]["min"], 101);
    assert_eq!(other["home"]["transactions_per_second"], 8.0);
}

#[test]
fn each_name_judges_its_own_statuses() {
    let result = json!(run(
        1,
        1,
        &[("", "max_http_errors", Metric::HttpErrors, 0.0)]
    ));
    assert_eq!(result["requests"][ODD]["unexpected_statuses"], json!({}));
    assert_eq!(result["http_statuses"]["404"], 30);
    assert_eq!(result["unexpected_statuses"], json!({ "404": 20 }));
    assert_eq!(result["thresholds"][0]["measured"], 20.0 / 300.0);
}

#[test]
fn without_names_nothing_speaks_of_them() {
    let experiment = experiment_from_args(["sim", "--workload", "http"]).unwrap();
    let report = Report::new(&experiment, &Outcome::default(), None, DPDK);
    let (result, report) = (json!(report), saved(report));
    assert_eq!(result.get("requests"), None);
    assert_eq!(result["populations"]["client"].get("requests"), None);
    let table = String::from_utf8(crate::csv::table(&report)).unwrap();
    assert!(!(table + &report.summary()).contains("request"));
    assert!(!page(&report).contains("Requests"));
}

#[test]
fn a_name_that_never_ran_is_there_with_no_sample() {
    let mut experiment = experiment_from_args(["sim", "--workload", "http"]).unwrap();
    let name = "x".repeat(64);
    for population in &mut experiment.scenario.populations {
        population.workload.named.push(Named {
            name: name.clone(),
            expect_status: Vec::new(),
        });
    }
    let key = request_key(&name, "max_latency.p99");
    experiment.thresholds.push(Threshold {
        key,
        metric: P99,
        limit: 1e6,
    });
    let report = Report::new(&experiment, &Outcome::default(), None, DPDK);
    assert!(
        report
            .sides()
            .all(|it| it.details.requests[&name].transactions == 0)
    );
    assert_eq!(
        (report.thresholds[0].measured, report.thresholds[0].passed),
        (None, false)
    );
    let summary = words(&saved(report));
    for row in ["0 0 - - - retransmitted", "0 0 retransmitted"] {
        assert!(summary.contains(&format!("{name} {row}")), "{summary}");
    }
}

#[test]
fn each_threshold_of_a_name_passes_at_its_figure_and_fails_beyond_it() {
    for (name, key, metric, passes, fails) in [
        ("home", "max_latency.p99", P99, 198.0, 197.0),
        (ODD, "max_latency.p99", P99, 99.0, 98.0),
        ("home", "max_http_errors", Metric::HttpErrors, 0.1, 0.099),
        (
            ODD,
            "max_failed_transactions",
            Metric::FailedTransactions,
            0.2,
            0.199,
        ),
        (
            ODD,
            "min_transactions_per_second",
            Metric::TransactionsPerSecond,
            8.0,
            8.1,
        ),
    ] {
        for (limit, passed) in [(passes, true), (fails, false)] {
            let report = run(1, 1, &[(name, key, metric, limit)]);
            assert_eq!(report.passed, passed, "{:?}", report.thresholds);
            assert_eq!(report.thresholds[0].metric(), Some(metric));
        }
    }
}

#[test]
fn a_result_with_names_is_read_back_whole() {
    let report = saved(run(1, 1, &[(ODD, "max_latency.p99", P99, 5.0)]));
    assert_eq!(read::parse(&json::text(&report)), Ok(report));
}

#[test]
fn a_merge_adds_by_name_and_judges_again() {
    let bounds = [
        (ODD, "max_latency.p99", P99, 150.0),
        (
            ODD,
            "min_transactions_per_second",
            Metric::TransactionsPerSecond,
            7.0,
        ),
    ];
    let mut server = run(3, 1, &bounds[1..]);
    server.side.role = Role::Server;
    let runs = [run(1, 1, &bounds), run(2, 101, &bounds), server];
    let merged = merge(runs.map(|it| (String::new(), it)).into(), DPDK).unwrap();
    let checks = (merged.thresholds.iter()).map(|it| (it.limit, it.measured.unwrap(), it.passed));
    let expected = [(150.0, 198.0, false), (14.0, 16.0, true), (7.0, 8.0, true)];
    assert_eq!(Vec::from_iter(checks), expected);
    let result = json!(merged);
    assert_eq!(result["requests"]["home"]["unexpected_statuses"]["404"], 40);
    let home = &result["populations"]["other"]["requests"]["home"];
    assert_eq!(home["transactions_per_second"], 16.0);
    assert_eq!(home["transactions_unfinished"], 50);
    let second = &merged.series[0].leading().unwrap().requests["home"];
    assert_eq!(
        (second.transactions, second.latency_us.unwrap().p99),
        (600, 101)
    );
}

#[test]
fn a_comparison_has_each_names_figures() {
    let [before, after] = [1, 51].map(|fastest| (String::new(), saved(run(1, fastest, &[]))));
    let both = Saved::Comparison(Comparison::new(before, after).unwrap().into());
    let summary = words(&both);
    for row in [
        r#"requests."=GET /a,b.\"c\" <i>&".latency_us.p50 50 us 100 us +100%"#,
        "requests.home.transactions_per_second 16/s 16/s 0%",
        "requests.home.transactions_unfinished 50 50 0%",
        "requests.home.http_statuses.404 20 20 0%",
    ] {
        assert!(summary.contains(row), "{summary}");
    }
    assert!(!page(&both).contains("<i>&"));
}

#[test]
fn the_summary_has_a_row_for_each_name() {
    let summary = words(&saved(run(1, 1, &[])));
    let rows = format!(
        "requests name completed per second p50 p99 max \
         {ODD} 100 8 50 us 99 us 100 us 25 unfinished; 200: 90, 404: 10 \
         home 200 16 100 us 198 us 200 us 50 unfinished; 200: 180, 404: 20 (unexpected)"
    );
    assert!(summary.contains(&rows), "{summary}");
}

#[test]
fn a_name_stays_text_on_the_page() {
    let page = page(&saved(run(1, 1, &[(ODD, "max_latency.p99", P99, 5.0)])));
    let name = "=GET /a,b.&quot;c&quot; &lt;i&gt;&amp;";
    assert!(!page.contains("<i>&"));
    // In the side's table and its population's, and in the legends of both charts.
    assert_eq!(page.matches(&format!("{name}</th><td>100</td>")).count(), 2);
    assert_eq!(page.matches(&format!("{name}</li>")).count(), 2);
}

#[test]
fn a_name_is_one_cell_of_the_table_and_no_formula() {
    let report = saved(run(1, 1, &[]));
    let columns = [
        "population",
        "second",
        "request",
        "transactions",
        "transactions_per_second",
        "transaction_p99_us",
    ];
    let rows = |record| cells(&report, record, &columns);
    assert_eq!(
        rows("request"),
        [&format!("||'{ODD}|100|8|99"), "||home|200|16|198"]
    );
    assert_eq!(rows("population_request")[2], "other||home|100|8|199");
    assert_eq!(rows("request_second")[1], "|1|home|200|200|1");
}

#[test]
fn a_name_from_a_file_cannot_steer_the_terminal() {
    let text = String::from_utf8(json::text(&run(1, 1, &[]))).unwrap();
    let text = text.replace("\"home\"", r#""\u001b[2J\nPassed\u202e""#);
    let summary = read::parse(text.as_bytes()).unwrap().summary();
    assert!(summary.contains(r"\u{1b}[2J\nPassed\u{202e}"), "{summary}");
    assert!(!summary.contains(['\u{1b}', '\u{202e}']));
}
