//! What one side measured, as a result holds it. Scripts depend on every key here.

use freshet_base::stats::{Counters, Reason, Tally};
use freshet_scenario::{LEAST_ERROR_STATUS, Latency, Population, Role, Scenario, Transport};
use freshet_stats::{
    Asked, Measurements, Percentiles, PopulationMeasurements, Second, SideSecond, lost_share,
};
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::buckets::Buckets;
use super::datagrams::{self, Delivery, Udp};
use super::requests::{self, Requests};
use super::statuses;
use super::tls::Tls;
use super::transfers::Sharing;
use super::usage::Usage;
use crate::figures::ratio;

/// A count for each name. Names from a later version are kept.
pub type Counts = IndexMap<String, u64>;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Side {
    pub role: Role,
    /// Counters for the whole run.
    pub totals: Totals,
    #[serde(flatten)]
    pub details: Details,
    pub sustain: Sustained,
    /// Frames, by reason.
    pub drops: Counts,
    /// Connections that an open loop called for, opened or not.
    pub connections_scheduled: u64,
    #[serde(flatten)]
    pub requested: Requested,
    /// For how long each limit kept a due connection or request waiting, summed over workers.
    pub held_back_seconds: IndexMap<String, f64>,
    /// How long after its tick each timer fired.
    pub timer_lateness_us: Percentiles,
    /// The speeds of this side's links together, if every device tells its own.
    pub link_bps: Option<u64>,
    /// By name.
    pub populations: IndexMap<String, Member>,
    #[serde(flatten)]
    pub sharing: Sharing,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Totals {
    #[serde(flatten)]
    pub counters: Counters,
    /// Those left unfinished at the end.
    pub connections_open: u64,
    /// The most that were established at once. In a merged result, the sum of the runs' peaks.
    pub connections_peak: u64,
}

/// Only under a request rate.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Requested {
    /// Transactions that the rate called for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub transactions_scheduled: Option<u64>,
    /// Those of them that were never started.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub transactions_unsent: Option<u64>,
}

impl Requested {
    fn add(&mut self, other: &Self) {
        let both = |a: Option<u64>, b: Option<u64>| a.into_iter().chain(b).reduce(|a, b| a + b);
        self.transactions_scheduled =
            both(self.transactions_scheduled, other.transactions_scheduled);
        self.transactions_unsent = both(self.transactions_unsent, other.transactions_unsent);
    }
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

/// One population.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Member {
    /// As a side's, without the packets and the peak.
    #[serde(serialize_with = "own_totals", deserialize_with = "read_own_totals")]
    pub totals: Counters,
    #[serde(flatten)]
    pub details: Details,
}

/// What a side and each of its populations have alike.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Details {
    /// For `rtt`, `connect`, `first_byte` and `transaction`, with TLS for `tls_handshake`, and with
    /// UDP for `jitter`.
    pub latency_us: IndexMap<String, Percentiles>,
    /// Connections, by reason.
    pub failures: Counts,
    /// Responses, for each status that occurred.
    pub http_statuses: Counts,
    /// Those of them that were not a success, by `expect_status`. Without this key, all from 400.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unexpected_statuses: Option<Counts>,
    /// The payload that each `bulk` connection moved, in bytes.
    pub connection_bytes: Percentiles,
    /// Only where there is TCP.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tcp: Option<Tcp>,
    /// Only where there is UDP.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub udp: Option<Udp>,
    /// Only where there is TLS.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tls: Option<Tls>,
    /// Every sample of each latency, of `connection_bytes`, and for a side of `timer_lateness`.
    pub histograms: IndexMap<String, Buckets>,
    /// Only where transactions have names: the figures of each.
    #[serde(default, skip_serializing_if = "IndexMap::is_empty")]
    pub requests: Requests,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Tcp {
    /// `mixed` if populations differ.
    pub preset: String,
    /// The timers are faster than RFC 6298 allows, or computed another way.
    pub outside_rfc6298: bool,
    /// Only if a setting differs from the preset's.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub changed: bool,
}

