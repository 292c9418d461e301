//! The key parameters and the application mix, in words (RFC 9411 6.1, e and f).

use freshet_scenario::testbed::Objects;
use freshet_scenario::{Population, Protocol, Role, Sizes, Transport};
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::case::Kind;
use super::plan::{Plan, clients};
use crate::figures::{bytes, exact, percent, ratio, time};
use crate::side::Tcp;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Application {
    pub name: String,
    pub protocol: String,
    /// Of the goodput, as it was asked.
    pub share: f64,
    /// Null if it is not encrypted.
    pub suite: Option<String>,
    /// The sizes of its responses, in words.
    pub objects: String,
}

fn join(parts: impl Iterator<Item = String>, separator: &str) -> String {
    let mut distinct = Vec::new();
    for part in parts {
        if !distinct.contains(&part) {
            distinct.push(part);
        }
    }
    distinct.join(separator)
}

pub fn parameters(plan: &Plan) -> IndexMap<String, String> {
    let (scenario, timing) = (&plan.sample.scenario, &plan.timing);
    let addresses = |role| {
        let own = scenario.populations.iter().filter(|it| it.role() == role);
        let each = own.map(|it| {
            format!(
                "{} ({})",
                it.local.addresses,
                exact(it.local.addresses.count())
            )
        });
        join(each, "; ")
    };
    let weight = |it: &Population| f64::from(it.weight);
    let v4 = clients(scenario).filter(|it| it.local.addresses.is_v4());
    let v4 = ratio(v4.map(weight).sum(), clients(scenario).map(weight).sum());
    let tcp = |it: &Population| {
        let (config, mtu) = (&it.tcp, scenario.devices[it.device].mtu);
        let most = mtu - if it.local.addresses.is_v4() { 40 } else { 60 };
        format!(
            "{}: an MSS of {}, a window of {}, a first window of {} segments, ACKs within {} and {} retries",
            Tcp::of(it).map(|it| it.to_string()).unwrap_or_default(),
            config.mss.map_or(most, |it| it.min(most)),
            exact(config.receive_window.into()),
            config.initial_window,
            time(config.delayed_ack),
            config.retries,
        )
    };
    let suites = plan
        .cases
        .iter()
        .filter_map(|it| it.traffic.suite)
        .map(|it| {
            let (version, key, group) = (it.0.version().name(), it.key().name(), it.group().name());
            match has_own_certificate(plan) {
                true => format!(
                    "{} in TLS {version}, with the test bed's certificate and {group}",
                    it.name()
                ),
                false => format!(
                    "{} in TLS {version}, with a {key} key and {group}",
                    it.name()
                ),
            }
        });
    let mixed = plan
        .cases
        .iter()
        .any(|it| it.traffic.objects == Objects::Mixed);
    let rows = [
        ("clients", addresses(Role::Client)),
        ("servers", addresses(Role::Server)),
        ("IP", format!("{} IPv4 and {} IPv6. Clients sweep the servers in sequence", percent(v4), percent(1.0 - v4))),
        ("TCP", join(scenario.populations.iter().map(tcp), "; ")),
        ("HTTP", "1.1, with a User-Agent. A transaction fails unless it has status 200 and the whole object. 1 kB is 1,000 bytes".into()),
        ("mixed objects", join(Objects::MIXED.into_iter().filter(|_| mixed).map(bytes), ", ")),
        ("TLS", join(suites, "; ")),
        (
            "phases",
            format!(
                "init {} s, ramps of {}, and a sustain phase of {}, sampled each second. Trials that only \
                 narrow a search sustain {}, and it ends within {}",
                timing.init.as_secs_f64(),
                time(timing.ramp),
                time(timing.duration),
                time(timing.search_duration),
                percent(timing.precision)
            ),
        ),
        ("throughput", "At layer 2, with the FCS, and both directions together".into()),
    ];
    let rows = rows.into_iter().filter(|it| !it.1.is_empty());
    rows.map(|(name, words)| (name.into(), words)).collect()
}

fn has_own_certificate(plan: &Plan) -> bool {
    let case = plan.cases.iter().find(|it| it.traffic.suite.is_some());
    case.and_then(|it| plan.lightly(it).ok()).is_some_and(|it| {
        let mut servers = (it.scenario.populations.iter()).filter(|it| it.role() == Role::Server);
        servers.any(|it| {
            it.workload
                .tls
                .as_ref()
                .is_some_and(|it| it.identity.is_some())
        })
    })
}

pub fn applications(plan: &Plan) -> Vec<Application> {
    let testbed = &plan.testbed;
    let all: u64 = testbed.applications.iter().map(|it| it.weight).sum();
    let is_run = plan.cases.iter().any(|it| it.test.kind() == Kind::Mix);
    let each = testbed.applications.iter().enumerate().filter(|_| is_run);
    let each = each.filter_map(|(index, it)| {
        let members = testbed.members(&plan.mix.scenario, index);
        let server = members.iter().find(|it| it.role() == Role::Server)?;
        let (protocol, objects) = match &server.workload.protocol {
            Protocol::Http(_, http) if http.list.is_some() => ("HTTP/1.1", "by route".into()),
            Protocol::Http(own, _) => ("HTTP/1.1", sizes(&own.response_size)),
            Protocol::Rr(own) => ("requests and responses", sizes(&own.response_size)),
            Protocol::Script(own) => ("a script", format!("up to {}", bytes(own.longest_line))),
            Protocol::Bulk { .. } => ("a stream", "-".into()),
        };
        let transport = if server.uses(Transport::Tcp) {
            "TCP"
        } else {
            "UDP"
        };
        let is_unchecked = |it: &Population| {
            matches!(it.workload.protocol, Protocol::Http(..)) && !it.workload.verify
        };
        let caveat = match members.iter().any(is_unchecked) {
            true => ", with bodies that are not checked",
            false => "",
        };
        Some(Application {
            name: it.name.clone(),
            protocol: format!(
                "{protocol} on {transport} port {}{caveat}",
                server.local.ports
            ),
            share: ratio(it.weight as f64, all as f64),
            suite: it.is_encrypted.then(|| plan.suites[0].name().into()),
            objects,
        })
    });
    each.collect()
}

fn sizes(sizes: &Sizes) -> String {
    let one = |&(size, weight): &(u64, u32)| match weight {
        1 => bytes(size),
        _ => format!("{} with a weight of {weight}", bytes(size)),
    };
    join(sizes.0.iter().map(one), ", ")
}
