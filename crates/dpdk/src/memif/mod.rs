//! memif, made safe against a peer that leaves.
//!
//! DPDK's driver unmaps the shared memory as soon as its control socket closes, whatever the
//! workers are doing. So the driver never talks to the peer itself. It has a private socket, and a
//! [`Relay`] carries messages across only while the [`Gate`] keeps the workers out.

mod address;
mod gate;
mod lookahead;
mod message;
mod relay;
mod rings;

use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;

use crossbeam::channel::{Receiver, Sender, bounded};
use freshet_base::error::{Error, Result};
use freshet_scenario::{DeviceConfig, DeviceKind, Role};
use rustix::event::{EventfdFlags, eventfd};

use self::address::{Address, Listener};
use self::gate::Gate;
pub(super) use self::gate::Pass;
use self::relay::Relay;
use super::layout::FRAMING;
use super::mbuf::PoolSize;
use super::port::Port;
use super::socket;

/// By the time a slot is used again it has left the reader's own cache, and is quicker to take back.
const RING_LOG2: u32 = 12;

/// An odd number of cache-line pairs: a short frame is fetched as one pair, and such frames do not
/// crowd into a few cache sets.
fn slot_bytes(mtu: u16) -> usize {
    ((usize::from(mtu.max(1500)) + FRAMING).div_ceil(128) | 1) * 128
}

/// From DPDK 23.03, the driver gives each mbuf of a chain a slot of its own unless an mbuf is longer
/// than a slot. The peer must then join them again, and some releases garble the slots' flags.
pub(super) fn least_buffer(config: &DeviceConfig) -> usize {
    const DEFAULT_SLOT: usize = 2048;
    let slot = match &config.kind {
        DeviceKind::Vdev(devargs) => (devargs.rsplit(','))
            .find_map(|argument| argument.strip_prefix("bsize=")?.parse::<u16>().ok())
            .map_or(DEFAULT_SLOT, usize::from),
        _ => slot_bytes(config.mtu),
    };
    (slot + 128).min(PoolSize::MAX_FRAME)
}

/// From DPDK 23.03, the driver copies a slot into one mbuf, however long the client has made it.
fn longest_slot(buffer: usize) -> usize {
    match crate::VERSION.starts_with("22.") {
        true => usize::MAX,
        false => buffer,
    }
}

pub(super) fn shared_bytes(mtu: u16, queues: usize) -> u64 {
    ((2 * queues * slot_bytes(mtu)) << RING_LOG2) as u64
}

/// Where the peer is, and what else the driver is told.
pub(super) struct Settings {
    role: Role,
    peer: Address,
    others: Vec<String>,
}

impl Settings {
    pub fn new(path: &Path, role: Role, mtu: u16) -> Self {
        Self {
            role,
            peer: Address(path.to_owned()),
            others: vec![format!("rsize={RING_LOG2},bsize={}", slot_bytes(mtu))],
        }
    }

    /// From DPDK's own `net_memif0,key=value`, with DPDK's defaults.
    pub fn parse(devargs: &str) -> Self {
        let (mut role, mut path, mut prefix) = (Role::Client, "/run/memif.sock", "@");
        let mut others = Vec::new();
        for argument in devargs.split(',').skip(1) {
            match argument.split_once('=') {
                Some(("role", "server" | "master")) => role = Role::Server,
                Some(("role", "client" | "slave")) => role = Role::Client,
                Some(("socket", value)) => path = value,
                Some(("socket-abstract", "yes")) => prefix = "@",
                Some(("socket-abstract", "no")) => prefix = "",
                _ => others.push(argument.to_owned()),
            }
        }
        let peer = Address(format!("{prefix}{path}").into());
        Self { role, peer, others }
    }
}

/// The control plane of one memif port.
pub(super) struct Memif {
    role: Role,
    longest_slot: usize,
    gate: Arc<Gate>,
    stop: Arc<OwnedFd>,
    /// The relay's listener, and the address that it connects to, until it begins.
    ends: Option<(Listener, Address)>,
    thread: Option<JoinHandle<()>>,
    news: (Sender<Result<String>>, Receiver<Result<String>>),
}

impl Memif {
    /// An mbuf holds `buffer` bytes. Also returns the driver's arguments.
    pub fn new(settings: Settings, buffer: usize) -> Result<(Self, String)> {
        let Settings { role, peer, others } = settings;
        socket::check_length(&peer.0)?;
        let private = format!("freshet-{:016x}", unique_number());
        let driver = Address(format!("@{private}").into());
        let (name, near, far) = match role {
            Role::Server => ("server", peer, driver),
            Role::Client => ("client", driver, peer),
        };
        near.file().map(socket::make_way).transpose()?;
        let failed = |error: io::Error| {
            let shown = near.0.display();
            Error::Machine(format!("cannot listen on {shown}: {error}. Choose another"))
        };
        let stop = eventfd(0, EventfdFlags::CLOEXEC).map_err(|error| failed(error.into()))?;
        let memif = Self {
            role,
            longest_slot: longest_slot(buffer),
            gate: Arc::default(),
            stop: Arc::new(stop),
            ends: Some((near.listen().map_err(failed)?, far)),
            thread: None,
            news: bounded(16),
        };
        let ours = format!("role={name},socket={private},socket-abstract=yes");
        Ok((memif, [&[ours], &others[..]].concat().join(",")))
    }

    pub fn listens(&self) -> bool {
        self.role == Role::Server
    }

    /// Starts to look for the peer, unless it has already. The port is running.
    pub fn begin(&mut self, port: &Arc<Port>, queues: usize) -> io::Result<()> {
        let Some((listener, far)) = self.ends.take() else {
            return Ok(());
        };
        let relay = Relay {
            port: Arc::clone(port),
            queues,
            is_server: self.listens(),
            longest_slot: self.longest_slot,
            gate: Arc::clone(&self.gate),
            stop: Arc::clone(&self.stop),
            news: self.news.0.clone(),
        };
        let listens = self.listens();
        let thread = std::thread::Builder::new().name("memif-relay".into());
        self.thread = Some(thread.spawn(move || {
            if listens {
                relay.serve(&listener, &far);
            } else if let Err(error) = relay.call(&far, &listener) {
                let _ = relay.news.try_send(Err(error));
            }
        })?);
        Ok(())
    }

    pub fn pass(&self, queue: usize) -> Pass {
        Pass::new(Arc::clone(&self.gate), queue)
    }

    pub fn is_connected(&self) -> bool {
        self.gate.is_open()
    }

    /// Notes for the user since the last call, or the reason why the link will never come up.
    pub fn news(&self) -> Result<Vec<String>> {
        self.news.1.try_iter().collect()
    }
}

impl Drop for Memif {
    fn drop(&mut self) {
        let told = rustix::io::write(&self.stop, &1u64.to_ne_bytes());
        if let (Ok(_), Some(thread)) = (told, self.thread.take()) {
            let _ = thread.join();
        }
    }
}

/// Process ids repeat between containers that share a network namespace.
fn unique_number() -> u64 {
    use std::hash::BuildHasher;
    std::hash::RandomState::new().hash_one(std::process::id())
}
