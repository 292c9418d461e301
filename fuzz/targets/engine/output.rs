//! What must hold of every frame that the worker sends.

use freshet_app::pattern;
use freshet_scenario::Protocol as Workload;
use freshet_tcp::Config;
use freshet_wire::arp::Arp;
use freshet_wire::icmp::Message;
use freshet_wire::{Datagram, Ethernet, Flags, Protocol, Segment, Seq};

use crate::peer::Peer;
use crate::setup::{FIRST_PORT, PORTS, Setup};

#[derive(Default)]
pub struct Output {
    /// By tuple: the number of the first byte, and all the bytes so far.
    streams: [(Seq, Vec<u8>); PORTS],
    pub frames: usize,
    /// Those with no payload.
    pub bare: usize,
    pub bytes: usize,
}

impl Output {
    /// Whether the latest SYN on this tuple came just before `seq`.
    pub fn starts_at(&self, index: usize, seq: Seq) -> bool {
        self.streams[index].0 == seq
    }

    pub fn take(&mut self, frame: &[u8], setup: &Setup, peers: &mut [Peer]) {
        self.frames += 1;
        let ethernet = Ethernet::parse(frame).unwrap();
        assert_eq!(ethernet.vlan, setup.link.vlan);
        assert!(frame.len() <= ethernet.len + 1500);
        if ethernet.ether_type == Ethernet::ARP {
            return assert!(Arp::parse(&frame[ethernet.len..]).is_some());
        }
        let datagram = Datagram::parse(frame, &ethernet).unwrap();
        assert_eq!(datagram.source(), setup.here);
        if datagram.protocol != Protocol::TCP {
            let message = Message::parse(&datagram);
            return assert!(message.is_ok() || matches!(datagram.body[0], 0 | 129));
        }
        assert!(datagram.has_valid_checksum());
        let segment = Segment::parse(datagram.body, false).unwrap();
        let tuple = datagram.tuple().unwrap();
        let index = usize::from(tuple.local_port.max(tuple.remote_port) - FIRST_PORT);
        let peer = &mut peers[index];
        peer.echo = segment.timestamps().map_or(peer.echo, |it| it.value);
        if segment.flags().contains(Flags::SYN) {
            self.streams[index] = (segment.seq() + 1, Vec::new());
        }
        if segment.payload.is_empty() {
            self.bare += 1;
            return;
        }
        // RFC 9293 3.7.1: options come out of the MSS.
        let most = peer.mss.max(Config::MIN_MSS);
        assert!(datagram.body.len() - 20 <= most.into());
        self.take_data(index, &segment, setup);
    }

    /// New data leaves no gap, and a retransmission has the same bytes (RFC 2525 2.4).
    fn take_data(&mut self, index: usize, segment: &Segment, setup: &Setup) {
        let ((first, stream), payload) = (&mut self.streams[index], segment.payload);
        let offset = (segment.seq() - *first) as usize;
        assert!(offset <= stream.len(), "a gap before {offset}");
        let (old, new) = payload.split_at(payload.len().min(stream.len() - offset));
        assert!(stream[offset..].starts_with(old), "other bytes at {offset}");
        stream.extend_from_slice(new);
        if let Workload::Bulk { .. } = setup.scenario.populations[0].workload.protocol {
            assert!(pattern()[offset % (pattern().len() / 2)..].starts_with(payload));
        }
        self.bytes += payload.len();
    }
}
