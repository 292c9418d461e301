//! The load that was achieved against the load that was asked, and what held it back.

use super::figures::{self, Rates, exact, percent, ratio};
use crate::scenario::{Percentile, Scenario, Variable};
use crate::stats::{Limit, Measurements};

/// A load counts as reached within this share.
const SLACK: f64 = 0.005;

#[derive(Debug, Clone, PartialEq)]
pub struct Attainment {
    pub variable: Variable,
    pub asked: f64,
    pub achieved: f64,
    /// The share of the load that is missing.
    pub shortfall: f64,
    /// What held the load back, if it was not reached and the cause is on this side.
    pub limit: Option<Limit>,
    /// The shortfall in words. `None` if the load was reached.
    pub complaint: Option<String>,
}

pub fn assess(scenario: &Scenario, side: &Measurements) -> Vec<Attainment> {
    let load = &scenario.load;
    let opening = match (load.rate, load.connections) {
        (Some(asked), _) => Some(rate(asked, scenario, side)),
        (None, Some(asked)) => Some(connections(asked, scenario, side)),
        (None, None) => None,
    };
    let pacing = load.bandwidth.map(|asked| bandwidth(asked, side));
    let all = opening.into_iter().chain(pacing);
    match side.sustain.span.is_zero() && !has_opened_total(scenario, side) {
        true => all.map(never_sustained).collect(),
        false => all.collect(),
    }
}

fn has_opened_total(scenario: &Scenario, side: &Measurements) -> bool {
    let opened = side.all.counters.connections_opened;
    scenario.load.total.is_some_and(|total| opened >= total)
}

fn never_sustained(load: Attainment) -> Attainment {
    let asked = figures::load(load.variable, load.asked);
    Attainment {
        shortfall: 1.0,
        limit: None,
        complaint: Some(format!("The run ended before it could sustain {asked}.")),
        ..load
    }
}

fn rate(asked: f64, scenario: &Scenario, side: &Measurements) -> Attainment {
    let (opened, due) = (
        side.all.counters.connections_opened,
        side.connections_scheduled,
    );
    let missing = due.saturating_sub(opened);
    let shortfall = ratio(missing as f64, due as f64);
    let limit = main_limit(side, |_| true);
    // Each worker's last connection may fall due in the instant in which the run ends.
    let workers: usize = scenario.devices.iter().map(|device| device.workers()).sum();
    let by_chance = missing <= workers as u64 && matches!(limit, None | Some(Limit::Generator));
    let short = shortfall > SLACK && !by_chance;
    Attainment {
        variable: Variable::Rate,
        asked,
        achieved: Rates::of(&side.sustain).opened,
        shortfall,
        limit: limit.filter(|_| short),
        complaint: short.then(|| {
            let is_spent = scenario.load.total == Some(opened);
            let (opened, due) = (exact(opened), exact(due));
            let what = match is_spent {
                true => format!("{opened} connections took the time of {due}"),
                false => format!("{opened} of {due} connections were opened"),
            };
            format!(
                "The rate was not reached: {what}, {} short. {}",
                percent(shortfall),
                limit.map_or("", explain)
            )
        }),
    }
}

fn connections(asked: u64, scenario: &Scenario, side: &Measurements) -> Attainment {
    let held = connections_held(scenario, side);
    let wanted = asked.min(scenario.load.total.unwrap_or(u64::MAX));
    let shortfall = ratio(wanted.saturating_sub(held) as f64, wanted as f64);
    let short = shortfall > SLACK;
    // A connection that is not yet established, or that failed, is the peer's doing.
    let theirs = side.sustain.open.saturating_sub(held) + side.sustain.counters.connections_failed;
    let is_ours = wanted.saturating_sub(side.sustain.open) > theirs;
    let limit = main_limit(side, |limit| limit != Limit::ConnectionCap).filter(|_| is_ours);
    Attainment {
        variable: Variable::Connections,
        asked: asked as f64,
        achieved: held as f64,
        shortfall,
        limit: limit.filter(|_| short),
        complaint: short.then(|| {
            format!(
                "The connections were not held: {} of {}, {} short. {}",
                exact(held),
                exact(wanted),
                percent(shortfall),
                limit.map_or("The peer did not accept and keep the rest.", explain)
            )
        }),
    }
}

/// The connections that a closed loop had established when the sustain phase ended.
///
/// Where connections end and are replaced, the handshakes that this explains count too. A run that
/// got through its `total` has none left by then, and is taken to have held what it could.
pub fn connections_held(scenario: &Scenario, side: &Measurements) -> u64 {
    let (load, counters, sustain) = (&scenario.load, &side.all.counters, &side.sustain);
    let asked = load.connections.unwrap_or(0);
    if has_opened_total(scenario, side) {
        return asked.min(counters.connections_established);
    }
    let handshake = figures::percentile(&side.all.latency.connect, Percentile::P50) as f64 / 1e6;
    let turnover = Rates::of(sustain).completed;
    let usual = turnover * handshake;
    let none_was_lost = counters.syn_retransmits + sustain.counters.connections_failed == 0;
    if (turnover > 0.0 && none_was_lost) || usual > asked as f64 * SLACK / 2.0 {
        return sustain.open;
    }
    let by_chance = (usual + 3.0 * usual.sqrt()).ceil() as u64;
    sustain.open.min(sustain.established + by_chance)
}

fn bandwidth(asked: u64, side: &Measurements) -> Attainment {
    let (asked, achieved) = (asked as f64, Rates::of(&side.sustain).goodput);
    let shortfall = ratio((asked - achieved).max(0.0), asked);
    let short = shortfall > SLACK;
    // Only a limit that held for as long as is missing can be the cause.
    let missing = side.sustain.span.as_nanos() as f64 * shortfall;
    let limit = main_limit(side, |limit| {
        limit != Limit::ConnectionCap && side.held_back[limit] as f64 >= missing
    });
    let unknown = "The connections carried no more: the link, the peer, their windows or \
                   this machine's speed held them back.";
    Attainment {
        variable: Variable::Bandwidth,
        asked,
        achieved,
        shortfall,
        limit: limit.filter(|_| short),
        complaint: short.then(|| {
            format!(
                "The bandwidth was not reached: {} of {}, {} short. {}",
                figures::bit_rate(achieved),
                figures::bit_rate(asked),
                percent(shortfall),
                limit.map_or(unknown, explain)
            )
        }),
    }
}

/// Of the `eligible` limits, the one that held connections back for longest.
fn main_limit(side: &Measurements, eligible: impl Fn(Limit) -> bool) -> Option<Limit> {
    let limits = side.held_back.iter();
    let held = limits.filter(|&(limit, nanos)| nanos > 0 && eligible(limit));
    held.max_by_key(|&(_, nanos)| nanos).map(|(limit, _)| limit)
}

fn explain(limit: Limit) -> &'static str {
    match limit {
        Limit::Generator => "The generator itself was the limit: give it more cores, or ask less.",
        Limit::Device => "The device was the limit: its transmit ring or buffer pool was full.",
        Limit::ConnectionCap => {
            "As many were open as the cap allows, so the peer did not end them fast enough: \
             raise --connections."
        }
        Limit::Tuples => "Every tuple was in use: give more source addresses or targets.",
    }
}
