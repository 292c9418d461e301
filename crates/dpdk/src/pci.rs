//! What a PCI device needs of the machine, checked before DPDK is asked.

use std::fs;
use std::path::{Path, PathBuf};

use freshet_base::error::{Error, Result};
use freshet_base::machine::kernel_list;
use freshet_scenario::DeviceKind;
use rustix::fs::{Access, access};
use rustix::process::{Resource, getrlimit};
use rustix::thread::CapabilitySet;

use super::interface::has_capability;

/// A fault, with its cure.
type Verdict = std::result::Result<(), String>;

const USERSPACE_DRIVERS: [&str; 3] = ["vfio-pci", "igb_uio", "uio_pci_generic"];
/// Kernel drivers that DPDK works through, rather than replaces.
const SHARED_DRIVERS: [&str; 2] = ["mlx4_core", "mlx5_core"];

/// What to say of a NIC on the kernel's `mana` driver.
pub const MANA: &str = "is Azure's MANA, which DPDK reaches only through netvsc, and freshet does \
                        not drive that: use af_xdp or af_packet on the synthetic interface";

const VIRTIO: &str = "0x1af4";
const MELLANOX: &str = "0x15b3";
const DEVICES: &str = "/sys/bus/pci/devices";

pub(super) fn check_device(device: &str) -> Result<()> {
    check_device_under(Path::new(DEVICES), device).map_err(Error::Machine)
}

/// One of the files that describe a PCI device.
fn attribute(kind: &DeviceKind, name: &str) -> Option<PathBuf> {
    let DeviceKind::Pci(device) = kind else {
        return None;
    };
    Some(Path::new(DEVICES).join(address_of(device)).join(name))
}

/// The CPUs of a PCI device's NUMA node.
pub fn cpus_near(kind: &DeviceKind) -> Option<Vec<usize>> {
    Some(kernel_list(attribute(kind, "local_cpulist")?)).filter(|cpus| !cpus.is_empty())
}

pub(super) fn is_virtio(kind: &DeviceKind) -> bool {
    let vendor = attribute(kind, "vendor").and_then(|file| fs::read_to_string(file).ok());
    vendor.is_some_and(|vendor| vendor.trim() == VIRTIO)
}

/// Fails unless a NIC can be given `bytes` of memory to read and write.
pub(super) fn check_locked_memory(device: &str, bytes: u64) -> Result<()> {
    let driver = link_name(&Path::new(DEVICES).join(address_of(device)).join("driver"));
    let pins = driver.is_some_and(|it| it == "vfio-pci" || SHARED_DRIVERS.contains(&&*it));
    let is_limited = pins && !has_capability(CapabilitySet::IPC_LOCK);
    match getrlimit(Resource::Memlock).current {
        Some(limit) if is_limited && limit < bytes => Err(Error::Machine(format!(
            "PCI device {} needs {} MiB of locked memory, and the limit is {} MiB: \
             raise `ulimit -l`, or give freshet the capability cap_ipc_lock",
            address_of(device),
            bytes.div_ceil(1 << 20),
            limit >> 20
        ))),
        _ => Ok(()),
    }
}

pub(super) fn check_hugepages(bytes: u64) -> Result<()> {
    check_hugepages_under(Path::new("/sys/kernel/mm/hugepages"), bytes).map_err(Error::Machine)
}

/// Drivers allocate on their NIC's node. Only freshet's own buffers can go elsewhere.
pub(super) fn check_node(kind: &DeviceKind) -> Result<()> {
    let node = attribute(kind, "numa_node").and_then(|file| fs::read_to_string(file).ok());
    let Some(node) = node.and_then(|it| it.trim().parse().ok()) else {
        return Ok(());
    };
    check_node_under(Path::new("/sys/devices/system/node"), node)
        .map_err(|fault| Error::Machine(format!("PCI device {kind} {fault}")))
}

/// Without the driver's arguments.
fn address_of(device: &str) -> &str {
    device.split(',').next().unwrap_or_default()
}

fn check_device_under(devices: &Path, device: &str) -> Verdict {
    let address = address_of(device);
    let folder = devices.join(address);
    let Ok(class) = fs::read_to_string(folder.join("class")) else {
        return Err(format!(
            "there is no PCI device {address}: `freshet doctor` lists the NICs"
        ));
    };
    if !class.starts_with("0x02") {
        return Err(format!(
            "PCI device {address} is not a NIC: `freshet doctor` lists the NICs"
        ));
    }
    let bind = bind_nic("bind", address);
    let vendor = fs::read_to_string(folder.join("vendor")).unwrap_or_default();
    match link_name(&folder.join("driver")).as_deref() {
        Some(driver) if SHARED_DRIVERS.contains(&driver) => check_verbs(address, &folder, driver),
        Some("mana") => Err(format!("PCI device {address} {MANA}")),
        _ if vendor.trim() == MELLANOX => Err(format!(
            "PCI device {address} is a Mellanox NIC, which DPDK uses through its kernel driver: \
             run {}",
            bind_nic("unbind", address)
        )),
        None => Err(format!("PCI device {address} has no driver: run {bind}")),
        Some("vfio-pci") => check_vfio_group(address, &folder),
        Some(driver) if USERSPACE_DRIVERS.contains(&driver) => Ok(()),
        Some(driver) => Err(format!(
            "PCI device {address} belongs to the kernel's {driver} driver: \
             if the machine can spare it, run {bind}; or use af_packet or af_xdp"
        )),
    }
}

