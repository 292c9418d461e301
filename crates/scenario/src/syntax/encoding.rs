//! A file's bytes into text, however an editor saved them.

use std::collections::TryReserveError;

/// Stands for bytes that are not text in the file's encoding.
pub const UNREADABLE: char = char::REPLACEMENT_CHARACTER;

type Decoded = Result<String, TryReserveError>;

/// Reads UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and ends every line with LF.
pub fn decode(bytes: &[u8]) -> Decoded {
    // Without a mark, the zero bytes of the first character tell: TOML begins with ASCII.
    match bytes {
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0, 0, ..] => utf32(bytes, u32::from_be_bytes),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes),
        _ => utf8(bytes),
    }
}

fn utf8(bytes: &[u8]) -> Decoded {
    let chars = bytes.utf8_chunks().flat_map(|it| {
        let invalid = it.invalid().first().map(|_| None);
        it.valid().chars().map(Some).chain(invalid)
    });
    collect(chars, &[], bytes.len())
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Decoded {
    let (units, cut) = bytes.as_chunks();
    let chars = char::decode_utf16(units.iter().copied().map(unit));
    collect(chars.map(Result::ok), cut, units.len())
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Decoded {
    let (units, cut) = bytes.as_chunks();
    let chars = units.iter().copied().map(unit).map(char::from_u32);
    collect(chars, cut, units.len())
}

/// `cut` is what follows the last whole unit, and `least` about how long the text is.
fn collect(chars: impl Iterator<Item = Option<char>>, cut: &[u8], least: usize) -> Decoded {
    let (mut text, mut follows_cr) = (String::new(), false);
    text.try_reserve_exact(least)?;
    let chars = chars.chain(cut.first().map(|_| None));
    for c in chars.skip_while(|&it| it == Some('\u{feff}')) {
        let c = c.unwrap_or(UNREADABLE);
        if !(follows_cr && c == '\n') {
            text.try_reserve(c.len_utf8())?;
            text.push(if c == '\r' { '\n' } else { c });
        }
        follows_cr = c == '\r';
    }
    // DOS ends a file with Ctrl-Z.
    text.truncate(text.trim_end_matches('\u{1a}').len());
    Ok(text)
}
