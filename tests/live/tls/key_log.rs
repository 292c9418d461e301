//! The key log, with which Wireshark reads `--pcap`.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::PermissionsExt;

use super::cases::VERSIONS;
use super::talk::{Talk, on_each_side, only};
use crate::harness::Lab;

#[test]
fn wireshark_reads_every_request_and_response_with_the_key_log() {
    let lab = Lab::new();
    for more in ["--set tls.key_update=2", "--set tls.version=1.2"] {
        let run = lab.run(&format!(
            "freshet loopback --to https://198.19.0.1/private --response-size 40k --requests 3 \
             --total 4 --set tls.resumption=true {more} --tls-keylog keys --pcap run.pcapng"
        ));
        assert!(run.completed(4).total("tls_resumed") > 0);
        let fields = "-Y http -T fields -e http.request.uri -e http.content_length";
        let tshark = lab.run(&format!(
            "tshark -n -r run.pcapng -o tls.keylog_file:keys {fields}"
        ));
        // Debian 13's tshark gives a response the URI of its request.
        let messages = (tshark.succeeded().stdout).replace("/private\t40000", "\t40000");
        assert_eq!(messages, "/private\t\n\t40000\n".repeat(12));
        let capture = fs::read(lab.path("run.pcapng")).unwrap();
        assert!(!capture.windows(8).any(|it| it == b"/private"));
    }
    let mode = lab.path("keys").metadata().unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o600);
}

#[test]
fn the_key_log_has_the_lines_of_openssls_and_no_other_output_has_a_secret() {
    on_each_side(|lab, network, side| {
        let outputs =
            "--tls-cert web.crt --tls-key web.key --tls-keylog ours --html page --csv table";
        for version in VERSIONS {
            let ours = format!("{} {outputs}", side.pongs(lab, 1));
            let theirs = format!("{} -keylogfile theirs", only(version));
            let mut talk = Talk::start(network, side, &ours, &theirs);
            talk.ping(1);
            let run = talk.finish().completed().freshet;
            let read = |name| fs::read_to_string(lab.path(name)).unwrap();
            // Both are appended to.
            let (ours, theirs, key) = (read("ours"), read("theirs"), read("web.key"));
            assert_eq!(secrets(&ours), secrets(&theirs));
            let result = run.result.to_string();
            let shown = [run.stdout, run.stderr, result, read("page"), read("table")].concat();
            let session = ours.lines().filter_map(|it| it.rsplit(' ').next());
            for secret in session.chain(key.lines().filter(|it| it.len() == 64)) {
                assert!(!shown.contains(secret));
            }
        }
    });
}

fn secrets(key_log: &str) -> BTreeSet<&str> {
    key_log.lines().filter(|it| !it.starts_with('#')).collect()
}
