//! A result as one page that needs no network and runs no script.

mod chart;
mod comparison;
mod rfc9411;
mod run;
mod scale;
mod search;
mod series;
mod steps;
mod traces;

use maud::{DOCTYPE, Markup, PreEscaped, html};

pub(crate) use self::series::main_latency;
use super::Saved;
use super::origin::Origin;
use super::text::plain;
use crate::figures::{counted, memory};

/// Even if some text got past the escaping, it could neither run nor fetch anything.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'";

pub fn page(result: &Saved) -> Vec<u8> {
    let (title, body) = match result {
        Saved::Run(report) => ("freshet report", run::body(report)),
        Saved::Search(found) => ("freshet search", search::body(found)),
        Saved::Rfc9411(report) => ("freshet RFC 9411 report", rfc9411::body(report)),
        Saved::Comparison(both) => ("freshet comparison", comparison::body(both)),
    };
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta http-equiv="Content-Security-Policy" content=(POLICY);
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) }
                style { (PreEscaped(include_str!("style.css"))) }
            }
            body {
                main { (body) }
                footer { "Made by freshet " (env!("CARGO_PKG_VERSION")) }
            }
        }
    };
    (page.into_string() + "\n").into_bytes()
}

/// How a banner is coloured.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Severity {
    Good,
    /// It passed, though not all its work was done.
    Mixed,
    Bad,
}

impl From<bool> for Severity {
    fn from(passed: bool) -> Self {
        if passed { Self::Good } else { Self::Bad }
    }
}

/// The top of a page. `status` is a word, and how it is coloured.
fn header(kind: &str, about: &str, status: Option<(&str, Severity)>, verdict: &str) -> Markup {
    html! {
        header {
            h1 { "freshet " span { (kind) } }
            p.about { (plain(about)) }
        }
        @if let Some((word, severity)) = status {
            p.verdict.bad[severity == Severity::Bad].mixed[severity == Severity::Mixed] {
                strong { (word) } span { (plain(verdict)) }
            }
        }
    }
}

/// The first cell of a row names it. With `are_figures` the others line up on the right.
fn table<R: AsRef<[String]>>(
    heads: &[&str],
    are_figures: bool,
    rows: impl IntoIterator<Item = R>,
) -> Markup {
    html! {
        div.scroll {
            table.figures[are_figures] {
                @if !heads.is_empty() {
                    thead { tr { @for head in heads { th { (plain(head)) } } } }
                }
                tbody {
                    @for row in rows {
                        tr {
                            @for (place, cell) in row.as_ref().iter().enumerate() {
                                @if place == 0 { th scope="row" { (plain(cell)) } }
                                @else { td { (plain(cell)) } }
                            }
                        }
                    }
                }
            }
        }
    }
}

fn card(title: &str, content: Markup) -> Markup {
    html! { section.card { h3 { (plain(title)) } (content) } }
}

/// Rows on the versions and the machine.
fn machine(origin: &Origin) -> Vec<(String, String)> {
    let versions = &origin.versions;
    let built = format!("freshet {}, DPDK {}", versions.freshet, versions.dpdk);
    let mut rows = vec![("versions".into(), built)];
    if let Some(it) = &origin.machine {
        let (cpus, memory) = (counted(it.cpus, "CPU"), memory(it.memory_bytes));
        let system = format!(
            "{}, Linux {} on {}",
            it.hostname, it.kernel, it.architecture
        );
        rows.push((
            "machine".into(),
            format!("{system}; {}, {cpus}, {memory}", it.cpu),
        ));
    }
    rows
}

/// The machine and every key of the scenario, folded away.
fn provenance(title: &str, origin: &Origin) -> Markup {
    let rows = [machine(origin), origin.settings()].concat();
    html! {
        details.card {
            summary { (plain(title)) }
            (table(&[], false, rows.into_iter().map(<[String; 2]>::from)))
        }
    }
}
