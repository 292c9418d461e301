//! Plain event counts. Each field's name is its key under `totals` in a result.

use std::ops::{AddAssign, Sub};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

macro_rules! counters {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
        #[derive(Serialize, Deserialize, JsonSchema)]
        #[serde(default)]
        pub struct Counters {
            $($(#[$doc])* pub $name: u64,)*
        }

        impl Counters {
            /// Every counter with its name.
            pub fn named(&self) -> impl Iterator<Item = (&'static str, u64)> {
                [$((stringify!($name), self.$name),)*].into_iter()
            }
        }

        impl AddAssign<&Self> for Counters {
            fn add_assign(&mut self, other: &Self) {
                $(self.$name += other.$name;)*
            }
        }

        impl Sub for &Counters {
            type Output = Counters;

            fn sub(self, earlier: Self) -> Counters {
                Counters { $($name: self.$name.saturating_sub(earlier.$name),)* }
            }
        }
    };
}

counters! {
    /// Attempts: first SYNs sent by a client, or accepted by a server.
    connections_opened,
    connections_established,
    connections_completed,
    connections_failed,
    /// Left open at the end, after waiting for the peer for longer than a healthy one takes.
    connections_overdue,
    transactions,
    /// Requests that were begun and never answered in full.
    transactions_unfinished,
    /// Overdue connections that were waiting for a transaction, and not only for a close.
    transactions_overdue,
    /// Payload that the peer acknowledged.
    bytes_acked,
    /// Payload received in order, each byte once.
    bytes_received,
    /// UDP's. A stream's reports, and the marks of its end, are left out of these counts.
    datagrams_sent,
    /// Each of a stream's counts once.
    datagrams_received,
    /// Of a stream, those that never arrived. Otherwise answers that did not come in time.
    datagrams_lost,
    /// Those of a stream, and awaited answers, that are known to have arrived or to be lost.
    datagrams_accounted,
    /// Of a stream, those that arrived after a later one.
    datagrams_reordered,
    /// Those that arrived again, or when none was awaited.
    datagrams_duplicated,
    /// The payload of `datagrams_sent`. It counts in `bytes_acked` once it is reported or answered.
    datagram_bytes_sent,
    /// Frames that the device took. Counted for a worker, not for a population.
    packets_sent,
    /// Counted for a worker, not for a population.
    packets_received,
    /// Those frames, from their Ethernet headers on, without the FCS.
    packets_received_bytes,
    /// Segments sent again, for any cause.
    retransmits,
    /// Times that fast recovery began.
    fast_retransmits,
    /// Expiries of the retransmission timer.
    timeouts,
    /// Segments released by RFC 3042.
    limited_transmits,
    /// SYNs and SYN-ACKs sent again.
    syn_retransmits,
    /// Tail loss probes (RFC 8985).
    loss_probes,
    /// Recoveries shown to be spurious, and undone.
    recoveries_undone,
    /// Recoveries that went on without a scoreboard because its pool was empty.
    recovery_fallbacks,
    /// Window reductions for an ECN echo.
    ecn_reductions,
    window_probes,
    keepalive_probes,
    /// Segments that arrived above a gap.
    out_of_order_segments,
    /// Segments whose data, or SYN, had all arrived before.
    duplicate_segments,
    /// RFC 5961.
    challenge_acks,
    resets_sent,
    resets_received,
    /// ICMP errors that matched a connection's window.
    icmp_errors,
    /// Connections whose MSS was lowered by path MTU discovery.
    mtu_reductions,
    /// TIME-WAIT entries ended early, for their room or their tuple.
    time_wait_reused,
    /// Frames that arrived on the wrong queue and were passed to their worker.
    packets_handed_off,
    /// TLS handshakes that this side finished, resumed ones too.
    tls_handshakes,
    tls_resumed,
    /// Established connections that ended before their TLS handshake did, for any cause.
    tls_unfinished,
    /// KeyUpdate messages sent (RFC 8446 4.6.3).
    tls_key_updates,
    /// Times that a connection had to wait for a buffer of ciphertext, or for room to begin a handshake.
    tls_buffer_waits,
}

impl Counters {
    /// Connections that have neither completed nor failed.
    pub fn connections_open(&self) -> u64 {
        self.connections_opened
            .saturating_sub(self.connections_completed + self.connections_failed)
    }

    /// Payload acknowledged plus payload received.
    pub fn goodput_bytes(&self) -> u64 {
        self.bytes_acked + self.bytes_received
    }
}
