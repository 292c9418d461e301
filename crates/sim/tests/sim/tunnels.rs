//! QinQ, VXLAN, GTP-U and a MAC address for each host, as an independent parser reads them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use etherparse::{LinkSlice, NetSlice, SlicedPacket, TransportSlice};
use freshet_base::stats::{DropReason, Failure};
use freshet_scenario::Role;
use freshet_sim::{Injection, Tap};

use crate::harness::{MICROSECOND, Ran, Sim, failures, sim};
use crate::network::FAMILIES;
use crate::packet::too_big_for;

const KINDS: [(&str, usize); 2] = [("vxlan", 30), ("gtpu", 16)];
const OUTER_FAMILIES: [(&str, usize); 2] = [("", 20), (",local=2001:2:0:9::1", 40)];
const BOTH_WAYS: &str = "--workload rr --request-size 9k --response-size 9k --requests 2 --verify";

/// One layer of a frame, whose checksums are right.
#[derive(Debug, Clone, PartialEq, Eq)]
struct Layer {
    mac: Option<[u8; 6]>,
    vlans: Vec<u16>,
    source: (IpAddr, u16),
    destination: (IpAddr, u16),
    /// Of the IP packet.
    size: usize,
    dscp: u8,
    ecn: u8,
    has_checksum: bool,
    payload: Vec<u8>,
}

impl Layer {
    fn of(sliced: SlicedPacket) -> Self {
        let (source, destination, dscp, ecn, header): (IpAddr, IpAddr, _, _, _) =
            match sliced.net.as_ref().unwrap() {
                NetSlice::Ipv4(ip) => {
                    let ip = ip.header();
                    assert_eq!(ip.header_checksum(), ip.to_header().calc_header_checksum());
                    (
                        ip.source().into(),
                        ip.destination().into(),
                        ip.dcp(),
                        ip.ecn(),
                        20,
                    )
                }
                NetSlice::Ipv6(ip) => {
                    let ip = ip.header();
                    (
                        ip.source().into(),
                        ip.destination().into(),
                        ip.dscp(),
                        ip.ecn(),
                        40,
                    )
                }
                NetSlice::Arp(_) => panic!("nothing is resolved here"),
            };
        let (protocol, body, payload, has_checksum) = match sliced.transport.as_ref().unwrap() {
            TransportSlice::Tcp(it) => (6, it.slice(), it.payload(), true),
            TransportSlice::Udp(it) => (17, it.slice(), it.payload(), it.checksum() != 0),
            other => panic!("{other:?}"),
        };
        let octets = |address| match address {
            IpAddr::V4(it) => it.octets().to_vec(),
            IpAddr::V6(it) => it.octets().to_vec(),
        };
        let length = (body.len() as u16).to_be_bytes();
        let summed = [
            &octets(source),
            &octets(destination),
            &[0, protocol][..],
            &length,
            body,
        ]
        .concat();
        let sum = etherparse::checksum::Sum16BitWords::new().add_slice(&summed);
        assert!(!has_checksum || sum.ones_complement() == 0);
        let port = |at: usize| u16::from_be_bytes([body[at], body[at + 1]]);
        Self {
            mac: match &sliced.link {
                Some(LinkSlice::Ethernet2(it)) => Some(it.source()),
                _ => None,
            },
            vlans: sliced.vlan_ids().iter().map(|it| it.value()).collect(),
            source: (source, port(0)),
            destination: (destination, port(2)),
            size: header + body.len(),
            dscp: dscp.value(),
            ecn: ecn.value(),
            has_checksum,
            payload: payload.to_vec(),
        }
    }
}

#[derive(Debug)]
struct Tunnelled {
    from: Role,
    outer: Layer,
    id: u32,
    inner: Layer,
}

/// Gives each frame to a function, which may change it, and sends back any frame that it returns instead.
struct Wire<F>(F, Option<Injection>);

impl<F: FnMut(Role, &mut [u8]) -> Option<Vec<u8>>> Tap for Wire<F> {
    fn sent(&mut self, at: Duration, to: Role, frame: &mut [u8]) -> bool {
        let at = at + 20 * MICROSECOND;
        self.1 = self.0(to, frame).map(|frame| Injection { at, to, frame });
        self.1.is_none()
    }

