//! The load, the phases and the range of a search.

use std::time::Duration;

use freshet_base::error::Result;

use super::{error_at, steps};
use crate::document::Document;
use crate::kinds::Quantity;
use crate::section::Key;
use crate::syntax::units;
use crate::{
    Arrivals, Content, DeviceKind, Level, Load, Phases, Population, Protocol, Role, Scenario,
    Search, Step, Variable, kinds,
};

const DEFAULT_DURATION: Duration = Duration::from_secs(10);
/// Of a list of conversations that is played once.
const PLAYED_AT_ONCE: u64 = 64;
/// That carry a `request_rate`.
const DEFAULT_KEPT: u64 = 64;
const DEFAULT_PRECISION: f64 = 0.01;
const DEFAULT_SETTLE: Duration = Duration::from_secs(2);
/// Linux tracks a closed connection for two minutes.
const DEFAULT_MAX_SETTLE: Duration = Duration::from_secs(180);
const LONGEST_SETTLE: Duration = Duration::from_secs(24 * 3600);

pub fn resolve(
    document: &Document,
    populations: &[Population],
    search: Option<&Search>,
) -> Result<(Load, Phases, Vec<Step>)> {
    let (mut load, steps) = load(document, populations, search)?;
    let keys = &document.phases;
    let ramp_up = (steps.first().map(|it| it.ramp).or(keys.ramp_up.get())).unwrap_or_default();
    let stepped = steps
        .iter()
        .map(|it| it.ramp + it.duration)
        .reduce(|a, b| a + b);
    let duration = stepped.map(|all| all - ramp_up).or(keys.duration.get());
    let has_clients = clients(populations).next().is_some();
    if duration.is_none()
        && search.is_none()
        && has_clients
        && clients(populations).all(is_finite)
        && load.max_connections.is_none()
    {
        load.total = load.total.or(load.connections);
    }
    if let Some(count) = played_once(document, populations) {
        load.total = Some(count);
        load.connections = Some(count.min(PLAYED_AT_ONCE.max(load.connections.unwrap_or(1))));
    }
    let phases = Phases {
        ramp_up,
        sustain: duration.or((has_clients && load.total.is_none()).then_some(DEFAULT_DURATION)),
        ramp_down: keys.ramp_down.get().unwrap_or(Phases::DEFAULT_RAMP_DOWN),
    };
    Ok((load, phases, steps))
}

/// With no load given, the number of conversations in the only client's list.
fn played_once(document: &Document, populations: &[Population]) -> Option<u64> {
    let keys = &document.load;
    let has_load = keys.connections.is_set()
        || keys.rate.is_set()
        || keys.request_rate.is_set()
        || keys.total.is_set()
        || keys.max_connections.is_set()
        || keys.step.key.is_set();
    let is_open = has_load || document.phases.duration.is_set() || document.search.source.is_some();
    match clients(populations).collect::<Vec<_>>()[..] {
        [only] if !is_open => {
            let script = only
                .workload
                .protocol
                .script()
                .filter(|it| it.is_list && it.life.is_some())?;
            Some(script.conversations.len() as u64)
        }
        _ => None,
    }
}

/// Whether these populations can keep each kind of load, and why not.
fn kinds_of(populations: &[Population]) -> impl Fn(Variable) -> (bool, &'static str) + use<> {
    let has_clients = clients(populations).next().is_some();
    let (paces, asks) = (
        can_pace(populations),
        populations.iter().any(Population::makes_requests),
    );
    move |kind| match (kind, has_clients) {
        (Variable::Bandwidth, false) => {
            (paces, "this server only receives, so set it on the client")
        }
        (Variable::Bandwidth, true) => {
            (paces, "the server sends in a reversed run, so set it there")
        }
        (Variable::RequestRate, true) => (asks, "this workload makes no requests: use rr or http"),
        _ => (
            has_clients,
            "a server takes what comes, and only a client sets the load",
        ),
    }
}

fn load(
    document: &Document,
    populations: &[Population],
    search: Option<&Search>,
) -> Result<(Load, Vec<Step>)> {
    let (keys, kinds) = (&document.load, kinds_of(populations));
    let count = clients(populations).count() as u64;
    let mut level = Level::from_fn(|kind| {
        let (matters, otherwise) = match steps::inherits(document, kind) {
            true => kinds(kind),
            false => (false, "the first step has its own"),
        };
        match kind {
            Variable::Connections => keys
                .connections
                .get_if(matters, otherwise)
                .map(|it| it as f64),
            Variable::Rate => keys.rate.get_if(matters, otherwise),
            Variable::RequestRate => keys.request_rate.get_if(matters, otherwise),
            Variable::Bandwidth => keys
                .bandwidth
                .get_if(matters, otherwise)
                .map(|it| it as f64),
        }
    });
    if let Some(search) = search.filter(|search| level.get(search.vary).is_none()) {
        level.set(search.vary, search.min as f64);
    }
    let mut steps = steps::resolve(document, &level, &kinds)?;
    level = steps::peak(&steps).or(&level);
    if level.rate.is_none() && level.connections.is_none() && count > 0 {
        let shards = document.shard.get().map_or(1, |shard| shard.count);
        let least = level.request_rate.map_or(0, |_| DEFAULT_KEPT);
        level.connections = Some((count * u64::from(shards)).max(least) as f64);
        steps
            .iter_mut()
            .for_each(|it| it.level = it.level.or(&level));
    }
    if steps.is_empty() {
        (level.check(count)).map_err(|(kind, problem)| match kind {
            Variable::Connections => keys.connections.error(problem),
            _ => keys.bandwidth.error(problem),
        })?;
    }
    for (step, keys) in steps.iter().zip(keys.step.peek()) {
        (step.level.check(count)).map_err(|(_, problem)| error_at(&keys.source, problem))?;
    }

    let (has_clients, no_client) = kinds(Variable::Connections);
    let is_open = level.rate.or(level.request_rate).is_some();
    let arrivals = (keys.arrivals).get_if(is_open, "it spaces a rate, and none is set");
    let (is_steerable, fixed) = match steps.is_empty() && search.is_none() {
        true => (has_clients, no_client),
        false => (
            false,
            "the load of steps or of a search cannot be changed while it runs",
        ),
    };
    keys.max_connections.exclude(&keys.total)?;
    let load = Load {
        connections: level.connections.map(|it| it as u64),
        max_connections: keys.max_connections.get_if(is_steerable, fixed),
        rate: level.rate,
        request_rate: level.request_rate,
        arrivals: arrivals.unwrap_or(Arrivals::Even),
        total: keys.total.get_if(has_clients, no_client),
        bandwidth: level.bandwidth.map(|it| it as u64),
    };
    let least = load.connections.unwrap_or(count);
    match load.max_connections.is_some_and(|most| most < least) {
        true => Err((keys.max_connections).error(format!(
            "this must be at least the {least} that the run starts with"
        ))),
        false => Ok((load, steps)),
    }
}

