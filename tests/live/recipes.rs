//! The manual's recipes, run as they are written.

use crate::harness::{Ended, Lab, commands_under};

fn run(lab: &Lab, heading: &str) -> Ended {
    let config = concat!(env!("CARGO_MANIFEST_DIR"), "/config");
    std::os::unix::fs::symlink(config, lab.path("config")).unwrap();
    let blocks = commands_under(include_str!("../../docs/recipes.md"), heading);
    lab.host().run_script(&blocks.concat()).succeeded()
}

#[test]
fn a_firewall() {
    let Some(lab) = Lab::with_root() else { return };
    run(&lab, "A firewall").assert_says("500 of 600");
}

#[test]
fn a_balancer() {
    let Some(lab) = Lab::with_root() else { return };
    run(&lab, "A load balancer").assert_says("TLS 1.3");
}

#[test]
fn a_server_from_a_capture() {
    let Some(lab) = Lab::with_root() else { return };
    assert!(run(&lab, "A server").stdout.ends_with("\n120\n"));
}

#[test]
fn a_wan() {
    let Some(lab) = Lab::with_root() else { return };
    run(&lab, "A long");
    assert!(lab.path("wan.html").exists());
}

#[test]
fn a_gate_in_ci() {
    let Some(lab) = Lab::with_root() else { return };
    run(&lab, "A performance gate").assert_says("Regressions");
}

#[test]
fn vxlan_to_a_linux_host() {
    let Some(lab) = Lab::with_root() else { return };
    let blocks = commands_under(include_str!("../../docs/networks.md"), "VXLAN to");
    let ended = lab.host().run_script(&blocks.concat()).succeeded();
    ended.assert_says("10 opened, 10 completed");
}
