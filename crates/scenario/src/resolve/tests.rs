//! What command lines resolve to.

mod http;
mod scripts;
mod tls;

use std::time::Duration;

use freshet_base::error::Error;
use freshet_tcp::config::{Config, Congestion, Dialect, Estimator, IdleRestart, Preset};

use crate::{scenario_from_args, *};

pub const CLIENT: &str = "client --dev memif:/s --local 198.18.0.1 --to 198.19.0.1:80";
pub const SERVER: &str = "server --dev memif:/s --listen 198.19.0.1:80";

#[track_caller]
pub fn scenario(command: &str, flags: &str) -> Scenario {
    scenario_from_args(command.split(' ').chain(flags.split_whitespace())).unwrap()
}

#[track_caller]
pub fn refusal(command: &str, flags: &str) -> String {
    match scenario_from_args(command.split(' ').chain(flags.split_whitespace())) {
        Err(Error::Usage(message)) => message,
        other => panic!("{flags}: {other:?}"),
    }
}

fn protocol(command: &str, flags: &str) -> Protocol {
    let mut populations = scenario(command, flags).populations;
    populations.swap_remove(0).workload.protocol
}

#[test]
fn the_defaults_of_connections_total_and_duration_depend_on_each_other() {
    for (command, flags, connections, total, seconds) in [
        ("loopback", "", Some(1), None, Some(10)),
        (CLIENT, "--total 5", Some(1), Some(5), None),
        (CLIENT, "--total 5 --duration 3s", Some(1), Some(5), Some(3)),
        (CLIENT, "--bytes 1k", Some(1), Some(1), None),
        (
            CLIENT,
            "--file Cargo.toml --connections 16",
            Some(16),
            Some(16),
            None,
        ),
        (CLIENT, "--bytes 1k --duration 3s", Some(1), None, Some(3)),
        (CLIENT, "--bytes 1k --rate 10", None, None, Some(10)),
        (CLIENT, "--rate 10 --connections 7", Some(7), None, Some(10)),
        (SERVER, "--bytes 1k --connections 7", None, None, None),
        (SERVER, "--duration 3s", None, None, Some(3)),
    ] {
        let Scenario { load, phases, .. } = scenario(command, flags);
        assert_eq!(
            (load.connections, load.total),
            (connections, total),
            "{flags}"
        );
        assert_eq!(phases.sustain, seconds.map(Duration::from_secs), "{flags}");
    }
}

#[test]
fn connections_on_a_server_are_its_room() {
    let room = scenario(SERVER, "--connections 2M").devices[0].room;
    assert_eq!(room, Some(2_000_000));
}

#[test]
fn a_pair_has_the_same_cores_faults_workload_and_tcp_on_both_sides() {
    let flags = "--cores 0-1 --impair loss=1%,delay=10ms --impair rate=100M,queue=64 \
                 --workload rr --response-size 1k:9,64k:1 --tcp bsd --close-with rst";
    let Scenario {
        devices,
        populations,
        ..
    } = scenario("sim", flags);
    let faults = Impairment {
        loss: 0.01,
        delay: Duration::from_millis(10),
        rate: Some(100_000_000),
        queue: Some(64),
        ..Impairment::default()
    };
    assert_eq!(
        (devices[0].role, devices[1].role),
        (Role::Client, Role::Server)
    );
    for (device, population) in devices.iter().zip(&populations) {
        assert_eq!(
            (&device.kind, &device.cores),
            (&DeviceKind::Loopback, &vec![0, 1])
        );
        assert_eq!(device.impair, Some(faults));
        assert_eq!(population.tcp, Config::preset(Preset::Bsd));
        assert!(population.workload.close_with_reset);
        let Protocol::Rr(exchange) = &population.workload.protocol else {
            panic!("not rr");
        };
        assert_eq!(exchange.response_size, Sizes(vec![(1000, 9), (64_000, 1)]));
    }
}

#[test]
fn a_pair_gets_enough_addresses_of_the_family_in_use() {
    for (flags, tuples, is_v4) in [
        ("--connections 1G", 1_000_000_000, true),
        ("--connections 100 --local-ports 5000-5009", 100, true),
        ("--rate 1M", 1_000_000, true),
        ("--rate 10k --duration 100s", 1_000_000, true),
        ("--rate 10k --bytes 1 --total 1M", 1_000_000, true),
        ("--to 198.18.0.1:9", 1, true),
        ("--connections 1M --to [2001:2::9]:80", 1_000_000, false),
        ("--local 2001:2::/120", 1, false),
    ] {
        let [client, server] = &scenario("sim", flags).populations[..] else {
            panic!("not a pair");
        };
        assert!(client.local.count() >= tuples, "{flags}");
        assert_eq!(client.local.addresses.is_v4(), is_v4, "{flags}");
        assert_eq!(client.remote.as_ref(), Some(&server.local), "{flags}");
    }
}

