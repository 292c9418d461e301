//! The other end. Each field of a segment is what a good peer would send now, unless the input
//! says otherwise, so that most segments reach a live connection.

use freshet_base::timer::Time;
use freshet_scenario::Role;
use freshet_tcp::{Info, State};
use freshet_wire::{Flags, Seq};

use crate::choices::Choices;
use crate::packet::{self, THERE, octets};
use crate::setup::Setup;

/// What the worker must show for a frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Due {
    /// One drop, and no change to any connection.
    Drop,
    /// The same, unless an earlier frame of its burst has moved the connection on.
    DropIfFirst,
    /// A drop, a count, an answer or a change.
    Sign,
    /// It may be taken without a trace, as an old ACK is.
    Nothing,
}

pub type Sent = (Vec<u8>, Due);

/// The peer's end of one tuple.
#[derive(Default)]
pub struct Peer {
    pub index: usize,
    /// The worker's latest timestamp.
    pub echo: u32,
    /// The largest segment that any of its SYNs has allowed.
    pub mss: u16,
    /// It has sent bytes that are not its workload's.
    pub has_lied: bool,
}

pub fn is_synchronized(info: &Info) -> bool {
    !matches!(
        info.state,
        State::Closed | State::SynSent | State::SynReceived
    )
}

impl Peer {
    /// A `report` is only an ACK of some of the flight, with SACK blocks for some of the rest.
    pub fn segment(
        &mut self,
        setup: &Setup,
        info: Option<Info>,
        now: Time,
        report: bool,
        choices: &mut Choices,
    ) -> Sent {
        let [
            odd_ack,
            odd_seq,
            odd_flags,
            odd_window,
            sacks,
            speaks,
            odd_options,
            odd_frame,
        ] = if report {
            [false; 8]
        } else {
            choices.switches()
        };
        let live = info.filter(|it| it.state != State::SynSent);
        let (una, nxt) = info.map_or((Seq(0), Seq(0)), |it| (it.snd_una, it.snd_nxt));
        let smss = info.map_or(1000, |it| it.smss);
        let mut flags = match (setup.role, live) {
            (_, Some(_)) => Flags::ACK | Flags::PSH,
            (Role::Server, None) => Flags::SYN | Flags::ECE | Flags::CWR,
            (Role::Client, None) => Flags::SYN | Flags::ACK | Flags::ECE,
        };
        let (mut seq, mut ack) = (live.map_or(setup.isn, |it| it.rcv_nxt), nxt);
        let mut blocks = Vec::new();
        if report && info.is_some_and(|it| is_synchronized(&it)) {
            let acked = choices.pick(&[0, 0, 0, smss, 2 * smss, 1, smss / 2, nxt - una]);
            ack = nxt.min(una + acked);
            for _ in 0..choices.byte() % 4 {
                let byte = u32::from(choices.byte());
                let start = ack + (byte % 16 * smss) % (nxt - ack).max(1);
                blocks.push([start, nxt.min(start + (1 + byte / 16) * smss)]);
            }
        }
        for _ in 0..if sacks { 1 + choices.byte() % 4 } else { 0 } {
            let start = choices.pick(&[una, nxt]) + choices.distance(smss);
            blocks.push([start, start + choices.distance(smss)]);
        }
        if odd_ack {
            ack = choices.pick(&[una, una, nxt]) + choices.distance(smss);
        }
        if odd_seq {
            seq += choices.distance(100);
        }
        if odd_flags {
            flags ^= Flags::from_bits_retain(choices.byte());
        }
        let window = match odd_window {
            true => choices.short() >> (choices.byte() % 16),
            false => 60000,
        };

        let mut options = Vec::new();
        let is_syn = flags.contains(Flags::SYN);
        let mut stamp = [(now.0 / 1_000_000) as u32, self.echo];
        let [no_stamp, no_sack, no_scale, no_mss, shifts, garbles, ..] = match odd_options {
            true => choices.switches(),
            false => [false; 8],
        };
        if shifts {
            stamp = stamp.map(|it| it.wrapping_add(choices.distance(1000)));
        }
        if garbles {
            options.extend(choices.bytes(16));
        }
        if !no_stamp {
            options.extend([1, 1, 8, 10]);
            options.extend(stamp.map(u32::to_be_bytes).as_flattened());
        }
        if is_syn {
            let mss: u16 = choices.pick(&[1000, 1460, 0, 1, 65, 100, 536, 0xffff]);
            let ([high, low], scale) = (mss.to_be_bytes(), choices.byte());
            options.extend([2, 4, high, low].iter().filter(|_| !no_mss));
            options.extend([4, 2].iter().filter(|_| !no_sack));
            options.extend([3, 3, scale].iter().filter(|_| !no_scale));
            self.mss = self.mss.max(if no_mss || garbles { 1460 } else { mss });
            self.has_lied |= seq != setup.isn;
        } else if !blocks.is_empty() {
            options.extend([1, 1, 5, 2 + 8 * blocks.len() as u8]);
            options.extend(blocks.iter().flatten().flat_map(|it| it.0.to_be_bytes()));
        }
        options.resize(options.len().next_multiple_of(4).min(40), 0);
        let payload = match speaks {
            true => self.payload(setup, seq, choices),
            false => Vec::new(),
        };

        let [(_, to), (_, from)] = setup.ends(self.index);
        let mut tcp = [from.to_be_bytes(), to.to_be_bytes()].concat();
        tcp.extend([seq.0, ack.0].map(u32::to_be_bytes).as_flattened());
        tcp.extend([(5 + options.len() as u8 / 4) << 4, flags.bits()]);
        tcp.extend([&window.to_be_bytes()[..], &[0; 4], &options, &payload].concat());
        let oddity = if odd_frame { choices.byte() % 8 } else { 0 };
        let class = if oddity == 1 { 3 } else { 0 };
        let packet = packet::ip(setup.there, setup.here, 6, class, &tcp);
        let mut frame = packet::framed(&setup.link, &packet);
        let last = frame.len() - 1;
        match oddity {
            2 => frame[last] ^= 1,
            3 => frame.truncate(usize::from(choices.byte()).min(last)),
            4 => frame[5] ^= 0x10,
            _ => {}
        }

        let is_plain = flags & (Flags::SYN | Flags::RST | Flags::FIN | Flags::ACK) == Flags::ACK;
        let window = setup.scenario.populations[0].tcp.receive_window;
        let due = match info.filter(|it| is_plain && is_synchronized(it)) {
            _ if (2..5).contains(&oddity) => Due::Drop,
            // RFC 9293 3.10.7.4
            Some(it) if seq == it.rcv_nxt && ack > nxt && ack > una => Due::DropIfFirst,
            Some(it) if payload.is_empty() && seq - it.rcv_nxt <= window => Due::Nothing,
            _ => Due::Sign,
        };
        (frame, due)
    }

