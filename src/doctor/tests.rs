//! Made-up machines. Their files are laid out as the kernel's ABI documents say.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::PathBuf;

use tempfile::TempDir;

use super::*;

const NIC: &str = "0000:3b:00.0";
const DEVICE: &str = "sys/bus/pci/devices/0000:3b:00.0";
const DRIVERS: &str = "usr/lib/dpdk/pmds-23.0";
const PACKAGE: &str = "lib/firmware/intel/ice/ddp/ice.pkg";
const PAGES: &str = "sys/kernel/mm/hugepages/hugepages-2048kB";

struct Machine(TempDir);

impl Machine {
    /// Root's view of a server whose Intel E810 is on vfio-pci, with nothing left to mend.
    fn ready() -> Self {
        let machine = Self(tempfile::tempdir().unwrap());
        let eal = "7f00-7f01 r-xp 00000000 fe:00 12 /usr/lib/librte_eal.so.23.0";
        let ice =
            r#"PMD_INFO_STRING= {"name": "net_ice", "pci_ids": [[32902, 5522, 65535, 65535]]}"#;
        for (path, text) in [
            ("proc/self/maps", eal),
            (
                "proc/self/status",
                "Name:\tfreshet\nCapEff:\t000001ffffffffff",
            ),
            (
                "proc/self/limits",
                "Max locked memory  8388608  8388608  bytes",
            ),
            (
                &format!("{DRIVERS}/librte_net_ice.so.23"),
                &format!("ELF\0{ice}\0"),
            ),
            (&format!("{PAGES}/nr_hugepages"), "512"),
            (&format!("{PAGES}/free_hugepages"), "500"),
            (&format!("{DEVICE}/class"), "0x020000"),
            (&format!("{DEVICE}/vendor"), "0x8086"),
            (&format!("{DEVICE}/device"), "0x1592"),
            (&format!("{DEVICE}/numa_node"), "1"),
            (&format!("{DEVICE}/local_cpulist"), "8-15"),
            ("sys/bus/pci/devices/0000:5e:00.0/class", "0x010802"),
            ("sys/class/iommu/dmar0", ""),
            (&format!("sys/kernel/iommu_groups/40/devices/{NIC}"), ""),
            ("sys/devices/system/cpu/online", "0-15"),
            ("sys/devices/system/cpu/isolated", "12-15"),
            (PACKAGE, ""),
            ("dev/vfio/40", ""),
            ("dev/net/tun", ""),
        ] {
            machine.write(path, text);
        }
        for name in
            "mempool_ring net_memif net_virtio net_null net_af_packet net_af_xdp net_tap".split(' ')
        {
            machine.write(&format!("{DRIVERS}/librte_{name}.so.23"), "");
        }
        machine.link(&format!("{DEVICE}/iommu_group"), "../iommu_groups/40");
        machine.link("proc/self/exe", "/opt/my tools/freshet");
        machine.bind("vfio-pci");
        machine
    }

    fn place(&self, path: &str) -> PathBuf {
        let path = self.0.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        path
    }

    fn write(&self, path: &str, text: &str) {
        fs::write(self.place(path), format!("{text}\n")).unwrap();
    }

    fn link(&self, path: &str, target: &str) {
        let _ = fs::remove_file(self.place(path));
        symlink(target, self.place(path)).unwrap();
    }

    fn remove(&self, path: &str) {
        fs::remove_file(self.place(path)).unwrap();
    }

    fn bind(&self, driver: &str) {
        self.link(&format!("{DEVICE}/driver"), &format!("../drivers/{driver}"));
    }

    fn examine(&self) -> Diagnosis {
        Diagnosis::of(&Host::at(self.0.path()))
    }

    /// The cures hold these words, in order, and exactly these devices are not ready.
    #[track_caller]
    fn needs(&self, cures: &[&str], unready: &[&str]) {
        let seen = self.examine();
        let commands: Vec<_> = seen.findings.iter().flat_map(|it| &it.cure).collect();
        assert_eq!(commands.len(), cures.len(), "{commands:#?}");
        for (command, cure) in commands.into_iter().zip(cures) {
            assert!(command.contains(cure), "no `{cure}` in `{command}`");
            let mut shell = std::process::Command::new("bash");
            let parsed = shell.args(["-n", "-c", command]).status().unwrap();
            assert!(parsed.success(), "{command}");
        }
        let found: Vec<_> = (seen.devices.iter())
            .filter(|it| !seen.is_ready(it))
            .collect();
        assert_eq!(found, unready);
    }

    #[track_caller]
    fn says(&self, words: &str) {
        let findings = self.examine().findings;
        let is_said = findings.iter().any(|it| it.text.contains(words));
        assert!(is_said, "no `{words}` in {findings:#?}");
    }
}

