//! What a handshake can agree on, in the RFCs' names and in OpenSSL's.

use std::collections::BTreeMap;

use crate::harness::{Ended, KEY_KINDS};

pub const VERSIONS: [&str; 2] = ["1.3", "1.2"];

/// RFC 8446 B.4. OpenSSL has the same names.
const TLS13: [&str; 3] = [
    "TLS_AES_128_GCM_SHA256",
    "TLS_AES_256_GCM_SHA384",
    "TLS_CHACHA20_POLY1305_SHA256",
];

/// How the names of RFC 5289 and RFC 7905 end, and how OpenSSL's do.
const TLS12: [(&str, &str); 3] = [
    ("AES_128_GCM_SHA256", "AES128-GCM-SHA256"),
    ("AES_256_GCM_SHA384", "AES256-GCM-SHA384"),
    ("CHACHA20_POLY1305_SHA256", "CHACHA20-POLY1305"),
];

/// Each with OpenSSL's name.
const GROUPS: [(&str, &str); 3] = [
    ("X25519", "X25519"),
    ("P-256", "prime256v1"),
    ("P-384", "secp384r1"),
];

#[derive(Debug)]
pub struct Case {
    /// Its kind's place in [`KEY_KINDS`].
    pub key: usize,
    pub version: &'static str,
    pub cipher: String,
    pub openssl_cipher: String,
    pub group: &'static str,
    pub openssl_group: &'static str,
}

impl Case {
    /// Each kind of key with each suite that can use it. The groups take turns.
    pub fn all() -> Vec<Self> {
        let mut cases = Vec::new();
        for (key, kind) in KEY_KINDS.into_iter().enumerate() {
            let signer = if kind.starts_with("rsa") {
                "RSA"
            } else {
                "ECDSA"
            };
            let tls13 = TLS13.map(|name| ("1.3", name.to_owned(), name.to_owned()));
            let tls12 = TLS12.map(|(iana, openssl)| {
                let iana = format!("TLS_ECDHE_{signer}_WITH_{iana}");
                ("1.2", iana, format!("ECDHE-{signer}-{openssl}"))
            });
            for (turn, suite) in tls13.into_iter().chain(tls12).enumerate() {
                let (version, cipher, openssl_cipher) = suite;
                // RFC 8422 5.1: in TLS 1.2 the groups also bound a certificate's curve.
                let (group, openssl_group) = match (version, kind) {
                    ("1.2", "p256") => GROUPS[1],
                    ("1.2", "p384") => GROUPS[2],
                    _ => GROUPS[(key + turn) % GROUPS.len()],
                };
                cases.push(Self {
                    key,
                    version,
                    cipher,
                    openssl_cipher,
                    group,
                    openssl_group,
                });
            }
        }
        cases
    }

    pub fn kind(&self) -> &'static str {
        KEY_KINDS[self.key]
    }

    /// Where a server has its kind of key.
    pub fn port(&self) -> usize {
        port_of(self.key)
    }

    /// As OpenSSL names the version.
    pub fn protocol(&self) -> String {
        format!("TLSv{}", self.version)
    }
}

pub fn port_of(key: usize) -> usize {
    4430 + key
}

/// The result lists what was agreed in these handshakes, and in no others.
#[track_caller]
pub fn assert_negotiated<'a>(run: &Ended, handshakes: impl IntoIterator<Item = &'a Case>) {
    let mut expected = BTreeMap::new();
    for case in handshakes {
        let agreed = [case.version, &case.cipher, case.group];
        *expected.entry(agreed).or_insert(0) += 1;
    }
    let mut listed = BTreeMap::new();
    for entry in run.get("tls.negotiated").as_array().unwrap() {
        let agreed = ["version", "cipher", "group"].map(|key| entry[key].as_str().unwrap());
        *listed.entry(agreed).or_insert(0) += entry["handshakes"].as_u64().unwrap();
    }
    assert_eq!(listed, expected);
    assert_eq!(run.total("tls_handshakes"), expected.values().sum::<u64>());
}
