//! curl, wrk and `openssl s_client` against `freshet server`.

use std::fs;

use super::cases::{Case, VERSIONS, assert_negotiated, port_of};
use super::{certify_web, write_scenario};
use crate::harness::Family::{self, V4};
use crate::harness::{Authority, KEY_KINDS, Lab, Network, Process, wrk_requests};

const CURL: &str = "curl -q -sSg";
/// These hold for one of curl's transfers.
const TRANSFER: &str = "--noproxy * -m 50 -o body";

/// It has a population on each port, with these keys of `tls`.
fn start_server(
    lab: &Lab,
    network: &Network,
    populations: impl IntoIterator<Item = (usize, String)>,
) -> Process {
    let population =
        |(port, tls)| format!("name = '{port}'\nlisten = '198.18.0.1:{port}'\ntls = {{ {tls} }}");
    let top = "device.room = 4096\nworkload = { kind = 'http', response_size = 20011 }";
    write_scenario(lab, top, populations.into_iter().map(population));
    network.ours.start("freshet run run.toml").listening()
}

/// The keys of `tls` for a certificate of each kind, from the authority in `ca.crt`.
fn issue_each_kind(lab: &Lab) -> [String; 5] {
    let authority = Authority::new(lab, "ca");
    KEY_KINDS.map(|kind| {
        authority.issue(kind, kind);
        format!("cert_file = '{kind}.crt', key_file = '{kind}.key'")
    })
}

#[test]
fn s_client_gets_each_suite_and_group_with_each_key_that_the_server_makes() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let made = |(key, kind)| (port_of(key), format!("key = '{kind}'"));
    let server = start_server(&lab, &network, KEY_KINDS.into_iter().enumerate().map(made));
    let request = "GET / HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n";
    let cases = Case::all();
    for case in &cases {
        let (port, group, cipher) = (case.port(), case.group, &case.openssl_cipher);
        let suite = match case.version {
            "1.3" => "-tls1_3 -ciphersuites",
            _ => "-tls1_2 -cipher",
        };
        let mut client = network.linux.start_interactive(&format!(
            "openssl s_client -connect 198.18.0.1:{port} -ign_eof -no-CAfile \
             {suite} {cipher} -groups {group}"
        ));
        client.type_in(request);
        let report = client.wait().succeeded().stdout;
        let (signature, bits) = [
            ("ecdsa", 256),
            ("ecdsa", 384),
            ("rsa", 2048),
            ("rsa", 4096),
            ("ed25519", 256),
        ][case.key];
        for phrase in [
            format!("New, {}, Cipher is {cipher}\n", case.protocol()),
            format!("{}, ", case.openssl_group),
            format!("Peer signature type: {signature}"),
            format!("Server public key is {bits} bit"),
            "HTTP/1.1 200 OK\r\n".into(),
            // It says so for a close_notify.
            "closed\n".into(),
        ] {
            let is_said = report.to_lowercase().contains(&phrase.to_lowercase());
            assert!(is_said, "no `{phrase}` for {case:?}");
        }
    }
    let count = cases.len() as u64;
    let server = server.interrupt().completed(count);
    assert_negotiated(&server, &cases);
    assert_eq!(server.total("transactions"), count);
    assert_eq!(server.total("bytes_received"), count * request.len() as u64);
}

#[test]
fn curl_verifies_each_key_with_each_suite_and_counts_the_same_bytes() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let server = start_server(
        &lab,
        &network,
        (0..).map(port_of).zip(issue_each_kind(&lab)),
    );
    let cases = Case::all();
    let transfer = |case: &Case| {
        let (port, kind, group) = (case.port(), case.kind(), case.group);
        let suite = match case.version {
            "1.3" => "--tlsv1.3 --tls13-ciphers",
            _ => "--tls-max 1.2 --ciphers",
        };
        format!(
            "{TRANSFER} -w '%{{response_code}} %{{size_request}} %{{size_header}} %{{size_download}}\\n' \
             {suite} {} --curves {group} --cacert ca.crt \
             --resolve {kind}.test:{port}:198.18.0.1 https://{kind}.test:{port}/",
            case.openssl_cipher
        )
    };
    let transfers: Vec<_> = cases.iter().map(transfer).collect();
    let curl = (network.linux).run(&format!("{CURL} {}", transfers.join(" --next ")));
    let (mut sent, mut received) = (0, 0);
    for line in curl.succeeded().stdout.lines() {
        let figures: Vec<u64> = line.split(' ').map(|it| it.parse().unwrap()).collect();
        assert_eq!([figures[0], figures[3]], [200, 20_011]);
        sent += figures[1];
        received += figures[2] + figures[3];
    }
    let server = server.interrupt().completed(cases.len() as u64);
    assert_negotiated(&server, &cases);
    let totals = ["transactions", "bytes_received", "bytes_acked"].map(|it| server.total(it));
    assert_eq!(totals, [cases.len() as u64, sent, received]);
}

