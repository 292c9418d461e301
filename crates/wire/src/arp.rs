//! ARP for IPv4 over Ethernet (RFC 826).

use super::{Address, Ethernet, Link, Mac, array_at, u16_at, u32_at};

const LEN: usize = 28;
/// Hardware type, protocol type and the lengths of their addresses.
const IPV4_OVER_ETHERNET: [u8; 6] = [0, 1, 8, 0, 6, 4];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Arp {
    pub is_request: bool,
    pub sender_mac: Mac,
    pub sender: Address,
    pub target: Address,
}

impl Arp {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let packet: &[u8; LEN] = bytes.first_chunk()?;
        let operation = u16_at(packet, 6);
        if packet[..6] != IPV4_OVER_ETHERNET || !(1..=2).contains(&operation) {
            return None;
        }
        Some(Self {
            is_request: operation == 1,
            sender_mac: Mac(*array_at(packet, 8)?),
            sender: Address::v4(u32_at(packet, 14)),
            target: Address::v4(u32_at(packet, 24)),
        })
    }

    pub fn frame_len(link: &Link) -> usize {
        link.header_len() + LEN
    }

    /// Fills a frame of [`Arp::frame_len`] bytes.
    pub fn write(&self, link: &Link, to: Mac, frame: &mut [u8]) {
        frame[..Link::MAX_LEN].copy_from_slice(&link.header(to, Ethernet::ARP));
        let packet = &mut frame[link.header_len()..];
        let (operation, target_mac) = match self.is_request {
            true => (1, Mac::default()),
            false => (2, to),
        };
        packet[..6].copy_from_slice(&IPV4_OVER_ETHERNET);
        packet[6..8].copy_from_slice(&[0, operation]);
        packet[8..14].copy_from_slice(&self.sender_mac.0);
        packet[14..18].copy_from_slice(&self.sender.low().to_be_bytes());
        packet[18..24].copy_from_slice(&target_mac.0);
        packet[24..28].copy_from_slice(&self.target.low().to_be_bytes());
    }
}
