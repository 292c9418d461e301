//! The result as JSON. Scripts depend on every key here.

use serde_json::{Map, Value, json};

use super::figures::{Rates, spread};
use super::{Attainment, Check, Report};
use crate::scenario::{Experiment, Population, Role, Scenario};
use crate::stats::{Distribution, Measurements, Outcome, PopulationMeasurements, Reason, Tally};

pub const FORMAT: u32 = 1;

pub fn result(report: &Report<'_>) -> Value {
    let outcome = report.outcome;
    let mut result = json!({
        "format": FORMAT,
        "interrupted": outcome.interrupted,
        "passed": report.failure().is_none(),
        "seed": report.scenario.seed,
        "seconds": outcome.elapsed.as_secs_f64(),
    });
    let mut sides = (report.sides()).map(|(role, measured)| side(report.scenario, role, measured));
    extend(&mut result, sides.next().unwrap_or_default());
    result["load"] = object(report.load.iter().map(attainment));
    result["thresholds"] = report.checks.iter().map(check).collect();
    result["devices"] = json!(outcome.devices);
    result["notes"] = json!(outcome.notes);
    if let Some(server) = sides.next() {
        result["server"] = server;
    }
    result
}

/// The result of a run that never started, because a next hop did not answer.
pub fn unreachable(experiment: &Experiment, cause: &str) -> Value {
    let populations = &experiment.scenario.populations;
    let nothing =
        |role| (populations.iter().any(|it| it.role() == role)).then(Measurements::default);
    let outcome = Outcome {
        interrupted: false,
        elapsed: std::time::Duration::ZERO,
        client: nothing(Role::Client),
        server: nothing(Role::Server),
        notes: Vec::new(),
        ..Outcome::default()
    };
    let mut result = result(&Report::new(experiment, &outcome));
    extend(&mut result, json!({ "passed": false, "error": cause }));
    result
}

fn side(scenario: &Scenario, role: Role, side: &Measurements) -> Value {
    let rates = Rates::of(&side.sustain);
    let members = || (scenario.populations.iter().enumerate()).filter(|(_, p)| p.role() == role);
    let mut value = json!({ "role": role.name() });
    extend(&mut value, measurements(&side.all));
    value["totals"]["connections_peak"] = side.connections_peak.into();
    let nothing = PopulationMeasurements::default();
    let populations = members().map(|(index, population)| {
        let measured = side.populations.get(&index).unwrap_or(&nothing);
        (&population.name, member(population, measured))
    });
    let more = json!({
        "sustain": {
            "seconds": side.sustain.span.as_secs_f64(),
            "connections_per_second": rates.completed,
            "transactions_per_second": rates.transactions,
            "goodput_bps": rates.goodput,
            "packets_sent_per_second": rates.packets_sent,
            "packets_received_per_second": rates.packets_received,
            "connections_at_end": side.sustain.established,
        },
        "drops": tally(&side.drops),
        "connections_scheduled": side.connections_scheduled,
        "held_back_seconds": object(
            (side.held_back.iter()).map(|(limit, nanos)| (limit.name(), nanos as f64 / 1e9))
        ),
        "timer_lateness_us": distribution(&side.timer_lateness),
        "tcp": tcp(&members().map(|(_, population)| population).collect::<Vec<_>>()),
        "populations": object(populations),
    });
    extend(&mut value, more);
    value
}

fn member(population: &Population, measured: &PopulationMeasurements) -> Value {
    let mut value = measurements(measured);
    if let Some(totals) = value["totals"].as_object_mut() {
        // These belong to a worker.
        totals.retain(|name, _| !name.starts_with("packets_"));
    }
    value["tcp"] = tcp(&[population]);
    value
}

fn measurements(measured: &PopulationMeasurements) -> Value {
    let mut totals = object(measured.counters.named());
    totals["connections_open"] = measured.counters.connections_open().into();
    let latencies = measured.latency.named().map(|(n, d)| (n, distribution(d)));
    let statuses = measured.statuses.iter().copied().enumerate();
    json!({
        "totals": totals,
        "latency_us": object(latencies),
        "failures": tally(&measured.failures),
        "http_statuses": object(statuses.filter(|&(_, count)| count > 0)),
        "connection_bytes": distribution(&measured.connection_bytes),
    })
}

fn tcp(populations: &[&Population]) -> Value {
    let mut presets = populations.iter().map(|p| p.tcp.preset.name());
    let first = presets.next();
    let shared = first.filter(|&first| presets.all(|preset| preset == first));
    json!({
        "preset": shared.unwrap_or("mixed"),
        "outside_rfc6298": populations.iter().any(|p| p.tcp.is_outside_rfc6298()),
    })
}

fn attainment(load: &Attainment) -> (&'static str, Value) {
    let value = json!({
        "asked": load.asked,
        "achieved": load.achieved,
        "reached": load.complaint.is_none(),
        "shortfall": load.shortfall,
        "limit": load.limit.map(Reason::name),
    });
    (load.variable.name(), value)
}

fn check(check: &Check) -> Value {
    json!({
        "key": check.threshold.key,
        "limit": check.threshold.limit,
        "measured": check.measured,
        "unit": check.unit(),
        "passed": check.passed(),
    })
}

fn distribution(samples: &Distribution) -> Value {
    object(std::iter::once(("count", samples.histogram().len())).chain(spread(samples)))
}

fn tally<R: Reason, const N: usize>(tally: &Tally<R, N>) -> Value {
    object(tally.iter().map(|(reason, count)| (reason.name(), count)))
}

fn object(entries: impl IntoIterator<Item = (impl ToString, impl Into<Value>)>) -> Value {
    let entries = entries.into_iter().map(|(k, v)| (k.to_string(), v.into()));
    entries.collect::<Map<_, _>>().into()
}

fn extend(target: &mut Value, more: Value) {
    if let (Value::Object(target), Value::Object(more)) = (target, more) {
        target.extend(more);
    }
}
