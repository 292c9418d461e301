//! Seals and opens a connection's records once its handshake is over (RFC 8446 5.2, RFC 5246 6.2.3.3,
//! RFC 5288 and RFC 7905). It keeps only raw keys, and is lent the expanded ones.

mod control;
mod keys;

use aws_lc_rs::aead::{Aad, NONCE_LEN, Nonce};
use rustls::{Error, ExtractedSecrets};

pub use self::control::Control;
use self::control::Message;
pub use self::keys::Cached;
pub(crate) use self::keys::Secret;
use self::keys::{Nonces, RawKey};
use super::algorithms::{Cipher, Version};
use super::fault::{Alert, CHANGED, Fault, OVERSIZED};

use super::record::{self, DATA, Front, HEADER, LONGEST_PLAINTEXT};

const TAG: usize = 16;
/// The part of a nonce that AES-GCM sends in TLS 1.2.
const EXPLICIT_NONCE: usize = 8;

/// What a record held.
#[derive(Debug, PartialEq, Eq)]
pub enum Content<'a> {
    /// It is empty if the record was for TLS itself.
    Data(&'a [u8]),
    /// `close_notify`: no more will come.
    End,
}

/// What every record needs comes first, in one cache line.
#[repr(C)]
pub struct Channel {
    sending: Nonces,
    receiving: Nonces,
    /// A message of the handshake protocol that is arriving.
    message: Message,
    owed: Option<Control>,
    cipher: Cipher,
    is_client: bool,
    sending_key: RawKey,
    receiving_key: RawKey,
}

impl Channel {
    /// `secrets` are for sending, and then for receiving.
    pub(crate) fn new(
        cipher: Cipher,
        is_client: bool,
        keys: ExtractedSecrets,
        secrets: [Secret; 2],
    ) -> Result<Self, Error> {
        let (sending_key, sending) = RawKey::new(keys.tx, secrets[0])?;
        let (receiving_key, receiving) = RawKey::new(keys.rx, secrets[1])?;
        Ok(Self {
            sending,
            receiving,
            message: Message::default(),
            owed: None,
            cipher,
            is_client,
            sending_key,
            receiving_key,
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

    /// Makes all of `record` one of data. That is at the start of `plaintext`, and the byte after it is borrowed.
    /// Whatever it [owes](Channel::owed) goes first.
    #[inline]
    pub fn seal(&mut self, cached: &mut Cached, plaintext: &mut [u8], record: &mut [u8]) {
        self.seal_as(cached, DATA, plaintext, record);
    }

    /// The same for a record of any type.
    pub fn seal_as(
        &mut self,
        cached: &mut Cached,
        kind: u8,
        content: &mut [u8],
        record: &mut [u8],
    ) {
        let (is_tls13, prefix) = (self.is_tls13(), self.prefix());
        let header = record::header(if is_tls13 { DATA } else { kind }, record.len() - HEADER);
        let end = record.len() - self.overhead();
        let borrowed = std::mem::replace(&mut content[end], kind);
        let (sequence, nonce) = self.sending.next();
        let (front, rest) = record.split_at_mut(prefix);
        let (body, tag) = rest.split_at_mut(rest.len() - TAG);
        front[..HEADER].copy_from_slice(&header);
        if prefix > HEADER {
            front[HEADER..].copy_from_slice(&nonce[NONCE_LEN - EXPLICIT_NONCE..]);
        }
        let older = older_aad(sequence, &header, body.len());
        let key = self.sending_key.expanded(self.cipher, &mut cached.sealing);
        let aad = Aad::from(if is_tls13 { &header[..] } else { &older });
        let nonce = Nonce::assume_unique_for_key(nonce);
        key.seal_out_of_place_scatter(nonce, aad, &content[..body.len()], body, &[], tag)
            .expect("a record is within its algorithm's limits");
        content[end] = borrowed;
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
        let is_whole = matches!(Front::of(record), Front::Whole(len) if len == record.len());
        if !is_whole || (is_tls13 && record[0] != DATA) {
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
        let key = self
            .receiving_key
            .expanded(self.cipher, &mut cached.opening);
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
