//! The IOMMU, and what stands between each NIC and DPDK.

use super::pci::{self, Nic, Route};
use super::{Drivers, Finding, Host, boot_with};

const TOPIC: &str = "NIC";
const NO_IOMMU_MODE: &str = "/sys/module/vfio/parameters/enable_unsafe_noiommu_mode";
const PACKAGED_SCRIPT: &str = "/usr/bin/freshet-bind-nic";
/// Drivers that may share an IOMMU group with a device on vfio-pci.
const HARMLESS: [&str; 3] = ["vfio-pci", "pci-stub", "pcieport"];

pub fn has_iommu(host: &Host) -> bool {
    !host.names("/sys/class/iommu").is_empty()
}

pub fn iommu(host: &Host, nics: &[Nic]) -> Finding {
    let finding = |text: &str| Finding::new("IOMMU", text);
    if has_iommu(host) {
        return finding("on");
    }
    if host.text(NO_IOMMU_MODE) == "Y" {
        return finding("off; vfio-pci works without one, and a NIC may write to any memory");
    }
    let is_guest = host.text("/proc/cpuinfo").contains(" hypervisor");
    let finding = match is_guest {
        true if host.has(NO_IOMMU_MODE) => {
            finding("this virtual machine has none; without one, a NIC may write to any memory")
                .cured_by(format!("echo 1 | sudo tee {NO_IOMMU_MODE}"))
        }
        true => finding(
            "this virtual machine has none, and vfio-pci needs one: give it one, or use uio, \
             with which a NIC may write to any memory",
        )
        .cured_by(script(host, "bind --driver uio_pci_generic NIC")),
        false => finding("off, and vfio-pci needs it: turn on VT-d or AMD-Vi in the firmware too")
            .cured_by(boot_with("intel_iommu=on iommu=pt", "iommu")),
    };
    finding.blocking(pci::addresses(nics, |nic| nic.route() == Route::Vfio))
}

pub fn findings(host: &Host, nics: &[Nic], drivers: &Drivers) -> Vec<Finding> {
    if nics.is_empty() {
        return vec![Finding::new(TOPIC, "there is none on PCI")];
    }
    let claims = drivers.by_pci_id();
    let of_nic = |nic: &Nic| {
        let claim = claims.as_ref().map(|claims| claims.get(&nic.id).copied());
        let unclaimed = (claim == Some(None)).then(|| {
            fault(nic, "no DPDK driver that is installed takes it")
                .cured_by("sudo apt-get install librte-meta-net")
        });
        let binding = binding(host, nic, claim.flatten());
        let package = (claim.flatten() == Some("net_ice")).then(|| ddp_package(host, nic));
        [
            Some(binding),
            unclaimed,
            package.flatten(),
            group(host, nic),
            verbs(host, nic),
        ]
    };
    nics.iter().flat_map(of_nic).flatten().collect()
}

fn fault(nic: &Nic, text: &str) -> Finding {
    Finding::new(TOPIC, format!("{}: {text}", nic.address)).blocking([&nic.address])
}

fn script(host: &Host, arguments: &str) -> String {
    match host.has(PACKAGED_SCRIPT) {
        true => format!("sudo freshet-bind-nic {arguments}"),
        false => format!("sudo scripts/bind-nic {arguments}"),
    }
}

