//! An experiment that is written and read again is the same experiment.

use freshet_replay::Side;
use freshet_replay::testing::{Conversation, write_pcap};
use serde_json::json;

use crate::{Experiment, experiment_from_args};

#[track_caller]
pub fn assert_survives(line: &str) {
    let original = experiment_from_args(shlex::split(line).unwrap()).unwrap();
    let file = tempfile::NamedTempFile::new().unwrap();
    let result = json!({ "scenario": original.written() });
    std::fs::write(&file, result.to_string()).unwrap();
    let again = experiment_from_args(["run", file.path().to_str().unwrap()]).expect(line);
    let notes = Vec::new();
    assert_eq!(again, Experiment { notes, ..original }, "{line}");
}

#[test]
fn every_example_survives() {
    let folder = std::fs::read_dir("../../config").unwrap();
    let paths = folder.map(|entry| entry.unwrap().path().display().to_string());
    let paths: Vec<String> = paths.filter(|path| path.ends_with(".toml")).collect();
    assert!(!paths.is_empty());
    for path in paths.iter().filter(|it| !it.ends_with("/testbed.toml")) {
        assert_survives(&format!("check {path}"));
    }
}

#[test]
fn every_preset_survives_with_and_without_sack() {
    for preset in freshet_tcp::config::Preset::ALL {
        for sack in [true, false] {
            let name = preset.name();
            assert_survives(&format!("sim --tcp {name} --set tcp.sack={sack}"));
        }
    }
}

#[test]
fn request_rates_and_steps_survive() {
    for load in [
        "--request-rate 0.5 --arrivals poisson --max-connections 100",
        "--step duration=1s,request_rate=5,connections=9 --step ramp=2s,duration=1s,connections=3",
        "--step duration=1s,rate=0 --step duration=1s,rate=7,thresholds.rate_tolerance=1%",
        "--step duration=1s,bandwidth=1M --set load.step.thresholds.max_latency.rtt.p99=1ms",
    ] {
        assert_survives(&format!("sim --workload rr {load}"));
    }
}

#[test]
fn awkward_values_survive() {
    for line in [
        "sim --rate 1.2340 --arrivals poisson --total 7 --connections 3 --bytes 0 --reverse",
        "sim --seed 18446744073709551615 --file Cargo.toml --verify --vlan 7 --mtu 9000 --dscp 46",
        "sim --impair loss=7%,delay=1500ns,jitter=1.5ms,reorder=0.000001%,rate=1.5M,queue=9",
        "sim --impair duplicate=100%,corrupt=0.29%,mark=57% --bandwidth 1G --ramp-up 1h",
        "sim --workload rr --request-size 1:2,1:3,9k:1 --think 1ms --close-by server",
        "sim --workload rr --filler random",
        "sim --vlan 100.200 --macs per_address --tunnel kind=vxlan,id=5-9,port=8472,local=2001:2::9",
        "client --dev null --local 10.0.0.1 --to 10.1.0.1:80 --udp --tunnel kind=gtpu,id=0xffffffff \
         --tunnel local=10.9.0.1,remote=10.9.0.2",
        "client --dev 3b:00.0 --local 10.0.0.1 --to 10.1.0.1:80 --set device.pause_frames=off \
         --tunnel kind=gtpu,id=1,local=10.9.0.1,remote=10.8.0.2 --gateway 10.9.0.9",
        "client --dev af_packet:eth1 --vlan 1.10 --local 10.0.0.1 --to 10.1.0.1:80",
        "sim --workload http --request-size 5 --header 'A: 1' --header 'A: \"2\", 3' --path /x,y",
        "sim --workload http --requests 1 --response-size 7:7 --close-with rst --method PUT",
        "sim --workload http --timeout 1500us --expect-status 404,200",
        "sim --set tcp=keepalive=1m,keepalive_probes=3,mss=100,delayed_ack=off,time_wait=0",
        "sim --threshold max_failed=0.07%,min_goodput=1.5G,min_connections_per_second=2.1250",
        "sim --threshold max_latency.rtt.p50=1.5ms,max_latency.rtt.max=2s",
        "loopback --cores 3,1 --eal \"--file-prefix 'a b' -m 64\"",
        "client --dev null --local 2001:2::1,2001:2::5-2001:2::9 --to [2001:2::a,2001:2::c]:1-9",
        "client --dev memif:a.sock --local 198.18.0.0/24 --to 198.19.0.1:80 --gateway 198.18.0.9",
        "server --dev 3b:00.0,x=1 --listen 198.19.0.0/30:80 --workload http --header 'A: b'",
        "server --dev 3b:00.0 --listen 198.19.0.1:80 --reverse --set device.descriptors=256",
        "server --dev 3b:00.0 --listen 198.19.0.1:80 --impair corrupt=1% --set device.rss=off",
        "server --dev null --listen 198.19.0.1:80 --connections 9 --reverse --bandwidth 1M",
    ] {
        assert_survives(line);
    }
}

