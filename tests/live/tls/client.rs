//! freshet's client against nginx and HAProxy, whose logs are the judges.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use serde_json::json;

use super::cases::{Case, VERSIONS, assert_negotiated, port_of};
use super::{certify_web, start_nginx, write_scenario};
use crate::harness::Family::{self, V4};
use crate::harness::{Authority, Ended, KEY_KINDS, Lab, Network, Nginx, Request, start_haproxy};

/// The first request of each connection.
fn connections<'a>(log: impl IntoIterator<Item = &'a Request>) -> Vec<&'a Request> {
    let mut seen = BTreeSet::new();
    let is_first = |it: &&Request| seen.insert(it.connection);
    log.into_iter().filter(is_first).collect()
}

/// The `totals` at this path of the result are those of the log.
#[track_caller]
fn assert_agrees(client: &Ended, totals: &str, log: &[&Request]) {
    assert!(!log.is_empty() && log.iter().all(|it| it.status < 300));
    let connections = connections(log.iter().copied());
    let resumed = connections.iter().filter(|it| it.tls.is_resumed);
    for (name, logged) in [
        ("connections_completed", connections.len() as u64),
        ("tls_handshakes", connections.len() as u64),
        ("tls_resumed", resumed.count() as u64),
        ("transactions", log.len() as u64),
        ("bytes_acked", log.iter().map(|it| it.bytes_in).sum()),
        ("bytes_received", log.iter().map(|it| it.bytes_out).sum()),
    ] {
        let path = format!("{totals}.{name}");
        assert_eq!(client.count(&path), logged, "{path}");
    }
}

/// Runs a population for each case, which verifies its server and names itself in its requests.
fn run_cases(lab: &Lab, network: &Network, cases: &[Case], port: fn(&Case) -> usize) -> Ended {
    let population = |(number, case): (usize, &Case)| {
        let Case { cipher, group, .. } = case;
        let (kind, port, own) = (case.kind(), port(case), 10 + number);
        format!(
            "name = '{number}'
             local = '198.18.0.{own}'
             to = 'https://198.18.0.2:{port}/page?{number}'
             tls = {{ ciphers = ['{cipher}'], groups = ['{group}'], server_name = '{kind}.test' }}"
        )
    };
    let (open, total) = (cases.len(), 2 * cases.len());
    let top = format!(
        "load = {{ connections = {open}, total = {total} }}
         workload.requests = 3
         phases.ramp_down = '30s'
         tls = {{ ca_file = 'ca.crt', alpn = ['http/1.1'] }}"
    );
    write_scenario(lab, &top, cases.iter().enumerate().map(population));
    let client = network.ours.run("freshet run run.toml");
    client.completed(total as u64)
}

fn certify_each_kind(lab: &Lab) {
    let authority = Authority::new(lab, "ca");
    for kind in KEY_KINDS {
        authority.issue(kind, kind);
    }
}

#[test]
fn each_key_suite_and_group_is_as_nginx_logs_it() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    certify_each_kind(&lab);
    for kind in KEY_KINDS {
        let [file, name] = ["pem", "test"].map(|it| lab.path(&format!("{kind}.{it}")));
        fs::rename(file, name).unwrap();
    }
    let nginx = start_nginx(&lab, &network.linux, "$ssl_server_name", "");
    let cases = Case::all();
    let client = run_cases(&lab, &network, &cases, |_| 443);
    let log = nginx.stop(client.total("transactions"));
    let mut handshakes = Vec::new();
    for (number, case) in cases.iter().enumerate() {
        let is_own = |it: &&Request| it.target == format!("/page?{number}");
        let own: Vec<_> = log.iter().filter(is_own).collect();
        assert_agrees(&client, &format!("populations.{number}.totals"), &own);
        for Request { tls, .. } in connections(own) {
            assert_eq!(tls.protocol, case.protocol());
            assert_eq!(tls.cipher, case.openssl_cipher);
            assert_eq!(tls.group, case.openssl_group);
            assert_eq!(tls.server_name, format!("{}.test", case.kind()));
            assert_eq!(tls.alpn, "http/1.1");
            handshakes.push(case);
        }
    }
    assert_negotiated(&client, handshakes);
    assert_eq!(client.total("tls_resumed"), 0);
}

