//! The flags that are a short way to write a scenario key.

use std::path::Path;

use clap::{Arg, ArgAction, ArgMatches};
use freshet_base::error::Result;

use crate::syntax::{self, Shape};
use crate::{Document, Node};

/// A command whose scenario comes from flags.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Client,
    Server,
    /// `loopback` and `sim`.
    Pair,
}

use Mode::{Client, Pair, Server};

const ALL: &[Mode] = &[Client, Server, Pair];
const CLIENTS: &[Mode] = &[Client, Pair];
const ONE_SIDE: &[Mode] = &[Client, Server];

struct Flag {
    /// Its name, then a space and its value's name unless it is a switch. `...` lets it repeat.
    usage: &'static str,
    key: &'static str,
    modes: &'static [Mode],
    help: &'static str,
}

macro_rules! flags {
    ($($heading:literal { $($usage:literal => $key:literal, $modes:expr, $help:literal;)* })*) => {
        &[$(($heading, &[$(Flag { usage: $usage, key: $key, modes: $modes, help: $help },)*]),)*]
    };
}

const FLAGS: &[(&str, &[Flag])] = flags! {
    "Device" {
        "dev DEV" => "device.dev", ONE_SIDE,
            "A PCI address (0000:3b:00.0), af_packet:IFACE, af_xdp:IFACE, tap:NAME, memif:SOCKET, \
             vhost:SOCKET, virtio:SOCKET, null, or DPDK's own net_xxx0,key=value";
        "cores CPUS" => "device.cores", ALL,
            "One worker on each of these CPUs, as in 2-5,8 [default: one worker]";
        "vlan ID" => "device.vlan", ALL, "Tag every frame with this VLAN, or with two for QinQ, as in 100.200 (outer first)";
        "mtu N" => "device.mtu", ALL, "The largest IP packet, up to 9000 [default: 1500]";
        "impair FAULTS..." => "device.impair", ALL,
            "Impair the frames that are sent: any of loss=1%, delay=10ms, jitter=1ms, reorder=1%, \
             duplicate=1%, corrupt=0.1%, mark=1%, rate=100M and queue=64, with commas between";
        "gather TIME" => "gather", &[Pair],
            "Receive in bursts this far apart, as a busy NIC does [default: a frame at a time]";
        "eal ARGS..." => "eal", ALL, "More arguments for DPDK's EAL";
    }
    "Addresses" {
        "local ADDRS" => "population.client.local", CLIENTS,
            "Source addresses: an address, a range (198.18.0.1-198.18.0.200), a CIDR block, \
             or a comma list";
        "local-ports PORTS" => "population.client.local_ports", CLIENTS,
            "Source ports [default: 1024-65535]";
        "to ADDRS:PORTS" => "population.client.to", CLIENTS,
            "Targets, as in 198.19.0.1:80 or [2001:2::1]:80-89. A URL, as in \
             http://198.19.0.1:8080/a, also sets the workload and the path, and https:// turns on TLS";
        "listen ADDRS:PORTS" => "population.server.listen", &[Server],
            "The addresses and ports to listen on, as in 198.19.0.0/24:80 or [2001:2::1]:80-89";
        "gateway ADDR" => "population.gateway", ONE_SIDE,
            "Send through this router [default: the peer is on the link]";
        "gateway-mac MAC" => "population.gateway_mac", ONE_SIDE,
            "Send to this MAC address, with no ARP or ND";
        "tunnel KEYS..." => "population.tunnel", ONE_SIDE,
            "Send through VXLAN or GTP-U, as in kind=vxlan,local=ADDR,remote=ADDR,id=7. kind is \
             vxlan or gtpu, and id is the VNI or TEID, or a range. The other keys are port, gateway \
             and gateway_mac";
        "tunnel KEYS..." => "population.client.tunnel", &[Pair],
            "Put a tunnel between the two sides: kind=vxlan or kind=gtpu, and optionally id (the VNI \
             or TEID, or a range), local (the client's endpoint), remote and port";
        "macs HOW" => "population.macs", ALL,
            "shared, or per_address for a MAC address for each IP address [default: shared]";
        "dscp N" => "population.dscp", ALL, "The DSCP of every packet, from 0 to 63";
    }
    "Workload" {
        "workload KIND" => "workload.kind", ALL, "bulk (one-way stream), rr (request and response), http or script [default: bulk]";
        "udp" => "workload.transport", ALL,
            "Use UDP: a flow counts as a connection, and a message is a datagram";
        "datagram-size SIZE" => "workload.datagram_size", CLIENTS,
            "bulk over UDP: each datagram's payload [default: the most that the MTU allows]";
        "reverse" => "workload.reverse", ALL, "bulk: the server sends";
        "bytes SIZE" => "workload.bytes", ALL,
            "bulk: send, or expect, this much on each connection [default: no end]";
        "file FILE" => "workload.file", ALL, "bulk: send, or expect, this file on each connection";
        "request-size SIZES" => "workload.request_size", ALL,
            "rr: each request [default: 1]. http: its body [default: 0]. A size, or a weighted \
             mix such as 1k:9,64k:1";
        "response-size SIZES" => "workload.response_size", ALL,
            "rr: each response [default: 1]. http: the body that the server sends [default: 64]";
        "requests N" => "workload.requests", ALL,
            "rr, http: transactions on each connection [default: no limit]";
        "think TIME" => "workload.think", CLIENTS, "rr, http: the pause between transactions";
        "timeout TIME" => "workload.timeout", CLIENTS,
            "rr, http, script: fail a connection whose transaction takes longer than this \
             [default: none, or 1s over UDP]";
        "method METHOD" => "workload.method", CLIENTS,
            "http: the method [default: GET, or POST with a body]";
        "path PATH" => "workload.path", CLIENTS, "http: the path to request [default: /]";
        "header LINE..." => "workload.headers", CLIENTS, "http: add 'Name: value' to each request";
        "header LINE..." => "workload.response_headers", &[Server],
            "http: add 'Name: value' to each response";
        "expect-status CODES" => "workload.expect_status", CLIENTS,
            "http: the statuses that are a success, as in 200,304 [default: those under 400]";
        "body TEXT" => "workload.body", CLIENTS,
            "http: each request's body. Variables such as ${request} work in it";
        "body-file FILE" => "workload.body_file", CLIENTS, "http: each request's body, from a file";
        "script FILE" => "workload", ALL,
            "Take the workload's keys from this TOML file: steps, a list of requests, or routes";
        "data FILE" => "workload.data", ALL,
            "A CSV file of values for ${data.COLUMN}. Each connection takes the next row";
        "replay FILE" => "workload.replay", ALL,
            "Play the conversations in a pcap or pcapng file: each once, unless a load is given. \
             With no port in --to or --listen, they keep their own";
        "pauses" => "workload.pauses", ALL, "With --replay, keep the capture's pauses";
        "filler KIND" => "workload.filler", ALL,
            "The payload where only a size is given: pattern, or random, which does not compress \
             [default: pattern]";
        "verify" => "workload.verify", ALL, "Check every received byte";
        "close-by SIDE" => "workload.close_by", ALL,
            "Which side closes: client or server [default: the first to finish]";
        "close-with HOW" => "workload.close_with", ALL, "How it closes: fin or rst [default: fin]";
    }
    "Load" {
        "connections N" => "load.connections", CLIENTS,
            "Keep N connections open, replacing each that ends [default: 1, or 64 with --request-rate]. \
             With --rate, a cap";
        "connections N" => "device.room", &[Server], "Size the flow table for N connections";
        "rate N" => "load.rate", CLIENTS, "Open N connections per second, however fast the peer answers";
        "request-rate N" => "load.request_rate", CLIENTS,
            "Start N transactions per second over the open connections, however fast the peer answers";
        "max-connections N" => "load.max_connections", CLIENTS,
            "Size the flow table for N connections, so that the load can be raised while it runs";
        "arrivals HOW" => "load.arrivals", CLIENTS,
            "How --rate and --request-rate are spaced: even or poisson [default: even]";
        "total N" => "load.total", CLIENTS,
            "Stop when N connections have ended [default: --connections, with --bytes or --file \
             and no --duration]";
        "bandwidth BITS" => "load.bandwidth", ALL,
            "Pace all connections together to this many bits of payload per second";
        "step KEYS..." => "load.step", ALL,
            "One of a sequence of loads, as in duration=30s,rate=2k. Its other keys are ramp, \
             connections, request_rate, bandwidth and thresholds.KEY";
        "ramp-up TIME" => "phases.ramp_up", ALL, "The time in which the load rises to its target [default: 0]";
        "duration TIME" => "phases.duration", CLIENTS,
            "How long to hold the load [default: 10s, or no end with --total]";
        "duration TIME" => "phases.duration", &[Server], "Stop after this [default: on Ctrl-C]";
        "ramp-down TIME" => "phases.ramp_down", ALL,
            "The time allowed for closing connections; those still open are then reset [default: 5s]";
    }
    "TCP" {
        "tcp PRESET" => "tcp.preset", ALL,
            "modern, linux, rfc6298, rfc2988, bsd, rfc793, rfc9411 or datacenter [default: modern]. \
             --set tcp.KEY=VALUE changes one thing in it";
    }
    "TLS" {
        "tls" => "tls.enabled", ALL,
            "Use TLS 1.3 or 1.2. A server makes its own certificate. The other flags here imply it, \
             as does --set tls.KEY=VALUE, for version, ciphers, groups, alpn, key and more";
        "tls-cert FILE" => "tls.cert_file", ALL,
            "This side's certificate and then the rest of its chain, in PEM or DER";
        "tls-key FILE" => "tls.key_file", ALL,
            "That certificate's private key [default: it is in the same file]";
        "tls-ca FILE" => "tls.ca_file", ALL,
            "Verify the peer against these authorities. A server then requires a certificate of \
             every client [default: nothing is verified]";
        "tls-name NAME" => "tls.server_name", ALL,
            "The server's name: a client sends it as SNI and verifies it, and a server puts it in \
             the certificate that it makes";
        "tls-keylog FILE" => "tls.keylog", ALL,
            "Append each connection's secrets to this file, so that Wireshark can read a capture";
    }
    "Result" {
        "threshold KEY=VALUE..." => "thresholds", ALL,
            "Exit with status 1 unless this is met, as in max_failed=0.1%, min_goodput=1G or \
             max_latency.connect.p99=5ms";
    }
};

