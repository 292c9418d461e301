//! Each workload and kind of load, against each way in which a server on Linux can be ill.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, OnceLock};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use rustix::net::sockopt::set_socket_linger;
use serde_json::{Value, json};

use crate::harness::Family::V4;
use crate::harness::{Ended, Lab, Network};

const MILLISECOND: Duration = Duration::from_millis(1);
const REQUEST: usize = 100;
const RESPONSE: usize = 1000;
/// What a server reads of a stream in one step.
const PIECE: u64 = 16_000;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Workload {
    Bulk,
    Rr,
    Http,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Load {
    Connections,
    Rate,
    Bandwidth,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Peer {
    /// It takes 1,000 steps a second: each a transaction, or a piece of a stream.
    Healthy,
    /// It takes 40.
    Slow,
    HungFromTheStart,
    HungMidway,
    Resetting,
    /// It answers 503 to `http`, too much to `rr`, and refuses `bulk`.
    AnsweringErrors,
    BlackHoled,
    Killed,
}

const PEERS: [Peer; 8] = [
    Peer::Healthy,
    Peer::Slow,
    Peer::HungFromTheStart,
    Peer::HungMidway,
    Peer::Resetting,
    Peer::AnsweringErrors,
    Peer::BlackHoled,
    Peer::Killed,
];

/// The exit status, `reached` and `limit`, where no connection may fail and no status be an error.
fn expected(workload: Workload, load: Load, peer: Peer) -> Value {
    let pace = (load == Load::Connections).then_some("peer");
    match (peer, load) {
        (Peer::Healthy, _) | (Peer::Slow, Load::Connections) => json!([0, true, pace]),
        (Peer::Slow, Load::Bandwidth) => json!([0, false, "peer"]),
        (Peer::AnsweringErrors, _) if workload == Workload::Http => json!([1, true, pace]),
        _ => json!([1, false, "peer"]),
    }
}

/// Whether the run fails whatever its thresholds are. A hung server's buffers take some of a stream.
fn does_nothing(workload: Workload, peer: Peer) -> bool {
    match peer {
        Peer::BlackHoled => true,
        Peer::HungFromTheStart | Peer::Resetting => workload != Workload::Bulk,
        Peer::AnsweringErrors => workload == Workload::Bulk,
        _ => false,
    }
}

fn flags(workload: Workload, load: Load) -> String {
    let transactions = "--threshold max_failed_transactions=0%";
    let (what, short) = match workload {
        Workload::Bulk => (String::new(), format!("--bytes {}", PIECE - 1)),
        Workload::Rr => (
            format!(
                "--workload rr --request-size {REQUEST} --response-size {RESPONSE} {transactions}"
            ),
            "--requests 1".into(),
        ),
        Workload::Http => (
            format!("--workload http --threshold max_http_errors=0% {transactions}"),
            "--requests 1".into(),
        ),
    };
    let short = if load == Load::Rate { &short } else { "" };
    format!("{what} {short} --threshold max_failed=0% --ramp-down 1s")
}

struct Server {
    workload: Workload,
    peer: Peer,
    first_connection: OnceLock<Instant>,
    /// When it can take its next step.
    free_at: Mutex<Instant>,
    is_over: AtomicBool,
}

impl Server {
    fn is_midway(&self) -> bool {
        (self.first_connection.get()).is_some_and(|it| it.elapsed() > 1000 * MILLISECOND)
    }

    fn is_dead(&self) -> bool {
        self.is_over.load(Relaxed) || (self.peer == Peer::Killed && self.is_midway())
    }

    fn listen(&self, listener: TcpListener) {
        listener.set_nonblocking(true).unwrap();
        scope(|threads| {
            while !self.is_dead() {
                let Ok((stream, _)) = listener.accept() else {
                    sleep(MILLISECOND);
                    continue;
                };
                self.first_connection.get_or_init(Instant::now);
                threads.spawn(move || self.serve(&stream));
            }
            drop(listener);
        });
    }

    /// Waits for its turn. `None` if it is never to take another step.
    fn step(&self) -> Option<()> {
        let is_hung = || {
            self.peer == Peer::HungFromTheStart
                || (self.peer == Peer::HungMidway && self.is_midway())
        };
        let takes = MILLISECOND * if self.peer == Peer::Slow { 25 } else { 1 };
        let done = {
            let mut free_at = self.free_at.lock().unwrap();
            *free_at = Instant::now().max(*free_at) + takes;
            *free_at
        };
        while !self.is_dead() && (Instant::now() < done || is_hung()) {
            sleep(MILLISECOND * if is_hung() { 20 } else { 1 });
        }
        (!self.is_dead() && self.peer != Peer::Resetting).then_some(())
    }

    fn serve(&self, stream: &TcpStream) {
        stream.set_nodelay(true).unwrap();
        // A client that is still there asks for more within this time.
        stream.set_read_timeout(Some(1500 * MILLISECOND)).unwrap();
        let (mut reader, mut writer) = (BufReader::new(stream), stream);
        while let Some(response) = self.read(&mut reader) {
            if self.step().is_none() || writer.write_all(&response).is_err() {
                return set_socket_linger(stream, Some(Duration::ZERO)).unwrap();
            }
        }
    }

    /// Reads a request or a piece of a stream, and makes the answer to it.
    fn read(&self, reader: &mut BufReader<&TcpStream>) -> Option<Vec<u8>> {
        let is_wrong = self.peer == Peer::AnsweringErrors;
        match self.workload {
            Workload::Bulk => {
                let len = reader.take(PIECE).read_to_end(&mut Vec::new()).ok()?;
                (len > 0).then(Vec::new)
            }
            Workload::Rr => {
                reader.read_exact(&mut [0; REQUEST]).ok()?;
                Some(vec![b'x'; RESPONSE + usize::from(is_wrong)])
            }
            Workload::Http => {
                reader
                    .lines()
                    .map_while(Result::ok)
                    .find(String::is_empty)?;
                let status = if is_wrong { "503 Busy" } else { "200 OK" };
                let head = format!("HTTP/1.1 {status}\r\nContent-Length: {RESPONSE}\r\n\r\n");
                Some((head + &"x".repeat(RESPONSE)).into_bytes())
            }
        }
    }
}

fn run_cell(network: &Network, workload: Workload, load: Load, peer: Peer, cpu: usize) -> Ended {
    let server = Server {
        workload,
        peer,
        first_connection: OnceLock::new(),
        free_at: Mutex::new(Instant::now()),
        is_over: AtomicBool::new(false),
    };
    let amount = match (load, workload) {
        (Load::Connections, _) => "--connections 4",
        (Load::Rate, _) => "--rate 100",
        (Load::Bandwidth, Workload::Bulk) => "--connections 4 --bandwidth 10M",
        (Load::Bandwidth, _) => "--connections 4 --bandwidth 2M",
    };
    let flags = format!(
        "{} {amount} --duration 2s --cores {cpu}",
        flags(workload, load)
    );
    scope(|threads| {
        if (workload, peer) != (Workload::Bulk, Peer::AnsweringErrors) {
            let listener = network.linux.listen("0.0.0.0:80");
            threads.spawn(|| server.listen(listener));
        }
        let ended = network.client(V4, &flags).wait();
        server.is_over.store(true, Relaxed);
        ended
    })
}

/// Whether nothing was lost and the load all but reached. A pause of the whole machine does that.
fn was_disturbed(run: &Ended) -> bool {
    let mut loads = run.get("load").as_object().unwrap().values();
    run.total("connections_failed") + run.total("connections_open") == 0
        && loads.any(|it| it["reached"] == false && it["shortfall"].as_f64() < Some(0.1))
}

fn each_peer_gets_its_verdict(workload: Workload) {
    let Some(lab) = Lab::with_root() else { return };
    let lab = lab.alone();
    let cpus = lab.two_cpus();
    let mut wrong = Vec::new();
    for load in [Load::Connections, Load::Rate, Load::Bandwidth] {
        let networks = PEERS.map(|peer| {
            let network = Network::direct(&lab);
            (network.linux).set_up("sysctl -w net.ipv4.tcp_rmem='4096 65536 65536'");
            if peer == Peer::BlackHoled {
                let rule = "type filter hook input priority 0; tcp dport 80 drop;";
                (network.linux).nft(&format!("table ip hole {{ chain in {{ {rule} }}; }}"));
            }
            network
        });
        let runs: Vec<Ended> = scope(|threads| {
            let cells = PEERS
                .into_iter()
                .zip(&networks)
                .zip(cpus.into_iter().cycle());
            let start = |((peer, network), cpu)| {
                let run = move || run_cell(network, workload, load, peer, cpu);
                threads.spawn(move || {
                    (0..3)
                        .map(|_| run())
                        .find(|it| !was_disturbed(it))
                        .unwrap_or_else(run)
                })
            };
            let cells: Vec<_> = cells.map(start).collect();
            cells.into_iter().map(|it| it.join().unwrap()).collect()
        });
        for (peer, run) in PEERS.into_iter().zip(runs) {
            let faults = ["no connection was", "no transaction was", "no payload was"];
            let did_nothing = faults.iter().any(|it| run.stdout.contains(it));
            let got = (run.outcome(), did_nothing);
            if got != (expected(workload, load, peer), does_nothing(workload, peer)) {
                wrong.push(format!(
                    "{load:?}, {peer:?}: {got:?}: {}",
                    run.get("verdict.text")
                ));
            }
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn bulk_gets_the_right_verdict_from_each_peer() {
    each_peer_gets_its_verdict(Workload::Bulk);
}

#[test]
fn rr_gets_the_right_verdict_from_each_peer() {
    each_peer_gets_its_verdict(Workload::Rr);
}

#[test]
fn http_gets_the_right_verdict_from_each_peer() {
    each_peer_gets_its_verdict(Workload::Http);
}

#[test]
fn an_overloaded_generator_is_named_under_each_workload_and_load() {
    let lab = Lab::new().alone();
    let [cpu, _] = lab.two_cpus();
    for workload in [Workload::Bulk, Workload::Rr, Workload::Http] {
        for (load, amount, expected) in [
            (
                Load::Connections,
                "--connections 256",
                json!([0, true, "generator"]),
            ),
            (
                Load::Rate,
                "--rate 100M --connections 10k --threshold rate_tolerance=5%",
                json!([1, false, "generator"]),
            ),
            (
                Load::Bandwidth,
                "--connections 256 --bandwidth 900G --threshold bandwidth_tolerance=5%",
                json!([1, false, "generator"]),
            ),
        ] {
            let flags = format!(
                "{} {amount} --duration 1s --cores {cpu}",
                flags(workload, load)
            );
            let run = lab.run(&format!("freshet loopback {flags}"));
            assert_eq!(run.outcome(), expected, "{workload:?}, {load:?}");
        }
    }
}
