//! What connections say: `bulk`, `rr` and `http`.
//!
//! A [`Script`] is a population's workload made ready to run, and a [`Session`] is one connection's
//! place in it. There is no send buffer: a session can make any unacknowledged byte again.
#![doc(hidden)]

mod bulk;
mod head;
mod host;
mod http;
mod inbound;
mod outbound;
mod payload;
mod requester;
mod responder;
mod script;
mod session;

pub use host::Target;
pub use payload::{Cursor, pattern};
pub use script::Script;
pub use session::{Cue, Ending, Need, Reading, Session, Volley};

#[cfg(test)]
mod http_tests;
#[cfg(test)]
mod tests;
