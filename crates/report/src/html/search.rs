//! The page of a search.

use freshet_scenario::{Latency, Variable};
use freshet_stats::is_unconfirmed;
use maud::{Markup, html};

use super::chart::{Chart, GREEN, Mark, RED, Show};
use super::scale::Spacing;
use super::series::main_latency;
use super::{card, header, provenance, run, table};
use crate::figures;
use crate::figures::{bit_rate, counted, micros, percent, rounded};
use crate::search::{SearchReport, Trial};

pub fn body(found: &SearchReport) -> Markup {
    let (search, origin) = (&found.search, &found.origin);
    let trials = counted(found.trials.len() as u64, "trial");
    let about = format!("{trials}, {}", origin.describe());
    let status = (
        if found.passed { "Passed" } else { "FAILED" },
        found.passed.into(),
    );
    let rows = (1..).zip(&found.trials).map(|(number, trial)| {
        let achieved = trial.achieved.map(|it| figures::load(search.vary, it));
        let achieved = achieved.unwrap_or_default();
        let (load, reasons) = (search.show(trial.load), trial.reasons.join("; "));
        [
            format!("{number}"),
            load,
            achieved,
            trial.outcome(),
            reasons,
        ]
    });
    let lowest = found.trials.iter().min_by_key(|trial| trial.load);
    html! {
        (header("search", &about, Some(status), &found.conclusion()))
        div.grid { @for chart in charts(found) { (chart.figure()) } }
        (card("Trials", table(&["", "asked", "achieved", "", "reasons"], false, rows)))
        @if let Some(trial) = found.best().or(lowest) {
            h2 { "The trial of " (search.show(trial.load)) }
            (run::findings(&trial.result))
        }
        h2 { "What was run" }
        (provenance("The scenario and the machine", origin))
    }
}

/// What an axis of this kind of load is called, and how its values are shown.
pub(super) fn axis(kind: Variable) -> (&'static str, Show) {
    match kind {
        Variable::Rate => ("connections per second", rounded),
        Variable::RequestRate => ("requests per second", rounded),
        Variable::Connections => ("connections", rounded),
        Variable::Bandwidth => ("bandwidth", bit_rate),
    }
}

fn charts(found: &SearchReport) -> Vec<Chart> {
    let (name, show) = axis(found.search.vary);
    let chart = |what: &str, show_y, value: &dyn Fn(&Trial) -> Option<f64>| {
        let points = |passed| {
            let counted = found.trials.iter().filter(|trial| !trial.set_aside);
            let trials = counted.filter(|trial| trial.passed == passed);
            Vec::from_iter(trials.filter_map(|trial| Some((trial.load as f64, value(trial)?))))
        };
        (Chart::new(format!("{what}, by {name} asked"), show_y).against(Spacing::FromZero, show))
            .plot("passed", Mark::Spots, GREEN, points(true))
            .plot("failed", Mark::Spots, RED, points(false))
    };
    let latency = (found.trials.first()).map_or("rtt", |trial| main_latency(&trial.result));
    let tail = |trial: &Trial, latency: &str| {
        let mut sampled = trial.result.side.details.sampled();
        Some(sampled.find(|it| it.0 == latency)?.1.p99 as f64)
    };
    let goodput = |trial: &Trial| {
        let side = &trial.result.side;
        (!is_unconfirmed(&side.totals.counters)).then_some(side.sustain.goodput_bps)
    };
    let mut charts = vec![chart("Goodput", bit_rate as Show, &goodput)];
    // The bandwidth achieved is the goodput.
    if found.search.vary != Variable::Bandwidth && found.search.achieved.is_some() {
        charts.insert(0, chart("Load achieved", show, &|trial| trial.achieved));
    }
    let lost = |trial: &Trial| trial.result.side.details.udp?.lost_share;
    charts.push(chart("Datagrams lost", percent, &lost));
    charts.push(
        chart(&format!("p99 of {latency}"), micros, &|it| {
            tail(it, latency)
        })
        .logarithmic(),
    );
    let handshakes = |trial: &Trial| trial.result.side.sustain.tls_handshakes_per_second;
    charts.push(chart("TLS handshakes per second", rounded, &handshakes));
    let handshake = |trial: &Trial| tail(trial, Latency::TlsHandshake.name());
    charts.push(chart("p99 of the TLS handshake", micros, &handshake).logarithmic());
    charts
}
