//! The TCP header (RFC 9293 3.1) and its options (RFC 2018, RFC 7323).

use super::{Seq, u16_at, u32_at};

const END: u8 = 0;
const NOP: u8 = 1;
const MSS: u8 = 2;
const WINDOW_SCALE: u8 = 3;
const SACK_PERMITTED: u8 = 4;
const SACK: u8 = 5;
const TIMESTAMPS: u8 = 8;
/// The layout that RFC 7323 appendix A recommends, which nearly every host sends.
const ALIGNED_TIMESTAMPS: u32 = u32::from_be_bytes([NOP, NOP, TIMESTAMPS, 10]);

bitflags::bitflags! {
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub struct Flags: u8 {
        const FIN = 1;
        const SYN = 1 << 1;
        const RST = 1 << 2;
        const PSH = 1 << 3;
        const ACK = 1 << 4;
        const URG = 1 << 5;
        const ECE = 1 << 6;
        const CWR = 1 << 7;
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Timestamps {
    pub value: u32,
    pub echo: u32,
}

impl Timestamps {
    /// As a segment's only option.
    #[inline(always)]
    pub fn words(self) -> [u32; 3] {
        [ALIGNED_TIMESTAMPS, self.value, self.echo]
    }

    #[inline(always)]
    fn read(option: &[u8; 8]) -> Self {
        Self {
            value: u32_at(option, 0),
            echo: u32_at(option, 4),
        }
    }
}

/// The sequence numbers from `start` up to, but not including, `end`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Block {
    pub start: Seq,
    pub end: Seq,
}

impl Block {
    #[inline]
    pub fn size(self) -> u32 {
        self.end - self.start
    }

    #[inline]
    pub fn contains(self, seq: Seq) -> bool {
        seq.is_within(self.start, self.end)
    }
}

/// The options that only a SYN carries.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct SynOptions {
    pub mss: Option<u16>,
    pub window_scale: Option<u8>,
    pub sack_permitted: bool,
}

/// A received segment.
#[derive(Debug, Clone, Copy)]
pub struct Segment<'a> {
    pub seq: Seq,
    pub ack: Seq,
    pub flags: Flags,
    pub window: u16,
    /// Its IP header was marked Congestion Experienced.
    pub congested: bool,
    pub timestamps: Option<Timestamps>,
    /// Empty if aligned timestamps are the only one.
    options: &'a [u8],
    pub payload: &'a [u8],
}

impl<'a> Segment<'a> {
    #[inline(always)]
    pub fn parse(bytes: &'a [u8], congested: bool) -> Option<Self> {
        if let Some(segment) = Self::parse_stamped(bytes, congested) {
            return Some(segment);
        }
        let (fixed, rest) = bytes.split_first_chunk::<{ Header::MIN_LEN }>()?;
        let options_len = (usize::from(fixed[12] >> 4) * 4).checked_sub(Header::MIN_LEN)?;
        let (options, payload) = rest.split_at_checked(options_len)?;
        let timestamps = match usual_syn(options) {
            Some((_, timestamps)) => Some(timestamps),
            None if options.is_empty() => None,
            None => find_timestamps(options),
        };
        Some(Self::new(fixed, congested, timestamps, options, payload))
    }

    /// `None` unless aligned timestamps are its only option.
    #[inline(always)]
    pub fn parse_stamped(bytes: &'a [u8], congested: bool) -> Option<Self> {
        const LEN: usize = Header::MIN_LEN + Options::TIMESTAMPS_LEN as usize;
        let (header, payload) = bytes.split_first_chunk::<LEN>()?;
        if header[12] >> 4 != LEN as u8 / 4 || u32_at(header, 20) != ALIGNED_TIMESTAMPS {
            return None;
        }
        let timestamps = header.last_chunk().map(Timestamps::read);
        Some(Self::new(header, congested, timestamps, &[], payload))
    }

    /// Whether the header of `next` is that of `first`, but `distance` further on in the stream. Both
    /// are segments of one connection, and aligned timestamps are the only option of `first`.
    #[inline(always)]
    pub fn is_sequel(first: &[u8], next: &[u8], distance: u32) -> bool {
        const LEN: usize = Header::MIN_LEN + Options::TIMESTAMPS_LEN as usize;
        let (Some(a), Some(b)) = (first.first_chunk::<LEN>(), next.first_chunk::<LEN>()) else {
            return false;
        };
        // All but the ports, the sequence number and the checksum.
        u32_at(a, 4).wrapping_add(distance) == u32_at(b, 4)
            && a[8..16] == b[8..16]
            && a[18..] == b[18..]
    }

