//! What a population's connections say, as it has been validated.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::{Field, Filler, HttpList, Role, Rows, Script};

#[derive(Debug, Clone, PartialEq)]
pub struct Workload {
    pub protocol: Protocol,
    /// With UDP it is not `http`, a `bulk` client sends filler, and each message fits in a datagram. A
    /// script's conversations have their own.
    pub transport: Transport,
    /// The payload of each datagram of a UDP stream, at least [`Workload::STREAM_HEADER`] bytes.
    pub datagram_size: Option<u16>,
    /// Check every received byte of payload.
    pub verify: bool,
    /// Who closes first when a connection's work is done. `None` is whichever side first knows.
    pub close_by: Option<Role>,
    /// Close with a reset instead of a FIN, and take the peer's reset as a close.
    pub close_with_reset: bool,
    /// Never random where bytes are checked.
    pub filler: Filler,
    /// The kinds of transaction that have figures of their own, each with a different name. At most
    /// [`Named::MAX`]. In `http`, either there are none or every final response counts under one.
    pub named: Vec<Named>,
    /// Never with UDP.
    pub tls: Option<Arc<freshet_tls::Settings>>,
}

impl Workload {
    pub const STREAM_HEADER: u16 = 12;

    pub fn uses(&self, transport: Transport) -> bool {
        (self.protocol.script()).map_or(self.transport == transport, |it| it.uses(transport))
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Transport {
    #[default]
    Tcp,
    Udp,
}

/// A script's named transaction, a request of a list, or a server's route.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Named {
    /// From 1 to 64 characters, and no control character.
    pub name: String,
    /// As [`Http::expect_status`].
    pub expect_status: Vec<u16>,
}

impl Named {
    pub const MAX: usize = 250;
}

#[derive(Debug, Clone, PartialEq)]
pub enum Protocol {
    Bulk {
        /// The server sends.
        reverse: bool,
        /// What the sender sends, and what the receiver expects.
        content: Content,
    },
    Rr(Exchange),
    Http(Exchange, Http),
    Script(Arc<Script>),
}

impl Protocol {
    /// The most that a client's connection waits in all, or `None` if only its peer or the run's end
    /// would end it.
    pub fn life(&self) -> Option<Duration> {
        match self {
            Self::Bulk { content, .. } => (*content != Content::Endless).then_some(Duration::ZERO),
            Self::Rr(it) | Self::Http(it, _) => {
                it.requests.map(|count| it.think.saturating_mul(count - 1))
            }
            Self::Script(it) => it.life,
        }
    }

    /// As [`Exchange::timeout`].
    pub fn timeout(&self) -> Option<Duration> {
        match self {
            Self::Bulk { .. } => None,
            Self::Rr(it) | Self::Http(it, _) => it.timeout,
            Self::Script(it) => it.timeout,
        }
    }

    pub fn longest_pause(&self) -> Duration {
        match self {
            Self::Bulk { .. } => Duration::ZERO,
            Self::Rr(it) | Self::Http(it, _) => it.think,
            Self::Script(it) => it.longest_wait,
        }
    }

    pub fn script(&self) -> Option<&Arc<Script>> {
        match self {
            Self::Script(it) => Some(it),
            _ => None,
        }
    }

    pub fn http_list(&self) -> Option<&Arc<HttpList>> {
        match self {
            Self::Http(_, http) => http.list.as_ref(),
            _ => None,
        }
    }

    /// Each variable that this side gives a value.
    pub fn fields(&self) -> impl Iterator<Item = Field> {
        let entries = self.http_list().into_iter().flat_map(|it| &it.entries);
        let listed = entries
            .flat_map(|it| it.templates())
            .flat_map(|it| it.fields());
        listed.chain(self.script().into_iter().flat_map(|it| it.fields()))
    }

    /// Those that its variables come from.
    pub fn rows(&self) -> Option<&Arc<Rows>> {
        (self.script().map(|it| &it.rows)).or(self.http_list().map(|it| &it.rows))
    }

    /// Whether each conversation has its own server port. Its endpoints then span them all.
    pub fn keeps_ports(&self) -> bool {
        self.script().is_some_and(|it| it.keeps_ports())
    }
}

#[derive(Debug, Clone, PartialEq)]
pub enum Content {
    /// The pattern, until the run ends. A receiver takes any amount.
    Endless,
    /// At most [`Content::MAX_BYTES`] of the pattern.
    Bytes(u64),
    File(PathBuf, Arc<Vec<u8>>),
}

impl Content {
    pub const MAX_BYTES: u64 = 1 << 45;
}

/// The shape of a request workload.
#[derive(Debug, Clone, PartialEq)]
pub struct Exchange {
    /// In `rr` the whole request, at least 1 byte. In `http` the body that a client sends.
    pub request_size: Sizes,
    /// In `rr` the whole response, at least 1 byte. In `http` the body that a server sends.
    pub response_size: Sizes,
    /// Transactions on a connection, at least 1. `None` is unlimited.
    pub requests: Option<u32>,
    /// A client's pause between transactions, at most a day.
    pub think: Duration,
    /// A client's transaction that is not over in this time fails its connection. From 1 ms to an
    /// hour.
    pub timeout: Option<Duration>,
}

impl Exchange {
    pub fn sent_by(&self, role: Role) -> &Sizes {
        match role {
            Role::Client => &self.request_size,
            Role::Server => &self.response_size,
        }
    }
}

/// From 1 to [`Sizes::MAX_CHOICES`] pairs of a size, up to [`Sizes::MAX_BYTES`], and a weight
/// of at least 1.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Sizes(pub Vec<(u64, u32)>);

impl Sizes {
    pub const MAX_CHOICES: usize = 32;
    pub const MAX_BYTES: u64 = 1 << 36;

    pub fn fixed(size: u64) -> Self {
        Self(vec![(size, 1)])
    }
}

/// None of these strings holds a control character. Together they are at most
/// [`Http::MAX_HEAD`] bytes.
#[derive(Debug, Clone, PartialEq)]
pub struct Http {
    /// A client's. A token.
    pub method: String,
    /// A client's. It holds no space.
    pub path: String,
    /// Names and values added to what this side sends. Never `Content-Length` or
    /// `Transfer-Encoding`, and `Connection` only as `keep-alive`. A `Host` replaces the client's own.
    pub headers: Vec<(String, String)>,
    /// The statuses that a client takes as a success, rising, each from 200 to 999. Empty is those
    /// under 400.
    pub expect_status: Vec<u16>,
    /// It takes the place of the above and of the sizes, which it has taken in as defaults.
    pub list: Option<Arc<HttpList>>,
}

impl Http {
    pub const MAX_HEAD: usize = 16 << 10;
}
