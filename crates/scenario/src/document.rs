//! Every key of a scenario, with its kind and its bounds. Flags and files both fill this in.

mod testbed;
mod thresholds;
mod tls;
mod workload;

use std::path::Path;

use freshet_base::error::{Error, Result};
use freshet_tcp::config::{Congestion, Dialect, Estimator, IdleRestart, Preset};
use schemars::generate::SchemaSettings;

pub use self::testbed::*;
pub use self::thresholds::*;
pub use self::tls::*;
pub use self::workload::*;
use super::kinds::*;
use super::section::{Entry, Field, Key, Several, Tables, listed, section};
use super::syntax::{Node, file, quote, suggest};
use super::{Arrivals, Macs, Scenario, TunnelKind, Variable};

const MILLISECOND: u64 = 1000;
const SECOND: u64 = 1000 * MILLISECOND;
const HOUR: u64 = 3600 * SECOND;
const DAY: u64 = 24 * HOUR;
const YEAR: u64 = 365 * DAY;

type Connections = Count<1, { Scenario::MAX_CONNECTIONS }>;
type Rto = Span<1, { freshet_tcp::Config::LONGEST_RTO.as_secs() * SECOND }>;

section! {
    /// A scenario for freshet, the TCP traffic generator.
    #[schemars(title = "freshet scenario", extend("required" = ["format"]))]
    Document {
        /// The version of this file's format: 1.
        format: Key<Format>,
        /// Makes every random choice repeatable. Default: drawn from the system.
        seed: Key<Count<0, { u64::MAX }>>,
        /// More arguments for DPDK's EAL.
        eal: Key<Words>,
        /// "I/N": run the Ith of N disjoint shares of the addresses and the load, from 1.
        shard: Key<Part>,
        /// When the load starts: RFC 3339, or seconds since 1970. Default: as soon as all is ready.
        start_at: Key<Date>,
        /// In the simulator, frames arrive in bursts this far apart. Default: 0, each by itself.
        gather: Key<Span<0, { 100 * MILLISECOND }>>,
        /// A port to send and receive on, or a list of them.
        device: Several<Device>,
        /// Connections that share addresses, a workload and a TCP, or a list of such groups.
        population: Several<Population>,
        /// What connections send and expect, unless their population overrides it.
        workload: Workload,
        /// How TCP behaves, unless a population says otherwise.
        tcp: Tcp,
        /// Puts every connection in TLS, unless a population says otherwise.
        tls: TlsTable,
        /// The load of all clients together.
        load: Load,
        /// How long the run lasts.
        phases: Phases,
        /// What the run must meet for exit status 0.
        thresholds: Thresholds,
        /// What `freshet search` varies.
        search: Search,
        /// The SHA-256 of files that the workloads read, by path. One that has changed gets a note.
        sha256: Key<Digests>,
    }
}

section! {
    Device {
        /// What populations call it. Needed where there are several devices.
        name: Key<Name>,
        /// A PCI address, af_packet:IFACE, af_xdp:IFACE, tap:NAME, memif:SOCKET, vhost:SOCKET,
        /// virtio:SOCKET, null, loopback, or DPDK's own net_xxx0,key=value.
        dev: Key<Dev>,
        /// The workers' CPUs, such as "2-5,8". Default: one worker.
        cores: Key<Cores>,
        /// An 802.1Q tag for every frame, or two for QinQ, as in "100.200": the outer one first.
        vlan: Key<Tags>,
        /// The largest IP packet on the link. A tunnel's headers come out of it. Default: 1500.
        mtu: Key<Bytes<576, 9000>>,
        /// On a server, how many connections the flow table holds.
        room: Key<Connections>,
        /// Faults applied to what this device sends.
        impair: Impair,
        /// PCI: let the NIC verify TCP checksums. Default: where it can.
        rx_checksum: Key<Switch>,
        /// PCI: let the NIC fill in TCP checksums. Default: where it can.
        tx_checksum: Key<Switch>,
        /// PCI: let the NIC cut data into segments. Default: where it can, and messages are long.
        tso: Key<Switch>,
        /// PCI: let the driver free sent buffers unchecked. Default: where it can, without TSO.
        fast_free: Key<Switch>,
        /// PCI: let the NIC spread received frames over the workers. Default: where it can.
        rss: Key<Switch>,
        /// PCI: send and obey Ethernet pause frames. Default: as the NIC has it.
        pause_frames: Key<Switch>,
        /// PCI: the slots in each ring, fitted to the NIC's limits. Default: 1024.
        descriptors: Key<Count<128, 32768>>,
    }
}

