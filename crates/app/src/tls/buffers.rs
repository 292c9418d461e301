//! A bounded pool of buffers for records, in two sizes. Its pages are touched as they are first used.

use std::ops::{Index, IndexMut};

use freshet_base::error::Result;
use freshet_base::machine;
use freshet_tls::record;

const LINE: usize = 64;
/// A segment or a short message, and any record. Each is an odd number of cache lines, so that the starts
/// of many do not crowd into a few of the cache's sets.
const SIZES: [usize; 2] = [33 * LINE, record::LONGEST.next_multiple_of(LINE)];

/// Its place among those of its size, above a bit that says which that is.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Buffer(u32);

impl Buffer {
    pub const SMALL: usize = SIZES[0];
    pub const LARGE: usize = SIZES[1];

    #[inline]
    pub fn size(self) -> usize {
        SIZES[self.class()]
    }

    /// A number that no other has.
    #[inline]
    pub fn number(self) -> usize {
        self.0 as usize
    }

    #[inline]
    fn class(self) -> usize {
        self.number() & 1
    }
}

#[derive(Debug)]
struct Class {
    bytes: Vec<u8>,
    /// Where its first buffer starts, so that what follows a record's header is aligned.
    first: usize,
    /// The latest to be returned is lent first, since it is still in the cache.
    returned: Vec<Buffer>,
    free: usize,
    all: usize,
}

impl Class {
    #[inline]
    fn start_of(&self, buffer: Buffer) -> usize {
        self.first + buffer.number() / 2 * buffer.size()
    }
}

#[derive(Debug)]
pub(super) struct Buffers([Class; 2]);

/// A quarter of the bytes are in small ones.
fn counts(bytes: usize) -> [usize; 2] {
    [bytes / 4 / SIZES[0], bytes / 4 * 3 / SIZES[1]]
}

impl Buffers {
    pub fn new(bytes: usize) -> Result<Self> {
        let class = |index: usize| {
            let all = counts(bytes)[index];
            let bytes: Vec<u8> = machine::reserve(all * SIZES[index] + LINE)?;
            Ok(Class {
                first: bytes
                    .as_ptr()
                    .wrapping_add(record::HEADER)
                    .align_offset(LINE),
                bytes,
                returned: machine::reserve(all)?,
                free: all,
                all,
            })
        };
        Ok(Self([class(0)?, class(1)?]))
    }

    /// No [number](Buffer::number) is as high.
    pub fn numbers(bytes: usize) -> usize {
        2 * counts(bytes)[0]
    }

    pub fn most_memory(bytes: usize) -> usize {
        bytes + Self::numbers(bytes) * size_of::<Buffer>()
    }

    pub fn lent(&self) -> usize {
        self.0.iter().map(|it| it.all - it.free).sum()
    }

    /// How many large ones are free, and how many there are.
    #[inline]
    pub fn large(&self) -> (usize, usize) {
        (self.0[1].free, self.0[1].all)
    }

    /// A small one if that holds `len` bytes and there is any, and otherwise a large one.
    #[inline]
    pub fn lend(&mut self, len: usize) -> Option<Buffer> {
        let index = usize::from(len > Buffer::SMALL || self.0[0].free == 0);
        let class = &mut self.0[index];
        class.free = class.free.checked_sub(1)?;
        Some(class.returned.pop().unwrap_or_else(|| {
            let place = class.bytes.len() / SIZES[index];
            class
                .bytes
                .resize(class.first + (place + 1) * SIZES[index], 0);
            Buffer((2 * place + index) as u32)
        }))
    }

    /// Exchanges a small one for a large one that starts with the same `len` bytes.
    #[cold]
    pub fn enlarge(&mut self, small: Buffer, len: usize) -> Option<Buffer> {
        let large = self.lend(Buffer::LARGE)?;
        let [smalls, larges] = &mut self.0;
        let (from, to) = (smalls.start_of(small), larges.start_of(large));
        larges.bytes[to..][..len].copy_from_slice(&smalls.bytes[from..][..len]);
        self.take_back(small);
        Some(large)
    }

    #[inline]
    pub fn take_back(&mut self, buffer: Buffer) {
        let class = &mut self.0[buffer.class()];
        class.returned.push(buffer);
        class.free += 1;
    }
}

impl Index<Buffer> for Buffers {
    type Output = [u8];

    #[inline]
    fn index(&self, buffer: Buffer) -> &[u8] {
        let class = &self.0[buffer.class()];
        &class.bytes[class.start_of(buffer)..][..buffer.size()]
    }
}

impl IndexMut<Buffer> for Buffers {
    #[inline]
    fn index_mut(&mut self, buffer: Buffer) -> &mut [u8] {
        let class = &mut self.0[buffer.class()];
        let start = class.start_of(buffer);
        &mut class.bytes[start..][..buffer.size()]
    }
}