#[test]
fn a_ready_machine_needs_nothing_and_lists_only_its_nics() {
    let machine = Machine::ready();
    machine.needs(&[], &[]);
    machine.says("8086:1592, for DPDK's net_ice, on vfio-pci, NUMA node 1 with CPUs 8-15");
    machine.says("1000 MiB of 1 GiB are free");
    assert_eq!(machine.examine().devices[VIRTUAL.len()..], [NIC]);
}

#[test]
fn a_machine_that_shows_nothing_can_still_run_devices_in_memory() {
    let seen = Machine(tempfile::tempdir().unwrap()).examine();
    assert!(seen.is_ready("loopback") && seen.is_ready("memif"));
    assert!(!seen.is_ready(NIC) && !seen.is_ready("tap"));
}

#[test]
fn a_missing_driver_names_its_package() {
    let machine = Machine::ready();
    machine.remove(&format!("{DRIVERS}/librte_net_af_xdp.so.23"));
    machine.remove(&format!("{DRIVERS}/librte_net_ice.so.23"));
    machine.needs(
        &["librte-net-af-xdp23", "librte-meta-net"],
        &["af_xdp", NIC],
    );
    machine.remove(&format!("{DRIVERS}/librte_mempool_ring.so.23"));
    assert!(!machine.examine().is_ready("loopback"));
}

#[test]
fn a_nic_is_matched_against_what_dpdks_own_drivers_say_of_themselves() {
    let mut query = std::process::Command::new("pkg-config");
    let libdir = query.args(["--variable=libdir", "libdpdk"]).output();
    let libdir = String::from_utf8(libdir.unwrap().stdout).unwrap();
    let machine = Machine::ready();
    // From the PCI ID repository: Intel's 82574L, 82599ES and X710.
    for (device, driver) in [("0x10d3", "e1000"), ("0x10fb", "ixgbe"), ("0x1572", "i40e")] {
        machine.write(&format!("{DEVICE}/device"), device);
        machine.needs(&["librte-meta-net"], &[NIC]);
        let file = format!("librte_net_{driver}.so");
        let installed = format!("{}/{file}", libdir.trim());
        machine.link(&format!("{DRIVERS}/{file}"), &installed);
        machine.says(&format!("for DPDK's net_{driver}"));
    }
}

#[test]
fn hugepages_are_added_to_those_in_use_and_wanted_on_the_nics_node() {
    let machine = Machine::ready();
    let on_node = "sys/devices/system/node/node1/hugepages/hugepages-2048kB/nr_hugepages";
    machine.write(on_node, "0");
    let for_node = format!("echo 512 | sudo tee /{on_node}");
    machine.write("sys/devices/system/node/has_memory", "0,2");
    machine.needs(&[], &[]);
    machine.write("sys/devices/system/node/has_memory", "0-1");
    machine.needs(&[&for_node], &[NIC]);
    machine.write(&format!("{PAGES}/resv_hugepages"), "499");
    let for_machine = format!("echo 1024 | sudo tee /{PAGES}/nr_hugepages");
    machine.needs(&[&for_machine, &for_node], &[NIC]);
}

#[test]
fn a_nic_on_its_kernel_driver_gets_the_command_that_binds_it() {
    let machine = Machine::ready();
    machine.bind("ice");
    machine.write(&format!("{DEVICE}/net/eth1/mtu"), "1500");
    machine.write("proc/net/route", "Iface\tDestination\neth10\t00000000");
    machine.needs(&["sudo scripts/bind-nic bind 0000:3b:00.0"], &[NIC]);
    machine.says("on ice as eth1, NUMA node 1 with CPUs 8-15; not bound");
    assert!(!format!("{:?}", machine.examine()).contains("routes"));

    machine.write("usr/bin/freshet-bind-nic", "");
    machine.write("proc/net/route", "Iface\tDestination\neth1\t00000000");
    machine.needs(&["sudo freshet-bind-nic bind 0000:3b:00.0"], &[NIC]);
    machine.says("It carries this machine's routes");
}

#[test]
fn a_kernel_driver_in_the_same_iommu_group_blocks_the_nic_but_a_bridge_does_not() {
    let machine = Machine::ready();
    for (address, driver) in [("0000:3a:00.0", "pcieport"), ("0000:3b:00.1", "ice")] {
        machine.write(&format!("sys/kernel/iommu_groups/40/devices/{address}"), "");
        machine.link(&format!("sys/bus/pci/devices/{address}/driver"), driver);
    }
    machine.needs(&["bind 0000:3b:00.1"], &[NIC]);
}

