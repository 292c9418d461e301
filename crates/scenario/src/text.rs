//! What a user gives connections to say: bytes, text with variables, and rows of data.

use std::collections::TryReserveError;
use std::path::PathBuf;
use std::sync::Arc;

/// A value that differs from one use of a text to the next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Field {
    /// Its number in its population, from 1.
    Connection,
    /// The transaction's number on its connection, from 1.
    Request,
    /// [`Field::RANDOM_LEN`] hex digits.
    Random,
    /// An address.
    Local,
    Remote,
    /// Of the connection's row.
    Column(usize),
    /// The same, with what a request's target may not hold percent-encoded.
    ColumnInTarget(usize),
    /// Bytes from the start of the peer's last line.
    Echo {
        start: usize,
        len: usize,
    },
    /// The remote address and port, as `Host` gives them.
    Authority,
    /// The length of an HTTP message's body.
    BodyLen,
}

impl Field {
    pub const RANDOM_LEN: usize = 16;
    /// An echo ends within this many bytes of its line's start.
    pub const MAX_ECHO: usize = 64;

    /// `None` unless it is always the same.
    pub fn fixed_len(self) -> Option<usize> {
        match self {
            Self::Random => Some(Self::RANDOM_LEN),
            Self::Echo { len, .. } => Some(len),
            _ => None,
        }
    }

    fn longest(self, rows: &Rows) -> usize {
        match self {
            Self::Connection | Self::Request | Self::BodyLen => 20,
            Self::Random => Self::RANDOM_LEN,
            Self::Local | Self::Remote | Self::Authority => 53,
            Self::Column(column) => rows.longest[column],
            Self::ColumnInTarget(column) => 3 * rows.longest[column],
            Self::Echo { len, .. } => len,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Fragment {
    Bytes(Vec<u8>),
    Field(Field),
}

impl Fragment {
    pub fn bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Bytes(bytes) => Some(bytes),
            Self::Field(_) => None,
        }
    }
}

/// Bytes with fields among them. No bytes are empty, or follow other bytes.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Template(Vec<Fragment>);

impl Template {
    /// The most that one with fields may come to.
    pub const MAX_BYTES: usize = 1 << 15;

    pub fn of(bytes: &[u8]) -> Self {
        let mut template = Self::default();
        template.push_bytes(bytes);
        template
    }

    pub fn fragments(&self) -> &[Fragment] {
        &self.0
    }

    pub fn push_bytes(&mut self, bytes: &[u8]) {
        match self.0.last_mut() {
            _ if bytes.is_empty() => {}
            Some(Fragment::Bytes(last)) => last.extend(bytes),
            _ => self.0.push(Fragment::Bytes(bytes.into())),
        }
    }

    pub fn push_field(&mut self, field: Field) {
        self.0.push(Fragment::Field(field));
    }

    pub fn append(&mut self, other: &Self) {
        for fragment in &other.0 {
            match fragment {
                Fragment::Bytes(bytes) => self.push_bytes(bytes),
                Fragment::Field(field) => self.push_field(*field),
            }
        }
    }

    pub fn fields(&self) -> impl Iterator<Item = Field> {
        self.0.iter().filter_map(|fragment| match fragment {
            Fragment::Bytes(_) => None,
            Fragment::Field(field) => Some(*field),
        })
    }

    /// Its bytes, if it has no field.
    #[inline]
    pub fn literal(&self) -> Option<&[u8]> {
        match &self.0[..] {
            [] => Some(&[]),
            [Fragment::Bytes(bytes)] => Some(bytes),
            _ => None,
        }
    }

    /// The bytes before its first field.
    pub fn prefix(&self) -> &[u8] {
        match self.0.first() {
            Some(Fragment::Bytes(bytes)) => bytes,
            _ => &[],
        }
    }

    /// The most bytes that it can come to.
    pub fn longest(&self, rows: &Rows) -> usize {
        let len = |fragment: &Fragment| match fragment {
            Fragment::Bytes(bytes) => bytes.len(),
            Fragment::Field(field) => field.longest(rows),
        };
        self.0.iter().map(len).sum()
    }
}

/// The values of a CSV file. A workload with no file has no column and no row.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Rows {
    pub path: PathBuf,
    pub columns: Vec<String>,
    /// By column.
    longest: Vec<usize>,
    bytes: Vec<u8>,
    /// Where each value ends, row by row.
    ends: Vec<u32>,
    /// Each row's in the file.
    lines: Vec<u32>,
}

impl Rows {
    pub fn new(path: PathBuf, columns: Vec<String>) -> Self {
        Self {
            path,
            longest: vec![0; columns.len()],
            columns,
            ..Self::default()
        }
    }

    /// `values` has one for each column.
    pub fn push<'a>(
        &mut self,
        line: u32,
        values: impl Iterator<Item = &'a [u8]>,
    ) -> Result<(), TryReserveError> {
        self.ends.try_reserve(self.columns.len())?;
        self.lines.try_reserve(1)?;
        for (value, longest) in values.zip(&mut self.longest) {
            self.bytes.try_reserve(value.len())?;
            self.bytes.extend(value);
            self.ends.push(self.bytes.len() as u32);
            *longest = value.len().max(*longest);
        }
        self.lines.push(line);
        Ok(())
    }

    #[inline]
    pub fn count(&self) -> usize {
        self.lines.len()
    }

    #[inline]
    pub fn get(&self, row: usize, column: usize) -> &[u8] {
        let index = row * self.columns.len() + column;
        let start = index.checked_sub(1).map_or(0, |before| self.ends[before]);
        &self.bytes[start as usize..self.ends[index] as usize]
    }

    /// The file and line of the first value in `column` that is so.
    pub fn find(&self, column: usize, is_wanted: impl Fn(&[u8]) -> bool) -> Option<String> {
        let row = (0..self.count()).find(|&row| is_wanted(self.get(row, column)))?;
        Some(format!("{}:{}", self.path.display(), self.lines[row]))
    }

    pub fn memory(&self) -> usize {
        self.bytes.capacity() + 4 * (self.ends.capacity() + self.lines.capacity())
    }
}

/// What follows a message's head, and is the same every time.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Body {
    Filler(u64),
    Bytes(Arc<Vec<u8>>),
}

impl Body {
    pub const NONE: Self = Self::Filler(0);

    pub fn of(bytes: Arc<Vec<u8>>) -> Self {
        match bytes.is_empty() {
            true => Self::NONE,
            false => Self::Bytes(bytes),
        }
    }

    pub fn size(&self) -> u64 {
        match self {
            Self::Filler(len) => *len,
            Self::Bytes(bytes) => bytes.len() as u64,
        }
    }
}

/// What freshet makes up, where only a size is given.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Filler {
    /// Printable, and soon repeated.
    #[default]
    Pattern,
    /// It never repeats, so it does not compress.
    Random,
}

/// A file that a scenario has read, other than `bulk`'s.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct InputFile {
    pub path: PathBuf,
    /// In hex.
    pub sha256: String,
    /// The bytes that are kept of it.
    pub memory: u64,
    /// The scenario gives another digest for it.
    pub has_changed: bool,
}
