//! The validated value. Everything below the command line relies on the bounds stated here.

use std::ops::Range;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use freshet_wire::{Address, Mac, Vlan};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    Addresses, Endpoints, InputFile, Named, Op, Protocol, Shard, Step, Transport, Tunnel, Workload,
};

#[derive(Debug, Clone, PartialEq)]
pub struct Scenario {
    /// Every random choice follows from it. Drawn from the system if the user gave none.
    pub seed: u64,
    pub devices: Vec<DeviceConfig>,
    /// At most [`Scenario::MAX_POPULATIONS`]. Every device has at least one.
    pub populations: Vec<Population>,
    /// With `steps`, the most of each kind that any of them has.
    pub load: Load,
    /// With `steps`, the ramp-up is the first one's ramp, and the sustain phase is all the rest.
    pub phases: Phases,
    /// Empty, unless the load is given as a sequence.
    pub steps: Vec<Step>,
    /// More arguments for DPDK's EAL.
    pub eal: Vec<String>,
    /// Which share of a larger scenario this is. The populations' addresses, the load and the
    /// experiment's thresholds are already this share's alone.
    pub shard: Option<Shard>,
    /// When the load starts, from 1970 to 9999. `None` is as soon as all is ready.
    pub start_at: Option<SystemTime>,
    /// In the simulator, frames arrive in bursts this far apart. With zero, each arrives by itself.
    pub gather: Duration,
    pub inputs: Vec<InputFile>,
}

impl Scenario {
    pub const MAX_POPULATIONS: usize = 255;
    /// The most connections on one device.
    pub const MAX_CONNECTIONS: u64 = 1_000_000_000;
    /// The most addresses that one device resolves by ARP or ND.
    pub const MAX_NEIGHBOURS: u64 = 16384;

    /// The populations on a device, each with its index in the scenario.
    pub fn populations_on(&self, device: usize) -> impl Iterator<Item = (usize, &Population)> {
        let all = self.populations.iter().enumerate();
        all.filter(move |(_, population)| population.device == device)
    }

    /// A sentence on each file that has changed, and each of its scripts' [notes](crate::Script::notes), once.
    pub fn input_notes(&self) -> Vec<String> {
        let scripts = self
            .populations
            .iter()
            .filter_map(|it| it.workload.protocol.script());
        let changed = self.inputs.iter().filter(|it| it.has_changed).map(|it| {
            format!(
                "{} has changed: its SHA-256 is not the one in the scenario",
                it.path.display()
            )
        });
        let mut notes: Vec<String> = changed.collect();
        for note in scripts.flat_map(|it| &it.notes) {
            if !notes.contains(note) {
                notes.push(note.clone());
            }
        }
        notes
    }

    /// When each step's ramp is over, and when the step ends.
    pub fn step_times(&self) -> impl Iterator<Item = Range<Duration>> {
        self.steps.iter().scan(Duration::ZERO, |clock, step| {
            let start = *clock + step.ramp;
            *clock = start + step.duration;
            Some(start..*clock)
        })
    }

