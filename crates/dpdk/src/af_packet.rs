//! The kernel's side of an af_packet device: the size of its rings, and their losses.

use std::collections::BTreeSet;
use std::os::fd::RawFd;

use rustix::param::page_size;
use rustix::process::{Resource, getrlimit};
use rustix::thread::CapabilitySet;

use super::interface::has_capability;

/// A slot holds Linux's largest super-frame, of 65,329 bytes, after its own 66-byte header. The
/// driver copies a slot into one mbuf unchecked, so it can be little larger.
const SLOT: usize = 65408;

/// The driver takes slots to lie back to back, so a block is whole slots and whole pages. Those have
/// 4, 16 or 64 KiB on arm64.
fn slots_in_block(page: usize) -> usize {
    page >> SLOT.trailing_zeros()
}

/// The driver makes a receive ring and a transmit ring of one size for each queue, and locks them
/// in memory.
#[derive(Debug, Clone, Copy)]
pub(super) struct Rings {
    queues: usize,
    slots: usize,
    /// The limit on locked memory has made them shorter.
    pub cramped: bool,
}

impl Rings {
    pub fn for_queues(queues: usize) -> Self {
        let wanted = (2048 / queues).max(512);
        let limit = getrlimit(Resource::Memlock).current;
        let limit = limit.filter(|_| !has_capability(CapabilitySet::IPC_LOCK));
        let allowed = limit.map_or(wanted, |bytes| bytes as usize / (2 * queues * SLOT));
        let in_block = slots_in_block(page_size());
        Self {
            queues,
            slots: wanted.min(allowed) / in_block * in_block,
            cramped: allowed < wanted,
        }
    }

    pub fn slots(self) -> usize {
        self.slots
    }

    pub fn bytes(self) -> u64 {
        (2 * self.queues * self.slots * SLOT) as u64
    }

    pub fn devargs(self) -> String {
        let Self { queues, slots, .. } = self;
        let block = SLOT * slots_in_block(page_size());
        format!("qpairs={queues},framesz={SLOT},blocksz={block},framecnt={slots}")
    }
}

/// Packet sockets that a driver owns. It has no call that gives them out.
#[derive(Debug, Default)]
pub(super) struct Sockets(BTreeSet<RawFd>);

impl Sockets {
    /// All that the process has now.
    pub fn find() -> Self {
        let entries = std::fs::read_dir("/proc/self/fd").into_iter().flatten();
        let fds = entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
        let is_packet = |&fd: &RawFd| {
            let domain = option::<1>(fd, libc::SOL_SOCKET, libc::SO_DOMAIN);
            domain == Some([libc::AF_PACKET as u32])
        };
        Self(fds.filter(is_packet).collect())
    }

    pub fn without(self, others: &Self) -> Self {
        Self(&self.0 - &others.0)
    }

    /// Frames that found a receive ring full since the last call.
    pub fn take_drops(&self) -> u64 {
        let statistics = |&fd| option::<2>(fd, libc::SOL_PACKET, libc::PACKET_STATISTICS);
        let drops = self.0.iter().filter_map(statistics);
        drops.map(|[_packets, drops]| u64::from(drops)).sum()
    }

    /// Has the interface pass on the multicast that ND uses, or with `is_promiscuous` every frame, for as
    /// long as the sockets are open.
    pub fn open_filters(&self, interface: u32, is_promiscuous: bool) {
        let mode = if is_promiscuous {
            libc::PACKET_MR_PROMISC
        } else {
            libc::PACKET_MR_ALLMULTI
        };
        let request = libc::packet_mreq {
            mr_ifindex: interface as i32,
            mr_type: mode as u16,
            mr_alen: 0,
            mr_address: [0; 8],
        };
        let (level, name) = (libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP);
        if let Some(&fd) = self.0.first() {
            let len = size_of_val(&request) as libc::socklen_t;
            // SAFETY: the kernel reads `len` bytes of `request`.
            unsafe { libc::setsockopt(fd, level, name, (&raw const request).cast(), len) };
        }
    }
}

fn option<const WORDS: usize>(fd: RawFd, level: i32, name: i32) -> Option<[u32; WORDS]> {
    let mut value = [0; WORDS];
    let mut len = size_of_val(&value) as libc::socklen_t;
    // SAFETY: the kernel writes at most `len` bytes of `value`, and refuses what is no socket.
    let status = unsafe { libc::getsockopt(fd, level, name, value.as_mut_ptr().cast(), &mut len) };
    (status == 0).then_some(value)
}

#[cfg(test)]
mod tests;
