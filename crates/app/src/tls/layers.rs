//! A worker's layers, with what they share: buffers, expanded keys, and the queues for those and for its CPU.

use freshet_base::error::Result;
use freshet_base::machine;
use freshet_base::stats::Counters;
use freshet_tcp::Carried;
use freshet_tls::{Cached, Endpoint};

use super::buffers::Buffers;
use super::outbox::Outboxes;
use super::room::Room;
use super::sending::Plaintext;
use super::waiting::{Wait, Waiting};
use super::{Attached, Layer, Phase, Tls};
use crate::application::{Conditions, Context};
use crate::send_queue::{ExtentPool, SendQueue};
use crate::session::Session;
use crate::socket::Socket;

/// A flow's expanded keys stay until another flow needs their place. Up to so many flows, none does.
pub(super) const CACHED: usize = 1 << 14;
/// A client opens no connection while this many handshakes wait for the CPU.
const BACKLOG: usize = 32;

/// What a worker's layers share, besides buffers.
pub(super) struct Common {
    pub cache: Cache,
    pub waiting: Waiting,
    /// How many more may be begun.
    pub spare_handshakes: usize,
    /// The flow that has waited longest for a buffer to send with, while it has its turn.
    pub sender_in_turn: Option<u32>,
    pub plaintext: Plaintext,
}

/// Each with the flow that it is for.
pub(super) struct Cache(Vec<(u32, Cached)>);

impl Cache {
    #[inline]
    pub fn of(&mut self, flow: u32) -> &mut Cached {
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
    pub(super) layers: Vec<Layer>,
    pub(super) inboxes: Buffers,
    common: Common,
    most_handshakes: usize,
}

impl Layers {
    /// It gives `extents` a place for the ciphertext that is sent.
    pub fn new(room: Room, extents: &mut ExtentPool) -> Result<Self> {
        extents.outboxes = Some(Outboxes::new(room.flows, room.bytes / 2)?.into());
        let cache = (0..room.flows.min(CACHED)).map(|_| Default::default());
        Ok(Self {
            layers: machine::reserve(room.flows)?,
            inboxes: Buffers::new(room.bytes / 2)?,
            most_handshakes: room.handshakes(),
            common: Common {
                cache: Cache(cache.collect()),
                waiting: Waiting::new(room.flows)?,
                spare_handshakes: room.handshakes(),
                sender_in_turn: None,
                plaintext: Plaintext::new(),
            },
        })
    }

    /// How many things are on loan, besides those of the extents' pool.
    pub fn lent(&self) -> usize {
        self.inboxes.lent() + self.most_handshakes - self.common.spare_handshakes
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
                .into_iter()
                .for_each(machine::prefetch);
            cached(flow).into_iter().for_each(machine::prefetch);
            extents.outboxes().prefetch(flow);
        }
        for flow in flows {
            cached(flow).into_iter().for_each(|it| it.1.prefetch());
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
                    Wait::Begin => self.common.spare_handshakes > 0,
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
        let (waiting, room) = (&self.common.waiting, self.common.spare_handshakes);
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
