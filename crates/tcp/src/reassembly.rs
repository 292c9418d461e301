//! Data that arrived above a gap, and the SACK blocks that report it (RFC 2018, RFC 2883).
//!
//! Most of a load test's payload is only counted, so for that only its range is kept.

use freshet_base::pool::{List, ListPool};
use freshet_wire::{Block, Options, Seq};

use super::context::Pools;

/// Data that had arrived above a gap.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Held<'a> {
    Bytes(&'a [u8]),
    /// This many bytes that were opaque, and so were not kept.
    Counted(u32),
}

/// The part of a segment that lies in the window.
#[derive(Debug, Clone, Copy)]
pub(super) struct Arrival<'a> {
    pub seq: Seq,
    pub payload: &'a [u8],
    pub fin: bool,
}

impl Arrival<'_> {
    pub fn sequence_len(&self) -> u32 {
        self.payload.len() as u32 + u32::from(self.fin)
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum Content {
    #[default]
    Counted,
    Kept(List),
    Fin,
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Piece {
    range: Block,
    content: Content,
}

#[derive(Debug, Default)]
pub(super) struct Reassembly {
    /// Sorted and disjoint.
    pieces: List,
    /// Where the latest arrivals began, newest first and one for each block.
    recent: [Option<Seq>; 4],
    /// For the next ACK to report.
    pub duplicate: Option<Block>,
}

impl Reassembly {
    #[inline]
    pub fn is_unused(&self) -> bool {
        self.pieces.is_empty() && self.duplicate.is_none()
    }

    /// Drops every piece.
    pub fn clear(&mut self, pieces: &mut ListPool<Piece>, bytes: &mut ListPool<u8>) {
        for piece in pieces.get(self.pieces) {
            if let Content::Kept(mut list) = piece.content {
                bytes.release(&mut list);
            }
        }
        pieces.release(&mut self.pieces);
        self.recent = Default::default();
    }

    /// The first part of what is held that lies before `end`.
    pub fn held_before(&self, pool: &ListPool<Piece>, end: Seq) -> Option<Block> {
        let pieces = pool.get(self.pieces);
        let count = pieces.partition_point(|piece| piece.range.start < end);
        let first = blocks_of(&pieces[..count]).next()?;
        Some(Block {
            end: first.end.min(end),
            ..first
        })
    }

    /// Any duplicate, the most recently changed blocks, then others (RFC 2018 section 4).
    pub fn sack_option<'a>(
        &self,
        pool: &ListPool<Piece>,
        beside_timestamps: bool,
        options: &'a mut Options,
    ) -> &'a [u32] {
        let pieces = pool.get(self.pieces);
        let recent = || self.recent.iter().flatten();
        let newest = recent().filter_map(|&seq| block_around(pieces, seq));
        let others = blocks_of(pieces).filter(|block| !recent().any(|&seq| block.contains(seq)));
        let mut blocks = [Block::default(); 4];
        let mut count = 0;
        let all = self.duplicate.into_iter().chain(newest).chain(others);
        for block in all.take(blocks.len()) {
            blocks[count] = block;
            count += 1;
        }
        options.for_sack(&blocks[..count], beside_timestamps)
    }

    fn note_arrival(&mut self, pieces: &[Piece], seq: Seq) {
        let Some(block) = block_around(pieces, seq) else {
            return;
        };
        let is_apart = |other: &Seq| !block.contains(*other) && piece_at(pieces, *other).is_some();
        let mut newest_first = [seq]
            .into_iter()
            .chain(self.recent.into_iter().flatten().filter(is_apart));
        self.recent = std::array::from_fn(|_| newest_first.next());
    }

    /// Inserts one piece before `index`, joined to its neighbours if they are all only counted.
    fn insert(&mut self, pool: &mut ListPool<Piece>, index: usize, piece: Piece) -> Option<()> {
        let mut pieces = pool.edit(&mut self.pieces, 1)?;
        pieces.insert(index, piece);
        for at in [index + 1, index] {
            if let Some([left, right]) = pieces.get_mut(at.wrapping_sub(1)..at + 1)
                && left.range.end == right.range.start
                && (left.content, right.content) == (Content::Counted, Content::Counted)
            {
                left.range.end = right.range.end;
                pieces.remove(at..at + 1);
            }
        }
        Some(())
    }
}

/// The index of the first piece that ends after `seq`.
fn first_after(pieces: &[Piece], seq: Seq) -> usize {
    pieces.partition_point(|piece| piece.range.end <= seq)
}

fn piece_at(pieces: &[Piece], seq: Seq) -> Option<usize> {
    let index = first_after(pieces, seq);
    pieces.get(index)?.range.contains(seq).then_some(index)
}

fn touch(left: &Piece, right: &Piece) -> bool {
    left.range.end == right.range.start
}

