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
mod outbox;
mod receiving;
mod sending;
mod waiting;

use std::net::SocketAddr;

use freshet_base::error::Result;
use freshet_base::machine;
use freshet_base::stats::{Counters, Failure};
use freshet_scenario::Population;
use freshet_tcp::Carried;
use freshet_tls::{Cached, Channel, Endpoint};

pub(super) use self::buffers::Buffer;
use self::buffers::Buffers;
use self::handshaking::Opening;
pub(super) use self::outbox::Outboxes;
use self::receiving::Inbox;
use self::sending::Plaintext;
pub use self::sending::Quota;
pub use self::waiting::Wait;
use self::waiting::Waiting;
use super::application::{Application, Conditions, Context, Ending, Need, Outcome};
use super::send_queue::{ExtentPool, SendQueue};
use super::session::Session;
use super::socket::Socket;

/// A flow's expanded keys stay until another flow needs their place. Up to so many flows, none does.
const CACHED: usize = 1 << 14;
/// The most heap that a handshake takes, with a usual chain of certificates.
const HANDSHAKE_MEMORY: usize = 16 << 10;
/// The same for one flow's expanded keys, with what it keeps in order to use tickets.
const CACHED_MEMORY: usize = 4 << 10;
/// A client opens no connection while this many handshakes wait for the CPU.
const BACKLOG: usize = 32;

/// The size of one worker's TLS.
#[derive(Debug, Clone, Copy)]
pub struct Room {
    flows: usize,
    /// Of ciphertext, half of it each way.
    bytes: usize,
}

impl Room {
    /// `None` if none of the populations has TLS.
    pub fn of<'a>(flows: usize, all: impl IntoIterator<Item = &'a Population>) -> Option<Self> {
        let settings = all.into_iter().filter_map(|it| it.workload.tls.as_ref());
        let given = settings.map(|it| it.buffer_size).max()?;
        let bytes = given.map_or((flows << 15).clamp(1 << 29, 1 << 31), |it| it as usize);
        Some(Self { flows, bytes })
    }

    /// Those that may be under way at once.
    fn handshakes(self) -> usize {
        (self.bytes / HANDSHAKE_MEMORY).min(self.flows)
    }

    /// What it takes as soon as every flow has been used.
    pub fn least_memory(self) -> usize {
        self.flows * size_of::<Layer>() + Outboxes::least_memory(self.flows)
    }

    pub fn most_memory(self) -> usize {
        self.least_memory()
            + 2 * Buffers::most_memory(self.bytes / 2)
            + Outboxes::most_beside_buffers(self.bytes / 2)
            + Waiting::most_memory(self.flows)
            + self.handshakes() * HANDSHAKE_MEMORY
            + self.flows.min(CACHED) * CACHED_MEMORY
    }
}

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

/// What a worker's layers share, besides buffers.
struct Common {
    cache: Cache,
    waiting: Waiting,
    /// How many more handshakes may be begun, of so many.
    handshakes: (usize, usize),
    /// The flow that has waited longest for a buffer to send with, while it has its turn.
    sender_in_turn: Option<u32>,
    plaintext: Plaintext,
}

/// Each with the flow that it is for.
struct Cache(Vec<(u32, Cached)>);

impl Cache {
    #[inline]
    fn of(&mut self, flow: u32) -> &mut Cached {
        let entry = &mut self.0[flow as usize % CACHED];
        if entry.0 != flow {
            machine::rarely();
            *entry = (flow, Cached::default());
        }
        &mut entry.1
    }
}

/// One worker's TLS, for all its populations that have any.
pub struct Layers {
    /// By flow. It grows with those in use, within the room that it has.
    layers: Vec<Layer>,
    inboxes: Buffers,
    common: Common,
}

impl Layers {
    /// It gives `extents` a place for the ciphertext that is sent.
    pub fn new(room: Room, extents: &mut ExtentPool) -> Result<Self> {
        extents.outboxes = Some(Outboxes::new(room.flows, room.bytes / 2)?.into());
        let cache = (0..room.flows.min(CACHED)).map(|_| Default::default());
        Ok(Self {
            layers: machine::reserve(room.flows)?,
            inboxes: Buffers::new(room.bytes / 2)?,
            common: Common {
                cache: Cache(cache.collect()),
                waiting: Waiting::new(room.flows)?,
                handshakes: (room.handshakes(), room.handshakes()),
                sender_in_turn: None,
                plaintext: Plaintext::new(),
            },
        })
    }

