//! One trial, judged by the validation criteria. Scripts depend on every key here.

use std::time::Duration;

use freshet_base::stats::Counters;
use freshet_scenario::{Latency, Metric, Threshold, Variable, step_key};
use freshet_stats::SideSecond;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::bisection::Purpose;
use crate::figures::{self, percent, ratio, seconds};
use crate::load::{Attainment, BANDWIDTH_SLACK};
use crate::side::Details;
use crate::steps::StepSide;
use crate::verdict::{Cause, SATURATED};
use crate::{Report, steadiness};

/// Ethernet's frame check sequence, which a device does not pass on.
const FCS: u64 = 4;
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

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Rfc9411Trial")]
pub struct Trial {
    /// From 1, through all the cases. It begins the name of the trial's own result.
    pub number: u64,
    /// Its case's `id`.
    pub case: String,
    /// 1 qualifies the set-up, 2 is the target, and 3 searches.
    pub step: u8,
    pub purpose: Purpose,
    pub vary: Variable,
    /// What was asked. A bandwidth is of payload.
    pub load: u64,
    pub achieved: f64,
    pub started_at: Option<String>,
    /// Before it.
    pub pause_seconds: f64,
    pub ramp_seconds: f64,
    pub sustain_seconds: f64,
    pub passed: bool,
    /// It failed, but the result does not rest on that.
    pub set_aside: bool,
    pub criteria: Vec<Criterion>,
    /// Null if it passed.
    pub limited_by: Option<Limiter>,
    /// It failed only because a worker was too busy, or was kept from running.
    pub generator_fell_short: bool,
    /// The words on why it failed.
    pub reasons: Vec<String>,
    pub figures: Figures,
    /// Only in the test of the application mix.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub applications: Vec<Share>,
    /// A report has them only for the trial that each case shows.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub samples: Vec<Sample>,
}

/// The indicators of RFC 9411 6.3, over the sustain phase.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Figures {
    /// Opened, used and closed with a FIN.
    pub connections_per_second: f64,
    pub transactions_per_second: f64,
    pub tls_handshakes_per_second: Option<f64>,
    /// The frames that reached either side, from their Ethernet headers to their FCS.
    pub throughput_bps: f64,
    /// The part of that which reached the clients.
    pub to_clients_bps: f64,
    /// Payload, without TLS's own bytes.
    pub goodput_bps: f64,
    /// The mean of the samples.
    pub concurrent_connections: f64,
    pub ttfb_ms: Option<Times>,
    pub ttlb_ms: Option<Times>,
    /// Of the packets that both sides sent.
    pub retransmitted_share: f64,
    /// The share of the time in which the generator's busiest CPU had work. Null in virtual time.
    pub busiest_cpu: Option<f64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Times {
    pub min: f64,
    pub mean: f64,
    pub max: f64,
}

/// What one application of the mix had.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "ApplicationFigures")]
pub struct Share {
    pub name: String,
    /// Of the goodput.
    pub share: f64,
    pub transactions_per_second: f64,
    pub ttlb_ms: Option<Times>,
}

/// One second of the sustain phase.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Sample {
    /// When it ends, from the start of the phase.
    pub second: f64,
    pub connections_per_second: f64,
    pub transactions_per_second: f64,
    pub throughput_bps: f64,
    pub concurrent_connections: u64,
    /// Medians.
    pub ttfb_ms: Option<f64>,
    pub ttlb_ms: Option<f64>,
}

fn frame_bits(counters: &Counters) -> f64 {
    (counters.packets_received_bytes + FCS * counters.packets_received) as f64 * 8.0
}

impl Times {
    fn of<'a>(all: impl IntoIterator<Item = &'a Details>, kind: Latency) -> Option<Self> {
        let mut buckets = crate::buckets::Buckets::default();
        let each = all
            .into_iter()
            .filter_map(|it| it.histograms.get(kind.name()));
        each.for_each(|it| buckets.add(it));
        let histogram = buckets.histogram();
        (!histogram.is_empty()).then(|| Self {
            min: histogram.min() as f64 / 1e3,
            mean: histogram.mean().round() / 1e3,
            max: histogram.max() as f64 / 1e3,
        })
    }
}

impl Figures {
    /// `None` if the run never reached its sustain phase.
    pub fn of(report: &Report) -> Option<Self> {
        let (step, samples) = (report.steps.first()?, samples(report));
        let (sustain, details) = (&step.side.sustain, &step.side.details);
        let both = || {
            std::iter::once(&step.side)
                .chain(&step.server)
                .map(|it| &it.sustain)
        };
        let sum = |count: fn(&Counters) -> u64| both().map(|it| count(&it.counters) as f64).sum();
        let held = samples.iter().map(|it| it.concurrent_connections as f64);
        Some(Self {
            connections_per_second: sustain.connections_per_second,
            transactions_per_second: sustain.transactions_per_second,
            tls_handshakes_per_second: sustain.tls_handshakes_per_second,
            throughput_bps: ratio(
                both().map(|it| frame_bits(&it.counters)).sum(),
                sustain.seconds,
            ),
            to_clients_bps: ratio(frame_bits(&sustain.counters), sustain.seconds),
            goodput_bps: sustain.goodput_bps,
            concurrent_connections: ratio(held.sum(), samples.len() as f64),
            ttfb_ms: Times::of([details], Latency::FirstByte),
            ttlb_ms: Times::of([details], Latency::Transaction),
            retransmitted_share: ratio(sum(|it| it.retransmits), sum(|it| it.packets_sent)),
            busiest_cpu: both().filter_map(|it| it.busiest_cpu).reduce(f64::max),
        })
    }
}

