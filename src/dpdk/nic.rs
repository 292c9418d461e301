//! One of a scenario's devices, opened: its port, pools and link.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crossbeam::queue::ArrayQueue;
use dpdk_sys::{fr_port_config, fr_port_info, fr_port_losses};

use super::af_packet::{Rings, Sockets};
use super::attach::Attached;
use super::interface::Interface;
use super::layout::{Driver, Layout};
use super::mbuf::{Pool, PoolSize, Stash};
use super::memif::Memif;
use super::port::{Port, Started};
use super::queue::{FORWARDED_SLOTS, Guests, Path, PortHealth, Queue, Ring, STALL};
use super::window::{WindowPool, Windows};
use super::{Eal, socket};
use crate::engine::Steering;
use crate::engine::device::RxChecksum;
use crate::error::{Error, Result};
use crate::scenario::{DeviceKind, Role};
use crate::wire::Mac;

/// The ring driver's limit.
const MAX_LOOPBACK_QUEUES: usize = 16;

pub struct Nic {
    layout: Layout,
    /// Ends before the port closes.
    memif: Option<Memif>,
    started: Started,
    /// One for each worker.
    pools: Vec<Pool>,
    /// One for each worker, or none.
    window_pools: Vec<WindowPool>,
    mac: Mac,
    steering: Steering,
    packet_sockets: Sockets,
    health: Arc<PortHealth>,
    /// The device's counters when they were last read.
    losses: fr_port_losses,
    /// About this run.
    notes: Vec<String>,
}

impl Nic {
    /// Opens every device, and returns them in the same order.
    pub fn open_all(eal: Eal, layouts: &[Layout]) -> Result<Vec<Self>> {
        let mut loopback = Self::open_loopback(eal, layouts)?.into_iter();
        let mut order: Vec<_> = layouts.iter().enumerate().collect();
        // A virtio device's vhost may be in this process.
        order.sort_by_key(|(_, layout)| layout.driver == Driver::Virtio);
        let mut nics = Vec::new();
        for (number, layout) in order {
            let crossed = (layout.driver == Driver::Rings).then(|| loopback.next());
            let nic = match crossed.flatten() {
                Some(nic) => nic,
                None => Self::start(eal, layout, layout.attach(eal, number)?, None)?,
            };
            nics.push((number, nic));
        }
        nics.sort_by_key(|(number, _)| *number);
        Ok(nics.into_iter().map(|(_, nic)| nic).collect())
    }

    /// Some drivers talk as they close.
    pub fn close_all(eal: Eal, nics: &mut Vec<Self>) {
        eal.log.hold_back(|| nics.clear());
    }

    /// Mbufs cross from one end to the other, so each pair of workers has one pool.
    fn open_loopback(eal: Eal, layouts: &[Layout]) -> Result<Vec<Self>> {
        let ends: Vec<_> = (layouts.iter().filter(|it| it.driver == Driver::Rings)).collect();
        let [near, far] = ends[..] else {
            return Ok(Vec::new());
        };
        let size = PoolSize {
            buffers: near.pool.buffers + far.pool.buffers,
            frame: near.pool.frame.max(far.pool.frame),
            ..near.pool
        };
        let workers = near.config.workers().max(far.config.workers());
        let made = eal.log.attempt(|| {
            let slots = Driver::Rings.descriptors().into();
            let ports = Port::crossed(eal, workers.min(MAX_LOOPBACK_QUEUES), slots)?;
            Ok((ports, make_pools(eal, size, workers, -1)?))
        });
        let (ports, pools) = made.map_err(|cause| near.failure("open", &cause))?;
        let start = |(end, port): (_, Port)| Self::start(eal, end, port.into(), Some(&pools));
        ends.into_iter().zip(ports).map(start).collect()
    }

    fn start(eal: Eal, layout: &Layout, it: Attached, pools: Option<&[Pool]>) -> Result<Self> {
        let info = eal.log.attempt(|| it.port.info());
        let info = info.map_err(|cause| layout.failure("open", &cause))?;
        let config = port_config(layout, &info)?;
        let nic = eal.log.attempt(|| {
            let (workers, queues) = (layout.config.workers(), config.queues.into());
            let pools = match pools {
                Some(shared) => shared.to_vec(),
                None => make_pools(eal, layout.pool, workers, info.socket)?,
            };
            let receive_pools = match layout.receive_pool {
                Some(size) => make_pools(eal, size, queues, info.socket)?,
                None => pools[..queues].to_vec(),
            };
            let windows = layout
                .window_pool
                .iter()
                .flat_map(|&size| vec![size; workers]);
            let window_pools = windows
                .map(|size| WindowPool::new(eal, size))
                .collect::<io::Result<_>>()?;
            let started = (it.port).start(config, layout.driver.descriptors(), &receive_pools)?;
            adjust(layout, &started.port, &it.packet_sockets)?;
            Ok(Self {
                layout: layout.clone(),
                memif: it.memif,
                mac: choose_mac(layout, &started.port)?,
                steering: choose_steering(layout, &started, config.rss),
                started,
                pools,
                window_pools,
                packet_sockets: it.packet_sockets,
                health: Arc::default(),
                losses: fr_port_losses::default(),
                notes: Vec::new(),
            })
        });
        nic.map_err(|cause| layout.failure("start", &cause))
    }

