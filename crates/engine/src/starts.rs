//! The times at which an open loop starts its connections, or its transactions.

use freshet_base::timer::Time;
use freshet_scenario::{Arrivals, Curve, Piece};
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

/// The area under a rate a second, over nanoseconds, that is worth one start.
const AREA: f64 = 1e9;
/// Keeps rounding from leaving a start that is due at a piece's very end within that piece.
const NUDGE: f64 = 1.0 + 1e-12;

/// One that is late is still made, and is timed from when it was due.
#[derive(Debug)]
pub(super) struct Starts {
    /// When the next is due.
    pub due: Time,
    pub made: u64,
    given_up: u64,
    /// Its place in the stream, in starts.
    position: f64,
    /// The piece that holds it, and the position at which that ends.
    piece: Piece,
    piece_ends: f64,
    rate: Curve,
    zero: Time,
    poisson: Option<Xoshiro256PlusPlus>,
}

impl Starts {
    /// `offset` is where in each interval even starts fall.
    pub fn new(rate: Curve, zero: Time, offset: f64, (arrivals, seed): (Arrivals, u64)) -> Self {
        let random = || Xoshiro256PlusPlus::seed_from_u64(seed);
        let mut it = Self {
            due: zero,
            made: 0,
            given_up: 0,
            position: offset,
            piece: *rate.piece_at(0),
            piece_ends: 0.0,
            rate,
            zero,
            poisson: (arrivals == Arrivals::Poisson).then(random),
        };
        if it.poisson.is_some() {
            it.position = it.gap();
        }
        it.find_piece();
        it
    }

    pub fn change(&mut self, edit: impl FnOnce(&mut Curve)) {
        edit(&mut self.rate);
        self.find_piece();
    }

    /// To the next start, in mean intervals.
    #[inline]
    fn gap(&mut self) -> f64 {
        match &mut self.poisson {
            Some(random) => -(1.0 - random.random::<f64>()).ln(),
            None => 1.0,
        }
    }

    /// Counts the one that was due. Returns the gap to the next, in mean intervals.
    #[inline]
    pub fn advance(&mut self) -> f64 {
        let gap = self.gap();
        self.made += 1;
        self.position += gap;
        match self.position < self.piece_ends {
            true => self.due = self.time_in(&self.piece, self.position),
            false => self.find_piece(),
        }
        gap
    }

    #[inline]
    fn time_in(&self, piece: &Piece, position: f64) -> Time {
        Time((self.zero.0).saturating_add(piece.time_of_area(position * AREA)))
    }

    #[cold]
    fn find_piece(&mut self) {
        self.piece = *self.rate.piece_with(self.position * AREA * NUDGE);
        self.piece_ends = self.piece.after() / AREA / NUDGE;
        self.due = self.time_in(&self.piece, self.position);
    }

    /// The mean nanoseconds between two, at the highest rate of the next one's piece.
    #[inline]
    pub fn interval(&self) -> f64 {
        AREA / self.piece.from.max(self.piece.to).max(f64::MIN_POSITIVE)
    }

    /// How many are due before `end`, and have not been made.
    pub fn backlog(&self, end: Time) -> u64 {
        let area = self.rate.area_until(end.0.saturating_sub(self.zero.0));
        // Rounding must not count the one that is due at `end` itself.
        (area / AREA - self.position - 1e-6).ceil() as u64
    }

    /// How many were due before `end` and have not been made, with those that never will be.
    pub fn missed(&self, end: Time) -> u64 {
        self.given_up + self.backlog(end)
    }

    /// Passes over those that were due before `end`. They are told to `note` in groups, each with
    /// a time at which it was due, and its count.
    pub fn give_up(&mut self, end: Time, mut note: impl FnMut(Time, u64)) {
        const MOST_GROUPS: u64 = 1000;
        let mut left = self.backlog(end);
        self.given_up += left;
        let size = left.div_ceil(MOST_GROUPS);
        while left > 0 {
            let count = size.min(left);
            let middle = self.position + (count - 1) as f64 / 2.0;
            note(
                self.time_in(self.rate.piece_with(middle * AREA), middle),
                count,
            );
            self.position += count as f64;
            left -= count;
        }
        self.find_piece();
    }
}
