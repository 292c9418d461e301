//! The certificate that a server makes for itself.

use std::sync::OnceLock;

use rcgen::{CertificateParams, DistinguishedName, DnType, KeyPair, RsaKeySize};
use rustls::Error;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::sign::CertifiedKey;

use super::algorithms::KeyKind;
use super::verifier::general;

pub(crate) fn make(
    kind: KeyKind,
    name: Option<&str>,
    provider: &CryptoProvider,
) -> Result<CertifiedKey, Error> {
    let (key, name) = (key_of(kind)?, name.unwrap_or("freshet.test"));
    let mut params = CertificateParams::new([name.to_owned()]).map_err(general)?;
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    // Of one length, so that a simulated run repeats, and different for each key.
    let mut serial = *b"\x01\0\0\0\0\0\0\0";
    let public = key.public_key_raw();
    serial[1..].copy_from_slice(&public[public.len() / 2..][..7]);
    params.serial_number = Some(serial.to_vec().into());
    let chain = vec![params.self_signed(key).map_err(general)?.into()];
    let private = PrivatePkcs8KeyDer::from(key.serialize_der());
    CertifiedKey::from_der(chain, private.into(), provider)
}

/// One for the whole process: an RSA key may take seconds to find, and a search has many trials.
fn key_of(kind: KeyKind) -> Result<&'static KeyPair, Error> {
    type Made = OnceLock<Result<KeyPair, rcgen::Error>>;
    static KEYS: [Made; KeyKind::ALL.len()] = [const { Made::new() }; _];
    let rsa = |size| KeyPair::generate_rsa_for(&rcgen::PKCS_RSA_SHA256, size);
    let made = KEYS[kind as usize].get_or_init(|| match kind {
        KeyKind::P256 => KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256),
        KeyKind::P384 => KeyPair::generate_for(&rcgen::PKCS_ECDSA_P384_SHA384),
        KeyKind::Rsa2048 => rsa(RsaKeySize::_2048),
        KeyKind::Rsa4096 => rsa(RsaKeySize::_4096),
        KeyKind::Ed25519 => KeyPair::generate_for(&rcgen::PKCS_ED25519),
    });
    made.as_ref().map_err(general)
}
