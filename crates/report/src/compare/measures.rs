//! The figures that are compared, and what each headline one rests on.

use std::collections::HashSet;

use freshet_base::stats::Counters;
use freshet_scenario::{Percentile, Variable, request_key};
use freshet_stats::{Percentiles, is_unconfirmed};
use indexmap::IndexMap;

use super::noise::Basis;
use super::subject::Subject;
use crate::buckets::Buckets;
use crate::figures::ratio;
use crate::requests::Request;
use crate::search::Finding;
use crate::side::{Counts, Details, Member, Side};
use crate::{Report, statuses, tls, work};

pub const GOODPUT: &str = "sustain.goodput_bps";
/// Begins the keys of a search's answer.
pub const SEARCH: &str = "search.";

/// Payload is counted in frames of this size, where it comes in large transactions or in none.
const FRAME_BYTES: f64 = 1500.0;

pub struct Measure<'a> {
    pub unit: &'static str,
    pub value: f64,
    /// Only for a headline figure.
    pub basis: Option<Basis<'a>>,
}

/// The figures of a search, a side, a population or a name, by the rest of their keys.
#[derive(Default)]
pub struct Group<'a>(pub IndexMap<String, Measure<'a>>);

/// Which groups would not just repeat another, in one result or the other.
pub struct Scope<'a> {
    has_populations: bool,
    /// The names that several populations have.
    shared_names: HashSet<&'a str>,
}

impl<'a> Scope<'a> {
    pub fn of(subjects: [&'a Subject; 2]) -> Self {
        let (mut populations, mut shared_names) = (HashSet::new(), HashSet::new());
        for run in subjects.into_iter().flat_map(|it| &it.run) {
            populations.extend(run.side.populations.keys());
            let members = run.side.populations.values();
            let names = members.flat_map(|it| it.details.requests.keys());
            let mut seen = HashSet::new();
            shared_names.extend(names.map(String::as_str).filter(|it| !seen.insert(*it)));
        }
        Self {
            has_populations: populations.len() > 1,
            shared_names,
        }
    }
}

/// By what their keys begin with, which is nothing for the side's.
pub fn groups<'a>(subject: &'a Subject, scope: &Scope) -> IndexMap<String, Group<'a>> {
    let mut groups = IndexMap::new();
    groups.extend((subject.search.iter()).map(|it| (SEARCH.into(), of_search(it))));
    let Some(run) = &subject.run else {
        return groups;
    };
    let (side, is_poisson) = (&run.side, subject.is_poisson());
    let whole = Pace::new(side.sustain.seconds, &side.sustain.counters, is_poisson);
    groups.insert(String::new(), of_side(side, whole));
    for (name, request) in &side.details.requests {
        let group = of_request(request, whole, work::lost(side));
        groups.insert(prefix("requests", name), group);
    }
    let seconds = seconds_of_load(run);
    for (name, member) in (side.populations.iter()).filter(|_| scope.has_populations) {
        let own = prefix("populations", name);
        let pace = Pace::new(seconds, &member.totals, is_poisson);
        groups.insert(own.clone(), of_member(member, pace));
        let requests = member.details.requests.iter();
        for (name, request) in requests.filter(|it| scope.shared_names.contains(it.0.as_str())) {
            let group = of_request(request, whole, lost(member));
            groups.insert(own.clone() + &prefix("requests", name), group);
        }
    }
    groups
}

/// `TABLE.NAME.`, with any name quoted as a request's is. A long one is cut, because every key
/// below it repeats it.
fn prefix(table: &str, name: &str) -> String {
    request_key(&format!("{name:.200}"), "").replacen("requests", table, 1)
}

/// A population is counted only over the whole run. The ramp-down is left out of that time, or one
/// connection that is slow to close would lower the rates of all.
fn seconds_of_load(run: &Report) -> f64 {
    run.demand().ramp_up + run.side.sustain.seconds
}

fn lost(member: &Member) -> u64 {
    member.totals.connections_failed + member.totals.connections_overdue
}

/// What was counted, and in how long.
#[derive(Clone, Copy)]
struct Pace<'a> {
    seconds: f64,
    counters: &'a Counters,
    /// What random arrivals add to the relative variance of every rate.
    variance: f64,
}

impl<'a> Pace<'a> {
    fn new(seconds: f64, counters: &'a Counters, is_poisson: bool) -> Self {
        let variance = match is_poisson {
            true => ratio(1.0, counters.connections_opened as f64),
            false => 0.0,
        };
        Self {
            seconds,
            counters,
            variance,
        }
    }
}