    /// The side that a result describes first: the client, if there is one.
    pub fn leading_role(&self) -> Role {
        match self.populations.iter().any(|p| p.role() == Role::Client) {
            true => Role::Client,
            false => Role::Server,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Client,
    Server,
}

impl Role {
    pub fn other(self) -> Self {
        match self {
            Self::Client => Self::Server,
            Self::Server => Self::Client,
        }
    }
    pub fn name(self) -> &'static str {
        match self {
            Self::Client => "client",
            Self::Server => "server",
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum DeviceKind {
    /// A full PCI address, with any driver arguments after a comma.
    Pci(String),
    AfPacket(String),
    AfXdp(String),
    Tap(String),
    Memif(PathBuf),
    Vhost(PathBuf),
    Virtio(PathBuf),
    Null,
    /// DPDK's own `net_xxx0,key=value`.
    Vdev(String),
    /// One end of a crossed pair of rings, or of the simulator's link. A scenario has none, or one
    /// for each role with the same number of cores.
    Loopback,
}

#[derive(Debug, Clone, PartialEq)]
pub struct DeviceConfig {
    pub name: String,
    pub kind: DeviceKind,
    /// The role of all its populations.
    pub role: Role,
    /// One worker for each, all different. Empty is one worker on a CPU chosen at the start.
    /// Devices that name the same CPU share its thread.
    pub cores: Vec<usize>,
    pub vlan: Option<Vlan>,
    /// One of its populations has a tunnel.
    pub has_tunnels: bool,
    /// One of them has a MAC address for each host, on the device's own link.
    pub has_host_macs: bool,
    /// From 576, or 1280 with IPv6, to 9000.
    pub mtu: u16,
    /// Applied to what this device sends.
    pub impair: Option<Impairment>,
    /// On a server, how many connections the flow table holds. `None` leaves it to the engine.
    pub room: Option<u64>,
    /// All off, unless it is a PCI device.
    pub nic: NicConfig,
}

/// What to ask of a NIC. Software does whatever the NIC does not offer.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct NicConfig {
    pub rx_checksum: bool,
    /// Never where frames are corrupted on purpose, which it would mend.
    pub tx_checksum: bool,
    /// Only with `tx_checksum`, and never on an impaired device.
    pub tso: bool,
    /// It gives way to `tso`.
    pub fast_free: bool,
    pub rss: bool,
    pub descriptors: Option<u16>,
    /// `None` leaves them as the NIC has them.
    pub pause_frames: Option<bool>,
    /// Its addresses that neighbours look for by multicast.
    pub ipv6_hosts: Option<Addresses>,
}

impl DeviceConfig {
    pub fn workers(&self) -> usize {
        self.cores.len().max(1)
    }
}

/// The link model's settings. Probabilities are from 0 to 1.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Impairment {
    pub loss: f64,
    pub delay: Duration,
    pub jitter: Duration,
    pub reorder: f64,
    pub duplicate: f64,
    pub corrupt: f64,
    /// Of the ECN-capable packets, the share marked Congestion Experienced.
    pub mark: f64,
    /// Bits per second.
    pub rate: Option<u64>,
    /// Frames that may wait for `rate`.
    pub queue: Option<u32>,
}

/// Where a population's frames go.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum NextHop {
    /// A client resolves each target. A server answers the MAC address that a SYN came from.
    OnLink,
    /// Of the population's own family.
    Gateway(Address),
    Mac(Mac),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Macs {
    /// All its addresses have the device's.
    Shared,
    /// Each has [its own](Mac::of_host).
    PerAddress,
}

/// Connections that share addresses, a workload and a TCP.
#[derive(Debug, Clone, PartialEq)]
pub struct Population {
    pub name: String,
    /// An index into the scenario's devices.
    pub device: usize,
    /// A client population's share of the load, at least 1.
    pub weight: u32,
    /// A client's sources, or what a server listens on. A server's populations do not overlap.
    pub local: Endpoints,
    /// A client's targets, of the same family as `local`. `None` on a server.
    pub remote: Option<Endpoints>,
    /// On its own link, which is inside any tunnel.
    pub next_hop: NextHop,
    /// Populations that share an address on a device have the same `tunnel` and `macs`.
    pub tunnel: Option<Tunnel>,
    pub macs: Macs,
    /// Below 64.
    pub dscp: u8,
    pub workload: Workload,
    pub tcp: freshet_tcp::Config,
}

impl Population {
    pub fn role(&self) -> Role {
        match self.remote {
            Some(_) => Role::Client,
            None => Role::Server,
        }
    }

    /// Its `to` or `listen`.
    pub fn service(&self) -> String {
        let endpoints = self.remote.as_ref().unwrap_or(&self.local);
        match self.workload.protocol.keeps_ports() {
            true => endpoints.addresses.to_string(),
            false => endpoints.to_string(),
        }
    }

    /// Whether any of its connections are of this transport.
    pub fn uses(&self, transport: Transport) -> bool {
        self.workload.uses(transport)
    }

    /// Whether it is a client that makes requests.
    pub fn makes_requests(&self) -> bool {
        let asks = |op: &Op| matches!(op, Op::Say(_, Some(line)) if line.asks());
        self.role() == Role::Client
            && match &self.workload.protocol {
                Protocol::Bulk { .. } => false,
                Protocol::Script(script) => script.ops.iter().any(asks),
                Protocol::Rr(_) | Protocol::Http(..) => true,
            }
    }

    /// Whether each of its connections is one TCP stream.
    pub fn is_bulk(&self) -> bool {
        matches!(self.workload.protocol, Protocol::Bulk { .. }) && self.uses(Transport::Tcp)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Arrivals {
    Even,
    Poisson,
}

/// The load of all client populations together, shared among them by weight.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Load {
    /// Connections to keep open, or with `rate` a cap. Set wherever a client has no `rate`, and at
    /// least the number of client populations.
    pub connections: Option<u64>,
    /// Connections to open per second, above zero.
    pub rate: Option<f64>,
    /// Transactions to start per second, above zero, by the populations that make requests. Never
    /// with `bandwidth`.
    pub request_rate: Option<f64>,
    /// The connections to make room for. At least `connections`.
    pub max_connections: Option<u64>,
    pub arrivals: Arrivals,
    /// Connections to open in all, at least 1.
    pub total: Option<u64>,
    /// Bits of payload per second, at least 1. Clients pace it, except that in a reversed `bulk`
    /// run, or with no client in the scenario, servers do.
    pub bandwidth: Option<u64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Phases {
    pub ramp_up: Duration,
    /// `None` lasts until `total` is reached or the run is interrupted.
    pub sustain: Option<Duration>,
    /// The longest that closing may take.
    pub ramp_down: Duration,
}

impl Phases {
    pub const DEFAULT_RAMP_DOWN: Duration = Duration::from_secs(5);
}

impl Population {
    /// Whether an HTTP response with this status is one that its client counts as an error. Where
    /// there are names, each judges its own responses, and the population itself none.
    pub fn rejects(&self, named: Option<&Named>, status: u16) -> bool {
        let expected = match (named, &self.workload.protocol) {
            (Some(named), _) => &named.expect_status,
            (None, Protocol::Http(_, http)) if self.workload.named.is_empty() => {
                &http.expect_status
            }
            _ => return false,
        };
        let is_expected = match expected.is_empty() {
            true => status < LEAST_ERROR_STATUS,
            false => status < 200 || expected.contains(&status),
        };
        self.role() == Role::Client && !is_expected
    }
}

/// RFC 9110 15.5.
pub const LEAST_ERROR_STATUS: u16 = 400;