fn binding(host: &Host, nic: &Nic, dpdk_driver: Option<&str>) -> Finding {
    let [vendor, device] = nic.id;
    let mut facts = vec![format!("{vendor:04x}:{device:04x}")];
    facts.extend(dpdk_driver.map(|driver| format!("for DPDK's {driver}")));
    facts.push(match (&nic.driver, nic.interfaces.join(" and ")) {
        (None, _) => "on no driver".into(),
        (Some(driver), names) if names.is_empty() => format!("on {driver}"),
        (Some(driver), names) => format!("on {driver} as {names}"),
    });
    facts.push(match (nic.node, host.text(&nic.file("local_cpulist"))) {
        (Some(node), cpus) => format!("NUMA node {node} with CPUs {cpus}"),
        (None, _) => "no NUMA node".into(),
    });
    let facts = facts.join(", ");
    if nic.is_bound() {
        return Finding::new(TOPIC, format!("{}: {facts}", nic.address));
    }
    if nic.route() == Route::Netvsc {
        return fault(nic, &format!("{facts}; it {}", freshet_dpdk::MANA));
    }
    if nic.route() != Route::Vfio {
        return fault(nic, &format!("{facts}; DPDK needs it on its kernel driver"))
            .cured_by("sudo modprobe mlx5_core")
            .cured_by(script(host, &format!("unbind {}", nic.address)));
    }
    let warning = match carries_routes(host, nic) {
        true => ". It carries this machine's routes, and is bound only once it has none",
        false => "",
    };
    fault(nic, &format!("{facts}; not bound for DPDK{warning}"))
        .cured_by(script(host, &format!("bind {}", nic.address)))
}

fn carries_routes(host: &Host, nic: &Nic) -> bool {
    let has_route = |name: &String| host.field("/proc/net/route", &format!("{name}\t"));
    nic.interfaces.iter().any(|name| has_route(name).is_some())
}

/// vfio opens an IOMMU group only if the kernel drives nothing in it.
fn group(host: &Host, nic: &Nic) -> Option<Finding> {
    let group = (nic.iommu_group.as_ref()).filter(|_| nic.route() == Route::Vfio)?;
    let is_driven = |address: &String| {
        let driver = host.link_name(&pci::file(address, "driver"));
        let is_bridge = host.text(&pci::file(address, "class")).starts_with("0x06");
        *address != nic.address
            && !is_bridge
            && driver.is_some_and(|it| !HARMLESS.contains(&it.as_str()))
    };
    let members = host.names(&format!("/sys/kernel/iommu_groups/{group}/devices"));
    let others: Vec<String> = members.into_iter().filter(is_driven).collect();
    let others = Some(others.join(" ")).filter(|others| !others.is_empty())?;
    let text = format!(
        "its IOMMU group also has {others} on a kernel driver: \
         bind the whole group if it is all NICs, or else move the card to another slot"
    );
    Some(fault(nic, &text).cured_by(script(host, &format!("bind {others}"))))
}

/// The ice driver loads this into the NIC as it probes it. Debian's DPDK cannot read a compressed one.
fn ddp_package(host: &Host, nic: &Nic) -> Option<Finding> {
    const FOLDERS: [&str; 2] = [
        "/lib/firmware/updates/intel/ice/ddp",
        "/lib/firmware/intel/ice/ddp",
    ];
    let find = |suffix: &str| {
        let mut files = FOLDERS
            .iter()
            .map(|folder| format!("{folder}/ice.pkg{suffix}"));
        files.find(|file| host.has(file))
    };
    if find("").is_some() {
        return None;
    }
    let unpack = |(suffix, tool)| {
        let (file, folder) = (find(suffix)?, FOLDERS[0]);
        Some(format!(
            "sudo mkdir -p {folder} && {tool} {file} | sudo tee {folder}/ice.pkg >/dev/null"
        ))
    };
    let text = "DPDK's ice driver needs the firmware file ice.pkg";
    Some(match [(".zst", "zstdcat"), (".xz", "xzcat")].into_iter().find_map(unpack) {
        Some(command) => fault(nic, &format!("{text}, which is compressed here")).cured_by(command),
        None => fault(nic, &format!("{text}, from Debian's non-free-firmware or Ubuntu's linux-firmware"))
            .cured_by("sudo apt-get install firmware-intel-misc || sudo apt-get install firmware-misc-nonfree"),
    })
}

fn verbs(host: &Host, nic: &Nic) -> Option<Finding> {
    let (Route::Bifurcated(module), true) = (nic.route(), nic.is_bound()) else {
        return None;
    };
    host.names(&nic.file("infiniband_verbs"))
        .is_empty()
        .then(|| {
            fault(
                nic,
                "DPDK reaches it through the kernel's verbs, which are not loaded",
            )
            .cured_by(format!("sudo modprobe -a ib_uverbs {module}"))
        })
}
