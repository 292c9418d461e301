//! What is in deploy/: the playbook with namespaces for machines, and the pods' script.

use std::fs;
use std::time::{SystemTime, UNIX_EPOCH};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{FRESHET, Host, Lab, Process};

const DEPLOY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy");

/// Neither the addresses nor the load divide evenly.
const CLIENT: &str = r#"format = 1
device.dev = "af_packet:wire"
population = { local = "198.18.0.10-198.18.0.14", to = "198.18.0.1:80" }
workload = { kind = "http", requests = 3 }
load = { rate = 1001, total = 1001 }
"#;
const SERVER: &str = r#"format = 1
device = { dev = "af_packet:wire", room = 4096 }
population.listen = "198.18.0.1:80"
workload = { kind = "http", response_size = 2000 }
"#;

/// Plugs a host into the switch, and gives its variables for the inventory.
fn plug_in(switch: &Host, port: &str, host: &Host, scenario: &str) -> Value {
    host.connect("wire", switch, port);
    switch.set_up(&format!("ip link set {port} master switch"));
    let namespace = host.run("ip netns identify").succeeded().stdout;
    json!({
        "freshet_command": ["ip", "netns", "exec", namespace.trim(), *FRESHET],
        "freshet_scenario": scenario,
    })
}

#[test]
fn the_playbook_drives_two_generators_whose_merged_totals_are_the_servers() {
    let Some(lab) = Lab::with_root() else { return };
    let lab = lab.alone();
    let [switch, one, two, server] = [(); 4].map(|()| lab.host());
    switch.set_up("ip link add switch up type bridge");
    let path = |name| lab.path(name).display().to_string();
    fs::write(path("client.toml"), CLIENT).unwrap();
    fs::write(path("server.toml"), SERVER).unwrap();
    let inventory = json!({
        "all": { "vars": {
            "ansible_connection": "local",
            "ansible_python_interpreter": "/usr/bin/python3",
            "ansible_async_dir": path("jobs"),
            "ansible_remote_tmp": path("tmp"),
            "freshet_local_command": [*FRESHET],
            "freshet_results": path("results"),
            "freshet_lead": 12,
            "freshet_timeout": 60,
        } },
        "generators": { "hosts": {
            "one": plug_in(&switch, "one", &one, &path("client.toml")),
            "two": plug_in(&switch, "two", &two, &path("client.toml")),
        } },
        "servers": { "hosts": { "web": plug_in(&switch, "web", &server, &path("server.toml")) } },
    });
    fs::write(path("inventory.json"), inventory.to_string()).unwrap();

    let settings = format!("HOME={} LC_ALL=C.UTF-8 ANSIBLE_PIPELINING=1", path("."));
    let line =
        format!("env {settings} ansible-playbook -i inventory.json {DEPLOY}/ansible/run.yml");
    // Each wait has the harness's whole patience.
    let playing = switch.start(&line).once_it_prints("Start the generators");
    playing
        .once_it_prints("Stop the servers")
        .wait()
        .succeeded();

    let [one, two, merged, server] = ["one", "two", "merged", "web"].map(|name| {
        let text = fs::read(lab.path(&format!("results/{name}.json"))).unwrap();
        serde_json::from_slice::<Value>(&text).unwrap()["totals"].take()
    });
    assert_eq!(one["connections_completed"], 501);
    assert_eq!(two["connections_completed"], 500);
    assert_eq!(merged["transactions"], 3003);
    assert!(merged["bytes_received"].as_u64() > Some(3003 * 2000));
    for (ours, theirs) in [
        ("connections_established", "connections_established"),
        ("connections_completed", "connections_completed"),
        ("connections_failed", "connections_failed"),
        ("transactions", "transactions"),
        ("bytes_acked", "bytes_received"),
        ("bytes_received", "bytes_acked"),
    ] {
        assert_eq!(merged[ours].as_u64().unwrap(), server[theirs], "{ours}");
    }
}

/// The second of two pods, whose plugin has given it a null device.
fn start_pod(lab: &Lab, wait: u64) -> Process {
    let scenario = CLIENT.replace("rate = 1001, total = 1001", "rate = 100, total = 21");
    fs::write(lab.path("s.toml"), scenario).unwrap();
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap();
    let folder = FRESHET.strip_suffix("/freshet").unwrap();
    lab.start(&format!(
        "env PATH={folder}:/usr/bin:/bin JOB_COMPLETION_INDEX=1 SHARDS=2 START_AT={} \
         DEVICE_VARIABLE=NIC NIC=null {DEPLOY}/kubernetes/run-shard s.toml \
         --set phases=duration=300ms,ramp_down=0",
        now.as_secs() + wait
    ))
}

fn logged_result(log: &str) -> Value {
    let line = log.lines().last().unwrap();
    serde_json::from_str(line.strip_prefix("result ").unwrap()).unwrap()
}

#[test]
fn a_pod_runs_its_shard_and_logs_the_result_even_if_it_fails() {
    let lab = Lab::new();
    let ended = start_pod(&lab, 3).wait();
    assert_eq!(ended.status, Some(1), "nobody answers on a null device");
    assert!(ended.stdout.contains("198.18.0.13-198.18.0.14"));
    let result = logged_result(&ended.stdout);
    assert_eq!(result["shard"], json!({ "index": 2, "count": 2 }));
}

#[test]
fn a_pod_that_is_terminated_still_logs_its_result() {
    let lab = Lab::new();
    let pod = start_pod(&lab, 50).once_it_prints("ready; starting at");
    pod.signal(Signal::TERM);
    assert_eq!(logged_result(&pod.wait().stdout)["interrupted"], true);
}
