//! The page of a comparison.

use maud::{Markup, html};

use super::chart::{AMBER, BLUE, Chart, Mark, Point};
use super::series::{Timeline, by_percentile, main_latency, tail};
use super::{Severity, card, header, table};
use crate::Report;
use crate::compare::{Comparison, Difference, Gate};
use crate::figures::{bit_rate, percent, rounded};

pub fn body(both: &Comparison) -> Markup {
    let about = format!("before: {}, after: {}", both.before, both.after);
    let gate = both.gate.as_ref();
    let status = gate.map(|it| (it.status(), severity(it)));
    let conclusion = gate.map(Gate::conclusion).unwrap_or_default();
    let mut heads = vec!["", "before", "after", "change"];
    heads.extend(gate.and(Some("judgement")));
    let figures = both.comparison.iter().map(|figure| {
        let judgement = gate.map(|_| figure.judgement.map_or("", |it| it.name()).into());
        Vec::from_iter(figure.cells().into_iter().chain(judgement))
    });
    let differences = both.differences.iter().map(Difference::cells);
    html! {
        (header("comparison", &about, status, &conclusion))
        @for (title, rows) in gate.into_iter().flat_map(Gate::lists) {
            (card(title, table(&[], false, rows)))
        }
        div.grid { @for chart in charts(both) { (chart.figure()) } }
        (card("Figures", table(&heads, true, figures)))
        @if !both.differences.is_empty() {
            (card("What differs", table(&["", "before", "after"], false, differences)))
        }
    }
}

fn severity(gate: &Gate) -> Severity {
    match gate.passed && gate.has_doubts() {
        true => Severity::Mixed,
        false => gate.passed.into(),
    }
}

fn charts(both: &Comparison) -> [Chart; 6] {
    let overlay = |chart: Chart, points: &dyn Fn(&Report) -> Vec<Point>| {
        let [before, after] =
            (both.runs.each_ref()).map(|run| run.iter().flat_map(points).collect());
        (chart.plot("before", Mark::Line, BLUE, before)).plot("after", Mark::Line, AMBER, after)
    };
    let latency = both.runs[0].as_ref().map_or("rtt", main_latency);
    [
        overlay(Chart::new("Goodput", bit_rate), &|run| {
            Timeline(run).goodput()
        }),
        overlay(Chart::new("Datagrams lost so far", percent), &|run| {
            Timeline(run).loss()
        }),
        overlay(
            by_percentile(format!("Latency by percentile: {latency}")),
            &|run| {
                let buckets = run.side.details.histograms.get(latency);
                buckets.map(tail).unwrap_or_default()
            },
        ),
        overlay(Chart::new("Connections per second", rounded), &|run| {
            Timeline(run).rate(|it| it.connections_established)
        }),
        overlay(Chart::new("TLS handshakes per second", rounded), &|run| {
            let tls = run.side.details.tls.as_ref();
            tls.map_or(Vec::new(), |_| Timeline(run).rate(|it| it.tls_handshakes))
        }),
        overlay(Chart::new("Open connections", rounded), &|run| {
            Timeline(run).established()
        }),
    ]
}
