//! What is said of TLS, by what became of its handshakes.

use freshet_scenario::Threshold;
use freshet_stats::{Negotiated, PopulationMeasurements};

use super::*;
use crate::compare::Comparison;
use crate::merge::merge;
use crate::thresholds::Check;
use crate::verdict::Cause;

const RATE: &str = "--workload http --requests 1 --rate 100";
const AES: &str = "TLS_AES_128_GCM_SHA256";
const CHACHA: &str = "TLS_CHACHA20_POLY1305_SHA256";

fn agreed(cipher: &'static str) -> Negotiated {
    Negotiated {
        version: "1.3",
        cipher,
        group: Some("X25519"),
        alpn: None,
    }
}

/// Ten seconds of a client with TLS, in which TCP established 1,000 connections. `fate` says what
/// became of them, all within the sustain phase, and `change` alters the rest.
fn run(
    flags: &str,
    fate: impl FnOnce(&mut PopulationMeasurements),
    change: impl FnOnce(&mut Measurements),
) -> Report {
    let line = format!("client --dev null --local 198.18.0.1 --to 198.19.0.1:443 {flags}");
    let mut experiment = experiment_from_args(line.split(' ')).unwrap();
    experiment.scenario.populations[0].workload.tls = Some(Default::default());
    let mut client = Measurements::default();
    let all = &mut client.all;
    all.counters.connections_opened = 1000;
    all.counters.connections_established = 1000;
    fate(all);
    all.counters.connections_failed = all.failures.total();
    client.populations.insert(0, all.clone());
    client.sustain.span = Duration::from_secs(10);
    client.sustain.counters = all.counters;
    change(&mut client);
    let outcome = Outcome {
        elapsed: Duration::from_secs(11),
        client: Some(client),
        ..Outcome::default()
    };
    Report::new(&experiment, &outcome, None, DPDK)
}

/// So many finished their handshakes, in 1 to `count` microseconds, and did their work.
fn worked(it: &mut PopulationMeasurements, count: u64) {
    let counters = &mut it.counters;
    (counters.tls_handshakes, counters.transactions) = (count, count);
    (counters.connections_completed, counters.bytes_received) = (count, 1000 * count);
    (1..=count).for_each(|time| it.latency.tls_handshake.record(time));
    it.tls.count(agreed(AES), count);
}

/// Of the thousand, 900 worked, 60 met alerts, and 40 were reset in their handshakes.
fn mixed(it: &mut PopulationMeasurements) {
    worked(it, 900);
    (it.failures[Failure::TlsAlert], it.failures[Failure::Reset]) = (60, 40);
    it.counters.tls_unfinished = 100;
    it.tls.alerts_received = [("internal_error".into(), 50), ("alert_200".into(), 9)].into();
    it.tls.alerts_sent = [("bad_record_mac".into(), 1)].into();
    it.tls.first_failure = Some("the peer said <no>".into());
}

#[track_caller]
fn assert_says(text: &str, wanted: &str) {
    let words = Vec::from_iter(text.split_whitespace()).join(" ");
    assert!(words.contains(wanted), "no `{wanted}` in: {text:.6000}");
}

fn outputs(report: &Report) -> [String; 3] {
    let saved = Saved::Run(report.clone().into());
    let files = [html::page, csv::table].map(|make| String::from_utf8(make(&saved)).unwrap());
    let [page, table] = files;
    [saved.summary(), page, table]
}

#[test]
fn the_result_has_what_was_negotiated_and_the_alerts() {
    let report = run(RATE, mixed, |_| {});
    let result = json!(report);
    let expected = json!({
        "verified": false,
        "record_size": 16384,
        "negotiated": [
            { "version": "1.3", "cipher": AES, "group": "X25519", "alpn": null, "handshakes": 900 },
        ],
        "alerts_sent": { "bad_record_mac": 1 },
        "alerts_received": { "alert_200": 9, "internal_error": 50 },
        "first_failure": "the peer said <no>",
    });
    assert_eq!(result["tls"], expected);
    assert_eq!(result["populations"]["client"]["tls"], expected);
    assert_eq!(result["sustain"]["tls_handshakes_per_second"], 90.0);
    assert_eq!(result["latency_us"]["tls_handshake"]["p50"], 450);
    assert_eq!(result["latency_us"]["first_byte"]["count"], 0);
    let again = read::parse(&json::text(&report));
    assert_eq!(again, Ok(Saved::Run(report.into())));
}

