//! What TLS handshakes agreed, and how they and their records failed.

use std::collections::BTreeMap;
use std::ops::AddAssign;

/// What a handshake agreed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Negotiated {
    /// `1.3` or `1.2`.
    pub version: &'static str,
    pub cipher: &'static str,
    /// A resumed handshake of TLS 1.2 has none.
    pub group: Option<&'static str>,
    /// One of this side's own.
    pub alpn: Option<String>,
}

/// Of a whole run.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct TlsMeasurements {
    /// Each with its count. Together they are `tls_handshakes`.
    pub negotiated: Vec<(Negotiated, u64)>,
    /// Fatal alerts, by their names in RFC 8446 section 6, or as `alert_N`.
    pub alerts_sent: BTreeMap<String, u64>,
    pub alerts_received: BTreeMap<String, u64>,
    /// Why the first connection failed with `tls_alert` or `tls_certificate`, as a clause in lower case
    /// with no full stop. It has no control character and no secret.
    pub first_failure: Option<String>,
    /// Why the key log lacks some lines.
    pub keylog_error: Option<String>,
}

impl TlsMeasurements {
    pub fn count(&mut self, agreed: Negotiated, count: u64) {
        match self.negotiated.iter_mut().find(|it| it.0 == agreed) {
            Some(known) => known.1 += count,
            None => self.negotiated.push((agreed, count)),
        }
    }
}

impl AddAssign<&Self> for TlsMeasurements {
    fn add_assign(&mut self, other: &Self) {
        for (agreed, count) in &other.negotiated {
            self.count(agreed.clone(), *count);
        }
        for (counts, more) in [
            (&mut self.alerts_sent, &other.alerts_sent),
            (&mut self.alerts_received, &other.alerts_received),
        ] {
            for (name, count) in more {
                *counts.entry(name.clone()).or_default() += count;
            }
        }
        for (first, other) in [
            (&mut self.first_failure, &other.first_failure),
            (&mut self.keylog_error, &other.keylog_error),
        ] {
            *first = first.take().or_else(|| other.clone());
        }
    }
}
