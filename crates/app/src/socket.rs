//! A connection as an application sees it: TCP's state, and a stream to write to.

use freshet_tcp::Connection;

use super::application::Need;
use super::message::Message;
use super::send_queue::{CHUNK, Extent, ExtentPool, SendQueue, Source};
use super::tls::Outboxes;

/// Bytes are written through the socket, which keeps the queue in step with TCP. Any other call may
/// go straight to the connection. `messages` are always those of its workload.
pub struct Socket<'a> {
    pub connection: &'a mut Connection,
    pub queue: &'a mut SendQueue,
    pub pool: &'a mut ExtentPool,
    /// Its number in the pool.
    pub flow: u32,
}

impl Socket<'_> {
    /// For a call that is not inlined. Only the copy then has to be built in memory.
    #[inline(always)]
    pub(super) fn copy(&mut self) -> Socket<'_> {
        Socket {
            connection: self.connection,
            queue: self.queue,
            pool: self.pool,
            flow: self.flow,
        }
    }

    #[inline(always)]
    fn is_borrowed(&self) -> bool {
        self.queue.is_borrowed()
    }

    #[inline]
    pub(super) fn outboxes(&mut self) -> &mut Outboxes {
        (self.pool.outboxes.as_mut()).expect("only TLS has ciphertext")
    }

    /// Whether one more write may be made now. If not, an ACK is on its way that will make room.
    #[inline(always)]
    pub fn is_writable(&mut self) -> bool {
        self.connection.unacknowledged() == 0 || self.copy().has_room()
    }

    #[cold]
    #[inline(never)]
    fn has_room(&self) -> bool {
        self.connection.unsent() < CHUNK
            && self.is_all_written()
            && self.pool.has_room_after(self.extents())
    }

    fn extents(&self) -> usize {
        match self.is_borrowed() {
            true => self.pool.queue(self.flow).count(),
            false => 1,
        }
    }

    /// False while TCP is still to be given the rest of a long message. It may not be closed then.
    #[inline(always)]
    pub fn is_all_written(&self) -> bool {
        !self.is_borrowed() || !self.pool.queue(self.flow).any(|it| it.goes_on)
    }

    /// Calls `visit` with the index of each message that it may yet send a part of.
    pub(super) fn for_each_message(&self, mut visit: impl FnMut(u16)) {
        if self.is_borrowed() {
            for extent in self.pool.queue(self.flow) {
                if let Some(index) = extent.source.message() {
                    visit(index);
                }
            }
        } else if let Some(index) = self.queue.index()
            && self.connection.unacknowledged() > 0
        {
            visit(index);
        }
    }

    /// Bytes that have been written and not acknowledged, with the rest of a long message.
    #[inline]
    pub(super) fn outstanding(&self, messages: &[Message]) -> u64 {
        let newest = self
            .is_borrowed()
            .then(|| self.pool.queue(self.flow).next());
        let rest = newest.flatten().map_or(0, |it| unwritten(it, messages));
        u64::from(self.connection.unacknowledged()) + rest
    }

    #[inline(always)]
    pub(super) fn write_message(&mut self, index: u16, messages: &[Message]) {
        let (queue, message) = (SendQueue::of_message(index), &messages[usize::from(index)]);
        let is_clear = || self.connection.unacknowledged() == 0 && !self.is_borrowed();
        if let Some(len) = message.repeatable_len()
            && (*self.queue == queue || is_clear())
        {
            *self.queue = queue;
            return self.connection.write(len);
        }
        self.copy().append_message(index, messages);
    }

    #[cold]
    #[inline(never)]
    fn append_message(&mut self, index: u16, messages: &[Message]) {
        let message = &messages[usize::from(index)];
        let source = match message.is_random() {
            true => Source::Salted(index, self.pool.next_salt()),
            false => Source::Shared(index),
        };
        let first = message.len().min(CHUNK.into());
        let mut extent = Extent::new(source, first, first as u32);
        extent.goes_on = first < message.len();
        self.append(extent, messages);
    }

    /// Writes up to [`CHUNK`] bytes of a message, from `start`.
    pub(super) fn write_part(&mut self, index: u16, start: u64, len: u32, messages: &[Message]) {
        self.append(
            Extent::new(Source::Part(index), start + u64::from(len), len),
            messages,
        );
    }

    /// Writes up to [`CHUNK`] bytes of the pattern. If that is what was written last, they go on from
    /// there, and the socket need not be writable.
    #[inline]
    pub(super) fn write_pattern(&mut self, len: u32, messages: &[Message]) {
        match self.queue.pattern_end() {
            Some(end) => {
                *self.queue = SendQueue::of_pattern(end + u64::from(len));
                self.connection.write(len);
            }
            None => self
                .copy()
                .append(Extent::new(Source::Pattern, len.into(), len), messages),
        }
    }

    /// Whether a writable socket can take bytes of its own now, and a message after them.
    #[inline]
    pub(super) fn has_room_for_text(&self) -> bool {
        self.pool.has_room_for_text(self.extents())
    }

    /// What to wait for when it cannot. With nothing in flight, only other connections can make room.
    pub(super) fn need_for_room(&self) -> Need {
        match self.connection.unacknowledged() {
            0 => Need::Turn,
            _ => Need::Event,
        }
    }

    /// Writes a copy of `bytes`, for which it has room.
    pub(super) fn write_bytes(&mut self, bytes: &[u8], messages: &[Message]) {
        if let len @ 1.. = bytes.len() as u32 {
            let source = Source::Pooled(self.pool.keep(bytes));
            self.append(Extent::new(source, len.into(), len), messages);
        }
    }

    #[cold]
    #[inline(never)]
    fn append(&mut self, mut extent: Extent, messages: &[Message]) {
        self.borrow_queue(messages);
        if self.connection.unacknowledged() == 0 {
            let was_pattern = self.pool.newest(self.flow).source == Source::Pattern;
            if was_pattern && extent.source == Source::Pattern {
                extent.end += self.pool.newest(self.flow).end;
            }
            self.pool.end(self.flow);
            self.pool.begin(self.flow, extent);
        } else {
            let newest = self.pool.newest(self.flow);
            let follows_on = match extent.source {
                Source::Pattern => true,
                Source::Shared(_) => !extent.goes_on && newest.end == extent.end,
                Source::Part(_) => newest.end + u64::from(extent.len) == extent.end,
                Source::Pooled(_) | Source::Salted(..) | Source::Sealed(_) => false,
            };
            if follows_on && newest.source == extent.source {
                newest.len += extent.len;
                if extent.source.message().is_none() {
                    newest.end += u64::from(extent.len);
                }
            } else {
                self.pool.push(self.flow, extent);
            }
        }
        self.connection.write(extent.len);
        self.tidy_queue(messages);
    }

    /// Takes back what has not been sent, and says how much that was.
    #[cold]
    pub(super) fn unwrite(&mut self, messages: &[Message]) -> u64 {
        self.borrow_queue(messages);
        let newest = self.pool.newest(self.flow);
        let rest = unwritten(newest, messages);
        newest.goes_on = false;
        let unsent = self.connection.unwrite();
        let mut left = unsent;
        loop {
            let newest = self.pool.newest(self.flow);
            let taken = left.min(newest.len);
            (newest.end, newest.len) = (newest.offset(taken, messages), newest.len - taken);
            left -= taken;
            if newest.len > 0 || !self.pool.pop(self.flow) {
                break;
            }
        }
        self.tidy_queue(messages);
        rest + u64::from(unsent)
    }

    /// Moves its one extent to the pool, unless its queue is there.
    fn borrow_queue(&mut self, messages: &[Message]) {
        if let Some(extent) = self
            .queue
            .extent(self.connection.unacknowledged(), messages)
        {
            self.pool.begin(self.flow, extent);
            *self.queue = SendQueue::BORROWED;
        }
    }

    /// Brings the queue up to date with the peer's ACKs. It comes before an application is polled.
    #[inline(always)]
    pub fn tidy(&mut self, messages: &[Message]) {
        if self.is_borrowed() {
            self.copy().tidy_queue(messages);
        }
    }

    /// Drops what has been acknowledged, gives TCP more of a long message, and returns a queue that
    /// now fits in the connection.
    #[cold]
    #[inline(never)]
    fn tidy_queue(&mut self, messages: &[Message]) {
        self.pool
            .keep_last(self.flow, self.connection.unacknowledged());
        let is_alone = self.pool.queue(self.flow).count() == 1;
        let newest = self.pool.newest(self.flow);
        if newest.goes_on && self.connection.unsent() < CHUNK {
            let more = unwritten(newest, messages).min(CHUNK.into());
            (newest.end, newest.len) = (newest.end + more, newest.len + more as u32);
            newest.goes_on = unwritten(newest, messages) > 0;
            self.connection.write(more as u32);
        }
        let own = match newest.source {
            _ if !is_alone || newest.goes_on => return,
            Source::Pattern => SendQueue::of_pattern(newest.end),
            Source::Shared(index) if newest.end == messages[usize::from(index)].len() => {
                SendQueue::of_message(index)
            }
            _ if newest.len == 0 => SendQueue::default(),
            _ => return,
        };
        self.pool.end(self.flow);
        *self.queue = own;
    }

    /// Empties the queue of a connection that will send no more data.
    #[inline(always)]
    pub fn release(&mut self) {
        if self.is_borrowed() {
            self.pool.end(self.flow);
        }
        *self.queue = SendQueue::default();
    }
}

/// What TCP is still to be given of the message that `extent` is the start of.
fn unwritten(extent: &Extent, messages: &[Message]) -> u64 {
    match extent.source.message() {
        Some(index) if extent.goes_on => messages[usize::from(index)].len() - extent.end,
        _ => 0,
    }
}
