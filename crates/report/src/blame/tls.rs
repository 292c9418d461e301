//! Limits that TLS set.

use freshet_base::stats::{Counters, Failure};
use freshet_scenario::Role;

use super::{Blame, Evidence};
use crate::figures::{counted, exact, ratio};
use crate::side::Side;
use crate::tls;
use crate::verdict::Cause;

/// The most plaintext in a record, and what TLS 1.3 adds to it: a header, a type and a tag
/// (RFC 8446 5.2). TLS 1.2 adds about as much.
const FULL_RECORD: f64 = 16384.0;
const RECORD_OVERHEAD: f64 = 5.0 + 1.0 + 16.0;
/// About the least that each end sends in a handshake, and what a server's certificate and
/// signature add.
const HELLO: f64 = 250.0;
const CREDENTIALS: f64 = 450.0;
/// What ML-KEM-768 adds each way, by its ciphertext (FIPS 203 table 3).
const POST_QUANTUM: f64 = 1088.0;

/// The bytes that TLS added in the sustain phase to the plaintext that a side sent, and to what it
/// received. Nothing counts them, so this is a low estimate.
pub fn overhead(side: &Side) -> [f64; 2] {
    let Some(own) = &side.details.tls else {
        return [0.0; 2];
    };
    let counters = &side.sustain.counters;
    // The phase is not counted by population, so TLS is taken to have its share of the whole run.
    let share = |of: fn(&Counters) -> u64| {
        let (part, whole) = (
            tls::sum(side, |it| of(&it.totals)),
            of(&side.totals.counters),
        );
        of(counters) as f64 * ratio(part as f64, whole as f64)
    };
    let full = counters.tls_handshakes.saturating_sub(counters.tls_resumed);
    let hybrids = (own.counts.negotiated.iter())
        .filter(|it| (it.terms.group.as_ref()).is_some_and(|it| it.ends_with("MLKEM768")));
    let hybrids: u64 = hybrids.map(|it| it.handshakes).sum();
    let hybrid = ratio(hybrids as f64, side.totals.counters.tls_handshakes as f64);
    let one_way = |plaintext: f64, record: f64, is_servers: bool| {
        let records = (plaintext / record).max(share(|it| it.transactions));
        let certified = if is_servers { full } else { 0 };
        records * RECORD_OVERHEAD
            + counters.tls_handshakes as f64 * (HELLO + hybrid * POST_QUANTUM)
            + certified as f64 * CREDENTIALS
    };
    let (record, is_server) = (own.record_size.max(1).into(), side.role == Role::Server);
    [
        one_way(share(|it| it.bytes_acked), record, is_server),
        one_way(share(|it| it.bytes_received), FULL_RECORD, !is_server),
    ]
}

impl Evidence<'_> {
    /// Failures that no want of speed can cause.
    pub(super) fn tls_failures(&self) -> Option<Blame> {
        let text = match self.mostly_failed_as(&[Failure::TlsCertificate]) {
            Some(refused) => format!(
                "The peer's certificate was refused on {}: check it against tls.ca_file and \
                 tls.server_name.",
                counted(refused, "connection")
            ),
            None => format!(
                "The peer, or the path to it, refused or corrupted TLS on {}.",
                counted(
                    self.mostly_failed_as(&[Failure::TlsAlert, Failure::TlsCertificate])?,
                    "connection"
                )
            ),
        };
        Blame::on(Cause::Peer, text)
    }

    /// A certificate is the first thing that needs large packets.
    pub(super) fn silent_handshakes(&self) -> Option<Blame> {
        tls::never_finished(self.side).then_some(())?;
        let established = tls::sum(self.side, |it| it.totals.connections_established);
        let text = format!(
            "TCP connects ({} established) and no TLS handshake finishes, so suspect the peer, or \
             the MTU of the path.",
            exact(established)
        );
        Blame::on(Cause::Peer, text)
    }

    /// A peer that answers no handshake fills buffers of any size.
    pub(super) fn tls_buffers(&self) -> Option<Blame> {
        let waits = self.sum(|side| side.totals.counters.tls_buffer_waits);
        (waits > 0 && !tls::never_finished(self.side)).then_some(())?;
        let text = "The generator was the limit: its TLS buffers ran out.";
        Blame::on(Cause::Generator, text.into())
    }
}