pub fn samples(report: &Report) -> Vec<Sample> {
    let Some(step) = report.steps.first() else {
        return Vec::new();
    };
    let side = step.side.as_run(&report.side);
    let all = steadiness::samples(step.start_seconds, &side, &report.series).into_iter();
    let sample = |it: steadiness::Sample| {
        let (span, counters) = (it.second.span, &it.side.counters);
        let sides = [&it.second.client, &it.second.server].into_iter().flatten();
        let bits: f64 = sides.map(|it: &SideSecond| frame_bits(&it.counters)).sum();
        let median = |kind: Latency| Some(it.side.latency_us.get(kind.name())?.p50 as f64 / 1e3);
        Sample {
            second: (it.until * 1e3).round() / 1e3,
            connections_per_second: counters.connections_completed as f64 / span,
            transactions_per_second: counters.transactions as f64 / span,
            throughput_bps: bits / span,
            concurrent_connections: it.side.established,
            ttfb_ms: median(Latency::FirstByte),
            ttlb_ms: median(Latency::Transaction),
        }
    };
    all.map(sample).collect()
}

impl Share {
    /// `populations` are the names of its own.
    pub(super) fn of(name: &str, populations: &[&str], side: &StepSide) -> Self {
        let members = || {
            populations
                .iter()
                .filter_map(|it| side.populations.get(*it))
        };
        let sum = |count: fn(&Counters) -> u64| members().map(|it| count(&it.totals)).sum::<u64>();
        let all = side.sustain.counters.goodput_bytes();
        Self {
            name: name.into(),
            share: ratio(sum(Counters::goodput_bytes) as f64, all as f64),
            transactions_per_second: side.sustain.per_second(sum(|it| it.transactions)),
            ttlb_ms: Times::of(members().map(|it| &it.details), Latency::Transaction),
        }
    }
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
        let step = report.steps.first();
        let own = checks.iter().filter_map(|&it| Criterion::of(it, report));
        let criteria = Vec::from_iter(own.chain([Criterion::of_load(vary, report)]));
        let missed = || criteria.iter().filter(|it| !it.passed);
        let mut reasons = Vec::from_iter(missed().map(Criterion::in_words));
        if reasons.is_empty() {
            return Self {
                criteria,
                limited_by: None,
                generator_fell_short: false,
                reasons,
            };
        }

        let lost_work =
            missed().any(|it| matches!(it.name, Check::FailedTransactions | Check::Resets));
        let absence = absence.as_secs_f64();
        let is_explained =
            |it: &Criterion| it.measured.is_some_and(|it| it <= absence * ABSENCE_SPREAD);
        let was_absent = !lost_work && absence >= TELLING_ABSENCE && missed().all(is_explained);
        let short = step.filter(|_| missed().any(|it| it.name == Check::Load));
        let cause = short
            .and_then(|it| it.verdict.limit)
            .or(report.verdict.limit);
        let busy = Figures::of(report).and_then(|it| it.busiest_cpu);
        let limiter = match cause {
            _ if was_absent => Limiter::Generator,
            Some(Cause::Peer) => Limiter::Dut,
            // In virtual time the modelled link stands for the device.
            Some(Cause::Impairment) if report.origin.simulated => Limiter::Dut,
            Some(_) => Limiter::Generator,
            None if busy.is_none_or(|it| it < SATURATED) => Limiter::Dut,
            None => Limiter::Unknown,
        };
        if was_absent {
            reasons.push(format!(
                "a worker was kept from running for {}",
                seconds(absence)
            ));
        } else if limiter != Limiter::Dut {
            let verdict = short.map_or(&report.verdict, |it| &it.verdict);
            reasons.push(verdict.text.trim_end_matches('.').into());
        }
        Self {
            limited_by: Some(limiter),
            generator_fell_short: was_absent || (!lost_work && cause == Some(Cause::Generator)),
            criteria,
            reasons,
        }
    }
}

impl Trial {
    /// Whether it passed, why it was run, and whether it counts.
    pub fn outcome(&self) -> String {
        crate::search::outcome(self.passed, self.purpose, self.set_aside)
    }

    /// What was asked.
    pub fn asked(&self) -> String {
        let load = figures::load(self.vary, self.load as f64);
        match self.vary {
            Variable::Bandwidth => format!("{load} of payload"),
            _ => load,
        }
    }

    pub fn line(&self) -> String {
        let (number, step, asked, outcome) = (self.number, self.step, self.asked(), self.outcome());
        let (length, reasons) = (seconds(self.sustain_seconds), self.reasons.join("; "));
        let line = format!(
            "  trial {number:>3}  step {step}  {asked:>25}  {length:>6}  {outcome}  {reasons}"
        );
        crate::text::plain(line.trim_end())
    }
}
