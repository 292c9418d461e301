//! The page of a run.

use freshet_scenario::{Latency, Role};
use freshet_stats::{is_unconfirmed, lost_share};
use maud::{Markup, html};

use super::series::{self, main_latency};
use super::{Severity, card, header, provenance, steps, table, traces};
use crate::figures::{
    bit_rate, bytes, counted, exact, micros, percent, ratio, rounded, seconds, spread,
};
use crate::requests::Requests;
use crate::side::{Side, segments_sent};
use crate::summary::SPREAD;
use crate::text::plain;
use crate::thresholds::Check;
use crate::transfers::Connection;
use crate::{Report, datagrams, network, summary, tls, work};

pub fn body(report: &Report) -> Markup {
    let origin = &report.origin;
    let mut about = format!("{}, {}", seconds(report.seconds), origin.describe());
    if !report.parts.is_empty() {
        about += &format!(
            ", merged from {}",
            counted(report.parts.len() as u64, "result")
        );
    }
    if report.interrupted {
        about += ", interrupted";
    }
    let missed = report.thresholds.iter().filter(|it| !it.passed).count();
    let verdict = match (missed, &report.verdict.text) {
        (0, text) => text.clone(),
        (_, text) => format!("It missed {}. {text}", counted(missed as u64, "threshold")),
    };
    let severity = match report.passed && report.is_troubled() {
        true => Severity::Mixed,
        false => report.passed.into(),
    };
    let status = Some((report.status(), severity));
    html! {
        (header("report", &about, status, &verdict))
        (findings(report))
        h2 { "What was run" }
        @for side in report.sides() {
            @for line in network::of_side(&origin.scenario, side.role) {
                p.card { (summary::title(side)) ": " (line) }
            }
        }
        @for line in report.devices.iter().filter_map(summary::nic) { p.card { (plain(&line)) } }
        @for part in &report.parts {
            (provenance(&format!("{}: {}", part.file, part.origin.describe()), &part.origin))
        }
        @if report.parts.is_empty() { (provenance("The scenario and the machine", origin)) }
    }
}

/// All that was measured.
pub fn findings(report: &Report) -> Markup {
    let statuses = summary::statuses(&report.side.details);
    html! {
        @for fault in report.shown_faults() { p.note.bad { (plain(&fault)) } }
        @for note in &report.notes { p.note { (plain(note)) } }
        (tiles(report))
        @if !statuses.is_empty() { p.card { "HTTP statuses: " (plain(&statuses)) } }
        @if let Some(own) = &report.side.details.tls {
            @let agreed = tls::negotiated(&own.counts);
            p.card {
                @if agreed.is_empty() { "No TLS handshake" } @else { "Negotiated: " (plain(&agreed)) }
                "; " strong { (tls::side_verification(&report.side, own)) }
            }
        }
        (thresholds(&report.thresholds))
        (steps::section(report))
        (series::charts(report))
        (traces::section(&report.traces))
        @for side in report.sides() {
            h2 { (summary::title(side)) }
            (figures(report, side))
        }
    }
}

fn tiles(report: &Report) -> Markup {
    let (side, sustain) = (&report.side, &report.side.sustain);
    let counters = &side.totals.counters;
    let rate = |rate: f64| (rate > 0.0).then(|| rounded(rate));
    let latency = main_latency(report);
    let tail = |name| {
        let (_, samples) = side.details.sampled().find(|it| it.0 == name)?;
        Some(micros(samples.p99 as f64))
    };
    let goodput = match is_unconfirmed(counters) {
        true => "unknown".into(),
        false => bit_rate(sustain.goodput_bps),
    };
    let sent = sustain.udp_sent_bps.filter(|&it| it > 0.0);
    let share = |part: u64, whole: u64| Some(percent(ratio(part as f64, whole as f64)));
    let both = |count: fn(&Side) -> u64| report.sides().map(count).sum();
    let resent = both(|side| side.totals.counters.retransmits);
    let peak = match report.parts.len() > 1 {
        true => "open at once, at most",
        false => "open at once",
    };
    let any = |count: u64| (count > 0).then(|| exact(count));
    let unexpected = side.details.unexpected_responses();
    let tiles = [
        ("goodput", Some(goodput)),
        ("sent in datagrams", sent.map(bit_rate)),
        ("connections/s", rate(sustain.connections_per_second)),
        ("transactions/s", rate(sustain.transactions_per_second)),
        (
            "TLS handshakes/s",
            sustain.tls_handshakes_per_second.map(rounded),
        ),
        (peak, Some(rounded(side.totals.connections_peak as f64))),
        (&format!("{latency} p99"), tail(latency)),
        ("TLS handshake p99", tail(Latency::TlsHandshake.name())),
        ("jitter p99", tail(Latency::Jitter.name())),
        ("datagrams lost", lost_share(counters).map(percent)),
        (
            "packets resent",
            share(resent, both(|it| segments_sent(&it.totals.counters)))
                .filter(|_| side.details.tcp.is_some()),
        ),
        (
            "connections failed",
            share(counters.connections_failed, counters.connections_opened),
        ),
        ("connections overdue", any(work::overdue(side))),
        ("requests unfinished", any(counters.transactions_unfinished)),
        (
            "unexpected statuses",
            share(unexpected, side.details.responses()).filter(|_| unexpected > 0),
        ),
    ];
    html! {
        dl.tiles {
            @for (label, value) in tiles {
                @if let Some(value) = value { div { dt { (label) } dd { (value) } } }
            }
        }
    }
}

