//! scripts/bind-nic, on a made-up sysfs whose NICs' interfaces are veths in a namespace.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;

use crate::harness::{Ended, Host, Lab, eventually};

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/bind-nic");
/// In a PCI domain that no machine has. Their interfaces are `port0` and `port1`.
const NICS: [&str; 2] = ["fffe:3b:00.0", "fffe:3b:00.1"];

struct Machine<'a> {
    lab: &'a Lab,
    host: Host<'a>,
    _peer: Host<'a>,
}

impl<'a> Machine<'a> {
    fn new(lab: &'a Lab) -> Self {
        let (host, _peer) = (lab.host(), lab.host());
        let machine = Self { lab, host, _peer };
        for driver in ["ice", "vfio-pci", "uio_pci_generic", "mlx5_core"] {
            machine.write(&format!("drivers/{driver}/unbind"), "");
        }
        machine.write("drivers_probe", "");
        for (port, nic) in NICS.into_iter().enumerate() {
            let name = format!("port{port}");
            machine.host.connect(&name, &machine._peer, &name);
            machine.write(&format!("devices/{nic}/class"), "0x020000\n");
            machine.write(&format!("devices/{nic}/net/{name}/mtu"), "1500\n");
            machine.write("../../kernel/iommu_groups/40/type", "DMA\n");
            let group = machine.pci(&format!("devices/{nic}/iommu_group"));
            symlink("../../../../kernel/iommu_groups/40", group).unwrap();
            machine.attach(nic, Some("ice"));
        }
        machine
    }

    fn pci(&self, path: &str) -> PathBuf {
        self.lab.path("sys/bus/pci").join(path)
    }

    fn write(&self, path: &str, text: &str) {
        fs::create_dir_all(self.pci(path).parent().unwrap()).unwrap();
        fs::write(self.pci(path), text).unwrap();
    }

    fn read(&self, path: &str) -> String {
        let text = fs::read_to_string(self.pci(path)).unwrap_or_default();
        text.trim().into()
    }

    fn attach(&self, nic: &str, driver: Option<&str>) {
        let link = self.pci(&format!("devices/{nic}/driver"));
        let _ = fs::remove_file(&link);
        if let Some(driver) = driver {
            symlink(format!("../../drivers/{driver}"), link).unwrap();
        }
    }

    fn driver(&self, nic: &str) -> Option<String> {
        let link = fs::read_link(self.pci(&format!("devices/{nic}/driver"))).ok()?;
        Some(link.file_name()?.to_str()?.into())
    }

    /// Plays the kernel's part in one probe, as Documentation/ABI/testing/sysfs-bus-pci has it:
    /// a device that was unbound goes to the driver that overrides, or else to its own.
    fn probe(&self) {
        let asked = || Some(self.read("drivers_probe")).filter(|nic| !nic.is_empty());
        let nic = eventually("a probe", asked);
        self.write("drivers_probe", "");
        if let Some(old) = self.driver(&nic) {
            assert_eq!(self.read(&format!("drivers/{old}/unbind")), nic);
        }
        let wanted = self.read(&format!("devices/{nic}/driver_override"));
        let driver = match wanted.as_str() {
            "" => Some("ice"),
            // As on a device with no legacy interrupt.
            "uio_pci_generic" => None,
            other => Some(other),
        };
        self.attach(&nic, driver);
    }

    /// Runs the script, which must ask for exactly `probes`.
    fn run(&self, arguments: &str, probes: usize) -> Ended {
        let root = self.lab.path("");
        let line = format!(
            "env FRESHET_TEST_ROOT={} {SCRIPT} {arguments}",
            root.display()
        );
        let script = self.host.start(&line);
        (0..probes).for_each(|_| self.probe());
        let ended = script.wait();
        assert_eq!(self.read("drivers_probe"), "");
        ended
    }
}

