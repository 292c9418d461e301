//! Hugepages, and the limit on locked memory.

use freshet_base::figures::memory;
use freshet_base::machine::kernel_list;
use rustix::thread::CapabilitySet;

use super::pci::{self, Nic, Route};
use super::{Finding, Host};

const TOPIC: &str = "hugepages";
const MACHINE: &str = "/sys/kernel/mm/hugepages";
const NODES: &str = "/sys/devices/system/node";
const TRANSPARENT: &str = "/sys/kernel/mm/transparent_hugepage/enabled";
/// No run on a NIC fits in less. A run works out its own need, and says so if that is more.
const LEAST: u64 = 32 << 20;
/// The pages of 2 MiB that a cure adds.
const AMPLE_PAGES: u64 = 512;
/// What `af_packet` locks for its rings.
const AMPLE_LOCKED: u64 = 256 << 20;

pub fn hugepages(host: &Host, nics: &[Nic]) -> Vec<Finding> {
    let mut findings = vec![pool(host, MACHINE, "", pci::addresses(nics, |_| true))];
    // A driver allocates on its NIC's node, if that has any memory.
    let with_memory = kernel_list(host.path(&format!("{NODES}/has_memory")));
    for &node in with_memory.iter().filter(|_| with_memory.len() > 1) {
        let near = pci::addresses(nics, |nic| nic.node == Some(node as u64));
        if !near.is_empty() {
            let folder = format!("{NODES}/node{node}/hugepages");
            findings.push(pool(host, &folder, &format!(" on NUMA node {node}"), near));
        }
    }
    if host.text(TRANSPARENT).contains("[never]") {
        let text = "transparent hugepages are off, which slows large connection tables";
        let cure = format!("echo madvise | sudo tee {TRANSPARENT}");
        findings.push(Finding::new(TOPIC, text).cured_by(cure));
    }
    findings
}

fn pool(host: &Host, folder: &str, place: &str, dependants: Vec<&str>) -> Finding {
    let bytes = |file: &str| {
        let of_size = |size: &String| {
            let kibibytes = size.strip_prefix("hugepages-")?.strip_suffix("kB")?;
            let pages = host.number(&format!("{folder}/{size}/{file}"))?;
            Some(kibibytes.parse::<u64>().ok()? * 1024 * pages)
        };
        host.names(folder).iter().filter_map(of_size).sum::<u64>()
    };
    let free = bytes("free_hugepages").saturating_sub(bytes("resv_hugepages"));
    let all = bytes("nr_hugepages");
    let text = match all {
        0 => format!("none are reserved{place}"),
        _ => format!("{} of {} are free{place}", memory(free), memory(all)),
    };
    if free >= LEAST {
        return Finding::new(TOPIC, text);
    }
    let file = format!("{folder}/hugepages-2048kB/nr_hugepages");
    let pages = host.number(&file).unwrap_or(0) + AMPLE_PAGES;
    Finding::new(TOPIC, text + "; only PCI devices use them")
        .cured_by(format!("echo {pages} | sudo tee {file}"))
        .blocking(dependants)
}

pub fn memlock(host: &Host, nics: &[Nic]) -> Finding {
    let finding = |text| Finding::new("memlock", text);
    let limit = host.field("/proc/self/limits", "Max locked memory");
    let limit = limit.and_then(|limit| limit.parse::<u64>().ok());
    let Some(limit) = limit.filter(|_| !host.grants(CapabilitySet::IPC_LOCK)) else {
        return finding("there is no limit for this process".into());
    };
    let text = format!("this process may lock {}", memory(limit));
    if limit >= AMPLE_LOCKED {
        return finding(text);
    }
    let pins_memory = |nic: &Nic| nic.route() != Route::Uio && limit < LEAST;
    finding(text + "; a NIC's buffers are locked, and af_packet's rings shrink to fit")
        .cured_by("sudo prlimit --pid $$ --memlock=unlimited")
        .blocking(pci::addresses(nics, pins_memory))
}
