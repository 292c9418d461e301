//! What this process may open.

use rustix::thread::CapabilitySet;

use super::nics::has_iommu;
use super::pci::{self, Nic, Route};
use super::{Finding, Host};

const TOPIC: &str = "permissions";
const TUN: &str = "/dev/net/tun";

pub fn findings(host: &Host, nics: &[Nic]) -> Vec<Finding> {
    let nodes = nics.iter().filter(|nic| nic.is_bound());
    let faults = [
        capabilities(host, nics),
        physical_memory(host, nics),
        tun(host),
    ];
    let mut findings: Vec<Finding> = faults.into_iter().flatten().collect();
    findings.extend(nodes.filter_map(|nic| device_node(host, nic)));
    if findings.is_empty() {
        findings.push(Finding::new(TOPIC, "this process may open every device"));
    }
    findings
}

fn capabilities(host: &Host, nics: &[Nic]) -> Option<Finding> {
    let mut raw = pci::addresses(nics, |nic| matches!(nic.route(), Route::Bifurcated(_)));
    raw.extend(["af_packet", "af_xdp"]);
    let needs = [
        (CapabilitySet::NET_RAW, "cap_net_raw", raw),
        (
            CapabilitySet::NET_ADMIN,
            "cap_net_admin",
            vec!["af_xdp", "tap"],
        ),
        (CapabilitySet::IPC_LOCK, "cap_ipc_lock", vec!["af_xdp"]),
        (CapabilitySet::BPF, "cap_bpf", vec!["af_xdp"]),
    ];
    let lacking = || needs.iter().filter(|need| !host.grants(need.0));
    let names: Vec<&str> = lacking().map(|need| need.1).collect();
    let all: Vec<&str> = needs.iter().map(|need| need.1).collect();
    (!names.is_empty()).then(|| {
        // `--eal` loads any library, so the capabilities go to whoever can run the file.
        let text = format!(
            "this process lacks {}: run it with sudo, or grant them to all who can run it",
            names.join(", ")
        );
        Finding::new(TOPIC, text)
            .cured_by(format!(
                "sudo setcap {}+ep {}",
                all.join(","),
                host.program()
            ))
            .blocking(lacking().flat_map(|need| &need.2))
    })
}

/// With no IOMMU to translate for it, DPDK reads physical addresses from /proc/self/pagemap.
fn physical_memory(host: &Host, nics: &[Nic]) -> Option<Finding> {
    let is_physical = |nic: &Nic| match nic.route() {
        Route::Uio => true,
        Route::Vfio => nic.is_bound() && !has_iommu(host),
        Route::Bifurcated(_) | Route::Netvsc => false,
    };
    let nics = pci::addresses(nics, is_physical);
    (!nics.is_empty() && !host.grants(CapabilitySet::SYS_ADMIN)).then(|| {
        Finding::new(TOPIC, "only root may use a NIC without an IOMMU")
            .cured_by(format!("sudo {} doctor", host.program()))
            .blocking(nics)
    })
}

fn tun(host: &Host) -> Option<Finding> {
    let finding = match host.has(TUN) {
        true => closed(host, TUN)?,
        false => Finding::new(TOPIC, format!("there is no {TUN}")).cured_by("sudo modprobe tun"),
    };
    Some(finding.blocking(["tap"]))
}

fn device_node(host: &Host, nic: &Nic) -> Option<Finding> {
    let node = match nic.route() {
        Route::Vfio if has_iommu(host) => format!("/dev/vfio/{}", nic.iommu_group.as_ref()?),
        Route::Vfio => format!("/dev/vfio/noiommu-{}", nic.iommu_group.as_ref()?),
        Route::Uio => format!("/dev/{}", host.names(&nic.file("uio")).first()?),
        Route::Netvsc => return None,
        Route::Bifurcated(_) => {
            let verbs = host.names(&nic.file("infiniband_verbs"));
            format!("/dev/infiniband/{}", verbs.first()?)
        }
    };
    let finding = match host.has(&node) {
        true => closed(host, &node)?,
        false => Finding::new(
            TOPIC,
            format!("there is no {node}: in a container, pass it in"),
        )
        .cured_by("sudo udevadm trigger --action=add"),
    };
    Some(finding.blocking([&nic.address]))
}

fn closed(host: &Host, node: &str) -> Option<Finding> {
    (!host.may_open(node)).then(|| {
        Finding::new(TOPIC, format!("this user may not open {node}"))
            .cured_by(format!("sudo chown \"$USER\" {node}"))
    })
}
