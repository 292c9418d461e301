//! A record's header (RFC 8446 5.1, RFC 5246 6.2).

pub const HEADER: usize = 5;
pub(crate) const LONGEST_PLAINTEXT: usize = 1 << 14;
/// With its header (RFC 8446 5.2). No suite of TLS 1.2 here adds more.
pub const LONGEST: usize = HEADER + LONGEST_PLAINTEXT + 256;

// The content types.
pub(crate) const CHANGE_CIPHER_SPEC: u8 = 20;
pub(crate) const ALERT: u8 = 21;
pub(crate) const HANDSHAKE: u8 = 22;
pub(crate) const DATA: u8 = 23;

/// What the start of a stream holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Front {
    /// A record of this length.
    Whole(usize),
    Partial,
    /// A header that no record can have.
    Invalid,
}

impl Front {
    #[inline]
    pub fn of(stream: &[u8]) -> Self {
        let Some(&[kind, major, _, high, low]) = stream.first_chunk() else {
            return Self::Partial;
        };
        match HEADER + usize::from(u16::from_be_bytes([high, low])) {
            len if len > LONGEST || !is_known(kind, major) => Self::Invalid,
            len if len > stream.len() => Self::Partial,
            len => Self::Whole(len),
        }
    }
}

#[inline]
pub(crate) fn is_known(kind: u8, major: u8) -> bool {
    (CHANGE_CIPHER_SPEC..=DATA).contains(&kind) && major == 3
}

#[inline]
pub(crate) fn header(kind: u8, len: usize) -> [u8; HEADER] {
    let [high, low] = (len as u16).to_be_bytes();
    [kind, 3, 3, high, low]
}
