//! What a side's TLS agreed and how it failed, in figures and in words.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use freshet_base::stats::{Counters, Failure};
use freshet_scenario::{Population, Role};
use freshet_stats::{TlsCounts, TlsMeasurements};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::side::{Details, Member, Side, count};
use super::summary::Rows;
use crate::figures::{counted, exact, list, rounded};

/// A verdict names so many alerts of each direction.
const COMMONEST: usize = 3;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Tls {
    /// Whether a peer had to show a certificate that `ca_file` vouches for. On a side, whether that
    /// held for every population with TLS.
    pub verified: bool,
    /// The most plaintext in a record that it sent.
    pub record_size: u16,
    #[serde(flatten)]
    pub counts: TlsCounts,
    /// Why the first connection failed with `tls_alert` or `tls_certificate`, or null.
    pub first_failure: Option<String>,
}

impl Tls {
    pub fn of(population: &Population, measured: &TlsMeasurements) -> Option<Self> {
        let settings = population.workload.tls.as_ref()?;
        Some(Self {
            verified: settings.authorities.is_some(),
            record_size: settings.record_size,
            counts: TlsCounts::of(measured),
            first_failure: measured.first_failure.clone(),
        })
    }

    /// Takes in another population's, or another run's.
    pub fn add(all: &mut Option<Self>, more: &Option<Self>) {
        match (all, more) {
            (Some(all), Some(more)) => {
                all.verified &= more.verified;
                all.record_size = all.record_size.max(more.record_size);
                all.counts += &more.counts;
                all.first_failure = all.first_failure.take().or(more.first_failure.clone());
            }
            (all @ None, more) => all.clone_from(more),
            (Some(_), None) => {}
        }
    }
}

fn members(side: &Side) -> impl Iterator<Item = &Member> {
    (side.populations.values()).filter(|it| it.details.tls.is_some())
}

/// A count over the populations that have TLS.
pub fn sum(side: &Side, each: impl Fn(&Member) -> u64) -> u64 {
    members(side).map(each).sum()
}

/// Connections that failed by an alert or over a certificate.
pub fn failed(member: &Member) -> u64 {
    let failures = &member.details.failures;
    count(failures, Failure::TlsAlert) + count(failures, Failure::TlsCertificate)
}

/// Connections whose peer closed, reset or hung in the handshake, with no alert. Those that the end
/// of the run merely cut off are unfinished too, and are not among them.
pub fn abandoned(member: &Member) -> u64 {
    use Failure::{ClosedEarly, KeepaliveTimeout, Reset, ResponseTimeout, Timeout};
    let ends = [
        ClosedEarly,
        Reset,
        ResponseTimeout,
        Timeout,
        KeepaliveTimeout,
    ];
    let ended = ends.map(|it| count(&member.details.failures, it));
    let lost = ended.iter().sum::<u64>() + member.totals.connections_overdue;
    lost.min((member.totals.tls_unfinished).saturating_sub(failed(member)))
}

/// Whether TCP connected, and no handshake ever finished.
pub fn never_finished(side: &Side) -> bool {
    sum(side, |it| it.totals.connections_established) > 0
        && side.totals.counters.tls_handshakes == 0
}

/// The established connections that never finished a handshake, for any cause.
pub fn never_ready(side: &Side) -> u64 {
    sum(side, |it| {
        (it.totals.connections_established).saturating_sub(it.totals.tls_handshakes)
    })
}

/// How many more handshakes were under way after the span of `counters` than before it. The side's
/// counters do not tell if some of its connections have no TLS.
pub fn under_way(side: &Side, counters: &Counters) -> u64 {
    let ended = counters.tls_handshakes + counters.tls_unfinished;
    match side.details.tls.is_some() && members(side).count() == side.populations.len() {
        true => counters.connections_established.saturating_sub(ended),
        false => 0,
    }
}

/// The handshakes of the sustain phase, as in `2.5k TLS handshakes/s`.
pub fn rate(side: &Side) -> Option<String> {
    let rate = side.sustain.tls_handshakes_per_second?;
    Some(format!("{} TLS handshakes/s", rounded(rate)))
}

/// Whether the peers of a side, or of one of its populations, were verified.
fn verification(role: Role, all: bool, some: bool) -> &'static str {
    match (role, all, some) {
        (Role::Client, true, _) => "servers' certificates were checked",
        (Role::Server, true, _) => "clients' certificates were checked",
        (Role::Client, false, false) => "servers were not verified",
        (Role::Server, false, false) => "clients were not verified",
        (_, false, true) => "some populations did not verify their peers",
    }
}

