use std::time::Duration;

use etherparse::{NetSlice, PacketBuilder, SlicedPacket};
use freshet_base::stats::DropReason;
use freshet_wire::{Datagram, Ethernet};

use super::*;
use crate::port::{Buffer, Hardware, Port};
use crate::{share, stream};

const MICROSECOND: u64 = 1000;
const MILLISECOND: u64 = 1000 * MICROSECOND;

fn port(line_rate: u64, ring: usize) -> Port {
    let hardware = Hardware {
        line_rate,
        ring,
        pool: usize::MAX,
        burst: BURST,
        card: None,
    };
    Port::new(Mac::default(), hardware)
}

fn impaired(change: impl FnOnce(&mut Impairment)) -> Impaired<Port> {
    let mut settings = Impairment::default();
    change(&mut settings);
    Impaired::new(port(1 << 60, 1 << 16), Some(settings), 1)
}

/// A frame of `len` bytes that is not IP, and starts with its number.
fn numbered(number: u64, len: usize) -> Vec<u8> {
    let mut frame = number.to_be_bytes().to_vec();
    frame.resize(len, 0);
    frame
}

fn number(frame: &[u8]) -> u64 {
    u64::from_be_bytes(*frame.first_chunk().unwrap())
}

fn segment(v6: bool, ecn: u8) -> Vec<u8> {
    let link = PacketBuilder::ethernet2([2; 6], [4; 6]).single_vlan(7.try_into().unwrap());
    let ip = match v6 {
        true => link.ipv6([0x20; 16], [0x21; 16], 64),
        false => link.ipv4([198, 18, 0, 1], [198, 19, 0, 1], 64),
    };
    let mut frame = Vec::new();
    let tcp = ip.tcp(1024, 80, 1, 100);
    tcp.write(&mut frame, b"payload").unwrap();
    frame[19] |= if v6 { ecn << 4 } else { ecn };
    if !v6 {
        let header = etherparse::Ipv4Header::from_slice(&frame[18..]).unwrap().0;
        frame[28..30].copy_from_slice(&header.calc_header_checksum().to_be_bytes());
    }
    frame
}

/// Offers a frame every `gap` nanoseconds, and gives what comes out, with its time.
fn cross(
    device: &mut Impaired<Port>,
    gap: u64,
    frames: impl IntoIterator<Item = Vec<u8>>,
) -> Vec<(u64, Vec<u8>)> {
    let mut frames = frames.into_iter().zip(0..).peekable();
    loop {
        let offered = frames.peek().map_or(Time::NEVER, |next| Time(next.1 * gap));
        let now = offered.min(device.next_due());
        if now == Time::NEVER {
            let out = device.inner_mut().departing.drain(..);
            return out.map(|(at, it)| (at.0, it.bytes().to_vec())).collect();
        }
        let next = frames.next_if(|_| now == offered);
        let mut burst: Vec<Buffer> = next.map(|next| next.0.into()).into_iter().collect();
        device.transmit(now, &mut burst);
        assert!(burst.is_empty());
    }
}

fn many(count: u64, len: usize) -> impl Iterator<Item = Vec<u8>> {
    (0..count).map(move |n| numbered(n, len))
}

/// Within four standard deviations of a binomial's mean.
fn assert_share(count: usize, trials: u64, chance: f64) {
    let mean = trials as f64 * chance;
    let deviation = (mean * (1.0 - chance)).sqrt();
    assert!((count as f64 - mean).abs() < 4.0 * deviation, "{count}");
}

#[test]
fn without_settings_frames_pass_at_once() {
    let mut device = Impaired::new(port(1 << 60, 64), None, 1);
    let out = cross(&mut device, 5, many(3, 60));
    let expected: Vec<_> = (0..3).map(|n| (5 * n, numbered(n, 60))).collect();
    assert_eq!(out, expected);
}