    pub fn label(&self) -> String {
        self.layout.label()
    }

    pub fn steering(&self) -> Steering {
        self.steering.clone()
    }

    /// Begins a run, and returns a queue for each worker. The last run's must have been dropped.
    pub fn queues(&mut self) -> Vec<Queue> {
        self.count_losses();
        self.health = Arc::default();
        let (workers, queues) = (self.layout.config.workers(), self.started.queues());
        let forwarded: Vec<_> = (0..queues.min(workers - queues))
            .map(|_| Arc::new(ArrayQueue::new(FORWARDED_SLOTS)))
            .collect();
        let queue = |worker: usize| {
            let path = if worker < queues {
                let guests = forwarded.get(worker).cloned().map(Guests::new);
                Path::Own(self.claim(worker), guests)
            } else {
                Path::Through(Arc::clone(&forwarded[worker % queues]))
            };
            Queue {
                mac: self.mac,
                stash: Stash::new(self.pools[worker]),
                windows: self.window_pools.get(worker).copied().map(Windows::new),
                reuses_received: self.layout.receive_pool.is_none(),
                path,
                reports: (worker == 0).then(|| Arc::clone(&self.health)),
            }
        };
        (0..workers).map(queue).collect()
    }

    fn claim(&mut self, queue: usize) -> Ring {
        let checksum = match self.layout.driver {
            Driver::AfPacket | Driver::AfXdp => RxChecksum::MaybePartial,
            _ => RxChecksum::Unknown,
        };
        let pass = self.memif.as_ref().map(|memif| memif.pass(queue));
        let pair = self.started.claim(queue, checksum);
        Ring::new(pair, pass, Arc::clone(&self.health))
    }

    /// Lets a peer connect. Call it once the workers can answer.
    pub fn invite_peer(&mut self) -> Result<()> {
        let Some(memif) = &mut self.memif else {
            return Ok(());
        };
        let begun = memif.begin(&self.started.port, self.started.queues());
        begun.map_err(|error| self.layout.failure("start", &error.to_string()))
    }

    /// Its link is down until a peer chooses to connect.
    pub fn listens(&self) -> bool {
        self.layout.driver == Driver::Vhost || self.memif.as_ref().is_some_and(Memif::listens)
    }

    pub fn link_is_up(&self) -> bool {
        match (&self.memif, &self.layout.config.kind) {
            (Some(memif), _) => memif.is_connected(),
            (_, DeviceKind::AfPacket(name) | DeviceKind::AfXdp(name)) => {
                Interface::named(name).is_ok_and(|found| found.has_carrier)
            }
            _ => self.started.port.link_is_up(),
        }
    }

    /// How long the link may take to come up, and the error if it does not.
    pub fn link_limit(&self) -> (Duration, Error) {
        let (limit, cure) = match self.layout.driver {
            _ if self.listens() => (socket::PATIENCE, "start its peer, with the same path"),
            // The relay gives up sooner, and knows why.
            Driver::Memif => (Duration::from_secs(60), "restart the server"),
            Driver::Pci => (Duration::from_secs(15), "check the cable and the far port"),
            _ => (Duration::from_secs(3), "bring up the link's far end"),
        };
        let (label, seconds) = (self.label(), limit.as_secs());
        let message = format!("{label} has had no link for {seconds} s: {cure}");
        (limit, Error::Machine(message))
    }

    /// How long a peer may need to fetch the last frames from a ring that closes with the port.
    pub fn linger(&self) -> Duration {
        Duration::from_millis(match self.layout.driver {
            Driver::Virtio => 250,
            Driver::Pci | Driver::AfXdp | Driver::Other => 50,
            _ => 0,
        })
    }

    /// Looks in on the peer, and fails if the run cannot go on with it.
    pub fn watch_peer(&mut self) -> Result<()> {
        if let Some(memif) = &self.memif {
            for note in memif.news()? {
                if !self.notes.contains(&note) {
                    self.notes.push(note);
                }
            }
        }
        if self.layout.driver != Driver::Vhost {
            return Ok(());
        }
        match (self.started.port.vhost_peer_queues(), self.started.queues()) {
            (theirs, ours) if theirs > ours => Err(Error::Machine(format!(
                "the peer on {} has more queues ({theirs}) than this side ({ours}): \
                 give both sides the same number of cores",
                self.label()
            ))),
            _ => Ok(()),
        }
    }