#[test]
fn each_key_suite_and_group_is_as_haproxy_logs_it() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    certify_each_kind(&lab);
    let bind = |(key, kind)| format!("bind :{} ssl crt {kind}.pem\n", port_of(key));
    let binds: String = KEY_KINDS.into_iter().enumerate().map(bind).collect();
    let config = format!(
        "listen web
             mode tcp
             timeout connect 30s
             timeout client 30s
             timeout server 30s
             log stdout format raw local0
             log-format '%ci %sslv %sslc %[ssl_fc_sni] %ts %U %B'
             {binds}
             server nginx 127.0.0.1:80"
    );
    let nginx = Nginx::start(&lab, &network.linux, "");
    let mut haproxy = start_haproxy(&lab, &network.linux, &config);
    let cases = Case::all();
    let client = run_cases(&lab, &network, &cases, Case::port);
    let transactions = client.total("transactions");
    assert_eq!(nginx.stop(transactions).len() as u64, transactions);
    haproxy.await_printed(".test ", 2 * cases.len());
    let mut logged = BTreeMap::new();
    let log = haproxy.interrupt().stdout;
    for line in log.lines() {
        *logged.entry(line.to_owned()).or_insert(0) += 1;
    }
    let line = |(number, case): (usize, &Case)| {
        let total = |name| client.count(&format!("populations.{number}.totals.{name}"));
        let count = total("tls_handshakes");
        let [sent, received] = ["bytes_acked", "bytes_received"].map(|it| total(it) / count);
        let (own, protocol, kind) = (10 + number, case.protocol(), case.kind());
        let cipher = &case.openssl_cipher;
        // `--` is a session that ended with no error.
        let line = format!("198.18.0.{own} {protocol} {cipher} {kind}.test -- {sent} {received}");
        (line, count)
    };
    assert_eq!(logged, cases.iter().enumerate().map(line).collect());
}

/// Twelve connections to an nginx that has `directives`.
fn run(
    lab: &Lab,
    network: &Network,
    family: Family,
    directives: &str,
    flags: &str,
) -> (Ended, Vec<Request>) {
    let nginx = start_nginx(lab, &network.linux, "web.pem", directives);
    let peer = network.peer(family).ip();
    let flags = format!(
        "--to https://[{peer}]/page --connections 2 --total 12 --requests 3 --ramp-down 30s {flags}"
    );
    let client = network.client(family, &flags).wait().completed(12);
    let log = nginx.stop(client.total("transactions"));
    assert_agrees(&client, "totals", &log.iter().collect::<Vec<_>>());
    (client, log)
}

#[test]
fn sessions_are_resumed_by_ticket_and_by_id_as_nginx_logs_it() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    certify_web(&lab);
    let by_id = "ssl_session_tickets off; ssl_session_cache shared:sessions:1m;";
    for version in VERSIONS {
        let flags = format!("--set tls.version={version} --set tls.resumption=true");
        // The first has no session to offer, and the second may have none.
        for (directives, resumed) in [
            ("", 10..12),
            (by_id, 10..12),
            ("ssl_session_tickets off;", 0..1),
        ] {
            let (client, _) = run(&lab, &network, V4, directives, &flags);
            assert!(
                resumed.contains(&client.total("tls_resumed")),
                "{directives}"
            );
        }
    }
}

#[test]
fn rfc8446_4_1_4_two_workers_retry_their_hello_over_ipv4_and_ipv6() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    certify_web(&lab);
    let directives = r#"ssl_ecdh_curve secp384r1; if ($http_host ~ ":443$") { return 421; }"#;
    for family in Family::BOTH {
        let (client, log) = run(&lab, &network, family, directives, &lab.two_cores());
        assert_eq!(client.get("tls.negotiated.0.group"), "P-384");
        for Request { tls, .. } in log {
            // RFC 6066 3: an address is no server name.
            assert_eq!([tls.protocol, tls.server_name], ["TLSv1.3", "-"]);
        }
    }
}

#[test]
fn no_connection_fails_however_nginx_closes_it() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    certify_web(&lab);
    let no_length = "ssi on; ssi_types *; chunked_transfer_encoding off;";
    for version in VERSIONS {
        for (directives, flags, each) in [
            ("keepalive_requests 2;", "", 2),
            (no_length, "", 1),
            ("", "--close-by server", 3),
        ] {
            let flags = format!("--set tls.version={version} {flags}");
            let (client, _) = run(&lab, &network, V4, directives, &flags);
            assert_eq!(client.get("http_statuses"), &json!({"200": 12 * each}));
        }
    }
}

#[test]
fn nginx_stores_an_upload_of_many_records_and_keys() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    certify_web(&lab).issue("ada", "ed25519");
    let body: String = (0..40_000).map(|it| format!("{it}\n")).collect();
    fs::write(lab.path("body"), &body).unwrap();
    let directives = "dav_methods PUT; ssl_verify_client on; ssl_client_certificate ca.crt;";
    let flags = "--method PUT --body-file body --tls-cert ada.crt --tls-key ada.key \
                 --set tls.record_size=5000 --set tls.key_update=20";
    let (_, log) = run(&lab, &network, V4, directives, flags);
    assert!(log.iter().all(|it| it.tls.client == "CN=ada"));
    assert!(fs::read_to_string(lab.path("page")).unwrap() == body);
}