fn thresholds(checks: &[Check]) -> Markup {
    // The limit is in the middle of the bar.
    let width = |check: &Check| match check.measured.unwrap_or(0.0) {
        measured if measured > 0.0 => (measured / check.limit * 50.0).min(100.0),
        _ => 0.0,
    };
    let rows = html! {
        div.scroll { table.thresholds { tbody {
            @for check in checks {
                tr.bad[!check.passed] {
                    td { strong { (if check.passed { "pass" } else { "FAIL" }) } }
                    th scope="row" { (plain(&check.key)) }
                    td { (check.show_measured()) }
                    td.bar { div { div style=(format!("width:{:.1}%", width(check))) {} } }
                    td { (if check.is_floor() { "at least " } else { "at most " }) (check.show_limit()) }
                }
            }
        } } }
    };
    html! { @if !checks.is_empty() { (card("Thresholds", rows)) } }
}

fn figures(report: &Report, side: &Side) -> Markup {
    let details = &side.details;
    let more = [
        ("http statuses", summary::statuses(details)),
        ("fairness", summary::fairness(side)),
        ("tcp", details.preset()),
    ];
    let totals = summary::totals(report, side).into_iter();
    let totals = totals.chain(tls::side_rows(side));
    let rows = totals.chain(summary::faults(side)).chain(more);
    let rows = (rows.filter(|row| !row.1.is_empty())).map(|(label, text)| [label.into(), text]);
    let spreads = summary::distributions(side).into_iter();
    let spreads = spreads.map(|(name, cells)| [vec![name], cells].concat());
    html! {
        div.grid {
            (card("Totals", table(&[], false, rows)))
            (card("Distributions", table(&[&[""], &SPREAD[..]].concat(), true, spreads)))
        }
        (requests("Requests", side.role, &details.requests))
        @if side.populations.len() > 1 {
            (card("Populations", populations(side)))
            @if details.tls.is_some() { (card("TLS by population", populations_tls(side))) }
            @for (name, member) in &side.populations {
                (requests(&format!("Requests of {name}"), side.role, &member.details.requests))
            }
        }
        @if let Some(each @ [_, ..]) = side.sharing.connections.as_deref() {
            (card("Each connection", connections(each)))
        }
    }
}

fn requests(title: &str, role: Role, all: &Requests) -> Markup {
    let counts = ["", "completed", "per second", "unfinished"];
    // A server measures no latency.
    let timed = if role == Role::Client { 6 } else { 0 };
    let heads = [&counts[..], &SPREAD[..timed], &["statuses"]].concat();
    let rows = all.iter().map(|(name, it)| {
        let counts = [
            name.clone(),
            exact(it.transactions),
            rounded(it.transactions_per_second),
            exact(it.transactions_unfinished),
        ];
        let times = spread(&it.latency_us)
            .map(|(_, value)| it.sampled().map_or("-".into(), |_| micros(value as f64)));
        [&counts[..], &times[..timed], &[it.statuses_in_words()]].concat()
    });
    html! { @if !all.is_empty() { (card(title, table(&heads, true, rows))) } }
}

fn connections(each: &[Connection]) -> Markup {
    let heads = [
        "local",
        "remote",
        "population",
        "stream",
        "outcome",
        "start",
    ];
    let rows = each.iter().map(|it| {
        let about = [
            it.local.to_string(),
            it.remote.to_string(),
            it.population.clone(),
            if it.sends { "sent" } else { "received" }.into(),
            it.outcome.clone(),
            it.start_seconds.map_or("-".into(), seconds),
        ];
        [&about[..], &summary::connection(it)].concat()
    });
    table(&[&heads[..], &summary::CONNECTION].concat(), true, rows)
}

fn populations(side: &Side) -> Markup {
    let heads = [
        "",
        "opened",
        "completed",
        "failed",
        "left open",
        "transactions",
        "unfinished",
        "statuses",
        "payload",
        "datagrams",
        "resent",
        "latency",
        "tcp",
    ];
    let is_shown = heads.map(|head| match head {
        "datagrams" => side.details.udp.is_some(),
        "resent" | "tcp" => side.details.tcp.is_some(),
        _ => true,
    });
    let rows = side.populations.iter().map(|(name, member)| {
        let totals = &member.totals;
        [
            name.clone(),
            exact(totals.connections_opened),
            exact(totals.connections_completed),
            exact(totals.connections_failed),
            exact(totals.connections_open()),
            exact(totals.transactions),
            exact(totals.transactions_unfinished),
            summary::statuses(&member.details),
            match is_unconfirmed(totals) {
                true => "unknown".into(),
                false => bytes(totals.goodput_bytes()).replace(' ', "\u{a0}"),
            },
            datagrams::in_words(totals, &member.details),
            (member.details.tcp.as_ref()).map_or(String::new(), |_| exact(totals.retransmits)),
            summary::tails(&member.details),
            member.details.preset(),
        ]
    });
    table(
        &shown(heads, is_shown),
        false,
        rows.map(|it| shown(it, is_shown)),
    )
}

fn populations_tls(side: &Side) -> Markup {
    let members = side
        .populations
        .iter()
        .filter(|it| it.1.details.tls.is_some());
    let rows = members.map(|(name, member)| {
        let cells = tls::member_rows(side.role, member).map(|it| it.1);
        [&[name.clone()][..], &cells].concat()
    });
    table(
        &["", "handshakes", "negotiated", "alerts", "first failure"],
        false,
        rows,
    )
}

fn shown<T, const N: usize>(cells: [T; N], is_shown: [bool; N]) -> Vec<T> {
    let each = cells.into_iter().zip(is_shown);
    each.filter(|it| it.1).map(|it| it.0).collect()
}