    /// How many things are on loan, besides those of the extents' pool.
    pub fn lent(&self) -> usize {
        self.inboxes.lent() + self.common.handshakes.1 - self.common.handshakes.0
    }

    pub fn begin(&mut self, socket: &mut Socket) {
        let flow = socket.flow as usize;
        if self.layers.len() <= flow {
            self.layers.resize_with(flow + 1, Layer::default);
        }
        self.layers[flow] = Layer {
            phase: Phase::New,
            ..Layer::default()
        };
        socket.outboxes().begin(flow as u32);
        *socket.queue = SendQueue::SEALED;
    }

    #[inline]
    pub fn plaintext(&self, flow: u32) -> &Carried {
        &self.layers[flow as usize].plaintext
    }

    /// Starts loading what these flows will need, any of which may have no TLS or not exist.
    #[inline]
    pub fn prefetch(&self, flows: impl Iterator<Item = u32> + Clone, extents: &ExtentPool) {
        let cached = |flow: u32| self.common.cache.0.get(flow as usize % CACHED);
        for flow in flows.clone() {
            self.layers
                .get(flow as usize)
                .inspect(|it| machine::prefetch(*it));
            cached(flow).inspect(|it| machine::prefetch(*it));
            extents.outboxes().prefetch(flow);
        }
        for flow in flows {
            cached(flow).inspect(|it| it.1.prefetch());
            extents.outboxes().prefetch_oldest(flow);
        }
    }

    /// Whether there is room for whatever the next segment may bring. If not, that must be dropped, and
    /// the flow has a turn when there is.
    #[inline]
    pub fn admits(&mut self, flow: u32, counters: &mut Counters) -> bool {
        let layer = &self.layers[flow as usize];
        let wait = match layer.phase {
            Phase::New => Wait::Greet,
            _ => Wait::Receive,
        };
        let admits = self.has_room_to(wait) || layer.inbox.is_roomy();
        if !admits {
            self.common.waiting.add_for_room(wait, flow, counters);
        }
        admits
    }

    /// Handshakes that have not begun leave half to those that have, which could otherwise never end.
    #[inline]
    fn has_room_to(&self, wait: Wait) -> bool {
        let (free, all) = self.inboxes.large();
        free > if wait == Wait::Greet { all / 2 } else { 0 }
    }

    /// The first of what flows wait for that can now be given.
    #[inline]
    fn due(&self, extents: &ExtentPool) -> Option<Wait> {
        let is_due = |&wait: &Wait| {
            self.common.waiting.len(wait) > 0
                && match wait {
                    Wait::Receive | Wait::Greet => self.has_room_to(wait),
                    Wait::Send => extents.outboxes.as_ref().is_some_and(|it| it.has_room()),
                    Wait::Continue => true,
                    Wait::Begin => self.common.handshakes.0 > 0,
                }
        };
        (!self.common.waiting.is_empty()).then(|| Wait::ALL.into_iter().find(is_due))?
    }

    #[inline]
    pub fn has_turns(&self, extents: &ExtentPool) -> bool {
        self.due(extents).is_some()
    }

    /// The flow may have ended since it began to wait.
    #[inline]
    pub fn next_turn(&mut self, extents: &ExtentPool) -> Option<(u32, Wait)> {
        let wait = self.due(extents)?;
        Some((self.common.waiting.take(wait)?, wait))
    }

    /// Whether it has all the handshakes that its CPU can make.
    pub fn is_backed_up(&self) -> bool {
        let (waiting, room) = (&self.common.waiting, self.common.handshakes.0);
        waiting.len(Wait::Continue) + waiting.len(Wait::Begin).min(room) >= BACKLOG
    }

    /// The layer of the flow that `socket` and `cx` are for.
    #[inline(always)]
    pub fn attach<'a>(
        &'a mut self,
        (session, socket, cx): (&'a mut Session, Socket<'a>, Context<'a>),
        endpoint: &'a Endpoint,
        conditions: Conditions,
    ) -> Tls<'a> {
        Tls {
            inboxes: &mut self.inboxes,
            it: Attached {
                layer: &mut self.layers[cx.flow as usize],
                common: &mut self.common,
                endpoint,
                session,
                socket,
                cx,
                conditions,
            },
        }
    }
}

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
    pub fn poll(&mut self) -> std::result::Result<Need, Failure> {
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
    pub fn take_turn(&mut self, wait: Wait, peer: SocketAddr) -> std::result::Result<(), Failure> {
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
    pub fn on_reset(&mut self) -> std::result::Result<(), Failure> {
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

    fn poll_application(&mut self) -> std::result::Result<Need, Failure> {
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
