//! Everything that a worker keeps for one connection.

use freshet_app::{
    Application, DatagramExchange, DatagramPlayer, SendQueue, Session, StreamReceiver, StreamSender,
};
use freshet_base::timer::{Entry, Now, Tick, Timed};
use freshet_tcp::Connection;
use freshet_wire::{Prefixes, Tuple};

use super::paths::Paths;

pub(super) const NONE: u32 = u32::MAX;

#[derive(Debug, Clone, Default)]
#[repr(C, align(128))]
pub struct Flow {
    pub(super) tuple: Tuple,
    pub(super) path: u16,
    /// Its population's place among the worker's.
    pub(super) population: u8,
    pub(super) marks: Marks,
    pub(super) entry: Entry,
    pub(super) stage: Stage,
    pub(super) queue: SendQueue,
    pub(super) connection: Connection,
}

const _: () = assert!(size_of::<Flow>() == 128, "a connection is two cache lines");

bitflags::bitflags! {
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub(super) struct Marks: u8 {
        const IN_TABLE = 1;
        const V6 = 1 << 1;
        /// Counted as opened, and not yet as anything else.
        const LIVE = 1 << 2;
        /// Counted as established.
        const ESTABLISHED = 1 << 3;
        /// In a ready queue. This outlives the connection, as its place in the queue does.
        const QUEUED = 1 << 4;
        /// A segment has come for it since shortly before the run's end.
        const HEARD = 1 << 5;
        /// It has no use for its `connection`.
        const UDP = 1 << 6;
        /// The load has been lowered, so it is to end as it would in a ramp-down.
        const LEAVING = 1 << 7;
    }
}

/// A connection with no work to do lends its session's room to a list.
#[derive(Debug, Clone, Copy)]
pub(super) enum Stage {
    Working(Session),
    /// On the free list, or never used.
    Free(Links),
    HalfOpen(Links),
    TimeWait(Links),
    /// These four are UDP's. In one enum of their own they would not fit.
    Sender(StreamSender),
    Receiver(StreamReceiver),
    Exchange(DatagramExchange),
    Script(DatagramPlayer),
}

#[derive(Debug, Clone, Copy)]
#[repr(C, packed)]
pub(super) struct Links {
    pub older: u32,
    pub newer: u32,
}

impl Links {
    pub const UNLINKED: Self = Self {
        older: NONE,
        newer: NONE,
    };
}

impl Default for Stage {
    fn default() -> Self {
        Self::Free(Links::UNLINKED)
    }
}

impl Stage {
    #[inline(always)]
    pub fn session(&self) -> Option<&Session> {
        match self {
            Self::Working(session) => Some(session),
            _ => None,
        }
    }

    /// Its session, if it has one and that is an `A`.
    #[inline(always)]
    pub fn application<A: Application>(&mut self) -> Option<&mut A> {
        match self {
            Self::Working(session) => A::of(session),
            _ => None,
        }
    }
}

impl Flow {
    /// Whether it is in the table under this tuple and these prefixes. `transport` is
    /// [`Marks::UDP`], or empty.
    #[inline(always)]
    pub(super) fn is_for(
        &self,
        transport: Marks,
        tuple: Tuple,
        prefixes: impl FnOnce() -> Option<Prefixes>,
        paths: &Paths,
    ) -> bool {
        let marks = self.marks & (Marks::IN_TABLE | Marks::V6 | Marks::UDP);
        self.tuple.words() == tuple.words()
            && match prefixes() {
                None => marks == Marks::IN_TABLE | transport,
                Some(prefixes) => {
                    marks == Marks::IN_TABLE | Marks::V6 | transport
                        && paths.template(self.path).has_prefixes(prefixes)
                }
            }
    }

    /// When its connection or its session next has work.
    #[inline(always)]
    pub(super) fn deadline(&self, now: &Now) -> Option<Tick> {
        Tick::earliest(self.connection.deadline(now), self.session_deadline())
    }

    #[inline(always)]
    fn session_deadline(&self) -> Option<Tick> {
        self.stage.session()?.deadline()
    }

    /// Whether its timer will fire by its deadline, where its session's is `session`. A timer that is
    /// set earlier stays where it is, and moves when it fires, so most ACKs never touch the wheel.
    #[inline(always)]
    pub(super) fn is_armed_for(&self, session: Option<Tick>, now: &Now) -> bool {
        match self.entry.due() {
            Some(due) => {
                !self.connection.has_deadline_before(due, now)
                    && !session.is_some_and(|it| it.is_before(due))
            }
            None => session.is_none() && self.connection.deadline(now).is_none(),
        }
    }

    /// Its deadline, if its timer would not fire by then.
    #[inline(always)]
    pub(super) fn unarmed_deadline(&self, now: &Now) -> Option<Tick> {
        match self.is_armed_for(self.session_deadline(), now) {
            true => None,
            false => self.deadline(now),
        }
    }

    #[inline]
    pub(super) fn links(&mut self) -> Option<&mut Links> {
        match &mut self.stage {
            Stage::Free(links) | Stage::HalfOpen(links) | Stage::TimeWait(links) => Some(links),
            _ => None,
        }
    }
}

impl Timed for Flow {
    #[inline]
    fn entry(&mut self) -> &mut Entry {
        &mut self.entry
    }
}
