//! What judging needs to know of a scenario.
//!
//! It is read from the result's copy, so that a saved result is judged as a fresh one is, on a
//! machine that lacks the scenario's files and in a version that lacks some of its keys.

use freshet_scenario::{Variable, units};
use serde_json::Value;

use super::network;
use super::origin::Origin;
use super::side::Side;

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Demand {
    pub rate: Option<f64>,
    /// What a closed loop holds. The cap of an open loop is left out.
    pub connections: Option<u64>,
    pub total: Option<u64>,
    pub bandwidth: Option<u64>,
    pub request_rate: Option<f64>,
    /// For one step, the seconds until its ramp is over.
    pub start: f64,
    /// Seconds from then until the sustain phase.
    pub ramp_up: f64,
    /// Clients pause between transactions.
    pub pauses: bool,
    /// The seconds that the longest-lived connections take by design, which may be infinite.
    pub lifetime: f64,
    /// The largest `response_size` of each of the servers' populations together, in bytes. So much may
    /// fall on either side of an instant.
    pub responses_in_hand: f64,
    /// Some clients make requests, and some only move payload.
    pub transacts: bool,
    pub streams: bool,
    /// `max_left_open` is set, and so it alone judges what was left.
    pub bounds_left_open: bool,
    /// By role.
    pub links: [Link; 2],
    /// Both ends are freshet's, with only memory between them.
    pub loopback: bool,
    /// No device leads to anything that could run on freshet's CPUs.
    pub self_contained: bool,
}

/// One side's frames, and what `--impair` does to those that it sends.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Link {
    /// Bits per second.
    pub rate: Option<f64>,
    /// In seconds.
    pub delay: f64,
    pub workers: u64,
    /// The least that IPv6, tags and tunnels add to a frame, in bytes.
    pub overhead: f64,
}

impl Link {
    fn of(device: &Value, populations: &Value) -> Self {
        let impair = &device["impair"];
        let users = populations
            .as_array()
            .into_iter()
            .flatten()
            .filter(|it| it["device"] == device["name"]);
        Self {
            overhead: users
                .map(|it| network::overhead(device, it))
                .min()
                .unwrap_or(0) as f64,
            rate: impair["rate"].as_f64(),
            delay: seconds(&impair["delay"]),
            workers: device["cores"].as_array().map_or(1, Vec::len) as u64,
        }
    }

    /// Both side by side.
    fn with(self, other: Self) -> Self {
        Self {
            rate: self.rate.zip(other.rate).map(|(a, b)| a + b),
            delay: self.delay.max(other.delay),
            workers: self.workers + other.workers,
            overhead: self.overhead.min(other.overhead),
        }
    }
}

fn seconds(value: &Value) -> f64 {
    let span = value.as_str().and_then(|text| units::time(text).ok());
    span.unwrap_or_default().as_secs_f64()
}

/// Of one size, or of a mix as `SIZE:WEIGHT,SIZE:WEIGHT`.
fn largest(sizes: &Value) -> f64 {
    let mix = sizes.as_str().into_iter().flat_map(|it| it.split(','));
    let each = mix.filter_map(|it| it.split(':').next()?.parse::<u64>().ok());
    each.chain(sizes.as_u64()).max().unwrap_or(0) as f64
}

/// The seconds for which a workload keeps a connection open, with a peer that takes no time.
fn lifetime(workload: &Value) -> f64 {
    let has = |key: &str| !workload[key].is_null();
    match workload["requests"].as_f64() {
        Some(requests) => (requests - 1.0).max(0.0) * seconds(&workload["think"]),
        None if has("bytes") || has("file") || has("replay") => 0.0,
        None if has("steps") || has("conversation") => {
            scripts(workload).map(waits).fold(0.0, f64::max)
        }
        None => f64::INFINITY,
    }
}

/// The steps of each of a workload's conversations.
fn scripts(workload: &Value) -> impl Iterator<Item = &Value> {
    let listed = workload["conversation"].as_array().into_iter().flatten();
    listed.chain([workload]).map(|it| &it["steps"])
}

/// The most seconds that these steps wait, which is infinite if they never end.
fn waits(steps: &Value) -> f64 {
    let of_step = |step: &Value| match &step["repeat"] {
        Value::Null => seconds(
            &step["wait"]
                .as_str()
                .and_then(|it| it.rsplit('-').next())
                .into(),
        ),
        rounds => rounds
            .as_f64()
            .map_or(f64::INFINITY, |count| count * waits(&step["steps"])),
    };
    steps.as_array().into_iter().flatten().map(of_step).sum()
}

/// Whether a server's line follows a client's, given whether the client has spoken before these steps.
fn is_answered(steps: &Value, has_asked: &mut bool) -> bool {
    steps.as_array().into_iter().flatten().any(|it| {
        *has_asked |= !it["client"].is_null();
        (*has_asked && !it["server"].is_null()) || is_answered(&it["steps"], has_asked)
    })
}

/// A capture may have no transaction, so only its payload is asked for.
fn transacts(workload: &Value) -> bool {
    match workload["kind"].as_str() {
        Some("script") => scripts(workload).any(|it| is_answered(it, &mut false)),
        kind => kind != Some("bulk"),
    }
}

fn has_wait(steps: &Value) -> bool {
    let mut steps = steps.as_array().into_iter().flatten();
    steps.any(|it| !it["wait"].is_null() || has_wait(&it["steps"]))
}

