//! `doctor` on this machine, whatever it has. Made-up machines are in its own module's tests.

use crate::{assert_has, run};

#[test]
fn a_machine_that_can_run_the_loopback_passes_and_every_topic_is_covered() {
    let text = run("doctor", 0).stdout;
    for topic in "DPDK hugepages IOMMU NIC permissions memlock cores".split(' ') {
        let has_topic = |line: &str| line.get(6..).is_some_and(|rest| rest.starts_with(topic));
        assert!(text.lines().any(has_topic), "no {topic} in:\n{text}");
    }
    assert_has(&text, "Ready: loopback, memif");
    assert!(
        !run("doctor --dev null --dev memif:s", 0)
            .stdout
            .contains("FIX")
    );
}

#[test]
fn a_device_that_is_not_there_gives_status_3_and_one_that_cannot_be_gives_2() {
    for (device, status, words) in [
        ("FFFF:ff:1f.7,a=b", 3, "there is no NIC at ffff:ff:1f.7"),
        ("af_packet:no-such", 3, "there is no interface no-such"),
        ("eth1", 2, "--dev: `eth1` is not a device"),
        ("net_pcap0", 2, "a short form"),
    ] {
        assert_has(
            &run(&format!("doctor --dev {device}"), status).stderr,
            words,
        );
    }
}
