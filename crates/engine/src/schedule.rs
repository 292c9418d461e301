//! When one worker opens a population's connections.

use freshet_base::stats::Limit;
use freshet_base::timer::Time;
use freshet_scenario::Arrivals;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::plan::Share;
use super::ramp::{CatchUp, Ramp};

#[derive(Debug)]
pub(super) struct Schedule {
    ramp: Ramp,
    /// Connections to keep open, or in an open loop the most.
    connections: u64,
    /// What sets that most.
    cap: Limit,
    /// Connections still to open.
    remaining: u64,
    /// When the last of them was opened.
    exhausted_at: Time,
    ramped_at: Time,
    open_loop: Option<OpenLoop>,
}

/// A connection that is late is still opened, and is timed from when it was due.
#[derive(Debug)]
struct OpenLoop {
    /// Nanoseconds between connections, on average.
    interval: f64,
    /// The next connection's place in the stream, in intervals.
    position: f64,
    due: Time,
    catch_up: CatchUp,
    poisson: Option<Xoshiro256PlusPlus>,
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
    pub fn new(share: &Share, arrivals: Arrivals, ramp: Ramp, seed: u64) -> Self {
        let open_loop = share.rate.map(|rate| {
            let random = || Xoshiro256PlusPlus::seed_from_u64(seed);
            let mut stream = OpenLoop {
                interval: 1e9 / rate,
                position: share.offset,
                due: ramp.start,
                catch_up: CatchUp::default(),
                poisson: (arrivals == Arrivals::Poisson).then(random),
            };
            if stream.poisson.is_some() {
                stream.position = stream.gap();
            }
            stream.due = ramp.time_of(stream.position * stream.interval);
            stream
        });
        Self {
            ramp,
            connections: share.connections,
            cap: match share.is_short_of_tuples {
                true => Limit::Tuples,
                false => Limit::ConnectionCap,
            },
            remaining: share.total.unwrap_or(u64::MAX),
            exhausted_at: ramp.start,
            ramped_at: ramp.time_of_share(1.0),
            open_loop,
        }
    }

    pub fn is_exhausted(&self) -> bool {
        self.remaining == 0
    }

    /// When it next wants a connection, if `live` stays as it is.
    #[inline]
    pub fn next_wake(&self, live: u64) -> Time {
        match &self.open_loop {
            _ if self.is_exhausted() || live >= self.connections => Time::NEVER,
            Some(stream) => stream.due.max(stream.catch_up.not_before),
            None => self
                .ramp
                .time_of_share(live as f64 / self.connections as f64),
        }
    }

    /// Until when it wants nothing, whichever connections end.
    #[inline]
    pub fn quiet_until(&self) -> Time {
        match &self.open_loop {
            _ if self.is_exhausted() => Time::NEVER,
            Some(stream) => stream.due,
            None => self.ramp.start,
        }
    }

    #[inline]
    pub fn demand(&self, live: u64, now: Time) -> Demand {
        match &self.open_loop {
            Some(stream) if now >= self.next_wake(live) => Demand::Open(stream.due),
            None if live >= self.connections || self.is_exhausted() => Demand::Nothing,
            None if now >= self.ramped_at || now >= self.next_wake(live) => Demand::Open(now),
            Some(stream)
                if live >= self.connections && now >= stream.due && !self.is_exhausted() =>
            {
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
        if let Some(stream) = &mut self.open_loop {
            let gap = stream.gap();
            stream.position += gap;
            stream.due = self.ramp.time_of(stream.position * stream.interval);
            (stream.catch_up).spend(now, gap * stream.interval, stream.interval);
        }
    }

    /// How many an open loop has called for before `end` that have not been opened. One that
    /// has opened its total is as far behind as it was then: finishing late is not keeping up.
    pub fn backlog(&self, end: Time) -> Option<u64> {
        let stream = self.open_loop.as_ref()?;
        let end = match self.is_exhausted() {
            true => self.exhausted_at,
            false => end,
        };
        let behind = self.ramp.load_time(end) / stream.interval - stream.position;
        // Rounding must not count the connection that is due at `end` itself.
        Some((behind - 1e-6).ceil() as u64)
    }
}

impl OpenLoop {
    /// To the next connection, in intervals.
    #[inline]
    fn gap(&mut self) -> f64 {
        match &mut self.poisson {
            Some(random) => -(1.0 - random.random::<f64>()).ln(),
            None => 1.0,
        }
    }
}

#[cfg(test)]
mod tests;
