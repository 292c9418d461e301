//! A file of PEM (RFC 7468) or DER into the items that it holds.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::pki_types::pem::PemObject;

use super::der::{INTEGER, SEQUENCE, Value};
use super::item::{Item, PKCS7, PKCS12, PUBLIC_KEY};

/// Some twenty times a system's whole list of authorities.
const MAX_BYTES: u64 = 4 << 20;
const DASHES: &str = "-----";
const BEGIN: &str = "-----BEGIN";
const END: &str = "-----END";

/// There is at least one.
pub fn read(path: &Path) -> Result<Vec<Item>, String> {
    let name = path.display();
    let unreadable = |error| format!("cannot read {name}: {error}");
    let about = path.metadata().map_err(unreadable)?;
    if about.is_dir() {
        return Err(format!("{name} is a folder: name a file"));
    }
    // To open a pipe is to wait for its writer.
    if !about.is_file() {
        return Err(format!("{name} must be a regular file"));
    }
    let mut bytes = Vec::new();
    (File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes)))
        .map_err(unreadable)?;
    parse(&bytes).map_err(|problem| format!("{name} {problem}"))
}

fn parse(bytes: &[u8]) -> Result<Vec<Item>, String> {
    if bytes.len() as u64 > MAX_BYTES {
        return Err("is over 4 MiB, which is too large for certificates or a key".into());
    }
    // PEM is ASCII, so this does away with byte-order marks, UTF-16 and no-break spaces.
    let ascii = bytes.iter().filter(|byte| matches!(byte, 1..0x80));
    let text: String = ascii.map(|&byte| char::from(byte)).collect();
    match bytes {
        _ if text.contains(BEGIN) => pem(&text),
        // Windows and Java write it in BER, with no length.
        [SEQUENCE, 0x80, INTEGER, 1, 3, ..] => Ok(vec![PKCS12]),
        [SEQUENCE, 0x80..=0xff, ..] | [SEQUENCE, _, INTEGER | SEQUENCE, ..] => der(bytes),
        _ if text.trim().is_empty() => Err("is empty".into()),
        _ => Err(format!(
            "is neither DER nor PEM, which has a line that starts with {BEGIN}"
        )),
    }
}

fn der(mut bytes: &[u8]) -> Result<Vec<Item>, String> {
    let mut items = Vec::new();
    while !bytes.trim_ascii().is_empty() {
        let (value, rest) = Value::split(bytes).ok_or("is DER that is cut short or damaged")?;
        items.push(Item::of(value).ok_or("is DER, but neither a certificate nor a key")?);
        bytes = rest;
    }
    Ok(items)
}

/// Where the lines break does not matter, since pasting and `cat` both lose breaks.
fn pem(text: &str) -> Result<Vec<Item>, String> {
    let mut pieces = text.split(BEGIN);
    let mut outside = vec![pieces.next().unwrap_or_default()];
    let mut items = Vec::new();
    for (number, piece) in (1..).zip(pieces) {
        let (block, after) = (piece.split_once(END))
            .ok_or_else(|| format!("is cut short: its PEM block {number} has no END line"))?;
        let item = (block.split_once(DASHES)).and_then(|(label, body)| self::block(label, body));
        items.push(item.ok_or_else(|| format!("is damaged in its PEM block {number}"))?);
        outside.push(after);
    }
    // Otherwise a chain would lose a certificate unnoticed.
    match outside.iter().any(|text| text.contains(END)) {
        true => Err("is damaged: a PEM block has no BEGIN line".into()),
        false => Ok(items),
    }
}

fn block(label: &str, body: &str) -> Option<Item> {
    let label = label.replace(' ', "");
    let has_ending = |endings: &[&str]| endings.iter().any(|it| label.ends_with(it));
    Some(match &*label {
        // RFC 1421 4.6.1.1.
        _ if body.contains("Proc-Type:") && body.contains("ENCRYPTED") => Item::EncryptedKey,
        "OPENSSHPRIVATEKEY" => Item::Other("an SSH key"),
        "PKCS7" | "CMS" => PKCS7,
        _ if has_ending(&["PUBLICKEY"]) => PUBLIC_KEY,
        _ if has_ending(&["PARAMETERS"]) => Item::Other("the parameters for making a key"),
        _ if has_ending(&["CERTIFICATE", "PRIVATEKEY", "REQUEST", "CRL"]) => {
            // Under this label, base64 is decoded in constant time.
            let body: String = body.split_whitespace().collect();
            let plain = format!("{BEGIN} PRIVATE KEY{DASHES}\n{body}\n{END} PRIVATE KEY{DASHES}\n");
            let der = PrivatePkcs8KeyDer::from_pem_slice(plain.as_bytes()).ok()?;
            // OpenSSL's TRUSTED CERTIFICATE has more after it.
            Item::of(Value::split(der.secret_pkcs8_der())?.0)?
        }
        _ => Item::Other("a PEM block of an unknown kind"),
    })
}