pub fn side_verification(side: &Side, tls: &Tls) -> &'static str {
    let mut each = members(side).flat_map(|it| &it.details.tls);
    verification(side.role, tls.verified, each.any(|it| it.verified))
}

pub fn side_rows(side: &Side) -> Rows<4> {
    let verified = |tls: &Tls| side_verification(side, tls);
    rows(&side.totals.counters, &side.details, verified)
}

pub fn member_rows(role: Role, member: &Member) -> Rows<4> {
    let verified = |tls: &Tls| verification(role, tls.verified, false);
    rows(&member.totals, &member.details, verified)
}

fn rows(
    counters: &Counters,
    details: &Details,
    verified: impl Fn(&Tls) -> &'static str,
) -> Rows<4> {
    let text = |of: &dyn Fn(&Tls) -> String| details.tls.as_ref().map(of).unwrap_or_default();
    let first = |tls: &Tls| tls.first_failure.clone().unwrap_or_default();
    [
        (
            "tls",
            text(&|tls| format!("{}; {}", handshakes(counters), verified(tls))),
        ),
        ("negotiated", text(&|tls| negotiated(&tls.counts))),
        ("tls alerts", text(&|tls| alerts(&tls.counts, usize::MAX))),
        ("tls failure", text(&first)),
    ]
}

fn handshakes(counters: &Counters) -> String {
    let mut text = counted(counters.tls_handshakes, "handshake");
    if counters.tls_resumed > 0 {
        text += &format!(" ({} resumed)", exact(counters.tls_resumed));
    }
    if counters.tls_unfinished > 0 {
        text += &format!(", {} unfinished", exact(counters.tls_unfinished));
    }
    if counters.tls_key_updates > 0 {
        text += &format!(", {}", counted(counters.tls_key_updates, "key update"));
    }
    text
}

pub fn negotiated(counts: &TlsCounts) -> String {
    list((counts.negotiated.iter()).map(|it| (&it.terms, it.handshakes)))
}

/// At most so many, the commonest first.
pub fn commonest(alerts: &BTreeMap<String, u64>, most: usize) -> String {
    let mut each = Vec::from_iter(alerts.iter().map(|(name, count)| (name, *count)));
    each.sort_by_key(|it| Reverse(it.1));
    list(each.into_iter().take(most))
}

fn alerts(counts: &TlsCounts, most: usize) -> String {
    let both = counts.alerts().into_iter().filter(|it| !it.1.is_empty());
    Vec::from_iter(both.map(|(way, alerts)| format!("{way} {}", commonest(alerts, most))))
        .join("; ")
}

/// Sentences on all that went wrong. A server in the same result knows why it sent an alert.
pub fn outcome<'a>(side: &'a Side, server: Option<&'a Side>) -> impl Iterator<Item = String> {
    let sides = || std::iter::once(side).chain(server);
    let failures = sides().filter_map(first_failure);
    (failures.chain(unfinished(side))).chain(sides().filter_map(buffer_waits))
}

fn first_failure(side: &Side) -> Option<String> {
    let tls = side.details.tls.as_ref()?;
    let (role, cause) = (side.role.name(), tls.first_failure.as_ref()?);
    Some(match alerts(&tls.counts, COMMONEST) {
        none if none.is_empty() => format!("The {role}'s first TLS failure: {cause}."),
        alerts => format!("The {role}'s first TLS failure: {cause} (alerts {alerts})."),
    })
}

fn unfinished(side: &Side) -> Option<String> {
    let count = Some(sum(side, abandoned)).filter(|&it| it > 0)?;
    let is_mute = members(side).any(|it| abandoned(it) > 0 && it.totals.tls_handshakes == 0);
    let hint = match side.role {
        _ if !is_mute => "",
        Role::Client => ": it may not speak TLS on that port",
        Role::Server => ": it may not speak TLS, or may only have probed the port",
    };
    Some(format!(
        "On {} the peer closed, reset or hung in the TLS handshake{hint}.",
        counted(count, "connection")
    ))
}

fn buffer_waits(side: &Side) -> Option<String> {
    let waits = Some(side.totals.counters.tls_buffer_waits).filter(|&it| it > 0)?;
    Some(format!(
        "The {} waited {} for its own TLS buffers: raise tls.buffer_size.",
        side.role.name(),
        counted(waits, "time")
    ))
}
