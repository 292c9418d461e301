//! Gathers a connection's records, and gives its application what they hold.

use freshet_base::stats::Failure;
use freshet_tls::record::{Front, HEADER};
use freshet_tls::{Content, Fault};

use super::buffers::{Buffer, Buffers};
use super::{Attached, Layers, Phase, Tls};
use crate::application::{Application, LONGEST_PIECE};

/// The start of a record, or records that wait for a handshake's turn. Without any it has no buffer.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Inbox {
    buffer: Buffer,
    len: u16,
}

impl Inbox {
    #[inline]
    pub fn is_empty(self) -> bool {
        self.len == 0
    }

    /// Whether any record fits in it.
    #[inline]
    pub fn is_roomy(self) -> bool {
        !self.is_empty() && self.buffer.size() == Buffer::LARGE
    }

    #[inline]
    pub fn bytes(self, buffers: &Buffers) -> &[u8] {
        match self.is_empty() {
            true => &[],
            false => &buffers[self.buffer][..self.len.into()],
        }
    }

    /// Takes the start of `bytes`, and returns the rest. It takes at most one large buffer.
    #[inline]
    fn append<'a>(&mut self, bytes: &'a [u8], buffers: &mut Buffers) -> Option<&'a [u8]> {
        let len = usize::from(self.len);
        if self.is_empty() {
            self.buffer = buffers.lend(bytes.len())?;
        } else if len + bytes.len() > self.buffer.size() && !self.is_roomy() {
            self.buffer = buffers.enlarge(self.buffer, len)?;
        }
        let room = &mut buffers[self.buffer][len..];
        let (taken, rest) = bytes.split_at(bytes.len().min(room.len()));
        room[..taken.len()].copy_from_slice(taken);
        self.len += taken.len() as u16;
        Some(rest)
    }

    /// Drops its first `len` bytes.
    #[inline]
    fn remove(&mut self, len: usize, buffers: &mut Buffers) {
        if len == usize::from(self.len) {
            return self.release(buffers);
        }
        buffers[self.buffer].copy_within(len..self.len.into(), 0);
        self.len -= len as u16;
    }

    #[inline]
    pub fn release(&mut self, buffers: &mut Buffers) {
        if std::mem::take(&mut self.len) > 0 {
            buffers.take_back(self.buffer);
        }
    }
}

impl Layers {
    /// Stands for [`Tls::on_data`] of bytes that only go on with a long record, as most do. Returns
    /// whether these were such.
    #[inline]
    pub fn gather(&mut self, flow: u32, bytes: &[u8]) -> bool {
        let layer = &mut self.layers[flow as usize];
        if layer.phase != Phase::Open || !layer.inbox.is_roomy() {
            return false;
        }
        let (buffer, len) = (
            &mut self.inboxes[layer.inbox.buffer],
            usize::from(layer.inbox.len),
        );
        let end = len + bytes.len();
        let goes_on = len >= HEADER && buffer.get(..end).map(Front::of) == Some(Front::Partial);
        if goes_on {
            buffer[len..end].copy_from_slice(bytes);
            layer.inbox.len = end as u16;
        }
        goes_on
    }
}

