//! Headers, sequence numbers and checksums.

mod address;

pub use address::{Address, Mac};