/// Each contiguous range, lowest first.
fn blocks_of(pieces: &[Piece]) -> impl Iterator<Item = Block> {
    pieces.chunk_by(touch).map(|run| Block {
        start: run[0].range.start,
        end: run[run.len() - 1].range.end,
    })
}

/// The whole contiguous range that holds `seq`.
fn block_around(pieces: &[Piece], seq: Seq) -> Option<Block> {
    let index = piece_at(pieces, seq)?;
    let before = pieces[..=index].chunk_by(touch).next_back()?;
    Some(Block {
        start: before.first()?.range.start,
        end: blocks_of(&pieces[index..]).next()?.end,
    })
}

impl Pools {
    /// Holds the parts of `arrival` that are new. Returns its first part that was held already,
    /// which may be empty, or `None` if there was no room.
    pub(super) fn hold(
        &mut self,
        extra: u32,
        arrival: &Arrival,
        keep_bytes: bool,
    ) -> Option<Block> {
        let end = arrival.seq + arrival.sequence_len();
        let mut repeated = Block::default();
        let mut start = arrival.seq;
        let mut fits = true;
        while start < end && fits {
            let pieces = self.pieces.get(self.extras[extra].reassembly.pieces);
            let index = first_after(pieces, start);
            match pieces.get(index).map(|piece| piece.range) {
                Some(held) if held.contains(start) => {
                    if repeated.size() == 0 {
                        repeated = Block { start, end: start };
                    }
                    if repeated.end == start {
                        repeated.end = held.end.min(end);
                    }
                    start = held.end;
                }
                next => {
                    let end = next.map_or(end, |next| next.start.min(end));
                    let gap = Block { start, end };
                    let filled = self.fill_gap(extra, index, arrival, gap, keep_bytes);
                    fits = filled.is_some();
                    start = filled.unwrap_or(end);
                }
            }
        }
        let reassembly = &mut self.extras[extra].reassembly;
        reassembly.note_arrival(self.pieces.get(reassembly.pieces), arrival.seq);
        fits.then_some(repeated)
    }

    /// Makes one piece of the start of `gap`, and returns its end.
    fn fill_gap(
        &mut self,
        extra: u32,
        index: usize,
        arrival: &Arrival,
        gap: Block,
        keep_bytes: bool,
    ) -> Option<Seq> {
        let rest = &arrival.payload[(gap.start - arrival.seq) as usize..];
        let bytes = &rest[..rest.len().min(gap.size() as usize).min(Self::LONGEST_BYTES)];
        let mut list = List::default();
        let content = if bytes.is_empty() {
            Content::Fin
        } else if keep_bytes {
            self.bytes.edit(&mut list, bytes.len())?.extend(bytes);
            Content::Kept(list)
        } else {
            Content::Counted
        };
        let end = gap.start + bytes.len().max(1) as u32;
        let range = Block { end, ..gap };
        let reassembly = &mut self.extras[extra].reassembly;
        let inserted = reassembly.insert(&mut self.pieces, index, Piece { range, content });
        if inserted.is_none() {
            self.bytes.release(&mut list);
        }
        inserted.map(|()| end)
    }

    /// What is held from `seq` on, as far as the end of one piece or of `buffer`. A FIN is no bytes.
    pub(super) fn held_at<'a>(
        &self,
        extra: u32,
        seq: Seq,
        buffer: &'a mut [u8],
    ) -> Option<Held<'a>> {
        let pieces = self.pieces.get(self.extras[extra].reassembly.pieces);
        let Piece { range, content } = pieces[piece_at(pieces, seq)?];
        Some(match content {
            Content::Fin => Held::Bytes(&[]),
            Content::Counted => Held::Counted(range.end - seq),
            Content::Kept(list) => {
                let bytes = &self.bytes.get(list)[(seq - range.start) as usize..];
                let len = bytes.len().min(buffer.len());
                buffer[..len].copy_from_slice(&bytes[..len]);
                Held::Bytes(&buffer[..len])
            }
        })
    }

    /// Drops the pieces that end by `seq`.
    pub(super) fn forget_before(&mut self, extra: u32, seq: Seq) {
        let reassembly = &mut self.extras[extra].reassembly;
        let pieces = self.pieces.get(reassembly.pieces);
        let count = first_after(pieces, seq);
        if count == pieces.len() {
            return reassembly.clear(&mut self.pieces, &mut self.bytes);
        }
        for piece in &pieces[..count] {
            if let Content::Kept(mut list) = piece.content {
                self.bytes.release(&mut list);
            }
        }
        if let Some(mut pieces) = self
            .pieces
            .edit(&mut reassembly.pieces, 0)
            .filter(|_| count > 0)
        {
            pieces.remove(0..count);
        }
    }
}