#[test]
fn the_cure_for_no_iommu_depends_on_the_kind_of_machine() {
    const MODE: &str = "sys/module/vfio/parameters/enable_unsafe_noiommu_mode";
    let machine = Machine::ready();
    machine.remove("sys/class/iommu/dmar0");
    machine.write("dev/vfio/noiommu-40", "");
    machine.needs(&["intel_iommu=on"], &[NIC]);
    machine.write("proc/cpuinfo", "flags\t\t: fpu hypervisor avx2");
    machine.needs(&["--driver uio_pci_generic"], &[NIC]);
    machine.write(MODE, "N");
    machine.needs(&[MODE], &[NIC]);
    machine.write(MODE, "Y");
    machine.needs(&[], &[]);
}

#[test]
fn a_bifurcated_nic_needs_verbs_and_neither_binding_nor_an_iommu() {
    let machine = Machine::ready();
    machine.bind("mlx5_core");
    machine.remove("sys/class/iommu/dmar0");
    machine.needs(&["intel_iommu=on", "modprobe -a ib_uverbs mlx5_ib"], &[NIC]);
    machine.write(&format!("{DEVICE}/infiniband_verbs/uverbs0"), "");
    machine.write("dev/infiniband/uverbs0", "");
    machine.needs(&["intel_iommu=on"], &[]);
}

#[test]
fn an_e810_needs_its_ddp_package_uncompressed() {
    let machine = Machine::ready();
    machine.remove(PACKAGE);
    machine.needs(&["firmware-misc-nonfree"], &[NIC]);
    machine.write(&format!("{PACKAGE}.zst"), "");
    machine.needs(&["zstdcat /lib/firmware/intel/ice/ddp/ice.pkg.zst"], &[NIC]);
    machine.write("lib/firmware/updates/intel/ice/ddp/ice.pkg", "");
    machine.needs(&[], &[]);
}

#[test]
fn azures_nic_is_not_offered() {
    let machine = Machine::ready();
    machine.bind("mana");
    machine.needs(&[], &[NIC]);
    machine.says("use af_xdp or af_packet");
}

#[test]
fn a_mellanox_nic_on_vfio_is_sent_back_to_its_kernel_driver() {
    let machine = Machine::ready();
    machine.write(&format!("{DEVICE}/vendor"), "0x15b3");
    let cures = ["mlx5_core", "unbind 0000:3b:00.0", "librte-meta-net"];
    machine.needs(&cures, &[NIC]);
}

#[test]
fn an_ordinary_user_needs_capabilities_and_locked_memory() {
    let machine = Machine::ready();
    machine.write("proc/self/status", "CapEff:\t0000000000000000");
    let setcap = "cap_ipc_lock,cap_bpf+ep '/opt/my tools/freshet'";
    machine.needs(
        &[setcap, "--memlock=unlimited"],
        &["af_packet", "af_xdp", "tap", NIC],
    );
    // CAP_NET_RAW is bit 13.
    machine.write("proc/self/status", "CapEff:\t0000000000002000");
    machine.write(
        "proc/self/limits",
        "Max locked memory  unlimited  unlimited  bytes",
    );
    machine.needs(&[setcap], &["af_xdp", "tap"]);
    machine.bind("uio_pci_generic");
    machine.needs(&[setcap, "freshet' doctor"], &["af_xdp", "tap", NIC]);
}

#[test]
fn a_vfio_node_that_is_closed_to_this_user_is_named() {
    let machine = Machine::ready();
    for (path, mode) in [(".", 0o755), ("dev/net/tun", 0o666), ("dev/vfio/40", 0)] {
        fs::set_permissions(machine.place(path), fs::Permissions::from_mode(mode)).unwrap();
    }
    let as_nobody = || {
        // This changes one thread, and fails harmlessly for a user who is not root.
        let _ = rustix::thread::set_thread_uid(rustix::thread::Uid::from_raw(65534));
        machine.needs(&["sudo chown \"$USER\" /dev/vfio/40"], &[NIC]);
    };
    std::thread::scope(|scope| scope.spawn(as_nobody).join().unwrap());
}

#[test]
fn what_only_slows_a_run_is_advice() {
    let machine = Machine::ready();
    machine.write(
        "sys/kernel/mm/transparent_hugepage/enabled",
        "always madvise [never]",
    );
    machine.write("sys/devices/system/cpu/isolated", "");
    machine.write(
        "sys/devices/system/cpu/cpufreq/policy3/scaling_governor",
        "powersave",
    );
    machine.needs(&["echo madvise", "isolcpus=8-15 ", "echo performance"], &[]);
    machine.write("sys/devices/system/cpu/online", "0-1");
    machine.needs(&["echo madvise", "isolcpus=1 ", "echo performance"], &[]);
}
