//! An Ethernet port: its control calls, and the right to each of its queue pairs.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::{io, ptr};

use dpdk_sys as sys;
use freshet_engine::device::RxChecksum;
use freshet_wire::Mac;

use super::mbuf::Pool;
use super::offloads::Offloads;
use super::pair::QueuePair;
use super::{Eal, c_string, check, text_of};

/// The ids that a [`Port`] has.
static OWNED: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());

/// The only owner of a port, which is closed when this is dropped.
#[derive(Debug)]
pub(super) struct Port {
    /// Locked through each call, because DPDK's control calls on one port must not overlap.
    id: Mutex<u16>,
    former: Mutex<Former>,
}

/// Settings to put back, since a kernel driver that shares the NIC would keep freshet's.
#[derive(Debug, Default)]
struct Former {
    mtu: Option<u16>,
    pause: Option<sys::fr_pause>,
    was_filtering: bool,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Port {
    fn own(id: u16) -> io::Result<Self> {
        match lock(&OWNED).insert(id) {
            true => Ok(Self {
                id: id.into(),
                former: Mutex::default(),
            }),
            false => Err(io::Error::other(
                "another device of this run is the same port",
            )),
        }
    }

    fn id(&self) -> MutexGuard<'_, u16> {
        lock(&self.id)
    }

    /// Creates a virtual device from DPDK's `name,key=value`.
    pub fn probe(eal: Eal, devargs: &str) -> io::Result<Self> {
        let text = c_string(devargs)?;
        // SAFETY: the EAL is running, and the string outlives the call.
        check(unsafe { sys::fr_device_probe(text.as_ptr()) })?;
        Self::of_device(eal, devargs)
    }

