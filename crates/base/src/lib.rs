//! What every other crate stands on.
#![doc(hidden)]

pub mod error;
pub mod figures;
pub mod machine;
pub mod pool;
pub mod stats;
#[cfg(any(test, feature = "testing"))]
pub mod testing;
pub mod timer;
