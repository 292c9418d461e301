//! The work that a device does in software's place.

use dpdk_sys as sys;
use freshet_scenario::DeviceConfig;

bitflags::bitflags! {
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub(super) struct Offloads: u32 {
        const RX_CHECKSUM = sys::FR_OFFLOAD_RX_CHECKSUM;
        const TX_CHECKSUM = sys::FR_OFFLOAD_TX_CHECKSUM;
        const TSO = sys::FR_OFFLOAD_TSO;
        const FAST_FREE = sys::FR_OFFLOAD_FAST_FREE;
        const RSS = sys::FR_OFFLOAD_RSS;
        const CHAINS = sys::FR_OFFLOAD_CHAINS;
        const IP_CHECKSUM = sys::FR_OFFLOAD_IP_CHECKSUM;
        const VLAN_FILTER = sys::FR_OFFLOAD_VLAN_FILTER;
    }
}

impl Offloads {
    /// Of those that a NIC with `queues` queues in use has `offered`.
    pub fn choose(config: &DeviceConfig, offered: Self, queues: u16) -> Self {
        let (mut wanted, nic) = (Self::empty(), &config.nic);
        wanted.set(Self::RX_CHECKSUM, nic.rx_checksum);
        wanted.set(Self::TX_CHECKSUM, nic.tx_checksum);
        wanted.set(Self::RSS, nic.rss && queues > 1);
        // NICs differ in which of two tags they filter by.
        wanted.set(
            Self::VLAN_FILTER,
            config.vlan.is_some_and(|it| !it.is_qinq()),
        );
        let for_tso = Self::TSO | Self::TX_CHECKSUM | Self::CHAINS;
        if nic.tso && offered.contains(for_tso) {
            wanted |= for_tso | Self::IP_CHECKSUM;
        } else {
            // Fast free would put chained mbufs back as they are, and all into one pool.
            wanted.set(Self::FAST_FREE, nic.fast_free);
        }
        wanted & offered
    }

    /// Those that have a switch, by its name.
    pub fn names(self) -> Vec<&'static str> {
        let all = [
            (Self::RX_CHECKSUM, "rx_checksum"),
            (Self::TX_CHECKSUM, "tx_checksum"),
            (Self::TSO, "tso"),
            (Self::FAST_FREE, "fast_free"),
            (Self::RSS, "rss"),
        ];
        let on = all.into_iter().filter(|it| self.contains(it.0));
        on.map(|(_, name)| name).collect()
    }
}

#[cfg(test)]
mod tests;