#[test]
fn a_request_body_makes_the_default_method_post() {
    for (flags, method) in [
        ("", "GET"),
        ("--request-size 1", "POST"),
        ("--request-size 1 --method PUT", "PUT"),
    ] {
        let Protocol::Http(_, http) = protocol(CLIENT, &format!("--workload http {flags}")) else {
            panic!("not http");
        };
        assert_eq!((&*http.method, &*http.path), (method, "/"));
    }
}

#[test]
fn a_header_goes_only_on_what_its_side_sends() {
    let headers = |command, index: usize| {
        let scenario = scenario(command, "--workload http --header A:1 --header B:2:3");
        match &scenario.populations[index].workload.protocol {
            Protocol::Http(_, http) => http.headers.clone(),
            _ => panic!("not http"),
        }
    };
    let both = [("A".into(), "1".into()), ("B".into(), "2:3".into())];
    assert_eq!(headers("sim", 0), both);
    assert_eq!(headers("sim", 1), []);
    assert_eq!(headers(SERVER, 0), both);
}

#[test]
fn nothing_that_a_user_writes_can_break_a_request_line() {
    for (flag, value) in [
        ("--path", "/a\r\nX: y"),
        ("--path", "/a b"),
        ("--method", "GET /"),
        ("--header", "A: b\nC: d"),
        ("--header", "A\n: b"),
        ("--header", "content-LENGTH: 5"),
        ("--header", &format!("A: {}", "b".repeat(Http::MAX_HEAD))),
    ] {
        let error = scenario_from_args(["sim", "--workload", "http", flag, value]).unwrap_err();
        assert!(error.to_string().starts_with(flag), "{error}");
    }
}

#[test]
fn every_tcp_setting_has_a_key() {
    let keys = "congestion=tahoe estimator=rfc793 initial_rto=2s min_rto=3ms max_rto=4m clock=5ms \
        retries=6 clear_rtt_after=7 initial_window=8 initial_ssthresh=9k slow_start_limit=10 \
        limited_transmit=off sack=off rack=off prr=off undo=off timestamps=off window_scaling=off \
        ecn=on source_quench=on mss=1100 receive_window=12KiB delayed_ack=off stretch_acks=off push_all=on \
        keepalive=13s keepalive_interval=14s keepalive_probes=15 fin_wait=16s time_wait=0 \
        dialect=linux hystart=off pacing=off idle_restart=off";
    let flags: Vec<_> = keys
        .split_whitespace()
        .map(|key| format!("--set tcp.{key}"))
        .collect();
    let expected = Config {
        preset: Preset::Modern,
        dialect: Dialect::Linux,
        congestion: Congestion::Tahoe,
        estimator: Estimator::Rfc793,
        initial_rto: Duration::from_secs(2),
        min_rto: Duration::from_millis(3),
        max_rto: Duration::from_secs(240),
        clock: Duration::from_millis(5),
        retries: 6,
        clear_rtt_after: Some(7),
        initial_window: 8,
        initial_ssthresh: Some(9000),
        slow_start_limit: 10,
        hystart: false,
        pacing: false,
        idle_restart: IdleRestart::Off,
        limited_transmit: false,
        sack: false,
        rack: false,
        prr: false,
        undo: false,
        timestamps: false,
        window_scaling: false,
        ecn: true,
        source_quench: true,
        mss: Some(1100),
        receive_window: 12288,
        delayed_ack: Duration::ZERO,
        stretch_acks: false,
        push_all: true,
        keepalive: Some(Duration::from_secs(13)),
        keepalive_interval: Duration::from_secs(14),
        keepalive_probes: 15,
        fin_wait: Duration::from_secs(16),
        time_wait: Duration::ZERO,
    };
    assert_eq!(
        scenario(CLIENT, &flags.join(" ")).populations[0].tcp,
        expected
    );
}

