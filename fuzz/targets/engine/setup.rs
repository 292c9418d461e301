//! The side that an input runs: its role, addresses, workload, load and TCP.

use std::cell::RefCell;
use std::collections::HashMap;
use std::time::Duration;

use freshet_app::pattern;
use freshet_base::timer::{Tick, Time};
use freshet_scenario::{Role, Scenario, scenario_from_args};
use freshet_tcp::Config;
use freshet_tcp::config::{Congestion, Preset};
use freshet_wire::{Address, Link, Seq};

use crate::choices::Choices;
use crate::packet::HERE;

pub const FIRST_PORT: u16 = 1024;
/// The client's ports. A server has room for one connection fewer.
pub const PORTS: usize = 4;

const WORKLOADS: [&str; 10] = [
    "",
    "--reverse",
    "--bytes 5000",
    "--bytes 5000 --reverse",
    "--workload rr --request-size 100 --response-size 100",
    "--workload rr --request-size 3000 --response-size 3000 --requests 3",
    "--workload rr --request-size 100 --response-size 100 --set workload.think=10ms",
    "--workload http",
    "--workload http --requests 2",
    "--workload http --request-size 0:1,40k:1 --response-size 0:1,40k:1",
];

const CLIENT_LOADS: [&str; 3] = ["--total 1G", "--duration 2s", "--total 1G --rate 5"];

pub struct Setup {
    pub scenario: Scenario,
    pub role: Role,
    pub link: Link,
    pub here: Address,
    pub there: Address,
    pub start: Time,
    /// The peer's initial sequence number.
    pub isn: Seq,
    /// The peer's stream is this, over and over.
    pub message: Vec<u8>,
    pub shares_pattern: bool,
    pub makes_checksums: bool,
    /// The run ends with a long silence.
    pub falls_silent: bool,
}

impl Setup {
    pub fn new(choices: &mut Choices) -> Self {
        let [
            is_server,
            v6,
            tagged,
            verify,
            resets,
            shares_pattern,
            is_named,
            makes_checksums,
        ] = choices.switches();
        let [here, there] = match v6 {
            true => ["2001:2::1", "2001:2:0:7::2"],
            false => ["198.18.0.1", "198.18.0.2"],
        };
        let service = |host| match v6 {
            true => format!("[{host}]:80"),
            false => format!("{host}:80"),
        };
        let (workload, load) = (choices.pick(&WORKLOADS), choices.pick(&CLIENT_LOADS));
        let side = match is_server {
            true => format!("server --listen {} --connections 3", service(here)),
            false => format!(
                "client --local {here} --local-ports 1024-1027 --to {} --connections 2 {load}",
                service(there)
            ),
        };
        let mut scenario = resolve(format!("{side} --dev null --seed 1 {workload}"));
        scenario.devices[0].vlan = tagged.then_some(7.into());
        scenario.load.bandwidth = choices.pick(&[None, None, None, Some(1_000_000)]);
        let population = &mut scenario.populations[0];
        population.tcp = tcp(choices);
        population.workload.verify = verify;
        population.workload.close_with_reset = resets;
        population.workload.close_by =
            is_named.then(|| choices.pick(&[Role::Client, Role::Server]));
        let wraps = [1_000_000_000, 1000 << 32, Tick::NANOS << 32];
        Self {
            role: population.role(),
            link: Link {
                mac: HERE,
                vlan: scenario.devices[0].vlan,
            },
            here: here.parse::<std::net::IpAddr>().unwrap().into(),
            there: there.parse::<std::net::IpAddr>().unwrap().into(),
            start: Time(choices.pick(&wraps) - 300_000_000),
            isn: Seq(choices.pick(&[0, u32::MAX - 2000, u32::MAX / 2 - 2000])),
            message: message(workload, is_server, choices),
            scenario,
            shares_pattern,
            makes_checksums,
            falls_silent: choices.byte() >= 0xf0,
        }
    }

