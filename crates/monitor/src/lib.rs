//! What is seen of a worker while it runs.
#![doc(hidden)]

pub mod capture;
pub mod sampling;
