//! The link model, and the engine in virtual time.

mod damage;
mod impaired;
mod link;
mod port;

pub use impaired::{Impaired, frames_held};
pub use link::{share, stream};
