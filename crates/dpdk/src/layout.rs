//! What a device needs, worked out before anything is allocated.

use freshet_engine::device::{BURST, MAX_STAGED};
use freshet_scenario::{DeviceConfig, DeviceKind};

use super::mbuf::{Packing, PoolSize, Stash};
use super::queue::FORWARDED_SLOTS;
use super::{af_packet, memif, pci};

/// An Ethernet header with two VLAN tags, and an FCS.
pub(super) const FRAMING: usize = 26;

/// The drivers that need handling of their own.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Driver {
    Pci,
    AfPacket,
    AfXdp,
    Tap,
    Memif,
    Vhost,
    Virtio,
    Null,
    Rings,
    Other,
}

impl Driver {
    fn of(kind: &DeviceKind) -> Self {
        match kind {
            DeviceKind::Pci(_) => Self::Pci,
            DeviceKind::AfPacket(_) => Self::AfPacket,
            DeviceKind::AfXdp(_) => Self::AfXdp,
            DeviceKind::Tap(_) => Self::Tap,
            DeviceKind::Memif(_) => Self::Memif,
            DeviceKind::Vhost(_) => Self::Vhost,
            DeviceKind::Virtio(_) => Self::Virtio,
            DeviceKind::Null => Self::Null,
            DeviceKind::Loopback => Self::Rings,
            DeviceKind::Vdev(devargs) => Self::named(devargs),
        }
    }

    fn named(devargs: &str) -> Self {
        let known = [
            ("net_af_packet", Self::AfPacket),
            ("net_af_xdp", Self::AfXdp),
            ("net_tap", Self::Tap),
            ("net_memif", Self::Memif),
            ("net_vhost", Self::Vhost),
            ("net_virtio_user", Self::Virtio),
            ("net_null", Self::Null),
        ];
        let found = known.iter().find(|(name, _)| devargs.starts_with(name));
        found.map_or(Self::Other, |&(_, driver)| driver)
    }

    /// Slots in each ring. Both ends of the loopback's rings run on one core, where a short ring
    /// keeps its frames in the cache.
    pub fn descriptors(self) -> u16 {
        match self {
            Self::Rings => 256,
            _ => 1024,
        }
    }

    /// The most mbufs that one queue pair keeps.
    fn mbufs_kept(self, config: &DeviceConfig) -> usize {
        // A NIC may have rings no shorter than the default.
        let slots = usize::from(self.descriptors().max(config.nic.descriptors.unwrap_or(0)));
        match self {
            Self::AfPacket | Self::Memif | Self::Vhost | Self::Null => 0,
            // The fill, receive, transmit and completion rings, whose sizes are the driver's.
            Self::AfXdp => 5 * 2048,
            // vmxnet3 fills two receive rings, and virtio sends up to seven mbufs from one slot.
            Self::Pci if config.nic.tso && pci::is_virtio(&config.kind) => (2 + 7) * slots,
            Self::Pci => (2 + 1) * slots,
            _ => 2 * slots,
        }
    }

    /// It sends a frame of two mbufs about as fast as a frame of one.
    fn reads_chains(self) -> bool {
        matches!(self, Self::Memif | Self::Vhost | Self::Virtio)
    }

    /// What queue N sends reaches the peer's queue N.
    pub fn is_queue_to_queue(self) -> bool {
        use Driver::*;
        matches!(self, Memif | Vhost | Virtio | Null | Rings)
    }
}

#[derive(Debug, Clone)]
pub struct Layout {
    pub(super) config: DeviceConfig,
    pub(super) driver: Driver,
    /// One for each worker.
    pub(super) pool: PoolSize,
    /// One for each queue, where received frames need far larger buffers than sent ones.
    pub(super) receive_pool: Option<PoolSize>,
    /// One for each worker, where payload may be sent in place.
    pub(super) window_pool: Option<PoolSize>,
}

impl Layout {
    /// `held` is how many frames each worker may keep besides those that the engine stages, and
    /// `threads` is how many the whole run has.
    pub fn new(config: &DeviceConfig, held: usize, threads: usize) -> Self {
        /// Room for frames that wait for another worker.
        const HANDED_OFF: usize = 2048;
        let driver = Driver::of(&config.kind);
        let several = usize::from(config.workers() > 1);
        let pool = |in_use: usize, cache: usize, frame, packing| PoolSize {
            // Every thread that frees to a pool fills a cache of its own.
            buffers: in_use + 2 * BURST + (threads + 1) * cache * 3 / 2,
            cache,
            frame,
            packing,
        };
        let packing = match driver {
            Driver::Pci | Driver::Other => Packing::Dma,
            Driver::AfXdp => Packing::Paged,
            _ => Packing::Packed,
        };
        // NICs count their buffers in whole KiB.
        let frame = (usize::from(config.mtu) + FRAMING).next_multiple_of(1024);
        let frame = match driver {
            Driver::Memif => frame.max(memif::least_buffer(config)),
            _ => frame,
        };
        let in_use = driver.mbufs_kept(config)
            + MAX_STAGED
            + Stash::CAPACITY
            + held
            + several * (HANDED_OFF + FORWARDED_SLOTS);
        let super_frames = pool(several * 256, BURST, PoolSize::MAX_FRAME, packing);
        Self {
            config: config.clone(),
            driver,
            pool: pool(in_use, 4 * BURST, frame.max(2048), packing),
            receive_pool: (driver == Driver::AfPacket).then_some(super_frames),
            window_pool: (driver.reads_chains() || config.nic.tso)
                .then(|| pool(in_use, 4 * BURST, 0, packing)),
        }
    }

    /// The size of DPDK's heap.
    pub fn heap_bytes(layouts: &[Self]) -> u64 {
        const EAL_AND_DRIVERS: u64 = 16 << 20;
        let pools = layouts.iter().map(|layout| {
            let pools = [Some(layout.pool), layout.receive_pool, layout.window_pool];
            let each: u64 = pools.iter().flatten().map(PoolSize::bytes).sum();
            each * layout.config.workers() as u64
        });
        EAL_AND_DRIVERS + pools.sum::<u64>()
    }

    /// Rings that are shared with the kernel or a peer, outside DPDK's heap.
    pub fn ring_bytes(&self) -> u64 {
        let workers = self.config.workers();
        match self.driver {
            Driver::AfPacket => af_packet::Rings::for_queues(workers).bytes(),
            Driver::Memif => memif::shared_bytes(self.config.mtu, workers),
            _ => 0,
        }
    }

    pub(super) fn pci_device(&self) -> Option<&str> {
        match &self.config.kind {
            DeviceKind::Pci(device) => Some(device),
            _ => None,
        }
    }

    /// The device as the user writes it.
    pub fn label(&self) -> String {
        self.config.kind.to_string()
    }
}
