//! `--pcap`, as Wireshark reads it.

use std::collections::BTreeMap;
use std::time::UNIX_EPOCH;

use serde_json::Value;

use crate::harness::{Ended, Family, Lab, Network, Nginx};

/// One frame, by Wireshark's fields.
struct Frame(BTreeMap<&'static str, String>);

const FIELDS: [&str; 12] = [
    "frame.time_epoch",
    "frame.packet_flags_direction",
    "frame.len",
    "frame.cap_len",
    "tcp.stream",
    "tcp.port",
    "tcp.len",
    "tcp.ack",
    "tcp.checksum.status",
    "tcp.analysis.retransmission",
    "tcp.analysis.out_of_order",
    "tcp.analysis.keep_alive",
];

impl Frame {
    fn all(lab: &Lab) -> Vec<Self> {
        let tshark = lab.run(&format!(
            "tshark -n -r run.pcapng -o tcp.check_checksum:true --disable-protocol http \
             -o tcp.desegment_tcp_streams:false -T fields -e {}",
            FIELDS.join(" -e ")
        ));
        let frame = |line: &str| {
            Self(
                FIELDS
                    .into_iter()
                    .zip(line.split('\t').map(Into::into))
                    .collect(),
            )
        };
        tshark.succeeded().stdout.lines().map(frame).collect()
    }

    fn number(&self, field: &str) -> u64 {
        self.0[field].parse().unwrap_or(0)
    }

    fn time(&self) -> f64 {
        self.0["frame.time_epoch"].parse().unwrap()
    }

    fn is_sent(&self) -> bool {
        self.0["frame.packet_flags_direction"].ends_with('2')
    }

    /// Wireshark cannot know who sent a frame, so it has three names for a second copy.
    fn is_repeat(&self) -> bool {
        let names = ["retransmission", "out_of_order", "keep_alive"];
        (names.iter()).any(|name| !self.0[&*format!("tcp.analysis.{name}")].is_empty())
    }
}

#[track_caller]
fn assert_agrees(frames: &[Frame], totals: &Value) {
    let sent = || frames.iter().filter(|frame| frame.is_sent());
    assert_eq!(sent().count(), totals["packets_sent"]);
    assert_eq!(frames.len() - sent().count(), totals["packets_received"]);
    assert_eq!(
        sent().filter(|it| it.is_repeat()).count(),
        totals["retransmits"]
    );
    for (is_sent, key) in [(false, "bytes_acked"), (true, "bytes_received")] {
        let mut highest = BTreeMap::new();
        let segments = frames.iter().filter(|it| !it.0["tcp.stream"].is_empty());
        for frame in segments.filter(|frame| frame.is_sent() == is_sent) {
            let ack = highest.entry(frame.number("tcp.stream")).or_insert(0);
            *ack = frame.number("tcp.ack").max(*ack);
        }
        // Each stream's SYN and FIN take a number.
        let bytes: u64 = highest.values().map(|ack| ack - 2).sum();
        assert_eq!(bytes, totals[key], "{key}");
    }
    assert!(
        sent().all(|it| it.0["tcp.stream"].is_empty() || it.number("tcp.checksum.status") == 1)
    );
    assert!(frames.is_sorted_by(|a, b| a.time() <= b.time()));
}

const LOSSY: &str = "--workload rr --requests 1 --request-size 200k --response-size 100k \
                     --total 4 --connections 4 --impair loss=3%,delay=2ms --tcp datacenter \
                     --seed 1 --pcap run.pcapng";

#[test]
fn wireshark_counts_the_bytes_packets_and_retransmissions_of_the_result() {
    let lab = Lab::new().alone();
    let cores = lab.two_cores();
    for (command, totals) in [
        ("sim", "totals"),
        (
            "sim --pcap-side server --vlan 7 --local 2001:2::1 --to [2001:2::2]:80",
            "server.totals",
        ),
        ("loopback", "totals"),
    ] {
        let ended = lab
            .run(&format!("freshet {command} {LOSSY} {cores}"))
            .completed(4);
        assert!(ended.count(&format!("{totals}.retransmits")) > 0);
        assert_agrees(&Frame::all(&lab), ended.get(totals));
        assert_eq!(*ended.get("notes"), Value::Array(Vec::new()));
    }
}

#[test]
fn a_device_that_sends_payload_in_place_is_captured_whole_and_by_the_wall_clock() {
    let lab = Lab::new();
    let now = || UNIX_EPOCH.elapsed().unwrap().as_secs_f64();
    let device = "--dev memif:link --bytes 500k";
    let server = lab.start(&format!(
        "freshet server {device} --listen 198.19.0.1:80 --verify"
    ));
    let (_server, before) = (server.listening(), now());
    let client = format!("freshet client {device} --local 198.18.0.1 --to 198.19.0.1:80");
    let ended = lab.run(&format!("{client} --pcap run.pcapng")).completed(1);
    let (after, frames) = (now(), Frame::all(&lab));
    assert_agrees(&frames, ended.get("totals"));
    assert!(frames.iter().all(|it| (before..after).contains(&it.time())));
    let first_copies = frames.iter().filter(|it| it.is_sent() && !it.is_repeat());
    assert_eq!(
        first_copies.map(|it| it.number("tcp.len")).sum::<u64>(),
        500_000
    );
}

#[test]
fn frames_that_reach_another_worker_keep_their_place_in_a_capture_and_a_trace() {
    let Some(lab) = Lab::with_root() else { return };
    let network = Network::direct(&lab);
    let _nginx = Nginx::start(&lab, &network.linux, "");
    let flags = "--workload http --path /page --requests 2 --total 16 --connections 4 --pcap run.pcapng \
                 --trace run.jsonl --trace-connections 16";
    let ended = network.client(Family::V4, &format!("{flags} {}", lab.two_cores()));
    let ended = ended.wait().completed(16);
    assert!(ended.total("packets_handed_off") > 0);
    assert_agrees(&Frame::all(&lab), ended.get("totals"));
    let traces = std::fs::read_to_string(lab.path("run.jsonl")).unwrap();
    let handshakes = traces.lines().filter(|it| it.contains(r#""flags":"SA""#));
    assert_eq!(handshakes.count(), 16);
}

fn packets(ended: &Ended) -> usize {
    (ended.total("packets_sent") + ended.total("packets_received")) as usize
}

#[test]
fn a_capture_stops_at_its_limit_and_counts_the_rest() {
    let lab = Lab::new();
    for command in ["sim", "loopback"] {
        let line = format!("freshet {command} --bytes 500k --pcap run.pcapng --pcap-limit 100k");
        let ended = lab.run(&line).completed(1);
        let size = lab.path("run.pcapng").metadata().unwrap().len();
        assert!((98_400..=100_000).contains(&size), "{size}");
        let (all, kept) = (packets(&ended), Frame::all(&lab).len());
        let note = format!(
            "lacks {} of {all} frames: it reached its --pcap-limit",
            all - kept
        );
        assert!(ended.get("notes").to_string().contains(&note), "{note}");
    }
}

#[test]
fn a_filter_keeps_whole_connections_and_a_snap_length_their_headers() {
    let lab = Lab::new();
    let line = "freshet sim --bytes 10k --total 5 --local 198.18.0.1 --local-ports 2000-2004 \
                --pcap run.pcapng --pcap-filter :2001 --pcap-filter 198.18.0.1:2003 \
                --pcap-snaplen 96";
    let ended = lab.run(line).completed(5);
    let frames = Frame::all(&lab);
    assert_eq!(frames.len(), packets(&ended) * 2 / 5);
    for frame in &frames {
        let ports = &frame.0["tcp.port"];
        assert!(ports.contains("2001") || ports.contains("2003"), "{ports}");
        assert_eq!(
            frame.number("frame.cap_len"),
            frame.number("frame.len").min(96)
        );
    }
}
