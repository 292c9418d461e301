//! The `freshet` binary on real DPDK devices, against itself and against Linux.

mod bad_input;
mod harness;
mod in_memory;
mod linux_peer;
mod shared_memory;