impl Device {
    pub fn is_loopback(&self) -> bool {
        self.dev.peek() == Some(crate::DeviceKind::Loopback)
    }
}

section! {
    Impair {
        /// The share of frames that are lost, such as "1%".
        loss: Key<Share>,
        /// Added to every frame, such as "10ms".
        delay: Key<Span<0, HOUR>>,
        /// How much the delay varies.
        jitter: Key<Span<0, HOUR>>,
        /// The share of frames that arrive out of order.
        reorder: Key<Share>,
        /// The share of frames that arrive twice.
        duplicate: Key<Share>,
        /// The share of frames that are damaged.
        corrupt: Key<Share>,
        /// The share of ECN-capable packets that are marked Congestion Experienced.
        mark: Key<Share>,
        /// The link's bits per second, such as "100M".
        rate: Key<BitRate>,
        /// How many frames may wait for `rate`.
        queue: Key<Count<1, 1_000_000>>,
    }
}

section! {
    Population {
        /// Its name in the result.
        name: Key<Name>,
        /// Its device's name. Needed where there are several devices.
        device: Key<Name>,
        /// A client's share of the load. Default: 1.
        weight: Key<Count<1, 1_000_000>>,
        /// A client's source addresses: an address, a range, a CIDR block or a list.
        local: Key<Hosts>,
        /// A client's source ports. Default: "1024-65535".
        local_ports: Key<PortRange>,
        /// A client's targets, as ADDRS:PORTS, or as a URL, which also sets the workload and its path.
        to: Key<Services>,
        /// What a server answers on, as ADDRS:PORTS, or as a URL, which also sets the workload.
        listen: Key<Services>,
        /// The router to send through. Default: the peer is on the link.
        gateway: Key<Host>,
        /// The MAC address to send to, with no ARP or ND.
        gateway_mac: Key<MacAddress>,
        /// Sends its packets through VXLAN or GTP-U.
        tunnel: Tunnel,
        /// Whether its addresses share the device's MAC address, or each has its own. Default: shared.
        macs: Key<Macs>,
        /// The DSCP of every packet. Default: 0.
        dscp: Key<Count<0, 63>>,
        /// Keys that replace those of the scenario's `workload`.
        workload: Workload,
        /// Keys that replace those of the scenario's `tcp`.
        tcp: Tcp,
        /// Puts its connections in TLS, with keys that replace those of the scenario's `tls`.
        tls: TlsTable,
    }
}

section! {
    Tunnel {
        /// The encapsulation.
        kind: Key<TunnelKind>,
        /// This side's endpoint. With `shard`, a range that has one address for each shard.
        local: Key<Hosts>,
        /// The other endpoint. Default on a server: whichever one a connection comes from.
        remote: Key<Hosts>,
        /// The VNI or TEID, or a range such as "100-199", which a client's addresses get in turn.
        id: Key<IdRange>,
        /// The UDP port of both endpoints. Default: 4789 for VXLAN, and 2152 for GTP-U.
        port: Key<Count<1, 65535>>,
        /// The router that leads to `remote`. Default: `remote` is on the link.
        gateway: Key<Host>,
        /// The MAC address to send outer packets to, with no ARP or ND.
        gateway_mac: Key<MacAddress>,
    }
}

