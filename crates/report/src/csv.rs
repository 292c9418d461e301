//! A result as one table, for spreadsheets. Scripts depend on every column's name.

mod rfc9411;

use csv::{QuoteStyle, WriterBuilder};
use freshet_base::stats::Counters;
use freshet_scenario::Latency;
use freshet_stats::{
    Asked, Percentiles, Second, SideSecond, TlsCounts, counts_datagrams, counts_tls, lost_share,
};
use indexmap::IndexMap;

use super::compare::{Comparison, Gate};
use super::requests::Requests;
use super::search::SearchReport;
use super::side::{Counts, Details, Side, Sustained, part_of};
use super::steps::{Step, StepSide};
use super::text::plain;
use super::{Report, Saved, tls};
use crate::figures::{ratio, spread};

/// Cells by their columns' names. A cell that is not there is empty.
type Row = IndexMap<String, String>;

/// Counters that follow the latencies, so that the columns of format 1 keep their places.
const LAST_COLUMNS: [&str; 4] = [
    "connections_overdue",
    "transactions_unfinished",
    "transactions_overdue",
    "packets_received_bytes",
];

const LOST_SHARE: &str = "datagrams_lost_share";
const HANDSHAKE_RATE: &str = "tls_handshakes_per_second";
const ASKED_REQUESTS: &str = "asked_request_rate";
const VERIFIED: &str = "tls_verified";

pub fn table(saved: &Saved) -> Vec<u8> {
    let (columns, rows) = match saved {
        Saved::Run(report) => run(report),
        Saved::Search(search) => trials(search),
        Saved::Comparison(comparison) => figures(comparison),
        Saved::Rfc9411(report) => rfc9411::cases(report),
    };
    let mut builder = WriterBuilder::new();
    // In quotes, a semicolon cannot start a cell where that is the separator.
    let mut out = (builder.quote_style(QuoteStyle::NonNumeric)).from_writer(Vec::new());
    let cells = |row: &Row| -> Vec<String> {
        let cell = |column| row.get(column).cloned().unwrap_or_default();
        columns.iter().map(cell).collect()
    };
    for line in std::iter::once(columns.clone()).chain(rows.iter().map(cells)) {
        out.write_record(line).expect("the rows are of one length");
    }
    out.into_inner().expect("memory takes every write")
}

/// A spreadsheet takes a cell for a formula by its first character, unless an apostrophe is before.
fn text(text: &str) -> String {
    let text = plain(text);
    match text.trim_start().starts_with(['=', '+', '-', '@']) {
        true => format!("'{text}"),
        false => text,
    }
}

fn row<const N: usize>(cells: [(&str, String); N]) -> Row {
    cells.map(|(column, cell)| (column.into(), cell)).into()
}

/// `first`, and then those of the counters and the latencies. UDP's and TLS's are last, where
/// any of the `reports` has them.
fn columns(first: &str, reports: &[&Report]) -> Vec<String> {
    let sides = reports.iter().flat_map(|it| it.sides());
    let (has_udp, has_tls) = sides.fold((false, false), |(udp, tls), Side { details, .. }| {
        (udp || details.udp.is_some(), tls || details.tls.is_some())
    });
    let nothing = Percentiles::default();
    let latencies = Latency::ALL.map(|latency| (latency.name(), &nothing));
    let mut shared = Vec::from_iter(measured(&Counters::default(), latencies).into_keys());
    shared.sort_by_key(|name| LAST_COLUMNS.iter().position(|it| it == name));
    let is_udp = |name: &String| counts_datagrams(name) || name.starts_with(Latency::Jitter.name());
    let (udp, shared): (Vec<_>, Vec<_>) = shared.into_iter().partition(is_udp);
    let (mut tls, shared): (Vec<_>, Vec<_>) = shared.into_iter().partition(|it| counts_tls(it));
    tls.extend([HANDSHAKE_RATE, VERIFIED].map(String::from));
    tls.extend(tls_counts(&TlsCounts::default()).into_keys());
    let all = first.split(' ').map(String::from).chain(shared);
    let all = all.chain(udp.into_iter().filter(|_| has_udp));
    all.chain(tls.into_iter().filter(|_| has_tls)).collect()
}

fn tls_counts(counts: &TlsCounts) -> Row {
    let mut cells = row([("tls_negotiated", text(&tls::negotiated(counts)))]);
    for (way, alerts) in counts.alerts() {
        let list = tls::commonest(alerts, usize::MAX);
        cells.insert(format!("tls_alerts_{way}"), text(&list));
    }
    cells
}

/// The cells of a whole run, for a side or a population.
fn whole(counters: &Counters, details: &Details) -> Row {
    let mut cells = measured(counters, details.sampled());
    if let Some(tls) = &details.tls {
        cells.extend(tls_counts(&tls.counts));
        cells.insert(VERIFIED.into(), tls.verified.to_string());
    }
    cells
}

