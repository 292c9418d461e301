//! The summary at the end of a run.

use freshet_base::stats::{Counters, DropReason, Reason};
use freshet_scenario::{Role, Variable};
use freshet_stats::{Percentiles, is_unconfirmed};
use serde_json::Value;

use super::html::main_latency;
use super::requests::Requests;
use super::side::{Counts, Details, Side};
use super::steps::{self, Step};
use super::text::{Page, plain};
use super::transfers::{COMPLETED, Connection};
use super::{Report, changes, datagrams, network, statuses, tls};
use crate::figures::{
    bit_rate, bytes, counted, exact, list, load, micros, rounded, seconds, spread,
};

pub fn summary(report: &Report) -> String {
    let mut page = Page::default();
    parts(&mut page, report);
    for (place, side) in report.sides().enumerate() {
        page.heading(title(side));
        for (label, text) in totals(report, side).into_iter().chain(tls::side_rows(side)) {
            page.row(label, text);
        }
        if place == 0 {
            page.row("sustained", sustained(side));
            details(&mut page, side);
        }
        requests(&mut page, side.role, &side.details.requests);
        for (label, text) in faults(side) {
            page.row(label, text);
        }
        match side.populations.len() {
            1 if place == 0 => page.row("tcp", side.details.preset()),
            1 => {}
            _ => populations(&mut page, side),
        }
        for line in network::of_side(&report.origin.scenario, side.role) {
            page.row("network", line);
        }
        // A second side that only receives would repeat the first.
        let each = side.sharing.connections.as_deref().unwrap_or_default();
        if place == 0 || each.iter().any(|it| it.sends) {
            page.row("fairness", fairness(side));
            each_connection(&mut page, side, each);
        }
    }
    steps(&mut page, report);
    verdict(&mut page, report);
    page.finish()
}

pub(super) fn title(side: &Side) -> &'static str {
    match side.role {
        Role::Client => "Client",
        Role::Server => "Server",
    }
}

fn parts(page: &mut Page, report: &Report) {
    if !report.parts.is_empty() {
        let count = counted(report.parts.len() as u64, "result");
        page.heading(format!("Merged from {count}"));
    }
    for part in &report.parts {
        let about = format!("{}: {}", part.file, part.origin.describe());
        page.row(part.role.name(), about);
    }
}