#[test]
fn idle_nics_are_bound_by_address_or_interface_and_given_back() {
    let Some(lab) = Lab::with_root() else { return };
    let machine = Machine::new(&lab);
    let drivers = || NICS.map(|nic| machine.driver(nic).unwrap());
    machine.run("bind FFFE:3B:00.0 port1", 2).succeeded();
    assert_eq!(drivers(), ["vfio-pci", "vfio-pci"]);
    machine.run("bind fffe:3b:00.0", 0).succeeded();
    machine.run("unbind fffe:3b:00.1", 1).succeeded();
    machine.run("unbind fffe:3b:00.1", 0).succeeded();
    assert_eq!(drivers(), ["vfio-pci", "ice"]);
}

#[test]
fn a_nic_with_an_address_or_a_route_is_refused_unless_forced_and_no_other_is_touched() {
    let Some(lab) = Lab::with_root() else { return };
    let machine = Machine::new(&lab);
    let hops = "nexthop dev lo nexthop dev port1";
    for (kind, what, words) in [
        (
            "address",
            "198.18.0.1/24 dev port1",
            "address 198.18.0.1/24",
        ),
        ("address", "2001:2::1/64 dev port1", "address 2001:2::1/64"),
        (
            "route",
            "198.19.0.0/16 dev port1 table 7",
            "route 198.19.0.0/16",
        ),
        (
            "route",
            "2001:2::/48 via fe80::1 dev port1",
            "route 2001:2::/48",
        ),
        (
            "route",
            &format!("198.19.0.0/16 {hops}"),
            "route 198.19.0.0/16",
        ),
    ] {
        machine.host.set_up(&format!("ip {kind} add {what}"));
        let refused = machine.run("bind port0 port1", 0);
        refused.failed_with(3, &["port1 holds", words, "--force"]);
        machine.host.set_up(&format!("ip {kind} del {what}"));
    }
    machine
        .host
        .set_up("ip address add 198.18.0.1/24 dev port1");
    machine.run("bind --force port1", 1).succeeded();
    assert_eq!(machine.driver(NICS[1]).unwrap(), "vfio-pci");
}

#[test]
fn a_nic_that_is_used_in_another_way_is_refused() {
    let Some(lab) = Lab::with_root() else { return };
    let machine = Machine::new(&lab);
    let refuses = |arguments, words| machine.run(arguments, 0).failed_with(3, &[words]);
    machine.write("../../class/net/port0/upper_bond0", "");
    refuses("bind port0", "port0 carries bond0");
    machine.host.set_up("ip link delete port1");
    refuses("bind port1", "cannot tell");
    fs::remove_dir_all(machine.pci("devices/fffe:3b:00.1/net/port1")).unwrap();
    refuses("bind fffe:3b:00.1", "another network namespace");

    machine.attach(NICS[0], Some("vfio-pci"));
    machine.write("../../../dev/vfio/40", "");
    let _open = fs::File::open(lab.path("dev/vfio/40")).unwrap();
    refuses("unbind fffe:3b:00.0", "has it open");
}

#[test]
fn a_nic_that_the_new_driver_will_not_take_stays_with_the_kernel() {
    let Some(lab) = Lab::with_root() else { return };
    let machine = Machine::new(&lab);
    fs::remove_file(machine.pci("devices/fffe:3b:00.0/iommu_group")).unwrap();
    machine.run("bind port0", 0).failed_with(3, &["IOMMU"]);
    let ended = machine.run("bind --driver uio_pci_generic port0", 2);
    ended.failed_with(3, &["back on ice"]);

    machine.attach(NICS[1], Some("mlx5_core"));
    let ended = machine.run("bind --force port1", 0).succeeded();
    assert!(ended.stdout.contains("stays on mlx5_core"));
}

#[test]
fn bad_arguments_and_other_kinds_of_device_are_refused_even_if_forced() {
    let Some(lab) = Lab::with_root() else { return };
    let machine = Machine::new(&lab);
    machine.write("devices/fffe:5e:00.0/class", "0x010802\n");
    for (arguments, words) in [
        ("bind --force fffe:5e:00.0", "is not a NIC"),
        ("bind port", "there is no PCI device"),
        ("bind ''", "there is no PCI device"),
        ("bind '*'", "there is no PCI device"),
        ("bind --driver ice port0", "DPDK cannot use ice"),
        ("bind port0 --driver", "needs a driver"),
        ("bind -f port0", "unknown option"),
    ] {
        machine.run(arguments, 0).failed_with(2, &[words]);
    }
}