    fn inject(&mut self) -> Option<Injection> {
        self.1.take()
    }
}

fn tapped(run: &Sim, tap: impl FnMut(Role, &mut [u8]) -> Option<Vec<u8>>) -> Ran {
    run.run_tapped(&mut Wire(tap, None))
}

fn record(flags: &str) -> (Ran, Vec<Tunnelled>) {
    let mut all = Vec::new();
    let ran = tapped(&sim(flags), |from, frame| {
        let outer = Layer::of(SlicedPacket::from_ethernet(frame).unwrap());
        let (header, rest) = outer.payload.split_at(8);
        let id = u32::from_be_bytes(header[4..].try_into().unwrap());
        let (id, inner) = match outer.destination.1 {
            // RFC 7348 section 5.
            4789 => {
                assert_eq!((&header[..4], header[7]), (&[8, 0, 0, 0][..], 0));
                (id >> 8, SlicedPacket::from_ethernet(rest))
            }
            // TS 29.281 5.1.
            2152 => {
                assert_eq!(
                    header[..4],
                    [[0x30, 0xff], (rest.len() as u16).to_be_bytes()].concat()
                );
                (id, SlicedPacket::from_ip(rest))
            }
            other => panic!("port {other}"),
        };
        let inner = Layer::of(inner.unwrap());
        all.push(Tunnelled {
            from,
            outer,
            id,
            inner,
        });
        None
    });
    (ran, all)
}

#[test]
fn either_family_goes_in_either_and_fills_the_mtu_with_good_checksums() {
    for (kind, overhead) in KINDS {
        for (outer, ip) in OUTER_FAMILIES {
            for (inner, more) in FAMILIES
                .into_iter()
                .flat_map(|it| [(it, "--tcp linux"), (it, "--vlan 100.200")])
            {
                let faults = "--impair loss=5%,corrupt=2%,mark=5% --set tcp.ecn=on";
                let tunnel = format!("--tunnel kind={kind},id=7{outer} {inner} {more} --dscp 46");
                let (ran, frames) = record(&format!(
                    "{BOTH_WAYS} {tunnel} {faults} --total 6 --connections 3"
                ));
                ran.assert_completed(6);
                assert_eq!(ran.totals().bytes_received, 6 * 18_000);
                assert_eq!(frames.iter().map(|it| it.outer.size).max(), Some(1500));
                for Tunnelled {
                    outer, id, inner, ..
                } in &frames
                {
                    assert_eq!((*id, outer.size - inner.size), (7, ip + overhead));
                    assert_eq!((outer.dscp, inner.dscp, outer.ecn), (46, 46, inner.ecn));
                    assert_eq!(outer.has_checksum, (kind, ip) != ("vxlan", 20));
                    assert_eq!(
                        outer.vlans,
                        [100, 200][..2 * usize::from(more.contains("vlan"))]
                    );
                    assert_eq!(inner.vlans, [0; 0]);
                }
                for drops in [&ran.client.drops, &ran.server.drops] {
                    assert_eq!(
                        drops[DropReason::Malformed] + drops[DropReason::WrongTunnel],
                        0
                    );
                }
            }
        }
    }
}

#[test]
fn every_workload_runs_in_a_tunnel_on_workers_that_frames_reach_at_random() {
    for (kind, _) in KINDS {
        for workload in [
            "--bytes 100k",
            "--workload http --requests 3 --tls",
            "--udp --bytes 20k",
            "--udp --workload rr --requests 3 --local 2001:2::1",
        ] {
            let flags =
                format!("{workload} --tunnel kind={kind},id=1-4 --connections 8 --total 16");
            let (ran, frames) = record(&flags);
            ran.assert_completed(16);
            assert!(frames.iter().all(|it| it.outer.size <= 1500));
            let ran = sim(&format!("{flags} --cores 0-2"))
                .with(|it| it.scatter = true)
                .run();
            ran.assert_completed(16);
            assert!(ran.totals().packets_handed_off > 0);
        }
    }
}

