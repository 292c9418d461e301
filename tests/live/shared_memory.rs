//! Two freshet processes joined by memif, or by virtio and vhost.

use rustix::process::Signal;

use crate::harness::{Ended, Lab, MemifClient, Process};

/// The client's device and the server's.
type Link = (&'static str, &'static str);

const MEMIF: Link = ("memif:link.sock", "memif:link.sock");
const VIRTIO: Link = ("virtio:link.sock", "vhost:link.sock");

const CONNECTIONS: u64 = 32;
const BYTES: u64 = 500_000;

fn start_server(lab: &Lab, link: Link, flags: &str) -> Process {
    let line = format!("freshet server --dev {} --listen 198.18.0.2:80", link.1);
    lab.start(&format!("{line} --verify {flags}"))
}

fn start_client(lab: &Lab, link: Link, flags: &str) -> Process {
    let line = format!("freshet client --dev {} --to 198.18.0.2:80", link.0);
    lab.start(&format!("{line} --connections {CONNECTIONS} {flags}"))
}

fn start_transfer(lab: &Lab, link: Link, flags: &str) -> Process {
    start_client(
        lab,
        link,
        &format!("--local 198.18.0.1 --bytes {BYTES} {flags}"),
    )
}

/// A client that is sending, and would go on for a minute.
fn start_endless(lab: &Lab, link: Link, flags: &str) -> Process {
    let flags = format!("--local 198.18.0.3 --duration 60s {flags}");
    start_client(lab, link, &flags).under_way()
}

fn transferred(client: Process) -> Ended {
    let client = client.wait().completed(CONNECTIONS);
    assert_eq!(client.total("bytes_acked"), CONNECTIONS * BYTES);
    client
}

/// Both sides agree to the frame, so none was left in a ring when the client closed its port.
fn transfer(lab: &Lab, link: Link, flags: &str) -> Ended {
    let server = start_server(lab, link, flags).listening();
    let client = transferred(start_transfer(lab, link, flags));
    let server = server.interrupt().completed(CONNECTIONS);
    assert_eq!(server.total("bytes_received"), CONNECTIONS * BYTES);
    assert_eq!(
        server.total("packets_received"),
        client.total("packets_sent")
    );
    assert!(!lab.path("link.sock").exists());
    client
}

#[test]
fn memif_carries_every_byte() {
    transfer(&Lab::new(), MEMIF, "");
}

#[test]
fn virtio_to_vhost_carries_every_byte() {
    transfer(&Lab::new(), VIRTIO, "");
}

#[test]
fn two_workers_on_two_queues_need_no_hand_off() {
    let lab = Lab::new();
    for link in [MEMIF, VIRTIO] {
        let client = transfer(&lab, link, &lab.two_cores());
        assert_eq!(client.total("packets_handed_off"), 0);
    }
}

#[test]
fn jumbo_frames_cross_shared_memory() {
    let lab = Lab::new();
    for link in [MEMIF, VIRTIO] {
        let client = transfer(&lab, link, "--mtu 9000");
        assert!(client.total("bytes_acked") / client.total("packets_sent") > 3000);
    }
}

#[test]
fn memif_may_be_named_in_dpdks_own_way() {
    let link = (
        "net_memif0,id=7,socket=link.sock,socket-abstract=no,rsize=8",
        "net_memif0,id=7,socket=link.sock,socket-abstract=no,role=server",
    );
    transfer(&Lab::new(), link, "");
}

#[test]
fn a_client_waits_for_a_server_that_starts_later() {
    let lab = Lab::new();
    for link in [MEMIF, VIRTIO] {
        let client = start_transfer(&lab, link, "").once_it_prints("waiting for the link");
        let server = start_server(&lab, link, "");
        transferred(client);
        server.interrupt().completed(CONNECTIONS);
    }
}

#[test]
fn a_client_gives_up_on_a_server_that_never_starts() {
    let lab = Lab::idle();
    for client in [MEMIF, VIRTIO].map(|link| start_transfer(&lab, link, "")) {
        let phrases = ["nobody has listened on link.sock", "start the other side"];
        client.wait().failed_with(3, &phrases);
    }
}

#[test]
fn a_server_outlives_a_client_killed_in_full_flow_and_serves_the_next() {
    let lab = Lab::new();
    for link in [MEMIF, VIRTIO] {
        let server = start_server(&lab, link, "--ramp-down 100ms").listening();
        let killed = start_endless(&lab, link, "");
        killed.signal(Signal::KILL);
        killed.wait();
        transferred(start_transfer(&lab, link, ""));
        let server = server.interrupt().succeeded();
        assert_eq!(server.total("connections_opened"), 2 * CONNECTIONS);
        assert_eq!(server.total("connections_completed"), CONNECTIONS);
        server.assert_notes("link.sock lost a peer in the run");
    }
}

#[test]
fn a_client_outlives_a_killed_server_whose_socket_the_next_one_takes() {
    let lab = Lab::new();
    for (link, note) in [(MEMIF, "left during the run"), (VIRTIO, "lost its link")] {
        let server = start_server(&lab, link, "").listening();
        let client = start_endless(&lab, link, "--ramp-down 100ms");
        server.signal(Signal::KILL);
        server.wait();
        let client = client.interrupt().succeeded();
        assert_eq!(client.total("connections_completed"), 0);
        assert!(client.total("bytes_acked") > 0);
        client.assert_notes(note);
        assert!(lab.path("link.sock").exists());
        transfer(&lab, link, "");
    }
}

