//! A file's bytes into text, however an editor saved them.

/// Stands for bytes that are not text in the file's encoding.
pub const UNREADABLE: char = char::REPLACEMENT_CHARACTER;

/// Reads UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and ends every line with LF.
pub fn decode(bytes: &[u8]) -> String {
    // Without a mark, the zero bytes of the first character tell: TOML begins with ASCII.
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0, 0, ..] => utf32(bytes, u32::from_be_bytes),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into(),
    };
    let text = text.trim_start_matches('\u{feff}');
    // DOS ends a file with Ctrl-Z.
    let text = text.trim_end_matches('\u{1a}');
    text.replace("\r\n", "\n").replace('\r', "\n")
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let (units, cut) = bytes.as_chunks();
    let chars = char::decode_utf16(units.iter().copied().map(unit));
    collect(chars.map(Result::ok), cut)
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> String {
    let (units, cut) = bytes.as_chunks();
    collect(units.iter().copied().map(unit).map(char::from_u32), cut)
}

fn collect(chars: impl Iterator<Item = Option<char>>, cut: &[u8]) -> String {
    let chars = chars.chain(cut.first().map(|_| None));
    chars.map(|c| c.unwrap_or(UNREADABLE)).collect()
}
