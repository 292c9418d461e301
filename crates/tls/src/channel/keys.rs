//! The keys and nonces of one direction of a channel.

use aws_lc_rs::aead::{self, LessSafeKey, NONCE_LEN, UnboundKey};
use freshet_base::machine;
use rustls::crypto::cipher::{Iv, Nonce};
use rustls::crypto::tls13::OkmBlock;
use rustls::{ConnectionTrafficSecrets, Error};

use crate::algorithms::Cipher;
use crate::handshake::Tickets;

/// The cache lines of an expanded key.
const KEY_LINES: usize = 10;

/// A traffic secret of TLS 1.3, which is as long as its suite's hash.
#[derive(Clone, Copy)]
pub(crate) struct Secret([u8; 48]);

impl Secret {
    pub fn new(bytes: &[u8]) -> Self {
        let mut secret = Self::default();
        secret.0[..bytes.len()].copy_from_slice(bytes);
        secret
    }
}

impl Default for Secret {
    fn default() -> Self {
        Self([0; _])
    }
}

#[derive(Default)]
#[repr(C, packed(4))]
pub(super) struct Nonces {
    /// Of the next record. It only rises, until the key is replaced.
    pub sequence: u64,
    iv: [u8; NONCE_LEN],
}

impl Nonces {
    /// The next record's sequence number and nonce, which it never gives again.
    #[inline]
    pub fn next(&mut self) -> (u64, [u8; NONCE_LEN]) {
        let sequence = self.sequence;
        self.sequence += 1;
        (sequence, Nonce::new(&Iv::new(self.iv), sequence).0)
    }
}

pub(super) struct RawKey {
    key: [u8; 32],
    secret: Secret,
}

impl RawKey {
    pub fn new(
        (sequence, keys): (u64, ConnectionTrafficSecrets),
        secret: Secret,
    ) -> Result<(Self, Nonces), Error> {
        use ConnectionTrafficSecrets::{Aes128Gcm, Aes256Gcm, Chacha20Poly1305};
        let (Aes128Gcm { key, iv } | Aes256Gcm { key, iv } | Chacha20Poly1305 { key, iv }) = keys
        else {
            return Err(Error::HandshakeNotComplete);
        };
        let (mut raw, mut nonces) = (
            Self {
                key: [0; _],
                secret,
            },
            Nonces {
                sequence,
                iv: [0; _],
            },
        );
        raw.key[..key.as_ref().len()].copy_from_slice(key.as_ref());
        nonces.iv.copy_from_slice(iv.as_ref());
        Ok((raw, nonces))
    }

    #[inline]
    pub fn expanded<'a>(
        &self,
        cipher: Cipher,
        cached: &'a mut Option<Expanded>,
    ) -> &'a LessSafeKey {
        &cached.get_or_insert_with(|| self.expand(cipher)).key
    }

    #[cold]
    fn expand(&self, cipher: Cipher) -> Expanded {
        let algorithm = match cipher {
            Cipher::Aes128 | Cipher::EcdsaAes128 | Cipher::RsaAes128 => &aead::AES_128_GCM,
            Cipher::Aes256 | Cipher::EcdsaAes256 | Cipher::RsaAes256 => &aead::AES_256_GCM,
            _ => &aead::CHACHA20_POLY1305,
        };
        let key = UnboundKey::new(algorithm, &self.key[..algorithm.key_len()]);
        let key = LessSafeKey::new(key.expect("a key is as long as its algorithm's"));
        let is_on_heap =
            |&word: &usize| word >> 16 != 0 && word != std::ptr::from_ref(algorithm).addr();
        let address = machine::words_of(&key).find(is_on_heap).unwrap_or(0);
        Expanded { key, address }
    }

    /// Becomes the next key, and returns the nonces for that (RFC 8446 7.2 and 7.3).
    pub fn update(&mut self, cipher: Cipher, cached: &mut Option<Expanded>) -> Nonces {
        let suite = (cipher.suite().tls13()).expect("only TLS 1.3 updates its keys");
        let len = suite.common.hash_provider.output_len();
        // HKDF-Expand-Label, with no context (RFC 8446 7.1).
        let derive = |secret: &[u8], label: &[u8], out: &mut [u8]| {
            let lengths = [0, out.len() as u8, 6 + label.len() as u8];
            (suite.hkdf_provider.expander_for_okm(&OkmBlock::new(secret)))
                .expand_slice(&[&lengths, b"tls13 ", label, &[0]], out)
                .expect("no more than one block is asked for");
        };
        let (old, mut nonces) = (self.secret, Nonces::default());
        let secret = &mut self.secret.0[..len];
        derive(&old.0[..len], b"traffic upd", secret);
        derive(secret, b"key", &mut self.key[..suite.aead_alg.key_len()]);
        derive(secret, b"iv", &mut nonces.iv);
        *cached = None;
        nonces
    }
}

pub(super) struct Expanded {
    key: LessSafeKey,
    /// Where aws-lc-rs seems to keep it. This is only ever prefetched, so a wrong guess costs only time.
    address: usize,
}

/// What a channel works faster or better with, and may lose between any two records. It is for that
/// channel alone.
#[derive(Default)]
pub struct Cached {
    pub(super) sealing: Option<Expanded>,
    pub(super) opening: Option<Expanded>,
    pub(super) tickets: Option<Box<Tickets>>,
}

impl Cached {
    pub(crate) fn with(tickets: Option<Box<Tickets>>) -> Self {
        Self {
            tickets,
            ..Self::default()
        }
    }

    /// Starts loading its keys.
    #[inline]
    pub fn prefetch(&self) {
        for key in [&self.opening, &self.sealing].into_iter().flatten() {
            (0..KEY_LINES)
                .for_each(|line| machine::prefetch_address(key.address.wrapping_add(64 * line)));
        }
    }
}
