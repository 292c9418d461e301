//! The versions, cipher suites, groups and kinds of key that there are, with their names.

use rustls::crypto::SupportedKxGroup;
use rustls::crypto::aws_lc_rs::{cipher_suite, kx_group};
use rustls::{NamedGroup, SupportedCipherSuite, SupportedProtocolVersion};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Version {
    Tls13,
    Tls12,
}

impl Version {
    pub const ALL: [Self; 2] = [Self::Tls13, Self::Tls12];

    pub fn name(self) -> &'static str {
        match self {
            Self::Tls13 => "1.3",
            Self::Tls12 => "1.2",
        }
    }

    pub(crate) fn supported(self) -> &'static SupportedProtocolVersion {
        match self {
            Self::Tls13 => &rustls::version::TLS13,
            Self::Tls12 => &rustls::version::TLS12,
        }
    }
}

macro_rules! ciphers {
    ($($variant:ident = $suite:ident, $name:literal, $openssl:literal;)*) => {
        /// A cipher suite.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum Cipher {
            $($variant,)*
        }

        impl Cipher {
            /// In the order of preference that is the default.
            pub const ALL: [Self; 9] = [$(Self::$variant,)*];

            /// IANA's.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            /// As OpenSSL and RFC 9411 4.3.1.4 have it.
            pub fn openssl_name(self) -> &'static str {
                match self {
                    $(Self::$variant => $openssl,)*
                }
            }

            pub(crate) fn suite(self) -> SupportedCipherSuite {
                match self {
                    $(Self::$variant => cipher_suite::$suite,)*
                }
            }
        }
    };
}

ciphers! {
    Aes128 = TLS13_AES_128_GCM_SHA256, "TLS_AES_128_GCM_SHA256", "TLS_AES_128_GCM_SHA256";
    Aes256 = TLS13_AES_256_GCM_SHA384, "TLS_AES_256_GCM_SHA384", "TLS_AES_256_GCM_SHA384";
    ChaCha20 = TLS13_CHACHA20_POLY1305_SHA256,
        "TLS_CHACHA20_POLY1305_SHA256", "TLS_CHACHA20_POLY1305_SHA256";
    EcdsaAes128 = TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256,
        "TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256", "ECDHE-ECDSA-AES128-GCM-SHA256";
    RsaAes128 = TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,
        "TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256", "ECDHE-RSA-AES128-GCM-SHA256";
    EcdsaAes256 = TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384,
        "TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384", "ECDHE-ECDSA-AES256-GCM-SHA384";
    RsaAes256 = TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384,
        "TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384", "ECDHE-RSA-AES256-GCM-SHA384";
    EcdsaChaCha20 = TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256,
        "TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256", "ECDHE-ECDSA-CHACHA20-POLY1305";
    RsaChaCha20 = TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256,
        "TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256", "ECDHE-RSA-CHACHA20-POLY1305";
}

impl Cipher {
    #[inline]
    pub fn version(self) -> Version {
        match self {
            Self::Aes128 | Self::Aes256 | Self::ChaCha20 => Version::Tls13,
            _ => Version::Tls12,
        }
    }

    /// Whether a server can use it with an RSA key, or else with one that is ECDSA or Ed25519.
    pub fn suits(self, is_rsa: bool) -> bool {
        self.version() == Version::Tls13
            || is_rsa == matches!(self, Self::RsaAes128 | Self::RsaAes256 | Self::RsaChaCha20)
    }

    pub(crate) fn of(suite: SupportedCipherSuite) -> Option<Self> {
        Self::ALL.into_iter().find(|it| it.suite() == suite)
    }
}

/// For the key exchange.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Group {
    X25519,
    P256,
    P384,
    /// TLS 1.3 alone has it.
    X25519MlKem768,
}

impl Group {
    /// In the order of preference that is the default. A client sends a key share for its first.
    pub const ALL: [Self; 4] = [Self::X25519, Self::P256, Self::P384, Self::X25519MlKem768];

    pub fn name(self) -> &'static str {
        match self {
            Self::X25519 => "X25519",
            Self::P256 => "P-256",
            Self::P384 => "P-384",
            Self::X25519MlKem768 => "X25519MLKEM768",
        }
    }

    pub(crate) fn supported(self) -> &'static dyn SupportedKxGroup {
        match self {
            Self::X25519 => kx_group::X25519,
            Self::P256 => kx_group::SECP256R1,
            Self::P384 => kx_group::SECP384R1,
            Self::X25519MlKem768 => kx_group::X25519MLKEM768,
        }
    }

    pub(crate) fn of(name: NamedGroup) -> Option<Self> {
        (Self::ALL.into_iter()).find(|it| it.supported().name() == name)
    }
}

/// Of the certificate that a server makes for itself.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum KeyKind {
    #[default]
    P256,
    P384,
    Rsa2048,
    Rsa4096,
    Ed25519,
}

impl KeyKind {
    pub const ALL: [Self; 5] = [
        Self::P256,
        Self::P384,
        Self::Rsa2048,
        Self::Rsa4096,
        Self::Ed25519,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::P256 => "p256",
            Self::P384 => "p384",
            Self::Rsa2048 => "rsa2048",
            Self::Rsa4096 => "rsa4096",
            Self::Ed25519 => "ed25519",
        }
    }

    pub fn is_rsa(self) -> bool {
        matches!(self, Self::Rsa2048 | Self::Rsa4096)
    }
}
