//! Everything that a worker keeps for one connection.

use freshet_app::{Script, Session};
use freshet_base::timer::{Entry, Tick, Time, Timed};
use freshet_tcp::Connection;
use freshet_wire::Tuple;

use super::paths::Paths;

pub(super) const NONE: u32 = u32::MAX;

#[derive(Debug, Clone, Default)]
#[repr(C, align(128))]
pub struct Flow {
    pub(super) tuple: Tuple,
    pub(super) path: u16,
    /// Its population's place among the worker's.
    pub(super) group: u8,
    pub(super) marks: Marks,
    pub(super) entry: Entry,
    pub(super) stage: Stage,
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
        /// Waiting for the end of the burst. This too outlives the connection.
        const TOUCHED = 1 << 5;
        /// The peer's FIN is in this burst, so what comes before it must not be answered at once.
        const FIN_AHEAD = 1 << 6;
        /// It has been touched since shortly before the run's end.
        const HEARD = 1 << 7;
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
}

#[derive(Debug, Clone, Copy)]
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

impl Flow {
    /// When its connection or its session next has work.
    #[inline(always)]
    pub(super) fn deadline(&self, now: Time) -> Option<Tick> {
        Tick::earliest(self.connection.deadline(now), self.session_deadline())
    }

    #[inline(always)]
    fn session_deadline(&self) -> Option<Tick> {
        match &self.stage {
            Stage::Working(session) => session.deadline(),
            _ => None,
        }
    }

    /// Its deadline, if its timer would not fire by then. A timer that is set earlier stays where
    /// it is, and moves when it fires, so most ACKs never touch the wheel.
    #[inline(always)]
    pub(super) fn unarmed_deadline(&self, now: Time) -> Option<Tick> {
        if let Some(due) = self.entry.due()
            && !self.connection.has_deadline_before(due, now)
            && !self.session_deadline().is_some_and(|it| it.is_before(due))
        {
            return None;
        }
        self.deadline(now)
    }

    /// Makes `script`'s messages this flow's. It comes before its session writes, or anything is sent.
    #[inline(always)]
    pub(super) fn aim(&self, script: &mut Script, paths: &Paths) {
        if script.names_targets() {
            self.aim_at_its_target(script, paths);
        }
    }

    #[cold]
    #[inline(never)]
    fn aim_at_its_target(&self, script: &mut Script, paths: &Paths) {
        if let Stage::Working(session) = &self.stage {
            let (_, prefix) = paths.route(self.path).prefixes();
            session.aim(
                script,
                (prefix.with_low(self.tuple.remote), self.tuple.remote_port),
            );
        }
    }

    /// Leaves its answer for the end of the burst, so that one serves all its segments.
    #[inline(always)]
    pub(super) fn touch(&mut self, id: u32, touched: &mut Vec<u32>) {
        if !self.marks.contains(Marks::TOUCHED) {
            self.marks |= Marks::TOUCHED | Marks::HEARD;
            touched.push(id);
        }
    }

    #[inline]
    pub(super) fn links(&mut self) -> Option<&mut Links> {
        match &mut self.stage {
            Stage::Working(_) => None,
            Stage::Free(links) | Stage::HalfOpen(links) | Stage::TimeWait(links) => Some(links),
        }
    }
}

impl Timed for Flow {
    #[inline]
    fn entry(&mut self) -> &mut Entry {
        &mut self.entry
    }
}
