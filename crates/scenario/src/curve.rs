//! One quantity over time, in straight pieces. Times are nanoseconds since the load's time zero.

/// The time that never comes.
const NEVER: u64 = u64::MAX;

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Piece {
    pub start: u64,
    /// A piece that never ends is flat.
    pub end: u64,
    pub from: f64,
    pub to: f64,
    /// The area under the pieces before it.
    pub before: f64,
}

impl Piece {
    #[inline]
    fn slope(&self) -> f64 {
        (self.to - self.from) / (self.end - self.start) as f64
    }

    #[inline]
    pub fn level_at(&self, time: u64) -> f64 {
        self.from + self.slope() * time.saturating_sub(self.start) as f64
    }

    /// When a piece that is not flat has this level.
    pub fn time_of_level(&self, level: f64) -> u64 {
        let share = (level - self.from) / (self.to - self.from);
        self.start + ((self.end - self.start) as f64 * share) as u64
    }

    /// From time zero until `time`, which is within it.
    #[inline]
    pub fn area_until(&self, time: u64) -> f64 {
        let span = time.saturating_sub(self.start) as f64;
        self.before + span * (self.from + self.slope() * span / 2.0)
    }

    /// From time zero until its end.
    pub fn after(&self) -> f64 {
        match self.end {
            NEVER => f64::INFINITY,
            end => self.before + (end - self.start) as f64 * (self.from + self.to) / 2.0,
        }
    }

    /// When the area begins to exceed `area`, which is within it.
    #[inline]
    pub fn time_of_area(&self, area: f64) -> u64 {
        let own = (area - self.before).max(0.0);
        let span = match self.from == self.to {
            true if self.from == 0.0 => return self.end,
            true => own / self.from,
            false if own == 0.0 => 0.0,
            // The root of the quadratic, in the form that keeps its digits on a gentle slope.
            false => {
                let level = (self.from * self.from + 2.0 * self.slope() * own).max(0.0);
                2.0 * own / (self.from + level.sqrt())
            }
        };
        self.start.saturating_add((span + 0.5) as u64)
    }
}

/// Its pieces follow each other from time zero, and the last never ends. It may jump between two.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Curve(Vec<Piece>);

impl Curve {
    /// Makes this its last piece, in place of whatever it had from `start` on.
    pub fn set(&mut self, start: u64, end: u64, from: f64, to: f64) {
        while self.0.pop_if(|last| last.start >= start).is_some() {}
        if let Some(last) = self.0.last_mut().filter(|last| last.end > start) {
            (last.to, last.end) = (last.level_at(start), start);
        }
        let before = self.0.last().map_or(0.0, Piece::after);
        self.0.push(Piece {
            start,
            end,
            from,
            to,
            before,
        });
    }

    /// The piece that holds `time`, and those after it.
    pub fn pieces_from(&self, time: u64) -> &[Piece] {
        &self.0[self.0.partition_point(|it| it.start <= time) - 1..]
    }

    pub fn piece_at(&self, time: u64) -> &Piece {
        &self.pieces_from(time)[0]
    }

    /// The piece in which the area begins to exceed `area`.
    pub fn piece_with(&self, area: f64) -> &Piece {
        &self.0[self.0.partition_point(|it| it.before <= area).max(1) - 1]
    }

    pub fn area_until(&self, time: u64) -> f64 {
        self.piece_at(time).area_until(time)
    }

    pub fn time_of_area(&self, area: f64) -> u64 {
        self.piece_with(area).time_of_area(area)
    }
}

#[cfg(test)]
mod tests;