section! {
    Tcp {
        /// The personality that the other keys start from. Default: modern.
        preset: Key<Preset>,
        /// The congestion controller.
        congestion: Key<Congestion>,
        /// Whose choices to make where the RFCs leave one.
        dialect: Key<Dialect>,
        /// How the retransmission timeout follows from round trips.
        estimator: Key<Estimator>,
        /// The timeout before a round trip has been measured.
        initial_rto: Key<Rto>,
        /// The shortest timeout.
        min_rto: Key<Rto>,
        /// The longest timeout.
        max_rto: Key<Rto>,
        /// The step of the retransmission clock, G in RFC 6298.
        clock: Key<Span<64, SECOND>>,
        /// Retransmissions by the timer, or unanswered window probes, before a connection fails.
        retries: Key<Count<0, 254>>,
        /// Forget SRTT and RTTVAR after this many timeouts in a row, or "off".
        clear_rtt_after: Key<OrOff<Count<1, 254>>>,
        /// The first congestion window, in segments.
        initial_window: Key<Count<1, 65535>>,
        /// The first slow-start threshold in bytes, or "off" for no bound.
        initial_ssthresh: Key<OrOff<Bytes<1, { freshet_tcp::Config::MAX_WINDOW as u64 }>>>,
        /// The most segments that one ACK adds in slow start.
        slow_start_limit: Key<Count<1, 65535>>,
        /// End the first slow start when the round trip grows: HyStart++ (RFC 9406), or Linux's own.
        hystart: Key<Switch>,
        /// Spread each connection's window over its round trip.
        pacing: Key<Switch>,
        /// What a pause in sending does to the congestion window.
        idle_restart: Key<IdleRestart>,
        /// RFC 3042.
        limited_transmit: Key<Switch>,
        /// Selective acknowledgements, with RFC 6675 recovery.
        sack: Key<Switch>,
        /// RACK-TLP (RFC 8985). Needs `sack`.
        rack: Key<Switch>,
        /// Proportional rate reduction (RFC 6937). Needs `sack`.
        prr: Key<Switch>,
        /// Undo a recovery that proves to be spurious.
        undo: Key<Switch>,
        /// Timestamps and PAWS (RFC 7323).
        timestamps: Key<Switch>,
        /// Window scaling (RFC 7323).
        window_scaling: Key<Switch>,
        /// Explicit congestion notification (RFC 3168).
        ecn: Key<Switch>,
        /// Obey ICMP source quench.
        source_quench: Key<Switch>,
        /// A cap on the segment size that the MTU allows, or "off".
        mss: Key<OrOff<Bytes<{ freshet_tcp::Config::MIN_MSS as u64 }, 65535>>>,
        /// The window to offer, in bytes.
        receive_window: Key<Bytes<1, { freshet_tcp::Config::MAX_WINDOW as u64 }>>,
        /// The longest wait before an ACK, or "off".
        delayed_ack: Key<OrOff<Span<0, { 500 * MILLISECOND }>>>,
        /// One ACK for a whole receive burst, instead of one for every second segment.
        stretch_acks: Key<Switch>,
        /// Set PSH on every segment with data.
        push_all: Key<Switch>,
        /// The idle time before the first keepalive probe, or "off".
        keepalive: Key<OrOff<Span<MILLISECOND, DAY>>>,
        /// The time between keepalive probes.
        keepalive_interval: Key<Span<MILLISECOND, DAY>>,
        /// Unanswered keepalive probes before a connection fails.
        keepalive_probes: Key<Count<1, 254>>,
        /// How long a silent peer may leave a connection in FIN-WAIT-2.
        fin_wait: Key<Span<MILLISECOND, DAY>>,
        /// The length of TIME-WAIT, or "off".
        time_wait: Key<OrOff<Span<0, DAY>>>,
    }
}

section! {
    Load {
        /// Connections to keep open, or with `rate` a cap. Default: one for each client population,
        /// or 64 with `request_rate`.
        connections: Key<Connections>,
        /// Connections that the flow table holds, so that the load can be raised while it runs.
        max_connections: Key<Connections>,
        /// Connections to open per second, however fast the peer answers.
        rate: Key<Rate>,
        /// Transactions to start per second over the open connections, however fast the peer answers.
        request_rate: Key<Rate>,
        /// How `rate` and `request_rate` space their starts. Default: even.
        arrivals: Key<Arrivals>,
        /// Stop when this many connections have ended.
        total: Key<Count<1, { 1 << 60 }>>,
        /// Bits of payload per second, over all connections.
        bandwidth: Key<BitRate>,
        /// A sequence of loads, in place of `phases.ramp_up` and `phases.duration`.
        step: Tables<LoadStep>,
    }
}

section! {
    /// It keeps what it does not set from the step before, and the first step from `load`.
    LoadStep {
        /// How long its load is held and measured.
        duration: Key<Span<MILLISECOND, YEAR>>,
        /// The time before that, in which the load moves evenly from the last step's. Default: 0.
        ramp: Key<Span<0, YEAR>>,
        /// Connections to keep open, or with `rate` a cap.
        connections: Key<Count<0, { Scenario::MAX_CONNECTIONS }>>,
        /// Connections to open per second.
        rate: Key<RateOrZero>,
        /// Transactions to start per second.
        request_rate: Key<RateOrZero>,
        /// Bits of payload per second.
        bandwidth: Key<BitRateOrZero>,
        /// What this step must meet for exit status 0.
        thresholds: Thresholds,
    }
}