fn of_search(search: &Finding) -> Group<'_> {
    let unit = match search.vary {
        Variable::Rate | Variable::RequestRate => "per_second",
        Variable::Connections => "count",
        Variable::Bandwidth => "bps",
    };
    let ends = search.best.zip(search.lowest_failed);
    let untried = ends.map_or(0, |(best, failed)| failed.saturating_sub(best).max(1) - 1);
    let best = search.best.map(|it| it as f64);
    let mut group = Group::default();
    for (key, load) in [("best", best), ("achieved", search.achieved)] {
        if let Some(load) = load {
            group.add(key, unit, load, Some(Basis::Search { untried }));
        }
    }
    group
}

fn of_side<'a>(side: &'a Side, pace: Pace) -> Group<'a> {
    let (details, sustain, totals) = (&side.details, &side.sustain, &side.totals);
    let mut group = Group::default();
    if !is_unconfirmed(&totals.counters) {
        group.bit_rate(GOODPUT, sustain.goodput_bps, pace);
    }
    if let Some(sent) = sustain.udp_sent_bps {
        group.bit_rate("sustain.udp_sent_bps", sent, pace);
    }
    if let Some(rate) = sustain.tls_handshakes_per_second {
        group.rate("sustain.tls_handshakes_per_second", rate, pace);
    }
    group.losses(&totals.counters, details);
    for (name, rate) in [
        ("connections", sustain.connections_per_second),
        ("transactions", sustain.transactions_per_second),
    ] {
        group.rate(&format!("sustain.{name}_per_second"), rate, pace);
    }
    for (way, rate) in [
        ("sent", sustain.packets_sent_per_second),
        ("received", sustain.packets_received_per_second),
    ] {
        let key = format!("sustain.packets_{way}_per_second");
        group.add(&key, "per_second", rate, None);
    }
    group.latencies(details);
    group.failures(&totals.counters, details, work::lost(side));
    group.tls_failures(side.populations.values());
    group.totals(totals.counters.named().chain([
        ("connections_open", totals.connections_open),
        ("connections_peak", totals.connections_peak),
    ]));
    group.counts("failures", &details.failures);
    group.counts("drops", &side.drops);
    group.answers(details);
    group
}

fn of_member<'a>(member: &'a Member, pace: Pace) -> Group<'a> {
    let (details, totals) = (&member.details, &member.totals);
    let per_second = |count: u64| ratio(count as f64, pace.seconds);
    let bit_rate = |bytes: u64| per_second(bytes) * 8.0;
    let mut group = Group::default();
    if !is_unconfirmed(totals) {
        group.bit_rate("goodput_bps", bit_rate(totals.goodput_bytes()), pace);
    }
    if details.udp.is_some() {
        group.bit_rate("udp_sent_bps", bit_rate(totals.datagram_bytes_sent), pace);
    }
    group.losses(totals, details);
    for (name, count) in [
        ("tls_handshakes", totals.tls_handshakes),
        ("connections", totals.connections_completed),
        ("transactions", totals.transactions),
    ] {
        group.rate(&format!("{name}_per_second"), per_second(count), pace);
    }
    group.latencies(details);
    group.failures(totals, details, lost(member));
    group.tls_failures([member]);
    group.totals(totals.named());
    group.counts("failures", &details.failures);
    group.answers(details);
    group
}

/// `pace` is the side's, and `lost` connections of those that may have made the request failed or
/// were overdue.
fn of_request<'a>(request: &'a Request, mut pace: Pace, lost: u64) -> Group<'a> {
    // A weighted list draws each request by chance.
    let own = request.transactions_sustained as f64;
    let others = 1.0 - ratio(own, pace.counters.transactions as f64).min(1.0);
    pace.variance += ratio(others, own);
    let (done, unfinished) = (request.transactions, request.transactions_unfinished);
    let mut group = Group::default();
    let rate = request.transactions_per_second;
    group.rate("transactions_per_second", rate, pace);
    if let Some(samples) = request.sampled() {
        group.latency("latency_us", samples, Some(&request.histogram));
    }
    group.failed_transactions(done, unfinished, lost);
    group.http_errors(&request.unexpected_statuses, &request.http_statuses);
    group.add("transactions", "count", done as f64, None);
    group.add("transactions_unfinished", "count", unfinished as f64, None);
    group.counts("http_statuses", &request.http_statuses);
    group
}

