//! The few blocks of the pcapng format that a capture needs, in little-endian order.

use super::Direction;

const SECTION: u32 = 0x0a0d_0d0a;
const INTERFACE: u32 = 1;
const PACKET: u32 = 6;
const BYTE_ORDER: u32 = 0x1a2b_3c4d;
const ETHERNET: u32 = 1;

/// Option codes.
const APPLICATION: u16 = 4;
const NAME: u16 = 2;
const RESOLUTION: u16 = 9;
const FLAGS: u16 = 2;

/// The most that a packet's block adds to its frame.
pub const PACKET_OVERHEAD: usize = 44 + 3;

/// The start of a file, with an interface for each name. Times are in nanoseconds.
pub fn header(names: impl Iterator<Item: AsRef<str>>, snap_length: u32) -> Vec<u8> {
    let mut out = Vec::new();
    let application = concat!("freshet ", env!("CARGO_PKG_VERSION")).as_bytes();
    // Version 1.0, and a section of unknown length.
    let fields = [BYTE_ORDER, 1, u32::MAX, u32::MAX];
    block(
        &mut out,
        SECTION,
        &fields,
        &[],
        &[(APPLICATION, application)],
    );
    for name in names {
        let name: String = name.as_ref().chars().take(256).collect();
        let options = [(NAME, name.as_bytes()), (RESOLUTION, &[9][..])];
        block(&mut out, INTERFACE, &[ETHERNET, snap_length], &[], &options);
    }
    out
}

/// `kept` is the start of a frame of `len` bytes.
pub fn packet(out: &mut Vec<u8>, at: u64, interface: u32, way: Direction, kept: &[u8], len: usize) {
    let (high, low) = ((at >> 32) as u32, at as u32);
    let fields = [interface, high, low, kept.len() as u32, len as u32];
    let flags = (way as u32).to_le_bytes();
    block(out, PACKET, &fields, kept, &[(FLAGS, &flags)]);
}

/// The time and the whole block of the first packet in `blocks`.
pub fn first_packet(blocks: &[u8]) -> Option<(u64, &[u8])> {
    let words = blocks.as_chunks::<4>().0.first_chunk::<5>()?;
    let [_, len, _, high, low] = words.map(u32::from_le_bytes);
    let at = u64::from(high) << 32 | u64::from(low);
    Some((at, blocks.get(..len as usize)?))
}

#[inline]
fn block(out: &mut Vec<u8>, kind: u32, fields: &[u32], data: &[u8], options: &[(u16, &[u8])]) {
    let padded = |bytes: &[u8]| bytes.len().next_multiple_of(4);
    let put = |out: &mut Vec<u8>, bytes: &[u8]| {
        out.extend_from_slice(bytes);
        out.resize(out.len().next_multiple_of(4), 0);
    };
    let options_len: usize = options.iter().map(|it| 4 + padded(it.1)).sum();
    let len = (16 + 4 * fields.len() + padded(data) + options_len) as u32;
    for word in [kind, len].iter().chain(fields) {
        out.extend(word.to_le_bytes());
    }
    put(out, data);
    for (code, value) in options {
        out.extend(code.to_le_bytes());
        out.extend((value.len() as u16).to_le_bytes());
        put(out, value);
    }
    // The option that ends the options.
    out.extend([0; 4]);
    out.extend(len.to_le_bytes());
}