    /// Brings up to date the losses that the first queue reports.
    pub fn count_losses(&mut self) {
        let now = self.started.port.losses().unwrap_or(self.losses);
        let before = std::mem::replace(&mut self.losses, now);
        let missed = now.receive.saturating_sub(before.receive) + self.packet_sockets.take_drops();
        self.health.lost_receiving.fetch_add(missed, Relaxed);
        // Other drivers count a full ring as an error, though the frame is sent later.
        if matches!(self.layout.driver, Driver::Pci | Driver::AfPacket) {
            let refused = now.transmit.saturating_sub(before.transmit);
            self.health.lost_transmitting.fetch_add(refused, Relaxed);
        }
    }

    /// What the user should know of the run that has just ended.
    pub fn take_notes(&mut self) -> Vec<String> {
        let mut notes = std::mem::take(&mut self.notes);
        let label = self.label();
        let (workers, queues) = (self.layout.config.workers(), self.started.queues());
        if queues < workers {
            notes.push(format!(
                "{label} has queues for only {queues} of {workers} workers, so they share"
            ));
        } else if self.layout.driver == Driver::Pci && matches!(self.steering, Steering::Software) {
            notes.push(format!(
                "{label} does not reveal an RSS key and table, so frames are steered in software"
            ));
        }
        let rings = Rings::for_queues(workers);
        if matches!(self.layout.config.kind, DeviceKind::AfPacket(_)) && rings.cramped {
            notes.push(format!(
                "the limit on locked memory left {label} rings of only {} frames: \
                 raise `ulimit -l`, or give freshet the capability cap_ipc_lock",
                rings.slots()
            ));
        }
        if self.health.stalled.load(Relaxed) {
            notes.push(format!(
                "{label} took no frames for {} s, so some were dropped: \
                 its peer had stopped, or has fewer queues",
                STALL.as_secs()
            ));
        }
        notes
    }
}

/// Prefers the device's NUMA node.
fn make_pools(eal: Eal, size: PoolSize, count: usize, socket: i32) -> io::Result<Vec<Pool>> {
    let make = |_| Pool::new(eal, size, socket).or_else(|_| Pool::new(eal, size, -1));
    (0..count).map(make).collect()
}

fn port_config(layout: &Layout, info: &fr_port_info) -> Result<fr_port_config> {
    let workers = u16::try_from(layout.config.workers()).unwrap_or(u16::MAX);
    let queues = workers.min(info.max_queues).max(1);
    let mtu = match layout.driver {
        // These declare a limit of 1500, and carry whatever their buffers hold.
        Driver::AfPacket | Driver::Memif => 1500,
        _ => layout.config.mtu.max(1500.min(info.max_mtu)),
    };
    if mtu > info.max_mtu {
        return Err(Error::Machine(format!(
            "{} cannot carry an MTU of {mtu}: use --mtu {} or less",
            layout.label(),
            info.max_mtu
        )));
    }
    // tap offers RSS and ignores it.
    let rss = queues > 1 && info.has_rss && layout.driver == Driver::Pci;
    let chains = layout.window_pool.is_some();
    Ok(fr_port_config {
        queues,
        mtu,
        rss,
        chains,
    })
}

/// Settings that only a running port takes.
fn adjust(layout: &Layout, port: &Port, packet_sockets: &Sockets) -> io::Result<()> {
    match (&layout.config.kind, layout.driver) {
        (DeviceKind::AfPacket(name), _) => {
            packet_sockets.accept_multicast(Interface::named(name)?.index);
        }
        (_, Driver::Tap) => port.set_mtu(layout.config.mtu)?,
        // ND needs it. A device that refuses either has no filter, or still serves IPv4.
        (_, Driver::Pci | Driver::Other) => drop(port.accept_multicast()),
        _ => {}
    }
    Ok(())
}

fn choose_mac(layout: &Layout, port: &Port) -> io::Result<Mac> {
    let mut mac = port.mac()?;
    if layout.driver == Driver::Tap {
        // The driver gives the kernel's end the same address.
        mac.0[5] ^= 1;
    } else if layout.driver == Driver::Rings || mac == Mac::default() {
        let end = u8::from(layout.config.role == Role::Server);
        mac = Mac([2, 0, 0, 0, 0, 1 + end]);
    }
    Ok(mac)
}

fn choose_steering(layout: &Layout, started: &Started, rss: bool) -> Steering {
    let (workers, queues) = (layout.config.workers(), started.queues());
    if queues < workers {
        return Steering::Software;
    }
    if workers == 1 || layout.driver.is_queue_to_queue() {
        return Steering::QueueToQueue;
    }
    match rss.then(|| started.port.rss()) {
        Some(Ok((key, table))) => Steering::Rss { key, table },
        _ => Steering::Software,
    }
}
