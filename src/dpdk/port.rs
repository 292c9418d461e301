//! An Ethernet port: its control calls, and exclusive use of each of its queue pairs.

use std::io;
use std::ptr;
use std::sync::Arc;

use dpdk_sys as sys;

use super::mbuf::{Mbuf, Pool};
use super::{Eal, c_string, check};
use crate::engine::device::{BURST, RxChecksum};
use crate::wire::Mac;

/// Closed when dropped.
#[derive(Debug)]
pub(super) struct Port {
    id: u16,
}

impl Port {
    /// Creates a virtual device from DPDK's `name,key=value`.
    pub fn probe(eal: Eal, devargs: &str) -> io::Result<Self> {
        let text = c_string(devargs)?;
        // SAFETY: the EAL is running, and the string outlives the call.
        check(unsafe { sys::fr_device_probe(text.as_ptr()) })?;
        Self::of_device(eal, devargs)
    }

    /// The port of a device that has been probed, and that no other `Port` owns.
    pub fn of_device(_: Eal, devargs: &str) -> io::Result<Self> {
        let name = c_string(devargs.split(',').next().unwrap_or_default())?;
        // SAFETY: the EAL is running, and the string outlives the call.
        let id = check(unsafe { sys::fr_port_of_device(name.as_ptr()) })?;
        Ok(Self { id: id as u16 })
    }

    /// Two ports, each of whose queues feeds the other's queue of the same number.
    pub fn crossed(_: Eal, queues: usize, slots: usize) -> io::Result<[Self; 2]> {
        let ring = |name: String| {
            let (name, mut ring) = (c_string(&name)?, ptr::null_mut());
            // SAFETY: the EAL is running, and both pointers outlive the call.
            check(unsafe { sys::fr_ring_create(name.as_ptr(), slots as u32, &mut ring) })?;
            Ok(ring)
        };
        let rings = |way: &str| -> io::Result<Vec<_>> {
            (0..queues).map(|n| ring(format!("{way}{n}"))).collect()
        };
        let port = |name: &std::ffi::CStr, rx: &[_], tx: &[_]| -> io::Result<Self> {
            // SAFETY: both slices hold `queues` rings, which are never freed.
            let id = check(unsafe {
                sys::fr_port_from_rings(name.as_ptr(), rx.as_ptr(), tx.as_ptr(), queues as u16)
            })?;
            Ok(Self { id: id as u16 })
        };
        let (there, back) = (rings("there")?, rings("back")?);
        Ok([port(c"near", &back, &there)?, port(c"far", &there, &back)?])
    }

    pub fn info(&self) -> io::Result<sys::fr_port_info> {
        let mut info = sys::fr_port_info::default();
        // SAFETY: the port is open, and `info` outlives the call.
        check(unsafe { sys::fr_port_get_info(self.id, &mut info) })?;
        Ok(info)
    }

    /// Starts one queue pair for each of `pools`, which it receives into.
    pub fn start(
        self,
        config: sys::fr_port_config,
        descriptors: u16,
        pools: &[Pool],
    ) -> io::Result<Started> {
        assert_eq!(usize::from(config.queues), pools.len());
        // SAFETY: the port is open and has no queue in use. The pools are never freed.
        unsafe {
            check(sys::fr_port_configure(self.id, &config))?;
            for (queue, pool) in (0..).zip(pools) {
                let pool = pool.as_ptr();
                check(sys::fr_port_setup_queue(self.id, queue, descriptors, pool))?;
            }
            check(sys::fr_port_start(self.id))?;
        }
        Ok(Started {
            port: Arc::new(self),
            claims: pools.iter().map(|_| Arc::new(())).collect(),
        })
    }

    pub fn set_mtu(&self, mtu: u16) -> io::Result<()> {
        // SAFETY: the port is open.
        check(unsafe { sys::fr_port_set_mtu(self.id, mtu) }).map(drop)
    }

    pub fn accept_multicast(&self) -> io::Result<()> {
        // SAFETY: the port is open.
        check(unsafe { sys::fr_port_accept_multicast(self.id) }).map(drop)
    }

    pub fn mac(&self) -> io::Result<Mac> {
        let mut mac = Mac::default();
        // SAFETY: the port is open, and the array has the six bytes that are written.
        check(unsafe { sys::fr_port_get_mac(self.id, mac.0.as_mut_ptr()) })?;
        Ok(mac)
    }