/// The sustain phase alone.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Sustained {
    pub seconds: f64,
    /// Only where the load varied: the mean of each rate that was asked, and the connections that
    /// were asked at the end.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub asked: Option<Asked>,
    /// Completed.
    pub connections_per_second: f64,
    pub transactions_per_second: f64,
    /// Only where there is TLS: those that were finished, resumed ones too.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tls_handshakes_per_second: Option<f64>,
    /// Payload acknowledged plus payload received. A datagram counts in the phase that sent it.
    pub goodput_bps: f64,
    /// Only where there is UDP: the payload sent in datagrams, whatever became of it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub udp_sent_bps: Option<f64>,
    pub packets_sent_per_second: f64,
    pub packets_received_per_second: f64,
    /// Established when the phase ended.
    pub connections_at_end: u64,
    /// The same, with those that were opening or closing.
    pub connections_open_at_end: u64,
    /// Those of them that had piled up, because an open loop's peer fell ever further behind.
    #[serde(default)]
    pub connections_queued: u64,
    /// Only under a request rate, and if there are any: those in progress when the phase ended.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub transactions_open_at_end: u64,
    /// Those of them that had piled up, because the peer fell ever further behind.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub transactions_queued: u64,
    /// For each worker, the share of the phase in which it had work. Empty in virtual time.
    pub busy: Vec<f64>,
    /// The highest such share of a CPU of this side's, with all the workers that it carried.
    pub busiest_cpu: Option<f64>,
    /// Of that CPU's work in the whole run, the share that was the kernel's network stack's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub softirq_share: Option<f64>,
    /// The share of the whole run in which other tasks had that CPU.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub away_share: Option<f64>,
    /// The longest that a worker had senders waiting for its transmit ring.
    pub ring_full_seconds: f64,
    /// What was counted within the phase.
    pub counters: Counters,
}

impl Side {
    pub fn new(scenario: &Scenario, role: Role, side: &Measurements, usage: &Usage) -> Self {
        let all = scenario.populations.iter().enumerate();
        let members = all.filter(|(_, population)| population.role() == role);
        let nothing = PopulationMeasurements::default();
        let member = |(index, population): (usize, &Population)| {
            let measured = side.populations.get(&index).unwrap_or(&nothing);
            let has_udp = population.uses(Transport::Udp);
            let tls = Tls::of(population, &measured.tls);
            let mut details = Details::new(measured, Tcp::of(population), tls, has_udp);
            details.requests = requests::of(population, measured);
            let mut unexpected =
                statuses::chosen(&details.http_statuses, |it| population.rejects(None, it));
            for request in details.requests.values() {
                statuses::add(&mut unexpected, &request.unexpected_statuses);
            }
            details.unexpected_statuses = Some(unexpected);
            let member = Member {
                totals: measured.counters,
                details,
            };
            (population.name.clone(), member)
        };
        let tcp = members
            .clone()
            .filter_map(|(_, population)| Tcp::of(population));
        let tcp = tcp.reduce(|all, more| all.with(&more));
        let has_udp = members.clone().any(|it| it.1.uses(Transport::Udp));
        let populations: IndexMap<String, Member> = members.clone().map(member).collect();
        let mut tls = None;
        (populations.values()).for_each(|it| Tls::add(&mut tls, &it.details.tls));
        let mut details = Details::new(&side.all, tcp, tls, has_udp);
        (details.histograms).insert(LATENESS.into(), Buckets::of(&side.timer_lateness));
        let sharing = match members.clone().any(|it| it.1.is_bulk()) {
            true => Sharing::new(scenario, &side.transfers),
            false => Sharing::default(),
        };
        let unexpected = details.unexpected_statuses.insert(Counts::new());
        for member in populations.values() {
            statuses::add(unexpected, &member.details.unexpected());
            requests::add(&mut details.requests, &member.details.requests);
        }

        let held_back = side.held_back.iter();
        let has_request_rate = role == Role::Client && scenario.load.request_rate.is_some();
        let mut side = Self {
            role,
            totals: Totals {
                counters: side.all.counters,
                connections_peak: side.connections_peak,
                ..Totals::default()
            },
            details,
            sustain: Sustained {
                seconds: side.sustain.span.as_secs_f64(),
                connections_at_end: side.sustain.established,
                connections_open_at_end: side.sustain.open,
                transactions_open_at_end: side.sustain.transactions_open,
                busy: usage.busy(role),
                busiest_cpu: usage.busiest_cpu(role),
                softirq_share: usage.softirq_share(role),
                away_share: usage.away_share(role),
                ring_full_seconds: side.sustain.ring_full.as_secs_f64(),
                counters: side.sustain.counters,
                ..Sustained::default()
            },
            drops: counts(&side.drops),
            connections_scheduled: side.connections_scheduled,
            requested: Requested {
                transactions_scheduled: has_request_rate.then_some(side.transactions_scheduled),
                transactions_unsent: has_request_rate.then_some(side.transactions_unsent),
            },
            held_back_seconds: (held_back.map(|(it, ns)| (it.name().into(), ns as f64 / 1e9)))
                .collect(),
            timer_lateness_us: Percentiles::default(),
            link_bps: usage.link_bps(role),
            populations,
            sharing,
        };
        side.derive();
        side
    }

