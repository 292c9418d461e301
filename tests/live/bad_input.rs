//! A device or machine that cannot be used gets a short message with the cause and the cure.

use crate::harness::Lab;

const ADDRESSES: &str = "--local 198.18.0.1 --to 198.18.0.2:80";

fn client(flags: &str) -> String {
    format!("freshet client {ADDRESSES} {flags}")
}

#[test]
fn a_missing_interface_is_named_with_those_that_exist() {
    let Some(lab) = Lab::with_root() else { return };
    let host = lab.host();
    host.connect("wire", &host, "far");
    for device in ["af_packet", "af_xdp"] {
        let run = host.run(&client(&format!("--dev {device}:wired")));
        run.failed_with(3, &["there is no interface wired", "far"]);
    }
}

#[test]
fn an_interface_that_cannot_carry_the_run_is_refused_with_the_command_that_mends_it() {
    let Some(lab) = Lab::with_root() else { return };
    let host = lab.host();
    host.connect("wire", &host, "far");
    let run = |flags: &str| host.run(&client(&format!("--dev af_packet:wire {flags}")));
    run("--mtu 9000").failed_with(3, &["MTU of 1500", "ip link set wire mtu 9000"]);
    host.set_up("ip link set far down");
    run("").failed_with(3, &["no link", "far end"]);
    host.set_up("ip link set wire down");
    run("").failed_with(3, &["is down", "ip link set wire up"]);
}

#[test]
fn af_xdp_refuses_to_see_only_some_queues() {
    let Some(lab) = Lab::with_root() else { return };
    let host = lab.host();
    host.set_up("ip link add wire up numrxqueues 4 numtxqueues 4 type veth peer name far");
    let run = host.run(&client("--dev af_xdp:wire"));
    run.failed_with(3, &["receives on 4 queues", "ethtool -L wire"]);
}

#[test]
fn a_lack_of_permission_names_the_capability() {
    let Some(lab) = Lab::with_root() else { return };
    let host = lab.host();
    host.connect("wire", &host, "far");
    for (device, capability) in [
        ("af_packet:wire", "cap_net_raw"),
        ("af_xdp:wire", "cap_bpf"),
        ("tap:tap0", "cap_net_admin"),
    ] {
        let run = host.run(&lab.as_ordinary_user(&format!("client {ADDRESSES} --dev {device}")));
        run.failed_with(3, &["no permission", "root", capability]);
    }
}

#[test]
fn a_tap_is_refused_a_name_that_is_taken_and_an_mtu_that_it_lacks() {
    let Some(lab) = Lab::with_root() else { return };
    let host = lab.host();
    host.connect("wire", &host, "far");
    let run = host.run(&client("--dev tap:wire"));
    run.failed_with(3, &["cannot open tap:wire", "no other interface"]);
    // Later drivers carry every MTU that freshet takes.
    if env!("FRESHET_DPDK_VERSION").starts_with("22.") {
        let run = host.run(&client("--dev tap:tap0 --mtu 9000"));
        run.failed_with(3, &["cannot carry an MTU of 9000", "--mtu"]);
    }
}

#[test]
fn a_missing_pci_device_is_named() {
    let run = Lab::new().run(&client("--dev fffe:fe:1e.6"));
    run.failed_with(
        3,
        &["there is no PCI device fffe:fe:1e.6", "freshet doctor"],
    );
}

#[test]
fn an_unknown_driver_gets_one_line_of_dpdks_log() {
    let run = Lab::new().run(&client("--dev net_nonesuch0"));
    run.failed_with(3, &["cannot open net_nonesuch0", "DPDK says"]);
}

#[test]
fn bad_eal_arguments_are_bad_flags() {
    let lab = Lab::new();
    let run = lab.run("freshet loopback --eal=--nonesuch");
    run.failed_with(2, &["--nonesuch", "--eal"]);
    assert!(!run.stdout.contains("EAL"), "{}", run.stdout);
    for cores in ["-l 0", "--coremask=1"] {
        let run = lab.run(&format!("freshet loopback --eal='{cores}'"));
        run.failed_with(2, &["use --cores"]);
    }
}

#[test]
fn a_cpu_outside_the_affinity_mask_is_refused() {
    let lab = Lab::new();
    let [ours, other] = lab.two_cpus();
    let run = lab.run(&format!(
        "taskset -c {ours} freshet loopback --cores {other}"
    ));
    run.failed_with(3, &[&format!("CPU {other} is not available"), "--cores"]);
}

#[test]
fn too_little_memory_is_found_before_any_is_taken() {
    let run = Lab::new().run(
        "prlimit --as=1000000000 freshet client --dev null \
         --local 198.18.0.0/16 --to 198.19.0.1:80 --connections 20M",
    );
    run.failed_with(3, &["not enough memory", "ulimit -v", "fewer connections"]);
}

#[test]
fn a_simulation_too_checks_its_memory_first() {
    let run = Lab::new().run("prlimit --as=1000000000 freshet sim --connections 20M");
    run.failed_with(3, &["not enough memory", "ulimit -v", "fewer connections"]);
}

#[test]
fn too_few_tuples_are_refused_before_the_device_is_opened() {
    let run = Lab::new().run(&client("--dev memif:link.sock --connections 100k"));
    run.failed_with(2, &["tuples"]);
}

#[test]
fn a_socket_that_cannot_be_made_is_named() {
    let lab = Lab::new();
    let server = |device: &str| lab.run(&format!("freshet server --listen 198.18.0.2:80 {device}"));
    for kind in ["memif", "vhost"] {
        let run = server(&format!("--dev {kind}:nowhere/link.sock"));
        run.failed_with(3, &["cannot create the socket nowhere/link.sock"]);
        let run = server(&format!("--dev {kind}:{}", "x".repeat(108)));
        run.failed_with(2, &["too long", "107"]);
    }
}
