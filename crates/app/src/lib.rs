//! What connections say: `bulk`, `rr`, `http` and scripts.
//!
//! A [`Workload`] is what a population's connections have in common, and a [`Session`] is one
//! connection's [`Application`]. The engine makes these calls:
//!
//! 1. [`Session::new`], when the connection opens, and [`Session::begin`] if its workload asks.
//! 2. [`Session::on_data`] for what TCP has received in order.
//! 3. [`Session::poll`] after every event. The session writes to its [`Socket`], or closes it.
//! 4. [`Payload::fill`], for each segment that TCP then sends, or sends again.
//! 5. [`Session::on_close`], and [`Socket::release`] once nothing more can be sent.
//!
//! A UDP flow has a [`DatagramApplication`] instead. With TLS, these calls go through [`Tls`].
//!
//! There is no send buffer. What is unacknowledged is a [`SendQueue`] of extents, each of which says
//! how to make its bytes again.
#![doc(hidden)]

mod application;
mod bulk;
mod catalog;
mod datagrams;
mod head;
mod host;
mod http;
mod inbound;
mod message;
mod parser;
mod payload;
mod player;
mod recent_heads;
mod requester;
mod responder;
mod send_queue;
mod session;
mod side_tables;
mod socket;
mod tls;
mod variables;
mod workload;

pub use application::{Application, Conditions, Context, Ending, LONGEST_PIECE, Need, Outcome};
pub use bulk::Bulk;
pub use datagrams::{
    DatagramApplication, DatagramExchange, Next, Outlet, StreamReceiver, StreamSender,
};
pub use host::Target;
pub use message::{PatternRun, copy_bytes, pattern};
pub use payload::Payload;
pub use player::{DatagramPlayer, Player};
pub use requester::Requester;
pub use responder::Responder;
pub use send_queue::{ExtentPool, SendQueue};
pub use session::Session;
pub use side_tables::{Needs, SideTables};
pub use socket::Socket;
pub use tls::{Layers, Quota, Room as TlsRoom, Tls, Wait};
pub use variables::Numbering;
pub use workload::{Part, Workload};

#[cfg(test)]
mod tests;
