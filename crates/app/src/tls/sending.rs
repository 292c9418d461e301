//! Seals what an application has written, shortly before TCP can send it.

use freshet_tls::Control;

use super::buffers::Buffer;
use super::outbox::Outboxes;
use super::waiting::Wait;
use super::{Attached, Phase, Tls};
use crate::message::{self, PERIOD};
use crate::payload::Payload;

/// How much a flow may seal now.
#[derive(Debug, Clone, Copy)]
pub struct Quota {
    /// It begins no record once TCP has this many bytes to send.
    pub turn: u32,
    /// It is paced, so it does not go beyond that, and shortens a record that alone would.
    pub is_strict: bool,
    /// Of plaintext.
    pub bytes: u32,
}

/// What records are sealed from. That hides the wait for their own buffers, which are seldom in the cache.
pub(super) struct Plaintext {
    /// Long enough for a record to start anywhere in its first period.
    pattern: Box<[u8]>,
    other: Box<[u8]>,
}

impl Plaintext {
    pub fn new() -> Self {
        let pattern = message::pattern()
            .iter()
            .cycle()
            .take(PERIOD + Buffer::LARGE);
        Self {
            pattern: pattern.copied().collect(),
            other: vec![0; Buffer::LARGE].into(),
        }
    }

    /// It starts with the next `len` bytes of `payload`.
    #[inline(always)]
    fn of(&mut self, payload: Payload, len: u32) -> &mut [u8] {
        let is_long = len as usize > Buffer::SMALL;
        match is_long.then(|| payload.pattern_ahead().start_of(len)) {
            Some(Some(start)) => &mut self.pattern[start..],
            _ => {
                payload.fill(&mut self.other, len as usize, false);
                &mut self.other
            }
        }
    }
}

impl Tls<'_> {
    /// Gives TCP what TLS itself has to say, and then the application's bytes and its close. Returns
    /// whether there are more of those, which only its quota or its windows hold back.
    #[inline]
    pub fn seal(&mut self, quota: Quota) -> bool {
        let it = &mut self.it;
        let has_turn = it.common.sender_in_turn.take() == Some(it.cx.flow);
        let connection = &it.socket.connection;
        if connection.is_closed_here() || connection.is_over() {
            return false;
        }
        // The plaintext is read from the pool that these are kept in.
        let Some(mut outboxes) = it.socket.pool.outboxes.take() else {
            return false;
        };
        let may_take_large = has_turn || it.common.waiting.len(Wait::Send) == 0;
        let has_room = it.send(&mut outboxes, quota, may_take_large).is_some();
        it.socket.pool.outboxes = Some(outboxes);
        if !has_room {
            it.common
                .waiting
                .add_for_room(Wait::Send, it.cx.flow, &mut it.cx.stats.counters);
        }
        has_room && it.layer.phase == Phase::Open && it.layer.plaintext.unsent() > 0
    }
}

