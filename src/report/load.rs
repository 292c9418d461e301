//! The load that was achieved against the load that was asked.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::demand::Demand;
use super::side::Side;
use super::verdict::{Cause, SATURATED};
use crate::figures::{self, exact, percent, ratio};
use crate::scenario::Variable;
use crate::stats::{Limit, Reason};

/// A load counts as reached within this share.
pub const SLACK: f64 = 0.005;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Attainment {
    pub asked: f64,
    pub achieved: f64,
    pub reached: bool,
    /// The share of the load that is missing, from 0 to 1.
    pub shortfall: f64,
    /// What held the load back, if it was not reached and a worker saw the cause.
    pub limit: Option<Cause>,
}

/// One kind of load, judged.
pub struct Assessment {
    pub variable: Variable,
    pub attainment: Attainment,
    /// What is missing, in words. It is said only if the load was not reached.
    pub complaint: String,
}

pub fn assess(demand: &Demand, side: &Side) -> Vec<Assessment> {
    let all = [
        demand.rate.map(|asked| rate(asked, demand, side)),
        (demand.connections).map(|asked| connections(asked, demand, side)),
        demand.bandwidth.map(|asked| bandwidth(asked, side)),
    ];
    let all = all.into_iter().flatten();
    match ended_early(demand, side) {
        true => all.map(never_sustained).collect(),
        false => all.collect(),
    }
}

/// Whether the run ended before its sustain phase, with load still to offer.
pub fn ended_early(demand: &Demand, side: &Side) -> bool {
    side.sustain.seconds == 0.0 && !has_opened_total(demand, side)
}

fn has_opened_total(demand: &Demand, side: &Side) -> bool {
    let opened = side.totals.counters.connections_opened;
    demand.total.is_some_and(|total| opened >= total)
}

fn never_sustained(load: Assessment) -> Assessment {
    let asked = figures::load(load.variable, load.attainment.asked);
    Assessment {
        variable: load.variable,
        attainment: Attainment {
            reached: false,
            shortfall: 1.0,
            limit: None,
            ..load.attainment
        },
        complaint: format!("The run ended before it could sustain {asked}."),
    }
}

fn rate(asked: f64, demand: &Demand, side: &Side) -> Assessment {
    let opened = side.totals.counters.connections_opened;
    let due = side.connections_scheduled;
    let missing = due.saturating_sub(opened);
    let shortfall = ratio(missing as f64, due as f64);
    // A worker that shares its CPU is often a moment late, and catches up. That can add up to more
    // than the one long wait for something else that explains the shortfall.
    let has_time = side.sustain.busiest_cpu.is_none_or(|it| it < SATURATED);
    let workers = side.sustain.busy.len().max(1) as f64;
    let half_missing = missing as f64 / asked * workers / 2.0;
    let explains =
        |limit, seconds| has_time && limit != Limit::Generator && seconds >= half_missing;
    let limit = main_limit(side, explains).or_else(|| main_limit(side, |_, _| true));
    // Each worker's last connection may fall due in the instant in which the run ends.
    let by_chance = missing <= demand.workers && matches!(limit, None | Some(Cause::Generator));
    let short = shortfall > SLACK && !by_chance;
    let (count, due) = (exact(opened), exact(due));
    let what = match demand.total == Some(opened) {
        true => format!("{count} connections took the time of {due}"),
        false => format!("{count} of {due} connections were opened"),
    };
    Assessment {
        variable: Variable::Rate,
        attainment: Attainment {
            asked,
            achieved: (side.sustain).per_second(side.sustain.counters.connections_opened),
            reached: !short,
            shortfall,
            limit: limit.filter(|_| short),
        },
        complaint: format!(
            "The rate was not reached: {what}, {} short.",
            percent(shortfall)
        ),
    }
}

fn connections(asked: u64, demand: &Demand, side: &Side) -> Assessment {
    let held = connections_held(demand, side);
    let wanted = asked.min(demand.total.unwrap_or(u64::MAX));
    let shortfall = ratio(wanted.saturating_sub(held) as f64, wanted as f64);
    let short = shortfall > SLACK;
    // A connection that is not yet established, or that failed, is the peer's doing.
    let open = side.sustain.connections_open_at_end;
    let theirs = open.saturating_sub(held) + side.sustain.counters.connections_failed;
    let is_ours = wanted.saturating_sub(open) > theirs;
    let limit = main_limit(side, |limit, _| limit != Limit::ConnectionCap);
    Assessment {
        variable: Variable::Connections,
        attainment: Attainment {
            asked: asked as f64,
            achieved: held as f64,
            reached: !short,
            shortfall,
            limit: limit.filter(|_| short && is_ours),
        },
        complaint: format!(
            "The connections were not held: {} of {}, {} short.",
            exact(held),
            exact(wanted),
            percent(shortfall),
        ),
    }
}

/// The connections that a closed loop had established when the sustain phase ended.
///
/// Where connections end and are replaced, the handshakes that this explains count too. A run that
/// got through its `total` has none left by then, and is taken to have held what it could.
pub fn connections_held(demand: &Demand, side: &Side) -> u64 {
    let (counters, sustain) = (&side.totals.counters, &side.sustain);
    let asked = demand.connections.unwrap_or(0);
    if has_opened_total(demand, side) {
        return asked.min(counters.connections_established);
    }
    let handshake = side.details.latency_us.get("connect");
    let turnover = sustain.connections_per_second;
    let usual = turnover * handshake.map_or(0.0, |it| it.p50 as f64 / 1e6);
    let none_was_lost = counters.syn_retransmits + sustain.counters.connections_failed == 0;
    let open = sustain.connections_open_at_end;
    if (turnover > 0.0 && none_was_lost) || usual > asked as f64 * SLACK / 2.0 {
        return open;
    }
    let by_chance = (usual + 3.0 * usual.sqrt()).ceil() as u64;
    open.min(sustain.connections_at_end.saturating_add(by_chance))
}

fn bandwidth(asked: u64, side: &Side) -> Assessment {
    let (asked, achieved) = (asked as f64, side.sustain.goodput_bps);
    let shortfall = ratio((asked - achieved).max(0.0), asked);
    let short = shortfall > SLACK;
    // Only a limit that held for as long as is missing can be the cause.
    let missing = side.sustain.seconds * shortfall;
    let limit = main_limit(side, |limit, seconds| {
        limit != Limit::ConnectionCap && seconds >= missing
    });
    Assessment {
        variable: Variable::Bandwidth,
        attainment: Attainment {
            asked,
            achieved,
            reached: !short,
            shortfall,
            limit: limit.filter(|_| short),
        },
        complaint: format!(
            "The bandwidth was not reached: {} of {}, {} short.",
            figures::bit_rate(achieved),
            figures::bit_rate(asked),
            percent(shortfall),
        ),
    }
}

/// Of the `eligible` limits, the one that held connections back for longest.
fn main_limit(side: &Side, eligible: impl Fn(Limit, f64) -> bool) -> Option<Cause> {
    let timed = |&limit: &Limit| Some((limit, *side.held_back_seconds.get(limit.name())?));
    let limits = Limit::ALL.iter().filter_map(timed);
    let held = limits.filter(|&(limit, seconds)| seconds > 0.0 && eligible(limit, seconds));
    let longest = held.max_by(|a, b| a.1.total_cmp(&b.1));
    longest.map(|(limit, _)| limit.into())
}
