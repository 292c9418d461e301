//! What judging needs to know of a scenario.
//!
//! It is read from the result's copy, so that a saved result is judged as a fresh one is, on a
//! machine that lacks the scenario's files and in a version that lacks some of its keys.

use serde_json::Value;

use super::origin::Origin;
use crate::scenario::{Variable, units};

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Demand {
    pub rate: Option<f64>,
    /// What a closed loop holds. The cap of an open loop is left out.
    pub connections: Option<u64>,
    pub total: Option<u64>,
    pub bandwidth: Option<u64>,
    pub workers: u64,
    /// Seconds until the sustain phase.
    pub ramp_up: f64,
    /// Clients pause between transactions.
    pub pauses: bool,
    pub impaired: bool,
    /// Both ends are freshet's, with only memory between them.
    pub loopback: bool,
    pub simulated: bool,
}

impl Demand {
    pub fn of(origin: &Origin) -> Self {
        let scenario = &origin.scenario;
        let tables = |key: &str| scenario[key].as_array().into_iter().flatten();
        let seconds = |value: &Value| {
            let span = value.as_str().and_then(|text| units::time(text).ok());
            span.unwrap_or_default().as_secs_f64()
        };
        let workers = |device: &Value| device["cores"].as_array().map_or(1, Vec::len) as u64;
        let load = &scenario["load"];
        let rate = load["rate"].as_f64().map(|rate| rate.clamp(0.0, 1e12));
        Self {
            rate,
            connections: load["connections"].as_u64().filter(|_| rate.is_none()),
            total: load["total"].as_u64(),
            bandwidth: load["bandwidth"].as_u64(),
            workers: tables("device").map(workers).sum(),
            ramp_up: seconds(&scenario["phases"]["ramp_up"]),
            pauses: tables("population").any(|it| seconds(&it["workload"]["think"]) > 0.0),
            impaired: tables("device").any(|it| !it["impair"].is_null()),
            loopback: tables("device").all(|it| it["dev"] == "loopback"),
            simulated: origin.simulated,
        }
    }

    pub fn get(&self, variable: Variable) -> Option<f64> {
        match variable {
            Variable::Rate => self.rate,
            Variable::Connections => self.connections.map(|count| count as f64),
            Variable::Bandwidth => self.bandwidth.map(|bits| bits as f64),
        }
    }

    /// The kinds of load that it asks for.
    pub fn kinds(&self) -> [bool; 3] {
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
            workers: self.workers + other.workers,
            ramp_up: self.ramp_up.max(other.ramp_up),
            pauses: self.pauses || other.pauses,
            impaired: self.impaired || other.impaired,
            loopback: self.loopback && other.loopback,
            simulated: self.simulated,
        }
    }
}
