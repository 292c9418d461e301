//! Enough of DER (X.690) to tell what a file holds, and why it will not do.

pub const INTEGER: u8 = 0x02;
pub const BIT_STRING: u8 = 0x03;
pub const OCTET_STRING: u8 = 0x04;
pub const OID: u8 = 0x06;
pub const SEQUENCE: u8 = 0x30;
/// The constructed tag `[0]`.
pub const FIRST_OPTION: u8 = 0xa0;

#[derive(Clone, Copy)]
pub struct Value<'a> {
    pub tag: u8,
    pub content: &'a [u8],
    /// With its tag and its length.
    pub whole: &'a [u8],
}

impl<'a> Value<'a> {
    /// The value that `bytes` begin with, and what follows it.
    pub fn split(bytes: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let (&[tag, first], rest) = bytes.split_first_chunk()?;
        let (len, rest) = match first {
            ..=0x7f => (first.into(), rest),
            0x81..=0x83 => {
                let (digits, rest) = rest.split_at_checked((first & 0x7f).into())?;
                let len = (digits.iter()).fold(0, |len, &digit| len << 8 | usize::from(digit));
                (len, rest)
            }
            _ => return None,
        };
        let (content, rest) = rest.split_at_checked(len)?;
        let whole = &bytes[..bytes.len() - rest.len()];
        let value = Self {
            tag,
            content,
            whole,
        };
        Some((value, rest))
    }

    /// The values within it. There are none unless they fill it exactly.
    pub fn fields(self) -> Vec<Self> {
        let (mut fields, mut rest) = (Vec::new(), self.content);
        while !rest.is_empty() {
            let Some((field, after)) = Self::split(rest) else {
                return Vec::new();
            };
            fields.push(field);
            rest = after;
        }
        fields
    }
}

pub fn tags(values: &[Value]) -> Vec<u8> {
    values.iter().map(|it| it.tag).collect()
}
