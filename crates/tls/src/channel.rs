//! Seals and opens a connection's records once its handshake is over (RFC 8446 5.2, RFC 5246 6.2.3.3,
//! RFC 5288 and RFC 7905). It keeps only raw keys, and is lent the expanded ones.

mod control;

use aws_lc_rs::aead::{self, Aad, LessSafeKey, Nonce, UnboundKey};
use rustls::crypto::cipher::{self, Iv, NONCE_LEN};
use rustls::{ConnectionTrafficSecrets, Error, ExtractedSecrets};

pub use self::control::Control;
use self::control::Message;
use super::algorithms::{Cipher, Version};
use super::fault::{Alert, CHANGED, Fault, OVERSIZED};
use super::handshake::Tickets;
use super::record::{self, DATA, Front, HEADER, LONGEST_PLAINTEXT};

const TAG: usize = 16;
/// The part of a nonce that AES-GCM sends in TLS 1.2.
const EXPLICIT_NONCE: usize = 8;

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

struct Direction {
    /// Of the next record. It only rises, until the key is replaced.
    sequence: u64,
    key: [u8; 32],
    iv: [u8; NONCE_LEN],
    secret: Secret,
}

impl Direction {
    fn new(
        (sequence, keys): (u64, ConnectionTrafficSecrets),
        secret: Secret,
    ) -> Result<Self, Error> {
        use ConnectionTrafficSecrets::{Aes128Gcm, Aes256Gcm, Chacha20Poly1305};
        let (Aes128Gcm { key, iv } | Aes256Gcm { key, iv } | Chacha20Poly1305 { key, iv }) = keys
        else {
            return Err(Error::HandshakeNotComplete);
        };
        let key = key.as_ref();
        let mut direction = Self {
            sequence,
            key: [0; _],
            iv: [0; _],
            secret,
        };
        direction.key[..key.len()].copy_from_slice(key);
        direction.iv.copy_from_slice(iv.as_ref());
        Ok(direction)
    }

    /// The next record's sequence number and nonce, which it never gives again.
    #[inline]
    fn next(&mut self) -> (u64, [u8; NONCE_LEN]) {
        let sequence = self.sequence;
        self.sequence += 1;
        (sequence, cipher::Nonce::new(&Iv::new(self.iv), sequence).0)
    }

    #[cold]
    fn expand(&self, cipher: Cipher) -> LessSafeKey {
        let algorithm = algorithm_of(cipher);
        let key = UnboundKey::new(algorithm, &self.key[..algorithm.key_len()]);
        LessSafeKey::new(key.expect("a key is as long as its algorithm's"))
    }
}

#[inline]
fn algorithm_of(cipher: Cipher) -> &'static aead::Algorithm {
    match cipher {
        Cipher::Aes128 | Cipher::EcdsaAes128 | Cipher::RsaAes128 => &aead::AES_128_GCM,
        Cipher::Aes256 | Cipher::EcdsaAes256 | Cipher::RsaAes256 => &aead::AES_256_GCM,
        _ => &aead::CHACHA20_POLY1305,
    }
}

/// What a channel works faster or better with, and may lose between any two records. It is for that
/// channel alone.
#[derive(Default)]
pub struct Cached {
    sealing: Option<LessSafeKey>,
    opening: Option<LessSafeKey>,
    tickets: Option<Box<Tickets>>,
}

impl Cached {
    pub(crate) fn with(tickets: Option<Box<Tickets>>) -> Self {
        Self {
            tickets,
            ..Self::default()
        }
    }
}

/// What a record held.
#[derive(Debug, PartialEq, Eq)]
pub enum Content<'a> {
    /// It is empty if the record was for TLS itself.
    Data(&'a [u8]),
    /// `close_notify`: no more will come.
    End,
}

pub struct Channel {
    cipher: Cipher,
    is_client: bool,
    sending: Direction,
    receiving: Direction,
    /// A message of the handshake protocol that is arriving.
    message: Message,
    owed: Option<Control>,
}

impl Channel {
    /// `secrets` are for sending, and then for receiving.
    pub(crate) fn new(
        cipher: Cipher,
        is_client: bool,
        keys: ExtractedSecrets,
        secrets: [Secret; 2],
    ) -> Result<Self, Error> {
        Ok(Self {
            cipher,
            is_client,
            sending: Direction::new(keys.tx, secrets[0])?,
            receiving: Direction::new(keys.rx, secrets[1])?,
            message: Message::default(),
            owed: None,
        })
    }

    #[inline]
    fn is_tls13(&self) -> bool {
        self.cipher.version() == Version::Tls13
    }

    /// The bytes of a record before its content.
    #[inline]
    fn prefix(&self) -> usize {
        use Cipher::{EcdsaAes128, EcdsaAes256, RsaAes128, RsaAes256};
        match self.cipher {
            EcdsaAes128 | EcdsaAes256 | RsaAes128 | RsaAes256 => HEADER + EXPLICIT_NONCE,
            _ => HEADER,
        }
    }

    /// By how much a record is longer than its content.
    #[inline]
    pub fn overhead(&self) -> usize {
        self.prefix() + usize::from(self.is_tls13()) + TAG
    }