impl Flag {
    fn name(&self) -> &'static str {
        self.usage.split(' ').next().unwrap_or(self.usage)
    }

    fn arg(&self, mode: Mode) -> Arg {
        let needed = mode != Pair && matches!(self.name(), "dev" | "local" | "to" | "listen");
        let arg = Arg::new(self.name()).long(self.name()).help(self.help);
        let arg = arg.required(needed).hide(!self.modes.contains(&mode));
        let Some((_, value)) = self.usage.split_once(' ') else {
            return arg.action(ArgAction::SetTrue);
        };
        let arg = arg.allow_hyphen_values(matches!(self.name(), "eal" | "body"));
        let arg = arg.allow_negative_numbers(true);
        match value.strip_suffix("...") {
            Some(value) => arg.value_name(value).action(ArgAction::Append),
            None => arg.value_name(value),
        }
    }

    fn node(&self, matches: &ArgMatches) -> Option<Node> {
        let (id, flag) = (self.name(), format!("--{}", self.name()));
        if !self.usage.contains(' ') {
            // The one switch whose key is a choice names its value.
            let value = if id == "udp" { id } else { "true" };
            return matches.get_flag(id).then(|| Node::flag(&flag, value));
        }
        let mut values = matches.get_many::<String>(id)?.map(String::as_str);
        match self.usage.ends_with("...") {
            true => Some(Node::repeated_flag(&flag, values)),
            false => Some(Node::flag(&flag, values.next()?)),
        }
    }
}

