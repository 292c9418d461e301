//! The validation criteria, and whose fault it is if one is missed. Scripts depend on every key here.

use std::time::Duration;

use freshet_scenario::{Metric, Threshold, Variable, step_key};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::indicators::Figures;
use crate::Report;
use crate::figures::{self, percent, seconds};
use crate::load::{Attainment, BANDWIDTH_SLACK};
use crate::verdict::{Cause, SATURATED};

/// For a second's traffic to be steady, it has at least this many transactions.
pub const FEW: u64 = 5;
/// A worker that is kept from running for this long may unsettle a second's traffic, by up to so many
/// times that.
const TELLING_ABSENCE: f64 = 0.025;
const ABSENCE_SPREAD: f64 = 4.0;

/// A validation criterion.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "CriterionName")]
pub enum Check {
    /// With those that had any status but 200, or another body than the object.
    FailedTransactions,
    Resets,
    /// The rate of traffic is constant.
    Traffic,
    /// The number of connections is.
    Concurrency,
    /// The load is reached.
    Load,
}

impl Check {
    pub fn title(self) -> &'static str {
        [
            "failed transactions",
            "unexpected resets",
            "deviation of traffic",
            "deviation of concurrency",
            "shortfall of the load",
        ][self as usize]
    }

    /// The thresholds whose figures add up to its own, which must be under their limit.
    pub(super) fn thresholds(self) -> Vec<Threshold> {
        let bound = |key: String, metric, limit| Threshold { key, metric, limit };
        let rare = |key: &str, metric| bound(key.into(), metric, 1e-5);
        let steady = |key, metric, limit| vec![bound(step_key(0, key), metric, limit)];
        match self {
            Self::FailedTransactions => vec![
                rare("max_failed_transactions", Metric::FailedTransactions),
                rare("max_http_errors", Metric::HttpErrors),
            ],
            Self::Resets => vec![rare("max_resets", Metric::Resets)],
            Self::Traffic => steady("max_traffic_deviation", Metric::TrafficDeviation, 0.05),
            Self::Concurrency => steady(
                "max_concurrency_deviation",
                Metric::ConcurrencyDeviation,
                0.1,
            ),
            Self::Load => Vec::new(),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Criterion {
    pub name: Check,
    /// Shares from 0 to 1. The load has no `limit` but that of a run's verdict.
    pub limit: Option<f64>,
    pub measured: Option<f64>,
    pub passed: bool,
    /// What it was made of, in words.
    pub detail: String,
}

/// What made a trial fail.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Limiter {
    /// The device under test.
    Dut,
    /// freshet's cores, ports, addresses or memory.
    Generator,
    Unknown,
}

impl Criterion {
    /// `None` if the trial's workloads have no such figure.
    fn of(name: Check, report: &Report) -> Option<Self> {
        let keys = name.thresholds();
        let checks =
            || (report.thresholds.iter()).filter(|it| keys.iter().any(|own| own.key == it.key));
        let limit = checks().next()?.limit;
        let measured = checks().map(|it| it.measured).sum::<Option<f64>>();
        let words = match name {
            Check::FailedTransactions => crate::work::outcome(&report.side).split_off(1),
            _ => checks().filter_map(|it| it.detail.clone()).collect(),
        };
        Some(Self {
            name,
            limit: Some(limit),
            measured,
            passed: measured.is_some_and(|it| it < limit),
            detail: words.join(" "),
        })
    }

    fn of_load(vary: Variable, report: &Report) -> Self {
        let step = report.steps.first();
        let load = step.and_then(|it| it.load.get(vary.name()));
        // Responses come whole, so a bandwidth may lack the last.
        let grain = match (vary, step) {
            (Variable::Bandwidth, Some(it)) => {
                it.side.sustain.bit_rate(report.demand().responses_in_hand)
            }
            _ => 0.0,
        };
        let is_near = |it: &Attainment| {
            it.achieved > 0.0 && it.achieved + grain >= it.asked * (1.0 - BANDWIDTH_SLACK)
        };
        Self {
            name: Check::Load,
            limit: None,
            measured: load.map(|it| it.shortfall),
            passed: load
                .is_some_and(|it| it.reached || (vary == Variable::Bandwidth && is_near(it))),
            detail: load.map_or(String::new(), |it| {
                figures::load_of(vary, it.achieved, it.asked)
            }),
        }
    }

    /// The figure, and what it was made of.
    pub fn in_words(&self) -> String {
        let figure = self.measured.map_or("no sample of the".into(), percent);
        match self.detail.trim_end_matches('.') {
            "" => format!("{figure} {}", self.name.title()),
            detail => format!("{figure} {} ({detail})", self.name.title()),
        }
    }
}

/// How a trial's result stands against its criteria.
pub struct Judgement {
    pub criteria: Vec<Criterion>,
    pub limited_by: Option<Limiter>,
    pub generator_fell_short: bool,
    pub reasons: Vec<String>,
}

impl Judgement {
    /// `absence` is the longest that a worker was kept from running.
    pub fn new(checks: &[Check], vary: Variable, report: &Report, absence: Duration) -> Self {
        let own = checks.iter().filter_map(|&it| Criterion::of(it, report));
        let criteria = Vec::from_iter(own.chain([Criterion::of_load(vary, report)]));
        let missed = Vec::from_iter(criteria.iter().filter(|it| !it.passed));
        let blame = (!missed.is_empty()).then(|| Blame::of(&missed, vary, report, absence));
        let words = blame.as_ref().and_then(|it| it.words.clone());
        Self {
            limited_by: blame.as_ref().map(|it| it.limiter),
            generator_fell_short: blame.is_some_and(|it| it.generator_fell_short),
            reasons: missed.iter().map(|it| it.in_words()).chain(words).collect(),
            criteria,
        }
    }
}

struct Blame {
    limiter: Limiter,
    generator_fell_short: bool,
    /// What shows it, unless it is the device.
    words: Option<String>,
}

impl Blame {
    fn of(missed: &[&Criterion], vary: Variable, report: &Report, absence: Duration) -> Self {
        let has = |check| missed.iter().any(|it| it.name == check);
        let lost_work = has(Check::FailedTransactions) || has(Check::Resets);
        let (step, absence) = (report.steps.first(), absence.as_secs_f64());
        // Steadiness is a share of one second, and the load one of the whole phase.
        let span = |it: &Criterion| match (it.name, step) {
            (Check::Load, Some(step)) => step.side.sustain.seconds,
            _ => 1.0,
        };
        let is_explained = |it: &&Criterion| {
            (it.measured).is_some_and(|share| share * span(it) <= absence * ABSENCE_SPREAD)
        };
        if !lost_work && absence >= TELLING_ABSENCE && missed.iter().all(is_explained) {
            let words = format!("a worker was kept from running for {}", seconds(absence));
            return Self {
                limiter: Limiter::Generator,
                generator_fell_short: true,
                words: Some(words),
            };
        }

        let short = step.filter(|_| has(Check::Load));
        let verdict = short.map_or(&report.verdict, |it| &it.verdict);
        let (cause, figures) = (verdict.limit.or(report.verdict.limit), Figures::of(report));
        let is_full = figures.and_then(|it| it.busiest_cpu) >= Some(SATURATED);
        let is_light = figures.is_some_and(|it| it.transactions_per_second < FEW as f64);
        let said = || verdict.text.trim_end_matches('.').to_owned();
        let (limiter, words) = match cause {
            Some(Cause::Peer) => (Limiter::Dut, None),
            // In virtual time the modelled link stands for the device.
            Some(Cause::Impairment) if report.origin.simulated => (Limiter::Dut, None),
            Some(_) => (Limiter::Generator, Some(said())),
            None if is_full => (Limiter::Unknown, Some(said())),
            None if lost_work => (Limiter::Dut, None),
            None if short.is_none() && is_light => {
                let words = format!("under {FEW} transactions per second are too few to be steady");
                (Limiter::Unknown, Some(words))
            }
            None if short.is_some() && vary == Variable::Bandwidth && report.demand().pauses => {
                let cure = "If a higher plan.connections gives no more, it was the device";
                (Limiter::Unknown, Some(format!("{}. {cure}", said())))
            }
            None if short.is_some() && missed.len() == 1 => (Limiter::Unknown, Some(said())),
            None => (Limiter::Dut, None),
        };
        Self {
            limiter,
            generator_fell_short: !lost_work && cause == Some(Cause::Generator),
            words,
        }
    }
}
