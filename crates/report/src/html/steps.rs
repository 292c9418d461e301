//! The steps of a run's load, and the changes that were made to it.

use freshet_stats::Percentiles;
use maud::{Markup, html};

use super::chart::{BLUE, Chart, GREEN, INK, Mark, Point, RED};
use super::scale::Spacing;
use super::search::axis;
use super::{card, main_latency, table};
use crate::figures::{level, micros, seconds};
use crate::steps::{Step, main_kind};
use crate::text::plain;
use crate::{Report, summary};

pub fn section(report: &Report) -> Markup {
    let (heads, rows) = summary::step_table(report);
    let short = report
        .steps
        .iter()
        .filter(|it| it.verdict.reached == Some(false));
    let changes = (report.changes.iter()).map(|it| [seconds(it.seconds), level(&it.load.into())]);
    html! {
        @if !report.steps.is_empty() {
            (card("Steps", html! {
                (table(&heads.each_ref().map(String::as_str), true, rows))
                @for step in short { p { "Step " (step.step) ": " (plain(&step.verdict.text)) } }
            }))
            div.grid { @for chart in charts(report).into_iter().flatten() { (chart.figure()) } }
        }
        @if !report.changes.is_empty() {
            (card("Changes of load", table(&["at", "to"], false, changes)))
        }
    }
}

fn charts(report: &Report) -> Option<[Chart; 2]> {
    let (kind, latency) = (main_kind(&report.steps)?, main_latency(report));
    let (name, show) = axis(kind);
    // In the order of the steps, so that a load that rises and falls again shows both ways.
    let points = |value: &dyn Fn(&Step) -> Option<f64>| -> Vec<Point> {
        let steps = report.steps.iter();
        (steps.filter_map(|it| Some((it.asked().get(kind)?, value(it)?)))).collect()
    };
    let times = |of: fn(&Percentiles) -> u64| {
        points(&|step| Some(of(step.side.details.sampled().find(|it| it.0 == latency)?.1) as f64))
    };
    let chart = |what: &str, show_y| {
        Chart::new(format!("{what}, by {name} asked"), show_y).against(Spacing::FromZero, show)
    };
    let achieved = points(&|step| Some(step.load.get(kind.name())?.achieved));
    Some([
        (chart(&format!("Latency of {latency}"), micros).logarithmic())
            .plot("p50", Mark::Joined, BLUE, times(|it| it.p50))
            .plot("p99", Mark::Joined, RED, times(|it| it.p99)),
        chart("Load achieved", show)
            .plot("achieved", Mark::Joined, GREEN, achieved)
            .plot(
                "asked",
                Mark::Dashed,
                INK,
                points(&|it| it.asked().get(kind)),
            ),
    ])
}
