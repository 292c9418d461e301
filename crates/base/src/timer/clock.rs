//! The clock's units. Time is always an argument: nothing below the runners reads a clock.

use std::ops::{Add, Sub};
use std::time::Duration;

/// Nanoseconds since an arbitrary start. It does not wrap.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(pub u64);

/// A deadline, in steps of 64 µs. It wraps every 76 hours.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Tick(pub u32);

/// An instant in microseconds, for measuring spans. It wraps every 71 minutes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Micros(pub u32);

impl Time {
    /// Later than any time that a run reaches.
    pub const NEVER: Self = Self(u64::MAX);

    /// The tick that has begun by this time.
    #[inline]
    pub fn tick(self) -> Tick {
        Tick((self.0 / Tick::NANOS) as u32)
    }

    #[inline]
    pub fn micros(self) -> Micros {
        Micros((self.0 / 1000) as u32)
    }

    /// How long ago `tick` began, or zero if it has not.
    pub fn since_tick(self, tick: Tick) -> Duration {
        match u64::try_from(self.tick().since(tick)) {
            Ok(behind) => Duration::from_nanos(behind * Tick::NANOS + self.0 % Tick::NANOS),
            Err(_) => Duration::ZERO,
        }
    }

    /// When `tick` begins, or this time if it has begun.
    pub fn when(self, tick: Tick) -> Self {
        match u64::try_from(tick.since(self.tick())) {
            Ok(ahead @ 1..) => Self((self.0 / Tick::NANOS + ahead) * Tick::NANOS),
            _ => self,
        }
    }
}

/// A time in each of the units that a packet needs, worked out once for a whole turn.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Now {
    time: Time,
    /// In microseconds, and later by all but one of a tick's, so that a division rounds up.
    rounded_up: u64,
    micros: Micros,
    tick: Tick,
    millis: u32,
}

impl From<Time> for Now {
    #[inline]
    fn from(time: Time) -> Self {
        Self {
            time,
            rounded_up: time.0.div_ceil(1000) + u64::from(Tick::MICROS - 1),
            micros: time.micros(),
            tick: time.tick(),
            millis: (time.0 / 1_000_000) as u32,
        }
    }
}

impl Now {
    #[inline]
    pub fn time(&self) -> Time {
        self.time
    }

    #[inline]
    pub fn micros(&self) -> Micros {
        self.micros
    }

    /// It wraps every 49 days.
    #[inline]
    pub fn millis(&self) -> u32 {
        self.millis
    }

    /// The tick that has begun.
    #[inline]
    pub fn tick(&self) -> Tick {
        self.tick
    }

    /// The first tick that begins at least `micros` from now, so a timer is never early.
    #[inline]
    pub fn tick_after(&self, micros: u64) -> Tick {
        Tick(((self.rounded_up + micros) / u64::from(Tick::MICROS)) as u32)
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    #[inline]
    fn add(self, span: Duration) -> Self {
        let nanos = u64::try_from(span.as_nanos()).unwrap_or(u64::MAX);
        Self(self.0.saturating_add(nanos))
    }
}

impl Sub for Time {
    type Output = Duration;

    /// Zero if `earlier` is later.
    #[inline]
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

impl Tick {
    pub const MICROS: u32 = 64;
    pub const NANOS: u64 = Self::MICROS as u64 * 1000;
    /// The longest timer, well inside the half of the circle that counts as the future.
    pub const MAX_DELAY: Duration = Duration::from_secs(24 * 3600);

    /// Ticks from `earlier` to this one; negative if this one comes first.
    #[inline]
    pub fn since(self, earlier: Self) -> i32 {
        self.0.wrapping_sub(earlier.0) as i32
    }

    #[inline]
    pub fn is_before(self, other: Self) -> bool {
        self.since(other) < 0
    }

    /// The earlier of two deadlines, either of which may be absent.
    #[inline]
    pub fn earliest(a: Option<Self>, b: Option<Self>) -> Option<Self> {
        match (a, b) {
            (Some(a), Some(b)) if b.is_before(a) => Some(b),
            _ => a.or(b),
        }
    }
}

impl Micros {
    /// Microseconds from `earlier` to this instant.
    #[inline]
    pub fn since(self, earlier: Self) -> u32 {
        self.0.wrapping_sub(earlier.0)
    }
}
