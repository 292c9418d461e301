//! The Internet checksum (RFC 1071), by etherparse and not by the code under test.

use etherparse::checksum::Sum16BitWords;

/// What belongs in the checksum field of `bytes`, or zero if it is there. `pseudo_header` is of an
/// even length.
pub fn checksum(pseudo_header: &[u8], bytes: &[u8]) -> [u8; 2] {
    let sum = Sum16BitWords::new().add_slice(pseudo_header);
    sum.add_slice(bytes).ones_complement().to_ne_bytes()
}

/// Sets the checksum field that is at `at`, if `bytes` reach so far.
pub fn mend(pseudo_header: &[u8], bytes: &mut [u8], at: usize) {
    if bytes.len() >= at + 2 {
        bytes[at..at + 2].fill(0);
        let sum = checksum(pseudo_header, bytes);
        bytes[at..at + 2].copy_from_slice(&sum);
    }
}

/// `addresses` are the source and the destination, of either family.
pub fn pseudo_header(addresses: &[u8], protocol: u8, len: usize) -> Vec<u8> {
    [addresses, &[0, protocol], &(len as u32).to_be_bytes()].concat()
}