fn measured<'a>(
    counters: &Counters,
    latencies: impl IntoIterator<Item = (&'a str, &'a Percentiles)>,
) -> Row {
    let counted = counters.named().map(|(name, count)| (name.into(), count));
    let mut cells = counts_and_latencies(counted, latencies);
    cells.insert(LOST_SHARE.into(), optional(lost_share(counters)));
    cells
}

fn counts_and_latencies<'a>(
    counted: impl IntoIterator<Item = (String, u64)>,
    latencies: impl IntoIterator<Item = (&'a str, &'a Percentiles)>,
) -> Row {
    let timed = latencies.into_iter().flat_map(|(latency, samples)| {
        spread(samples).map(|(name, value)| (format!("{latency}_{name}_us"), value))
    });
    let cells = counted.into_iter().chain(timed);
    cells.map(|(name, it)| (name, it.to_string())).collect()
}

fn run(report: &Report) -> (Vec<String>, Vec<Row>) {
    let mut rows = Vec::new();
    for side in report.sides() {
        let first = rows.len();
        let seconds = report.series.iter();
        rows.extend(seconds.filter_map(|it| Some(second(it, part_of(it, side.role)?))));
        rows.extend([sustain(&side.sustain), total(report, side)]);
        for (name, member) in &side.populations {
            let mut cells = whole(&member.totals, &member.details);
            cells.retain(|column, _| !column.starts_with("packets_"));
            cells.extend(row([
                ("record", "population".into()),
                ("population", text(name)),
            ]));
            rows.push(cells);
        }
        rows.extend(named(report, side));
        rows.extend(
            report
                .steps
                .iter()
                .filter_map(|it| match side.role == report.side.role {
                    true => Some(step(it, &it.side)),
                    false => Some(step(it, it.server.as_ref()?)),
                }),
        );
        for cells in &mut rows[first..] {
            cells.insert("side".into(), side.role.name().into());
        }
    }
    let first = "record side population second span phase goodput_bps established asked_rate \
                 asked_connections asked_bandwidth drops busy";
    let mut columns = columns(first, &[report]);
    if rows.iter().any(|it| it.contains_key("request")) {
        columns.extend(["request", "transactions_per_second"].map(String::from));
    }
    for column in ["step", ASKED_REQUESTS] {
        let is_used = rows
            .iter()
            .any(|it| it.get(column).is_some_and(|it| !it.is_empty()));
        columns.extend(is_used.then(|| column.into()));
    }
    (columns, rows)
}

/// The rows of a side's named transactions.
fn named(report: &Report, side: &Side) -> Vec<Row> {
    let mut rows = Vec::new();
    for second in &report.series {
        for (name, it) in part_of(second, side.role)
            .into_iter()
            .flat_map(|it| &it.requests)
        {
            let counts = [it.transactions, it.transactions_unfinished];
            let rate = ratio(it.transactions as f64, second.span);
            let mut cells = request("request_second", name, counts, rate, it.latency_us.as_ref());
            cells.extend(moment(second));
            rows.push(cells);
        }
    }
    let mut add = |record, population: &str, requests: &Requests| {
        for (name, it) in requests {
            let counts = [it.transactions, it.transactions_unfinished];
            let mut cells = request(
                record,
                name,
                counts,
                it.transactions_per_second,
                it.sampled(),
            );
            cells.insert("population".into(), text(population));
            rows.push(cells);
        }
    };
    add("request", "", &side.details.requests);
    for (name, member) in &side.populations {
        add("population_request", name, &member.details.requests);
    }
    rows
}

fn request(
    record: &str,
    name: &str,
    counts: [u64; 2],
    rate: f64,
    latency: Option<&Percentiles>,
) -> Row {
    let columns = ["transactions", "transactions_unfinished"].map(String::from);
    let latency = latency.map(|it| (Latency::Transaction.name(), it));
    let mut cells = counts_and_latencies(columns.into_iter().zip(counts), latency);
    cells.extend(row([
        ("record", record.into()),
        ("request", text(name)),
        ("transactions_per_second", rate.to_string()),
    ]));
    cells
}

/// The cells that say which second a row is of.
fn moment(second: &Second) -> Row {
    let phase = serde_json::to_value(second.phase).unwrap_or_default();
    row([
        ("second", second.second.to_string()),
        ("span", second.span.to_string()),
        ("phase", phase.as_str().unwrap_or_default().into()),
    ])
}

fn second(second: &Second, side: &SideSecond) -> Row {
    let latencies = (side.latency_us.iter()).map(|(name, it)| (name.as_str(), it));
    let goodput = ratio(side.counters.goodput_bytes() as f64 * 8.0, second.span);
    let mut cells = measured(&side.counters, latencies);
    let handshakes = ratio(side.counters.tls_handshakes as f64, second.span);
    cells.extend(moment(second));
    cells.extend(tls_counts(&side.tls));
    cells.extend(asked(&side.asked));
    cells.extend(row([
        ("record", "second".into()),
        (HANDSHAKE_RATE, handshakes.to_string()),
        ("goodput_bps", goodput.to_string()),
        ("established", side.established.to_string()),
        ("drops", side.drops.values().sum::<u64>().to_string()),
        ("busy", busiest(&side.busy)),
    ]));
    cells
}

