//! Device names and lists of CPUs.

use std::fmt;
use std::path::PathBuf;

use super::{Parsed, Source, quote, suggest};
use crate::DeviceKind;

pub const MAX_WORKERS: usize = 128;
/// The size of the kernel's `cpu_set_t`.
const CPUS: usize = 1024;

const FORMS: [&str; 8] = [
    "af_packet:IFACE",
    "af_xdp:IFACE",
    "tap:NAME",
    "memif:SOCKET",
    "vhost:SOCKET",
    "virtio:SOCKET",
    "null",
    "loopback",
];

pub fn device(text: &str, source: &Source) -> Parsed<DeviceKind> {
    if text.contains(char::is_control) {
        return Err(format!("{} holds a control character", quote(text)));
    }
    let (scheme, rest) = text.split_once(':').unwrap_or((text, ""));
    Ok(match (scheme.to_ascii_lowercase().as_str(), rest) {
        ("null", "") => DeviceKind::Null,
        ("loopback", "") => DeviceKind::Loopback,
        ("af_packet", name) => DeviceKind::AfPacket(interface(name)?),
        ("af_xdp", name) => DeviceKind::AfXdp(interface(name)?),
        ("tap", name) => DeviceKind::Tap(interface(name)?),
        ("memif", path) => DeviceKind::Memif(socket(path, source)?),
        ("vhost", path) => DeviceKind::Vhost(socket(path, source)?),
        ("virtio", path) => DeviceKind::Virtio(socket(path, source)?),
        _ if text.starts_with("net_") => DeviceKind::Vdev(text.into()),
        _ => DeviceKind::Pci(pci(text).ok_or_else(|| {
            format!(
                "{} is not a device: {}, a PCI address such as 0000:3b:00.0, \
                 and DPDK's own net_xxx0,key=value",
                quote(text),
                suggest(text, &FORMS)
            )
        })?),
    })
}

/// The address in full and in lower case, with any driver arguments as they were.
fn pci(text: &str) -> Option<String> {
    let (address, arguments) = text.split_at(text.find(',').unwrap_or(text.len()));
    let hex = |part: &str| u32::from_str_radix(part, 16).ok();
    let (slot, function) = address.split_once('.')?;
    let parts: Vec<u32> = slot.split(':').map(hex).collect::<Option<_>>()?;
    let (domain, bus, device) = match parts[..] {
        [bus, device] => (0, bus, device),
        [domain, bus, device] => (domain, bus, device),
        _ => return None,
    };
    let function = hex(function).filter(|&function| function < 8 && bus < 256 && device < 32)?;
    Some(format!(
        "{domain:04x}:{bus:02x}:{device:02x}.{function}{arguments}"
    ))
}

fn interface(name: &str) -> Parsed<String> {
    match (1..16).contains(&name.len()) && !name.contains([',', '=', '/', ' ']) {
        true => Ok(name.into()),
        false => Err(format!(
            "{} is not an interface's name: `ip link` lists them",
            quote(name)
        )),
    }
}

fn socket(path: &str, source: &Source) -> Parsed<PathBuf> {
    // DPDK splits a device's arguments at these.
    match !path.is_empty() && !path.contains([',', '=']) {
        true => Ok(source.locate(path)),
        false => Err(format!(
            "{} is not a socket's path: give one with no comma or equals sign",
            quote(path)
        )),
    }
}

/// CPUs and ranges of them, as in `2-5,8`.
pub fn cores(text: &str) -> Parsed<Vec<usize>> {
    let mut cores = Vec::new();
    for item in text.split(',') {
        let (first, last) = item.split_once('-').unwrap_or((item, item));
        let range = match (first.trim().parse::<usize>(), last.trim().parse()) {
            (Ok(first), Ok(last @ ..CPUS)) if first <= last => first..=last,
            _ => {
                let form = format!("a list of CPUs below {CPUS}, such as 2-5,8");
                return Err(format!("{} is not {form}", quote(text)));
            }
        };
        for core in range {
            if cores.contains(&core) {
                return Err(format!(
                    "CPU {core} is named twice: each worker needs its own"
                ));
            }
            cores.push(core);
        }
    }
    match cores.len() {
        ..=MAX_WORKERS => Ok(cores),
        _ => Err(format!("a device may have at most {MAX_WORKERS} workers")),
    }
}

impl fmt::Display for DeviceKind {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Pci(text) | Self::Vdev(text) => out.write_str(text),
            Self::AfPacket(name) => write!(out, "af_packet:{name}"),
            Self::AfXdp(name) => write!(out, "af_xdp:{name}"),
            Self::Tap(name) => write!(out, "tap:{name}"),
            Self::Memif(path) => write!(out, "memif:{}", path.display()),
            Self::Vhost(path) => write!(out, "vhost:{}", path.display()),
            Self::Virtio(path) => write!(out, "virtio:{}", path.display()),
            Self::Null => out.write_str("null"),
            Self::Loopback => out.write_str("loopback"),
        }
    }
}
