//! freshet, a kernel-bypass TCP traffic generator on DPDK.
//!
//! The product is the `freshet` command. This library exists for that binary, its tests and its
//! benchmarks; none of its items is a stable interface.
#![doc(hidden)]

pub mod cli;
pub mod doctor;
pub mod live;
pub mod watch;
