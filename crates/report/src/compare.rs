//! Two results side by side. Scripts depend on every key here.

use std::collections::{BTreeSet, HashSet};

use freshet_base::error::{Error, Result};
use freshet_scenario::{Variable, request_key};
use freshet_stats::{Percentiles, is_unconfirmed};
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::json::FORMAT;
use super::origin::Origin;
use super::text::plain;
use super::{Report, Saved};
use crate::figures::{in_unit, percent, ratio, spread};

/// What `freshet report --compare` found.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Comparison {
    #[schemars(extend("const" = FORMAT))]
    pub format: u32,
    /// The first file's name.
    pub before: String,
    /// The second file's name.
    pub after: String,
    /// The figures that are above zero in either, and the goodput.
    pub comparison: Vec<Figure>,
    /// Where the scenarios, versions and machines differ.
    pub differences: Vec<Difference>,
    /// For the charts: the runs, or the best trials of the searches.
    #[serde(skip)]
    pub runs: [Option<Report>; 2],
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Figure {
    /// Its dotted key in a result.
    pub key: String,
    /// `count`, `bytes`, `share`, `us`, `bps` or `per_second`.
    pub unit: String,
    /// Null where there is no sample.
    pub before: Option<f64>,
    pub after: Option<f64>,
    /// As a share of `before`: 0.1 is 10% more. Null if that is zero or either is null.
    pub change: Option<f64>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Difference {
    pub key: String,
    /// Null where the key is not set.
    pub before: Option<String>,
    pub after: Option<String>,
}

/// One result, as far as it is compared.
struct Subject {
    /// What two must share to be compared.
    kind: String,
    figures: IndexMap<String, (&'static str, f64)>,
    settings: IndexMap<String, String>,
    run: Option<Report>,
}

impl Comparison {
    pub fn new(before: (String, Saved), after: (String, Saved)) -> Result<Self> {
        let (old, new) = (Subject::of(before.1), Subject::of(after.1));
        if old.kind != new.kind {
            return Err(Error::Usage(plain(&format!(
                "{} is {} and {} is {}: compare two of a kind",
                before.0, old.kind, after.0, new.kind
            ))));
        }
        let figure = |(key, old, new): Pair<'_, (&str, f64)>| {
            let (before, after) = (old.map(|it| it.1), new.map(|it| it.1));
            let is_telling = [before, after].iter().flatten().any(|it| *it > 0.0);
            let both = before.filter(|it| *it > 0.0).zip(after);
            (is_telling || key == GOODPUT).then(|| Figure {
                key: key.into(),
                unit: old.or(new).map_or("", |it| it.0).into(),
                before,
                after,
                change: both.map(|(before, after)| ratio(after - before, before)),
            })
        };
        // A device or a population that only one has is one difference, not one for each key.
        let lone = pairs(&old.settings, &new.settings).filter(|it| it.1.xor(it.2).is_some());
        let lone: HashSet<&str> = lone.map(|it| it.0).collect();
        let difference = |(key, old, new): Pair<'_, String>| {
            let mut tables = key.match_indices('.').map(|(end, _)| &key[..end]);
            let is_within = tables.any(|table| lone.contains(table));
            (old != new && !is_within).then(|| Difference {
                key: key.into(),
                before: old.cloned(),
                after: new.cloned(),
            })
        };
        let comparison = pairs(&old.figures, &new.figures).filter_map(figure);
        let differences = pairs(&old.settings, &new.settings).filter_map(difference);
        Ok(Self {
            format: FORMAT,
            before: before.0,
            after: after.0,
            comparison: comparison.collect(),
            differences: differences.collect(),
            runs: [old.run, new.run],
        })
    }

    pub fn summary(&self) -> String {
        let lengths = self.comparison.iter().map(|it| it.key.chars().count());
        let width = lengths.max().unwrap_or(0).clamp(38, 100);
        let row = |[key, before, after, change]: [String; 4]| {
            format!("{key:width$} {before:>14} {after:>14} {change:>10}")
        };
        let mut lines = vec![
            format!("before: {}", self.before),
            format!("after:  {}", self.after),
            String::new(),
            row(["", "before", "after", "change"].map(String::from)),
        ];
        lines.extend(self.comparison.iter().map(Figure::cells).map(row));
        if !self.differences.is_empty() {
            lines.extend([String::new(), "What differs".into()]);
        }
        for [key, before, after] in self.differences.iter().map(Difference::cells) {
            lines.push(format!("  {key}: {before} -> {after}"));
        }
        let lines: Vec<String> = lines.iter().map(|line| plain(line)).collect();
        lines.join("\n")
    }
}

