//! One of a scenario's devices, opened: its port, pools and link.

mod audit;
mod summary;

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crossbeam::queue::ArrayQueue;
use dpdk_sys::{fr_port_info, fr_port_losses};
use freshet_base::error::{Error, Result};
use freshet_engine::Steering;
use freshet_engine::device::RxChecksum;
use freshet_scenario::DeviceKind;
use freshet_wire::Mac;

use super::af_packet::Sockets;
use super::attach::Attached;
use super::counters::DropCounters;
use super::filters::Filters;
use super::interface::Interface;
use super::layout::{Driver, Layout};
use super::mbuf::{Pool, PoolSize, Stash};
use super::memif::Memif;
use super::offloads::Offloads;
use super::pools::{ANYWHERE, Pools};
use super::port::{Port, Started};
use super::queue::{FORWARDED_SLOTS, Guests, Path, PortHealth, Queue, Ring};
use super::tso::Tso;
use super::window::Windows;
use super::{Eal, quirks, setup, shared_mtu, socket, text_of};

/// The ring driver's limit.
const MAX_LOOPBACK_QUEUES: usize = 16;

pub struct Nic {
    layout: Layout,
    /// Ends before the port closes.
    memif: Option<Memif>,
    started: Started,
    info: fr_port_info,
    pools: Pools,
    /// Of its workers.
    cpus: Vec<usize>,
    mac: Mac,
    filters: Filters,
    steering: Steering,
    packet_sockets: Sockets,
    health: Arc<PortHealth>,
    /// The device's counters when they were last read.
    losses: fr_port_losses,
    /// When this run began.
    drop_counters: DropCounters,
    /// A NIC's bits a second or else zero, once the link has been up in this run.
    link: Option<u64>,
    /// It has since been seen down.
    lost_link: bool,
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
            let pools = (0..workers).map(|_| Pool::new(eal, size, ANYWHERE));
            Ok((ports, pools.collect::<io::Result<Vec<_>>>()?))
        });
        let (ports, pools) = made.map_err(|cause| near.failure("open", &cause))?;
        let start = |(end, port): (_, Port)| Self::start(eal, end, port.into(), Some(&pools));
        ends.into_iter().zip(ports).map(start).collect()
    }

    fn start(eal: Eal, layout: &Layout, it: Attached, pools: Option<&[Pool]>) -> Result<Self> {
        let info = eal.log.attempt(|| it.port.info());
        let info = info.map_err(|cause| layout.failure("open", &cause))?;
        let config = setup::port_config(layout, &info)?;
        let former_mtu = shared_mtu::displaced(layout, &info, config.mtu)?;
        former_mtu.inspect(|&mtu| it.port.restore_mtu_later(mtu));
        let nic = eal.log.attempt(|| {
            let offloads = Offloads::from_bits_retain(config.offloads);
            let port = (config.queues.into(), offloads, info.socket);
            let pools = Pools::new(eal, layout, port, pools)?;
            let started = it.port.start(config, &pools.receiving)?;
            if former_mtu.is_some() {
                started.port.set_mtu(config.mtu)?;
            }
            Ok(Self {
                layout: layout.clone(),
                memif: it.memif,
                filters: setup::adjust(layout, &info, &started, &it.packet_sockets)?,
                mac: setup::choose_mac(layout, &started.port)?,
                steering: setup::choose_steering(layout, &started),
                started,
                info,
                pools,
                cpus: Vec::new(),
                packet_sockets: it.packet_sockets,
                health: Arc::default(),
                losses: fr_port_losses::default(),
                drop_counters: DropCounters::default(),
                link: None,
                lost_link: false,
                notes: Vec::new(),
            })
        });
        let nic = nic.map_err(|cause| layout.failure("start", &cause))?;
        let switched = eal
            .log
            .attempt(|| setup::switch_pause(layout, &nic.started.port));
        switched.map_err(|cause| {
            Error::Machine(format!(
                "cannot switch the pause frames of {}: {cause}. Leave out device.pause_frames; \
                 on a NIC that stays on its kernel driver, give freshet the capability cap_net_admin",
                layout.label()
            ))
        })?;
        Ok(nic)
    }

    pub fn label(&self) -> String {
        self.layout.label()
    }

    pub fn steering(&self) -> Steering {
        self.steering.clone()
    }

    /// Begins a run, and returns a queue for the worker on each of `cpus`. The last run's must
    /// have been dropped.
    pub fn queues(&mut self, cpus: &[usize]) -> Vec<Queue> {
        (self.link, self.lost_link) = (None, false);
        self.count_losses();
        (self.health, self.cpus) = (Arc::default(), cpus.to_vec());
        if self.layout.driver == Driver::Pci {
            self.drop_counters = DropCounters::read(&self.started.port);
        }
        let has_tso = self.started.offloads().contains(Offloads::TSO);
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
                stash: Stash::new(self.pools.sending[worker]),
                windows: self.pools.windows.get(worker).copied().map(Windows::new),
                makes_checksums: self.started.offloads().contains(Offloads::TX_CHECKSUM),
                tso: has_tso.then(|| Tso::new(self.info.max_chain)),
                reuses_received: self.layout.receive_pool.is_none(),
                is_read_in_place: matches!(self.layout.driver, Driver::Virtio | Driver::Pci),
                path,
                health: Arc::clone(&self.health),
                reports: worker == 0,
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
            memif.news()?.into_iter().for_each(|note| self.note(note));
        }
        // A NIC may take milliseconds to answer, so its link is looked at only once a second.
        if !matches!(self.layout.driver, Driver::Pci | Driver::Other) {
            self.watch_link();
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

    /// Brings up to date the losses that the first queue reports, and looks at the link.
    pub fn count_losses(&mut self) {
        let now = self.started.port.losses().unwrap_or(self.losses);
        let before = std::mem::replace(&mut self.losses, now);
        let missed = now.receive.saturating_sub(before.receive) + self.packet_sockets.take_drops();
        self.health.lost_receiving.fetch_add(missed, Relaxed);
        if self.are_transmit_errors_losses() {
            let refused = now.transmit.saturating_sub(before.transmit);
            self.health.lost_transmitting.fetch_add(refused, Relaxed);
        }
        self.watch_link();
    }

    /// Some drivers count a full ring as an error, though the frame is sent later.
    fn are_transmit_errors_losses(&self) -> bool {
        matches!(self.layout.driver, Driver::Pci | Driver::AfPacket)
            && !quirks::counts_full_ring_as_error(&text_of(&self.info.driver))
    }

    fn watch_link(&mut self) {
        let link = match self.layout.driver {
            Driver::Pci => self.started.port.link(),
            // Each look at a dead virtio link has the driver disconnect again.
            _ if self.lost_link => return,
            _ => self.link_is_up().then_some(0),
        };
        self.lost_link |= self.link.is_some() && link.is_none();
        self.link = link.or(self.link);
    }

    fn note(&mut self, note: String) {
        if !self.notes.contains(&note) {
            self.notes.push(note);
        }
    }
}
