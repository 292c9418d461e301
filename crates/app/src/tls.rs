//! TLS, as a layer between a connection and any application.
//!
//! The application is lent a socket whose stream is the plaintext, and cannot tell. TCP's own stream
//! is ciphertext, which is kept until it is acknowledged, so nothing is ever sealed twice. The engine
//! makes these calls where it would have called the application:
//!
//! 1. [`Layers::begin`], with the session.
//! 2. [`Layers::admits`] before TCP takes a segment with data, and [`Tls::on_data`] after.
//! 3. [`Tls::poll`] after every event, and then [`Tls::seal`] for as much as may be sent.
//! 4. [`Tls::take_turn`] for the flows that [`Layers::next_turn`] gives. Handshakes are made there.
//! 5. [`Tls::on_close`], which returns all that was borrowed.

mod buffers;
mod handshaking;
mod layers;
mod outbox;
mod receiving;
mod room;
mod sending;
mod waiting;

use std::net::SocketAddr;

use freshet_base::stats::Failure;
use freshet_tcp::Carried;
use freshet_tls::{Cached, Channel, Endpoint};

pub(super) use self::buffers::Buffer;
use self::buffers::Buffers;
use self::handshaking::Opening;
use self::layers::Common;
pub use self::layers::Layers;
pub(super) use self::outbox::Outboxes;
use self::receiving::Inbox;
pub use self::room::Room;
pub use self::sending::Quota;
pub use self::waiting::Wait;
use super::application::{Application, Conditions, Context, Ending, Need, Outcome};
use super::send_queue::SendQueue;
use super::session::Session;
use super::socket::Socket;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    /// Its handshake is still to be begun.
    New,
    Handshaking,
    Open,
    /// It sends its alert, and closes.
    Failed(Failure),
    /// It reads and writes no more.
    #[default]
    Over,
}

/// One connection's. What every record needs is in its first 96 bytes.
#[derive(Default)]
#[repr(C, align(64))]
struct Layer {
    /// While it has a handshake, or any of that is still to be given to TCP.
    opening: Option<Box<Opening>>,
    phase: Phase,
    /// Of the plaintext.
    queue: SendQueue,
    plaintext: Carried,
    inbox: Inbox,
    /// When its handshake began.
    began: u32,
    channel: Option<Channel>,
}

const _: () = assert!(size_of::<Layer>() == 256, "a layer is four cache lines");

/// A flow's layer, with all that it is lent for one call.
pub struct Tls<'a> {
    inboxes: &'a mut Buffers,
    it: Attached<'a>,
}

/// All of that which a record in the inbox may be handed to.
struct Attached<'a> {
    layer: &'a mut Layer,
    common: &'a mut Common,
    endpoint: &'a Endpoint,
    session: &'a mut Session,
    socket: Socket<'a>,
    cx: Context<'a>,
    conditions: Conditions,
}

impl Tls<'_> {
    /// Makes a call on the application, with the socket that it knows.
    #[inline(always)]
    pub fn with_plaintext<R>(
        &mut self,
        call: impl FnOnce(&mut Session, &mut Socket, &mut Context) -> R,
    ) -> R {
        self.it.note_acknowledged();
        self.it.with_plaintext(call)
    }

    /// As [`Application::poll`].
    #[inline]
    pub fn poll(&mut self) -> Result<Need, Failure> {
        self.it.note_acknowledged();
        match self.it.layer.phase {
            Phase::Open => {
                if self.it.socket.connection.is_closed_there() {
                    self.note_fin()?;
                }
                self.it.poll_application()
            }
            Phase::New | Phase::Handshaking => self.await_handshake().map(|()| Need::Event),
            Phase::Failed(_) | Phase::Over => Ok(Need::Event),
        }
    }

    /// The plaintext that is still to be sealed.
    #[inline]
    pub fn unsent(&self) -> u32 {
        self.it.layer.plaintext.unsent()
    }

    /// Gives a flow what it has waited for. It is then to be polled.
    pub fn take_turn(&mut self, wait: Wait, peer: SocketAddr) -> Result<(), Failure> {
        match wait {
            Wait::Receive | Wait::Greet => self.it.socket.connection.reopen_window(),
            Wait::Send => self.it.common.sender_in_turn = Some(self.it.cx.flow),
            Wait::Begin => return self.begin_handshake(peer),
            Wait::Continue => return self.read_records(),
        }
        Ok(())
    }

    /// Whether it waits for this side's CPU or memory, and not for its peer.
    pub fn waits_for_itself(&self) -> bool {
        self.it.common.waiting.has(self.it.cx.flow)
    }

    /// TCP has been reset. Returns `Ok` if that is a close, and otherwise why the connection has failed.
    /// What came just before the reset may still be unread.
    pub fn on_reset(&mut self) -> Result<(), Failure> {
        if self.it.layer.phase == Phase::Handshaking {
            self.read_records()?;
        }
        let is_open = self.it.layer.phase == Phase::Open;
        let is_expected =
            self.with_plaintext(|session, socket, cx| session.expects_reset(socket, cx.workload));
        // A peer that has closed its socket answers `close_notify` with a reset.
        let plaintext = &self.it.layer.plaintext;
        let is_done = (plaintext.is_closed_here() || plaintext.is_closed_there())
            && plaintext.unacknowledged() == 0;
        (is_open && (is_expected || is_done))
            .then_some(())
            .ok_or(Failure::Reset)
    }

    /// As [`Application::on_close`].
    pub fn on_close(&mut self) -> Outcome {
        let outcome = self.with_plaintext(|session, socket, cx| {
            let outcome = session.on_close(socket, cx);
            socket.release();
            outcome
        });
        let it = &mut self.it;
        it.layer.inbox.release(self.inboxes);
        it.drop_opening();
        it.socket.outboxes().release(it.cx.flow);
        *it.common.cache.of(it.cx.flow) = Cached::default();
        let is_unfinished = it.layer.channel.is_none() && it.socket.connection.was_established();
        it.cx.stats.counters.tls_unfinished += u64::from(is_unfinished);
        it.layer.channel = None;
        match std::mem::take(&mut it.layer.phase) {
            Phase::Failed(failure) => Outcome::Failed(failure),
            Phase::Over if it.conditions.ending == Ending::Now => Outcome::Cut,
            _ => outcome,
        }
    }
}

impl Attached<'_> {
    #[inline(always)]
    fn with_plaintext<R>(
        &mut self,
        call: impl FnOnce(&mut Session, &mut Socket, &mut Context) -> R,
    ) -> R {
        let (layer, outer) = (&mut *self.layer, &mut self.socket);
        outer.connection.with_carried(
            &mut layer.plaintext,
            #[inline(always)]
            |connection| {
                let mut socket = Socket {
                    connection,
                    queue: &mut layer.queue,
                    pool: outer.pool,
                    flow: outer.flow,
                };
                socket.tidy(&self.cx.workload.messages);
                call(self.session, &mut socket, &mut self.cx)
            },
        )
    }

    fn poll_application(&mut self) -> Result<Need, Failure> {
        let conditions = self.conditions;
        // With nothing to send, it would reset the connection before the peer had its Finished.
        if self.cx.workload.may_reset_at_once(conditions.ending) && self.is_finished_in_flight() {
            return Ok(Need::Event);
        }
        self.with_plaintext(
            #[inline(always)]
            |session, socket, cx| session.poll(socket, conditions, cx),
        )
    }

    fn is_finished_in_flight(&self) -> bool {
        self.layer.plaintext.end_of_sent_data().0 == 0
            && (self.layer.opening.is_some() || self.socket.connection.unacknowledged() > 0)
    }
}
