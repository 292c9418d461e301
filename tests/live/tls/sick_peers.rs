//! What the user is told about a peer with which no handshake can be made.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::Duration;

use rustix::net::sockopt::set_socket_linger;
use serde_json::json;

use super::talk::{Side, Talk, on_each_side};
use super::{assert_cause, certify_web, start_nginx};
use crate::harness::Family::V4;
use crate::harness::{LIMIT, Lab, Network, Nginx, eventually};

/// What a peer does in place of its hello. It returns the stream to keep it open.
type Illness = fn(TcpStream) -> Option<TcpStream>;

fn say(mut stream: TcpStream, bytes: &[u8]) -> Option<TcpStream> {
    stream.write_all(bytes).unwrap();
    Some(stream)
}

fn say_last(stream: TcpStream, bytes: &[u8]) -> Option<TcpStream> {
    say(stream, bytes).inspect(|it| it.shutdown(Shutdown::Write).unwrap())
}

/// The first 6 bytes of a handshake record of 100.
const PART: &[u8] = b"\x16\x03\x03\x00\x64\x01\x00\x00\x60\x03\x03";

const CLOSES_WITHIN_A_RECORD: Illness = |it| say_last(it, PART);
const HANGS_WITHIN_A_RECORD: Illness = |it| say(it, PART);
const RESETS: Illness = |stream| {
    set_socket_linger(&stream, Some(Duration::ZERO)).unwrap();
    None
};
const SPEAKS_SSH: Illness = |it| say_last(it, b"SSH-2.0-OpenSSH_9.2\r\n");
const SENDS_AN_EMPTY_HELLO: Illness = |it| say_last(it, b"\x16\x03\x03\x00\x04\x02\x00\x00\x00");
const SENDS_A_LONG_RECORD: Illness = |it| say_last(it, b"\x16\x03\x03\xff\xff\x02");

/// Two connections, neither of which may fail.
const LOAD: &str =
    "--workload http --requests 1 --connections 2 --total 2 --threshold max_failed=0%";

#[test]
fn a_server_that_goes_wrong_in_the_handshake_has_the_blame() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let listener = network.linux.listen("0.0.0.0:80");
    listener.set_nonblocking(true).unwrap();
    let cases: [(Illness, _, _); 8] = [
        (Some, "--timeout 1s", "response_timeout"),
        (HANGS_WITHIN_A_RECORD, "--timeout 1s", "response_timeout"),
        (|_| None, "", "closed_early"),
        (CLOSES_WITHIN_A_RECORD, "", "closed_early"),
        (RESETS, "", "reset"),
        (SPEAKS_SSH, "", "tls_alert"),
        (SENDS_AN_EMPTY_HELLO, "", "tls_alert"),
        (SENDS_A_LONG_RECORD, "", "tls_alert"),
    ];
    for (illness, flags, reason) in cases {
        let client = network.client(V4, &format!("--tls {LOAD} {flags}"));
        let _held = [(); 2].map(|()| {
            let (mut stream, _) = eventually("a connection", || listener.accept().ok());
            stream.set_read_timeout(Some(LIMIT)).unwrap();
            let mut header = [0; 5];
            stream.read_exact(&mut header).unwrap();
            let len = u16::from_be_bytes([header[3], header[4]]);
            stream.read_exact(&mut vec![0; len.into()]).unwrap();
            illness(stream)
        });
        let client = client.wait();
        client.assert_peer_failed(2, reason);
        let names = [
            "connections_established",
            "tls_handshakes",
            "tls_unfinished",
        ];
        assert_eq!(names.map(|it| client.total(it)), [2, 0, 2], "{reason}");
    }
}

#[test]
fn a_server_that_never_answers_a_hello_fails_a_run_that_has_no_timeout() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let _listener = network.linux.listen("0.0.0.0:80");
    let flags = "--tls --connections 2 --duration 1s --ramp-down 500ms";
    let client = network.client(V4, flags).wait();
    assert_eq!(client.outcome(), json!([1, false, "peer"]));
    assert_eq!(client.total("tls_unfinished"), 2);
    client.assert_says("TLS handshake");
}

