//! TLS's counts by name, as a result and a record hold them. Scripts depend on every key here.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::AddAssign;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::TlsMeasurements;

/// Whether the counter or the latency of this name is TLS's alone.
pub fn counts_tls(name: &str) -> bool {
    name.starts_with("tls_")
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct TlsCounts {
    /// What the finished handshakes agreed, the commonest first.
    pub negotiated: Vec<Agreement>,
    /// Fatal alerts, by their names in RFC 8446 section 6, or as `alert_N`.
    pub alerts_sent: BTreeMap<String, u64>,
    pub alerts_received: BTreeMap<String, u64>,
}

/// The handshakes that agreed the same.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Agreement {
    #[serde(flatten)]
    pub terms: Terms,
    pub handshakes: u64,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub struct Terms {
    /// `1.3` or `1.2`.
    pub version: String,
    /// IANA's name for the suite.
    pub cipher: String,
    /// Null for a resumed handshake of TLS 1.2.
    pub group: Option<String>,
    /// Null if no protocol was agreed.
    pub alpn: Option<String>,
}

impl TlsCounts {
    pub fn of(measured: &TlsMeasurements) -> Self {
        let negotiated = measured.negotiated.iter().map(|(agreed, count)| Agreement {
            terms: Terms {
                version: agreed.version.into(),
                cipher: agreed.cipher.into(),
                group: agreed.group.map(String::from),
                alpn: agreed.alpn.clone(),
            },
            handshakes: *count,
        });
        let mut counts = Self {
            negotiated: negotiated.collect(),
            alerts_sent: measured.alerts_sent.clone(),
            alerts_received: measured.alerts_received.clone(),
        };
        counts.tidy();
        counts
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// The alerts that were `sent`, and those that were `received`.
    pub fn alerts(&self) -> [(&'static str, &BTreeMap<String, u64>); 2] {
        [
            ("sent", &self.alerts_sent),
            ("received", &self.alerts_received),
        ]
    }

    /// What these running totals have gained.
    pub fn since(mut self, earlier: &Self) -> Self {
        for now in &mut self.negotiated {
            let then = earlier.negotiated.iter().find(|it| it.terms == now.terms);
            now.handshakes = (now.handshakes).saturating_sub(then.map_or(0, |it| it.handshakes));
        }
        for (now, (_, then)) in self.alerts_mut().into_iter().zip(earlier.alerts()) {
            for (name, count) in now {
                *count = count.saturating_sub(then.get(name).copied().unwrap_or(0));
            }
        }
        self.tidy();
        self
    }

    fn alerts_mut(&mut self) -> [&mut BTreeMap<String, u64>; 2] {
        [&mut self.alerts_sent, &mut self.alerts_received]
    }

    /// Leaves each count once and above zero, in an order that does not depend on the workers'.
    fn tidy(&mut self) {
        let mut sums = BTreeMap::<Terms, u64>::new();
        for it in self.negotiated.drain(..).filter(|it| it.handshakes > 0) {
            *sums.entry(it.terms).or_default() += it.handshakes;
        }
        let each = sums.into_iter();
        (self.negotiated).extend(each.map(|(terms, handshakes)| Agreement { terms, handshakes }));
        (self.negotiated).sort_by_key(|it| std::cmp::Reverse(it.handshakes));
        for alerts in self.alerts_mut() {
            alerts.retain(|_, count| *count > 0);
        }
    }
}

impl AddAssign<&Self> for TlsCounts {
    fn add_assign(&mut self, other: &Self) {
        self.negotiated.extend_from_slice(&other.negotiated);
        for (counts, (_, more)) in self.alerts_mut().into_iter().zip(other.alerts()) {
            for (name, count) in more {
                *counts.entry(name.clone()).or_default() += count;
            }
        }
        self.tidy();
    }
}

impl fmt::Display for Terms {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "TLS {} {}", self.version, self.cipher)?;
        let mut rest = self.group.iter().chain(&self.alpn);
        rest.try_for_each(|it| write!(out, " {it}"))
    }
}