#[test]
fn a_flag_that_would_have_no_effect_is_refused_by_name() {
    for (command, before, flag) in [
        (CLIENT, "", "--path /a"),
        (CLIENT, "", "--requests 2"),
        (CLIENT, "", "--arrivals poisson"),
        (CLIENT, "--reverse", "--bandwidth 1M"),
        (CLIENT, "--workload rr", "--bytes 5"),
        (CLIENT, "--workload rr", "--reverse"),
        (CLIENT, "--workload rr", "--header A:b"),
        (CLIENT, "", "--threshold rate_tolerance=5%"),
        (CLIENT, "", "--threshold max_latency.transaction.p99=5ms"),
        (CLIENT, "", "--set device.room=5"),
        (CLIENT, "", "--set search.min=5"),
        (SERVER, "", "--rate 5"),
        (SERVER, "", "--total 5"),
        (SERVER, "", "--bandwidth 1M"),
        (SERVER, "", "--set population.weight=2"),
        ("sim", "", "--eal --no-pci"),
    ] {
        let message = refusal(command, &format!("{before} {flag}"));
        let name = flag.split(' ').next().unwrap();
        assert!(message.starts_with(name), "{message}");
        assert!(message.contains("has no effect: "), "{message}");
        assert!(!message.contains("every population"), "{message}");
    }
}

#[test]
fn a_flag_is_taken_where_either_side_uses_it() {
    let pair = scenario("sim", "--reverse --verify --bandwidth 1M");
    assert_eq!(pair.load.bandwidth, Some(1_000_000));
    assert!(pair.populations[0].workload.verify);
    let server = scenario(SERVER, "--workload http --bandwidth 1M");
    assert_eq!(server.load.bandwidth, Some(1_000_000));
}

#[test]
fn values_out_of_bounds_or_at_odds_are_refused_with_the_cause() {
    for (flags, cause) in [
        (
            "--gateway 198.18.0.9 --gateway-mac 02:00:00:00:00:01",
            "cannot go with --gateway-mac",
        ),
        ("--bytes 1 --file Cargo.toml", "cannot go with --file"),
        ("--file src", "regular file"),
        ("--file no-such-file", "cannot read no-such-file"),
        ("--gateway 2001:2::1", "IPv4 for both"),
        ("--gateway 198.18.0.1", "only address"),
        ("--dev null --gateway 198.18.0.9", "nobody answers"),
        ("--dev loopback", "exactly two devices"),
        ("--dev eth0", "is not a device"),
        ("--dev afpacket:eth0", "did you mean `af_packet:IFACE`"),
        ("--dev af_packet:eth0,qpairs=9", "not an interface's name"),
        ("--to [2001:2::1]:80", "IPv4 for both"),
        ("--to 198.18.0.1:80", "both a source and a target"),
        ("--to 198.19.0.0/16:80", "at most 16384 addresses"),
        (
            "--local 2001:2::2 --to [2001:2::1]:80 --mtu 1279",
            "at least 1280",
        ),
        ("--mtu 9001", "the most is 9000"),
        ("--vlan 4095", "the most is 4094"),
        ("--dscp 64", "the most is 63"),
        ("--cores 1,0-2", "named twice"),
        ("--connections 0", "the least is 1"),
        ("--connections -5", "negative"),
        ("--connections 2G", "too large"),
        ("--rate 0", "too small"),
        ("--duration 10", "ambiguous"),
        ("--workload rr --request-size 0", "at least 1 byte"),
        ("--workload rr --request-size 1,000", "ambiguous"),
        ("--workload rr --request-size 1k:0,2k:1", "for a weight"),
        ("--workload htp", "did you mean `http`"),
        ("--impair los=1%", "did you mean `loss`"),
        ("--impair loss=0,5%", "KEY=VALUE"),
        ("--set tcp.minrto=1s", "did you mean `min_rto`"),
        ("--set rate=5", "did you mean `load.rate`"),
        ("--set tcp.mss=63", "the least is 64"),
        ("--set tcp.retries=255", "the most is 254"),
        ("--set tcp.delayed_ack=501ms", "the most is 500ms"),
        ("--set tcp.max_rto=500ms", "above tcp.max_rto"),
        ("--tcp bsd --set tcp.rack=true", "needs SACK"),
        (
            "--set tcp.congestion=bbr --set tcp.pacing=off",
            "BBR works by pacing",
        ),
        (
            "--set tcp.congestion=bbr --set tcp.hystart=on",
            "no HyStart",
        ),
        ("--set tcp.keepalive_probes=3", "needs keepalive"),
    ] {
        let message = refusal(CLIENT, flags);
        assert!(message.contains(cause), "{flags}: {message}");
    }
}

