//! The keys of TLS.

use freshet_base::error::Result;
use freshet_tls::Settings;

use super::unknown_key;
use crate::kinds::*;
use crate::section::{Field, Key, section};
use crate::syntax::{Node, Shape};

section! {
    Tls {
        /// Default: true, since the table is there.
        enabled: Key<Switch>,
        /// "1.3", "1.2" or a list of them. Default: those that `ciphers` and `groups` allow.
        version: Key<Versions>,
        /// Cipher suites in order of preference, by IANA's or OpenSSL's names. Default: all.
        ciphers: Key<Ciphers>,
        /// For the key exchange, in order of preference. Default: X25519, P-256, P-384, X25519MLKEM768.
        groups: Key<Groups>,
        /// Protocols in order of preference, or [] for none. Default: HTTP/1.1 with the workload http.
        alpn: Key<Protocols>,
        /// The most plaintext in a record that is sent. Default: "16KiB".
        record_size: Key<Bytes<{ Settings::RECORD_SIZES.0 as u64 }, { Settings::RECORD_SIZES.1 as u64 }>>,
        /// The kind of certificate that a server makes for itself. Default: p256, or rsa2048 if
        /// `ciphers` need RSA.
        key: Key<MadeKey>,
        /// This side's certificate and then the rest of its chain, in PEM or DER.
        cert_file: Key<Credentials>,
        /// That certificate's private key. Default: it is in `cert_file`.
        key_file: Key<Credentials>,
        /// Verify the peer against these authorities. Default: nothing is verified.
        ca_file: Key<Credentials>,
        /// A client sends it as SNI and verifies it. A server puts it in the certificate that it makes.
        server_name: Key<ServerName>,
        /// Resume sessions. Default: false, so every handshake is a full one.
        resumption: Key<Switch>,
        /// A file to append each connection's secrets to, for Wireshark.
        keylog: Key<KeyLog>,
        /// TLS 1.3: the records to send under one key. Default: 16777216.
        key_update: Key<Count<1, { Settings::MOST_RECORDS as u64 }>>,
        /// Each worker's memory for ciphertext. Default: it follows from the connections.
        buffer_size: Key<Bytes<{ Settings::BUFFER_SIZES.0 }, { Settings::BUFFER_SIZES.1 }>>,
    }
}

/// The table, or a switch that stands for its `enabled`.
#[derive(Default, schemars::JsonSchema)]
#[schemars(inline, with = "TlsForms")]
pub struct TlsTable(pub Tls);

#[derive(schemars::JsonSchema)]
#[schemars(inline, untagged)]
#[expect(dead_code, reason = "it is only for the schema")]
enum TlsForms {
    Table(Box<Tls>),
    Switch(bool),
}

impl TlsTable {
    /// Whether it turns TLS on or off, if it is there.
    pub(crate) fn switch(&self) -> Option<bool> {
        (self.0.source.as_ref()).map(|_| self.0.enabled.peek().unwrap_or(true))
    }

    /// For a population with this table, where the scenario has `shared`.
    pub(crate) fn is_on_over(&self, shared: &Self) -> bool {
        self.switch().or(shared.switch()).unwrap_or(false)
    }
}

impl Field for TlsTable {
    fn assign(&mut self, node: &Node) -> Result<()> {
        let was_absent = self.0.source.is_none();
        match &node.shape {
            Shape::Text(text) if !text.contains('=') => {
                self.0.assign(&node.clone().named("enabled"))
            }
            // To unset a key is not to ask for TLS.
            Shape::Table(keys)
                if was_absent
                    && matches!(&keys[..], [(_, it)] if matches!(it.shape, Shape::Unset)) =>
            {
                Tls::default().assign(node)
            }
            _ => self.0.assign(node),
        }
    }

    fn require_used(&self, notes: &mut Vec<String>) -> Result<()> {
        self.0.require_used(notes)
    }
}
