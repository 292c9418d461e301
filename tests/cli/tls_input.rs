//! What a user is told of the keys and files of TLS, and what a result keeps of them.

use std::process::Command;

use crate::folder::Folder;
use crate::{Ended, assert_has, freshet};

const SIM: &str = "sim --seed 1 --workload http --requests 1 --total 3";
const SERVER: &str = "format = 1\ndevice.dev = 'null'\npopulation.listen = '198.19.0.1:443'\n";

fn openssl(folder: &Folder, args: &str) {
    let mut command = Command::new("openssl");
    let output = command
        .args(args.split_whitespace())
        .current_dir(folder.path(""))
        .output();
    Ended::from(output.unwrap()).with_status(0);
}

/// With two certificates, `a.crt` and `b.crt`, their keys, and `a.pem`, which has both.
fn folder() -> Folder {
    let folder = Folder::new();
    for name in ["a", "b"] {
        openssl(
            &folder,
            &format!(
                "req -x509 -nodes -newkey ed25519 -subj /CN={name} -keyout {name}.key -out {name}.crt"
            ),
        );
    }
    folder.write("a.pem", folder.read("a.crt") + &folder.read("a.key"));
    folder
}

#[test]
fn a_bad_file_is_refused_under_its_flag() {
    let folder = folder();
    openssl(
        &folder,
        "pkey -in a.key -aes128 -passout pass:secret -out locked.key",
    );
    for (flags, wanted) in [
        (
            "--tls-cert a.crt --tls-key b.key",
            "--tls-key: the key in b.key does not fit the certificate in a.crt",
        ),
        (
            "--tls-cert a.crt --tls-key locked.key",
            "--tls-key: the key in locked.key is encrypted",
        ),
        (
            "--tls-cert a.key --tls-key a.crt",
            "--tls-cert: a.key holds no certificate, but a private key: the certificate and the key are swapped",
        ),
        (
            "--tls-cert a.crt",
            "--tls-cert: a.crt holds no private key: give its key too",
        ),
        ("--tls-cert c.crt", "--tls-cert: cannot read c.crt"),
        (
            "--tls-key a.key",
            "--tls-key has no effect: a key needs its certificate",
        ),
        ("--tls-ca a.key", "--tls-ca: a.key holds no certificate"),
        (
            "--tls-cert a.pem --set tls.ciphers=ECDHE-RSA-AES128-GCM-SHA256",
            "--tls-cert: this key suits none of `ciphers`, which all need an RSA key",
        ),
    ] {
        assert_has(&folder.run(&format!("{SIM} {flags}"), 2).stderr, wanted);
    }
}

#[test]
fn a_key_that_is_given_in_place_of_its_path_is_not_repeated() {
    let key = folder().read("a.key");
    for name in ["key", "key_file", "cert_file", "ca_file"] {
        let output = freshet("sim --set")
            .arg(format!("tls.{name}={key}"))
            .output();
        let message = Ended::from(output.unwrap()).with_status(2).stderr;
        assert_has(&message, "path");
        assert!(!message.contains("MC4C"), "{message}");
    }
}

#[test]
fn paths_in_a_file_are_relative_to_it_and_errors_have_its_line() {
    let folder = folder();
    std::fs::create_dir(folder.path("lab")).unwrap();
    folder.write(
        "lab/s.toml",
        format!("{SERVER}[tls]\ncert_file = '../a.crt'\nkey_file = '../a.key'\nserver_name = 'a'"),
    );
    let note = folder.run("check lab/s.toml", 0).stderr;
    assert_has(
        &note,
        "lab/s.toml:7: tls.server_name has no effect: a server's names are those in its certificate",
    );
    let message = folder
        .run("check lab/s.toml --set tls.cert_file=b.crt", 2)
        .stderr;
    assert_has(
        &message,
        "lab/s.toml:6: tls.key_file: the key in lab/../a.key does not fit",
    );
}

#[test]
fn a_populations_own_certificate_does_not_take_the_shared_key() {
    let folder = folder();
    let shared = format!("{SIM} --tls-cert b.crt --tls-key b.key --set population.server.tls");
    for (own, key, key_file) in [
        ("cert_file=a.pem", None, Some("a.pem")),
        ("key=p384", Some("p384"), None),
    ] {
        let result = folder.save("run", &format!("{shared}.{own}"));
        let [client, server] = [0, 1].map(|it| &result["scenario"]["population"][it]["tls"]);
        assert_eq!(client["key_file"], "b.key");
        assert_eq!(
            (server["key"].as_str(), server["key_file"].as_str()),
            (key, key_file)
        );
    }
}

#[test]
fn no_output_may_take_the_place_of_a_key_nor_the_key_log_that_of_another_file() {
    let folder = folder();
    let before = folder.read("a.key");
    std::os::unix::fs::symlink("a.key", folder.path("link")).unwrap();
    for (flags, wanted) in [
        (
            "--json a.key",
            "--json a.key: cannot write there: this run reads that file",
        ),
        (
            "--tls-keylog link",
            "the key log link: cannot write there: this run reads that file",
        ),
        ("--tls-keylog a.crt", "this run reads that file"),
        (
            "--tls-keylog b.crt --tls-ca b.crt",
            "this run reads that file",
        ),
        ("--tls-keylog out --json ./out", "go to the same place"),
        ("--tls-keylog out --pcap out", "go to the same place"),
        ("--tls-keylog nowhere/keys", "its folder does not exist"),
    ] {
        let ended = folder.run(
            &format!("{SIM} --tls-cert a.crt --tls-key a.key {flags}"),
            2,
        );
        assert_has(&ended.stderr, wanted);
    }
    assert_eq!(folder.read("a.key"), before);
}

#[test]
fn check_makes_no_key_log() {
    let folder = Folder::new();
    folder.write("s.toml", format!("{SERVER}tls.keylog = 'keys'"));
    folder.run("check s.toml", 0);
    assert!(!folder.path("keys").exists());
}

#[test]
fn a_result_has_only_the_paths_of_its_files_and_runs_again() {
    let folder = folder();
    let first = folder.save("first", &format!("{SIM} --tls-cert a.pem --html page"));
    assert_eq!(
        first["scenario"]["population"][1]["tls"]["cert_file"],
        "a.pem"
    );
    openssl(&folder, "dgst -sha256 -r -out digest a.pem");
    let (key, digest) = (folder.read("a.key"), folder.read("digest"));
    for secret in [key.lines().nth(1).unwrap(), &digest[..64]] {
        assert!(!(folder.read("first") + &folder.read("page")).contains(secret));
    }
    let again = folder.save("again", "run first --sim");
    assert_eq!(again["scenario"], first["scenario"]);
}
