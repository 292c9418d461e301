//! One TCP connection, with no I/O.
//!
//! Events go in through `handle_*`, segments come out of [`Connection::poll_transmit`], and
//! [`Connection::deadline`] says when to call again. There are no buffers: the application says how
//! many bytes it has to send, and reads what arrives at once.
#![doc(hidden)]

mod ack;
mod coarse;
pub mod config;
mod congestion;
mod connection;
mod context;
mod expected;
mod handshake;
mod icmp;
mod input;
mod outgoing;
mod output;
mod reassembly;
mod receive;
mod recovery;
mod rto;
mod timers;
mod volley;

pub use config::Config;
pub use connection::{Connection, Info, State};
pub use context::{Context, Pools, Profile};
pub use input::Verdict;
pub use outgoing::Outgoing;
pub use output::Allowance;
pub use receive::Reader;
pub use recovery::{MAX_ACK_DELAY, Phase};
