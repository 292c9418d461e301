//! A port's settings, from what the scenario asks and what the device can do.

use std::io;

use dpdk_sys::{fr_port_config, fr_port_info};
use freshet_base::error::{Error, Result};
use freshet_engine::Steering;
use freshet_scenario::{DeviceKind, Role};
use freshet_wire::{Mac, Vlan};

use super::af_packet::Sockets;
use super::filters::{self, Filters};
use super::interface::Interface;
use super::layout::{Driver, Layout};
use super::offloads::Offloads;
use super::port::{Port, Started};
use super::{quirks, rss, text_of};

pub(super) fn port_config(layout: &Layout, info: &fr_port_info) -> Result<fr_port_config> {
    let queues = usable_queues(layout, info);
    let mtu = match layout.driver {
        // These declare a limit of 1500, and carry whatever their buffers hold.
        Driver::AfPacket | Driver::Memif => 1500,
        _ => layout.config.mtu.max(1500.min(info.max_mtu)),
    };
    if mtu > info.max_mtu {
        return Err(Error::Machine(format!(
            "{} cannot carry an MTU of {mtu}: use --mtu {} or less",
            layout.label(),
            info.max_mtu
        )));
    }
    // Some NICs leave room for only one tag.
    let has_qinq = layout.config.vlan.is_some_and(Vlan::is_qinq);
    let second_tag = Vlan::TAG_LEN * u16::from(layout.driver == Driver::Pci && has_qinq);
    let mtu = (mtu + second_tag).min(info.max_mtu);
    let offered = Offloads::from_bits_retain(info.offloads);
    let offloads = match layout.driver {
        Driver::Pci => Offloads::choose(&layout.config, offered, queues),
        // What virtual devices offer is done in software, or like tap's RSS not at all.
        _ if layout.window_pool.is_some() => Offloads::CHAINS,
        _ => Offloads::empty(),
    };
    let descriptors = (layout.config.nic.descriptors).unwrap_or(layout.driver.descriptors());
    Ok(fr_port_config {
        queues,
        mtu,
        rx_descriptors: descriptors,
        tx_descriptors: descriptors,
        offloads: offloads.bits(),
    })
}

fn usable_queues(layout: &Layout, info: &fr_port_info) -> u16 {
    let workers = u16::try_from(layout.config.workers()).unwrap_or(u16::MAX);
    quirks::usable_queues(&text_of(&info.driver), workers.min(info.max_queues).max(1))
}

/// Settings that only a running port takes.
pub(super) fn adjust(
    layout: &Layout,
    info: &fr_port_info,
    started: &Started,
    sockets: &Sockets,
) -> io::Result<Filters> {
    match (&layout.config.kind, layout.driver) {
        (DeviceKind::AfPacket(name), _) => {
            sockets.open_filters(Interface::named(name)?.index, layout.config.has_host_macs)
        }
        (_, Driver::Tap) => started.port.set_mtu(layout.config.mtu)?,
        (_, Driver::Pci) => return filters::open(&layout.config, &text_of(&info.driver), started),
        (_, Driver::AfXdp | Driver::Other) if layout.config.has_host_macs => {
            drop(started.port.accept_all())
        }
        // ND needs it. A device that refuses either has no filter, or still serves IPv4.
        (_, Driver::Other) => drop(started.port.accept_multicast()),
        _ => {}
    }
    Ok(Filters::default())
}

/// A NIC that cannot say whether it has pause frames is taken to have none.
pub(super) fn switch_pause(layout: &Layout, port: &Port) -> io::Result<()> {
    match layout.config.nic.pause_frames {
        Some(is_on) if is_on || port.pause().is_ok() => port.switch_pause(is_on),
        _ => Ok(()),
    }
}

pub(super) fn choose_mac(layout: &Layout, port: &Port) -> io::Result<Mac> {
    let mut mac = port.mac()?;
    if layout.driver == Driver::Tap {
        // The driver gives the kernel's end the same address.
        mac.0[5] ^= 1;
    } else if layout.driver == Driver::Rings || mac == Mac::default() {
        let end = u8::from(layout.config.role == Role::Server);
        mac = Mac([2, 0, 0, 0, 0, 1 + end]);
    }
    Ok(mac)
}

pub(super) fn choose_steering(layout: &Layout, started: &Started) -> Steering {
    let (workers, queues) = (layout.config.workers(), started.queues());
    if queues < workers {
        Steering::Software
    } else if workers == 1 || layout.driver.is_queue_to_queue() {
        Steering::QueueToQueue
    } else if started.offloads().contains(Offloads::RSS) && !layout.config.has_tunnels {
        // In a tunnel the NIC hashes an outer port, which the peer chooses.
        rss::read_steering(&started.port, queues)
    } else {
        Steering::Software
    }
}
