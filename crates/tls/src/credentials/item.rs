//! The things that a file of credentials may hold, told apart by their shape.

use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::der::{BIT_STRING, FIRST_OPTION, INTEGER, OCTET_STRING, OID, SEQUENCE, Value, tags};
use super::key_type;

pub enum Item {
    Certificate(Certificate),
    /// Or what kind of key it is, if it is one that cannot be used.
    Key(Result<PrivateKeyDer<'static>, String>),
    EncryptedKey,
    /// What it is, and what to do about that.
    Other(&'static str),
}

pub struct Certificate {
    pub der: CertificateDer<'static>,
    /// Its SubjectPublicKeyInfo.
    pub public_key: Vec<u8>,
}

pub const PUBLIC_KEY: Item = Item::Other("a public key");
pub const PKCS7: Item = Item::Other(
    "a PKCS#7 bundle: convert it with `openssl pkcs7 -print_certs -in FILE -out NEW.pem`, \
     with `-inform DER` if it is binary",
);
pub const PKCS12: Item =
    Item::Other("a PKCS#12 bundle: convert it with `openssl pkcs12 -nodes -in FILE -out NEW.pem`");

impl Item {
    /// `None` if it has no shape that is known.
    pub fn of(value: Value) -> Option<Self> {
        let fields = (value.tag == SEQUENCE).then(|| value.fields())?;
        let der = || value.whole.to_vec();
        Some(match tags(&fields)[..] {
            [SEQUENCE, SEQUENCE, BIT_STRING] => Self::signed(fields[0], der())?,
            // RFC 5958 2.
            [INTEGER, SEQUENCE, OCTET_STRING, ..] => Self::Key(
                key_type::check_pkcs8(fields[1], fields[2])
                    .map(|()| PrivateKeyDer::Pkcs8(der().into())),
            ),
            // RFC 5915 3.
            [INTEGER, OCTET_STRING, ..] => {
                Self::Key(key_type::check_sec1(&fields).map(|()| PrivateKeyDer::Sec1(der().into())))
            }
            // RFC 8017 A.1.2.
            [INTEGER, INTEGER, ..] if fields.len() >= 9 => Self::Key(
                key_type::check_modulus(fields[1]).map(|()| PrivateKeyDer::Pkcs1(der().into())),
            ),
            [INTEGER, INTEGER, ..] if fields.len() == 6 => Self::Key(Err(key_type::DSA.into())),
            // RFC 5958 3.
            [SEQUENCE, OCTET_STRING] => Self::EncryptedKey,
            [SEQUENCE, BIT_STRING] | [INTEGER, INTEGER] => PUBLIC_KEY,
            // RFC 7292 4.
            [INTEGER, SEQUENCE, ..] => PKCS12,
            // RFC 2315 7.
            [OID, FIRST_OPTION] => PKCS7,
            _ => return None,
        })
    }

    /// RFC 5280 4.1 and 5.1, and RFC 2986 4.1. rustls parses no certificate of version 1, but it can
    /// send one.
    fn signed(body: Value, der: Vec<u8>) -> Option<Self> {
        let fields = body.fields();
        let has_version = fields.first()?.tag == FIRST_OPTION;
        let fields = &fields[has_version.into()..];
        Some(match tags(fields)[..] {
            [
                INTEGER,
                SEQUENCE,
                SEQUENCE,
                SEQUENCE,
                SEQUENCE,
                SEQUENCE,
                ..,
            ] => Self::Certificate(Certificate {
                der: der.into(),
                public_key: fields[5].whole.into(),
            }),
            [INTEGER, SEQUENCE, SEQUENCE, FIRST_OPTION] => {
                Self::Other("a certificate request (CSR), which an authority has yet to sign")
            }
            // Its first time is a UTCTime or a GeneralizedTime.
            [INTEGER, SEQUENCE, SEQUENCE, 0x17 | 0x18, ..]
            | [SEQUENCE, SEQUENCE, 0x17 | 0x18, ..] => Self::Other("a revocation list"),
            _ => return None,
        })
    }

    pub fn certificate(&self) -> Option<&Certificate> {
        match self {
            Self::Certificate(it) => Some(it),
            _ => None,
        }
    }

    pub fn is_key(&self) -> bool {
        matches!(self, Self::Key(_) | Self::EncryptedKey)
    }

    pub fn describe(&self) -> &'static str {
        match self {
            Self::Certificate(_) => "a certificate",
            Self::Key(_) | Self::EncryptedKey => "a private key",
            Self::Other(words) => words,
        }
    }
}
