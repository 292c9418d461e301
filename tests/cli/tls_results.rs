//! What is reported of TLS, and how it is judged.

use std::process::Command;

use serde_json::{Value, json};

use crate::folder::Folder;
use crate::{assert_has, result, run};

/// A hundred connections, each with one request, over a round trip of 10 ms.
const LOAD: &str = "--workload http --requests 1 --rate 100 --duration 1s --impair delay=5ms";
const FILES: &str = "--json run --html page --csv table --json-lines lines";

/// The same load in a scenario, with these keys for its client and for its server.
fn pair(client: &str, server: &str) -> String {
    format!(
        "format = 1\n[load]\nrate = 100\n[phases]\nduration = '1s'\n\
         [[device]]\nname = 'a'\ndev = 'loopback'\n[[device]]\nname = 'b'\ndev = 'loopback'\n\
         [[population]]\nname = 'web'\ndevice = 'a'\nlocal = '198.18.0.1-198.18.0.2'\n\
         to = '198.19.0.1:443'\nworkload = {{ kind = 'http', requests = 1 }}\n{client}\n\
         [[population]]\nname = 'site'\ndevice = 'b'\nlisten = '198.19.0.1:443'\n\
         workload = {{ kind = 'http' }}\n{server}\n"
    )
}

/// Makes `NAME.crt` and `NAME.key`.
fn certify(folder: &Folder, name: &str) {
    let args = format!(
        "req -x509 -newkey ed25519 -nodes -days 2 -subj /CN={name} -keyout {name}.key \
         -out {name}.crt -addext subjectAltName=IP:198.19.0.1 -addext basicConstraints=CA:FALSE"
    );
    let mut openssl = Command::new("openssl");
    let made = openssl.args(args.split(' ')).current_dir(folder.path(""));
    assert!(made.output().unwrap().status.success());
}

#[test]
fn every_output_has_the_handshakes_and_no_secret() {
    let folder = Folder::new();
    certify(&folder, "own");
    let client = "tls = { ca_file = 'own.crt', keylog = 'secrets', alpn = ['http/1.1'], \
                  ciphers = ['TLS_CHACHA20_POLY1305_SHA256'], groups = ['P-256'] }";
    let server = "tls = { cert_file = 'own.crt', key_file = 'own.key', alpn = ['http/1.1'] }";
    folder.write("s.toml", pair(client, server));
    let plan = folder.run("check s.toml", 0).stdout;
    assert_has(&plan, "peers are verified against own.crt");
    assert_has(&plan, "TLS 1.3 or 1.2, the certificate in own.crt");

    let ended = folder.run(&format!("run s.toml --sim {FILES}"), 0);
    let result = folder.json("run");
    let agreed = json!([{
        "version": "1.3", "cipher": "TLS_CHACHA20_POLY1305_SHA256", "group": "P-256",
        "alpn": "http/1.1", "handshakes": 100,
    }]);
    for (side, verified) in [(&result, true), (&result["server"], false)] {
        assert_eq!(side["totals"]["tls_handshakes"], 100);
        assert_eq!(side["latency_us"]["tls_handshake"]["count"], 100);
        assert_eq!(side["tls"]["negotiated"], agreed);
        assert_eq!(side["tls"]["verified"], verified);
    }
    let records = result["series"].as_array().unwrap().iter();
    let each = records.filter_map(|it| it["client"]["tls"]["negotiated"][0]["handshakes"].as_u64());
    assert_eq!(each.sum::<u64>(), 100);
    assert!(result["series"][0]["client"]["tls"].is_object());

    let [json, page, table, lines] = ["run", "page", "table", "lines"].map(|it| folder.read(it));
    for shown in [&ended.stdout, &page] {
        assert_has(shown, "100 handshakes; servers' certificates were checked");
        assert_has(shown, "100 handshakes; clients were not verified");
        assert_has(
            shown,
            "TLS 1.3 TLS_CHACHA20_POLY1305_SHA256 P-256 http/1.1: 100",
        );
    }
    assert_has(&ended.stdout, "tls/s tls p50");
    assert_has(&page, "TLS handshakes per second");
    let rows = folder.table("table");
    let total = rows.iter().find(|it| it["record"] == "total").unwrap();
    assert_eq!(
        [&total["tls_handshakes"], &total["tls_verified"]],
        ["100", "true"]
    );

    let (key, log) = (folder.read("own.key"), folder.read("secrets"));
    let key = key.lines().filter(|it| !it.starts_with("-----"));
    let secrets = Vec::from_iter(log.lines().filter_map(|it| it.split(' ').nth(2)).chain(key));
    assert!(secrets.len() > 400, "{}", secrets.len());
    for text in [plan, ended.stdout, ended.stderr, json, page, table, lines] {
        assert!(!secrets.iter().any(|it| text.contains(it)), "{text:.200}");
    }
}