    #[inline(always)]
    fn new<const N: usize>(
        header: &[u8; N],
        congested: bool,
        timestamps: Option<Timestamps>,
        options: &'a [u8],
        payload: &'a [u8],
    ) -> Self {
        Self {
            seq: Seq(u32_at(header, 4)),
            ack: Seq(u32_at(header, 8)),
            flags: Flags::from_bits_retain(header[13]),
            window: u16_at(header, 14),
            congested,
            timestamps,
            options,
            payload,
        }
    }

    /// SEG.LEN: the payload, and one each for SYN and FIN.
    #[inline]
    pub fn sequence_len(&self) -> u32 {
        let counts = |flag| u32::from(self.flags.contains(flag));
        self.payload.len() as u32 + counts(Flags::SYN) + counts(Flags::FIN)
    }

    #[inline(always)]
    pub fn syn_options(&self) -> SynOptions {
        usual_syn(self.options).map_or_else(|| find_syn_options(self.options), |usual| usual.0)
    }

    /// False of almost every segment, and a cheap way to rule out SACK blocks.
    #[inline]
    pub fn has_more_options(&self) -> bool {
        !self.options.is_empty()
    }

    /// In the order sent, and not checked in any way.
    pub fn sack_blocks(&self) -> impl Iterator<Item = Block> + 'a {
        let blocks = find_option(self.options, SACK).unwrap_or_default();
        blocks.as_chunks::<8>().0.iter().map(|block| Block {
            start: Seq(u32_at(block, 0)),
            end: Seq(u32_at(block, 4)),
        })
    }
}

/// Reads the layout of a SYN from Linux, or from freshet, in one look.
#[inline(always)]
fn usual_syn(options: &[u8]) -> Option<(SynOptions, Timestamps)> {
    let options: &[u8; 20] = options.try_into().ok()?;
    let is_usual = options[..2] == [MSS, 4]
        && options[4..8] == [SACK_PERMITTED, 2, TIMESTAMPS, 10]
        && options[16..19] == [NOP, WINDOW_SCALE, 3];
    let syn = SynOptions {
        mss: Some(u16_at(options, 2)),
        window_scale: Some(options[19]),
        sack_permitted: true,
    };
    is_usual.then_some((syn, Timestamps::read(super::array_at(options, 8)?)))
}

/// Each option's kind and data, up to the first whose length is impossible.
#[inline]
fn each_option(mut options: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        loop {
            match *options {
                [NOP, ..] => options = &options[1..],
                [] | [_] | [END, ..] => return None,
                [kind, len, ..] => {
                    let (option, rest) = options.split_at_checked(len.into())?;
                    options = rest;
                    return Some((kind, option.get(2..)?));
                }
            }
        }
    })
}

#[inline(never)]
fn find_syn_options(options: &[u8]) -> SynOptions {
    let mut found = SynOptions::default();
    for option in each_option(options) {
        match option {
            (MSS, &[high, low]) => found.mss = Some(u16::from_be_bytes([high, low])),
            (WINDOW_SCALE, &[shift]) => found.window_scale = Some(shift),
            (SACK_PERMITTED, []) => found.sack_permitted = true,
            _ => {}
        }
    }
    found
}

#[inline(never)]
fn find_timestamps(options: &[u8]) -> Option<Timestamps> {
    Some(Timestamps::read(
        find_option(options, TIMESTAMPS)?.try_into().ok()?,
    ))
}

#[inline]
fn find_option(options: &[u8], wanted: u8) -> Option<&[u8]> {
    each_option(options).find_map(|(kind, data)| (kind == wanted).then_some(data))
}

/// The options of a segment to send, as 32-bit words. With an array, the length of a header is a
/// constant, and writing it is a run of stores.
pub trait OptionWords: Copy {
    fn words(&self) -> &[u32];
}

impl<const N: usize> OptionWords for [u32; N] {
    #[inline(always)]
    fn words(&self) -> &[u32] {
        self
    }
}

impl OptionWords for Options {
    #[inline(always)]
    fn words(&self) -> &[u32] {
        &self.words[..self.count.into()]
    }
}

