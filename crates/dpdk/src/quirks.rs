//! Where single drivers depart from what DPDK's interface suggests. Each is known by its own name.

/// How many of the `wanted` queues it can use.
pub(super) fn usable_queues(driver: &str, wanted: u16) -> u16 {
    match driver {
        // It declares two, which share one context for offloads, and receives only on the first.
        "net_e1000_em" => 1,
        // Before its version 6 it refuses any other number.
        "net_vmxnet3" => 1 << wanted.ilog2(),
        _ => wanted,
    }
}

/// Whether it counts an error for each frame that finds its ring full, though that is sent later.
pub(super) fn counts_full_ring_as_error(driver: &str) -> bool {
    driver == "net_gve"
}

/// Whether it is an Intel virtual function. Unless the host trusts one, that is refused all-multicast
/// and promiscuous mode, and told that it has them.
pub(super) fn may_be_untrusted(driver: &str) -> bool {
    matches!(driver, "net_iavf" | "net_ixgbe_vf" | "net_e1000_igb_vf")
}

/// What to do about a failed probe, by what the driver logged.
pub(super) fn cure(complaint: &str) -> Option<&'static str> {
    let lacks_package = ["ice_load_pkg", "DDP package"].map(|it| complaint.contains(it));
    lacks_package.contains(&true).then_some(
        "An Intel E810 needs the firmware file /lib/firmware/intel/ice/ddp/ice.pkg, \
         and `freshet doctor` says how to get it; ",
    )
}

#[cfg(test)]
mod tests;
