//! Which addresses could reach the Internet.

use freshet_wire::Address;

use super::Addresses;

/// The IPv4 blocks that IANA's special-purpose registry (RFC 6890) marks not globally reachable.
const LOCAL_V4: [([u8; 4], u32); 15] = [
    ([0, 0, 0, 0], 8),
    ([10, 0, 0, 0], 8),
    ([100, 64, 0, 0], 10),
    ([127, 0, 0, 0], 8),
    ([169, 254, 0, 0], 16),
    ([172, 16, 0, 0], 12),
    // Not all of 192.0.0.0/24: it holds global anycast addresses.
    ([192, 0, 0, 0], 29),
    ([192, 0, 0, 8], 32),
    ([192, 0, 0, 170], 31),
    ([192, 0, 2, 0], 24),
    ([192, 168, 0, 0], 16),
    ([198, 18, 0, 0], 15),
    ([198, 51, 100, 0], 24),
    ([203, 0, 113, 0], 24),
    ([240, 0, 0, 0], 4),
];

/// The same for IPv6. 64:ff9b:1::/48 is left out, because it may be translated to any IPv4 address.
const LOCAL_V6: [(u128, u32); 8] = [
    (0, 127),
    (0x0100 << 112, 64),
    (0x2001_0002 << 96, 48),
    (0x2001_0db8 << 96, 32),
    (0x3fff << 112, 20),
    (0xfc00 << 112, 7),
    (0xfe80 << 112, 10),
    (0xfec0 << 112, 10),
];

/// Prefixes that an IPv4 address follows: IPv4-mapped (RFC 4291), NAT64 (RFC 6052) and 6to4
/// (RFC 3056). Such an address is as public as the one that it carries.
const CARRIERS: [(u128, u32); 3] = [
    (0xffff << 32, 96),
    (0x0064_ff9b << 96, 96),
    (0x2002 << 112, 16),
];

/// The lowest address in the set that is not known to stay off the Internet.
pub fn first_public(addresses: &Addresses) -> Option<Address> {
    let local = local_ranges();
    addresses.ranges().iter().find_map(|&(first, last)| {
        let mut next = first.0;
        while let Some(&(_, end)) = local.iter().find(|r| (r.0..=r.1).contains(&next)) {
            if end >= last.0 {
                return None;
            }
            next = end + 1;
        }
        Some(Address(next))
    })
}

fn local_ranges() -> Vec<(u128, u128)> {
    let carried = CARRIERS.into_iter().flat_map(|(carrier, skip)| {
        LOCAL_V4.map(|(octets, length)| {
            let bits = u128::from(u32::from_be_bytes(octets));
            (carrier | bits << (96 - skip), skip + length)
        })
    });
    (carried.chain(LOCAL_V6))
        .map(|(first, length)| (first, first | u128::MAX.checked_shr(length).unwrap_or(0)))
        .collect()
}

#[cfg(test)]
mod tests;