impl<'a> Group<'a> {
    fn add(&mut self, key: &str, unit: &'static str, value: f64, basis: Option<Basis<'a>>) {
        self.0.insert(key.into(), Measure { unit, value, basis });
    }

    fn rate(&mut self, key: &str, rate: f64, pace: Pace) {
        let (events, variance) = ((rate * pace.seconds).round(), pace.variance);
        let basis = Basis::Rate { events, variance };
        self.add(key, "per_second", rate, Some(basis));
    }

    fn bit_rate(&mut self, key: &str, rate: f64, pace: Pace) {
        let frames = rate * pace.seconds / 8.0 / FRAME_BYTES;
        let messages = (pace.counters.transactions).max(pace.counters.datagrams_sent);
        let (events, variance) = (frames.max(messages as f64), pace.variance);
        self.add(key, "bps", rate, Some(Basis::Rate { events, variance }));
    }

    fn latencies(&mut self, details: &'a Details) {
        for (name, samples) in details.sampled() {
            let histogram = details.histograms.get(name);
            self.latency(&format!("latency_us.{name}"), samples, histogram);
        }
    }

    fn latency(&mut self, key: &str, samples: &Percentiles, histogram: Option<&'a Buckets>) {
        for (level, value) in [
            (Percentile::P50, samples.p50),
            (Percentile::P99, samples.p99),
            (Percentile::Max, samples.max),
        ] {
            let basis = (level != Percentile::Max).then_some(Basis::Latency {
                quantile: level.quantile(),
                count: samples.count,
                histogram,
            });
            let key = format!("{key}.{}", level.name());
            self.add(&key, "us", value as f64, basis);
        }
    }

    /// There is no share of nothing.
    fn share(&mut self, key: &str, part: u64, whole: u64) {
        if whole > 0 {
            let share = ratio(part as f64, whole as f64);
            self.add(key, "share", share, Some(Basis::Share { whole }));
        }
    }

    fn losses(&mut self, counters: &Counters, details: &Details) {
        if let Some(share) = details.udp.and_then(|it| it.lost_share) {
            let whole = counters.datagrams_accounted;
            let basis = Basis::Share { whole };
            self.add("udp.lost_share", "share", share, Some(basis));
        }
    }

    fn failures(&mut self, counters: &Counters, details: &Details, lost: u64) {
        self.share("shares.failed", lost, counters.connections_opened);
        let unfinished = counters.transactions_unfinished;
        self.failed_transactions(counters.transactions, unfinished, lost);
        self.http_errors(&details.unexpected(), &details.http_statuses);
    }

    /// A request that the end of the run merely cut off has not failed.
    fn failed_transactions(&mut self, done: u64, unfinished: u64, lost: u64) {
        let failed = unfinished.min(lost);
        self.share("shares.failed_transactions", failed, failed + done);
    }

    fn http_errors(&mut self, unexpected: &Counts, all: &Counts) {
        let responses = statuses::final_responses(all);
        self.share("shares.http_errors", unexpected.values().sum(), responses);
    }

    fn tls_failures<'m>(&mut self, members: impl IntoIterator<Item = &'m Member>) {
        let (mut failed, mut opened) = (0, 0);
        for it in members.into_iter().filter(|it| it.details.tls.is_some()) {
            failed += tls::failed(it) + tls::abandoned(it);
            opened += it.totals.connections_opened;
        }
        self.share("shares.tls_failures", failed, opened);
    }

    fn totals<'n>(&mut self, counts: impl Iterator<Item = (&'n str, u64)>) {
        for (name, count) in counts {
            let unit = match name.contains("bytes") {
                true => "bytes",
                false => "count",
            };
            self.add(&format!("totals.{name}"), unit, count as f64, None);
        }
    }

    /// The statuses and the alerts.
    fn answers(&mut self, details: &Details) {
        self.counts("http_statuses", &details.http_statuses);
        for (way, alerts) in details.tls.iter().flat_map(|it| it.counts.alerts()) {
            self.counts(&format!("tls.alerts_{way}"), alerts);
        }
    }

    fn counts<'c>(&mut self, table: &str, all: impl IntoIterator<Item = (&'c String, &'c u64)>) {
        for (name, count) in all {
            self.add(&format!("{table}.{name}"), "count", *count as f64, None);
        }
    }
}