/// Labels, each with a text that may be empty.
pub(super) type Rows<const N: usize> = [(&'static str, String); N];

pub(super) fn totals(report: &Report, side: &Side) -> Rows<5> {
    let counters = &side.totals.counters;
    let bound = if report.parts.len() > 1 {
        "at most "
    } else {
        ""
    };
    let peak = format!("{bound}{} at once", exact(side.totals.connections_peak));
    let [sent, received] = [counters.packets_sent, counters.packets_received].map(exact);
    [
        ("connections", format!("{}; {peak}", connections(counters))),
        ("scheduled", scheduled(side)),
        ("payload", payload(counters, &side.details)),
        ("datagrams", datagrams::in_words(counters, &side.details)),
        ("packets", format!("{sent} sent, {received} received")),
    ]
}

fn scheduled(side: &Side) -> String {
    let it = side.requested;
    let both = it.transactions_scheduled.zip(it.transactions_unsent);
    both.map_or(String::new(), |(due, unsent)| {
        format!(
            "{}, {} of them never sent",
            counted(due, "request"),
            exact(unsent)
        )
    })
}

fn connections(counters: &Counters) -> String {
    let overdue = match counters.connections_overdue {
        0 => String::new(),
        count => format!(" ({} overdue)", exact(count)),
    };
    format!(
        "{} opened, {} completed, {} failed, {} left open{overdue}",
        exact(counters.connections_opened),
        exact(counters.connections_completed),
        exact(counters.connections_failed),
        exact(counters.connections_open()),
    )
}

fn payload(counters: &Counters, details: &Details) -> String {
    let (acked, received) = (bytes(counters.bytes_acked), bytes(counters.bytes_received));
    let sent = bytes(counters.datagram_bytes_sent);
    let moved = match details.tcp {
        Some(_) => format!("{acked} acknowledged, {received} received"),
        None => format!("{sent} sent, {acked} confirmed, {received} received"),
    };
    let transactions = counted(counters.transactions, "transaction");
    match (counters.transactions, counters.transactions_unfinished) {
        (0, 0) => moved,
        (_, 0) => format!("{moved}, in {transactions}"),
        (_, more) => format!("{moved}, in {transactions}, and {} unfinished", exact(more)),
    }
}

fn sustained(side: &Side) -> String {
    let sustain = &side.sustain;
    let mut parts = vec![match is_unconfirmed(&side.totals.counters) {
        true => "goodput unknown".into(),
        false => format!("{} goodput", bit_rate(sustain.goodput_bps)),
    }];
    let sent = sustain.udp_sent_bps.filter(|&it| it > 0.0);
    parts.extend(sent.map(|it| format!("{} sent in datagrams", bit_rate(it))));
    for (rate, what) in [
        (sustain.connections_per_second, "connections"),
        (sustain.transactions_per_second, "transactions"),
    ] {
        if rate > 0.0 {
            parts.push(format!("{} {what}/s", rounded(rate)));
        }
    }
    parts.extend(tls::rate(side));
    format!("{}, for {}", parts.join(", "), seconds(sustain.seconds))
}

pub(super) const SPREAD: [&str; 7] = ["min", "p50", "p90", "p99", "p999", "max", "samples"];

/// The name of each distribution that has samples, and its cells under [`SPREAD`].
pub(super) fn distributions(side: &Side) -> Vec<(String, Vec<String>)> {
    let details = &side.details;
    let time: fn(u64) -> String = |value| micros(value as f64);
    let latencies = details.sampled().map(|(name, it)| (name, it, time));
    let moved = ("bytes each", &details.connection_bytes, bytes as _);
    let moved = (!is_unconfirmed(&side.totals.counters)).then_some(moved);
    let rows = latencies.chain(moved).filter(|row| row.1.count > 0);
    Vec::from_iter(rows.map(|(name, samples, show)| {
        let cells = spread(samples).into_iter().map(|(_, value)| show(value));
        let cells = cells.chain([rounded(samples.count as f64)]);
        (name.replace('_', " "), cells.collect())
    }))
}

fn details(page: &mut Page, side: &Side) {
    let cell = |text: &str| format!("{text:>9} ");
    for (index, (name, cells)) in distributions(side).into_iter().enumerate() {
        if index == 0 {
            page.row("", SPREAD.map(cell).concat());
        }
        page.row(&name, cells.iter().map(|it| cell(it)).collect::<String>());
    }
    page.row("http statuses", statuses(&side.details));
}

pub(super) fn statuses(details: &Details) -> String {
    statuses::in_words(&details.http_statuses, &details.unexpected())
}

/// A row for each name, and a second where it has unfinished transactions or telling statuses.
fn requests(page: &mut Page, role: Role, requests: &Requests) {
    /// A longer name has a line to itself.
    const WIDEST: usize = 32;
    let length = |name: &str| plain(name).chars().count();
    let Some(width) = requests.keys().map(|it| length(it).clamp(4, WIDEST)).max() else {
        return;
    };
    // A server measures no latency.
    let shown = if role == Role::Client { 5 } else { 2 };
    let counts = requests.values().map(|it| exact(it.transactions).len());
    let widths = [counts.fold(9, usize::max), 9, 9, 9, 9];
    let line = |name: &str, cells: [String; 5]| {
        let cells = cells.iter().zip(widths).take(shown);
        let cells: String = cells.map(|(it, width)| format!(" {it:>width$}")).collect();
        format!("{:width$}{cells}", plain(name))
    };
    let heads = ["completed", "per second", "p50", "p99", "max"];
    page.row("requests", line("name", heads.map(String::from)));
    for (name, it) in requests {
        let latency = &it.latency_us;
        let [p50, p99, max] = [latency.p50, latency.p99, latency.max]
            .map(|value| it.sampled().map_or("-".into(), |_| micros(value as f64)));
        let (count, rate) = (exact(it.transactions), rounded(it.transactions_per_second));
        let fits = length(name) <= width;
        page.row("", if fits { "" } else { name });
        page.row(
            "",
            line(if fits { name } else { "" }, [count, rate, p50, p99, max]),
        );
        let mut more = Vec::new();
        if it.transactions_unfinished > 0 {
            more.push(format!("{} unfinished", exact(it.transactions_unfinished)));
        }
        if it.http_statuses.len() > 1 || !it.unexpected_statuses.is_empty() {
            more.push(it.statuses_in_words());
        }
        if !more.is_empty() {
            page.row("", format!("  {}", more.join("; ")));
        }
    }
}

pub(super) fn faults(side: &Side) -> Rows<4> {
    let counters = &side.totals.counters;
    let causes = list([
        ("timeouts", counters.timeouts),
        ("fast retransmits", counters.fast_retransmits),
        ("loss probes", counters.loss_probes),
        ("SYNs retransmitted", counters.syn_retransmits),
        ("limited transmits", counters.limited_transmits),
        ("recoveries undone", counters.recoveries_undone),
        (
            "recoveries without a scoreboard",
            counters.recovery_fallbacks,
        ),
    ]);
    let mut resent = counted(counters.retransmits, "segment");
    if !causes.is_empty() {
        resent = format!("{resent}; {causes}");
    }
    let drops = |wanted| {
        let chosen = side.drops.iter().filter(|it| is_chatter(it.0) == wanted);
        list(chosen.map(|(reason, count)| (reason, *count)))
    };
    let mut chatter = drops(true);
    if !chatter.is_empty() {
        chatter = format!("other traffic on the link ({chatter})");
    }
    [
        (
            "retransmitted",
            if side.details.tcp.is_some() {
                resent
            } else {
                String::new()
            },
        ),
        ("failures", reasons(&side.details.failures)),
        ("drops", drops(false)),
        ("ignored", chatter),
    ]
}

fn is_chatter(name: &str) -> bool {
    (DropReason::ALL.iter()).any(|reason| reason.name() == name && reason.is_chatter())
}

fn populations(page: &mut Page, side: &Side) {
    for (name, member) in &side.populations {
        let (counters, details) = (&member.totals, &member.details);
        page.row("population", format!("{name}: {}", transports(details)));
        page.row("", connections(counters));
        let mut moved = payload(counters, details);
        if details.tcp.is_some() {
            moved += &format!("; {}", counted(counters.retransmits, "retransmission"));
        }
        page.row("", moved);
        if details.udp.is_some() {
            page.row(
                "",
                format!("datagrams: {}", datagrams::in_words(counters, details)),
            );
        }
        for (label, text) in tls::member_rows(side.role, member) {
            if !text.is_empty() {
                page.row("", format!("{label}: {text}"));
            }
        }
        page.row("", tails(details));
        page.row("", statuses(details));
        page.row("", reasons(&details.failures));
    }
}

/// TCP goes by its preset.
fn transports(details: &Details) -> String {
    match (&details.tcp, details.udp) {
        (Some(tcp), Some(_)) => format!("{tcp}, and UDP"),
        (Some(tcp), None) if details.tls.is_some() => format!("{tcp}, with TLS"),
        (Some(tcp), None) => tcp.to_string(),
        (None, _) => "UDP".into(),
    }
}

pub(super) fn fairness(side: &Side) -> String {
    match (side.sharing.fairness, side.sharing.connection_goodput) {
        (Some(index), Some(goodput)) if goodput.count > 1 => format!(
            "{index:.3} by Jain's index, over {} with a mean of {}",
            counted(goodput.count, "connection"),
            bit_rate(goodput.mean_bps)
        ),
        _ => String::new(),
    }
}

pub(super) const CONNECTION: [&str; 5] = ["payload", "time", "goodput", "rtt", "resent"];

/// Its cells under [`CONNECTION`].
pub(super) fn connection(it: &Connection) -> [String; 5] {
    let unknown = || "-".into();
    [
        bytes(it.bytes),
        seconds(it.seconds),
        it.goodput_bps.map_or_else(unknown, bit_rate),
        it.rtt_us.map_or_else(unknown, |rtt| micros(rtt.into())),
        exact(it.retransmits),
    ]
}

/// A row each, named by its client's address and port. A lone one would repeat the totals.
fn each_connection(page: &mut Page, side: &Side, each: &[Connection]) {
    let client = |it: &Connection| match side.role {
        Role::Client => it.local.to_string(),
        Role::Server => it.remote.to_string(),
    };
    let widest = each.iter().map(|it| client(it).len()).max();
    let Some(width) = widest.filter(|_| each.len() > 1) else {
        return;
    };
    let line = |name: &str, [payload, time, goodput, rtt, resent]: [String; 5]| {
        format!("{name:width$} {payload:>8} {time:>8} {goodput:>12} {rtt:>8} {resent:>7}")
    };
    page.row("each", line("client", CONNECTION.map(String::from)));
    for it in each {
        let mut text = line(&client(it), connection(it));
        if side.populations.len() > 1 {
            text += &format!("  {}", it.population);
        }
        if it.outcome != COMPLETED {
            text += &format!("  ({})", it.outcome);
        }
        page.row("", text);
    }
}

pub(super) fn tails(details: &Details) -> String {
    let tails = details.sampled().map(|(name, samples)| {
        let tail = micros(samples.p99 as f64);
        format!("{} p99 {tail}", name.replace('_', " "))
    });
    tails.collect::<Vec<_>>().join(", ")
}

/// The heads of the steps' table, and a row for each.
pub(super) fn step_table(report: &Report) -> ([String; 8], Vec<[String; 8]>) {
    let (kind, latency) = (steps::main_kind(&report.steps), main_latency(report));
    let heads = [
        "step",
        "asked",
        "transactions/s",
        "goodput",
        "p50",
        "p99",
        "failed",
        "",
    ];
    let mut heads = heads.map(String::from);
    let transacts = report.side.totals.counters.transactions > 0;
    if kind == Some(Variable::Rate) || !transacts {
        heads[2] = "connections/s".into();
    }
    heads[4] = format!("{} p50", latency.replace('_', " "));
    let row = |step: &Step| {
        let (sustain, details) = (&step.side.sustain, &step.side.details);
        let asked = kind.and_then(|kind| Some(load(kind, step.asked().get(kind)?)));
        let samples = details.sampled().find(|it| it.0 == latency).map(|it| it.1);
        let time =
            |of: fn(&Percentiles) -> u64| samples.map_or("-".into(), |it| micros(of(it) as f64));
        let outcome = match (step.passed, step.verdict.reached) {
            (false, _) => "FAILED",
            (true, Some(false)) => "short",
            (true, _) => "reached",
        };
        [
            step.step.to_string(),
            asked.unwrap_or_default(),
            rounded(match kind == Some(Variable::Rate) || !transacts {
                true => sustain.connections_per_second,
                false => sustain.transactions_per_second,
            }),
            bit_rate(sustain.goodput_bps),
            time(|it| it.p50),
            time(|it| it.p99),
            exact(sustain.counters.connections_failed),
            outcome.into(),
        ]
    };
    let rows = report.steps.iter().map(row).collect();
    (heads, rows)
}

fn steps(page: &mut Page, report: &Report) {
    /// The result has them all.
    const MOST_CHANGES: usize = 10;
    if !report.steps.is_empty() {
        let (heads, rows) = step_table(report);
        let all = || [&heads].into_iter().chain(&rows);
        let width = |column: usize| {
            all()
                .map(|it| it[column].chars().count())
                .fold(0, usize::max)
        };
        page.heading("Steps");
        for row in all() {
            let cells = (1..7).map(|at| format!("{:>1$}  ", row[at], width(at)));
            page.row(&row[0], (cells.collect::<String>() + &row[7]).trim_end());
        }
    }
    if !report.changes.is_empty() {
        page.heading("Changes of load");
    }
    let earlier = report.changes.len().saturating_sub(MOST_CHANGES);
    if earlier > 0 {
        page.row("earlier", counted(earlier as u64, "change"));
    }
    for change in &report.changes[earlier..] {
        page.row("changed", changes::in_words(change));
    }
}

/// How it ended, after how long, and how it can be told from other runs.
pub(super) fn ending(report: &Report) -> String {
    let how = match report.interrupted {
        true => ", interrupted after",
        false => " in",
    };
    let mut text = format!("{}{how} {}", report.status(), seconds(report.seconds));
    if let Some(shard) = report.origin.shard {
        text += &format!(", as shard {shard}");
    }
    if report.parts.is_empty() {
        text += &format!(", with seed {}", report.origin.seed);
    }
    text
}

fn verdict(page: &mut Page, report: &Report) {
    page.heading(ending(report));
    page.row("verdict", &report.verdict.text);
    for check in &report.thresholds {
        let label = if check.passed { "pass" } else { "FAIL" };
        page.row(label, check.to_string());
    }
    for fault in report.shown_faults() {
        page.row("FAIL", fault);
    }
    for line in report.devices.iter().filter_map(nic) {
        page.row("nic", line);
    }
    for note in &report.notes {
        page.row("note", note);
    }
}

pub(super) fn reasons(counts: &Counts) -> String {
    list(counts.iter().map(|(reason, count)| (reason, *count)))
}

/// A PCI device's offloads, and its own counters of what it lost.
pub(super) fn nic(device: &Value) -> Option<String> {
    let nic = &device["nic"];
    let offloads = nic["offloads"].as_array()?.iter().filter_map(Value::as_str);
    let offloads = match offloads.collect::<Vec<_>>().join(", ") {
        none if none.is_empty() => "no offloads".into(),
        some => some,
    };
    let counters = nic["counters"].as_object()?.iter();
    let counters: String = counters.map(|(name, n)| format!("; {name}: {n}")).collect();
    let (dev, driver) = (device["dev"].as_str()?, device["driver"].as_str()?);
    let pauses = ["rx", "tx"]
        .iter()
        .any(|way| nic["pause_frames"][way] == true);
    let pauses = if pauses { "; pause frames on" } else { "" };
    Some(format!("{dev} ({driver}): {offloads}{pauses}{counters}"))
}