/// The command, by the name that it has on this machine.
fn bind_nic(verb: &str, address: &str) -> String {
    match Path::new("/usr/bin/freshet-bind-nic").exists() {
        true => format!("`sudo freshet-bind-nic {verb} {address}`"),
        false => format!("`sudo scripts/bind-nic {verb} {address}`"),
    }
}

/// A bifurcated driver gives DPDK its queues through the kernel's RDMA interface.
fn check_verbs(address: &str, folder: &Path, driver: &str) -> Verdict {
    let Some(verbs) = entries(&folder.join("infiniband_verbs")).next() else {
        return Err(format!(
            "PCI device {address} has no RDMA interface for DPDK to use: \
             run `modprobe -a ib_uverbs {}_ib`",
            driver.trim_end_matches("_core")
        ));
    };
    check_access(address, &format!("/dev/infiniband/{}", name_of(&verbs)))
}

fn check_vfio_group(address: &str, folder: &Path) -> Verdict {
    let group = folder.join("iommu_group");
    // vfio opens a group only if no other device in it can be made to write to memory.
    for member in entries(&group.join("devices")) {
        let driver = link_name(&member.join("driver"));
        let is_harmless = |it: &String| ["vfio-pci", "pci-stub", "pcieport"].contains(&it.as_str());
        let class = fs::read_to_string(member.join("class")).unwrap_or_default();
        if let Some(driver) = driver.filter(|it| !is_harmless(it) && !class.starts_with("0x06")) {
            return Err(format!(
                "PCI device {address} shares its IOMMU group with {}, which the kernel's {driver} \
                 driver has: bind that to vfio-pci too, or move the NIC to another slot",
                name_of(&member)
            ));
        }
    }
    let number = link_name(&group).unwrap_or_default();
    check_access(address, &format!("/dev/vfio/{number}"))?;
    check_access(address, &format!("/dev/vfio/noiommu-{number}"))
}

fn check_access(address: &str, node: &str) -> Verdict {
    match access(node, Access::READ_OK | Access::WRITE_OK) {
        Err(rustix::io::Errno::ACCESS) => Err(format!(
            "no permission to open PCI device {address}: run as root, or get access to {node}"
        )),
        _ => Ok(()),
    }
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.map(|entry| entry.path())
}

fn name_of(path: &Path) -> String {
    let name = path.file_name().unwrap_or_default();
    name.to_string_lossy().into_owned()
}

fn link_name(link: &Path) -> Option<String> {
    Some(name_of(&fs::read_link(link).ok()?))
}

fn check_node_under(nodes: &Path, node: usize) -> Verdict {
    let has_memory = kernel_list(nodes.join("has_memory")).contains(&node);
    if !has_memory || free_hugepage_bytes(&nodes.join(format!("node{node}/hugepages"))) > 0 {
        return Ok(());
    }
    Err(format!(
        "is on NUMA node {node}, which has no free hugepages: \
         `freshet doctor` gives the command that reserves some"
    ))
}

fn free_hugepage_bytes(sizes: &Path) -> u64 {
    let free_bytes = |folder: PathBuf| {
        let name = name_of(&folder);
        let kibibytes = name.strip_prefix("hugepages-")?.strip_suffix("kB")?;
        let pages = |file| {
            fs::read_to_string(folder.join(file))
                .ok()?
                .trim()
                .parse::<u64>()
                .ok()
        };
        // Pages that are promised to another process still count as free.
        let pages = pages("free_hugepages")?.saturating_sub(pages("resv_hugepages").unwrap_or(0));
        Some(kibibytes.parse::<u64>().ok()? * 1024 * pages)
    };
    entries(sizes).filter_map(free_bytes).sum()
}

fn check_hugepages_under(sizes: &Path, bytes: u64) -> Verdict {
    let free = free_hugepage_bytes(sizes);
    if free >= bytes {
        return Ok(());
    }
    let needed = bytes.div_ceil(2 << 20) * 2;
    Err(format!(
        "the run needs {needed} MiB of hugepages and {} MiB are free: \
         add {} to vm.nr_hugepages, with `sysctl`",
        free >> 20,
        (bytes - free).div_ceil(2 << 20),
    ))
}

#[cfg(test)]
mod tests;
