//! How a device was set up for a run, and what it counted itself.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Serialize;

/// One device of a live run. Its fields' names are keys of the result.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, JsonSchema)]
pub struct DeviceSummary {
    pub name: String,
    pub dev: String,
    /// DPDK's name for it.
    pub driver: String,
    pub cores: Vec<usize>,
    pub queues: usize,
    pub steering: &'static str,
    /// A PCI device's.
    pub nic: Option<NicSummary>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, JsonSchema)]
pub struct NicSummary {
    pub numa_node: Option<u32>,
    pub link_bps: Option<u64>,
    pub rx_descriptors: u16,
    pub tx_descriptors: u16,
    pub promiscuous: bool,
    /// Null if the driver does not say.
    pub pause_frames: Option<PauseFrames>,
    /// The device keys of those that were on.
    pub offloads: Vec<&'static str>,
    pub offloaded: Offloaded,
    /// The driver's counters of drops and errors that rose in the run, by its own names.
    pub counters: BTreeMap<String, u64>,
}

/// IEEE 802.3x flow control.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, JsonSchema)]
pub struct PauseFrames {
    /// The NIC stops sending when its peer asks.
    pub rx: bool,
    /// The NIC asks its peer to stop.
    pub tx: bool,
}

/// Packets on the wire that each offload dealt with.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, JsonSchema)]
pub struct Offloaded {
    pub rx_checksum: u64,
    pub tx_checksum: u64,
    pub tso: u64,
}