fn pauses(workload: &Value) -> bool {
    seconds(&workload["think"]) > 0.0
        || workload["pauses"] == true
        || scripts(workload).any(has_wait)
}

impl Demand {
    pub fn of(origin: &Origin) -> Self {
        let scenario = &origin.scenario;
        let tables = |key: &str| scenario[key].as_array().into_iter().flatten();
        let clients = || tables("population").filter(|it| !it["to"].is_null());
        let workloads = || clients().map(|it| &it["workload"]);
        let links = [true, false].map(|wanted| {
            let is_clients = |device: &Value| clients().any(|it| it["device"] == device["name"]);
            let devices = tables("device").filter(|it| is_clients(it) == wanted);
            devices
                .map(|it| Link::of(it, &scenario["population"]))
                .reduce(Link::with)
                .unwrap_or_default()
        });
        let (load, ramp_up) = match &scenario["load"]["step"][0] {
            Value::Null => (&scenario["load"], &scenario["phases"]["ramp_up"]),
            first => (first, &first["ramp"]),
        };
        let [rate, request_rate] =
            ["rate", "request_rate"].map(|key| load[key].as_f64().map(|it| it.clamp(0.0, 1e12)));
        Self {
            rate,
            connections: load["connections"].as_u64().filter(|_| rate.is_none()),
            total: load["total"].as_u64(),
            bandwidth: load["bandwidth"].as_u64(),
            request_rate,
            start: 0.0,
            ramp_up: seconds(ramp_up),
            pauses: tables("population").any(|it| pauses(&it["workload"])),
            lifetime: workloads().map(lifetime).fold(0.0, f64::max),
            responses_in_hand: (tables("population").filter(|it| it["to"].is_null()))
                .map(|it| largest(&it["workload"]["response_size"]))
                .sum(),
            transacts: workloads().any(transacts),
            streams: workloads().any(|it| match it["kind"].as_str() {
                Some("script") => !transacts(it),
                kind => kind == Some("bulk") && it["bytes"] != 0,
            }),
            bounds_left_open: !scenario["thresholds"]["max_left_open"].is_null(),
            links,
            loopback: tables("device").all(|it| it["dev"] == "loopback"),
            self_contained: tables("device")
                .all(|it| it["dev"] == "loopback" || it["dev"] == "null"),
        }
    }

    /// With the amounts that `side` was asked for, if they varied.
    pub fn as_asked_of(self, side: &Side) -> Self {
        let Some(asked) = side.sustain.asked else {
            return self;
        };
        Self {
            rate: self.rate.and(asked.rate),
            connections: self.connections.and(asked.connections).map(|it| it as u64),
            bandwidth: self
                .bandwidth
                .and(asked.bandwidth)
                .map(|it| it.round() as u64),
            request_rate: self.request_rate.and(asked.request_rate),
            ..self
        }
    }

    /// Of a step that is held from `start` on.
    pub fn of_step(self, start: f64) -> Self {
        Self {
            start,
            ramp_up: 0.0,
            ..self
        }
    }

    /// Whether nothing but the peer and the machine sets its pace.
    pub fn is_unpaced(&self) -> bool {
        self.rate.or(self.request_rate).is_none() && self.bandwidth.is_none() && !self.pauses
    }

    /// Of both sides.
    pub fn workers(&self) -> u64 {
        self.links.iter().map(|it| it.workers).sum()
    }

    /// Whether connections are meant to last for so much of the run that a rate of them is done
    /// once they are established, and not when they complete.
    pub fn connections_last(&self, side: &Side) -> bool {
        2.0 * self.lifetime >= self.ramp_up + side.sustain.seconds
    }

    pub fn get(&self, variable: Variable) -> Option<f64> {
        match variable {
            Variable::Rate => self.rate,
            Variable::RequestRate => self.request_rate,
            Variable::Connections => self.connections.map(|count| count as f64),
            Variable::Bandwidth => self.bandwidth.map(|bits| bits as f64),
        }
    }

    /// The kinds of load that it asks for.
    pub fn kinds(&self) -> [bool; 4] {
        Variable::ALL.map(|variable| self.get(variable).is_some())
    }

    /// That of both runs together, in the kinds of load that both ask for.
    pub fn with(self, other: Self) -> Self {
        let sum = |a: Option<u64>, b: Option<u64>| Some(a?.saturating_add(b?));
        Self {
            rate: self.rate.zip(other.rate).map(|(a, b)| a + b),
            connections: sum(self.connections, other.connections),
            total: sum(self.total, other.total),
            bandwidth: sum(self.bandwidth, other.bandwidth),
            request_rate: self
                .request_rate
                .zip(other.request_rate)
                .map(|(a, b)| a + b),
            start: self.start.max(other.start),
            ramp_up: self.ramp_up.max(other.ramp_up),
            pauses: self.pauses || other.pauses,
            lifetime: self.lifetime.max(other.lifetime),
            responses_in_hand: self.responses_in_hand + other.responses_in_hand,
            transacts: self.transacts || other.transacts,
            streams: self.streams || other.streams,
            bounds_left_open: self.bounds_left_open || other.bounds_left_open,
            links: [0, 1].map(|role| self.links[role].with(other.links[role])),
            loopback: self.loopback && other.loopback,
            self_contained: self.self_contained && other.self_contained,
        }
    }
}