#[test]
fn each_host_has_its_identifier_both_ways_and_each_flow_one_outer_port() {
    for (kind, ids) in [("vxlan", 3), ("gtpu", 3), ("gtpu", 5000)] {
        let tunnel = format!("--tunnel kind={kind},id=100-{}", 99 + ids);
        let hosts = "--local 10.0.0.1-10.0.19.136";
        let (ran, frames) = record(&format!(
            "--workload rr --requests 1 --total 200 {hosts} {tunnel}"
        ));
        ran.assert_completed(200);
        let mut ports = BTreeMap::new();
        for Tunnelled {
            from,
            outer,
            id,
            inner,
        } in frames
        {
            let client = if from == Role::Client {
                inner.source
            } else {
                inner.destination
            };
            let IpAddr::V4(host) = client.0 else { panic!() };
            assert_eq!(id, 100 + (host.to_bits() - 0x0a00_0001) % ids);
            let flow = (inner.source, inner.destination);
            assert_eq!(*ports.entry(flow).or_insert(outer.source.1), outer.source.1);
        }
        assert!(BTreeSet::from_iter(ports.values()).len() > 380);
    }
}

#[test]
fn each_address_has_a_local_unicast_mac_address_of_its_own() {
    for hosts in [
        "10.0.0.1-10.0.0.50",
        "2001:2::1-2001:2::19,2001:2:0:1::1-2001:2:0:1::19",
    ] {
        let flags =
            format!("--workload rr --requests 1 --total 50 --macs per_address --local {hosts}");
        let mut plain = Vec::new();
        tapped(&sim(&flags), |_, frame| {
            plain.push(Layer::of(SlicedPacket::from_ethernet(frame).unwrap()));
            None
        });
        let inside = record(&format!("{flags} --tunnel kind=vxlan"))
            .1
            .into_iter()
            .map(|it| it.inner);
        let pairs = BTreeSet::from_iter(
            plain
                .into_iter()
                .chain(inside)
                .map(|it| (it.mac.unwrap(), it.source.0)),
        );
        let macs = BTreeSet::from_iter(pairs.iter().map(|it| it.0));
        assert_eq!((pairs.len(), macs.len()), (51, 51));
        assert!(macs.iter().all(|it| it[0] & 3 == 2));
    }
}

#[test]
fn an_answer_in_another_vni_is_dropped_and_counted() {
    let run = sim("--bytes 1k --total 1 --tunnel kind=vxlan,id=7 --set tcp.retries=1");
    let ran = tapped(&run, |from, frame| {
        frame[48] += u8::from(from == Role::Server);
        None
    });
    assert_eq!(failures(&ran.client), [(Failure::ConnectTimeout, 1)]);
    assert_eq!(
        ran.client.drops[DropReason::WrongTunnel],
        ran.totals().packets_received
    );
    assert!(ran.totals().packets_received > 0);
}

#[test]
fn a_packet_outside_the_tunnel_does_not_reach_an_address_inside_it() {
    let flags = "--bytes 1k --total 1 --set tcp.retries=1";
    let ran = sim(&format!(
        "{flags} --set population.server.tunnel=kind=gtpu,local=10.0.0.1,id=1"
    ))
    .run();
    assert_eq!(
        (
            ran.server.drops[DropReason::WrongTunnel],
            ran.served().packets_sent
        ),
        (2, 0)
    );
}

#[test]
fn a_mark_on_the_outer_header_slows_the_sender_inside() {
    // RFC 6040 4.2.
    let ran =
        sim("--bytes 2M --impair delay=5ms,mark=2% --set tcp.ecn=on --tunnel kind=vxlan").run();
    assert!(ran.totals().ecn_reductions > 10);
    assert_eq!(ran.totals().retransmits, 0);
}

#[test]
fn an_outer_packet_that_is_too_big_lowers_the_mss_inside() {
    for (kind, _) in KINDS {
        for (outer, _) in OUTER_FAMILIES {
            let mut largest = 0;
            let run = sim(&format!(
                "--bytes 100k --verify --tunnel kind={kind}{outer}"
            ));
            let ran = tapped(&run, |_, frame| {
                let layer = Layer::of(SlicedPacket::from_ethernet(frame).unwrap());
                largest = largest.max(layer.size * usize::from(layer.size <= 1400));
                (layer.size > 1400).then(|| too_big_for(layer.source.0, frame, 1400, 548))
            });
            ran.assert_completed(1);
            assert_eq!(
                (largest, ran.totals().mtu_reductions, ran.totals().timeouts),
                (1400, 1, 0)
            );
        }
    }
}