    /// Takes in a side that ran beside this one.
    pub fn add(&mut self, other: &Self) {
        self.sharing = match (self.has_bulk(), other.has_bulk()) {
            (true, true) => self.sharing.with(&other.sharing),
            (true, false) => self.sharing.clone(),
            (false, _) => other.sharing.clone(),
        };
        self.totals.counters += &other.totals.counters;
        self.totals.connections_peak += other.totals.connections_peak;
        self.details.add(&other.details);
        self.sustain.add(&other.sustain);
        add_each(&mut self.drops, &other.drops);
        self.connections_scheduled += other.connections_scheduled;
        self.requested.add(&other.requested);
        add_each(&mut self.held_back_seconds, &other.held_back_seconds);
        self.link_bps = self.link_bps.zip(other.link_bps).map(|(a, b)| a + b);
        for (name, more) in &other.populations {
            let entry = self.populations.entry(name.clone());
            let entry = entry.and_modify(|member| {
                member.totals += &more.totals;
                member.details.add(&more.details);
            });
            entry.or_insert_with(|| more.clone());
        }
        self.derive();
    }

    /// A result may count TCP's `bulk` connections without having their goodputs.
    fn has_bulk(&self) -> bool {
        let counts_any = |it: &Details| it.tcp.is_some() && it.connection_bytes.count > 0;
        self.sharing.connection_goodput.is_some()
            || self.populations.values().any(|it| counts_any(&it.details))
    }

    /// Works out the figures that follow from others.
    fn derive(&mut self) {
        self.totals.connections_open = self.totals.counters.connections_open();
        self.timer_lateness_us = self.details.percentiles(LATENESS);
        let confirmed = Delivery::of(self).confirmed;
        let sustain = &mut self.sustain;
        let counters = sustain.counters;
        sustain.connections_per_second = sustain.per_second(counters.connections_completed);
        sustain.transactions_per_second = sustain.per_second(counters.transactions);
        let handshakes = sustain.per_second(counters.tls_handshakes);
        sustain.tls_handshakes_per_second = self.details.tls.as_ref().and(Some(handshakes));
        let others = counters.goodput_bytes() as f64 - datagrams::acked(&counters, &self.details);
        sustain.goodput_bps = sustain.bit_rate(others + confirmed);
        let sent = sustain.bit_rate(counters.datagram_bytes_sent as f64);
        sustain.udp_sent_bps = self.details.udp.and(Some(sent));
        sustain.packets_sent_per_second = sustain.per_second(counters.packets_sent);
        sustain.packets_received_per_second = sustain.per_second(counters.packets_received);
        let members = (self.populations.values_mut()).map(|it| (&it.totals, &mut it.details));
        for (totals, details) in members.chain([(&self.totals.counters, &mut self.details)]) {
            if let Some(udp) = &mut details.udp {
                udp.lost_share = lost_share(totals);
            }
            for it in details.requests.values_mut() {
                it.transactions_per_second = sustain.per_second(it.transactions_sustained);
            }
        }
    }
}