section! {
    Phases {
        /// The time in which the load rises. Default: 0.
        ramp_up: Key<Span<0, YEAR>>,
        /// The sustain phase. Default: "10s" for a client with no `total`, and otherwise no end.
        duration: Key<Span<MILLISECOND, YEAR>>,
        /// The longest that closing may take. Default: "5s".
        ramp_down: Key<Span<0, YEAR>>,
    }
}

section! {
    Search {
        /// The key of `load` to vary. Its value there, if any, is the first trial.
        vary: Key<Variable>,
        /// The lowest load to try.
        min: Key<Quantity>,
        /// The highest load to try.
        max: Key<Quantity>,
        /// Stop when a failing load is within this share of a passing one. Default: "1%".
        precision: Key<Share>,
        /// The pause between trials. Default: "2s".
        settle: Key<Span<0, DAY>>,
        /// What that pause may grow to, for a device that has not recovered. Default: "3m", or four
        /// times `settle` if that is longer.
        max_settle: Key<Span<0, DAY>>,
    }
}

impl Document {
    pub fn read(path: &Path) -> Result<Self> {
        Self::from_file(&file::read(path)?)
    }

    /// As [`Document::read`], for a file that is in memory.
    pub fn parse(path: &Path, bytes: &[u8]) -> Result<Self> {
        Self::from_file(&file::parse(path, bytes)?)
    }

    fn from_file(root: &Node) -> Result<Self> {
        let mut document = Self::default();
        require_format(root, "a scenario")?;
        document.assign(root)?;
        Ok(document)
    }

    /// Lays a table of values over those given so far.
    pub fn set(&mut self, table: &Node) -> Result<()> {
        self.assign(table)
    }

    /// The JSON Schema of a scenario file.
    pub fn schema() -> serde_json::Value {
        let generator = SchemaSettings::draft07().into_generator();
        generator.into_root_schema_for::<Self>().to_value()
    }
}

/// It comes first, because another format may have other keys.
pub fn require_format(root: &Node, what: &str) -> Result<()> {
    let entries = root.entries().unwrap_or_default();
    match entries.iter().find(|(key, _)| key == "format") {
        Some((_, format)) => Key::<Format>::default().assign(format),
        None => Err((root.source).error(format!("{what} begins with `format = 1`"))),
    }
}

listed! {
    Device, 32, |it| it.name.get();
    Population, Scenario::MAX_POPULATIONS, |it| it.name.get();
    LoadStep, crate::Step::MAX, |_it| None;
}

/// Names the table that the key belongs in, or else the nearest key of this one.
fn unknown_key(key: &str, value: &Node, keys: &[&str]) -> Error {
    let tables = [
        ("load", Load::KEYS),
        ("phases", Phases::KEYS),
        ("workload", Workload::KEYS),
        ("population", Population::KEYS),
        ("device", Device::KEYS),
        ("tcp", Tcp::KEYS),
        ("tls", Tls::KEYS),
        ("thresholds", Thresholds::KEYS),
    ];
    let is_in_list = [
        Step::KEYS,
        Conversation::KEYS,
        Request::KEYS,
        Route::KEYS,
        LoadStep::KEYS,
    ]
    .contains(&keys);
    let hint = match tables.iter().find(|table| table.1.contains(&key)) {
        _ if keys == Testbed::KEYS && Document::KEYS.contains(&key) => {
            format!(
                "the tests set this themselves. A test bed has {}",
                keys.join(", ")
            )
        }
        _ if keys == Tunnel::KEYS && matches!(key, "vni" | "teid") => "did you mean `id`?".into(),
        _ if Testbed::TABLES.contains(&keys) || keys == Tunnel::KEYS => suggest(key, keys),
        _ if keys == Document::KEYS && key == "dut" => {
            "this is a test bed, which `freshet rfc9411` runs".into()
        }
        _ if keys == Tls::KEYS && matches!(key, "verify" | "insecure" | "ca") => {
            "the peer is verified if `ca_file` is given, and otherwise not".into()
        }
        _ if keys == Tls::KEYS && matches!(key, "sni" | "name") => {
            "did you mean `server_name`?".into()
        }
        // After `[[workload.request]]`, say, a key belongs to that table.
        Some((table, _)) if is_in_list => format!(
            "`{table}.{key}` goes in [{table}]. Here, {}",
            suggest(key, keys)
        ),
        Some((table, _)) => format!("did you mean `{table}.{key}`?"),
        None if Document::KEYS.contains(&key) => "it goes at the top, before any table".into(),
        None => suggest(key, keys),
    };
    (value.source).error(format!("unknown key {}: {hint}", quote(key)))
}

#[cfg(test)]
mod tests;