#[test]
fn a_server_counts_each_client_that_goes_wrong_and_serves_the_next() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let server = network.server(V4, "--tls --workload http");
    let connect = || TcpStream::connect_timeout(&V4.ours(), LIMIT).unwrap();
    RESETS(network.linux.inside(connect));
    let held = HANGS_WITHIN_A_RECORD(network.linux.inside(connect));
    for (illness, is_refused) in [
        (CLOSES_WITHIN_A_RECORD, false),
        (SPEAKS_SSH, true),
        (SENDS_AN_EMPTY_HELLO, true),
        (SENDS_A_LONG_RECORD, true),
    ] {
        let (mut stream, mut answer) = (illness(network.linux.inside(connect)).unwrap(), vec![]);
        stream.set_read_timeout(Some(LIMIT)).unwrap();
        let _ = stream.read_to_end(&mut answer);
        // RFC 8446 6: a record of type 21, whose level is 2.
        let is_fatal_alert = matches!(answer[..], [21, 3, _, 0, 2, 2, _]);
        assert_eq!(is_fatal_alert, is_refused, "{answer:?}");
    }
    let curl = "curl -q -sSk --noproxy * -m 50 https://198.18.0.1:80/";
    assert_eq!(network.linux.run(curl).succeeded().stdout.len(), 64);
    RESETS(held.unwrap());
    let server = server.interrupt();
    let failures = json!({"reset": 2, "closed_early": 1, "tls_alert": 3});
    assert_eq!(server.failures(), failures);
    let names = ["connections_completed", "tls_handshakes", "tls_unfinished"];
    assert_eq!(names.map(|it| server.total(it)), [1, 1, 6]);
}

#[test]
fn a_peer_that_speaks_plain_http_is_named() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let nginx = Nginx::start(&lab, &network.linux, "");
    let client = network.client(V4, &format!("--tls {LOAD}")).wait();
    client.assert_peer_failed(2, "tls_alert");
    assert_cause(&client, "plain HTTP");
    assert!(nginx.stop(2).iter().all(|it| it.status == 400));

    let server = network.server(V4, "--tls --workload http");
    let curl = (network.linux).run("curl -q -sS --noproxy * -m 50 http://198.18.0.1/");
    assert_ne!(curl.status, Some(0));
    let server = server.interrupt();
    assert_eq!(server.failures(), json!({"tls_alert": 1}));
    assert_cause(&server, "plain HTTP");
}

#[test]
fn a_run_without_tls_is_told_that_its_peer_has_it() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    certify_web(&lab);
    // nginx answers in plain HTTP.
    let nginx = start_nginx(&lab, &network.linux, "web.pem", "");
    let client = network.client(V4, &format!("{LOAD} --to 198.18.0.2:443"));
    assert_eq!(client.wait().get("http_statuses"), &json!({"400": 2}));
    drop(nginx);

    // Other servers answer with an alert, here `decode_error`.
    let listener = network.linux.listen("0.0.0.0:81");
    listener.set_nonblocking(true).unwrap();
    let client = network.client(V4, &format!("{LOAD} --to 198.18.0.2:81"));
    let _held = [(); 2].map(|()| {
        let (stream, _) = eventually("a connection", || listener.accept().ok());
        say(stream, b"\x15\x03\x03\x00\x02\x02\x32")
    });
    let client = client.wait();
    client.assert_peer_failed(2, "bad_message");
    client.assert_notes("needs --tls");

    let server = network.server(V4, "--workload http");
    let curl = (network.linux).run("curl -q -sSk --noproxy * -m 50 https://198.18.0.1:80/");
    assert_eq!(curl.status, Some(35), "an error in the handshake");
    let server = server.interrupt();
    assert_eq!(server.failures(), json!({"bad_message": 1}));
    server.assert_notes("needs --tls");
}

#[test]
fn a_peer_with_no_version_suite_group_or_protocol_in_common_is_named() {
    on_each_side(|lab, network, side| {
        for (ours, theirs, alert, cause) in [
            (
                "--set tls.version=1.3",
                "-tls1_2",
                "protocol_version",
                "version",
            ),
            (
                "",
                "-tls1_2 -cipher ECDHE-ECDSA-AES128-SHA",
                "handshake_failure",
                "suite",
            ),
            (
                "",
                "-tls1_3 -ciphersuites TLS_AES_128_CCM_SHA256",
                "handshake_failure",
                "suite",
            ),
            ("", "-tls1_3 -groups X448", "handshake_failure", "group"),
            (
                "--set tls.alpn=a",
                "-alpn b",
                "no_application_protocol",
                "ALPN",
            ),
        ] {
            let ours = format!("{} {ours}", side.pongs(lab, 1));
            let outcome = Talk::start(network, side, &ours, theirs).finish();
            match side {
                Side::Client => outcome.assert_they_refused(alert),
                Side::Server => outcome.assert_we_refused("tls_alert", alert),
            }
            assert_cause(&outcome.freshet, cause);
        }
    });
}