#[test]
fn loss_takes_its_share_and_is_counted() {
    let mut device = impaired(|it| it.loss = 0.03);
    let lost = 50_000 - cross(&mut device, 1, many(50_000, 60)).len();
    assert_share(lost, 50_000, 0.03);
    assert_eq!(device.drops()[DropReason::ImpairLoss], lost as u64);
}

#[test]
fn delay_is_added_to_every_frame() {
    let mut device = impaired(|it| it.delay = Duration::from_millis(10));
    let out = cross(&mut device, MICROSECOND, many(20_000, 60));
    let expected = (0..20_000).map(|n| n * MICROSECOND + 10 * MILLISECOND);
    assert!(out.iter().map(|it| it.0).eq(expected));
}

#[test]
fn jitter_keeps_order_and_the_mean_at_any_packet_rate() {
    for gap in [100 * MICROSECOND, 50 * MILLISECOND] {
        let mut device = impaired(|it| {
            it.delay = Duration::from_millis(10);
            it.jitter = Duration::from_millis(1);
        });
        let out = cross(&mut device, gap, many(50_000, 60));
        assert!(out.iter().map(|it| number(&it.1)).eq(0..50_000));
        let mut delays: Vec<_> = out.iter().map(|it| it.0 - number(&it.1) * gap).collect();
        delays.sort();
        assert!((9_000_000..9_100_000).contains(&delays[0]));
        assert!((10_900_000..=11_000_000).contains(&delays[49_999]));
        let mean = delays.iter().sum::<u64>() / 50_000;
        assert!(mean.abs_diff(10 * MILLISECOND) < 70 * MICROSECOND, "{mean}");
    }
}

#[test]
fn reorder_puts_its_share_of_frames_behind_later_ones() {
    let mut device = impaired(|it| it.reorder = 0.05);
    let out = cross(&mut device, MICROSECOND, many(20_000, 60));
    let mut highest = 0;
    let late = out.iter().filter(|it| {
        highest = highest.max(number(&it.1));
        number(&it.1) < highest
    });
    assert_share(late.count(), 20_000, 0.05);
    assert_eq!(out.len(), 20_000);
}

#[test]
fn duplicate_sends_its_share_twice() {
    let out = cross(&mut impaired(|it| it.duplicate = 0.1), 1, many(20_000, 60));
    let twins = out.windows(2).filter(|pair| pair[0] == pair[1]).count();
    assert_share(twins, 20_000, 0.1);
    assert_eq!(out.len(), 20_000 + twins);
}

#[test]
fn corruption_is_one_bit_that_a_checksum_sees() {
    for v6 in [false, true] {
        let clean = segment(v6, 0);
        let mut device = impaired(|it| it.corrupt = 1.0);
        for (_, frame) in cross(&mut device, 1, vec![clean.clone(); 2000]) {
            let flips = frame.iter().zip(&clean).map(|(a, b)| (a ^ b).count_ones());
            assert_eq!(flips.sum::<u32>(), 1);
            let datagram = Datagram::parse(&frame, &Ethernet::parse(&frame).unwrap()).unwrap();
            assert!(!datagram.has_valid_checksum());
        }
    }
}

#[test]
fn a_frame_without_a_checksum_is_never_damaged() {
    let mut device = impaired(|it| (it.corrupt, it.mark) = (1.0, 1.0));
    let out = cross(&mut device, 1, (8..80).map(|len| numbered(1, len)));
    let expected = (8..80).map(|len| numbered(1, len));
    assert!(out.into_iter().map(|it| it.1).eq(expected));
}

#[test]
fn only_ecn_capable_packets_are_marked() {
    for v6 in [false, true] {
        let frames = [0, 1, 2].map(|ecn| segment(v6, ecn));
        let out = cross(&mut impaired(|it| it.mark = 1.0), 1, frames);
        let out: Vec<_> = out.into_iter().map(|it| it.1).collect();
        assert_eq!(out, [0, 3, 3].map(|ecn| segment(v6, ecn)));
        let ecn = match SlicedPacket::from_ethernet(&out[1]).unwrap().net {
            Some(NetSlice::Ipv4(ip)) => ip.header().ecn(),
            Some(NetSlice::Ipv6(ip)) => ip.header().ecn(),
            _ => panic!("not IP"),
        };
        assert_eq!(ecn, etherparse::IpEcn::CongestionExperienced);
    }
}

