//! freshet, a kernel-bypass TCP traffic generator on DPDK.
//!
//! The product is the `freshet` command. This library exists for that binary, its tests and its
//! benchmarks; none of its items is a stable interface.

#[doc(hidden)]
pub mod capture;
#[doc(hidden)]
pub mod cli;
#[doc(hidden)]
pub mod doctor;
#[doc(hidden)]
pub mod dpdk;
#[doc(hidden)]
pub mod engine;
#[doc(hidden)]
pub mod error;
#[doc(hidden)]
pub mod live;
#[doc(hidden)]
pub mod machine;
#[doc(hidden)]
pub mod pool;
#[doc(hidden)]
pub mod report;
#[doc(hidden)]
pub mod sampling;
#[doc(hidden)]
pub mod scenario;
#[doc(hidden)]
pub mod search;
#[doc(hidden)]
pub mod sim;
#[doc(hidden)]
pub mod stats;
#[doc(hidden)]
pub mod tcp;
#[doc(hidden)]
pub mod timer;
#[doc(hidden)]
pub mod watch;
#[doc(hidden)]
pub mod wire;
#[doc(hidden)]
pub mod workload;

mod figures;
mod memory;

#[cfg(test)]
mod testing;
