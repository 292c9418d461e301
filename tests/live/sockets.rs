//! `rr`, reversed `bulk` and the ways to close, against Linux's sockets.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use crate::harness::Family::{self, V4};
use crate::harness::{Ended, LIMIT, Lab, Network, eventually};

const CONNECTIONS: u64 = 4;
const RR: &str = "--workload rr --request-size 3001 --response-size 5003";

fn bounded(stream: TcpStream) -> TcpStream {
    stream.set_read_timeout(Some(LIMIT)).unwrap();
    stream.set_write_timeout(Some(LIMIT)).unwrap();
    stream
}

/// Runs a client, and has `serve` take each of its connections in turn.
fn serve(network: &Network, family: Family, flags: &str, serve: impl Fn(TcpStream)) -> Ended {
    let peer = network.peer(family);
    let listener = network.linux.listen(peer);
    listener.set_nonblocking(true).unwrap();
    let client = network.client(family, &format!("--total {CONNECTIONS} {flags}"));
    for _ in 0..CONNECTIONS {
        let (stream, _) = eventually("a connection", || listener.accept().ok());
        serve(bounded(stream));
    }
    client.wait()
}

fn connect(network: &Network, family: Family) -> TcpStream {
    let connect = || TcpStream::connect_timeout(&family.ours(), LIMIT).unwrap();
    bounded(network.linux.inside(connect))
}

fn answer(stream: &mut TcpStream) {
    stream.read_exact(&mut [0; 3001]).unwrap();
    stream.write_all(&[b'r'; 5003]).unwrap();
}

fn ask(stream: &mut TcpStream) {
    stream.write_all(&[b'q'; 3001]).unwrap();
    stream.read_exact(&mut [0; 5003]).unwrap();
}

/// The bytes before the peer's FIN, or the error that came in its place.
fn rest(mut stream: TcpStream) -> Result<u64, ErrorKind> {
    io::copy(&mut stream, &mut io::sink()).map_err(|error| error.kind())
}

fn reset(stream: TcpStream) {
    rustix::net::sockopt::set_socket_linger(&stream, Some(Duration::ZERO)).unwrap();
}

#[test]
fn an_rr_client_makes_its_requests_and_closes_with_fin_or_rst() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    for (how, end) in [("fin", Ok(0)), ("rst", Err(ErrorKind::ConnectionReset))] {
        let flags = format!("{RR} --requests 5 --close-with {how}");
        let client = serve(&network, V4, &flags, |mut stream| {
            (0..5).for_each(|_| answer(&mut stream));
            assert_eq!(rest(stream), end);
        });
        let client = client.completed(CONNECTIONS);
        assert_eq!(client.total("transactions"), 5 * CONNECTIONS);
    }
}

#[test]
fn an_rr_server_answers_its_requests_and_closes_with_fin_or_rst() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    for (how, end) in [("fin", Ok(0)), ("rst", Err(ErrorKind::ConnectionReset))] {
        let server = network.server(V4, &format!("{RR} --requests 5 --close-with {how}"));
        let mut stream = connect(&network, V4);
        (0..5).for_each(|_| ask(&mut stream));
        assert_eq!(rest(stream), end);
        assert_eq!(server.interrupt().completed(1).total("transactions"), 5);
    }
}

#[test]
fn a_peer_that_stops_in_the_middle_of_a_response_is_a_failure_with_its_reason() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    for (reason, close) in [("closed_early", drop as fn(_)), ("reset", reset)] {
        let client = serve(&network, V4, RR, |mut stream| {
            answer(&mut stream);
            stream.read_exact(&mut [0; 3001]).unwrap();
            stream.write_all(b"half").unwrap();
            close(stream);
        });
        assert_eq!(client.count(&format!("failures.{reason}")), CONNECTIONS);
        assert_eq!(client.total("transactions"), CONNECTIONS);
    }
}

#[test]
fn a_closed_port_refuses_in_both_directions() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    for family in Family::BOTH {
        let client = network.client(family, "--total 3").wait();
        assert_eq!(client.status, Some(1));
        assert_eq!(client.count("failures.refused"), 3);
        let server = network.server(family, "");
        let closed = (family.ours().ip(), 81).into();
        let attempt = (network.linux).inside(|| TcpStream::connect_timeout(&closed, LIMIT));
        assert_eq!(attempt.unwrap_err().kind(), ErrorKind::ConnectionRefused);
        server.interrupt().completed(0);
    }
}

#[test]
fn reverse_makes_the_server_the_sender_and_verify_finds_one_wrong_byte() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let server = network.server(V4, "--reverse --bytes 1000003");
    let mut bytes = Vec::new();
    connect(&network, V4).read_to_end(&mut bytes).unwrap();
    assert_eq!(bytes.len(), 1_000_003);
    server.interrupt().completed(1);

    let flags = "--reverse --bytes 1000003 --verify";
    let send = |bytes: &[u8]| serve(&network, V4, flags, |mut it| it.write_all(bytes).unwrap());
    let client = send(&bytes).completed(CONNECTIONS);
    assert_eq!(client.total("bytes_received"), CONNECTIONS * 1_000_003);
    bytes[1_000_002] ^= 1;
    assert_eq!(send(&bytes).count("failures.corrupt_data"), CONNECTIONS);
}

#[test]
fn a_reader_that_stalls_is_probed_and_then_gets_every_byte() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    // Linux's announcements of a shut window, and of the probes' answers, are counted.
    network.linux.nft(
        "table inet watch { chain out {
            type filter hook output priority 0; tcp window 0 tcp flags == ack counter;
        }; }",
    );
    let server = network.server(V4, "--reverse --bytes 10M");
    let stream = connect(&network, V4);
    let shut = || network.linux.nft_counters()[0];
    eventually("a probe", || (shut() >= 2).then_some(()));
    assert_eq!(rest(stream), Ok(10_000_000));
    assert!(server.interrupt().completed(1).total("window_probes") > 0);
}