#[test]
fn the_rate_counts_preamble_padding_fcs_and_gap() {
    // Gigabit Ethernet carries 1,488,095 of its shortest frames per second, and 81,274 of its longest.
    for (len, per_second) in [(42, 1_488_095.0), (1514, 81_274.0)] {
        let mut device = impaired(|it| (it.rate, it.queue) = (Some(1_000_000_000), Some(1000)));
        let out = cross(&mut device, 0, many(1000, len));
        let measured = 1000.0 / (out[999].0 as f64 * 1e-9);
        assert!((measured - per_second).abs() < 1.0, "{measured}");
    }
}

#[test]
fn a_full_queue_drops_from_the_tail() {
    let mut device = impaired(|it| (it.rate, it.queue) = (Some(1_000_000), Some(10)));
    let out = cross(&mut device, 0, many(50, 1000));
    // One frame is on the line while ten wait.
    assert!(out.iter().map(|it| number(&it.1)).eq(0..11));
    assert_eq!(device.drops()[DropReason::ImpairQueue], 39);
}

#[test]
fn the_default_queue_holds_a_round_trip_and_at_least_64() {
    // 100 Mbit/s for 100 ms is 812 frames of 1538 bytes.
    for (delay, queue) in [(0, 64), (50, 812)] {
        let mut device = impaired(|it| {
            (it.rate, it.delay) = (Some(100_000_000), Duration::from_millis(delay));
        });
        assert_eq!(cross(&mut device, 0, many(1000, 1514)).len(), queue + 1);
    }
}

#[test]
fn a_sender_waits_rather_than_exceed_the_frames_held() {
    let settings = Impairment {
        delay: Duration::from_micros(100),
        duplicate: 0.5,
        reorder: 0.5,
        ..Impairment::default()
    };
    let mut device = Impaired::new(port(100_000_000, 8), Some(settings), 1);
    let (mut taken, mut most) = (0, 0);
    for now in 0..5000 {
        let mut burst: Vec<_> = many(64, 60).map(Buffer::from).collect();
        device.transmit(Time(now * MICROSECOND), &mut burst);
        taken += 64 - burst.len();
        let model = device.model.as_ref().unwrap();
        most = most.max(model.link.frames() + model.due.len());
    }
    assert!(most <= frames_held(&settings) && most > frames_held(&settings) / 2);
    let mut now = Time(5000 * MICROSECOND);
    while !device.is_idle() {
        now.0 += MICROSECOND;
        device.transmit(now, &mut Vec::new());
    }
    assert!(device.inner().departing.len() > taken);
    assert_eq!(device.drops().total(), 0);
}

#[test]
fn each_worker_has_a_repeatable_stream_of_its_own() {
    let settings = Impairment {
        loss: 0.5,
        ..Impairment::default()
    };
    let survivors = |(seed, device, worker)| {
        let seed = stream(seed, device, worker);
        let mut device = Impaired::new(port(1 << 60, 64), Some(settings), seed);
        cross(&mut device, 1, many(200, 60))
    };
    let mut all = [(1, 0, 0), (1, 0, 1), (1, 1, 0), (2, 0, 0), (1, 0, 0)].map(survivors);
    assert_eq!(all[0], all[4]);
    all[..4].sort();
    assert!(all[..4].windows(2).all(|pair| pair[0] != pair[1]));
}

#[test]
fn workers_divide_a_devices_rate_and_queue() {
    let whole = Impairment {
        loss: 0.1,
        rate: Some(100_000_000),
        queue: Some(1),
        ..Impairment::default()
    };
    let part = share(&whole, 4);
    assert_eq!(part.rate, Some(25_000_000));
    assert_eq!((part.queue, part.loss), (Some(1), 0.1));
}
