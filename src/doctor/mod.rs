//! Whether this machine is ready, and what mends it if not. Everything here only reads.

mod access;
mod cpus;
mod drivers;
mod host;
mod memory;
mod nics;
mod pci;

use self::drivers::Drivers;
pub use self::host::Host;
use self::pci::Nic;

/// The kinds of device that need no NIC of their own.
const VIRTUAL: [&str; 8] = [
    "loopback",
    "memif",
    "vhost",
    "virtio",
    "null",
    "af_packet",
    "af_xdp",
    "tap",
];

/// One fact about the machine.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Finding {
    pub topic: &'static str,
    pub text: String,
    /// Commands for a shell. There are none if nothing is wrong.
    pub cure: Vec<String>,
    /// The devices that cannot be used until it is mended. With none, the cure is only advice.
    pub blocks: Vec<String>,
}

impl Finding {
    fn new(topic: &'static str, text: impl Into<String>) -> Self {
        Self {
            topic,
            text: text.into(),
            cure: Vec::new(),
            blocks: Vec::new(),
        }
    }

    fn cured_by(mut self, command: impl Into<String>) -> Self {
        self.cure.push(command.into());
        self
    }

    fn blocking(mut self, devices: impl IntoIterator<Item: ToString>) -> Self {
        self.blocks = devices.into_iter().map(|it| it.to_string()).collect();
        self
    }
}

#[derive(Debug)]
pub struct Diagnosis {
    pub findings: Vec<Finding>,
    /// The kinds of virtual device, and then each NIC's address.
    pub devices: Vec<String>,
}

impl Diagnosis {
    pub fn of(host: &Host) -> Self {
        let (nics, drivers) = (Nic::all(host), Drivers::find(host));
        let all = VIRTUAL.into_iter().chain(pci::addresses(&nics, |_| true));
        let devices: Vec<String> = all.map(String::from).collect();
        let findings = [
            drivers.findings(&devices),
            memory::hugepages(host, &nics),
            vec![nics::iommu(host, &nics)],
            nics::findings(host, &nics, &drivers),
            access::findings(host, &nics),
            vec![memory::memlock(host, &nics)],
            cpus::findings(host),
        ];
        Self {
            findings: findings.concat(),
            devices,
        }
    }

    pub fn is_ready(&self, device: &str) -> bool {
        let mut blocked = self.findings.iter().flat_map(|finding| &finding.blocks);
        self.devices.iter().any(|it| it == device) && !blocked.any(|it| it == device)
    }
}

/// Adds kernel arguments at the next boot, where GRUB is set up as on Debian and Ubuntu.
fn boot_with(arguments: &str, purpose: &str) -> String {
    format!(
        "echo 'GRUB_CMDLINE_LINUX=\"$GRUB_CMDLINE_LINUX {arguments}\"' | \
         sudo tee /etc/default/grub.d/freshet-{purpose}.cfg && sudo update-grub && sudo reboot"
    )
}

#[cfg(test)]
mod tests;