impl Figure {
    /// The key, both figures and the change, for people.
    pub fn cells(&self) -> [String; 4] {
        let show = |it: Option<f64>| it.map_or("-".into(), |it| in_unit(&self.unit, it));
        let change = self
            .change
            .map(|change| match (change * 1e4).round() / 1e4 {
                0.0 => "0%".into(),
                less @ ..0.0 => format!("-{}", percent(-less)),
                more => format!("+{}", percent(more)),
            });
        let (before, after) = (show(self.before), show(self.after));
        [
            self.key.clone(),
            before,
            after,
            change.unwrap_or("-".into()),
        ]
    }
}

impl Difference {
    pub fn cells(&self) -> [String; 3] {
        let show = |it: &Option<String>| it.clone().unwrap_or("not set".into());
        [self.key.clone(), show(&self.before), show(&self.after)]
    }
}

type Pair<'a, T> = (&'a str, Option<&'a T>, Option<&'a T>);

/// Every key of either, with what each has for it.
fn pairs<'a, T>(
    old: &'a IndexMap<String, T>,
    new: &'a IndexMap<String, T>,
) -> impl Iterator<Item = Pair<'a, T>> {
    let added = new.keys().filter(|key| !old.contains_key(*key));
    (old.keys().chain(added)).map(|key| (key.as_str(), old.get(key), new.get(key)))
}

const GOODPUT: &str = "sustain.goodput_bps";

impl Subject {
    fn of(saved: Saved) -> Self {
        let mut figures = IndexMap::new();
        let (kind, origin, run) = match saved {
            Saved::Run(run) => {
                let kind = format!("a {}'s run", run.side.role.name());
                let first = run.parts.first().map_or(&run.origin, |it| &it.origin);
                (kind, Some(first.clone()), Some(*run))
            }
            Saved::Search(search) => {
                let unit = match search.search.vary {
                    Variable::Rate => "per_second",
                    Variable::Connections => "count",
                    Variable::Bandwidth => "bps",
                };
                let best = search.search.best.map(|it| (unit, it as f64));
                figures.extend(best.map(|it| ("search.best".into(), it)));
                let achieved = search.search.achieved.map(|it| (unit, it));
                figures.extend(achieved.map(|it| ("search.achieved".into(), it)));
                let kind = format!("a search for {}", search.search.vary.name());
                let run = search.best().map(|trial| trial.result.clone());
                (kind, Some(search.origin), run)
            }
            Saved::Comparison(_) => ("a comparison".into(), None, None),
        };
        figures.extend(run.iter().flat_map(figures_of));
        let mut settings: IndexMap<_, _> = origin.iter().flat_map(settings_of).collect();
        if let Some(run) = &run {
            settings.insert("parts".into(), run.parts.len().max(1).to_string());
            settings.insert("passed".into(), run.passed.to_string());
            if let Some(tls) = &run.side.details.tls {
                let terms = tls.counts.negotiated.iter().map(|it| it.terms.to_string());
                let terms = Vec::from_iter(BTreeSet::from_iter(terms));
                settings.insert("tls.verified".into(), tls.verified.to_string());
                settings.extend(
                    (!terms.is_empty()).then(|| ("tls.negotiated".into(), terms.join(", "))),
                );
            }
        }
        Self {
            kind,
            figures,
            settings,
            run,
        }
    }
}

