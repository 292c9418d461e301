//! DPDK's version, and the drivers that its EAL would load.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::{Finding, Host};

const TOPIC: &str = "DPDK";
/// What each driver's file says of itself, in JSON, for `dpdk-pmdinfo.py`.
const INFO: &[u8] = b"PMD_INFO_STRING=";
/// The drivers that are not linked in, and the device that needs each, unless all do.
const NEEDED: [(&str, Option<&str>); 7] = [
    ("mempool_ring", None),
    ("net_memif", Some("memif")),
    ("net_virtio", Some("virtio")),
    ("net_null", Some("null")),
    ("net_af_packet", Some("af_packet")),
    ("net_af_xdp", Some("af_xdp")),
    ("net_tap", Some("tap")),
];

#[derive(Default)]
pub struct Drivers {
    /// `None` if this DPDK keeps its drivers in none of the usual places.
    folder: Option<String>,
    /// The major version of its libraries, with which Debian's package names end.
    abi: String,
    /// By name, such as `net_ice`.
    files: BTreeMap<String, PathBuf>,
}

impl Drivers {
    /// Looks beside the EAL's library, which this process has loaded.
    pub fn find(host: &Host) -> Self {
        let maps = host.text("/proc/self/maps");
        let mut paths = maps
            .lines()
            .filter_map(|line| Some(&line[line.find('/')?..]));
        let Some((libdir, version)) = paths.find_map(|it| it.split_once("/librte_eal.so.")) else {
            return Self::default();
        };
        let places = [format!("dpdk/pmds-{version}"), "dpdk-pmds".into()];
        let mut places = places.iter().map(|place| format!("{libdir}/{place}"));
        let folder = places.find(|folder| host.has(folder));
        let files = folder.iter().flat_map(|folder| {
            host.names(folder).into_iter().filter_map(move |file| {
                let (name, _) = file.strip_prefix("librte_")?.split_once(".so")?;
                Some((name.into(), host.path(folder).join(&file)))
            })
        });
        Self {
            files: files.collect(),
            abi: version.split('.').next().unwrap_or_default().into(),
            folder,
        }
    }

    pub fn findings(&self, devices: &[String]) -> Vec<Finding> {
        let version = concat!("built for ", env!("FRESHET_DPDK_VERSION"));
        let Some(folder) = &self.folder else {
            let text = format!("{version}; its drivers are in no usual place, so are not checked");
            return vec![Finding::new(TOPIC, text)];
        };
        let count = self.nets().count();
        let found = Finding::new(TOPIC, format!("{version}; {count} net drivers in {folder}"));
        let missing = NEEDED.iter().filter(|it| !self.files.contains_key(it.0));
        let missing = missing.map(|&(name, user)| {
            let package = format!("librte-{}{}", name.replace('_', "-"), self.abi);
            Finding::new(TOPIC, format!("the driver {name} is missing"))
                .cured_by(format!("sudo apt-get install {package}"))
                .blocking((devices.iter()).filter(|it| user.is_none_or(|user| user == *it)))
        });
        [found].into_iter().chain(missing).collect()
    }

    /// The driver for each vendor and device that has one, unless the drivers were not found.
    pub fn by_pci_id(&self) -> Option<BTreeMap<[u16; 2], &str>> {
        self.folder.as_ref()?;
        let claims = self.nets().flat_map(|(name, file)| {
            let ids = pci_ids(&std::fs::read(file).unwrap_or_default());
            ids.into_iter().map(move |id| (id, name.as_str()))
        });
        Some(claims.collect())
    }

    fn nets(&self) -> impl Iterator<Item = (&String, &PathBuf)> {
        self.files.iter().filter(|it| it.0.starts_with("net_"))
    }
}

fn pci_ids(library: &[u8]) -> Vec<[u16; 2]> {
    #[derive(serde::Deserialize)]
    struct Info {
        /// Vendor, device, and the subsystem's two.
        pci_ids: Vec<[u16; 4]>,
    }
    let infos = memchr::memmem::find_iter(library, INFO).filter_map(|at| {
        let json = library[at + INFO.len()..].split(|&byte| byte == 0).next()?;
        serde_json::from_slice::<Info>(json).ok()
    });
    let ids = infos.flat_map(|info| info.pci_ids);
    ids.map(|[vendor, device, ..]| [vendor, device]).collect()
}
