//! The `freshet` binary on real DPDK devices, against itself and against Linux.

mod bad_input;
mod bind_nic;
mod browser;
mod captures;
mod deploy;
mod faults;
mod harness;
mod http_client;
mod http_server;
mod in_memory;
mod linux_peer;
mod metrics;
mod middleboxes;
mod moving_peers;
mod on_the_wire;
mod overload;
mod pauses;
mod routing;
mod search;
mod shared_memory;
mod sick_peers;
mod sockets;
mod start_at;
mod verdicts;
