//! What Linux knows of a network interface in this process's namespace.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;

use freshet_wire::Mac;
use rustix::thread::{CapabilitySet, capabilities};

pub(super) fn has_capability(wanted: CapabilitySet) -> bool {
    capabilities(None).is_ok_and(|sets| sets.effective.contains(wanted))
}

/// The names of all interfaces.
pub(super) fn names() -> Vec<String> {
    let table = std::fs::read_to_string("/proc/self/net/dev").unwrap_or_default();
    let rows = table.lines().filter_map(|row| row.split_once(':'));
    rows.map(|(name, _)| name.trim().to_owned()).collect()
}

pub(super) fn name_of(index: u32) -> Option<String> {
    rustix::net::netdevice::index_to_name(UnixDatagram::unbound().ok()?, index).ok()
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Interface {
    pub index: u32,
    pub is_up: bool,
    pub has_carrier: bool,
    pub mtu: u32,
    /// `None` if it does not carry Ethernet frames.
    pub mac: Option<Mac>,
}

impl Interface {
    pub fn named(name: &str) -> io::Result<Self> {
        // SAFETY: each request writes only the member that is read, and any bytes are valid for it.
        let (index, flags, mtu, address) = unsafe {
            let ask = |request| query(name, request, std::ptr::null_mut());
            (
                ask(libc::SIOCGIFINDEX)?.ifr_ifru.ifru_ifindex,
                i32::from(ask(libc::SIOCGIFFLAGS)?.ifr_ifru.ifru_flags),
                ask(libc::SIOCGIFMTU)?.ifr_ifru.ifru_mtu,
                ask(libc::SIOCGIFHWADDR)?.ifr_ifru.ifru_hwaddr,
            )
        };
        let mac = Mac(std::array::from_fn(|i| address.sa_data[i].to_ne_bytes()[0]));
        Ok(Self {
            index: index as u32,
            is_up: flags & libc::IFF_UP != 0,
            has_carrier: flags & libc::IFF_RUNNING != 0,
            mtu: mtu as u32,
            mac: (address.sa_family == libc::ARPHRD_ETHER).then_some(mac),
        })
    }
}

/// How many queues an interface spreads its received frames over.
pub(super) fn receive_queues(name: &str) -> usize {
    const ETHTOOL_GCHANNELS: u32 = 0x3c;
    // struct ethtool_channels: the command, four maxima, then rx, tx, other and combined counts.
    let mut channels = [ETHTOOL_GCHANNELS, 0, 0, 0, 0, 0, 0, 0, 0];
    // SAFETY: this command writes only to the nine words of `channels`.
    match unsafe { query(name, libc::SIOCETHTOOL, (&raw mut channels).cast()) } {
        Ok(_) => (channels[5] + channels[8]).max(1) as usize,
        Err(_) => 1,
    }
}

/// # Safety
/// `request` writes only to its `ifreq`, or to memory that `data` gives it the right to.
unsafe fn query(
    name: &str,
    request: libc::c_ulong,
    data: *mut libc::c_char,
) -> io::Result<libc::ifreq> {
    if name.len() >= libc::IFNAMSIZ {
        return Err(io::Error::from_raw_os_error(libc::ENODEV));
    }
    let socket = UnixDatagram::unbound()?;
    // SAFETY: an ifreq is plain data, for which zeros are valid.
    let mut ifreq: libc::ifreq = unsafe { std::mem::zeroed() };
    for (slot, byte) in ifreq.ifr_name.iter_mut().zip(name.bytes()) {
        *slot = byte as libc::c_char;
    }
    ifreq.ifr_ifru.ifru_data = data;
    // SAFETY: `ifreq` outlives the call, and the caller answers for the rest.
    match unsafe { libc::ioctl(socket.as_raw_fd(), request, &raw mut ifreq) } {
        0 => Ok(ifreq),
        _ => Err(io::Error::last_os_error()),
    }
}
