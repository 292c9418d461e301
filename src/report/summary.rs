//! The summary at the end of a run.

use super::Report;
use super::console::Sheet;
use super::figures::{self, Rates, bit_rate, bytes, counted, exact, micros, rounded, spread};
use crate::scenario::{Percentile, Population, Role};
use crate::stats::{Counters, Measurements, PopulationMeasurements, Reason, Tally};

pub fn summary(report: &Report<'_>) -> String {
    let mut sheet = Sheet::default();
    for (place, (role, side)) in report.sides().enumerate() {
        let members = report.scenario.populations.iter().enumerate();
        let members: Vec<_> = members.filter(|(_, p)| p.role() == role).collect();
        sheet.heading(match role {
            Role::Client => "Client",
            Role::Server => "Server",
        });
        totals(&mut sheet, side);
        if place == 0 {
            sustained(&mut sheet, side);
            details(&mut sheet, &side.all);
        }
        faults(&mut sheet, side);
        match members[..] {
            [(_, only)] if place == 0 => sheet.row("tcp", tcp(only)),
            [_] => {}
            _ => populations(&mut sheet, &members, side),
        }
    }
    verdict(&mut sheet, report);
    sheet.finish()
}

fn totals(sheet: &mut Sheet, side: &Measurements) {
    let counters = &side.all.counters;
    let peak = exact(side.connections_peak);
    sheet.row(
        "connections",
        format!("{}; {peak} at once", connections(counters)),
    );
    sheet.row("payload", payload(counters));
    let (sent, received) = (
        exact(counters.packets_sent),
        exact(counters.packets_received),
    );
    sheet.row("packets", format!("{sent} sent, {received} received"));
}

fn connections(counters: &Counters) -> String {
    format!(
        "{} opened, {} completed, {} failed, {} left open",
        exact(counters.connections_opened),
        exact(counters.connections_completed),
        exact(counters.connections_failed),
        exact(counters.connections_open()),
    )
}

fn payload(counters: &Counters) -> String {
    let (acked, received) = (bytes(counters.bytes_acked), bytes(counters.bytes_received));
    let moved = format!("{acked} acknowledged, {received} received");
    match counters.transactions {
        0 => moved,
        count => format!("{moved}, in {}", counted(count, "transaction")),
    }
}

fn sustained(sheet: &mut Sheet, side: &Measurements) {
    let rates = Rates::of(&side.sustain);
    let mut parts = vec![format!("{} goodput", bit_rate(rates.goodput))];
    for (rate, what) in [
        (rates.completed, "connections"),
        (rates.transactions, "transactions"),
    ] {
        if rate > 0.0 {
            parts.push(format!("{} {what}/s", rounded(rate)));
        }
    }
    let span = figures::time(side.sustain.span);
    sheet.row("sustained", format!("{}, for {span}", parts.join(", ")));
}

fn details(sheet: &mut Sheet, measured: &PopulationMeasurements) {
    let latencies = measured.latency.named().map(|(name, samples)| {
        let show: fn(u64) -> String = |value| micros(value as f64);
        (name, samples, show)
    });
    let moved = ("bytes each", &measured.connection_bytes, bytes as _);
    let rows = latencies.into_iter().chain([moved]);
    let rows = rows.filter(|(_, samples, _)| !samples.histogram().is_empty());
    let cell = |text: &str| format!("{text:>9} ");
    for (index, (name, samples, show)) in rows.enumerate() {
        if index == 0 {
            let names: String = spread(samples).map(|(name, _)| cell(name)).collect();
            sheet.row("", names + &cell("samples"));
        }
        let cells: String = spread(samples).map(|(_, v)| cell(&show(v))).collect();
        let count = rounded(samples.histogram().len() as f64);
        sheet.row(&name.replace('_', " "), cells + &cell(&count));
    }
    let statuses = measured.statuses.iter().copied().enumerate();
    sheet.row("http statuses", list(statuses));
}

