//! From a device's name to a DPDK port, with an error that names the cure at each step.

use std::path::Path;
use std::time::Instant;

use freshet_base::error::{Error, Result};
use freshet_scenario::DeviceKind;
use rustix::thread::CapabilitySet;

use super::af_packet::{Rings, Sockets};
use super::interface::{self, Interface, has_capability};
use super::layout::{Driver, Layout};
use super::memif::{Memif, Settings};
use super::port::Port;
use super::{Eal, pci, quirks, socket};

/// A port that has not started yet, and what belongs with it.
pub(super) struct Attached {
    pub port: Port,
    pub memif: Option<Memif>,
    pub packet_sockets: Sockets,
}

impl From<Port> for Attached {
    fn from(port: Port) -> Self {
        Self {
            port,
            memif: None,
            packet_sockets: Sockets::default(),
        }
    }
}

impl Layout {
    /// Finds the faults that can be found without starting DPDK.
    pub fn check(&self) -> Result<()> {
        match &self.config.kind {
            DeviceKind::Pci(device) => pci::check_device(device),
            DeviceKind::AfPacket(name) => {
                self.check_interface(name)?;
                self.check_permission(CapabilitySet::NET_RAW, "cap_net_raw,cap_ipc_lock")?;
                self.check_packet_rings()
            }
            DeviceKind::AfXdp(name) => {
                self.check_interface(name)?;
                let needed = CapabilitySet::NET_RAW | CapabilitySet::NET_ADMIN;
                self.check_permission(needed, "cap_net_raw,cap_net_admin,cap_bpf,cap_ipc_lock")?;
                self.check_xdp_queues(name)
            }
            DeviceKind::Tap(_) => self.check_tap(),
            DeviceKind::Memif(path) | DeviceKind::Vhost(path) | DeviceKind::Virtio(path) => {
                socket::check_length(path)
            }
            DeviceKind::Null | DeviceKind::Vdev(_) | DeviceKind::Loopback => Ok(()),
        }
    }

    fn check_interface(&self, name: &str) -> Result<()> {
        let tags = u32::from(self.config.vlan.map_or(0, |it| it.linux_mtu_overhead()));
        let mtu = u32::from(self.config.mtu) + tags;
        let fault = match Interface::named(name) {
            Err(_) => format!(
                "there is no interface {name}: name one of {}",
                interface::names().join(", ")
            ),
            Ok(found) if found.mac.is_none() => {
                format!("interface {name} is not Ethernet: use a NIC, or one end of a veth pair")
            }
            Ok(found) if !found.is_up => {
                format!("interface {name} is down: run `ip link set {name} up`")
            }
            Ok(found) if found.mtu < mtu => format!(
                "interface {name} has an MTU of {}, below {mtu}: \
                 use --mtu {}, or run `ip link set {name} mtu {mtu}`",
                found.mtu,
                found.mtu.saturating_sub(tags)
            ),
            Ok(_) => return Ok(()),
        };
        Err(Error::Machine(fault))
    }

    fn check_permission(&self, needed: CapabilitySet, names: &str) -> Result<()> {
        if has_capability(needed) {
            return Ok(());
        }
        Err(Error::Machine(format!(
            "no permission to open {}: run as root, or give freshet the capabilities {names}",
            self.label()
        )))
    }

    fn check_packet_rings(&self) -> Result<()> {
        if Rings::for_queues(self.config.workers()).slots() > 0 {
            return Ok(());
        }
        Err(Error::Machine(format!(
            "{} may not lock the memory for its rings: \
             raise `ulimit -l`, or give freshet the capability cap_ipc_lock",
            self.label()
        )))
    }

    fn check_xdp_queues(&self, name: &str) -> Result<()> {
        let (queues, workers) = (interface::receive_queues(name), self.config.workers());
        if queues <= workers {
            return Ok(());
        }
        Err(Error::Machine(format!(
            "interface {name} receives on {queues} queues, and af_xdp would see only {workers}: \
             name {queues} cores, or run `ethtool -L {name} combined {workers}`"
        )))
    }

    fn check_tap(&self) -> Result<()> {
        self.check_permission(CapabilitySet::NET_ADMIN, "cap_net_admin")?;
        if Path::new("/dev/net/tun").exists() {
            return Ok(());
        }
        Err(Error::Machine(
            "there is no /dev/net/tun: run `modprobe tun`, or pass it into the container".into(),
        ))
    }