    /// The port of a device that has been probed.
    pub fn of_device(_: Eal, devargs: &str) -> io::Result<Self> {
        let name = c_string(devargs.split(',').next().unwrap_or_default())?;
        // SAFETY: the EAL is running, and the string outlives the call.
        let id = check(unsafe { sys::fr_port_of_device(name.as_ptr()) })?;
        Self::own(id as u16)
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
            Self::own(id as u16)
        };
        let (there, back) = (rings("there")?, rings("back")?);
        Ok([port(c"near", &back, &there)?, port(c"far", &there, &back)?])
    }

    pub fn info(&self) -> io::Result<sys::fr_port_info> {
        let mut info = sys::fr_port_info::default();
        // SAFETY: the port is open, and `info` outlives the call.
        check(unsafe { sys::fr_port_get_info(*self.id(), &mut info) })?;
        Ok(info)
    }

    /// Starts one queue pair for each of `pools`, which it receives into.
    pub fn start(self, mut config: sys::fr_port_config, pools: &[Pool]) -> io::Result<Started> {
        assert_eq!(usize::from(config.queues), pools.len());
        // SAFETY: the port is open and has no queue in use. The pools are never freed.
        unsafe {
            check(sys::fr_port_configure(*self.id(), &mut config))?;
            for (queue, pool) in (0..).zip(pools) {
                let pool = pool.as_ptr();
                check(sys::fr_port_setup_queue(*self.id(), queue, &config, pool))?;
            }
            check(sys::fr_port_start(*self.id()))?;
        }
        Ok(Started {
            port: Arc::new(self),
            config,
            claims: pools.iter().map(|_| Arc::new(())).collect(),
        })
    }

    pub fn set_mtu(&self, mtu: u16) -> io::Result<()> {
        // SAFETY: the port is open.
        check(unsafe { sys::fr_port_set_mtu(*self.id(), mtu) }).map(drop)
    }

    /// Has this MTU set again when the port closes, or fails to start.
    pub fn restore_mtu_later(&self, mtu: u16) {
        lock(&self.former).mtu = Some(mtu);
    }

    pub fn pause(&self) -> io::Result<sys::fr_pause> {
        let mut pause = sys::fr_pause::default();
        // SAFETY: the port is open, and `pause` outlives the call.
        check(unsafe { sys::fr_port_get_pause(*self.id(), &mut pause) })?;
        Ok(pause)
    }

    /// Turns pause frames on or off, both ways, until the port closes.
    pub fn switch_pause(&self, is_on: bool) -> io::Result<()> {
        let former = self.pause()?;
        if [former.rx, former.tx] != [is_on; 2] {
            let (rx, tx) = (is_on, is_on);
            self.set_pause(sys::fr_pause { rx, tx, ..former })?;
            lock(&self.former).pause = Some(former);
        }
        Ok(())
    }

    fn set_pause(&self, pause: sys::fr_pause) -> io::Result<()> {
        // SAFETY: the port is open, and `pause` outlives the call.
        check(unsafe { sys::fr_port_set_pause(*self.id(), &pause) }).map(drop)
    }

    pub fn join_groups(&self, groups: &[Mac]) -> io::Result<()> {
        let bytes = Vec::from_iter(groups.iter().flat_map(|it| it.0));
        // SAFETY: the port is open, and `bytes` has six for each group.
        check(unsafe { sys::fr_port_join_groups(*self.id(), bytes.as_ptr(), groups.len() as u32) })
            .map(drop)
    }

    pub fn accept_multicast(&self) -> io::Result<()> {
        // SAFETY: the port is open.
        check(unsafe { sys::fr_port_accept_multicast(*self.id()) }).map(drop)
    }

    pub fn accept_vlan(&self, vlan: u16) -> io::Result<()> {
        // SAFETY: the port is open.
        check(unsafe { sys::fr_port_accept_vlan(*self.id(), vlan) }).map(drop)
    }

    /// Promiscuous mode, until the port closes.
    pub fn accept_all(&self) -> io::Result<()> {
        // SAFETY: the port is open.
        let was_on = check(unsafe { sys::fr_port_set_promiscuous(*self.id(), true) })?;
        lock(&self.former).was_filtering |= was_on == 0;
        Ok(())
    }

    pub fn mac(&self) -> io::Result<Mac> {
        let mut mac = Mac::default();
        // SAFETY: the port is open, and the array has the six bytes that are written.
        check(unsafe { sys::fr_port_get_mac(*self.id(), mac.0.as_mut_ptr()) })?;
        Ok(mac)
    }

    pub fn rss_key(&self) -> io::Result<Vec<u8>> {
        let mut key = [0; sys::FR_RSS_KEY_MAX as usize];
        // SAFETY: the port is open, and the array is as long as the shim asks.
        let len = check(unsafe { sys::fr_port_get_rss_key(*self.id(), key.as_mut_ptr()) })?;
        Ok(key[..len as usize].to_vec())
    }

    pub fn rss_table(&self) -> io::Result<Vec<u16>> {
        let mut table = [0; sys::FR_RSS_TABLE_MAX as usize];
        // SAFETY: the port is open, and the array is as long as the shim asks.
        let len = check(unsafe { sys::fr_port_get_rss_table(*self.id(), table.as_mut_ptr()) })?;
        Ok(table[..len as usize].to_vec())
    }

    /// All of the driver's own, by name.
    pub fn counters(&self) -> io::Result<Vec<(String, u64)>> {
        let read = |all: &mut [sys::fr_counter]| {
            // SAFETY: the port is open, and the shim writes no more than there is room for.
            check(unsafe {
                sys::fr_port_get_counters(*self.id(), all.as_mut_ptr(), all.len() as u32)
            })
        };
        let mut all = vec![sys::fr_counter::default(); read(&mut [])? as usize];
        read(&mut all)?;
        Ok(all.iter().map(|it| (text_of(&it.name), it.value)).collect())
    }

    pub fn losses(&self) -> io::Result<sys::fr_port_losses> {
        let mut losses = sys::fr_port_losses::default();
        // SAFETY: the port is open, and `losses` outlives the call.
        check(unsafe { sys::fr_port_get_losses(*self.id(), &mut losses) })?;
        Ok(losses)
    }

    pub fn link_is_up(&self) -> bool {
        self.link().is_some()
    }

    /// The link's bits per second if it is up: zero if the driver does not know.
    pub fn link(&self) -> Option<u64> {
        let mut megabits = 0;
        // SAFETY: the port is open, and `megabits` outlives the call.
        let is_up = unsafe { sys::fr_port_get_link(*self.id(), &mut megabits) };
        is_up.then_some(u64::from(megabits) * 1_000_000)
    }

    /// How many queues a vhost port's peer has come to use since the last call, or zero.
    pub fn vhost_peer_queues(&self) -> usize {
        // SAFETY: the port is open, and the driver refuses one that is not its own.
        unsafe { sys::fr_vhost_enabled_queues(*self.id()) }.into()
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        let Former {
            mtu,
            pause,
            was_filtering,
        } = std::mem::take(&mut *lock(&self.former));
        // A NIC that took the new settings takes the old ones, or else has gone.
        let _ = (
            mtu.map(|it| self.set_mtu(it)),
            pause.map(|it| self.set_pause(it)),
        );
        if was_filtering {
            // SAFETY: the port is open.
            unsafe { sys::fr_port_set_promiscuous(*self.id(), false) };
        }
        // Held meanwhile, because the next device may be given the id as soon as it is free.
        let (mut owned, id) = (lock(&OWNED), *self.id());
        // SAFETY: every `QueuePair` keeps its port alive, so none is left.
        unsafe { sys::fr_port_close(id) };
        owned.remove(&id);
    }
}

/// A port that is running.
pub(super) struct Started {
    pub port: Arc<Port>,
    /// As the device took it.
    pub config: sys::fr_port_config,
    /// For each queue, shared with the `QueuePair` that has it.
    claims: Vec<Arc<()>>,
}

impl Started {
    pub fn queues(&self) -> usize {
        self.claims.len()
    }

    pub fn offloads(&self) -> Offloads {
        Offloads::from_bits_retain(self.config.offloads)
    }

    /// `checksum` is what is known of received frames, unless the NIC says.
    ///
    /// # Panics
    /// If the queue has been claimed and not yet dropped.
    pub fn claim(&mut self, queue: usize, checksum: RxChecksum) -> QueuePair {
        let offloads = self.offloads();
        let claim = &mut self.claims[queue];
        assert!(Arc::get_mut(claim).is_some(), "queue {queue} is in use");
        let claim = Claim {
            port: *self.port.id(),
            queue: queue as u16,
            _held: (Arc::clone(claim), Arc::clone(&self.port)),
        };
        QueuePair::new(claim, offloads, checksum)
    }
}

/// The sole right to a queue pair. It keeps the port running.
pub(super) struct Claim {
    pub port: u16,
    pub queue: u16,
    _held: (Arc<()>, Arc<Port>),
}
