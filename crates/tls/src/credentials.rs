//! The certificates and keys that a user brings. No message quotes what is in their files.

mod der;
mod file;
mod item;
mod key_type;

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::crypto::aws_lc_rs::sign::any_supported_type;
use rustls::pki_types::CertificateDer;
use rustls::sign::{CertifiedKey, SigningKey};
use rustls::{RootCertStore, SignatureAlgorithm};

use self::item::{Certificate, Item};

/// A chain of certificates, and the key that fits its first.
#[derive(Clone)]
pub struct Identity {
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
    pub(crate) certified: Arc<CertifiedKey>,
}

/// Why an [`Identity`] cannot be loaded, by the file that is at fault.
#[derive(Debug, PartialEq, Eq)]
pub enum BadIdentity {
    Certificate(String),
    Key(String),
}

impl Identity {
    /// The two may be one file.
    pub fn load(cert_file: &Path, key_file: &Path) -> Result<Self, BadIdentity> {
        let with_chain = file::read(cert_file).map_err(BadIdentity::Certificate)?;
        let apart = (key_file != cert_file).then(|| file::read(key_file));
        let apart = apart.transpose().map_err(BadIdentity::Key)?;
        let with_key = apart.as_deref().unwrap_or(&with_chain);

        let is_swapped =
            with_chain.iter().any(Item::is_key) && certificates(key_file, with_key).is_ok();
        let chain = certificates(cert_file, &with_chain).map_err(|problem| {
            BadIdentity::Certificate(match is_swapped {
                true => format!("{problem}: the certificate and the key are swapped"),
                false => problem,
            })
        })?;
        if apart.is_none() && !with_key.iter().any(Item::is_key) {
            return Err(BadIdentity::Key(format!(
                "{} holds no private key: give its key too, as `key_file` (--tls-key)",
                cert_file.display()
            )));
        }
        let key = signing_key(key_file, with_key).map_err(BadIdentity::Key)?;
        require_fit((cert_file, &chain), (key_file, &*key))?;
        let chain = chain.iter().map(|it| it.der.clone()).collect();
        Ok(Self {
            cert_file: cert_file.into(),
            key_file: key_file.into(),
            certified: CertifiedKey::new(chain, key).into(),
        })
    }

    pub fn is_rsa(&self) -> bool {
        self.certified.key.algorithm() == SignatureAlgorithm::RSA
    }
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

impl Authorities {
    pub fn load(file: &Path) -> Result<Self, String> {
        let items = file::read(file)?;
        let found = certificates(file, &items)?;
        let certificates: Arc<[_]> = found.iter().map(|it| it.der.clone()).collect();
        let is_unfit = |der: &CertificateDer| RootCertStore::empty().add(der.clone()).is_err();
        match certificates.iter().position(is_unfit) {
            Some(index) => Err(format!(
                "certificate {} in {} is malformed, so it cannot be an authority",
                index + 1,
                file.display()
            )),
            None => Ok(Self {
                file: file.into(),
                certificates,
            }),
        }
    }
}

/// At least one.
fn certificates<'a>(file: &Path, items: &'a [Item]) -> Result<Vec<&'a Certificate>, String> {
    let found: Vec<_> = items.iter().filter_map(Item::certificate).collect();
    match found.is_empty() {
        true => Err(lacks(file, "certificate", items)),
        false => Ok(found),
    }
}

fn signing_key(file: &Path, items: &[Item]) -> Result<Arc<dyn SigningKey>, String> {
    let name = file.display();
    let keys: Vec<_> = items.iter().filter(|it| it.is_key()).collect();
    match keys[..] {
        [] => Err(lacks(file, "private key", items)),
        [Item::Key(Ok(der))] => {
            any_supported_type(der).map_err(|_| format!("the private key in {name} is damaged"))
        }
        [Item::Key(Err(kind))] => Err(unsupported(file, kind)),
        [_] => Err(format!(
            "the key in {name} is encrypted, and freshet asks for no passphrase: \
             decrypt it with `openssl pkey -in FILE -out NEW.pem`"
        )),
        _ => Err(format!(
            "{name} holds {} private keys: keep one",
            keys.len()
        )),
    }
}

fn require_fit(
    (cert_file, chain): (&Path, &[&Certificate]),
    (key_file, key): (&Path, &dyn SigningKey),
) -> Result<(), BadIdentity> {
    let (cert_name, key_name) = (cert_file.display(), key_file.display());
    let public = key.public_key();
    let fits = |it: &&Certificate| public.as_deref() == Some(&it.public_key[..]);
    match (
        chain.iter().position(fits),
        key_type::check_public(&chain[0].public_key),
    ) {
        (Some(0), _) => Ok(()),
        // RFC 8446 4.4.2.
        (Some(index), _) => Err(BadIdentity::Certificate(format!(
            "the chain in {cert_name} is in the wrong order: the key fits its certificate {}, \
             which must come first, before those that signed it",
            index + 1
        ))),
        (None, Err(kind)) => Err(BadIdentity::Certificate(unsupported(cert_file, &kind))),
        (None, Ok(())) => Err(BadIdentity::Key(format!(
            "the key in {key_name} does not fit the certificate in {cert_name}: \
             give the key that the certificate was made for"
        ))),
    }
}

fn lacks(file: &Path, wanted: &str, items: &[Item]) -> String {
    // The last, because parameters come before their key.
    let instead = items.last().map_or("nothing", Item::describe);
    format!("{} holds no {wanted}, but {instead}", file.display())
}

fn unsupported(file: &Path, kind: &str) -> String {
    let (name, supported) = (file.display(), key_type::SUPPORTED);
    format!("{name} has {kind}, which is not supported: use {supported}")
}

#[cfg(test)]
mod tests;
