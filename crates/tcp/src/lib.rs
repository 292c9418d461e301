//! One TCP connection, with no I/O.
//!
//! [`Connection::connect`] or [`Connection::accept`] makes one, and [`Connection::prepare`] follows.
//! Each event then takes the same steps:
//!
//! 1. [`Connection::handle_segment`], [`Connection::handle_timeout`] or [`Connection::handle_icmp`].
//!    A segment that it [predicts](Connection::predict) may go to [`Connection::handle_predicted`],
//!    and any other may be offered to [`Connection::handle_transition`] first.
//! 2. The application calls [`Connection::write`] or [`Connection::close`], if it has cause to.
//! 3. [`Connection::transmit`], for as long as there is more. [`Connection::output`] says whether there
//!    is any, and whether a call with fewer choices will do.
//! 4. [`Connection::deadline`] says when to come back, and [`Progress::Paced`] may name a finer time.
//!
//! Once it [is finished](Connection::is_finished), [`Connection::release`] returns what it borrowed.
//! There are no buffers: the application says how many bytes it has to send, and reads what arrives
//! at once.
#![doc(hidden)]

mod ack;
mod coarse;
pub mod config;
mod congestion;
mod connection;
mod context;
mod delivery;
mod extra;
mod handshake;
mod icmp;
mod input;
mod layered;
mod linux;
mod outgoing;
mod output;
mod pacing;
mod ranges;
mod reassembly;
mod receive;
mod recovery;
mod rto;
mod timers;

pub use config::Config;
pub use connection::{Connection, Info, State};
pub use context::{Context, Pools, Profile, Room};
pub use input::{Input, Predicted, Verdict};
pub use layered::Carried;
pub use outgoing::Outgoing;
pub use output::{Allowance, Lone, Output, Progress, Sink};
pub use reassembly::Held;
pub use recovery::{MAX_ACK_DELAY, Phase};
