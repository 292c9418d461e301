//! What a scenario will do and what it needs, in words.

use freshet_engine::memory::{Tables, most};
use freshet_engine::{DevicePlan, Plan};
use freshet_scenario::{
    Arrivals, Content, DeviceConfig, Endpoints, Exchange, Experiment, Http, NextHop, Population,
    Protocol, Role, Scenario, Sizes, Transport, Variable,
};

use super::console::Sheet;
use super::side::Tcp;
use super::text::plain;
use crate::figures::{bit_rate, counted, exact, memory, time};
use crate::{figures, network};

/// `buffers` is the bytes of the devices' packet buffers.
pub fn plan(experiment: &Experiment, plan: &Plan, buffers: u64) -> String {
    let scenario = &experiment.scenario;
    let (mut sheet, written) = (Sheet::default(), experiment.written());
    for (index, (config, needs)) in scenario.devices.iter().zip(&plan.devices).enumerate() {
        device(&mut sheet, config, needs);
        for (place, member) in scenario.populations_on(index) {
            population(&mut sheet, member);
            sheet.row(
                "",
                network::of_population(&written, &written["population"][place]),
            );
        }
    }
    sheet.heading("Run");
    sheet.row("load", load(scenario));
    sheet.row("phases", phases(scenario));
    let keys: Vec<&str> = experiment.thresholds.iter().map(|t| &*t.key).collect();
    sheet.row("thresholds", keys.join(", "));
    if let Some(search) = &experiment.search {
        let [min, max] = [search.min, search.max].map(|v| figures::load(search.vary, v as f64));
        let precision = figures::percent(search.precision);
        let criterion = (experiment.default_criterion()).map_or("", |_| ", with no datagram lost");
        sheet.row(
            "search",
            format!("from {min} to {max}, to within {precision}{criterion}"),
        );
    }
    sheet.row("memory", needs(scenario, plan.memory(), buffers));
    sheet.finish()
}

pub fn needs(scenario: &Scenario, tables: Tables, buffers: u64) -> String {
    format!(
        "at most {}: {} of tables at the start, {} of packet buffers, and pools that fill under loss",
        memory(most(scenario, tables, buffers)),
        memory(tables.at_start),
        memory(buffers),
    )
}

/// One line on what is about to run.
pub fn headline(scenario: &Scenario) -> String {
    let first = (scenario.populations.iter()).find(|p| p.role() == scenario.leading_role());
    let place = match first.map(|first| (first, &first.remote)) {
        _ if scenario.populations.len() > 2 => {
            counted(scenario.populations.len() as u64, "population")
        }
        Some((it, Some(_))) => {
            let over = if it.uses(Transport::Tcp) {
                ""
            } else {
                " over UDP"
            };
            format!("From {} to {}{over}", it.local.addresses, it.service())
        }
        // The runner says where, once it is ready to answer.
        Some((_, None)) => "Server".into(),
        None => String::new(),
    };
    let parts = [load(scenario), phases(scenario)];
    let parts: Vec<String> = parts.into_iter().filter(|part| !part.is_empty()).collect();
    let mut leading = scenario
        .populations
        .iter()
        .filter(|it| it.role() == scenario.leading_role());
    let with = match leading.any(|it| it.workload.tls.is_some()) {
        true => " with TLS",
        false => "",
    };
    format!("{place}{with}: {}", parts.join("; "))
}

fn device(sheet: &mut Sheet, device: &DeviceConfig, needs: &DevicePlan) {
    let (name, role) = (&device.name, device.role.name());
    sheet.heading(format!("Device {name}: {role} on {}", device.kind));
    let workers = counted(device.workers() as u64, "worker");
    let cpus: Vec<String> = device.cores.iter().map(usize::to_string).collect();
    match cpus.is_empty() {
        true => sheet.row("cores", format!("{workers}, on a CPU chosen at the start")),
        false => sheet.row("cores", format!("{workers}, on CPU {}", cpus.join(", "))),
    }
    let (room, tables) = (
        counted(needs.room, "connection"),
        memory(needs.memory.at_start),
    );
    sheet.row("memory", format!("{tables}, for up to {room}"));
    if let Some(tuples) = needs.tuples {
        sheet.row("tuples", large(tuples));
    }
}

fn population(sheet: &mut Sheet, population: &Population) {
    let (name, local, service) = (&population.name, &population.local, population.service());
    let via = match population.next_hop {
        NextHop::OnLink => String::new(),
        NextHop::Gateway(gateway) => format!(", through {gateway}"),
        NextHop::Mac(mac) => format!(", through {mac}"),
    };
    match &population.remote {
        Some(remote) => {
            let weight = population.weight;
            let route = format!("{name}, weight {weight}: {local} to {service}{via}");
            sheet.row("population", route);
            let tuples = large(local.count().saturating_mul(remote.count()));
            let (sources, targets) = (factors(local, "source"), factors(remote, "target"));
            sheet.row("", format!("{sources} x {targets} = {tuples} tuples"));
        }
        None => sheet.row("population", format!("{name}: listens on {service}{via}")),
    }
    let tcp = Tcp::of(population).map(|it| format!("TCP {it}"));
    let udp = population.uses(Transport::Udp).then(|| {
        let size = population.workload.datagram_size;
        size.map_or("UDP".into(), |it| {
            format!("UDP, in datagrams of {} B", exact(it.into()))
        })
    });
    let parts = [Some(workload(population)), tcp, udp].into_iter().flatten();
    sheet.row("", Vec::from_iter(parts).join("; "));
    sheet.row("", tls(population).unwrap_or_default());
}

