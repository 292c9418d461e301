//! Help, versions and bad input.

use crate::{assert_has, run};

#[test]
fn the_version_names_dpdks_too() {
    let version = run("--version", 0).stdout;
    let ours = concat!("freshet ", env!("CARGO_PKG_VERSION"), " (DPDK 2");
    assert!(version.starts_with(ours), "{version}");
}

#[test]
fn help_lists_only_the_flags_that_a_command_can_use() {
    assert_has(&run("client --help", 0).stdout, "--rate <N>");
    assert!(!run("server --help", 0).stdout.contains("--rate"));
    assert!(!run("sim --help", 0).stdout.contains("--eal"));
}

#[test]
fn bad_input_gives_status_2_and_names_the_cause() {
    for (args, cause) in [
        ("", "Usage:"),
        ("client --dev null --local 198.18.0.1", "--to"),
        ("sim --conections 5", "--connections"),
        ("sim --duration 10", "--duration: `10` is ambiguous"),
        ("sim --path /a", "--path has no effect"),
        ("sim --local 198.18.0.1 --connections 70k", "64512"),
        ("run no-such.toml", "no-such.toml: cannot read"),
        ("check Cargo.toml", "Cargo.toml:1: "),
        ("search config/loopback.toml", "[search]"),
        ("run config/http-client.toml --sim", "exactly two devices"),
    ] {
        let ended = run(args, 2);
        assert_has(&ended.stderr.replace("64,512", "64512"), cause);
        assert_eq!(ended.stdout, "");
    }
}

#[test]
fn check_refuses_a_public_address_unless_it_is_allowed() {
    let check = "check config/http-client.toml --set population.to=198.20.0.1:80";
    assert_has(&run(check, 2).stderr, "198.20.0.1 is a public address");
    run(&format!("{check} --allow-public"), 0);
}

#[test]
fn check_shows_the_tuple_arithmetic_the_memory_and_the_cores() {
    let plan = run("check config/rfc9411-concurrency.toml", 0).stdout;
    let tuples = "254 sources x 64,512 ports x 16 targets x 1 port = 262,176,768 tuples";
    assert_has(&plan, tuples);
    assert_has(&plan, "2 workers, on CPU 2, 3");
    assert_has(&plan, "iB of tables");
}

#[test]
fn what_a_user_wrote_cannot_steer_the_terminal() {
    let plan = run(
        "check config/http-client.toml --set device.name=a\u{202e}b",
        0,
    );
    assert_has(&plan.stdout, "Device a\\u{202e}b");
    let error = run("check \u{1b}[2J.toml", 2);
    assert_has(&error.stderr, "\\u{1b}[2J.toml");
}

#[test]
fn a_size_that_the_peer_decides_gets_a_note() {
    let ended = run(
        "check config/http-client.toml --set workload.response_size=5",
        0,
    );
    assert_has(&ended.stderr, "the server decides that size");
}