#[test]
fn every_output_has_the_figures() {
    let [summary, page, table] = outputs(&run(RATE, mixed, |_| {}));
    for text in [&summary, &page] {
        assert_says(
            text,
            "900 handshakes, 100 unfinished; servers were not verified",
        );
    }
    for text in [&summary, &page, &table] {
        assert_says(text, &format!("TLS 1.3 {AES} X25519: 900"));
        assert_says(text, "internal_error: 50, alert_200: 9");
    }
    assert_says(&summary, "90 TLS handshakes/s");
    assert_says(&page, "the peer said &lt;no&gt;");
    assert_says(&table, "tls_handshake_p99_us");
}

#[test]
fn a_plain_run_says_nothing_of_tls() {
    let (result, _) = report("--workload http", 10, |_| {});
    assert!(result.get("tls").is_none() && result["latency_us"].get("tls_handshake").is_none());
    assert!(result["sustain"].get("tls_handshakes_per_second").is_none());
    for text in outputs(&serde_json::from_value(result).unwrap()) {
        assert!(!text.to_lowercase().contains("tls"), "{text}");
    }
}

#[test]
fn each_threshold_passes_at_its_figure_and_fails_beyond_it() {
    let report = run(RATE, mixed, |_| {});
    for (key, passes, fails) in [
        ("max_tls_failures", 0.1, 0.099),
        ("min_tls_handshakes_per_second", 90.0, 90.1),
        ("max_latency.tls_handshake.p90", 810.0, 809.0),
    ] {
        let saved = json!({ "key": key, "limit": 0, "unit": "", "passed": false });
        let saved: Check = serde_json::from_value(saved).unwrap();
        for (limit, passed) in [(passes, true), (fails, false)] {
            let (key, metric) = (key.into(), saved.metric().unwrap());
            let threshold = Threshold { key, metric, limit };
            let check = Check::new(&threshold, &report.demand(), &report.side, &[]);
            assert_eq!(check.passed, passed, "{check}");
        }
    }
}

#[test]
fn alerts_are_explained_and_put_down_to_the_peer() {
    let verdict = run(RATE, mixed, |_| {}).verdict;
    assert_eq!(verdict.limit, Some(Cause::Peer));
    for words in [
        "first TLS failure: the peer said <no> (alerts sent bad_record_mac: 1; received \
         internal_error: 50, alert_200: 9).",
        "On 40 connections the peer closed, reset or hung in the TLS handshake.",
        "refused or corrupted TLS on 60 connections",
    ] {
        assert_says(&verdict.text, words);
    }
}

#[test]
fn a_refused_certificate_points_to_the_settings() {
    let refused = |it: &mut PopulationMeasurements| {
        it.failures[Failure::TlsCertificate] = 1000;
        it.counters.tls_unfinished = 1000;
    };
    let text = run(RATE, refused, |_| {}).verdict.text;
    assert_says(
        &text,
        "refused on 1,000 connections: check it against tls.ca_file",
    );
    assert!(!text.contains("may not speak TLS"), "{text}");
}

#[test]
fn a_run_with_no_finished_handshake_never_passes() {
    let fates: [fn(&mut PopulationMeasurements); 3] = [
        |it| it.failures[Failure::ClosedEarly] = 1000,
        |it| it.failures[Failure::Reset] = 1000,
        |it| it.counters.connections_overdue = 1000,
    ];
    for flags in [RATE, "--connections 1k", "--bytes 0 --rate 100"] {
        for fate in fates {
            let fate = |it: &mut PopulationMeasurements| {
                fate(it);
                (it.counters.tls_unfinished, it.counters.tls_buffer_waits) = (1000, 5);
            };
            let report = run(flags, fate, |it| {
                it.connections_scheduled = 5000;
                it.held_back[Limit::Generator] = 8_000_000_000;
            });
            assert_eq!(report.failure().unwrap(), "no TLS handshake was finished");
            assert_eq!(report.verdict.limit, Some(Cause::Peer), "{flags}");
            let words = "in the TLS handshake: it may not speak TLS on that port.";
            assert_says(&report.verdict.text, words);
        }
        let cut_off = run(flags, |_| {}, |_| {});
        assert!(!cut_off.passed && cut_off.verdict.reached == Some(false));
    }
}

#[test]
fn a_server_that_was_only_probed_has_not_failed() {
    let line = "server --dev null --listen 198.19.0.1:443 --tls";
    let experiment = experiment_from_args(line.split(' ')).unwrap();
    let mut server = Measurements::default();
    server.all.counters.connections_established = 5;
    server.populations.insert(0, server.all.clone());
    let outcome = Outcome {
        server: Some(server),
        ..Outcome::default()
    };
    assert!(Report::new(&experiment, &outcome, None, DPDK).passed);
}

#[test]
fn handshakes_that_the_end_cut_off_are_no_fault_of_the_peers() {
    let fate = |it: &mut PopulationMeasurements| {
        worked(it, 998);
        it.counters.tls_unfinished = 2;
    };
    let text = run(RATE, fate, |_| {}).verdict.text;
    assert!(!text.contains("TLS"), "{text}");
}

