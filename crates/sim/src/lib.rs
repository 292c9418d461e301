//! The link model, and the engine in virtual time.
#![doc(hidden)]

mod damage;
mod impaired;
mod link;
mod network;
mod options;
mod port;
mod runner;

pub use impaired::{Impaired, MOST_DELAYED, frames_held};
pub use link::{last_crossing, share, stream};
pub use options::{Injection, Options, Tap};
pub use runner::{Audited, run, run_with};