fn asked(asked: &Asked) -> Row {
    row([
        ("asked_rate", optional(asked.rate)),
        ("asked_connections", optional(asked.connections)),
        ("asked_bandwidth", optional(asked.bandwidth)),
        (ASKED_REQUESTS, optional(asked.request_rate)),
    ])
}

fn step(step: &Step, side: &StepSide) -> Row {
    let mut cells = sustain(&side.sustain);
    cells.extend(counts_and_latencies([], side.details.sampled()));
    cells.extend(row([
        ("record", "step".into()),
        ("step", step.step.to_string()),
    ]));
    cells
}

fn sustain(sustain: &Sustained) -> Row {
    let mut cells = measured(&sustain.counters, []);
    cells.extend(sustain.asked.iter().flat_map(asked));
    cells.extend(row([
        ("record", "sustain".into()),
        ("span", sustain.seconds.to_string()),
        ("goodput_bps", sustain.goodput_bps.to_string()),
        (HANDSHAKE_RATE, optional(sustain.tls_handshakes_per_second)),
        ("established", sustain.connections_at_end.to_string()),
        ("busy", busiest(&sustain.busy)),
    ]));
    cells
}

fn total(report: &Report, side: &Side) -> Row {
    let sum = |counts: &Counts| counts.values().sum::<u64>().to_string();
    let mut cells = whole(&side.totals.counters, &side.details);
    cells.extend(row([
        ("record", "total".into()),
        ("span", report.seconds.to_string()),
        ("drops", sum(&side.drops)),
    ]));
    cells
}

fn trials(search: &SearchReport) -> (Vec<String>, Vec<Row>) {
    let rows = (1..).zip(&search.trials).map(|(number, trial)| {
        let (side, sustain) = (&trial.result.side, &trial.result.side.sustain);
        let mut cells = total(&trial.result, side);
        cells.extend(row([
            ("trial", format!("{number}")),
            ("load", trial.load.to_string()),
            ("achieved", optional(trial.achieved)),
            ("purpose", trial.purpose.name().into()),
            (HANDSHAKE_RATE, optional(sustain.tls_handshakes_per_second)),
            ("set_aside", trial.set_aside.to_string()),
            ("passed", trial.passed.to_string()),
            ("reasons", text(&trial.reasons.join("; "))),
            ("goodput_bps", sustain.goodput_bps.to_string()),
            (
                "connections_per_second",
                sustain.connections_per_second.to_string(),
            ),
            (
                "transactions_per_second",
                sustain.transactions_per_second.to_string(),
            ),
        ]));
        cells
    });
    let first = "trial load passed reasons goodput_bps connections_per_second \
                 transactions_per_second drops";
    let last = ["achieved", "purpose", "set_aside"].map(String::from);
    let results = Vec::from_iter(search.trials.iter().map(|it| &it.result));
    let columns = columns(first, &results);
    ([&columns[..], &last].concat(), rows.collect())
}

fn figures(comparison: &Comparison) -> (Vec<String>, Vec<Row>) {
    let rows = comparison.comparison.iter().map(|figure| {
        row([
            ("key", text(&figure.key)),
            ("unit", figure.unit.clone()),
            ("before", optional(figure.before)),
            ("after", optional(figure.after)),
            ("change", optional(figure.change)),
            (
                "judgement",
                figure.judgement.map_or("", |it| it.name()).into(),
            ),
        ])
    });
    let mut columns = vec!["key", "unit", "before", "after", "change"];
    let mut rows = Vec::from_iter(rows);
    if let Some(gate) = &comparison.gate {
        columns.extend(["judgement", "detail"]);
        rows = with_gate(rows, gate);
    }
    (columns.into_iter().map(String::from).collect(), rows)
}

/// What the gate says of a figure goes in its row, and the rest in rows of their own.
fn with_gate(figures: Vec<Row>, gate: &Gate) -> Vec<Row> {
    let mut rows =
        IndexMap::<_, _>::from_iter(figures.into_iter().map(|it| (it["key"].clone(), it)));
    let concerns = gate.regressions.iter().chain(&gate.inconclusive);
    let concerns = concerns.map(|it| (&it.key, it.reason.judgement().name(), it.text.clone()));
    let unfair = gate
        .unfair
        .iter()
        .map(|it| (&it.key, "unfair", it.change()));
    for (key, judgement, detail) in concerns.chain(unfair) {
        rows.entry(text(key)).or_default().extend(row([
            ("key", text(key)),
            ("judgement", judgement.into()),
            ("detail", text(&detail)),
        ]));
    }
    rows.into_values().collect()
}

fn busiest(shares: &[f64]) -> String {
    optional(shares.iter().copied().reduce(f64::max))
}

fn optional(figure: Option<f64>) -> String {
    figure.map(|it| it.to_string()).unwrap_or_default()
}
