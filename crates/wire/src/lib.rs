//! Headers, sequence numbers and checksums. Nothing here keeps state, and no input panics.
//!
//! [`Packet::parse`] checks a received frame and describes its segment. To send one, a [`Template`]
//! writes the headers, the caller the payload, and what the template gave back the checksum.
//! A frame in a [`tunnel`] is taken out of it first, and its template holds the outer headers too.
#![doc(hidden)]

mod address;
pub mod arp;
pub mod checksum;
mod ethernet;
mod filter;
pub mod icmp;
mod ip;
mod ip_template;
mod packet;
mod seq;
mod tcp;
mod template;
pub mod tunnel;
mod tuple;
pub mod udp;

pub use address::{Address, Mac};
pub use ethernet::{Ethernet, Link, Vlan};
pub use filter::Filter;
pub use ip::{Datagram, Protocol, mss};
pub use packet::{Packet, RxChecksum};
pub use seq::Seq;
pub use tcp::{Block, Flags, Header, Options, Segment, SynOptions, Timestamps};
pub use template::{HeaderLens, Repeated, Room, Template, Unfinished};
pub use tuple::{Key, Prefixes, Tuple};

/// The `N` bytes at `offset`, if there are that many.
#[inline(always)]
fn array_at<const N: usize>(bytes: &[u8], offset: usize) -> Option<&[u8; N]> {
    bytes.get(offset..)?.first_chunk()
}

#[inline(always)]
fn u16_at<const N: usize>(bytes: &[u8; N], at: usize) -> u16 {
    array_at(bytes, at).map_or(0, |word| u16::from_be_bytes(*word))
}

#[inline(always)]
fn u32_at<const N: usize>(bytes: &[u8; N], at: usize) -> u32 {
    array_at(bytes, at).map_or(0, |word| u32::from_be_bytes(*word))
}

#[inline(always)]
fn u64_at<const N: usize>(bytes: &[u8; N], at: usize) -> u64 {
    array_at(bytes, at).map_or(0, |word| u64::from_be_bytes(*word))
}

#[cfg(test)]
mod tests;