    /// The key and the redirection table.
    pub fn rss(&self) -> io::Result<(Vec<u8>, Vec<u16>)> {
        let mut rss = sys::fr_rss::default();
        // SAFETY: the port is open, and `rss` outlives the call.
        check(unsafe { sys::fr_port_get_rss(self.id, &mut rss) })?;
        let key = rss.key[..rss.key_len.into()].to_vec();
        Ok((key, rss.table[..rss.table_len.into()].to_vec()))
    }

    pub fn losses(&self) -> io::Result<sys::fr_port_losses> {
        let mut losses = sys::fr_port_losses::default();
        // SAFETY: the port is open, and `losses` outlives the call.
        check(unsafe { sys::fr_port_get_losses(self.id, &mut losses) })?;
        Ok(losses)
    }

    pub fn link_is_up(&self) -> bool {
        // SAFETY: the port is open.
        unsafe { sys::fr_port_link_is_up(self.id) }
    }

    /// How many queues a vhost port's peer has come to use since the last call, or zero.
    pub fn vhost_peer_queues(&self) -> usize {
        // SAFETY: the port is open, and the driver refuses one that is not its own.
        unsafe { sys::fr_vhost_enabled_queues(self.id) }.into()
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        // SAFETY: every `QueuePair` keeps its port alive, so none is left.
        unsafe { sys::fr_port_close(self.id) }
    }
}

/// A port that is running.
pub(super) struct Started {
    pub port: Arc<Port>,
    /// For each queue, shared with the `QueuePair` that has it.
    claims: Vec<Arc<()>>,
}

impl Started {
    pub fn queues(&self) -> usize {
        self.claims.len()
    }

    /// # Panics
    /// If the queue has been claimed and not yet dropped.
    pub fn claim(&mut self, queue: usize, checksum: RxChecksum) -> QueuePair {
        let claim = &mut self.claims[queue];
        assert!(Arc::get_mut(claim).is_some(), "queue {queue} is in use");
        let checksum = match checksum {
            RxChecksum::Unknown => 0,
            RxChecksum::Good => sys::FR_RX_CHECKSUM_GOOD,
            RxChecksum::MaybePartial => sys::FR_RX_CHECKSUM_PARTIAL,
        };
        QueuePair {
            rx: sys::fr_rx {
                port: self.port.id,
                queue: queue as u16,
                checksum: checksum.into(),
                discarded: 0,
            },
            _claim: Arc::clone(claim),
            _port: Arc::clone(&self.port),
        }
    }
}

/// The only user of a receive queue and the transmit queue of the same number.
pub(super) struct QueuePair {
    rx: sys::fr_rx,
    _claim: Arc<()>,
    _port: Arc<Port>,
}

impl QueuePair {
    /// Appends a burst, or as much of one as `frames` has room for, and returns its length.
    #[inline]
    pub fn receive(&mut self, frames: &mut Vec<Mbuf>) -> usize {
        let len = frames.len();
        let room = BURST.min(frames.capacity() - len) as u16;
        // SAFETY: the queue is running and is ours alone. The vector has room, and the shim fills
        // the slots that it reports with plain mbufs that are now ours.
        unsafe {
            let spare = frames.as_mut_ptr().add(len).cast();
            let received = usize::from(sys::fr_receive(&mut self.rx, spare, room));
            frames.set_len(len + received);
            received
        }
    }

    /// Sends frames from the front, and returns how many.
    #[inline]
    pub fn transmit(&mut self, frames: &mut Vec<Mbuf>) -> usize {
        let (first, len) = (frames.as_mut_ptr(), frames.len());
        let offered = u16::try_from(len).unwrap_or(u16::MAX);
        // SAFETY: the queue is running and is ours alone. The driver now owns the first `sent`
        // mbufs, so the rest move over them without a drop.
        unsafe {
            let sent = sys::fr_transmit(self.rx.port, self.rx.queue, first.cast(), offered);
            let sent = usize::from(sent);
            if sent < len {
                ptr::copy(first.add(sent), first, len - sent);
            }
            frames.set_len(len - sent);
            sent
        }
    }

    /// Received frames that were too long for a buffer.
    pub fn discarded(&self) -> u64 {
        self.rx.discarded
    }
}