fn faults(sheet: &mut Sheet, side: &Measurements) {
    let counters = &side.all.counters;
    let causes = list([
        ("timeouts", counters.timeouts),
        ("fast retransmits", counters.fast_retransmits),
        ("loss probes", counters.loss_probes),
        ("SYNs again", counters.syn_retransmits),
        ("limited transmits", counters.limited_transmits),
        ("recoveries undone", counters.recoveries_undone),
        (
            "recoveries without a scoreboard",
            counters.recovery_fallbacks,
        ),
    ]);
    let segments = counted(counters.retransmits, "segment");
    match causes.is_empty() {
        true => sheet.row("retransmitted", segments),
        false => sheet.row("retransmitted", format!("{segments}; {causes}")),
    }
    sheet.row("failures", reasons(&side.all.failures));
    let drops = |is_chatter| {
        let chosen = side
            .drops
            .iter()
            .filter(|it| it.0.is_chatter() == is_chatter);
        list(chosen.map(|(reason, count)| (reason.name(), count)))
    };
    sheet.row("drops", drops(false));
    let chatter = drops(true);
    if !chatter.is_empty() {
        sheet.row("ignored", format!("other traffic on the link ({chatter})"));
    }
}

fn populations(sheet: &mut Sheet, members: &[(usize, &Population)], side: &Measurements) {
    for (index, population) in members {
        let Some(measured) = side.populations.get(index) else {
            continue;
        };
        sheet.row(
            "population",
            format!("{}: {}", population.name, tcp(population)),
        );
        sheet.row("", connections(&measured.counters));
        let retransmits = counted(measured.counters.retransmits, "retransmission");
        sheet.row(
            "",
            format!("{}; {retransmits}", payload(&measured.counters)),
        );
        let sampled = measured.latency.named().into_iter();
        let tails: Vec<String> = (sampled.filter(|(_, samples)| !samples.histogram().is_empty()))
            .map(|(name, samples)| {
                let tail = micros(figures::percentile(samples, Percentile::P99) as f64);
                format!("{} p99 {tail}", name.replace('_', " "))
            })
            .collect();
        sheet.row("", tails.join(", "));
        sheet.row("", reasons(&measured.failures));
    }
}

pub(super) fn tcp(population: &Population) -> String {
    let preset = population.tcp.preset;
    let mut text = preset.name().to_owned();
    if population.tcp != crate::tcp::Config::preset(preset) {
        text += " with changes";
    }
    if population.tcp.is_outside_rfc6298() {
        text += " (outside RFC 6298)";
    }
    text
}

fn verdict(sheet: &mut Sheet, report: &Report<'_>) {
    let word = match (report.failure(), &report.checks[..]) {
        (Some(_), _) => "FAILED",
        (None, []) => "Finished",
        (None, _) => "Passed",
    };
    let how = match report.outcome.interrupted {
        true => ", interrupted after",
        false => " in",
    };
    let elapsed = figures::time(report.outcome.elapsed);
    let seed = report.scenario.seed;
    sheet.heading(format!("{word}{how} {elapsed}, with seed {seed}"));
    for load in &report.load {
        let reached = || {
            let asked = figures::load(load.variable, load.asked);
            format!("{asked}, as asked")
        };
        sheet.row("load", load.complaint.clone().unwrap_or_else(reached));
    }
    for check in &report.checks {
        let label = if check.passed() { "pass" } else { "FAIL" };
        sheet.row(label, check.to_string());
    }
    if report.established_nothing() {
        sheet.row("FAIL", "no connection was established");
    }
    for line in report.outcome.devices.iter().filter_map(|it| it.nic_line()) {
        sheet.row("nic", line);
    }
    for note in &report.outcome.notes {
        sheet.row("note", note);
    }
}

fn reasons<R: Reason, const N: usize>(tally: &Tally<R, N>) -> String {
    list(tally.iter().map(|(reason, count)| (reason.name(), count)))
}

/// The counts that are not zero.
fn list(counts: impl IntoIterator<Item = (impl std::fmt::Display, u64)>) -> String {
    let counts = counts.into_iter().filter(|&(_, count)| count > 0);
    let items = counts.map(|(name, count)| format!("{name}: {}", exact(count)));
    items.collect::<Vec<_>>().join(", ")
}
