//! What a script's user is told about a server on Linux that goes wrong in mid-conversation.

use std::fs;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::Duration;

use rustix::net::sockopt::set_socket_linger;

use crate::harness::Family::V4;
use crate::harness::{Ended, LIMIT, Lab, Network, Process, eventually};

const SCRIPT: &str = r#"steps = [
    { client = "LOGIN\n", name = "login" },
    { server = "OK\n", expect = "OK" },
    { client = "FETCH\n", name = "fetch" },
    { server = "DATA 1\n", until = "\n", expect = "DATA " },
]"#;

/// What the server does for `FETCH`. It returns the stream to keep it open.
type Illness = fn(TcpStream) -> Option<TcpStream>;

/// Two connections, neither of which may fail.
fn start_client(lab: &Lab, network: &Network, script: &str, flags: &str) -> Process {
    fs::write(lab.path("script.toml"), script).unwrap();
    let load = "--connections 2 --total 2 --threshold max_failed=0%";
    network.client(V4, &format!("--script script.toml {load} {flags}"))
}

/// The logins succeed.
fn run(illness: Illness, flags: &str) -> Option<Ended> {
    let lab = Lab::with_root()?;
    let network = Network::direct(&lab);
    let listener = network.linux.listen("0.0.0.0:80");
    listener.set_nonblocking(true).unwrap();
    let client = start_client(&lab, &network, SCRIPT, flags);
    let _held = [(); 2].map(|()| {
        let (mut stream, _) = eventually("a connection", || listener.accept().ok());
        stream.set_read_timeout(Some(LIMIT)).unwrap();
        stream.read_exact(&mut [0; 6]).unwrap();
        stream.write_all(b"OK\n").unwrap();
        stream.read_exact(&mut [0; 6]).unwrap();
        illness(stream)
    });
    Some(client.wait())
}

fn say(mut stream: TcpStream, text: &str) -> Option<TcpStream> {
    stream.write_all(text.as_bytes()).unwrap();
    Some(stream)
}

#[track_caller]
fn assert_fetches_fail(illness: Illness, flags: &str, reason: &str) {
    let Some(client) = run(illness, flags) else {
        return;
    };
    client.assert_peer_failed(2, reason);
    assert_eq!([client.named("login"), client.named("fetch")], [2, 0]);
    assert_eq!(client.count("requests.fetch.transactions_unfinished"), 2);
}

#[test]
fn a_server_that_never_greets_is_a_response_timeout() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let _listener = network.linux.listen("0.0.0.0:80");
    let script = r#"steps = [{ server = "HELLO\n" }, { client = "BYE\n" }]"#;
    let client = start_client(&lab, &network, script, "--timeout 3s").wait();
    client.assert_peer_failed(2, "response_timeout");
    assert_eq!(client.total("bytes_acked"), 0);
}

#[test]
fn a_server_that_hangs_is_a_response_timeout() {
    assert_fetches_fail(Some, "--timeout 3s", "response_timeout");
}

#[test]
fn a_server_that_hangs_within_a_line_is_a_response_timeout() {
    assert_fetches_fail(|it| say(it, "DATA 1"), "--timeout 3s", "response_timeout");
}

#[test]
fn a_server_that_resets_is_a_reset() {
    let resets: Illness = |stream| {
        set_socket_linger(&stream, Some(Duration::ZERO)).unwrap();
        None
    };
    assert_fetches_fail(resets, "", "reset");
}

#[test]
fn a_server_that_closes_before_a_line_or_within_it_closed_early() {
    assert_fetches_fail(|_| None, "", "closed_early");
    let half_closes: Illness =
        |it| say(it, "DATA 1").inspect(|it| it.shutdown(Shutdown::Write).unwrap());
    assert_fetches_fail(half_closes, "", "closed_early");
}

#[test]
fn a_server_that_says_more_than_the_script_is_a_bad_message() {
    let Some(client) = run(|it| say(it, "DATA 1\nDATA 2\n"), "") else {
        return;
    };
    client.assert_peer_failed(2, "bad_message");
    client.assert_says(r"received `DATA 2\n` after the script's end");
}