const LATENESS: &str = "timer_lateness";
const BYTES: &str = "connection_bytes";

impl Details {
    fn new(
        measured: &PopulationMeasurements,
        tcp: Option<Tcp>,
        tls: Option<Tls>,
        has_udp: bool,
    ) -> Self {
        let named = measured.latency.named();
        let has_tls = tls.is_some();
        let latencies = || Latency::reported(has_udp, has_tls).map(|it| named[it as usize]);
        let all = latencies().chain([(BYTES, &measured.connection_bytes)]);
        let mut details = Self {
            latency_us: (latencies().map(|it| (it.0.into(), Percentiles::default()))).collect(),
            failures: counts(&measured.failures),
            http_statuses: statuses::of(&measured.statuses),
            unexpected_statuses: None,
            connection_bytes: Percentiles::default(),
            tcp,
            udp: has_udp.then(Udp::default),
            tls,
            histograms: (all.map(|(name, it)| (name.into(), Buckets::of(it)))).collect(),
            requests: Requests::new(),
        };
        details.derive();
        details
    }

    fn add(&mut self, other: &Self) {
        add_each(&mut self.failures, &other.failures);
        let unexpected = self.unexpected();
        statuses::add(
            self.unexpected_statuses.insert(unexpected),
            &other.unexpected(),
        );
        statuses::add(&mut self.http_statuses, &other.http_statuses);
        requests::add(&mut self.requests, &other.requests);
        let both = self.tcp.take().into_iter().chain(other.tcp.clone());
        self.tcp = both.reduce(|ours, theirs| ours.with(&theirs));
        self.udp = self.udp.or(other.udp);
        Tls::add(&mut self.tls, &other.tls);
        for (name, more) in &other.histograms {
            self.histograms.entry(name.clone()).or_default().add(more);
        }
        self.latency_us.extend(other.latency_us.clone());
        self.derive();
    }

    fn derive(&mut self) {
        let names = self.latency_us.keys();
        self.latency_us = (names.map(|name| (name.clone(), self.percentiles(name)))).collect();
        self.connection_bytes = self.percentiles(BYTES);
    }

    fn percentiles(&self, name: &str) -> Percentiles {
        let buckets = self.histograms.get(name);
        buckets.map(Buckets::percentiles).unwrap_or_default()
    }

    /// TCP's preset, or nothing where there is no TCP.
    pub fn preset(&self) -> String {
        self.tcp.as_ref().map(Tcp::to_string).unwrap_or_default()
    }

    /// The statuses that were not a success.
    pub fn unexpected(&self) -> Counts {
        let errors = || statuses::chosen(&self.http_statuses, |it| it >= LEAST_ERROR_STATUS);
        self.unexpected_statuses.clone().unwrap_or_else(errors)
    }

    pub fn unexpected_responses(&self) -> u64 {
        self.unexpected().values().sum()
    }

    /// Final responses.
    pub fn responses(&self) -> u64 {
        statuses::final_responses(&self.http_statuses)
    }

    /// A latency, if it has samples.
    pub fn latency(&self, kind: Latency) -> Option<&Percentiles> {
        self.latency_us.get(kind.name()).filter(|it| it.count > 0)
    }

    /// The latencies that have samples.
    pub fn sampled(&self) -> impl Iterator<Item = (&str, &Percentiles)> {
        let sampled = self.latency_us.iter().filter(|(_, it)| it.count > 0);
        sampled.map(|(name, it)| (name.as_str(), it))
    }
}

