//! The first line that was not what a workload expected, which is kept to show the user.

use std::fmt;

/// The first bytes of something.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Excerpt {
    bytes: [u8; Self::LONGEST],
    /// Of the whole.
    len: usize,
}

impl Excerpt {
    const LONGEST: usize = 64;

    fn of(parts: [&[u8]; 2]) -> Self {
        let mut bytes = [0; _];
        (bytes.iter_mut().zip(parts.into_iter().flatten())).for_each(|(kept, byte)| *kept = *byte);
        let len = parts[0].len() + parts[1].len();
        Self { bytes, len }
    }
}

impl fmt::Display for Excerpt {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let more = if self.len > Self::LONGEST { "..." } else { "" };
        write!(
            out,
            "`{}{more}`",
            self.bytes[..self.len.min(Self::LONGEST)].escape_ascii()
        )
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Mismatch {
    /// `None` if the script had ended.
    expected: Option<Excerpt>,
    heard: Excerpt,
}

impl Mismatch {
    /// A line had the first `matched` bytes of `expected`, and then `heard`.
    pub fn new(expected: &[u8], matched: usize, heard: &[u8]) -> Self {
        Self {
            expected: Some(Excerpt::of([expected, &[]])),
            heard: Excerpt::of([&expected[..matched.min(expected.len())], heard]),
        }
    }

    /// `heard` was no message of the workload's. It is worth showing if it is an alert or a handshake's
    /// record (RFC 8446 5.1).
    pub fn of_tls(heard: &[u8]) -> Option<Self> {
        Some(Self::after_the_end(heard)).filter(Self::is_tls)
    }

    fn is_tls(&self) -> bool {
        matches!(self.heard.bytes, [21 | 22, 3, 1..=3, ..])
    }

    pub fn after_the_end(heard: &[u8]) -> Self {
        Self {
            expected: None,
            heard: Excerpt::of([heard, &[]]),
        }
    }
}

impl fmt::Display for Mismatch {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self.expected {
            _ if self.is_tls() => {
                write!(out, "received a TLS record, so this side needs --tls too")
            }
            Some(expected) => write!(out, "expected {expected}, and received {}", self.heard),
            None => write!(out, "received {} after the script's end", self.heard),
        }
    }
}