    fn payload(&mut self, setup: &Setup, seq: Seq, choices: &mut Choices) -> Vec<u8> {
        let whole = setup.message.len();
        let offset = ((seq - (setup.isn + 1)) as i32).rem_euclid(whole as i32) as usize;
        let len = match choices.byte() {
            0..64 => (whole - offset).min(1400),
            64..128 => 100,
            128..224 => usize::from(choices.short()) % 9000,
            _ => {
                self.has_lied = true;
                let literal = choices.bytes(64);
                return choices
                    .pick(&[literal, b"HEAD / HTTP/1.1\r\nHost: a\r\n\r\n"])
                    .into();
            }
        };
        let mut stream = setup.message.repeat((offset + len).div_ceil(whole));
        stream.truncate(offset + len);
        stream.split_off(offset)
    }

    /// An error that quotes a segment of this tuple, or some other kind of message.
    pub fn icmp(&self, setup: &Setup, info: Option<Info>, choices: &mut Choices) -> Sent {
        let [(_, from), (_, to)] = setup.ends(self.index);
        let seq = info.map_or(Seq(0), |it| it.snd_una) + choices.distance(1000);
        let tcp = [
            &from.to_be_bytes()[..],
            &to.to_be_bytes(),
            &seq.0.to_be_bytes(),
        ]
        .concat();
        let (protocol, kinds) = match setup.here.is_v4() {
            true => (1, [[3, 4], [3, 3], [3, 1], [3, 0], [4, 0], [8, 0], [13, 0]]),
            false => (
                58,
                [[2, 0], [1, 4], [1, 3], [1, 0], [3, 0], [128, 0], [137, 0]],
            ),
        };
        let (kind, mtu) = (choices.pick(&kinds), choices.short() % 2048);
        let quote = packet::ip(setup.here, setup.there, 6, 0, &tcp);
        let message = [&kind[..], &[0; 4], &mtu.to_be_bytes(), &quote].concat();
        let packet = packet::ip(setup.there, setup.here, protocol, 0, &message);
        (packet::framed(&setup.link, &packet), Due::Sign)
    }
}

/// ARP or neighbour discovery, from the peer at a MAC address that ends in `mac`.
pub fn discovery(setup: &Setup, asks: bool, mac: u8) -> Sent {
    let mac = [&THERE.0[..5], &[mac]].concat();
    let (here, there) = (octets(setup.here), octets(setup.there));
    let frame = if setup.here.is_v4() {
        let fixed = [0, 1, 8, 0, 6, 4, 0, 2 - u8::from(asks)];
        let arp = [&fixed[..], &mac, &there, &[0; 6], &here].concat();
        packet::ethernet(&setup.link, 0x0806, &arp)
    } else {
        let (kind, target, option) = if asks {
            (135, here, 1)
        } else {
            (136, there, 2)
        };
        let message = [&[kind][..], &[0; 7], &target, &[option, 1], &mac].concat();
        let packet = packet::ip(setup.there, setup.here, 58, 0, &message);
        packet::framed(&setup.link, &packet)
    };
    (frame, if asks { Due::Sign } else { Due::Nothing })
}
