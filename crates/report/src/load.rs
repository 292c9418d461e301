//! The load that was completed against the load that was asked.

use freshet_base::stats::{Limit, Reason};
use freshet_scenario::Variable;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::datagrams::Delivery;
use super::demand::Demand;
use super::side::Side;
use super::verdict::{Cause, SATURATED};
use super::{tls, work};
use crate::figures;
use crate::figures::{counted, exact, percent, ratio};

/// A load counts as reached within this share, and a bandwidth within the other, either way.
pub const SLACK: f64 = 0.005;
pub const BANDWIDTH_SLACK: f64 = 0.01;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Attainment {
    pub asked: f64,
    /// Of a rate, the connections completed per second, or established if they are meant to last.
    pub achieved: f64,
    pub reached: bool,
    /// The share of the load that is missing, from 0 to 1.
    pub shortfall: f64,
    /// Only if a bandwidth was not kept because it was exceeded: by what share.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub overshoot: Option<f64>,
    /// What held the load back, if it was not reached and the cause was on freshet's side.
    pub limit: Option<Cause>,
}

/// One kind of load, judged.
pub struct Assessment {
    pub variable: Variable,
    pub attainment: Attainment,
    /// What is missing, in words, and how. These matter only if the load was not reached.
    pub complaint: String,
    pub fault: Fault,
}

/// Where most of a missing load went.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    /// It was not offered. A worker may have seen why.
    HeldBack(Option<Limit>),
    /// Connections were opened, and then failed, stalled or piled up.
    Undone,
    /// It was sent in datagrams that were lost. They may be all that is missing.
    Lost { is_all: bool },
    /// The complaint says all there is to say.
    Unexplained,
}

impl Attainment {
    fn new(asked: f64, achieved: f64, shortfall: f64) -> Self {
        Self {
            asked,
            achieved,
            reached: shortfall <= SLACK,
            shortfall,
            overshoot: None,
            limit: None,
        }
    }
}

/// `lost` connections failed or were overdue.
pub fn assess(demand: &Demand, side: &Side, lost: u64) -> Vec<Assessment> {
    let all = [
        demand.rate.map(|asked| rate(asked, demand, side, lost)),
        (demand.connections).map(|asked| connections(asked, demand, side, lost)),
        demand.bandwidth.map(|asked| bandwidth(asked, side, lost)),
        (demand.request_rate).map(|asked| request_rate(asked, demand, side)),
    ];
    let all = all.into_iter().flatten();
    // It ended before its sustain phase, with load still to offer.
    match side.sustain.seconds == 0.0 && !has_opened_total(demand, side) {
        true => all.map(never_sustained).collect(),
        false => all.collect(),
    }
}

fn has_opened_total(demand: &Demand, side: &Side) -> bool {
    let opened = side.totals.counters.connections_opened;
    demand.total.is_some_and(|total| opened >= total)
}

fn never_sustained(load: Assessment) -> Assessment {
    let Attainment {
        asked, achieved, ..
    } = load.attainment;
    let amount = figures::load(load.variable, asked);
    Assessment {
        variable: load.variable,
        attainment: Attainment::new(asked, achieved, 1.0),
        complaint: format!("The run ended before it could sustain {amount}."),
        fault: Fault::Unexplained,
    }
}

impl Assessment {
    /// The same load, where none of the work that it was for was done.
    pub fn wasted(mut self) -> Self {
        if self.attainment.reached {
            let amount = figures::load(self.variable, self.attainment.asked);
            self.complaint =
                format!("The load of {amount} was offered, but its work was not done.");
            self.fault = Fault::Undone;
            (self.attainment.reached, self.attainment.shortfall) = (false, 1.0);
        }
        self
    }
}

/// Of the connections that an open loop opened, those that were lost or fell behind.
pub fn undone(side: &Side, lost: u64) -> u64 {
    let sustain = &side.sustain;
    lost.max(sustain.connections_queued + lost.min(sustain.counters.connections_failed))
}

