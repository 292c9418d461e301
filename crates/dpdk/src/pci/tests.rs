use super::*;

const ADDRESS: &str = "0000:3b:00.0";
const ETHERNET: (&str, &str) = ("class", "0x020000\n");
const VERBS: (&str, &str) = ("infiniband_verbs/uverbs99/dev", "");

/// Makes the files of a folder in sysfs. One named `driver` is a link.
fn fill(folder: &Path, files: &[(&str, &str)]) {
    for (name, text) in files {
        let file = folder.join(name);
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        match file.ends_with("driver") {
            true => std::os::unix::fs::symlink(format!("../../drivers/{text}"), file).unwrap(),
            false => fs::write(file, text).unwrap(),
        }
    }
}

fn check(files: &[(&str, &str)]) -> Verdict {
    let devices = tempfile::tempdir().unwrap();
    fill(&devices.path().join(ADDRESS), files);
    check_device_under(devices.path(), &format!("{ADDRESS},key=value"))
}

#[track_caller]
fn assert_refused(files: &[(&str, &str)], words: &str) {
    let message = check(files).unwrap_err();
    assert!(message.contains(words), "{message}");
}

#[test]
fn a_nic_that_dpdk_cannot_have_is_refused_with_the_command_that_binds_it() {
    let cure = "bind-nic bind 0000:3b:00.0`";
    assert_refused(&[ETHERNET], cure);
    assert_refused(&[ETHERNET, ("driver", "ixgbe")], cure);
}

#[test]
fn a_nic_is_taken_from_a_userspace_driver_or_through_a_shared_one() {
    assert_eq!(check(&[ETHERNET, ("driver", "igb_uio")]), Ok(()));
    assert_eq!(check(&[ETHERNET, ("driver", "mlx5_core"), VERBS]), Ok(()));
}

#[test]
fn a_mellanox_nic_needs_its_kernel_driver_and_an_rdma_interface() {
    let vendor = ("vendor", "0x15b3\n");
    let on = |driver| [ETHERNET, vendor, ("driver", driver)];
    assert_refused(&on("vfio-pci"), "bind-nic unbind 0000:3b:00.0`");
    assert_refused(&on("mlx5_core"), "modprobe -a ib_uverbs mlx5_ib");
}

#[test]
fn azures_nic_is_refused_with_the_devices_that_work_there() {
    assert_refused(
        &[ETHERNET, ("driver", "mana"), VERBS],
        "use af_xdp or af_packet",
    );
}

#[test]
fn a_neighbour_in_the_iommu_group_must_be_out_of_the_kernels_hands() {
    let neighbour = "iommu_group/devices/0000:3b:00.1/driver";
    let beside = |driver| [ETHERNET, ("driver", "vfio-pci"), (neighbour, driver)];
    assert_refused(&beside("ixgbe"), "IOMMU group with 0000:3b:00.1");
    assert_eq!(check(&beside("vfio-pci")), Ok(()));
    assert_eq!(check(&beside("pcieport")), Ok(()));
}

#[test]
fn a_disk_controller_is_not_offered_for_binding() {
    assert_refused(&[("class", "0x010802\n"), ("driver", "nvme")], "not a NIC");
}

#[test]
fn hugepages_of_every_size_count_unless_they_are_promised() {
    let sizes = tempfile::tempdir().unwrap();
    let files = [
        ("hugepages-2048kB/free_hugepages", "5\n"),
        ("hugepages-2048kB/resv_hugepages", "2\n"),
        ("hugepages-1048576kB/free_hugepages", "1\n"),
    ];
    fill(sizes.path(), &files);
    assert_eq!(check_hugepages_under(sizes.path(), 1030 << 20), Ok(()));
    let message = check_hugepages_under(sizes.path(), 1031 << 20).unwrap_err();
    assert!(message.contains("1032 MiB of hugepages and 1030 MiB are free: add 1 to"));
}

#[test]
fn a_nics_node_needs_hugepages_if_it_has_memory() {
    let nodes = tempfile::tempdir().unwrap();
    let files = [
        ("has_memory", "0-1\n"),
        ("node0/hugepages/hugepages-2048kB/free_hugepages", "9\n"),
        ("node1/hugepages/hugepages-2048kB/free_hugepages", "0\n"),
    ];
    fill(nodes.path(), &files);
    let passes = [0, 1, 2].map(|node| check_node_under(nodes.path(), node).is_ok());
    assert_eq!(passes, [true, false, true]);
}
