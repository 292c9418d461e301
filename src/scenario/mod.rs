//! Flags and TOML into one validated value.

mod addresses;
mod model;

pub use addresses::{Addresses, Endpoints, Ports};
pub use model::*;
