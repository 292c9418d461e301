//! The report of RFC 9411's tests, laid out as its section 6 asks.

use maud::{Markup, html};
use serde_json::Value;

use super::chart::{COLOURS, Chart, INK, Mark, Show};
use super::{Severity, card, header, machine, table};
use crate::figures::{bit_rate, exact, micros, percent, rounded, seconds};
use crate::rfc9411::{
    CaseResult, Figures, Kind, Limiter, Outcome, Qualification, Sample, TestResult, Times, Trial,
    throughput,
};
use crate::text::plain;

pub fn body(report: &Qualification) -> Markup {
    let severity = match report.passed {
        true if !report.conforms => Severity::Mixed,
        passed => passed.into(),
    };
    let minute = |time: &String| format!("{:.16}", time.replace('T', " "));
    let dates = match (&report.started_at, &report.ended_at) {
        (Some(from), Some(until)) => format!("{} to {} UTC", minute(from), minute(until)),
        _ => report.equipment.describe(),
    };
    let about = format!("{}, {dates}", report.model());
    html! {
        (header("RFC 9411 report", &about, Some((report.status(), severity)), &report.conclusion()))
        @if let Some(error) = &report.error { p.note.bad { (plain(error)) } }
        p.note[!report.conforms].card[report.conforms] { (plain(&report.conformance())) }
        h2 { "Summary" }
        (summary(report))
        h2 { "Set-up" }
        (set_up(report))
        h2 { "Deviations" }
        (deviations(report))
        @for test in &report.tests { (results(test)) }
        h2.page { "Every trial" }
        @for test in &report.tests { (trials(test)) }
    }
}

/// What a test tells someone who has not read the RFC.
fn meaning(kind: Kind) -> &'static str {
    match kind {
        Kind::Mix => "How much everyday traffic it carries",
        Kind::Rate => "How fast it takes on new connections",
        Kind::Throughput => "How much it carries in downloads",
        Kind::Latency => "How long a request takes at half load",
        Kind::Concurrency => "How many connections it holds",
    }
}

fn target(test: &TestResult, case: &CaseResult) -> String {
    (case.target).map_or("-".into(), |it| test.show(it as f64))
}

fn summary(report: &Qualification) -> Markup {
    let headlines = report
        .tests
        .iter()
        .filter_map(|it| Some((it, it.headline()?)));
    html! {
        section.card { div.scroll { table.summary {
            thead { tr { @for head in ["test", "result", "with", "target", "limit set by", ""] { th { (head) } } } }
            tbody {
                @for (test, case) in headlines {
                    tr.bad[test.outcome > Outcome::Unfinished].mixed[test.outcome <= Outcome::Unfinished && test.outcome != Outcome::Passed] {
                        td { (plain(&test.section)) " " (plain(&test.title)) small { (meaning(test.kind)) } }
                        td { b { (test.show_result(case)) } }
                        td { (plain(&case.label)) small { (plain(case.suite.as_deref().unwrap_or_default())) } }
                        td { (target(test, case)) }
                        td { (Limiter::name(case.limited_by)) }
                        td { strong { (test.outcome.name()) } }
                    }
                }
            }
        } } }
    }
}

fn port(device: &Value) -> [String; 2] {
    let text = |key: &str| device[key].as_str().unwrap_or_default();
    let speed = device["nic"]["link_bps"]
        .as_f64()
        .map(|it| format!(" at {}", bit_rate(it)));
    let (dev, driver, cores) = (text("dev"), text("driver"), &device["cores"]);
    let words = format!(
        "{dev} on {driver}{}, with CPUs {cores}",
        speed.unwrap_or_default()
    );
    [format!("port {:.64}", text("name")), words]
}

