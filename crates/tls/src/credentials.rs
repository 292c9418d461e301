//! The certificates and keys that a user brings.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use rustls::sign::CertifiedKey;

/// A chain of certificates, and the key that fits its first.
#[derive(Clone)]
pub struct Identity {
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
    pub(crate) certified: Arc<CertifiedKey>,
}

impl fmt::Debug for Identity {
    /// Nothing of the key is shown.
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{:?} with {:?}", self.cert_file, self.key_file)
    }
}

impl PartialEq for Identity {
    fn eq(&self, other: &Self) -> bool {
        (&self.cert_file, &self.key_file) == (&other.cert_file, &other.key_file)
            && self.certified.cert == other.certified.cert
    }
}

/// At least one certificate, each of which can be a trust anchor.
#[derive(Debug, Clone, PartialEq)]
pub struct Authorities {
    pub file: PathBuf,
    pub(crate) certificates: Arc<[CertificateDer<'static>]>,
}