#[test]
fn a_lasting_connection_counts_once_its_handshake_has_finished() {
    let slow = |flags| {
        let fate = |it: &mut PopulationMeasurements| {
            (it.counters.tls_handshakes, it.counters.bytes_acked) = (600, 1 << 20);
            it.counters.connections_completed = 600;
        };
        let all_open =
            |it: &mut Measurements| (it.sustain.established, it.sustain.open) = (1000, 1000);
        run(flags, fate, all_open).load[0].clone()
    };
    let (held, rate) = (slow("--connections 1k"), slow("--rate 100"));
    assert_eq!((held.achieved, held.reached), (600.0, false));
    assert_eq!((rate.achieved, rate.reached), (60.0, false));
}

#[test]
fn waits_for_buffers_are_the_generators() {
    for (waits, cause) in [(7, Cause::Generator), (0, Cause::Peer)] {
        let fate = |it: &mut PopulationMeasurements| {
            worked(it, 900);
            (
                it.counters.connections_overdue,
                it.counters.tls_buffer_waits,
            ) = (100, waits);
        };
        let verdict = run(RATE, fate, |_| {}).verdict;
        assert_eq!(verdict.limit, Some(cause));
        let words = "The client waited 7 times for its own TLS buffers: raise tls.buffer_size.";
        assert_eq!(verdict.text.contains(words), waits > 0, "{}", verdict.text);
    }
}

#[test]
fn a_link_is_filled_by_records_and_not_only_by_their_plaintext() {
    // 10 Mbit/s of plaintext in records of 22 bytes is 20 Mbit/s of TLS 1.3 (RFC 8446 5.2).
    let stream = |it: &mut PopulationMeasurements| {
        (it.counters.tls_handshakes, it.counters.bytes_acked) = (1000, 12_500_000);
    };
    for (record_size, cause) in [(22, Cause::Device), (16384, Cause::Peer)] {
        let mut report = run("--bandwidth 20M", stream, |it| {
            it.sustain.counters.tls_handshakes = 0
        });
        report.side.link_bps = Some(20_000_000);
        report.side.details.tls.as_mut().unwrap().record_size = record_size;
        report.load.clear();
        report.origin.scenario["load"]["connections"] = Value::Null;
        report.judge();
        assert_eq!(report.verdict.limit, Some(cause), "{}", report.verdict.text);
    }
}

fn with_chacha(it: &mut PopulationMeasurements) {
    worked(it, 1000);
    it.tls.negotiated = vec![(agreed(AES), 50), (agreed(CHACHA), 950)];
    it.tls.alerts_sent = [("bad_record_mac".into(), 2)].into();
}

#[test]
fn runs_add_up_and_are_verified_only_if_all_were() {
    let mut checked = run(&format!("{RATE} --seed 1"), with_chacha, |_| {});
    checked.side.details.tls.as_mut().unwrap().verified = true;
    let runs = [checked, run(&format!("{RATE} --seed 2"), mixed, |_| {})];
    let merged = merge(runs.map(|it| (String::new(), it)).into(), DPDK).unwrap();
    let result = json!(merged);
    for tls in [&result["tls"], &result["populations"]["client"]["tls"]] {
        let each = tls["negotiated"].as_array().unwrap().iter();
        let each = Vec::from_iter(each.map(|it| json!([it["cipher"], it["handshakes"]])));
        assert_eq!(each, [json!([AES, 950]), json!([CHACHA, 950])]);
        assert_eq!(tls["alerts_sent"]["bad_record_mac"], 3);
        assert_eq!(tls["first_failure"], "the peer said <no>");
        assert_eq!(tls["verified"], false);
    }
    assert_eq!(result["sustain"]["tls_handshakes_per_second"], 190.0);
    assert_eq!(result["latency_us"]["tls_handshake"]["count"], 1900);
}

#[test]
fn a_comparison_has_the_rate_the_alerts_and_what_else_was_negotiated() {
    let runs = [run(RATE, mixed, |_| {}), run(RATE, with_chacha, |_| {})];
    let [before, after] = runs.map(|it| (String::new(), Saved::Run(it.into())));
    let text = Comparison::new(before, after).unwrap().summary();
    for words in [
        "sustain.tls_handshakes_per_second 90/s 100/s",
        "latency_us.tls_handshake.p50 450 us 500 us",
        "tls.alerts_sent.bad_record_mac 1 2 +100%",
        &format!("tls.negotiated: TLS 1.3 {AES} X25519 -> TLS 1.3 {AES} X25519, TLS 1.3 {CHACHA}"),
    ] {
        assert_says(&text, words);
    }
}
