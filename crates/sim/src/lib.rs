//! The link model, and the production engine in virtual time.
//!
//! [`run`] is the one call: it makes a client's and a server's workers, joins them by the modelled
//! link, moves the clock from one event to the next, and returns the outcome. Tests call
//! [`run_with`], whose [`Tap`] sees and changes the frames on the wire. [`Impaired`] puts the same
//! model in front of a real device, for `--impair`.
#![doc(hidden)]

mod card;
mod damage;
mod impaired;
mod link;
mod network;
mod options;
mod port;
mod runner;

pub use card::Card;
pub use impaired::{Impaired, MOST_DELAYED, frames_held};
pub use link::{last_crossing, share, stream};
pub use options::{Injection, Options, Tap};
pub use runner::{Audited, run, run_with};
