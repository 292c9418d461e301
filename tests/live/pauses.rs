//! A pause on either side shows in the latencies.

use std::thread::sleep;
use std::time::Duration;

use crate::harness::Family::V4;
use crate::harness::{Lab, Network, Nginx, Process};

const OPEN_LOOP: &str = "--workload http --path /page --requests 1 --rate 200 --duration 30s";

/// Stops `paused` for one of about four seconds. The worst hundredth waits for nearly all of it.
fn pause(paused: &Process) {
    sleep(Duration::from_secs(1));
    paused.while_paused(|| sleep(Duration::from_secs(1)));
    sleep(Duration::from_secs(1));
}

fn assert_shows_the_pause(client: Process, latency: &str) {
    let client = client.interrupt().succeeded();
    let level = |level| client.count(&format!("latency_us.{latency}.{level}"));
    assert!(level("p99") > 800_000, "{}", level("p99"));
    assert!(level("p50") < level("p99") / 2, "{}", level("p50"));
}

#[test]
fn a_server_paused_for_a_second_shows_in_the_p99_of_an_open_loop() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let nginx = Nginx::start(&lab, &network.linux, "");
    let client = network.client(V4, OPEN_LOOP).once_it_prints("sustain");
    pause(&nginx.process);
    assert_shows_the_pause(client, "transaction");
}

#[test]
fn a_server_paused_for_a_second_shows_in_the_p99_of_a_request_rate() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let nginx = Nginx::start(&lab, &network.linux, "");
    // Only two requests are with the server, which is far under a hundredth of them.
    let flags = "--workload http --path /page --request-rate 500 --connections 2 --duration 30s";
    let client = network.client(V4, flags).once_it_prints("sustain");
    pause(&nginx.process);
    assert_shows_the_pause(client, "transaction");
}

#[test]
fn a_pause_of_the_generator_itself_does_not_hide_from_the_p99() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let _nginx = Nginx::start(&lab, &network.linux, "");
    let client = network.client(V4, OPEN_LOOP).once_it_prints("sustain");
    pause(&client);
    assert_shows_the_pause(client, "connect");
}
