//! What a PCI device needs of the machine, checked before DPDK is asked.

use std::fs;
use std::path::Path;

use rustix::fs::{Access, access};

use crate::error::{Error, Result};

/// A fault, with its cure.
type Verdict = std::result::Result<(), String>;

const USERSPACE_DRIVERS: [&str; 3] = ["vfio-pci", "igb_uio", "uio_pci_generic"];
/// Kernel drivers that DPDK works through, rather than replaces.
const SHARED_DRIVERS: [&str; 3] = ["mlx4_core", "mlx5_core", "mana"];

pub(super) fn check_device(device: &str) -> Result<()> {
    check_device_under(Path::new("/sys/bus/pci/devices"), device).map_err(Error::Machine)
}

pub(super) fn check_hugepages(bytes: u64) -> Result<()> {
    check_hugepages_under(Path::new("/sys/kernel/mm/hugepages"), bytes).map_err(Error::Machine)
}

fn check_device_under(devices: &Path, device: &str) -> Verdict {
    let address = device.split(',').next().unwrap_or_default();
    let folder = devices.join(address);
    let Ok(class) = fs::read_to_string(folder.join("class")) else {
        return Err(format!(
            "there is no PCI device {address}: `dpdk-devbind.py --status-dev net` lists the NICs"
        ));
    };
    if !class.starts_with("0x02") {
        return Err(format!(
            "PCI device {address} is not a NIC: `dpdk-devbind.py --status-dev net` lists the NICs"
        ));
    }
    let bind = format!("`modprobe vfio-pci && dpdk-devbind.py --bind=vfio-pci {address}`");
    match link_name(&folder.join("driver")).as_deref() {
        None => Err(format!("PCI device {address} has no driver: run {bind}")),
        Some("vfio-pci") => check_vfio_group(address, &folder),
        Some(driver) if USERSPACE_DRIVERS.contains(&driver) => Ok(()),
        Some(driver) if SHARED_DRIVERS.contains(&driver) => Ok(()),
        Some(driver) => Err(format!(
            "PCI device {address} belongs to the kernel's {driver} driver: \
             if the machine can spare it, run {bind}; or use af_packet or af_xdp"
        )),
    }
}

fn check_vfio_group(address: &str, folder: &Path) -> Verdict {
    let group = link_name(&folder.join("iommu_group")).unwrap_or_default();
    let node = format!("/dev/vfio/{group}");
    match access(&node, Access::READ_OK | Access::WRITE_OK) {
        Err(rustix::io::Errno::ACCESS) => Err(format!(
            "no permission to open PCI device {address}: run as root, or get access to {node}"
        )),
        _ => Ok(()),
    }
}

fn link_name(link: &Path) -> Option<String> {
    Some(fs::read_link(link).ok()?.file_name()?.to_str()?.to_owned())
}

fn check_hugepages_under(sizes: &Path, bytes: u64) -> Verdict {
    let free_bytes = |folder: fs::DirEntry| {
        let name = folder.file_name().into_string().ok()?;
        let kibibytes = name.strip_prefix("hugepages-")?.strip_suffix("kB")?;
        let pages = fs::read_to_string(folder.path().join("free_hugepages")).ok()?;
        Some(kibibytes.parse::<u64>().ok()? * 1024 * pages.trim().parse::<u64>().ok()?)
    };
    let folders = fs::read_dir(sizes).into_iter().flatten().flatten();
    let free: u64 = folders.filter_map(free_bytes).sum();
    if free >= bytes {
        return Ok(());
    }
    let needed = bytes.div_ceil(2 << 20) * 2;
    Err(format!(
        "the run needs {needed} MiB of hugepages and {} MiB are free: \
         reserve more, as with `dpdk-hugepages.py --pagesize 2M --setup {}M`",
        free >> 20,
        (2 * needed).next_power_of_two(),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    const ADDRESS: &str = "0000:3b:00.0";

    fn check_with(class: &str, driver: Option<&str>) -> Verdict {
        let devices = tempfile::tempdir().unwrap();
        let folder = devices.path().join(ADDRESS);
        fs::create_dir(&folder).unwrap();
        fs::write(folder.join("class"), class).unwrap();
        if let Some(driver) = driver {
            let target = format!("../../drivers/{driver}");
            std::os::unix::fs::symlink(target, folder.join("driver")).unwrap();
        }
        check_device_under(devices.path(), &format!("{ADDRESS},key=value"))
    }

    #[test]
    fn a_nic_that_dpdk_cannot_have_is_refused_with_the_command_that_binds_it() {
        for driver in [None, Some("ixgbe")] {
            let message = check_with("0x020000\n", driver).unwrap_err();
            assert!(
                message.contains("--bind=vfio-pci 0000:3b:00.0`"),
                "{message}"
            );
        }
    }

    #[test]
    fn a_nic_is_taken_from_a_userspace_driver_or_through_a_shared_one() {
        assert_eq!(check_with("0x020000\n", Some("igb_uio")), Ok(()));
        assert_eq!(check_with("0x020000\n", Some("mlx5_core")), Ok(()));
    }

    #[test]
    fn a_disk_controller_is_not_offered_for_binding() {
        let message = check_with("0x010802\n", Some("nvme")).unwrap_err();
        assert!(message.contains("not a NIC"), "{message}");
    }

    #[test]
    fn free_hugepages_of_every_size_count() {
        let sizes = tempfile::tempdir().unwrap();
        for (size, free) in [("hugepages-2048kB", "3\n"), ("hugepages-1048576kB", "1\n")] {
            fs::create_dir(sizes.path().join(size)).unwrap();
            fs::write(sizes.path().join(size).join("free_hugepages"), free).unwrap();
        }
        assert_eq!(check_hugepages_under(sizes.path(), 1030 << 20), Ok(()));
        let message = check_hugepages_under(sizes.path(), 1031 << 20).unwrap_err();
        assert!(message.contains("1032 MiB of hugepages and 1030 MiB are free"));
    }
}