#[test]
fn a_public_address_in_any_place_needs_allow_public() {
    for (command, flags) in [
        (CLIENT, "--local 198.20.0.1"),
        (CLIENT, "--to 198.19.255.255-198.20.0.0:80"),
        (CLIENT, "--gateway 198.20.0.1"),
        (CLIENT, "--set population.to=[::ffff:198.20.0.1]:80"),
        (SERVER, "--listen 198.20.0.1:80"),
        ("sim", "--to 198.20.0.1:80"),
    ] {
        let message = refusal(command, flags);
        assert!(message.contains("--allow-public"), "{message}");
        scenario(command, &format!("{flags} --allow-public"));
    }
}

#[test]
fn null_has_nobody_to_resolve() {
    let null = scenario(CLIENT, "--dev null --to 198.19.0.0/16:80");
    assert!(matches!(null.populations[0].next_hop, NextHop::Mac(_)));
}

#[test]
fn a_pci_address_is_completed_and_keeps_its_driver_arguments() {
    let kind = &scenario(CLIENT, "--dev 3B:00.1,rxq_cqe_comp_en=0").devices[0].kind;
    assert_eq!(
        kind,
        &DeviceKind::Pci("0000:3b:00.1,rxq_cqe_comp_en=0".into())
    );
}

#[test]
fn eal_arguments_are_split_as_a_shell_would() {
    let args = ["loopback", "--eal", "--file-prefix 'a b'", "--eal", "-v"];
    assert_eq!(
        scenario_from_args(args).unwrap().eal,
        ["--file-prefix", "a b", "-v"]
    );
}

#[test]
fn the_seed_is_the_one_given_or_a_new_one() {
    assert_eq!(scenario("sim", "--seed 0").seed, 0);
    assert_ne!(scenario("sim", "").seed, scenario("sim", "").seed);
}

#[test]
fn a_flag_that_is_the_peers_business_or_is_harmless_gets_a_note() {
    for (command, before, flag) in [
        (CLIENT, "", "--verify"),
        (CLIENT, "--workload rr --requests 1", "--think 1s"),
        (CLIENT, "--workload http", "--response-size 5"),
        ("sim", "", "--impair queue=5"),
        (SERVER, "--reverse", "--verify"),
        (SERVER, "--workload rr", "--think 1s"),
        (SERVER, "--workload http", "--path /a"),
        (SERVER, "--workload http", "--request-size 5"),
    ] {
        let line = format!("{command} {before} {flag}");
        let experiment = crate::experiment_from_args(line.split_whitespace()).unwrap();
        let [note] = &experiment.notes[..] else {
            panic!("{line}: {:?}", experiment.notes);
        };
        assert!(note.starts_with(flag.split(' ').next().unwrap()), "{note}");
    }
}

#[test]
fn a_gateway_or_a_target_is_left_out_of_the_local_block() {
    let local = |command, flags| {
        scenario(command, flags).populations[0]
            .local
            .addresses
            .to_string()
    };
    let flags = "--local 198.18.0.0/24 --gateway 198.18.0.254 --to 198.18.0.1,198.18.0.7:80";
    assert_eq!(
        local(CLIENT, flags),
        "198.18.0.2-198.18.0.6,198.18.0.8-198.18.0.253"
    );
    let flags = "--listen 198.19.0.0/24:80 --gateway 198.19.0.1";
    assert_eq!(local(SERVER, flags), "198.19.0.2-198.19.0.254");
}

#[test]
fn a_pair_that_could_never_end_or_has_a_gateway_is_refused() {
    for (command, flags, cure) in [
        (
            "loopback",
            "--total 100",
            "add --bytes, --file or --duration",
        ),
        (
            "sim",
            "--workload http --total 1k",
            "add --requests or --duration",
        ),
        (
            "loopback",
            "--set population.gateway=198.18.9.9",
            "no router",
        ),
        ("sim", "--set population.gateway=198.18.9.9", "no router"),
    ] {
        let message = refusal(command, flags);
        assert!(message.contains(cure), "{message}");
    }
    scenario("sim", "--total 1 --duration 1s");
    scenario("sim", "--total 1 --set population.server.workload.bytes=1");
}
