//! What a trial measured. Scripts depend on every key here.

use freshet_base::stats::Counters;
use freshet_scenario::Latency;
use freshet_stats::SideSecond;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::figures::ratio;
use crate::side::Details;
use crate::steps::StepSide;
use crate::{Report, steadiness};

/// Ethernet's frame check sequence, which a device does not pass on.
const FCS: u64 = 4;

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
    /// The share of the time in which the generator's busiest CPU was busy. Null in virtual time.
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
