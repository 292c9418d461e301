//! Which keys can sign a handshake. An error is what the key is instead, such as "a DSA key".

use std::ops::RangeInclusive;

use super::der::{FIRST_OPTION, OID, Value};

pub const SUPPORTED: &str = "RSA of 2048 to 8192 bits, ECDSA on P-256, P-384 or P-521, or Ed25519";
pub const DSA: &str = "a DSA key";
const UNKNOWN: &str = "a key of an unknown kind";

const RSA_BITS: RangeInclusive<usize> = 2048..=8192;

/// Object identifiers, from RFC 3279, 4055, 5480 and 8410, and SEC 2.
mod oid {
    pub const RSA: &[u8] = b"\x2a\x86\x48\x86\xf7\x0d\x01\x01\x01";
    pub const RSA_PSS: &[u8] = b"\x2a\x86\x48\x86\xf7\x0d\x01\x01\x0a";
    pub const DSA: &[u8] = b"\x2a\x86\x48\xce\x38\x04\x01";
    pub const EC: &[u8] = b"\x2a\x86\x48\xce\x3d\x02\x01";
    pub const X25519: &[u8] = b"\x2b\x65\x6e";
    pub const ED25519: &[u8] = b"\x2b\x65\x70";
    pub const ED448: &[u8] = b"\x2b\x65\x71";
    pub const P256: &[u8] = b"\x2a\x86\x48\xce\x3d\x03\x01\x07";
    pub const P384: &[u8] = b"\x2b\x81\x04\x00\x22";
    pub const P521: &[u8] = b"\x2b\x81\x04\x00\x23";
    pub const SECP256K1: &[u8] = b"\x2b\x81\x04\x00\x0a";
}

pub fn check_pkcs8(algorithm: Value, key: Value) -> Result<(), String> {
    let modulus = || Value::split(key.content)?.0.fields().get(1).copied();
    match check_algorithm(algorithm)? {
        oid::RSA => modulus().map_or(Ok(()), check_modulus),
        _ => Ok(()),
    }
}

pub fn check_sec1(fields: &[Value]) -> Result<(), String> {
    let parameters = fields.iter().find(|it| it.tag == FIRST_OPTION);
    parameters.map_or(Ok(()), |it| check_curve(it.fields().first()))
}

/// Of a SubjectPublicKeyInfo.
pub fn check_public(der: &[u8]) -> Result<(), String> {
    let fields = Value::split(der).map(|it| it.0.fields());
    let Some(&[algorithm, key]) = fields.as_deref() else {
        return Err(UNKNOWN.into());
    };
    // RFC 8446 4.2.8.2 and RFC 8422 5.1.2 leave only the form that begins with 4.
    match (check_algorithm(algorithm)?, key.content) {
        (oid::EC, [0, 2 | 3, ..]) => Err("an EC key as a compressed point".into()),
        _ => Ok(()),
    }
}

pub fn check_modulus(modulus: Value) -> Result<(), String> {
    let zeros = modulus.content.iter().take_while(|&&it| it == 0).count();
    let digits = &modulus.content[zeros..];
    let bits = 8 * digits.len() - digits.first().map_or(0, |it| it.leading_zeros() as usize);
    match RSA_BITS.contains(&bits) {
        true => Ok(()),
        false => Err(format!("an RSA key of {bits} bits")),
    }
}

/// Returns its object identifier.
fn check_algorithm(algorithm: Value<'_>) -> Result<&[u8], String> {
    let fields = algorithm.fields();
    let id = fields.first().ok_or(UNKNOWN)?.content;
    match id {
        oid::RSA | oid::ED25519 => Ok(id),
        oid::EC => check_curve(fields.get(1)).map(|()| id),
        oid::DSA => Err(DSA.into()),
        oid::RSA_PSS => Err("a key for RSA-PSS alone".into()),
        oid::ED448 => Err("an Ed448 key".into()),
        oid::X25519 => Err("an X25519 key".into()),
        _ => Err(UNKNOWN.into()),
    }
}

fn check_curve(curve: Option<&Value>) -> Result<(), String> {
    match curve.filter(|it| it.tag == OID).map(|it| it.content) {
        Some(oid::P256 | oid::P384 | oid::P521) => Ok(()),
        Some(oid::SECP256K1) => Err("a key on the curve secp256k1".into()),
        Some(_) => Err("a key on an uncommon curve".into()),
        None => Err("an EC key with explicit parameters in place of a curve's name".into()),
    }
}
