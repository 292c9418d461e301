//! `--verify` turns off the short paths that answer a segment as it is read, and those that take several
//! in one step. It changes nothing else.

use std::time::Duration;

use etherparse::{NetHeaders, PacketBuilder, PacketHeaders};
use freshet_base::stats::Failure;
use freshet_scenario::Role;
use freshet_sim::{Injection, Tap};

use crate::harness::{Action, MICROSECOND, sim};

#[derive(Default)]
struct Frames(Vec<(Duration, Role, Vec<u8>)>);

impl Tap for Frames {
    fn sent(&mut self, at: Duration, from: Role, frame: &mut [u8]) -> bool {
        self.0.push((at, from, frame.to_vec()));
        true
    }

    fn inject(&mut self) -> Option<Injection> {
        None
    }
}

#[test]
fn the_short_paths_send_the_same_frames_and_measure_the_same_as_the_full_ones() {
    let workloads = [
        "rr --request-size 1 --response-size 1",
        "rr --request-size 1448 --response-size 1449",
        "rr --requests 7 --think 3ms",
        "http --response-size 100 --requests 5",
        "http --response-size 100 --requests 2",
        "http --method HEAD",
        "http --response-size 20k",
        "rr --requests 1 --rate 20",
        "rr --requests 1 --rate 20 --close-by client --set tcp.time_wait=0s",
        "rr --requests 2 --rate 20 --think 1s --set tcp.keepalive=1s",
        "rr --requests 1 --rate 20 --close-with rst --set tcp.delayed_ack=off",
        "bulk --bytes 2k --rate 20",
        "bulk --bytes 1k --rate 20 --reverse",
    ];
    let links = ["delay=1ms", "delay=1ms,loss=3%", "delay=300ms,loss=10%"];
    for (workload, link) in workloads.iter().flat_map(|it| links.map(|link| (it, link))) {
        let is_slow = link.contains("300ms") && !workload.contains("--rate");
        let seconds = if is_slow { 200 } else { 3 };
        let flags = format!("--workload {workload} --impair {link} --duration {seconds}s");
        assert_same_both_ways(&flags, Duration::ZERO);
    }
}

#[test]
fn a_train_taken_in_one_step_has_the_effect_of_its_segments_one_by_one() {
    let workloads = [
        "bulk --bytes 300k",
        "bulk --bytes 300k --tcp rfc6298 --set tcp.timestamps=on",
        "bulk --bytes 300k --set tcp.delayed_ack=off --set tcp.keepalive=1s",
        "rr --requests 4 --request-size 28960 --response-size 28961",
        "rr --requests 9 --request-size 1:1,30k:1 --response-size 10k:1,70k:1",
        "http --requests 4 --request-size 40k --response-size 100k",
    ];
    let faults = ["", ",loss=1%", ",corrupt=1%,duplicate=1%", ",reorder=2%"];
    for (workload, fault) in workloads
        .iter()
        .flat_map(|it| faults.map(|fault| (it, fault)))
    {
        let flags = format!("--workload {workload} --total 1 --impair delay=1ms{fault}");
        assert_same_both_ways(&flags, 500 * MICROSECOND);
    }
}

/// Frames arrive in bursts that are `gather` apart.
fn assert_same_both_ways(flags: &str, gather: Duration) {
    let [short, full] = ["", "--verify"].map(|verify| {
        let mut frames = Frames::default();
        let run = sim(&format!("{flags} {verify}")).with(|it| it.gather = gather);
        let ran = run.run_tapped(&mut frames);
        (frames.0, ran)
    });
    assert!(short.0.len() > 50);
    let mut pairs = short.0.iter().zip(&full.0);
    assert_eq!(pairs.find(|(short, full)| short != full), None);
    assert!(short == full, "the results differ");
}

/// A bare FIN that follows the segment in `frame`.
fn fin_after(frame: &[u8]) -> Vec<u8> {
    let headers = PacketHeaders::from_ethernet_slice(frame).unwrap();
    let link = headers.link.unwrap().ethernet2().unwrap();
    let Some(NetHeaders::Ipv4(ip, _)) = headers.net else {
        panic!("it is not IPv4");
    };
    let mut tcp = headers.transport.unwrap().tcp().unwrap();
    let len = headers.payload.slice().len() as u32;
    (tcp.sequence_number, tcp.fin) = (tcp.sequence_number.wrapping_add(len), true);
    let packet = PacketBuilder::ethernet2(link.source, link.destination)
        .ipv4(ip.source, ip.destination, 64)
        .tcp_header(tcp);
    let mut fin = Vec::new();
    packet.write(&mut fin, &[]).unwrap();
    fin
}

#[test]
fn a_response_that_a_fin_follows_in_the_same_burst_draws_no_request() {
    let flags = "--workload rr --total 1 --duration 1s --impair delay=1ms";
    let in_bursts = sim(flags).with(|options| options.gather = 10 * MICROSECOND);
    // The first response changes the window, so no short path would take it.
    let mut responses = 0;
    let (ran, _) = in_bursts.record_with(|packet, frame| {
        let is_response = packet.from == Role::Server && packet.len > 0;
        responses += u32::from(is_response);
        if !is_response || responses != 2 {
            return Action::Pass;
        }
        let (at, to) = (packet.at + 20 * MICROSECOND, Role::Client);
        let frames = [frame.to_vec(), fin_after(frame)];
        Action::Add(frames.map(|frame| Injection { at, to, frame }).into())
    });
    assert_eq!(ran.totals().transactions, 2);
    assert_eq!(ran.client.all.failures[Failure::ClosedEarly], 0);
}