impl Tls<'_> {
    /// As [`Application::on_data`], for a segment that was [admitted](super::Layers::admits).
    #[inline]
    pub fn on_data(&mut self, mut bytes: &[u8]) -> Result<(), Failure> {
        while !bytes.is_empty() {
            match self.it.layer.phase {
                // The peer has had the alert, and takes no notice.
                Phase::Failed(failure) if self.it.has_sent_all() => return Err(failure),
                _ if !self.it.is_reading() => return Ok(()),
                _ => {}
            }
            bytes = (self.it.layer.inbox.append(bytes, self.inboxes)).ok_or(Failure::NoBuffer)?;
            match self.it.layer.phase {
                Phase::Open if self.has_record() => self.read_records()?,
                Phase::Open => {}
                _ if bytes.is_empty() => self.note_arrival(),
                _ => self.make_room()?,
            }
        }
        Ok(())
    }

    /// Whether there is a whole record to read, or else what can be none.
    #[inline]
    pub(super) fn has_record(&self) -> bool {
        Front::of(self.it.layer.inbox.bytes(self.inboxes)) != Front::Partial
    }

    /// Reads all that are whole.
    #[inline(never)]
    pub(super) fn read_records(&mut self) -> Result<(), Failure> {
        let (inbox, mut done) = (self.it.layer.inbox, 0);
        if inbox.is_empty() || self.it.layer.phase == Phase::New {
            return Ok(());
        }
        let bytes = &mut self.inboxes[inbox.buffer][..inbox.len.into()];
        let mut read = Ok(());
        while read.is_ok() && self.it.is_reading() {
            let rest = &mut bytes[done..];
            let len = match Front::of(rest) {
                Front::Whole(len) => len,
                Front::Invalid => rest.len(),
                Front::Partial => break,
            };
            let is_followed = len < rest.len();
            read = match self.it.layer.phase {
                Phase::Open => self.it.read_record(&mut rest[..len]),
                _ => self.it.read_handshake(&rest[..len], is_followed),
            };
            done += len;
        }
        match self.it.is_reading() {
            true => self.it.layer.inbox.remove(done, self.inboxes),
            false => self.it.layer.inbox.release(self.inboxes),
        }
        read
    }

    /// TCP's stream has ended. Many peers send no `close_notify`, so that is a close like any other,
    /// unless it cuts a record short or nothing else shows that a message is whole (RFC 9112 9.8).
    pub(super) fn note_fin(&mut self) -> Result<(), Failure> {
        let (layer, session) = (&mut *self.it.layer, &self.it.session);
        if !layer.plaintext.is_closed_there()
            && (!layer.inbox.is_empty() || session.reads_to_close())
        {
            return Err(Failure::ClosedEarly);
        }
        layer.plaintext.close_there();
        Ok(())
    }
}

impl Attached<'_> {
    /// RFC 8446 6.1: what follows `close_notify` is ignored.
    #[inline]
    fn is_reading(&self) -> bool {
        matches!(
            self.layer.phase,
            Phase::New | Phase::Handshaking | Phase::Open
        ) && !self.layer.plaintext.is_closed_there()
    }

    fn has_sent_all(&self) -> bool {
        self.socket.connection.is_closed_here() && self.socket.connection.unacknowledged() == 0
    }

    #[inline(always)]
    fn read_record(&mut self, record: &mut [u8]) -> Result<(), Failure> {
        let cached = self.common.cache.of(self.cx.flow);
        let Some(channel) = &mut self.layer.channel else {
            return Ok(());
        };
        match channel.open(cached, record) {
            Ok(Content::Data(bytes)) => {
                self.cx.stats.counters.bytes_received += bytes.len() as u64;
                for piece in bytes.chunks(LONGEST_PIECE) {
                    self.session.on_data(piece, &mut self.cx)?;
                    if self.session.is_behind() {
                        self.catch_up()?;
                    }
                }
                Ok(())
            }
            Ok(Content::End) => {
                self.layer.plaintext.close_there();
                // A reset may be right behind it.
                self.catch_up()
            }
            Err(fault) => self.fail(&fault),
        }
    }

    /// Polls its application in the middle of what has arrived.
    #[cold]
    pub(super) fn catch_up(&mut self) -> Result<(), Failure> {
        self.note_acknowledged();
        self.poll_application().map(drop)
    }

    /// Counts a fault. The connection ends at once, unless it has an alert to send first.
    #[cold]
    pub(super) fn fail(&mut self, fault: &Fault) -> Result<(), Failure> {
        let (stats, connection) = (&mut self.cx.stats.tls, &self.socket.connection);
        let may_send = !connection.is_closed_here() && !connection.is_over();
        let sent = fault.sent.filter(|_| may_send);
        for (counts, alert) in [
            (&mut stats.alerts_sent, sent),
            (&mut stats.alerts_received, fault.received),
        ] {
            if let Some(alert) = alert {
                *counts.entry(alert.name().into()).or_default() += 1;
            }
        }
        (stats.first_failure).get_or_insert_with(|| fault.cause.to_string());
        let failure = match fault.is_certificate {
            true => Failure::TlsCertificate,
            false => Failure::TlsAlert,
        };
        self.layer.phase = Phase::Failed(failure);
        sent.map(drop).ok_or(failure)
    }
}
