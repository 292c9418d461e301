//! Headers, sequence numbers and checksums. Nothing here keeps state, and no input panics.
#![doc(hidden)]

mod address;
pub mod arp;
pub mod checksum;
mod ethernet;
pub mod icmp;
mod ip;
mod plain;
mod route;
mod seq;
mod tcp;
mod template;

pub use address::{Address, Mac};
pub use ethernet::{Ethernet, Link};
pub use ip::{Datagram, Protocol};
pub use plain::{Located, Sieve};
pub use route::{Route, Tuple};
pub use seq::Seq;
pub use tcp::{Block, Flags, Header, OptionWords, Options, Segment, SynOptions, Timestamps};
pub use template::Template;

/// The `N` bytes at `offset`, if there are that many.
#[inline(always)]
fn array_at<const N: usize>(bytes: &[u8], offset: usize) -> Option<&[u8; N]> {
    bytes.get(offset..)?.first_chunk()
}

#[inline(always)]
fn u16_at<const N: usize>(bytes: &[u8; N], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

#[inline(always)]
fn u32_at<const N: usize>(bytes: &[u8; N], at: usize) -> u32 {
    u32::from_be_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}

#[cfg(test)]
mod tests;
