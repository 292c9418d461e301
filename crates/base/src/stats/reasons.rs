//! Named reasons for drops, failures and shortfalls, and a count for each.

use std::marker::PhantomData;
use std::ops::{AddAssign, Index, IndexMut};

/// An enum whose variants have names in a result.
pub trait Reason: Copy + 'static {
    const ALL: &'static [Self];

    fn name(self) -> &'static str;
    fn index(self) -> usize;
}

/// A count for each of the `N` variants of `R`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Tally<R, const N: usize>([u64; N], PhantomData<R>);

impl<R: Reason, const N: usize> Tally<R, N> {
    pub fn iter(&self) -> impl Iterator<Item = (R, u64)> {
        R::ALL.iter().copied().zip(self.0)
    }

    pub fn total(&self) -> u64 {
        self.0.iter().sum()
    }

    /// What it has gained since it was `earlier`.
    pub fn since(&self, earlier: &Self) -> Self {
        let gained = |index: usize| self.0[index].saturating_sub(earlier.0[index]);
        Self(std::array::from_fn(gained), PhantomData)
    }
}

impl<R, const N: usize> Default for Tally<R, N> {
    fn default() -> Self {
        Self([0; N], PhantomData)
    }
}

impl<R: Reason, const N: usize> Index<R> for Tally<R, N> {
    type Output = u64;

    fn index(&self, reason: R) -> &u64 {
        &self.0[reason.index()]
    }
}

impl<R: Reason, const N: usize> IndexMut<R> for Tally<R, N> {
    fn index_mut(&mut self, reason: R) -> &mut u64 {
        &mut self.0[reason.index()]
    }
}

impl<R, const N: usize> AddAssign<&Self> for Tally<R, N> {
    fn add_assign(&mut self, other: &Self) {
        for (count, more) in self.0.iter_mut().zip(other.0) {
            *count += more;
        }
    }
}

macro_rules! reasons {
    ($(#[$about:meta])* $reason:ident, $tally:ident {
        $($(#[$doc:meta])* $variant:ident = $name:literal,)*
    }) => {
        $(#[$about])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum $reason {
            $($(#[$doc])* $variant,)*
        }

        impl Reason for $reason {
            const ALL: &'static [Self] = &[$(Self::$variant,)*];

            fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            #[inline]
            fn index(self) -> usize {
                self as usize
            }
        }

        pub type $tally = Tally<$reason, { <$reason as Reason>::ALL.len() }>;
    };
}

reasons! {
    /// Why a frame was discarded.
    DropReason, Drops {
        /// Cut short, or with a header that contradicts itself.
        Malformed = "malformed",
        BadChecksum = "bad_checksum",
        /// For another MAC address, VLAN or IP address.
        NotForUs = "not_for_us",
        /// For one of freshet's addresses, but in another tunnel than that address is, or outside it.
        WrongTunnel = "wrong_tunnel",
        /// A protocol or message that freshet does not speak.
        Unsupported = "unsupported",
        /// An IP fragment.
        Fragment = "fragment",
        /// For no connection and no listener.
        NoConnection = "no_connection",
        /// Outside the receive window, or an ICMP error outside the send window.
        OutOfWindow = "out_of_window",
        /// Acknowledges what was never sent, or lacks a flag that its state requires.
        Unacceptable = "unacceptable",
        /// An old or missing timestamp (RFC 7323).
        Paws = "paws",
        /// ICMP source quench (RFC 6633).
        SourceQuench = "source_quench",
        /// A SYN that found the flow table full of established connections.
        TableFull = "table_full",
        /// Out-of-order data with no room to keep it.
        ReassemblyFull = "reassembly_full",
        /// There was no buffer or queue space to answer it or pass it on.
        NoBuffer = "no_buffer",
        /// Lost by the device on receive: its ring was full or it had no buffer.
        DeviceReceive = "device_receive",
        /// Refused by the device on transmit.
        DeviceTransmit = "device_transmit",
        /// Lost on purpose by the link model.
        ImpairLoss = "impair_loss",
        /// Overflowed the link model's queue.
        ImpairQueue = "impair_queue",
    }
}

impl DropReason {
    /// Whether the frame was no part of the run's traffic, so that nothing was lost with it.
    pub fn is_chatter(self) -> bool {
        matches!(self, Self::NotForUs | Self::Unsupported)
    }
}

impl Drops {
    /// All but the chatter.
    pub fn lost(&self) -> u64 {
        let lost = self.iter().filter(|(reason, _)| !reason.is_chatter());
        lost.map(|(_, count)| count).sum()
    }
}

reasons! {
    /// Why a connection failed.
    Failure, Failures {
        /// The SYN was answered with a reset, or with ICMP port or protocol unreachable.
        Refused = "refused",
        Reset = "reset",
        /// The handshake ran out of retries.
        ConnectTimeout = "connect_timeout",
        /// Data, a FIN or window probes ran out of retries.
        Timeout = "timeout",
        KeepaliveTimeout = "keepalive_timeout",
        /// The peer never closed its side.
        FinWaitTimeout = "fin_wait_timeout",
        /// Timed out after ICMP said so.
        HostUnreachable = "host_unreachable",
        /// Timed out after ICMP said so.
        NetworkUnreachable = "network_unreachable",
        /// A half-open connection gave its room to a newer SYN.
        Displaced = "displaced",
        /// The peer closed in the middle of a message or a transfer.
        ClosedEarly = "closed_early",
        /// The peer's bytes were not the workload's protocol.
        BadMessage = "bad_message",
        /// A received byte was not the one expected.
        CorruptData = "corrupt_data",
        /// A transaction was not over within `--timeout`.
        ResponseTimeout = "response_timeout",
        /// freshet had no room to keep a head that came in parts. It is no fault of the peer's.
        NoBuffer = "no_buffer",
        /// A fatal TLS alert was received, or was called for by anything but a certificate.
        TlsAlert = "tls_alert",
        /// This side did not accept the peer's certificate, or was shown none.
        TlsCertificate = "tls_certificate",
    }
}

reasons! {
    /// What kept a connection from opening, or a request from starting, when it was due.
    Limit, Limits {
        /// The worker had no time to spare.
        Generator = "generator",
        /// The transmit ring or the buffer pool was full.
        Device = "device",
        /// As many connections were open as `--connections`, or the flow table, allows.
        ConnectionCap = "connection_cap",
        /// Every tuple was in use.
        Tuples = "tuples",
    }
}
