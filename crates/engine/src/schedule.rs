//! When one worker opens a population's connections, and how many it keeps.

use std::time::Duration;

use freshet_base::stats::Limit;
use freshet_base::timer::Time;
use freshet_scenario::Curve;

use super::catch_up::CatchUp;
use super::plan::Share;
use super::starts::Starts;

#[derive(Debug)]
pub(super) struct Schedule {
    /// Connections to keep open, or in an open loop the most, until `changes_at`.
    connections: u64,
    changes_at: Time,
    /// The same at each time.
    curve: Curve,
    zero: Time,
    /// What sets that most.
    cap: Limit,
    /// Connections still to open.
    remaining: u64,
    /// When the last of them was opened.
    exhausted_at: Time,
    pub open_loop: Option<Starts>,
    catch_up: CatchUp,
}

/// What the schedule wants now.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Demand {
    Nothing,
    /// A connection that was due at this time.
    Open(Time),
    /// One is due, but the cap has been reached.
    Capped(Limit),
}

impl Schedule {
    pub fn new(share: &Share, curve: Curve, open_loop: Option<Starts>, zero: Time) -> Self {
        Self {
            connections: 0,
            changes_at: zero,
            curve,
            zero,
            cap: match share.is_short_of_tuples {
                true => Limit::Tuples,
                false => Limit::ConnectionCap,
            },
            remaining: share.total.unwrap_or(u64::MAX),
            exhausted_at: zero,
            open_loop,
            catch_up: CatchUp::default(),
        }
    }

    /// Changes the number of connections from `at` on.
    pub fn change(&mut self, at: Time, edit: impl FnOnce(&mut Curve)) {
        edit(&mut self.curve);
        self.changes_at = self.changes_at.min(at);
    }

    /// Comes before [`Schedule::demand`] in each turn.
    #[inline]
    pub fn begin_turn(&mut self, now: Time) {
        if now >= self.changes_at {
            self.follow_curve(now);
        }
    }

    /// A ramp has each connection from when it begins to rise to that one, until it has fallen past it.
    #[cold]
    fn follow_curve(&mut self, now: Time) {
        let time = now.0 - self.zero.0;
        let piece = self.curve.piece_at(time);
        let (mut count, mut until) = (piece.level_at(time).ceil(), piece.end);
        if piece.to > piece.from {
            while count < piece.to && piece.time_of_level(count) <= time {
                count += 1.0;
            }
            if count < piece.to {
                until = piece.time_of_level(count);
            }
        } else if count - 1.0 > piece.to {
            until = piece.time_of_level(count - 1.0).max(time) + 1;
        }
        self.connections = count.min(piece.from.max(piece.to).ceil()) as u64;
        self.changes_at = Time(self.zero.0.saturating_add(until));
    }

    /// For a closed loop, the connections that it is heading for at `now`, and the length of its ramp.
    pub fn goal(&self, now: Time) -> Option<(u64, Duration)> {
        let piece = self.curve.piece_at(now.0 - self.zero.0);
        let ramp = (piece.end - piece.start) * u64::from(piece.from != piece.to);
        (self.open_loop.is_none()).then(|| (piece.to as u64, Duration::from_nanos(ramp)))
    }

    pub fn is_exhausted(&self) -> bool {
        self.remaining == 0
    }

    /// How many of `live` a closed loop has no more use for.
    #[inline]
    pub fn excess(&self, live: u64) -> u64 {
        match self.open_loop {
            Some(_) => 0,
            None => live.saturating_sub(self.connections),
        }
    }

    /// When it next wants a connection, if `live` and the number to keep stay as they are.
    #[inline]
    pub fn next_opening(&self, live: u64) -> Time {
        match &self.open_loop {
            _ if self.is_exhausted() || live >= self.connections => Time::NEVER,
            Some(starts) => starts.due.max(self.catch_up.not_before),
            None => self.zero,
        }
    }

    /// When the number to keep next changes.
    #[inline]
    pub fn changes_at(&self) -> Time {
        self.changes_at
    }

    /// Until when it wants nothing, whichever connections end.
    #[inline]
    pub fn quiet_until(&self) -> Time {
        match &self.open_loop {
            _ if self.is_exhausted() => Time::NEVER,
            Some(starts) => starts.due.min(self.changes_at),
            None => self.zero,
        }
    }

    #[inline]
    pub fn demand(&self, live: u64, now: Time) -> Demand {
        match &self.open_loop {
            _ if self.is_exhausted() => Demand::Nothing,
            None if live < self.connections => Demand::Open(now),
            Some(starts) if now >= self.next_opening(live) => Demand::Open(starts.due),
            Some(starts) if live >= self.connections && now >= starts.due => {
                Demand::Capped(self.cap)
            }
            _ => Demand::Nothing,
        }
    }

    #[inline]
    pub fn note_opened(&mut self, now: Time) {
        self.remaining -= 1;
        if self.remaining == 0 {
            self.exhausted_at = now;
        }
        if let Some(starts) = &mut self.open_loop {
            let interval = starts.interval();
            (self.catch_up).spend(now, starts.advance() * interval, interval);
        }
    }

    /// Another load begins, so it gives up what was due before `end`.
    pub fn start_afresh(&mut self, end: Time) {
        if let Some(starts) = self.open_loop.as_mut().filter(|_| self.remaining > 0) {
            starts.give_up(end, |_, _| {});
            self.catch_up = CatchUp::default();
        }
    }

    /// How many an open loop has called for before `end`. One that has opened its total is as far
    /// behind as it was then: finishing late is not keeping up.
    pub fn scheduled(&self, end: Time) -> u64 {
        let end = match self.is_exhausted() {
            true => self.exhausted_at,
            false => end,
        };
        (self.open_loop.as_ref()).map_or(0, |it| it.made + it.missed(end))
    }
}

#[cfg(test)]
mod tests;