pub fn search(document: &Document, populations: &[Population]) -> Result<Option<Search>> {
    let keys = &document.search;
    if keys.source.is_none() {
        return Ok(None);
    }
    let missing = || error_at(&keys.source, "a search needs `vary`, `min` and `max`");
    let vary = keys.vary.get().ok_or_else(missing)?;
    let count = clients(populations).count() as u64;
    if count == 0 || !kinds_of(populations)(vary).0 {
        let problem = "nothing in this scenario sets that load: search on the side that does";
        return Err(keys.vary.error(problem));
    }
    let bound = |key: &Key<Quantity>| {
        let text = key.get().ok_or_else(missing)?;
        let value = match vary {
            Variable::Bandwidth => kinds::bit_rate(&text),
            Variable::Rate | Variable::RequestRate => kinds::rate(&text)
                .and_then(|rate| kinds::within(rate, 1.0, f64::MAX, " per second"))
                .map(|rate| rate as u64),
            Variable::Connections => units::count(&text)
                .and_then(|value| kinds::within(value, count, Scenario::MAX_CONNECTIONS, "")),
        };
        value.map_err(|problem| key.error(problem))
    };
    let settle = keys.settle.get().unwrap_or(DEFAULT_SETTLE);
    let patient = (settle * 4).clamp(DEFAULT_MAX_SETTLE, LONGEST_SETTLE);
    let search = Search {
        vary,
        min: bound(&keys.min)?,
        max: bound(&keys.max)?,
        precision: keys.precision.get().unwrap_or(DEFAULT_PRECISION),
        settle,
        max_settle: keys.max_settle.get().unwrap_or(patient),
    };
    if search.max_settle < settle {
        return Err(keys.max_settle.error("this must be at least search.settle"));
    }
    if search.min >= search.max {
        return Err(keys.max.error("this must be above search.min"));
    }
    if search.precision == 0.0 {
        return Err(keys.precision.error("this must be above 0%"));
    }
    Ok(Some(search))
}

/// Refuses a run that waits for `total` connections to end, where neither side would end one.
pub fn require_an_end(document: &Document, scenario: &Scenario) -> Result<()> {
    let is_direct = |it: &Population| scenario.devices[it.device].kind == DeviceKind::Loopback;
    let is_endless = |it: &Population| it.workload.protocol.life().is_none();
    let endless = || (scenario.populations.iter()).filter(|it| is_direct(it) && is_endless(it));
    let never_ends = |client: &&Population| {
        let kind = |it: &Population| std::mem::discriminant(&it.workload.protocol);
        let mut servers =
            endless().filter(|it| it.role() == Role::Server && kind(it) == kind(client));
        (client.remote.as_ref()).is_some_and(|to| servers.any(|it| it.local.overlaps(to)))
    };
    let client = endless().find(never_ends);
    let Some(client) = client.filter(|_| scenario.phases.sustain.is_none()) else {
        return Ok(());
    };
    let cure = match client.workload.protocol {
        Protocol::Bulk { .. } => "--bytes, --file",
        Protocol::Script(_) => "a count to `repeat`,",
        _ => "--requests",
    };
    Err(document.load.total.error(format!(
        "no connection would ever end, so neither would the run: add {cure} or --duration"
    )))
}

fn clients(populations: &[Population]) -> impl Iterator<Item = &Population> {
    populations.iter().filter(|p| p.role() == Role::Client)
}

fn is_finite(population: &Population) -> bool {
    matches!(&population.workload.protocol,
        Protocol::Bulk { content, .. } if !matches!(content, Content::Endless))
}

/// Whether any population would pace a bandwidth, by the rule on [`Load::bandwidth`].
fn can_pace(populations: &[Population]) -> bool {
    let has_clients = clients(populations).next().is_some();
    populations.iter().any(|population| {
        let is_server = population.role() == Role::Server;
        match population.workload.protocol {
            Protocol::Bulk { reverse, .. } => reverse == is_server,
            _ => is_server != has_clients,
        }
    })
}
