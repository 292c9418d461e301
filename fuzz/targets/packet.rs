//! Frames for a target to receive, with sound checksums.

use std::net::IpAddr;

use freshet_wire::{Address, Link, Mac};

use crate::sum;

pub const HERE: Mac = Mac([2, 0, 0, 0, 0, 1]);
pub const THERE: Mac = Mac([2, 0, 0, 0, 0, 2]);

pub fn octets(address: Address) -> Vec<u8> {
    match address.ip() {
        IpAddr::V4(ip) => ip.octets().into(),
        IpAddr::V6(ip) => ip.octets().into(),
    }
}

pub fn ethernet(link: &Link, ether_type: u16, packet: &[u8]) -> Vec<u8> {
    let mut frame = [link.mac.0, THERE.0].concat();
    if let Some(vlan) = link.vlan {
        frame.extend(
            vlan.outer
                .iter()
                .flat_map(|id| [[0x88, 0xa8], id.to_be_bytes()].concat()),
        );
        frame.extend([[0x81, 0], vlan.id.to_be_bytes()].concat());
    }
    [&frame[..], &ether_type.to_be_bytes(), packet].concat()
}

/// An IP packet whose `body` is TCP or ICMP.
pub fn ip(from: Address, to: Address, protocol: u8, class: u8, body: &[u8]) -> Vec<u8> {
    let (addresses, mut body) = ([octets(from), octets(to)].concat(), body.to_vec());
    let pseudo_header = sum::pseudo_header(&addresses, protocol, body.len());
    match protocol {
        1 => sum::mend(&[], &mut body, 2),
        6 => sum::mend(&pseudo_header, &mut body, 16),
        _ => sum::mend(&pseudo_header, &mut body, 2),
    }
    if !from.is_v4() {
        let [high, low] = (body.len() as u16).to_be_bytes();
        let fixed = [0x60, class << 4, 0, 0, high, low, protocol, 255];
        return [&fixed[..], &addresses, &body].concat();
    }
    let [high, low] = (20 + body.len() as u16).to_be_bytes();
    let fixed = [0x45, class, high, low, 0, 0, 0x40, 0, 255, protocol, 0, 0];
    let mut packet = [&fixed[..], &addresses, &body].concat();
    sum::mend(&[], &mut packet[..20], 10);
    packet
}

/// The frame for a packet from [`ip`].
pub fn framed(link: &Link, packet: &[u8]) -> Vec<u8> {
    let is_v4 = packet[0] >> 4 == 4;
    ethernet(link, if is_v4 { 0x0800 } else { 0x86dd }, packet)
}
