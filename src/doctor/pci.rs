//! The machine's PCI NICs.

use super::Host;

const DEVICES: &str = "/sys/bus/pci/devices";
const MELLANOX: u16 = 0x15b3;

/// How DPDK reaches a NIC, or would once it is bound.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Route {
    Vfio,
    Uio,
    /// Through the kernel's own driver, with the module that opens it to DPDK.
    Bifurcated(&'static str),
    /// Through Hyper-V's synthetic NIC, which freshet does not drive.
    Netvsc,
}

#[derive(Debug)]
pub struct Nic {
    pub address: String,
    /// Its vendor's number, and its own.
    pub id: [u16; 2],
    pub driver: Option<String>,
    pub interfaces: Vec<String>,
    pub node: Option<u64>,
    pub iommu_group: Option<String>,
}

impl Nic {
    pub fn all(host: &Host) -> Vec<Self> {
        let is_ethernet = |it: &String| host.text(&file(it, "class")).starts_with("0x0200");
        let addresses = host.names(DEVICES).into_iter().filter(is_ethernet);
        addresses.map(|it| Self::read(host, it)).collect()
    }

    fn read(host: &Host, address: String) -> Self {
        let file = |name: &str| file(&address, name);
        let hex = |name| u16::from_str_radix(host.text(&file(name)).trim_start_matches("0x"), 16);
        // A virtio NIC's interface is one folder further down.
        let inner = host.names(&file("")).into_iter();
        let folders = inner
            .filter(|it| it.starts_with("virtio"))
            .chain([".".into()]);
        let interfaces = folders.flat_map(|folder| host.names(&file(&format!("{folder}/net"))));
        Self {
            id: ["vendor", "device"].map(|name| hex(name).unwrap_or(0)),
            driver: host.link_name(&file("driver")),
            interfaces: interfaces.collect(),
            node: host.number(&file("numa_node")),
            iommu_group: host.link_name(&file("iommu_group")),
            address,
        }
    }

    pub fn route(&self) -> Route {
        match self.driver.as_deref() {
            Some("mlx4_core") => Route::Bifurcated("mlx4_ib"),
            Some("mlx5_core") => Route::Bifurcated("mlx5_ib"),
            Some("mana") => Route::Netvsc,
            _ if self.id[0] == MELLANOX => Route::Bifurcated("mlx5_ib"),
            Some("igb_uio" | "uio_pci_generic") => Route::Uio,
            _ => Route::Vfio,
        }
    }

    /// Whether it is on a driver that DPDK can use.
    pub fn is_bound(&self) -> bool {
        let is_taken = matches!(
            self.driver.as_deref(),
            Some("vfio-pci" | "igb_uio" | "uio_pci_generic")
        );
        match self.route() {
            Route::Bifurcated(_) => self.driver.is_some() && !is_taken,
            Route::Vfio | Route::Uio => is_taken,
            Route::Netvsc => false,
        }
    }

    pub fn file(&self, name: &str) -> String {
        file(&self.address, name)
    }
}

pub fn file(address: &str, name: &str) -> String {
    format!("{DEVICES}/{address}/{name}")
}

/// The addresses of the NICs that are `wanted`.
pub fn addresses(nics: &[Nic], wanted: impl Fn(&Nic) -> bool) -> Vec<&str> {
    let nics = nics.iter().filter(|nic| wanted(nic));
    nics.map(|nic| nic.address.as_str()).collect()
}