#[test]
fn wrk_meets_no_error_with_each_key_and_version() {
    const OPEN: u64 = 2;
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let files = issue_each_kind(&lab);
    let each = VERSIONS.map(|version| files.iter().map(move |it| (it, version)));
    let keys = each.into_iter().flatten();
    let keys = keys.map(|(files, version)| format!("{files}, version = '{version}'"));
    let populations: Vec<_> = (0..).map(port_of).zip(keys).collect();
    let server = start_server(&lab, &network, populations.clone());
    let start = |&(port, _): &(usize, String)| {
        // With an odd number of kinds, each has both.
        let mode = ["", "-H 'Connection: close'"][port % 2];
        let line =
            format!("wrk -t 1 -c {OPEN} -d 2s --timeout 30s {mode} https://198.18.0.1:{port}/");
        (port, network.linux.start(&line))
    };
    let started: Vec<_> = populations.iter().map(start).collect();
    let finish = |(port, wrk): (usize, Process)| (port, wrk_requests(wrk.wait()));
    let requests: Vec<_> = started.into_iter().map(finish).collect();
    let server = server.interrupt().succeeded();
    for (port, requests) in requests {
        let count = |path| server.count(&format!("populations.{port}.{path}"));
        // wrk abandons the requests and the handshakes that are under way when its time is up.
        assert!((requests..=requests + OPEN).contains(&count("totals.transactions")));
        let abandoned = count("failures.reset") + count("failures.closed_early");
        assert_eq!(count("totals.connections_failed"), abandoned);
        assert!(abandoned <= OPEN, "{abandoned} on port {port}");
    }
}

#[test]
fn sessions_are_resumed_on_any_worker_only_if_that_is_asked() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    for (resumption, word) in [(true, "Reused, "), (false, "New, ")] {
        let flags = format!("--workload http --set tls.resumption={resumption}");
        let server = network.server(V4, &format!("--tls {flags} {}", lab.two_cores()));
        let visit = |flags: &str| {
            let line = format!("openssl s_client -connect 198.18.0.1:80 -no-CAfile {flags}");
            let mut client = network.linux.start_interactive(&format!("{line} -ign_eof"));
            client.type_in("GET / HTTP/1.0\r\n\r\n");
            client.wait().succeeded().stdout
        };
        for version in ["-tls1_3", "-tls1_2"] {
            assert!(visit(&format!("{version} -sess_out session")).contains("New, "));
            // The second server is offered the first's session.
            let again = format!("{version} -sess_in {version}.session");
            if resumption {
                fs::rename(lab.path("session"), lab.path(&format!("{version}.session"))).unwrap();
            }
            for _ in 0..5 {
                assert!(visit(&again).contains(word), "{version}");
            }
        }
        let server = server.interrupt().completed(12);
        let counts = ["tls_handshakes", "tls_resumed"].map(|it| server.total(it));
        assert_eq!(counts, [12, 10 * u64::from(resumption)]);
    }
}

#[test]
fn curl_sends_back_a_large_response_whose_bytes_pass_verification_over_ipv4_and_ipv6() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    certify_web(&lab);
    for (family, version) in Family::BOTH.into_iter().zip(VERSIONS) {
        let flags =
            "--workload http --response-size 5M --verify --tls-cert web.pem --tls-key web.pem";
        let server = network.server(family, flags);
        let curl = |flags| {
            let line = format!(
                "{CURL} {TRANSFER} --cacert ca.crt --tls-max {version} --connect-to ::{} \
                 -w '%{{size_upload}} %{{size_download}}' {flags} https://web.test/",
                family.ours()
            );
            network.linux.run(&line).succeeded().stdout
        };
        assert_eq!(curl(""), "0 5000000");
        fs::rename(lab.path("body"), lab.path("upload")).unwrap();
        assert_eq!(curl("--data-binary @upload"), "5000000 5000000");
        server.interrupt().completed(2);
    }
}