#[test]
fn handshakes_have_thresholds() {
    let bounded = |limits, status| run(&format!("sim --tls {LOAD} --threshold {limits}"), status);
    // A client's handshake of TLS 1.3 takes one round trip (RFC 8446 2).
    let met = "max_tls_failures=0%,min_tls_handshakes_per_second=95,\
               max_latency.tls_handshake.max=11ms";
    assert_has(&bounded(met, 0).stdout, "servers were not verified");
    let missed = "min_tls_handshakes_per_second=101,max_latency.tls_handshake.p50=9ms";
    let text = bounded(missed, 1).stdout;
    assert_has(&text, "FAIL min_tls_handshakes_per_second is 101/s");
    assert_has(&text, "FAIL max_latency.tls_handshake.p50 is 9 ms");
    for limit in met.split(',') {
        let refusal = run(&format!("sim {LOAD} --threshold {limit}"), 2).stderr;
        assert_has(&refusal, "only TLS measures this");
    }
}

#[test]
fn no_suite_in_common_is_named() {
    let folder = Folder::new();
    let only = |cipher| format!("tls = {{ ciphers = ['TLS_AES_{cipher}'] }}");
    folder.write(
        "s.toml",
        pair(&only("128_GCM_SHA256"), &only("256_GCM_SHA384")),
    );
    let args = format!("run s.toml --sim --threshold max_tls_failures=1% {FILES}");
    let (text, result) = (folder.run(&args, 1).stdout, folder.json("run"));
    // RFC 8446 4.1.1.
    let alerts = json!({ "handshake_failure": 100 });
    assert_eq!(result["tls"]["alerts_received"], alerts);
    assert_eq!(result["server"]["tls"]["alerts_sent"], alerts);
    assert_eq!(result["failures"]["tls_alert"], 100);
    assert_eq!(result["thresholds"][0]["measured"], 1.0);
    assert_eq!(result["verdict"]["limit"], "peer");
    for shown in [&text, &folder.read("page")] {
        assert_has(shown, "no TLS handshake was finished");
        assert_has(shown, "alerts received handshake_failure: 100");
        assert_has(shown, "suite in common");
    }
    assert_has(&folder.read("page"), "TLS alerts per second");
}

#[test]
fn a_peer_that_does_not_speak_tls_fails_the_run() {
    let folder = Folder::new();
    // A stream's server reads the ClientHello, and says nothing.
    let scenario = pair("tls = {}", "").replace("{ kind = 'http' }", "{ kind = 'bulk' }");
    folder.write("s.toml", scenario);
    let text = folder.run("run s.toml --sim", 1).stdout;
    assert_has(
        &text,
        "in the TLS handshake: it may not speak TLS on that port",
    );
    assert_has(&text, "FAIL no TLS handshake was finished");
}

#[test]
fn a_key_log_that_cannot_be_written_is_a_note_and_status_3() {
    let result = result(&format!("sim --tls --tls-keylog /dev/full {LOAD}"), 3);
    assert_eq!(result["passed"], true);
    let notes = result["notes"].to_string();
    assert_has(&notes, "the TLS key log lacks some lines");
    assert_has(&notes, "No space left");
}

#[test]
fn shards_share_out_the_least_rate_and_add_up() {
    let folder = Folder::new();
    folder.write("s.toml", pair("tls = {}", "tls = {}"));
    for index in [1, 2] {
        let least = "--threshold min_tls_handshakes_per_second=90";
        let args = format!("run s.toml --sim --shard {index}/2 {least}");
        let shard = folder.save(&index.to_string(), &args);
        assert_eq!(shard["thresholds"][0]["limit"], 45.0);
    }
    let merged = folder.save("all", "report 1 2");
    assert_eq!(merged["thresholds"][0]["limit"], 90.0);
    assert_eq!(merged["tls"]["negotiated"][0]["handshakes"], 100);
    folder.write("plain.toml", pair("", ""));
    folder.save("plain", "run plain.toml --sim --shard 2/2");
    assert_has(
        &folder.run("report 1 plain", 2).stderr,
        "different scenarios",
    );
}

#[test]
fn a_search_shows_each_trials_handshake_rate() {
    let folder = Folder::new();
    let search = "[search]\nvary = 'rate'\nmin = 50\nmax = 100\nprecision = '50%'\n";
    folder.write("s.toml", pair("tls = {}", "tls = {}") + search);
    let args = "search s.toml --sim --json found --html page --csv table";
    let (text, found) = (folder.run(args, 0).stdout, folder.json("found"));
    assert_eq!(found["search"]["best"], 100);
    let rate: &Value = &found["trials"][0]["result"]["sustain"]["tls_handshakes_per_second"];
    assert_eq!(*rate, 100.0);
    assert_has(&text, "100 TLS handshakes/s pass");
    assert_has(&text, "connections/s, with 100 TLS handshakes/s.");
    assert_has(&folder.read("page"), "TLS handshakes per second");
    assert_eq!(folder.table("table")[0]["tls_handshakes_per_second"], "100");
}
