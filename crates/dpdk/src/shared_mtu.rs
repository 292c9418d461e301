//! The MTU of a NIC that DPDK shares with its kernel driver, which is that of the kernel's interface.
//!
//! mlx5 sets it as the port is configured, but only from DPDK 22.11.6, and never sets it back.

use dpdk_sys::fr_port_info;
use freshet_base::error::{Error, Result};
use rustix::thread::CapabilitySet;

use super::interface::{self, Interface, has_capability};
use super::layout::{Driver, Layout};

/// The interface's own MTU, if a port with an MTU of `mtu` has to change it.
pub(super) fn displaced(layout: &Layout, info: &fr_port_info, mtu: u16) -> Result<Option<u16>> {
    let name = interface::name_of(info.interface).filter(|_| layout.driver == Driver::Pci);
    let Some((found, name)) = name.and_then(|it| Some((Interface::named(&it).ok()?, it))) else {
        return Ok(None);
    };
    let may_change = has_capability(CapabilitySet::NET_ADMIN);
    (check(&name, found.mtu as u16, mtu, may_change))
        .map_err(|fault| Error::Machine(format!("{} {fault}", layout.label())))
}

fn check(
    name: &str,
    own: u16,
    wanted: u16,
    may_change: bool,
) -> std::result::Result<Option<u16>, String> {
    match (own == wanted, may_change) {
        (true, _) => Ok(None),
        (false, true) => Ok(Some(own)),
        (false, false) => Err(format!(
            "has the MTU of interface {name}, which is {own}, and the run needs {wanted}: \
             run `ip link set {name} mtu {wanted}`, or give freshet the capability cap_net_admin"
        )),
    }
}

#[cfg(test)]
mod tests;