    /// The worker's end and the peer's.
    pub fn ends(&self, connection: usize) -> [(Address, u16); 2] {
        let port = FIRST_PORT + connection as u16;
        match self.role {
            Role::Client => [(self.here, port), (self.there, 80)],
            Role::Server => [(self.here, 80), (self.there, port)],
        }
    }
}

fn resolve(line: String) -> Scenario {
    thread_local! {
        static KNOWN: RefCell<HashMap<String, Scenario>> = RefCell::default();
    }
    let parse = |line: &String| scenario_from_args(line.split_whitespace()).expect(line);
    KNOWN.with_borrow_mut(|known| known.entry(line).or_insert_with_key(parse).clone())
}

/// A preset, with some of its keys changed.
fn tcp(choices: &mut Choices) -> Config {
    use Congestion::{Bbr, Cubic, NewReno, Reno, Tahoe};
    let mut tcp = Config::preset(choices.pick(&Preset::ALL));
    let [ecn, rack, prr, undo, sack, timestamps, quench, more] = choices.switches();
    tcp.ecn ^= ecn;
    tcp.sack ^= sack;
    tcp.rack = (tcp.rack ^ rack) && tcp.sack;
    tcp.prr = (tcp.prr ^ prr) && tcp.sack;
    tcp.undo ^= undo;
    tcp.timestamps ^= timestamps;
    tcp.source_quench ^= quench;
    if more {
        let [
            keepalive,
            no_time_wait,
            no_delay,
            forgets,
            pacing,
            hystart,
            ..,
        ] = choices.switches();
        tcp.keepalive = keepalive.then_some(Duration::from_secs(1));
        tcp.time_wait *= u32::from(!no_time_wait);
        tcp.delayed_ack *= u32::from(!no_delay);
        tcp.clear_rtt_after = forgets.then_some(1);
        tcp.congestion = choices.pick(&[Cubic, NewReno, Reno, Tahoe, Bbr]);
        tcp.pacing = (tcp.pacing ^ pacing) || tcp.congestion == Bbr;
        tcp.hystart = (tcp.hystart ^ hystart) && tcp.congestion != Bbr;
        tcp.initial_window = choices.pick(&[10, 1, 2, 40]);
        tcp.initial_ssthresh = choices.pick(&[None, Some(1), Some(8000)]);
        tcp.receive_window = choices.pick(&[65535, 1, 3000, Config::MAX_WINDOW]);
    }
    tcp
}

/// What a peer that follows `workload` would say.
fn message(workload: &str, is_request: bool, choices: &mut Choices) -> Vec<u8> {
    let body = |len: usize| str::from_utf8(&pattern()[..len]).unwrap();
    if !workload.contains("http") {
        let mut words = workload.split(' ').skip_while(|it| *it != "--request-size");
        let size = words.nth(1).map(|size| size.parse().unwrap());
        return body(size.unwrap_or(pattern().len() / 2)).into();
    }
    let (first, second) = body(2000).split_at(16);
    let rest = match choices.byte() % 5 {
        0 => format!("Content-Length: 16\r\n\r\n{first}"),
        1 => format!("Expect: 100-continue\r\nContent-Length: 2000\r\n\r\n{first}{second}"),
        2 => format!("Connection: close\r\nContent-Length: 16\r\n\r\n{first}"),
        3 => format!(
            "Transfer-Encoding: chunked\r\n\r\n10\r\n{first}\r\n7c0\r\n{second}\r\n0\r\n\r\n"
        ),
        _ if is_request => "\r\n".into(),
        _ => return "HTTP/1.1 103 Hints\r\n\r\nHTTP/1.1 204 None\r\n\r\n".into(),
    };
    match is_request {
        true => format!("PUT / HTTP/1.1\r\nHost: a\r\n{rest}").into(),
        false => format!("HTTP/1.1 200 OK\r\n{rest}").into(),
    }
}
