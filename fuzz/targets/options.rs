//! A TCP header must be read as etherparse reads it, whichever path its options take, and no SYN
//! may leave a connection without room for data.
#![cfg_attr(fuzzing, no_main)]

#[macro_use]
mod entry;

use std::mem::discriminant;

use etherparse::{TcpOptionElement as Element, TcpSlice};
use freshet_tcp::config::Preset;
use freshet_tcp::{Config, Connection, Profile};
use freshet_wire::{Block, Options, Segment, Seq, SynOptions, Timestamps};

target!(check);

type Read = (SynOptions, Option<Timestamps>, Vec<Block>);

fn check(bytes: &[u8]) {
    let (segment, other) = (Segment::parse(bytes, false), TcpSlice::from_slice(bytes));
    assert_eq!(segment.is_some(), other.is_ok());
    let (Some(segment), Ok(other)) = (segment, other) else {
        return;
    };
    assert_eq!(segment.seq().0, other.sequence_number());
    assert_eq!(segment.ack().0, other.acknowledgment_number());
    assert_eq!(segment.window(), other.window_size());
    assert_eq!(segment.payload, other.payload());

    let found = read(&segment);
    assert!(found.2.len() <= 4);
    assert!(segment.has_more_options() || found.2.is_empty());
    if let Some(expected) = read_by_etherparse(&other) {
        assert_eq!(found, expected);
    }
    // Padding means nothing, but makes the layout an unusual one.
    if other.options().len() <= 36 {
        assert_eq!(with_options(&[&[1; 4], other.options()].concat()), found);
    }

    let written = |words: &[u32]| {
        let bytes = words.iter().flat_map(|word| word.to_be_bytes());
        with_options(&bytes.collect::<Vec<_>>())
    };
    let again = written(Options::default().for_syn(found.0, found.1));
    assert_eq!((again.0, again.1), (found.0, found.1));
    let again = written(Options::default().for_sack(&found.2, found.1.is_some()));
    // RFC 2018 section 3.
    let room = if found.1.is_some() { 3 } else { 4 };
    assert_eq!(again.2, found.2[..found.2.len().min(room)]);

    let profile = Profile::new(&Config::preset(Preset::Modern), 1500, false, 0);
    let smss = Connection::accept(Seq(0), &segment, &profile).smss();
    let most = found.0.mss.unwrap_or(536).clamp(Config::MIN_MSS, 1460);
    assert_eq!(smss + found.1.map_or(0, |_| 12), u32::from(most));
}

fn read(segment: &Segment) -> Read {
    let blocks = segment.sack_blocks().collect();
    (segment.syn_options(), segment.timestamps(), blocks)
}

fn with_options(options: &[u8]) -> Read {
    let mut header = [&[0; 20], options].concat();
    header[12] = (header.len() as u8 / 4) << 4;
    read(&Segment::parse(&header, false).unwrap())
}

/// `None` if an option is unknown, malformed or repeated, where no RFC says what to read.
fn read_by_etherparse(segment: &TcpSlice) -> Option<Read> {
    let (mut read, mut seen) = (Read::default(), Vec::new());
    for option in segment.options_iterator() {
        let option = option.ok()?;
        if option != Element::Noop && seen.contains(&discriminant(&option)) {
            return None;
        }
        seen.push(discriminant(&option));
        match option {
            Element::Noop => {}
            Element::MaximumSegmentSize(mss) => read.0.mss = Some(mss),
            Element::WindowScale(shift) => read.0.window_scale = Some(shift),
            Element::SelectiveAcknowledgementPermitted => read.0.sack_permitted = true,
            Element::Timestamp(value, echo) => read.1 = Some(Timestamps { value, echo }),
            Element::SelectiveAcknowledgement(first, rest) => {
                let edges = [first].into_iter().chain(rest.into_iter().flatten());
                read.2.extend(edges.map(|(start, end)| Block {
                    start: Seq(start),
                    end: Seq(end),
                }));
            }
        }
    }
    Some(read)
}