/// As a pair, and as each side alone, with and without a port.
pub fn assert_workloads_survive(flags: &str, workloads: &[&str]) {
    let folder = tempfile::tempdir().unwrap();
    let path = |name| folder.path().join(name);
    std::fs::write(path("f"), "a file").unwrap();
    std::fs::write(path("u.csv"), "name\nann\n").unwrap();
    let session = Conversation::tcp(([192, 0, 2, 1], 4000).into(), ([192, 0, 2, 2], 25).into());
    let session = session.say_after(std::time::Duration::from_secs(1), Side::Server, "hi");
    write_pcap(std::fs::File::create(path("a.pcap")).unwrap(), [session]).unwrap();
    for workload in workloads {
        // Shown only if the test fails.
        println!("{workload}");
        std::fs::write(path("s.toml"), workload).unwrap();
        let has_ports = workload.contains("port") || workload.contains("replay");
        let port = if has_ports { "" } else { ":80" };
        for command in [
            "sim",
            "sim --to 198.19.0.1:7 --duration 5s",
            &format!("client --dev null --local 198.18.0.1 --to 198.19.0.1{port}"),
            &format!("server --dev null --listen 198.19.0.1{port}"),
        ] {
            assert_survives(&format!(
                "{command} {flags} --script {}",
                path("s.toml").display()
            ));
        }
    }
}

#[test]
fn scripts_and_captures_survive() {
    let nested = (0..8).fold(
        "{ client = ['a', { hex = '00' }] }".into(),
        |inner: String, _| format!("{{ repeat = 2, steps = [{inner}] }}"),
    );
    assert_workloads_survive(
        "",
        &[
            r#"data = "u.csv"
        timeout = "2s"
        close_by = "server"
        close_with = "rst"
        filler = "random"
        steps = [
          { server = "220 $$ $\u0000é\r\n", until = { hex = "0d:0a" }, expect = ["22", { hex = "30" }] },
          { wait = "1500us-2m" },
          { repeat = "forever", steps = [
            { client = ["${data.name},", { file = "f" }, { size = "4k" }, { echo = "1" }], name = "a.b c" },
            { wait = "0s" },
            { server = [{ echo = "0-63" }, { size = 1 }] },
          ] },
        ]"#,
            "verify = true\nsteps = [{ client = ' 12 ' }, { server = 'true' }, { client = 'a,b=c' }]",
            "conversation = [{ steps = [{ client = 'a' }] }, { close_by = 'server', steps = [{ server = 'b' }] }]",
            "conversation = [{ port = 25, steps = [{ client = 'a' }] }, { port = 9, steps = [{ server = 'b' }] }]",
            &format!("conversation = [{{ steps = [{nested}] }}]"),
            "replay = 'a.pcap'",
            "replay = 'a.pcap'\npauses = true\nverify = true\nclose_by = 'server'",
        ],
    );
}

#[test]
fn bodies_lists_and_routes_survive() {
    assert_workloads_survive("--header 'A: ${1}' --header 'B: 2'", &[
        "body = ' {\"n\": ${request}, \"$$\": 1} '",
        "body = ''",
        "body_file = 'f'\nmethod = 'PUT'\npath = '/${a}'",
        "data = 'u.csv'\nbody = '${data.name}'",
        "order = 'sequence'\nrequest = [{ path = '/a' }, { body = 'x' }]",
        "order = 'sequence'\nrequests = 5\nthink = '1ms'\nmethod = 'PUT'\nrequest = [{ size = 0 }]",
        "data = 'u.csv'
         expect_status = [200, 304]
         request = [
           { name = 'a', weight = 3, method = 'HEAD', path = '/${data.name}', headers = ['b: ${random}, x'] },
           { body_file = 'f', expect_status = [404] },
           { path = '/c', size = '4k', expect_status = [] },
         ]",
        "response_size = 9
         route = [
           { body = '${remote}' },
           { name = 'n', path = '/a', status = 302, headers = ['Location: /${request}'] },
           { path = '/b', body_file = 'f' },
           { path = '/c', size = 0 },
           { path = '/d' },
         ]",
        "filler = 'random'\nroute = [{ path = '/a' }]",
    ]);
}

#[test]
fn a_shard_is_written_as_its_share_alone() {
    let line = "sim --connections 7 --shard 2/2 --local 198.18.0.1-198.18.0.4";
    let written = experiment_from_args(line.split(' ')).unwrap().written();
    assert_eq!(written["load"], json!({ "connections": 3 }));
    assert_eq!(written["population"][0]["local"], "198.18.0.3-198.18.0.4");
    assert!(written.get("shard").is_none());
}