fn figures_of(run: &Report) -> Vec<(String, (&'static str, f64))> {
    let (side, sustain) = (&run.side, &run.side.sustain);
    let mut figures = Vec::new();
    let mut add = |key: String, unit, value: f64| figures.push((key, (unit, value)));
    let goodput = (!is_unconfirmed(&side.totals.counters)).then_some(sustain.goodput_bps);
    let lost = side.details.udp.and_then(|it| it.lost_share);
    for (key, unit, value) in [
        (GOODPUT, "bps", goodput),
        ("sustain.udp_sent_bps", "bps", sustain.udp_sent_bps),
        (
            "sustain.tls_handshakes_per_second",
            "per_second",
            sustain.tls_handshakes_per_second,
        ),
        ("udp.lost_share", "share", lost),
    ] {
        if let Some(value) = value {
            add(key.into(), unit, value);
        }
    }
    for (name, rate) in [
        ("connections", sustain.connections_per_second),
        ("transactions", sustain.transactions_per_second),
        ("packets_sent", sustain.packets_sent_per_second),
        ("packets_received", sustain.packets_received_per_second),
    ] {
        add(format!("sustain.{name}_per_second"), "per_second", rate);
    }
    for (name, samples) in side.details.sampled() {
        for (percentile, value) in headline(samples) {
            add(format!("latency_us.{name}.{percentile}"), "us", value);
        }
    }
    let totals = &side.totals;
    for (name, count) in totals.counters.named().chain([
        ("connections_open", totals.connections_open),
        ("connections_peak", totals.connections_peak),
    ]) {
        let unit = if name.contains("bytes") {
            "bytes"
        } else {
            "count"
        };
        add(format!("totals.{name}"), unit, count as f64);
    }
    for (table, counts) in [
        ("failures", &side.details.failures),
        ("drops", &side.drops),
        ("http_statuses", &side.details.http_statuses),
    ] {
        for (name, count) in counts {
            add(format!("{table}.{name}"), "count", *count as f64);
        }
    }
    for (way, alerts) in side.details.tls.iter().flat_map(|it| it.counts.alerts()) {
        for (name, count) in alerts {
            add(format!("tls.alerts_{way}.{name}"), "count", *count as f64);
        }
    }
    for (name, request) in &side.details.requests {
        let mut add = |key: &str, unit, value| add(request_key(name, key), unit, value);
        add(
            "transactions_per_second",
            "per_second",
            request.transactions_per_second,
        );
        for (percentile, value) in request.sampled().into_iter().flat_map(headline) {
            add(&format!("latency_us.{percentile}"), "us", value);
        }
        add("transactions", "count", request.transactions as f64);
        add(
            "transactions_unfinished",
            "count",
            request.transactions_unfinished as f64,
        );
        for (status, count) in &request.http_statuses {
            add(&format!("http_statuses.{status}"), "count", *count as f64);
        }
    }
    figures
}

/// The percentiles that are compared.
fn headline(samples: &Percentiles) -> impl Iterator<Item = (&'static str, f64)> {
    let all = spread(samples).into_iter();
    let chosen = all.filter(|it| ["p50", "p99", "max"].contains(&it.0));
    chosen.map(|(name, value)| (name, value as f64))
}

fn settings_of(origin: &Origin) -> Vec<(String, String)> {
    let mut settings = origin.settings();
    let mut add = |key: &str, value: &str| settings.push((key.into(), value.into()));
    for list in ["device", "population"] {
        for table in origin.scenario[list].as_array().into_iter().flatten() {
            add(
                &format!("{list}.{:.200}", table["name"].as_str().unwrap_or_default()),
                "set",
            );
        }
    }
    add("simulated", &origin.simulated.to_string());
    add("versions.freshet", &origin.versions.freshet);
    add("versions.dpdk", &origin.versions.dpdk);
    if let Some(machine) = &origin.machine {
        add("machine.hostname", &machine.hostname);
        add("machine.kernel", &machine.kernel);
        add("machine.cpu", &machine.cpu);
    }
    settings
}
