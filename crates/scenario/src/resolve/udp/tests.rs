use crate::resolve::tests::{CLIENT, SERVER, refusal, scenario};
use crate::written::tests::{assert_survives, assert_workloads_survive};
use crate::{Transport, experiment_from_args};

#[track_caller]
fn assert_refused(command: &str, flags: &str, causes: [&str; 2]) {
    let message = refusal(command, flags);
    assert!(
        causes.iter().all(|it| message.contains(it)),
        "{flags}: {message}"
    );
}

#[test]
fn a_streams_datagrams_fill_the_mtu_unless_they_are_given_a_size() {
    for (flags, size) in [
        ("", 1500 - 20 - 8),
        ("--vlan 7", 1500 - 20 - 8),
        ("--local 2001:2::1", 1500 - 40 - 8),
        ("--mtu 9000", 9000 - 20 - 8),
        ("--datagram-size 12", 12),
        ("--datagram-size 1472", 1472),
    ] {
        let populations = scenario("sim --udp", flags).populations;
        let [client, server] = [0, 1].map(|it| &populations[it].workload);
        assert_eq!([client.transport, server.transport], [Transport::Udp; 2]);
        assert_eq!(
            [client.datagram_size, server.datagram_size],
            [Some(size), None]
        );
    }
}

#[test]
fn what_cannot_go_with_udp_is_refused_with_its_cause() {
    for (flags, causes) in [
        ("--workload http", ["--udp", "http needs TCP"]),
        ("--to http://198.19.0.1/", ["--udp", "http needs TCP"]),
        ("--body text", ["--udp", "http needs TCP"]),
        ("--reverse", ["--udp", "cannot be reversed"]),
        ("--file Cargo.toml", ["--udp", "cannot carry a file"]),
        ("--datagram-size 11", ["--datagram-size", "12"]),
        ("--datagram-size 1473", ["--datagram-size", "allows 1,472"]),
        (
            "--datagram-size 1453 --local 2001:2::1",
            ["--datagram-size", "allows 1,452"],
        ),
        (
            "--workload rr --request-size 1:9,1473:1",
            ["--request-size", "up to 1,473"],
        ),
        (
            "--workload rr --response-size 1473",
            ["--response-size", "up to 1,473"],
        ),
        (
            "--workload rr --datagram-size 100",
            ["--datagram-size", "bulk over UDP"],
        ),
        ("--close-by server", ["--close-by", "UDP has no close"]),
        ("--close-with rst", ["--close-with", "UDP has no close"]),
        ("--tcp bsd", ["--tcp", "over UDP"]),
    ] {
        assert_refused("sim --udp", flags, causes);
    }
    assert_refused(
        "sim",
        "--datagram-size 100",
        ["--datagram-size", "bulk over UDP"],
    );
}

#[test]
fn a_script_that_udp_cannot_play_is_refused_at_its_step() {
    for (step, causes) in [
        ("{ server = 'hi' }", [":2", "the client speaks first"]),
        ("{ client = 'a;', until = ';' }", [":2", "one datagram"]),
        ("{ client = { size = 1473 } }", [":2", "up to 1,473"]),
        (
            "{ client = [{ size = 1470 }, '${connection}'] }",
            [":2", "allows 1,472"],
        ),
        (
            "{ client = 'a' }, { server = ['b', { size = 1472 }] }",
            [":2", "up to 1,473"],
        ),
    ] {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, format!("steps = [\n{step}]")).unwrap();
        assert_refused(
            "sim --udp",
            &format!("--script {}", file.path().display()),
            causes,
        );
    }
}

#[test]
fn only_what_a_side_sends_must_fit_its_mtu() {
    for (command, own, peers) in [
        (CLIENT, "request", "response"),
        (SERVER, "response", "request"),
    ] {
        let flags = |size| format!("--udp --workload rr --{size}-size 2000");
        assert_refused(command, &flags(own), [own, "allows 1,472"]);
        let line = format!("{command} {}", flags(peers));
        assert!(experiment_from_args(line.split(' ')).is_ok());
    }
}

#[test]
fn streams_and_exchanges_survive_being_written() {
    for flags in [
        "",
        "--bytes 0 --verify",
        "--workload rr --request-size 1:2,1472:1 --response-size 9 --requests 3 --filler random",
    ] {
        for command in ["sim", "sim --local 2001:2::1 --mtu 9000", CLIENT, SERVER] {
            assert_survives(&format!("{command} --udp {flags}"));
        }
    }
    assert_survives("sim --udp --datagram-size 12 --bandwidth 1M --filler random");
    assert_survives("sim --udp --workload rr --think 1s --timeout 20ms");
}

#[test]
fn scripts_survive_being_written() {
    let steps = "steps = [{ client = '' }, { wait = '1ms' }, { server = { echo = '0-1' } }]";
    let conversation = |keys| format!("[[conversation]]\nport = 53\n{keys}\n{steps}\n");
    let tcp = conversation("transport = 'tcp'").replace("''", "'id'");
    let udp = conversation("transport = 'udp'");
    assert_workloads_survive("", &[&udp, &(tcp.clone() + &udp)]);
    assert_workloads_survive(
        "--udp",
        &[steps, &conversation(""), &(tcp + &conversation(""))],
    );
}
