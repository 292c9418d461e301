//! One population's TLS, as it has been validated.

use std::path::PathBuf;

use super::algorithms::{Cipher, Group, KeyKind, Version};
use super::credentials::{Authorities, Identity};

#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    /// At least one. A client's order, here and in `groups`, is the one that counts. The versions that it speaks are theirs.
    pub ciphers: Vec<Cipher>,
    /// In order of preference. With TLS 1.2, one is other than [`Group::X25519MlKem768`].
    pub groups: Vec<Group>,
    /// In order of preference, each of 1 to 255 bytes. With none, ALPN is not used.
    pub alpn: Vec<String>,
    /// The most plaintext in a record that it sends, within [`Settings::RECORD_SIZES`].
    pub record_size: u16,
    /// For a server with no `identity`. One of `ciphers` suits a server's key.
    pub key: KeyKind,
    pub identity: Option<Identity>,
    /// With these it verifies its peer, and a server asks every client for a certificate.
    pub authorities: Option<Authorities>,
    /// A DNS name or an IP address. A client sends the former as SNI, and verifies either, or with
    /// none its target's address. A server puts it in the certificate that it makes.
    pub server_name: Option<String>,
    pub resumption: bool,
    /// In TLS 1.3, the records of data that it seals under one key: from 1 to
    /// [`Settings::MOST_RECORDS`].
    pub key_update: u32,
    /// The bytes of a worker's pools of ciphertext, within [`Settings::BUFFER_SIZES`]. A worker takes
    /// the largest that its populations give. With none, that follows from its connections.
    pub buffer_size: Option<u64>,
    pub keylog: Option<PathBuf>,
}

impl Settings {
    pub const RECORD_SIZES: (u16, u16) = (16, 1 << 14);
    /// Within the limit of RFC 8446 5.5 for AES-GCM.
    pub const MOST_RECORDS: u32 = 1 << 24;
    pub const BUFFER_SIZES: (u64, u64) = (1 << 17, 1 << 36);

    pub fn versions(&self) -> impl Iterator<Item = Version> {
        let speaks = |it: &Version| self.ciphers.iter().any(|cipher| cipher.version() == *it);
        Version::ALL.into_iter().filter(speaks)
    }

    /// Whether `text` can be a `server_name`.
    pub fn is_server_name(text: &str) -> bool {
        rustls::pki_types::ServerName::try_from(text).is_ok()
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            ciphers: Cipher::ALL.into(),
            groups: Group::ALL.into(),
            alpn: Vec::new(),
            record_size: Self::RECORD_SIZES.1,
            key: KeyKind::default(),
            identity: None,
            authorities: None,
            server_name: None,
            resumption: false,
            key_update: Self::MOST_RECORDS,
            buffer_size: None,
            keylog: None,
        }
    }
}