    /// Makes the port. `number` tells the scenario's devices apart.
    pub(super) fn attach(&self, eal: Eal, number: usize) -> Result<Attached> {
        let (workers, config) = (self.config.workers(), &self.config);
        let probe = |driver: &str, arguments: String| {
            self.probe(eal, &format!("net_{driver}_dev{number},{arguments}"))
        };
        let probe_memif = |settings| {
            let (memif, arguments) = Memif::new(settings, self.pool.frame)?;
            let mut attached = probe("memif", arguments)?;
            attached.memif = Some(memif);
            Ok(attached)
        };
        match &config.kind {
            DeviceKind::Pci(device) => self.find_pci(eal, device),
            DeviceKind::AfPacket(name) => {
                let rings = Rings::for_queues(workers).devargs();
                probe("af_packet", format!("iface={name},{rings}"))
            }
            DeviceKind::AfXdp(name) => {
                let queues = interface::receive_queues(name);
                probe("af_xdp", format!("iface={name},queue_count={queues}"))
            }
            DeviceKind::Tap(name) => probe("tap", format!("iface={name}")),
            DeviceKind::Memif(path) => probe_memif(Settings::new(path, config.role, config.mtu)),
            DeviceKind::Vhost(path) => {
                socket::make_way(path)?;
                probe(
                    "vhost",
                    format!("iface={},queues={workers}", path.display()),
                )
            }
            DeviceKind::Virtio(path) => {
                self.await_vhost(path)?;
                probe("virtio_user", virtio_arguments(path, workers))
            }
            DeviceKind::Null => probe("null", "no-rx=1".into()),
            DeviceKind::Vdev(text) if self.driver == Driver::Memif => {
                probe_memif(Settings::parse(text))
            }
            DeviceKind::Vdev(text) => self.probe(eal, text),
            DeviceKind::Loopback => Err(Error::Usage(
                "a loopback device needs another as its peer".into(),
            )),
        }
    }

    fn probe(&self, eal: Eal, devargs: &str) -> Result<Attached> {
        let before = Sockets::find();
        let port = eal.log.attempt(|| Port::probe(eal, devargs));
        let mut attached = Attached::from(port.map_err(|cause| self.failure("open", &cause))?);
        attached.packet_sockets = Sockets::find().without(&before);
        Ok(attached)
    }

    /// The EAL has tried the device as it started. If that failed, a second try logs the reason.
    fn find_pci(&self, eal: Eal, device: &str) -> Result<Attached> {
        match Port::of_device(eal, device) {
            Ok(port) => Ok(port.into()),
            Err(error) if error.raw_os_error().is_some() => self.probe(eal, device),
            Err(taken) => Err(self.failure("open", &taken.to_string())),
        }
    }

    fn await_vhost(&self, path: &Path) -> Result<()> {
        let deadline = Instant::now() + socket::PATIENCE;
        // A character device is the kernel's vhost, which is always there.
        if path.starts_with("/dev") && !path.starts_with("/dev/shm") || socket::is_live(path)? {
            return Ok(());
        }
        eprintln!("waiting for the link on {}", self.label());
        while !socket::is_live(path)? {
            if Instant::now() >= deadline {
                return Err(socket::nobody_listens(path));
            }
            std::thread::sleep(socket::RETRY);
        }
        // The socket is bound just before it listens.
        std::thread::sleep(socket::RETRY);
        Ok(())
    }

    pub(super) fn failure(&self, step: &str, cause: &str) -> Error {
        let cure = match self.config.kind {
            DeviceKind::Vdev(_) => "Check the driver's name and arguments; ",
            DeviceKind::Tap(_) => "Choose a name that no other interface has; ",
            DeviceKind::AfXdp(_) => "Check that no other XDP program is on it, or use af_packet; ",
            DeviceKind::Pci(_) => quirks::cure(cause).unwrap_or(
                "Check that DPDK's driver for it is installed, and that no other process has it; ",
            ),
            _ => "",
        };
        Error::Machine(format!(
            "cannot {step} {}: {cause}. {cure}--eal=--log-level=debug shows DPDK's whole log",
            self.label()
        ))
    }
}

fn virtio_arguments(path: &Path, workers: usize) -> String {
    /// The driver's limit.
    const MAX_QUEUES: usize = 8;
    let (queues, slots) = (workers.min(MAX_QUEUES), Driver::Virtio.descriptors());
    let control_queue = u8::from(queues > 1);
    let path = path.display();
    format!("path={path},queues={queues},cq={control_queue},queue_size={slots}")
}