fn tls(population: &Population) -> Option<String> {
    let settings = population.workload.tls.as_ref()?;
    let versions = Vec::from_iter(settings.versions().map(|it| it.name())).join(" or ");
    let certificate = match (&settings.identity, population.role()) {
        (Some(own), _) => Some(format!("the certificate in {}", own.cert_file.display())),
        (None, Role::Server) => Some(format!(
            "a {} certificate that it makes",
            settings.key.name()
        )),
        (None, Role::Client) => None,
    };
    let verifies = (settings.authorities.as_ref()).map_or("peers are not verified".into(), |it| {
        format!("peers are verified against {}", it.file.display())
    });
    let parts = [
        Some(format!("TLS {versions}")),
        certificate,
        (settings.server_name.as_ref()).map(|it| format!("the name {it}")),
        (!settings.alpn.is_empty()).then(|| format!("ALPN {}", settings.alpn.join(" or "))),
        settings.resumption.then(|| "resumption".into()),
        (settings.keylog.as_ref()).map(|it| format!("a key log in {}", it.display())),
    ];
    let parts = Vec::from_iter(parts.into_iter().flatten()).join(", ");
    Some(plain(&format!("{parts}; {verifies}")))
}

fn factors(endpoints: &Endpoints, noun: &str) -> String {
    let ports = counted(endpoints.ports.count().into(), "port");
    match endpoints.addresses.count() {
        1 => format!("1 {noun} x {ports}"),
        count => format!("{} {noun}s x {ports}", large(count)),
    }
}

/// A count that stops at `u64::MAX`.
fn large(count: u64) -> String {
    match count {
        u64::MAX => "at least 2^64".into(),
        _ => exact(count),
    }
}

fn workload(population: &Population) -> String {
    match &population.workload.protocol {
        Protocol::Bulk { reverse, content } => {
            let sender = if *reverse { "server" } else { "client" };
            let amount = match content {
                Content::Endless => "until the end".into(),
                Content::Bytes(count) => counted(*count, "byte"),
                Content::File(path, _) => path.display().to_string(),
            };
            format!("bulk, the {sender} sends {amount}")
        }
        Protocol::Rr(shape) => {
            let (out, back) = (sizes(&shape.request_size), sizes(&shape.response_size));
            format!("rr, {out} out and {back} back{}", requests(shape))
        }
        Protocol::Script(script) => match script.conversations.len() as u64 {
            1 => "script".into(),
            count => format!("script, {}", counted(count, "conversation")),
        },
        Protocol::Http(
            shape,
            Http {
                list: Some(list), ..
            },
        ) => {
            let count = match population.role() {
                Role::Client => counted(list.entries.len() as u64, "kind") + " of request",
                Role::Server => counted(list.entries.len() as u64, "route"),
            };
            format!("http, {count}{}", requests(shape))
        }
        Protocol::Http(shape, http) => {
            let (message, body) = match population.role() {
                Role::Client => (
                    format!("{} {}", http.method, http.path),
                    &shape.request_size,
                ),
                Role::Server => ("responses".into(), &shape.response_size),
            };
            format!(
                "http, {message} with {} of body{}",
                sizes(body),
                requests(shape)
            )
        }
    }
}

fn sizes(sizes: &Sizes) -> String {
    let each: Vec<String> = sizes.0.iter().map(|&(size, _)| exact(size)).collect();
    each.join(" or ") + " B"
}

fn requests(exchange: &Exchange) -> String {
    (exchange.requests).map_or(String::new(), |count| {
        format!(", {} a connection", counted(count.into(), "request"))
    })
}

fn load(scenario: &Scenario) -> String {
    let load = &scenario.load;
    let spaced = |kind: Variable| {
        let amount = figures::load(kind, kind.get(load)?);
        Some(match load.arrivals {
            Arrivals::Even => amount,
            Arrivals::Poisson => amount + " (Poisson)",
        })
    };
    let cap = if load.rate.is_some() { "at most " } else { "" };
    let parts = [
        spaced(Variable::Rate),
        spaced(Variable::RequestRate),
        (load.connections).map(|count| format!("{cap}{} open", counted(count, "connection"))),
        load.total.map(|count| format!("{} in all", exact(count))),
        load.bandwidth.map(|bits| bit_rate(bits as f64)),
    ];
    let parts = parts.into_iter().flatten().collect::<Vec<_>>().join(", ");
    match scenario.steps.len() as u64 {
        0 => parts,
        count => format!("{} of up to {parts}", counted(count, "step")),
    }
}

fn phases(scenario: &Scenario) -> String {
    let phases = &scenario.phases;
    let sustain = match (phases.sustain, scenario.load.total) {
        (Some(span), _) => format!("for {}", time(span)),
        (None, Some(_)) => "until all have ended".into(),
        (None, None) => "until Ctrl-C".into(),
    };
    match phases.ramp_up.is_zero() {
        true => sustain,
        false => format!("up in {}, then {sustain}", time(phases.ramp_up)),
    }
}
