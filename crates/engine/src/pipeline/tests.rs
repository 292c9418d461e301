//! A server's worker, given bursts that etherparse writes, and judged by what etherparse reads.

mod idle;
mod peer;
mod port;
mod runs;

use std::collections::VecDeque;
use std::time::Duration;

use freshet_app::pattern;
use freshet_base::stats::Counters;
use freshet_base::timer::Time;
use freshet_scenario::scenario_from_args;

use self::peer::{Peer, Seen, Shape};
use self::port::Port;
use crate::device::HeaderLens;
use crate::{Run, Steering, Worker};

const MILLISECOND: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);

struct Server {
    worker: Worker<Port>,
    now: Time,
    shape: Shape,
}

impl Server {
    fn new(shape: Shape, flags: &str) -> Self {
        // Shown only if the test fails.
        println!("{shape:?} {flags}");
        let listen = shape.server();
        let line = format!("server --dev null --seed 1 --listen {listen} --connections 3 {flags}");
        let mut scenario = scenario_from_args(line.split_whitespace()).unwrap();
        scenario.devices[0].vlan = shape.vlan.map(Into::into);
        let run = Run::new(&scenario).unwrap();
        let (assignment, now) = (
            run.assignments(0, Steering::QueueToQueue).remove(0),
            Time(0),
        );
        let mut worker = Worker::new(assignment, Port::default(), now).unwrap();
        worker.start(now);
        let mut server = Self { worker, now, shape };
        assert_eq!(server.take([]), []);
        server
    }

    /// What it sends for one burst.
    fn take(&mut self, burst: impl IntoIterator<Item = Vec<u8>>) -> Vec<Seen> {
        self.worker.device_mut().arrived.extend(burst);
        assert!((0..100).any(|_| !self.worker.poll(self.now)));
        let sent = self.worker.device_mut().sent.drain(..);
        sent.map(|frame| Seen::read(&frame, self.shape, self.now))
            .collect()
    }

    /// What its timers send in `span`.
    fn wait(&mut self, span: Duration) -> Vec<Seen> {
        let (end, mut sent) = (self.now + span, Vec::new());
        while self.now < end {
            self.now = self
                .worker
                .next_wake(self.now)
                .clamp(Time(self.now.0 + 1), end);
            sent.extend(self.take([]));
        }
        sent
    }

    /// Leaves its connection half open.
    fn greet(&mut self, mut peer: Peer) -> Peer {
        let answer = self.take([peer.syn()]);
        peer.take_syn_ack(&answer);
        peer
    }

    /// With a round trip of 10 ms.
    fn accept(&mut self, peer: Peer) -> Peer {
        let mut peer = self.greet(peer);
        assert_eq!(self.wait(10 * MILLISECOND), []);
        assert_eq!(self.take([peer.data(&[])]), []);
        peer
    }

    fn connect(&mut self, port: u16) -> Peer {
        self.accept(Peer::new(self.shape, port))
    }

    fn counters(&self) -> Counters {
        self.worker.snapshot().counters
    }
}

fn payloads(segments: &[Seen]) -> Vec<u8> {
    segments.iter().flat_map(|it| it.payload.clone()).collect()
}

#[test]
fn a_device_that_makes_checksums_is_left_each_one_with_its_headers_lengths() {
    for shape in Shape::all() {
        let [summed, left] = [false, true].map(|makes_checksums| {
            let mut server = Server::new(shape, "--workload rr --response-size 3k");
            server.worker.device_mut().makes_checksums = makes_checksums;
            let mut peer = Peer::new(shape, 1024);
            // A SYN-ACK, an ACK with a SACK block, data, and a reset.
            let mut sent = server.take([peer.syn()]);
            peer.take_syn_ack(&sent);
            let [first, second] = [0, 1].map(|_| peer.data(&pattern()[..1]));
            for frame in [second, first, Peer::new(shape, 1025).data(&[])] {
                sent.extend(server.take([frame]));
            }
            assert!(sent[0].tcp.syn && sent[1].tcp.header_len() > shape.usual_header_len());
            assert!(payloads(&sent).len() >= 3000 && sent.last().unwrap().tcp.rst);
            sent
        });
        assert_eq!(summed.len(), left.len());
        for (mut summed, left) in summed.into_iter().zip(left) {
            assert_eq!(summed.lens, None);
            summed.tcp.checksum = 0;
            let ip_start = if shape.vlan.is_some() { 18 } else { 14 };
            summed.lens = Some(HeaderLens {
                ip_start,
                tcp_start: ip_start + if shape.v6 { 40 } else { 20 },
                tcp: summed.tcp.header_len(),
            });
            assert_eq!(left, summed);
        }
    }
}

#[test]
fn pipelined_requests_of_different_sizes_are_answered_with_no_ack_and_the_same_after_a_loss() {
    // A message of a mix starts with a letter for its size.
    let message = |sizes: [usize; 3], letter: u8| {
        [
            &[letter],
            &pattern()[..sizes[usize::from(letter - b'A')] - 1],
        ]
        .concat()
    };
    let flags = "--workload rr --verify \
                 --request-size 1:1,20:1,90:1 --response-size 7:1,100:1,301:1";
    for shape in Shape::all() {
        let mut server = Server::new(shape, flags);
        let mut peer = server.connect(1024);
        let requests = b"ABCCAB".repeat(4).into_iter();
        let requests: Vec<_> = requests
            .map(|it| peer.data(&message([1, 20, 90], it)))
            .collect();
        let mut sent = server.take(requests[..20].to_vec());
        // The twenty-first is late.
        for index in [21, 22, 20, 23] {
            sent.extend(server.take([requests[index].clone()]));
        }
        let stream = payloads(&sent);
        let (mut rest, mut letters) = (&stream[..], Vec::new());
        while let Some(&letter) = rest.first() {
            rest = rest
                .strip_prefix(&message([7, 100, 301], letter)[..])
                .unwrap();
            letters.push(letter);
        }
        assert_eq!(letters.len(), 24);
        assert!(b"ABC".iter().all(|it| letters.contains(it)));
        assert!(server.worker.loans() > 0);

        // All of it is lost, but for a part of the first response.
        assert_eq!(server.take([peer.acknowledge(3, None)]), []);
        let mut received = 3;
        for _ in 0..20 {
            let mut again = VecDeque::from(server.wait(200 * MILLISECOND));
            while let Some(segment) = again.pop_front() {
                let start = peer.offset_of(&segment);
                assert!(stream[start..].starts_with(&segment.payload));
                if start <= received && start + segment.payload.len() > received {
                    received = start + segment.payload.len();
                    peer.note_timestamp(&segment.tcp);
                    again.extend(server.take([peer.acknowledge(received, None)]));
                }
            }
        }
        assert_eq!(received, stream.len());
        assert_eq!(
            (server.worker.loans(), server.counters().connections_failed),
            (0, 0)
        );
    }
}