fn set_up(report: &Qualification) -> Markup {
    let row = |(key, words): (&String, &String)| [key.replace('_', " "), words.clone()];
    let mut equipment = Vec::from_iter(
        machine(&report.equipment)
            .into_iter()
            .map(<[String; 2]>::from),
    );
    equipment.extend(report.devices.iter().map(port));
    equipment.extend((report.reference.iter()).map(|it| ["reference test".into(), it.in_words()]));
    let mix = report.applications.iter().map(|it| {
        let suite = it.suite.clone().unwrap_or("none".into());
        [
            it.name.clone(),
            percent(it.share),
            it.protocol.clone(),
            it.objects.clone(),
            suite,
        ]
    });
    let encrypted = report.applications.iter().filter(|it| it.suite.is_some());
    let title = format!(
        "Application mix, of which {} is encrypted",
        percent(encrypted.fold(0.0, |sum, it| sum + it.share))
    );
    html! {
        div.grid {
            (card("Device under test", table(&[], false, report.dut.iter().map(row))))
            (card("Test equipment", table(&[], false, equipment)))
        }
        (card("Key parameters", table(&[], false, report.parameters.iter().map(row))))
        @if !report.applications.is_empty() {
            (card(&title, table(&["", "share", "protocol", "objects", "TLS"], false, mix)))
        }
    }
}

fn deviations(report: &Qualification) -> Markup {
    let lists = [
        (true, "From what RFC 9411 requires"),
        (
            false,
            "From what it recommends, and where it had to be interpreted",
        ),
    ];
    html! {
        @for (is_grave, title) in lists {
            @let all = report.deviations.iter().filter(|it| it.breaks_conformance == is_grave);
            @let rows = Vec::from_iter(all.map(|it| [it.section.clone(), it.text.clone()]));
            @if !rows.is_empty() { (card(title, table(&[], false, rows))) }
        }
    }
}