impl Tcp {
    pub fn of(population: &Population) -> Option<Self> {
        let preset = population.tcp.preset;
        population.uses(Transport::Tcp).then(|| Self {
            preset: preset.name().into(),
            outside_rfc6298: population.tcp.is_outside_rfc6298(),
            changed: population.tcp != freshet_tcp::Config::preset(preset),
        })
    }

    fn with(&self, other: &Self) -> Self {
        Self {
            preset: match self.preset == other.preset {
                true => self.preset.clone(),
                false => "mixed".into(),
            },
            outside_rfc6298: self.outside_rfc6298 || other.outside_rfc6298,
            changed: self.changed || other.changed,
        }
    }
}

impl std::fmt::Display for Tcp {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&self.preset)?;
        if self.changed {
            out.write_str(" with changes")?;
        }
        if self.outside_rfc6298 {
            out.write_str(" (outside RFC 6298)")?;
        }
        Ok(())
    }
}

impl Sustained {
    pub fn per_second(&self, count: u64) -> f64 {
        ratio(count as f64, self.seconds)
    }

    pub fn bit_rate(&self, bytes: f64) -> f64 {
        ratio(bytes, self.seconds) * 8.0
    }

    fn add(&mut self, other: &Self) {
        self.seconds = self.seconds.max(other.seconds);
        self.connections_at_end += other.connections_at_end;
        self.connections_open_at_end += other.connections_open_at_end;
        self.busy.extend(&other.busy);
        self.connections_queued += other.connections_queued;
        self.transactions_open_at_end += other.transactions_open_at_end;
        self.transactions_queued += other.transactions_queued;
        self.asked = self
            .asked
            .into_iter()
            .chain(other.asked)
            .reduce(Asked::with);
        if other.busiest_cpu > self.busiest_cpu {
            self.busiest_cpu = other.busiest_cpu;
            (self.softirq_share, self.away_share) = (other.softirq_share, other.away_share);
        }
        self.ring_full_seconds = self.ring_full_seconds.max(other.ring_full_seconds);
        self.counters += &other.counters;
    }
}

/// Zero for a reason that the result does not name.
pub fn count(counts: &Counts, reason: impl Reason) -> u64 {
    counts.get(reason.name()).copied().unwrap_or(0)
}

/// The packets that were not datagrams.
pub fn segments_sent(counters: &Counters) -> u64 {
    counters
        .packets_sent
        .saturating_sub(counters.datagrams_sent)
}

pub fn part_of(second: &Second, role: Role) -> Option<&SideSecond> {
    match role {
        Role::Client => second.client.as_ref(),
        Role::Server => second.server.as_ref(),
    }
}

/// Each record, with the times at which it begins and ends.
pub fn timed(series: &[Second]) -> impl Iterator<Item = (f64, f64, &Second)> {
    series.iter().scan(0.0, |clock, second| {
        let from = std::mem::replace(clock, *clock + second.span);
        Some((from, *clock, second))
    })
}

fn counts<R: Reason, const N: usize>(tally: &Tally<R, N>) -> Counts {
    let named = |(reason, count): (R, u64)| (reason.name().into(), count);
    tally.iter().map(named).collect()
}

pub fn add_each<T>(sums: &mut IndexMap<String, T>, more: &IndexMap<String, T>)
where
    T: std::ops::AddAssign + Default + Copy,
{
    for (name, amount) in more {
        *sums.entry(name.clone()).or_default() += *amount;
    }
}

/// A count of packets is no key of a population's, so it is ignored like any other.
fn read_own_totals<'a, D: Deserializer<'a>>(input: D) -> Result<Counters, D::Error> {
    Ok(Counters {
        packets_sent: 0,
        packets_received: 0,
        packets_received_bytes: 0,
        packets_handed_off: 0,
        ..Counters::deserialize(input)?
    })
}

fn own_totals<S: Serializer>(counters: &Counters, out: S) -> Result<S::Ok, S::Error> {
    // Packets belong to a worker.
    let own = counters.named().filter(|it| !it.0.starts_with("packets_"));
    out.collect_map(own.chain([("connections_open", counters.connections_open())]))
}