impl Attached<'_> {
    /// Frees the ciphertext that TCP has counted as acknowledged, and counts its plaintext instead.
    #[inline]
    pub(super) fn note_acknowledged(&mut self) {
        let (flow, len) = (self.cx.flow, self.socket.connection.unacknowledged());
        let (ciphertext, plaintext) = self.socket.outboxes().keep_last(flow, len);
        let count = &mut self.cx.stats.counters.bytes_acked;
        *count = *count + u64::from(plaintext) - u64::from(ciphertext);
        self.layer.plaintext.acknowledge(plaintext);
    }

    /// Returns `None` if it has run out of buffers.
    #[inline(always)]
    fn send(&mut self, outboxes: &mut Outboxes, quota: Quota, may_take_large: bool) -> Option<()> {
        if self.layer.opening.is_some() {
            self.send_handshake(outboxes)?;
        }
        match self.layer.phase {
            Phase::Open => self.send_data(outboxes, quota, may_take_large)?,
            Phase::Failed(_) => {
                self.send_owed(outboxes, u32::MAX)?;
                self.socket.connection.close();
            }
            _ => {}
        }
        Some(())
    }

    #[inline(never)]
    fn send_handshake(&mut self, outboxes: &mut Outboxes) -> Option<()> {
        let opening = self.layer.opening.as_mut()?;
        while let len @ 1.. = opening.output.len().min(Buffer::SMALL) {
            let room = outboxes.append(self.cx.flow, (len, len), 0)?;
            room.copy_from_slice(opening.output.drain(..len).as_slice());
            self.socket.connection.write(len as u32);
        }
        if opening.handshake.is_none() {
            self.drop_opening();
        }
        Some(())
    }

    #[inline(always)]
    fn send_data(
        &mut self,
        outboxes: &mut Outboxes,
        quota: Quota,
        may_take_large: bool,
    ) -> Option<()> {
        let (settings, connection) = (&self.endpoint.settings, &self.socket.connection);
        let overhead = self.layer.channel.as_ref()?.overhead() as u32;
        let most = if quota.is_strict {
            quota.turn
        } else {
            u32::MAX
        };
        let longest = most
            .saturating_sub(overhead)
            .min(settings.record_size.into());
        // TCP has more than its windows allow, so it sends no short segment and knows what limits it.
        let smss = connection.smss();
        let ahead = quota.turn.min(connection.usable_window() + smss);
        let mut left = quota.bytes.min(self.layer.plaintext.unsent());
        while let len @ 1.. = left.min(longest)
            && let unsent = self.socket.connection.unsent()
            && unsent < ahead
            && (unsent < smss || unsent + len + overhead <= most)
        {
            self.send_owed(outboxes, settings.key_update)?;
            let layer = &mut *self.layer;
            let channel = layer.channel.as_mut()?;
            let sealed_len = (len + overhead) as usize;
            if sealed_len > Buffer::SMALL && !may_take_large {
                return None;
            }
            let wanted = match outboxes.has_room() {
                true => (left.min(ahead).max(len) + overhead) as usize,
                false => sealed_len,
            };
            let record = outboxes.append(self.cx.flow, (sealed_len, wanted), len)?;
            let payload = Payload {
                queue: layer.queue,
                pool: self.socket.pool,
                flow: self.cx.flow,
                messages: &self.cx.workload.messages,
                distance: layer.plaintext.unsent(),
            };
            let plaintext = self.common.plaintext.of(payload, len);
            channel.seal(self.common.cache.of(self.cx.flow), plaintext, record);
            layer.plaintext.take(len);
            self.socket.connection.write(sealed_len as u32);
            left -= len;
        }
        let plaintext = self.layer.plaintext;
        if plaintext.is_closed_here() && plaintext.unsent() == 0 {
            self.send_control(outboxes, Control::CloseNotify)?;
            self.socket.connection.close();
        } else if self.socket.connection.unsent() == 0 {
            // A peer that asks and does not read gets no more answers than its window holds.
            self.send_owed(outboxes, u32::MAX)?;
        }
        Some(())
    }

    /// `most` is how many records a key is to seal.
    #[inline(always)]
    fn send_owed(&mut self, outboxes: &mut Outboxes, most: u32) -> Option<()> {
        match self.layer.channel.as_ref().and_then(|it| it.owed(most)) {
            Some(control) => self.send_control(outboxes, control),
            None => Some(()),
        }
    }

    #[inline(never)]
    fn send_control(&mut self, outboxes: &mut Outboxes, control: Control) -> Option<()> {
        let channel = self.layer.channel.as_mut()?;
        let len = channel.len_of(control);
        let record = outboxes.append(self.cx.flow, (len, len), 0)?;
        channel.seal_control(self.common.cache.of(self.cx.flow), control, record);
        self.socket.connection.write(len as u32);
        self.cx.stats.counters.tls_key_updates += u64::from(control == Control::KeyUpdate);
        Some(())
    }
}
