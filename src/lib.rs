//! freshet, a kernel-bypass TCP traffic generator on DPDK.
//!
//! The product is the `freshet` command. This library exists for that binary, its tests and its
//! benchmarks; none of its items is a stable interface.
//!
//! [`cli::main`] reads the scenario and starts a [`watch`] on it, runs it in the simulator or
//! [`live`] on DPDK's devices, and writes the report. [`control`] changes its load meanwhile.
//! [`doctor`] only reads the machine.
#![doc(hidden)]

pub mod cli;
pub mod control;
pub mod doctor;
mod http;
pub mod live;
pub mod watch;