    /// Makes all of `record` one of data, which `fill` writes. Whatever it [owes](Channel::owed) goes first.
    #[inline]
    pub fn seal(&mut self, cached: &mut Cached, record: &mut [u8], fill: impl FnOnce(&mut [u8])) {
        self.seal_as(cached, DATA, record, fill);
    }

    #[inline]
    pub(crate) fn seal_as(
        &mut self,
        cached: &mut Cached,
        kind: u8,
        record: &mut [u8],
        fill: impl FnOnce(&mut [u8]),
    ) {
        let len = record.len() - self.overhead();
        fill(&mut record[self.prefix()..][..len]);
        self.protect(cached, kind, record);
    }

    /// Its content is in place.
    fn protect(&mut self, cached: &mut Cached, kind: u8, record: &mut [u8]) {
        let (is_tls13, prefix) = (self.is_tls13(), self.prefix());
        let header = record::header(if is_tls13 { DATA } else { kind }, record.len() - HEADER);
        let (sequence, nonce) = self.sending.next();
        let (front, rest) = record.split_at_mut(prefix);
        let (body, tag) = rest.split_at_mut(rest.len() - TAG);
        front[..HEADER].copy_from_slice(&header);
        if prefix > HEADER {
            front[HEADER..].copy_from_slice(&nonce[NONCE_LEN - EXPLICIT_NONCE..]);
        }
        let older = older_aad(sequence, &header, body.len());
        if let (true, Some(last)) = (is_tls13, body.last_mut()) {
            *last = kind;
        }
        let key = (cached.sealing).get_or_insert_with(|| self.sending.expand(self.cipher));
        let aad = Aad::from(if is_tls13 { &header[..] } else { &older });
        key.seal_in_place_scatter(Nonce::assume_unique_for_key(nonce), aad, body, &[], tag)
            .expect("a record is within its algorithm's limits");
    }

    /// Authenticates and decrypts one whole record, or refuses what is [invalid](Front::Invalid). After
    /// a fault it [owes](Channel::owed) any alert, and is given no more.
    #[inline]
    pub fn open<'a>(
        &mut self,
        cached: &mut Cached,
        record: &'a mut [u8],
    ) -> Result<Content<'a>, Box<Fault>> {
        let content = self
            .unprotect(cached, record)
            .and_then(|(kind, content)| match kind {
                DATA if !self.message.has_begun() => Ok(Content::Data(content)),
                _ => self.read_control(cached, kind, content),
            });
        content.inspect_err(|fault| self.owed = fault.sent.map(Control::Fatal))
    }

    fn unprotect<'a>(
        &mut self,
        cached: &mut Cached,
        record: &'a mut [u8],
    ) -> Result<(u8, &'a [u8]), Box<Fault>> {
        let (is_tls13, prefix) = (self.is_tls13(), self.prefix());
        if !matches!(Front::of(record), Front::Whole(_)) || (is_tls13 && record[0] != DATA) {
            return Err(refusal_of(record));
        }
        let changed = || Fault::new(Some(Alert::BAD_RECORD_MAC), CHANGED);
        let len = (record.len().checked_sub(prefix + TAG)).ok_or_else(changed)?;
        let (front, body) = record.split_at_mut(prefix);
        let (sequence, mut nonce) = self.receiving.next();
        if prefix > HEADER {
            nonce[NONCE_LEN - EXPLICIT_NONCE..].copy_from_slice(&front[HEADER..]);
        }
        let older = older_aad(sequence, front, len);
        let key = (cached.opening).get_or_insert_with(|| self.receiving.expand(self.cipher));
        let aad = Aad::from(if is_tls13 { &*front } else { &older });
        let opened = key.open_in_place(Nonce::assume_unique_for_key(nonce), aad, body);
        let content = &*opened.map_err(|_| changed())?;
        if len > LONGEST_PLAINTEXT + usize::from(is_tls13) {
            return Err(Fault::new(Some(Alert::RECORD_OVERFLOW), OVERSIZED));
        }
        if !is_tls13 {
            return Ok((front[0], content));
        }
        // RFC 8446 5.4: the true type is the last byte before any padding.
        let end = content.iter().rposition(|it| *it != 0);
        end.map(|end| (content[end], &content[..end]))
            .ok_or_else(|| control::unexpected("a record with no type"))
    }
}

/// The additional data of TLS 1.2.
#[inline]
fn older_aad(sequence: u64, header: &[u8], len: usize) -> [u8; 13] {
    let mut aad = [0; 13];
    aad[..8].copy_from_slice(&sequence.to_be_bytes());
    aad[8..11].copy_from_slice(&header[..3]);
    aad[11..].copy_from_slice(&(len as u16).to_be_bytes());
    aad
}

#[cold]
fn refusal_of(record: &[u8]) -> Box<Fault> {
    match *record {
        [DATA, 3, ..] => Fault::new(Some(Alert::RECORD_OVERFLOW), OVERSIZED),
        _ => control::unexpected("bytes that are no protected record"),
    }
}