/// A server also takes a client's load and workload flags, unlisted, to say why they have no effect.
fn accepted(mode: Mode) -> impl Iterator<Item = (&'static str, &'static Flag)> {
    let all = || {
        (FLAGS.iter()).flat_map(|&(heading, flags)| flags.iter().map(move |flag| (heading, flag)))
    };
    let offered = move |name| all().any(|(_, f)| f.name() == name && f.modes.contains(&mode));
    all().filter(move |&(heading, flag)| {
        flag.modes.contains(&mode)
            || matches!(heading, "Workload" | "Load") && !offered(flag.name())
    })
}

pub fn args(mode: Mode) -> impl Iterator<Item = Arg> {
    accepted(mode).map(move |(heading, flag)| flag.arg(mode).help_heading(heading))
}

/// The flags that also lie over a scenario's file.
fn over_a_file() -> impl Iterator<Item = &'static Flag> {
    let flags = FLAGS.iter().flat_map(|group| group.1);
    flags.filter(|flag| flag.name() == "threshold")
}

pub fn file_args() -> impl Iterator<Item = Arg> {
    over_a_file().map(|flag| flag.arg(Pair))
}

/// The document in a file, with the flags in `matches` over it.
pub fn file(path: &Path, matches: &ArgMatches) -> Result<Document> {
    lay_over(Document::read(path)?, over_a_file(), matches)
}

/// The document that the flags in `matches` stand for.
pub fn document(mode: Mode, matches: &ArgMatches) -> Result<Document> {
    let document = match mode {
        Pair => Document::pair()?,
        Client => Document::side("client")?,
        Server => Document::side("server")?,
    };
    lay_over(document, accepted(mode).map(|it| it.1), matches)
}

fn lay_over(
    mut document: Document,
    flags: impl Iterator<Item = &'static Flag>,
    matches: &ArgMatches,
) -> Result<Document> {
    // A file of keys goes first, so that the other flags lie over it.
    let (files, others): (Vec<_>, Vec<_>) = flags.partition(|flag| flag.name() == "script");
    for node in files.into_iter().filter_map(|flag| flag.node(matches)) {
        let path = node.text().map_err(|problem| node.source.error(problem))?;
        document.set(&workload_in(Path::new(path))?.under("workload"))?;
    }
    for flag in others {
        if let Some(node) = flag.node(matches) {
            document.set(&node.under(flag.key))?;
        }
    }
    Ok(document)
}

/// A file's `[workload]` table, or all of it if it has none.
fn workload_in(path: &Path) -> Result<Node> {
    let root = syntax::file::read(path)?;
    let mut entries = root.entries().unwrap_or_default();
    entries.retain(|it| it.0 != "format");
    let table = entries
        .iter()
        .position(|it| it.0 == "workload")
        .map(|place| entries.remove(place).1);
    match entries
        .iter()
        .find(|it| table.is_some() || Document::KEYS.contains(&&*it.0))
    {
        Some((_, other)) => Err((other.source).error(
            "--script takes only the workload's keys: run a whole scenario with `freshet run`",
        )),
        None if table.is_none() && entries.is_empty() => {
            Err(root.source.error("there are no `steps` here"))
        }
        None => Ok(table.unwrap_or(Node {
            shape: Shape::Table(entries),
            ..root
        })),
    }
}