/// What held back `count` of an open loop's starts, and whether they were missed only by chance.
fn why_unstarted(count: u64, asked: f64, demand: &Demand, side: &Side) -> (Option<Limit>, bool) {
    // A worker that shares its CPU is often a moment late, and catches up. That can add up to more
    // than the one long wait for something else that explains the shortfall.
    let has_time = side.sustain.busiest_cpu.is_none_or(|it| it < SATURATED);
    let workers = side.sustain.busy.len().max(1) as f64;
    let half_missing = count as f64 / asked * workers / 2.0;
    let explains =
        |limit, seconds| has_time && limit != Limit::Generator && seconds >= half_missing;
    let limit = main_limit(side, explains).or_else(|| main_limit(side, |_, _| true));
    // Each worker's last may fall due in the instant in which the run ends.
    let by_chance = count <= demand.workers() && matches!(limit, None | Some(Limit::Generator));
    (limit, by_chance)
}

pub fn request_rate(asked: f64, demand: &Demand, side: &Side) -> Assessment {
    let due = side.requested.transactions_scheduled.unwrap_or(0);
    let unsent = side.requested.transactions_unsent.unwrap_or(0).min(due);
    let (limit, by_chance) = why_unstarted(unsent, asked, demand, side);
    let unsent = if by_chance { 0 } else { unsent };
    let undone =
        (side.totals.counters.transactions_unfinished).max(side.sustain.transactions_queued);
    let shortfall = ratio((unsent + undone) as f64, due as f64).min(1.0);
    let achieved = side.sustain.transactions_per_second;
    let offered = match unsent {
        0 => String::new(),
        _ => format!(
            " {} of {} requests were sent.",
            exact(due - unsent),
            exact(due)
        ),
    };
    Assessment {
        variable: Variable::RequestRate,
        attainment: Attainment::new(asked, achieved, shortfall),
        complaint: format!(
            "The request rate was not reached: transactions were completed at {}, {} short.{offered}",
            figures::load_of(Variable::RequestRate, achieved, asked),
            percent(shortfall)
        ),
        fault: match undone > unsent {
            true => Fault::Undone,
            false => Fault::HeldBack(limit),
        },
    }
}

fn rate(asked: f64, demand: &Demand, side: &Side, lost: u64) -> Assessment {
    let opened = side.totals.counters.connections_opened;
    let due = side.connections_scheduled.max(opened);
    let (unopened, undone) = (due - opened, undone(side, lost).min(opened));
    let (limit, by_chance) = why_unstarted(unopened, asked, demand, side);
    let missing = undone + if by_chance { 0 } else { unopened };
    let shortfall = ratio(missing as f64, due as f64);

    let counters = &side.sustain.counters;
    let (done, verb) = match demand.connections_last(side) {
        true => {
            let kept = counters.connections_opened.saturating_sub(undone);
            let ready = counters.connections_established - tls::under_way(side, counters);
            (ready.min(kept), "established and kept")
        }
        false => (counters.connections_completed, "completed"),
    };
    let achieved = side.sustain.per_second(done);
    let (count, due) = (exact(opened), exact(due));
    let offered = match demand.total == Some(opened) {
        _ if unopened == 0 || by_chance => String::new(),
        true => format!(" {count} connections took the time of {due}."),
        false => format!(" {count} of {due} connections were opened."),
    };
    Assessment {
        variable: Variable::Rate,
        attainment: Attainment::new(asked, achieved, shortfall),
        complaint: format!(
            "The rate was not reached: connections were {verb} at {}, {} short.{offered}",
            figures::load_of(Variable::Rate, achieved, asked),
            percent(shortfall)
        ),
        fault: match undone > unopened {
            true => Fault::Undone,
            false => Fault::HeldBack(limit),
        },
    }
}

fn connections(asked: u64, demand: &Demand, side: &Side, lost: u64) -> Assessment {
    let wanted = asked.min(demand.total.unwrap_or(u64::MAX));
    let (held, overdue) = (connections_held(demand, side), work::overdue(side));
    let unheld = ratio(wanted.saturating_sub(held) as f64, wanted as f64);
    let opened = side.totals.counters.connections_opened;
    let spoiled = ratio(lost as f64, opened as f64);
    let complaint = match unheld >= spoiled {
        true => format!(
            "The connections were not held: {} of {}{}, {} short.",
            exact(held),
            exact(wanted),
            if overdue > 0 { " were working" } else { "" },
            percent(unheld),
        ),
        false => format!(
            "The load of {} was not carried: {} of those opened were lost.",
            counted(wanted, "connection"),
            percent(spoiled)
        ),
    };
    // A connection that is not yet established, or that failed, was opened all the same.
    let open = side.sustain.connections_open_at_end;
    let undone = open.saturating_sub(held) + side.sustain.counters.connections_failed;
    let was_unopened = wanted.saturating_sub(open) > undone && !has_opened_total(demand, side);
    Assessment {
        variable: Variable::Connections,
        attainment: Attainment::new(asked as f64, held as f64, unheld.max(spoiled)),
        complaint,
        fault: match was_unopened {
            true => Fault::HeldBack(main_limit(side, |limit, _| limit != Limit::ConnectionCap)),
            false => Fault::Undone,
        },
    }
}