#[test]
fn a_second_server_leaves_a_live_socket_alone() {
    let lab = Lab::new();
    for link in [MEMIF, VIRTIO] {
        let first = start_server(&lab, link, "").listening();
        let second = start_server(&lab, link, "").wait();
        second.failed_with(3, &["another process is listening on link.sock"]);
        transferred(start_transfer(&lab, link, ""));
        first.interrupt().completed(CONNECTIONS);
    }
}

#[test]
fn a_file_in_the_sockets_place_is_kept() {
    let lab = Lab::new();
    std::fs::write(lab.path("link.sock"), "precious").unwrap();
    for link in [MEMIF, VIRTIO] {
        let server = start_server(&lab, link, "").wait();
        server.failed_with(3, &["link.sock exists and is not a socket"]);
    }
    assert_eq!(std::fs::read(lab.path("link.sock")).unwrap(), b"precious");
}

#[test]
fn a_second_memif_client_is_turned_away_and_the_first_goes_on() {
    let lab = Lab::new();
    let server = start_server(&lab, MEMIF, "").listening();
    let first = start_endless(&lab, MEMIF, "");
    let second = start_transfer(&lab, MEMIF, "").wait();
    second.failed_with(3, &["the server has a client already"]);
    first.interrupt().completed(CONNECTIONS);
    server.interrupt().completed(CONNECTIONS);
}

/// The driver would answer the stray message by unmapping the rings, as the workers are let in.
#[test]
fn what_a_memif_client_sends_behind_its_request_to_connect_never_reaches_the_driver() {
    let lab = Lab::new();
    let server = start_server(&lab, MEMIF, "").listening();
    for _ in 0..5 {
        let client = MemifClient::offer_rings(&lab.path("link.sock"));
        server.while_paused(|| {
            client.send(MemifClient::CONNECT);
            client.send(u16::MAX);
        });
        // A hang-up with the stray message unread may be reported before the answer.
        let answers: Vec<_> = (0..3).filter_map(|_| client.receive()).collect();
        assert_eq!(answers, [MemifClient::CONNECTED]);
    }
    transferred(start_transfer(&lab, MEMIF, ""));
    let server = server.interrupt().completed(CONNECTIONS);
    assert_eq!(server.get("notes").to_string(), "[]");
}

#[test]
fn a_memif_client_with_more_queues_than_the_server_is_told_so() {
    let lab = Lab::new();
    let server = start_server(&lab, MEMIF, "").listening();
    let client = start_transfer(&lab, MEMIF, &lab.two_cores()).wait();
    client.failed_with(3, &["the server has fewer queues", "same number of cores"]);
    transferred(start_transfer(&lab, MEMIF, ""));
    server.interrupt().completed(CONNECTIONS);
}

#[test]
fn a_vhost_side_with_fewer_queues_than_its_peer_says_so() {
    let lab = Lab::new();
    let server = start_server(&lab, VIRTIO, "").listening();
    let _client = start_transfer(&lab, VIRTIO, &lab.two_cores());
    let phrases = ["has more queues (2)", "same number of cores"];
    let server = server.wait();
    server.failed_with(3, &phrases);
    assert!(server.get("error").to_string().contains(phrases[0]));
}

#[test]
fn a_server_with_more_queues_than_its_client_still_serves_it() {
    let lab = Lab::new();
    for link in [MEMIF, VIRTIO] {
        let server = start_server(&lab, link, &lab.two_cores()).listening();
        transferred(start_transfer(&lab, link, ""));
        server.interrupt().completed(CONNECTIONS);
    }
}

#[test]
fn a_server_that_gets_no_client_ends_after_its_duration() {
    let lab = Lab::new();
    for link in [MEMIF, VIRTIO] {
        let server = start_server(&lab, link, "--duration 200ms").wait();
        assert_eq!(server.completed(0).get("interrupted"), false);
    }
}

#[test]
fn both_ends_in_one_process_stay_joined_from_one_trial_to_the_next() {
    let lab = Lab::new();
    for (near, far) in [MEMIF, VIRTIO] {
        let scenario = format!(
            r#"format = 1
            device = [{{ name = "near", dev = "{near}" }}, {{ name = "far", dev = "{far}" }}]
            population = [
                {{ device = "near", local = "198.18.0.1", to = "198.18.0.2:80" }},
                {{ device = "far", listen = "198.18.0.2:80" }},
            ]
            load.connections = 10
            phases.duration = "500ms"
            thresholds.max_left_open = "0%"
            search = {{ vary = "connections", min = 10, max = 20, settle = "0s" }}"#
        );
        std::fs::write(lab.path("search.toml"), scenario).unwrap();
        let search = lab.run("freshet search search.toml").succeeded();
        for (trial, connections) in [10, 20].into_iter().enumerate() {
            let key = format!("trials.{trial}.result.totals.connections_completed");
            assert_eq!(search.count(&key), connections);
        }
    }
}
