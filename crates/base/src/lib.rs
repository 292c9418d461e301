//! What every other crate stands on: errors, time, the timer wheel, pools, counters and histograms,
//! the CPU's features, and numbers as a person reads them.
//!
//! Nothing here knows of packets or scenarios. Pools and histograms take their memory when they are
//! made or reserved, before a run starts, and never call the allocator after that. A
//! [`timer::Wheel`] is used by calling `arm` and `cancel` as deadlines change, and `expire` in each
//! turn until it gives nothing. The `testing` feature adds what the crates' tests share.
#![doc(hidden)]

pub mod error;
pub mod figures;
pub mod machine;
pub mod pool;
pub mod stats;
#[cfg(any(test, feature = "testing"))]
pub mod testing;
pub mod timer;
