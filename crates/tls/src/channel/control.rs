//! The records that TLS sends for itself after the handshake: alerts, tickets and new keys.

use super::{Cached, Channel, Content};

use crate::fault::{Alert, Fault};
use crate::record::{ALERT, HANDSHAKE};

// The types of handshake message.
const HELLO_REQUEST: u8 = 0;
const CLIENT_HELLO: u8 = 1;
const NEW_SESSION_TICKET: u8 = 4;
const KEY_UPDATE: u8 = 24;

/// The bytes of a handshake message's type and length.
const HEAD: u8 = 4;
/// No ticket's fields come to more (RFC 8446 4.6.1).
const LONGEST_MESSAGE: u32 = 1 << 18;
const WARNING: u8 = 1;
const FATAL: u8 = 2;

/// A record that is to be sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Control {
    KeyUpdate,
    NoRenegotiation,
    CloseNotify,
    Fatal(Alert),
}

/// How much of a handshake message has arrived. It may span records (RFC 8446 5.1).
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Message {
    kind: u8,
    /// Of its type and length.
    head: u8,
    left: u32,
}

impl Message {
    #[inline]
    pub fn has_begun(&self) -> bool {
        self.head > 0
    }
}

impl Channel {
    /// What it must send before any more data, where a key is to seal `most` records.
    #[inline]
    pub fn owed(&self, most: u32) -> Option<Control> {
        let is_spent = self.sending.sequence >= most.into() && self.is_tls13();
        self.owed.or(is_spent.then_some(Control::KeyUpdate))
    }

    /// The length of its record.
    pub fn len_of(&self, control: Control) -> usize {
        self.overhead() + if control == Control::KeyUpdate { 5 } else { 2 }
    }

    /// `record` has [its length](Channel::len_of).
    pub fn seal_control(&mut self, cached: &mut Cached, control: Control, record: &mut [u8]) {
        let alert = |level, alert: Alert| (ALERT, [level, alert.0, 0, 0, 0, 0]);
        let (kind, mut content) = match control {
            Control::KeyUpdate => (HANDSHAKE, [KEY_UPDATE, 0, 0, 1, 0, 0]),
            Control::NoRenegotiation => alert(WARNING, Alert::NO_RENEGOTIATION),
            Control::CloseNotify => alert(WARNING, Alert::CLOSE_NOTIFY),
            Control::Fatal(it) => alert(FATAL, it),
        };
        self.seal_as(cached, kind, &mut content, record);
        self.owed.take_if(|owed| *owed == control);
        if control == Control::KeyUpdate {
            self.sending = self.sending_key.update(self.cipher, &mut cached.sealing);
        }
    }

    #[inline(never)]
    pub(super) fn read_control(
        &mut self,
        cached: &mut Cached,
        kind: u8,
        mut content: &[u8],
    ) -> Result<Content<'static>, Box<Fault>> {
        match (kind, content) {
            (HANDSHAKE, [_, ..]) => {
                while !content.is_empty() {
                    content = self.read_message(cached, content)?;
                }
            }
            _ if self.message.has_begun() => {
                return Err(unexpected("a record in the middle of a handshake message"));
            }
            (ALERT, &[level, description]) => match Alert(description) {
                Alert::CLOSE_NOTIFY => return Ok(Content::End),
                // RFC 8446 section 6: any other is fatal, whatever its level.
                Alert::USER_CANCELED if level == WARNING => {}
                _ if level == WARNING && !self.is_tls13() => {}
                alert => return Err(Fault::received(alert)),
            },
            (ALERT, _) => return Err(malformed("alert")),
            _ => return Err(unexpected("a record of a type that has no place here")),
        }
        Ok(Content::Data(&[]))
    }

    /// Takes the next part of a handshake message, and returns what follows it.
    fn read_message<'a>(
        &mut self,
        cached: &mut Cached,
        mut bytes: &'a [u8],
    ) -> Result<&'a [u8], Box<Fault>> {
        let message = &mut self.message;
        while message.head < HEAD {
            let Some(&byte) = bytes.split_off_first() else {
                return Ok(bytes);
            };
            match message.head {
                0 => message.kind = byte,
                _ => message.left = message.left << 8 | u32::from(byte),
            }
            message.head += 1;
        }
        let Message { kind, left, .. } = *message;
        let (part, rest) = bytes.split_at(bytes.len().min(left as usize));
        message.left -= part.len() as u32;
        let is_last = message.left == 0;
        if is_last {
            *message = Message::default();
        }
        match (kind, self.is_tls13(), self.is_client) {
            (KEY_UPDATE, true, _) if left != 1 => return Err(malformed("KeyUpdate")),
            (KEY_UPDATE, true, _) if is_last => self.take_key_update(cached, part[0], rest)?,
            (KEY_UPDATE, true, _) => {}
            (NEW_SESSION_TICKET, true, true) => {
                let mut tickets = cached.tickets.iter_mut();
                if left > LONGEST_MESSAGE || !tickets.all(|it| it.read(part, is_last)) {
                    return Err(malformed("ticket"));
                }
            }
            // RFC 5246 7.2.2
            (HELLO_REQUEST, false, true) | (CLIENT_HELLO, false, false) => {
                self.owed = self.owed.or(is_last.then_some(Control::NoRenegotiation));
            }
            _ => return Err(unexpected("a handshake message after the handshake")),
        }
        Ok(rest)
    }

    /// RFC 8446 4.6.3. `rest` is what follows in its record.
    fn take_key_update(
        &mut self,
        cached: &mut Cached,
        request: u8,
        rest: &[u8],
    ) -> Result<(), Box<Fault>> {
        match request {
            _ if !rest.is_empty() => return Err(unexpected("more after a KeyUpdate")),
            0 => {}
            1 => self.owed = Some(Control::KeyUpdate),
            _ => {
                let cause = "the peer sent a KeyUpdate with an unknown request";
                return Err(Fault::new(Some(Alert::ILLEGAL_PARAMETER), cause));
            }
        }
        self.receiving = self.receiving_key.update(self.cipher, &mut cached.opening);
        Ok(())
    }
}

#[cold]
pub(super) fn unexpected(what: &str) -> Box<Fault> {
    Fault::new(
        Some(Alert::UNEXPECTED_MESSAGE),
        format!("the peer sent {what}"),
    )
}

#[cold]
fn malformed(what: &str) -> Box<Fault> {
    Fault::new(
        Some(Alert::DECODE_ERROR),
        format!("the peer sent a malformed {what}"),
    )
}
