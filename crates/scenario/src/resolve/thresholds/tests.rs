use super::*;
use crate::section::Field;
use crate::{Experiment, Named, Node, experiment_from_args};

const HTTP: &str = "sim --workload http";
const NAMES: [&str; 5] = [
    "login",
    "GET /a,b",
    "GET /a.b.c.d.e.f.g.html?x=1",
    "a.max_latency",
    " <\"\\='µ ",
];

/// The experiment of a command line, with `names` on every population and `nodes` as its thresholds.
fn experiment(line: &str, names: &[&str], nodes: &[Node]) -> Result<Experiment> {
    let mut experiment = experiment_from_args(line.split(' ')).unwrap();
    for population in &mut experiment.scenario.populations {
        population.workload.named = Vec::from_iter(names.iter().map(|&name| Named {
            name: name.into(),
            expect_status: Vec::new(),
        }));
    }
    let mut document = Document::default();
    (nodes.iter()).try_for_each(|node| document.thresholds.assign(node))?;
    experiment.thresholds = resolve(&document, &experiment.scenario)?;
    document.thresholds.require_used(&mut Vec::new())?;
    Ok(experiment)
}

/// The keys that result, or the refusal.
fn outcome(line: &str, names: &[&str], nodes: &[Node]) -> String {
    match experiment(line, names, nodes) {
        Ok(it) => Vec::from_iter(it.thresholds.into_iter().map(|it| it.key)).join(" "),
        Err(error) => error.to_string(),
    }
}

fn flag(text: &str) -> Node {
    Node::flag("--threshold", text)
}

#[test]
fn a_flag_bounds_any_name_by_the_key_that_the_result_shows() {
    for name in NAMES {
        for (own, limit) in [
            ("max_latency.p99", "5ms"),
            ("max_failed_transactions", "1%"),
            ("max_http_errors", "1%"),
            ("min_transactions_per_second", "9"),
        ] {
            let key = request_key(name, own);
            let given = flag(&format!("{key}={limit},max_failed=1%"));
            assert_eq!(outcome(HTTP, &NAMES, &[given]), format!("max_failed {key}"));
            assert_eq!(Threshold::split_request(&key), Some((name.into(), own)));
        }
    }
    let given = flag("requests.GET /a.max_latency.max=1s");
    let key = r#"requests."GET /a".max_latency.max"#;
    assert_eq!(outcome(HTTP, &["GET /a"], &[given]), key);
}

#[test]
fn any_name_survives_a_file_and_a_result() {
    let read = |text: String| {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        let node = crate::syntax::file::read(file.path()).unwrap();
        experiment(HTTP, &NAMES, &[node]).unwrap()
    };
    let table = |name| {
        let keys = "min_transactions_per_second = 2.5\nmax_latency = { p50 = '1ms', max = '1s' }";
        format!("[requests.{}]\n{keys}\n", serde_json::json!(name))
    };
    let first = read(NAMES.map(table).concat());
    assert_eq!(first.thresholds.len(), 3 * NAMES.len());
    let written = &first.written()["thresholds"];
    for name in NAMES {
        assert_eq!(written["requests"][name]["max_latency"]["max"], "1s");
    }
    let again = read(serde_json::json!({ "scenario": written }).to_string());
    assert_eq!(again.thresholds, first.thresholds);
}

#[test]
fn an_empty_value_takes_back_a_key_a_name_or_all() {
    let both = "requests.login.max_http_errors=1%,requests.login.max_latency.p50=1s";
    for (unset, left) in [
        (
            "requests.login.max_latency=",
            "requests.login.max_http_errors",
        ),
        ("requests.login=", ""),
        ("requests=", ""),
    ] {
        let nodes = [flag(both), Node::assignment("--set", unset).unwrap()];
        assert_eq!(outcome(HTTP, &NAMES, &nodes), left);
    }
}

#[test]
fn what_no_name_measures_is_refused() {
    let server = "server --dev null --listen 198.19.0.1:80 --workload http";
    let slip = "the client has no transaction named `logn`: did you mean `login`? \
                The choices are home, login";
    for (line, given, words) in [
        (HTTP, "logn.max_latency.p99=1s", slip),
        (HTTP, "x.max_latency.p99=1s", "the choices are home, login"),
        (
            HTTP,
            "login.max_latncy.p99=1s",
            "did you mean `max_latency`?",
        ),
        (HTTP, "login.max_latency.rtt.p99=1s", "unknown key `rtt`"),
        (HTTP, "login=1s", "this is a table with the keys"),
        ("sim --workload rr", "login.max_http_errors=1%", NO_HTTP),
        (server, "login.max_latency.p99=1s", NO_CLIENT),
        (server, "login.max_failed_transactions=1%", NO_CLIENT),
    ] {
        let got = outcome(
            line,
            &["login", "home"],
            &[flag(&format!("requests.{given}"))],
        );
        assert!(got.contains(words), "{got}");
    }
    let got = outcome(HTTP, &[], &[flag("requests.login.max_http_errors=1%")]);
    assert!(got.contains("named `login`: give a request"), "{got}");
}