/// The connections that a closed loop had working when the sustain phase ended.
pub fn connections_held(demand: &Demand, side: &Side) -> u64 {
    let open = match has_opened_total(demand, side) {
        true => demand
            .connections
            .unwrap_or(0)
            .min(side.totals.counters.connections_opened),
        false => side.sustain.connections_open_at_end,
    };
    let held = connections_at_end(demand, side).min(open.saturating_sub(work::overdue(side)));
    // A connection does no work until its TLS handshake has finished.
    match tls::never_ready(side) {
        0 => held,
        count => held.min((side.totals.counters.connections_established).saturating_sub(count)),
    }
}

/// The connections that a closed loop had established when the sustain phase ended.
///
/// Where connections end and are replaced, the handshakes that this explains count too. A run that
/// got through its `total` has none left by then, and is taken to have held what it could.
fn connections_at_end(demand: &Demand, side: &Side) -> u64 {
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

/// The goodput, with the datagrams of which nothing was ever going to tell.
pub fn bandwidth_carried(side: &Side) -> f64 {
    side.sustain.goodput_bps + side.sustain.bit_rate(Delivery::of(side).unchecked)
}

fn bandwidth(asked: u64, side: &Side, lost: u64) -> Assessment {
    let (asked, achieved) = (asked as f64, bandwidth_carried(side));
    let excess = ratio(achieved - asked, asked);
    let mut attainment = Attainment::new(asked, achieved, (-excess).max(0.0));
    let amounts = figures::load_of(Variable::Bandwidth, achieved, asked);
    attainment.reached = excess.abs() <= BANDWIDTH_SLACK;
    if excess > BANDWIDTH_SLACK {
        attainment.overshoot = Some(excess);
        return Assessment {
            variable: Variable::Bandwidth,
            attainment,
            complaint: format!(
                "The bandwidth was not kept: {amounts}, {} over.",
                percent(excess)
            ),
            fault: Fault::Unexplained,
        };
    }
    // Only a limit that held for as long as is missing can be the cause.
    let shortfall = attainment.shortfall;
    let missing = side.sustain.seconds * shortfall;
    let limit = main_limit(side, |limit, seconds| {
        limit != Limit::ConnectionCap && seconds >= missing
    });
    let opened = side.totals.counters.connections_opened;
    let delivery = Delivery::of(side);
    let [dropped, unreported] =
        [delivery.lost, delivery.unreported].map(|it| ratio(side.sustain.bit_rate(it), asked));
    let is_all = shortfall - dropped <= BANDWIDTH_SLACK;
    let what = match shortfall - dropped - unreported <= BANDWIDTH_SLACK {
        true if dropped > unreported => "was sent, but not all of it arrived",
        true => "was sent, but not all of it was confirmed",
        false => "was not reached",
    };
    let is_spoiled = ratio(lost as f64, opened as f64).max(unreported) >= shortfall / 2.0;
    Assessment {
        variable: Variable::Bandwidth,
        attainment,
        complaint: format!(
            "The bandwidth {what}: {amounts}, {} short.",
            percent(shortfall)
        ),
        fault: match is_spoiled {
            _ if side.totals.counters.datagrams_lost > 0 && dropped >= shortfall / 2.0 => {
                Fault::Lost { is_all }
            }
            true => Fault::Undone,
            false => Fault::HeldBack(limit),
        },
    }
}

/// Of the `eligible` limits, the one that held connections back for longest.
fn main_limit(side: &Side, eligible: impl Fn(Limit, f64) -> bool) -> Option<Limit> {
    let timed = |&limit: &Limit| Some((limit, *side.held_back_seconds.get(limit.name())?));
    let limits = Limit::ALL.iter().filter_map(timed);
    let held = limits.filter(|&(limit, seconds)| seconds > 0.0 && eligible(limit, seconds));
    held.max_by(|a, b| a.1.total_cmp(&b.1)).map(|it| it.0)
}
