use freshet_scenario::Named;

use super::*;

fn state(names: &[&str]) -> State {
    let line = ["sim", "--workload", "http"];
    let mut scenario = freshet_scenario::scenario_from_args(line).unwrap();
    for population in &mut scenario.populations {
        population.workload.named = Vec::from_iter(names.iter().map(|&name| Named {
            name: name.into(),
            expect_status: Vec::new(),
        }));
    }
    State {
        trial: None,
        second: Second::default(),
        totals: Totals::at_start(&scenario),
    }
}

fn text(state: &State) -> String {
    page(state, &["a".into(), "b".into()])
}

#[test]
fn a_run_without_names_has_no_metrics_of_them() {
    assert!(!text(&state(&[])).contains("freshet_request"));
}

#[test]
fn a_name_is_one_label_whatever_it_holds() {
    let name = r#"GET /a,b="c\"} 1"#;
    let mut state = state(&[name]);
    let request = state.totals[0].requests.get_mut(name).unwrap();
    (request.transactions, request.unfinished) = (7, 2);
    let responses = request.statuses.entry(404).or_default();
    (responses.expected, responses.unexpected) = (4, 3);
    (request.latency.counts[1], request.latency.sum) = (9, 90);
    let text = text(&state);
    let labels = r#"side="client",request="GET /a,b=\"c\\\"} 1""#;
    for (metric, rest) in [
        ("transactions_total", "} 7"),
        ("transactions_unfinished_total", "} 2"),
        (
            "http_responses_total",
            r#",status="404",expected="true"} 4"#,
        ),
        (
            "http_responses_total",
            r#",status="404",expected="false"} 3"#,
        ),
        ("latency_seconds_bucket", r#",le="0.000005"} 0"#),
        ("latency_seconds_bucket", r#",le="+Inf"} 9"#),
        ("latency_seconds_sum", "} 0.00009"),
        ("latency_seconds_count", "} 9"),
    ] {
        let line = format!("freshet_request_{metric}{{{labels}{rest}");
        assert!(text.lines().any(|it| it == line), "{line}\n{text}");
    }
    assert!(text.contains("freshet_request_transactions_total{side=\"server\""));
    assert!(!text.contains("freshet_request_latency_seconds_count{side=\"server\""));
}

#[test]
fn only_a_run_with_udp_has_metrics_of_datagrams() {
    let mut state = state(&[]);
    assert!(!text(&state).contains("datagram") && !text(&state).contains("jitter"));
    let scenario = freshet_scenario::scenario_from_args(["sim", "--udp"]).unwrap();
    state.totals = Totals::at_start(&scenario);
    let (counters, _) = state.totals[0].populations.get_mut(&0).unwrap();
    counters.datagrams_lost = 3;
    let text = text(&state);
    for line in [
        r#"freshet_datagrams_lost_total{side="client",population="a"} 3"#,
        r#"freshet_latency_seconds_count{side="server",kind="jitter"} 0"#,
    ] {
        assert!(text.lines().any(|it| it == line), "{line}\n{text}");
    }
}

#[test]
fn only_a_run_with_tls_has_metrics_of_it() {
    let mut state = state(&[]);
    let plain = text(&state);
    assert!(!plain.contains("freshet_tls") && !plain.contains("tls_handshake"));
    let mut scenario = freshet_scenario::scenario_from_args(["sim"]).unwrap();
    scenario.populations[0].workload.tls = Some(Default::default());
    state.totals = Totals::at_start(&scenario);
    let (counters, _) = state.totals[0].populations.get_mut(&0).unwrap();
    counters.tls_handshakes = 4;
    let counts = serde_json::json!({
        "negotiated": [{ "version": "1.2", "cipher": "C", "alpn": "a\"", "handshakes": 4 }],
        "alerts_sent": {},
        "alerts_received": { "unknown_ca": 3 },
    });
    (state.totals[0].tls).insert(0, serde_json::from_value(counts).unwrap());
    let text = text(&state);
    for (metric, rest) in [
        ("tls_handshakes_total", r#"population="a"} 4"#),
        (
            "tls_negotiated_total",
            r#"population="a",version="1.2",cipher="C",group="",alpn="a\""} 4"#,
        ),
        (
            "tls_alerts_total",
            r#"population="a",direction="received",alert="unknown_ca"} 3"#,
        ),
        ("latency_seconds_count", r#"kind="tls_handshake"} 0"#),
    ] {
        let line = format!(r#"freshet_{metric}{{side="client",{rest}"#);
        assert!(text.lines().any(|it| it == line), "{line}\n{text}");
    }
}
