//! A file's bytes into text, however an editor saved them.

/// Reads UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and ends every line with LF.
/// The error is the number of the line that cannot be read.
pub fn decode(bytes: &[u8]) -> Result<String, usize> {
    // Without a mark, the zero bytes of the first character tell: TOML begins with ASCII.
    let (text, whole) = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0, 0, ..] => utf32(bytes, u32::from_be_bytes),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes),
        _ => utf8(bytes),
    };
    let text = text.trim_start_matches('\u{feff}');
    // DOS ends a file with Ctrl-Z.
    let text = text.trim_end_matches('\u{1a}');
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    match whole {
        true => Ok(text),
        false => Err(text.matches('\n').count() + 1),
    }
}

/// The text up to the first fault, and whether that is all of it.
type Prefix = (String, bool);

fn utf8(bytes: &[u8]) -> Prefix {
    let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    (valid.into(), valid.len() == bytes.len())
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Prefix {
    let units = bytes.as_chunks().0.iter().copied().map(unit);
    let text: String = char::decode_utf16(units).map_while(Result::ok).collect();
    let whole = text.encode_utf16().count() * 2 == bytes.len();
    (text, whole)
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Prefix {
    let units = bytes.as_chunks().0.iter().copied().map(unit);
    let text: String = units.map_while(char::from_u32).collect();
    let whole = text.chars().count() * 4 == bytes.len();
    (text, whole)
}