/// Any options of a segment to send.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Options {
    words: [u32; 10],
    count: u8,
}

impl Options {
    /// What timestamps take from every segment.
    pub const TIMESTAMPS_LEN: u16 = 12;

    #[inline(always)]
    pub fn with_timestamps(timestamps: Option<Timestamps>) -> Self {
        let mut options = Self::default();
        if let Some(timestamps) = timestamps {
            options.push(timestamps.words());
        }
        options
    }

    /// In the order that Linux uses, which every middlebox has seen.
    #[inline(always)]
    pub fn for_syn(syn: SynOptions, timestamps: Option<Timestamps>) -> Self {
        let word = u32::from_be_bytes;
        let mut options = Self::default();
        if let Some(mss) = syn.mss {
            options.push([word([MSS, 4, 0, 0]) | u32::from(mss)]);
        }
        match (syn.sack_permitted, timestamps) {
            (true, Some(Timestamps { value, echo })) => {
                options.push([word([SACK_PERMITTED, 2, TIMESTAMPS, 10]), value, echo]);
            }
            (false, Some(timestamps)) => options.push(timestamps.words()),
            (true, None) => options.push([word([NOP, NOP, SACK_PERMITTED, 2])]),
            (false, None) => {}
        }
        if let Some(shift) = syn.window_scale {
            options.push([word([NOP, WINDOW_SCALE, 3, shift])]);
        }
        options
    }

    /// The words of [`Options::for_syn`], if it offers everything.
    #[inline(always)]
    pub fn for_usual_syn(syn: SynOptions, timestamps: Option<Timestamps>) -> Option<[u32; 5]> {
        let is_usual = syn.mss.is_some() && syn.window_scale.is_some() && syn.sack_permitted;
        let timestamps = timestamps.filter(|_| is_usual)?;
        Self::for_syn(syn, Some(timestamps))
            .words
            .first_chunk()
            .copied()
    }

    /// Adds as many of `blocks` as fit.
    pub fn push_sack(&mut self, blocks: &[Block]) {
        let room = (self.words.len() - usize::from(self.count)).saturating_sub(1) / 2;
        let blocks = &blocks[..blocks.len().min(room)];
        if blocks.is_empty() {
            return;
        }
        let len = 2 + 8 * blocks.len() as u8;
        self.push([u32::from_be_bytes([NOP, NOP, SACK, len])]);
        for block in blocks {
            self.push([block.start.0, block.end.0]);
        }
    }

    #[inline(always)]
    fn push<const N: usize>(&mut self, words: [u32; N]) {
        self.words[usize::from(self.count)..][..N].copy_from_slice(&words);
        self.count += N as u8;
    }

    #[inline]
    pub fn wire_len(&self) -> usize {
        4 * usize::from(self.count)
    }
}

/// The header of a segment to send, but for its ports.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Header<O = Options> {
    pub seq: Seq,
    pub ack: Seq,
    pub flags: Flags,
    pub window: u16,
    /// Send it as ECT(0).
    pub ecn_capable: bool,
    pub options: O,
}

impl<O: Copy> Header<O> {
    #[inline(always)]
    pub fn with_options<P>(&self, options: P) -> Header<P> {
        Header {
            seq: self.seq,
            ack: self.ack,
            flags: self.flags,
            window: self.window,
            ecn_capable: self.ecn_capable,
            options,
        }
    }
}

impl<O: OptionWords> Header<O> {
    #[inline(always)]
    pub fn wire_len(&self) -> usize {
        Header::MIN_LEN + size_of_val(self.options.words())
    }
}

impl Header {
    pub const MIN_LEN: usize = 20;

    /// The reset that answers a segment for no connection, unless that is itself a reset
    /// (RFC 9293 3.10.7.1).
    pub fn reset_for(segment: &Segment) -> Option<Self> {
        let (seq, ack, flags) = match segment.flags {
            flags if flags.contains(Flags::RST) => return None,
            flags if flags.contains(Flags::ACK) => (segment.ack, Seq(0), Flags::RST),
            _ => {
                let ack = segment.seq + segment.sequence_len();
                (Seq(0), ack, Flags::RST | Flags::ACK)
            }
        };
        Some(Self {
            seq,
            ack,
            flags,
            ..Self::default()
        })
    }
}