type Column = (&'static str, fn(&Figures) -> String);

fn whole(value: f64) -> String {
    exact(value.round() as u64)
}

/// The indicators that a test must report, and then others that say more.
fn columns(kind: Kind) -> [Column; 3] {
    let rate: Column = ("connections/s", |it| whole(it.connections_per_second));
    let transactions: Column = ("transactions/s", |it| whole(it.transactions_per_second));
    let bits: Column = ("inspected throughput", |it| throughput(it.throughput_bps));
    let held: Column = ("concurrent connections", |it| {
        whole(it.concurrent_connections)
    });
    let first: Column = ("TTFB min / mean / max, ms", |it| {
        Times::in_words(it.ttfb_ms)
    });
    let last: Column = ("TTLB min / mean / max, ms", |it| {
        Times::in_words(it.ttlb_ms)
    });
    match kind {
        Kind::Mix | Kind::Throughput => [bits, transactions, last],
        Kind::Rate => [rate, bits, last],
        Kind::Latency => [first, last, transactions],
        Kind::Concurrency => [held, transactions, bits],
    }
}

fn results(test: &TestResult) -> Markup {
    html! {
        section.test {
            h2 { (plain(&test.section)) " " (plain(&test.title)) }
            @for cases in test.cases.chunk_by(|a, b| a.suite == b.suite) {
                div.suite {
                    (figures(test, cases))
                    div.grid { @for chart in charts(test.kind, cases) { (chart.figure()) } }
                }
            }
        }
    }
}

/// Of the cases with one suite.
fn figures(test: &TestResult, cases: &[CaseResult]) -> Markup {
    let mut columns = Vec::from(columns(test.kind));
    let suite = cases[0].suite.as_deref();
    if suite.is_some() && test.kind == Kind::Rate {
        let handshakes: Column = ("TLS handshakes/s", |it| {
            whole(it.tls_handshakes_per_second.unwrap_or(0.0))
        });
        columns.insert(1, handshakes);
    }
    let heads = [
        vec![""],
        columns.iter().map(|it| it.0).collect(),
        vec!["limit set by", ""],
    ]
    .concat();
    let rows = cases.iter().map(|case| {
        let figures = columns
            .iter()
            .map(|it| case.result.as_ref().map_or("-".into(), it.1));
        let words = [Limiter::name(case.limited_by), case.outcome.name()].map(String::from);
        Vec::from_iter([case.label.clone()].into_iter().chain(figures).chain(words))
    });
    let remarks = cases.iter().map(|case| {
        let target = case
            .target
            .map(|_| format!("The target is {}. ", target(test, case)));
        [case.label.clone(), target.unwrap_or_default() + &case.text]
    });
    let applications = cases
        .iter()
        .filter_map(CaseResult::shown)
        .flat_map(|it| &it.applications);
    let applications = Vec::from_iter(applications.map(|it| {
        [
            it.name.clone(),
            percent(it.share),
            whole(it.transactions_per_second),
            Times::in_words(it.ttlb_ms),
        ]
    }));
    let content = html! {
        (table(&heads, true, rows))
        @if !applications.is_empty() {
            (table(&["", "share of goodput", "transactions/s", "TTLB min / mean / max, ms"], true, applications))
        }
        (criteria(cases))
        (table(&[], false, remarks))
    };
    card(
        suite
            .map_or("Results".into(), |it| format!("Results with {it}"))
            .as_str(),
        content,
    )
}

/// As they were measured in the trials that are shown.
fn criteria(cases: &[CaseResult]) -> Markup {
    let shown = || cases.iter().filter_map(|it| Some((it, it.shown()?)));
    let Some(fullest) = shown().map(|it| &it.1.criteria).max_by_key(|it| it.len()) else {
        return html! {};
    };
    let heads = fullest.iter().map(|it| match it.limit {
        Some(limit) => format!("{} < {}", it.name.title(), percent(limit)),
        None => it.name.title().into(),
    });
    let heads = Vec::from_iter(["".into()].into_iter().chain(heads));
    let rows = shown().map(|(case, trial)| {
        let cells = fullest.iter().map(|wanted| {
            let own = trial.criteria.iter().find(|it| it.name == wanted.name);
            let figure = own.and_then(|it| it.measured).map_or("-".into(), percent);
            if own.is_some_and(|it| !it.passed) {
                figure + " FAIL"
            } else {
                figure
            }
        });
        Vec::from_iter([case.label.clone()].into_iter().chain(cells))
    });
    table(
        &Vec::from_iter(heads.iter().map(String::as_str)),
        true,
        rows,
    )
}

type Line = (&'static str, Show, fn(&Sample) -> Option<f64>);

/// Each indicator over the sustain phase (RFC 9411 6.2).
fn charts(kind: Kind, cases: &[CaseResult]) -> [Chart; 2] {
    let rate: Line = ("Connections per second", rounded, |it| {
        Some(it.connections_per_second)
    });
    let transactions: Line = ("Transactions per second", rounded, |it| {
        Some(it.transactions_per_second)
    });
    let bits: Line = ("Inspected throughput", bit_rate, |it| {
        Some(it.throughput_bps)
    });
    let held: Line = ("Concurrent connections", rounded, |it| {
        Some(it.concurrent_connections as f64)
    });
    let first: Line = ("Median time to the first byte", micros, |it| {
        Some(it.ttfb_ms? * 1e3)
    });
    let last: Line = ("Median time to the last byte", micros, |it| {
        Some(it.ttlb_ms? * 1e3)
    });
    let lines = match kind {
        Kind::Mix | Kind::Throughput => [bits, transactions],
        Kind::Rate => [rate, bits],
        Kind::Latency => [first, last],
        Kind::Concurrency => [held, transactions],
    };
    lines.map(|(title, show, value)| {
        let colours = COLOURS.into_iter().chain([INK]).cycle();
        let chart = Chart::new(title, show).reaching([(0.0, f64::NAN)]);
        cases
            .iter()
            .zip(colours)
            .fold(chart, |chart, (case, colour)| {
                let samples = case.shown().into_iter().flat_map(|it| &it.samples);
                let points = samples.filter_map(|it| Some((it.second, value(it)?)));
                let mark = if case.result.is_some() {
                    Mark::Line
                } else {
                    Mark::Dashed
                };
                chart.plot(&case.label, mark, colour, points.collect())
            })
    })
}

fn trials(test: &TestResult) -> Markup {
    let row = |it: &Trial| {
        let (number, step) = (it.number.to_string(), it.step.to_string());
        [
            number,
            step,
            it.asked(),
            seconds(it.sustain_seconds),
            it.outcome(),
            it.reasons.join("; "),
        ]
    };
    html! {
        @for case in test.cases.iter().filter(|it| !it.trials.is_empty()) {
            @let suite = case.suite.as_ref().map(|it| format!(", {it}")).unwrap_or_default();
            @let heads = ["trial", "step", "asked", "sustained", "", "reasons"];
            div.trials {
                (card(&format!("{} {}{suite}", test.section, case.label), table(&heads, false, case.trials.iter().map(row))))
            }
        }
    }
}
