//! Doubles or halves the load until one has passed and another has failed, and then bisects.

use freshet_scenario::Search;

/// What the trials so far have shown.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Bracket {
    /// The highest load that passed.
    pub passed: Option<u64>,
    /// The lowest load that failed.
    pub failed: Option<u64>,
}

impl Bracket {
    /// The load to try next, or `None` when there is none left to try.
    pub fn next(&self, search: &Search, start: u64) -> Option<u64> {
        match (self.passed, self.failed) {
            (None, None) => Some(start.clamp(search.min, search.max)),
            (Some(low), None) => (low < search.max).then(|| low.saturating_mul(2).min(search.max)),
            (None, Some(high)) => (high > search.min).then(|| (high / 2).max(search.min)),
            (Some(low), Some(high)) => {
                is_too_wide(high - low, low, search).then(|| low.midpoint(high))
            }
        }
    }

    /// Takes in the trial of a load that [`Bracket::next`] gave.
    fn record(&mut self, load: u64, passed: bool) {
        match passed {
            true => self.passed = Some(load),
            false => self.failed = Some(load),
        }
    }

    /// The most loads that are tried, wherever the limit is.
    pub fn most_loads(search: &Search, start: u64) -> usize {
        let first = start.clamp(search.min, search.max);
        let mut most = 0;
        for passed in [true, false] {
            let (mut bracket, mut count) = (Self::default(), 1);
            bracket.record(first, passed);
            while let Some(load) = bracket.next(search, start) {
                count += 1;
                let mut turned = bracket;
                turned.record(load, !passed);
                most = most.max(count + turned.most_bisections(search));
                bracket.record(load, passed);
            }
        }
        most
    }

    fn most_bisections(&self, search: &Search) -> usize {
        let (low, high) = self.passed.zip(self.failed).unwrap_or_default();
        let widths = std::iter::successors(Some(high - low), |width| Some(width.div_ceil(2)));
        (widths.take_while(|&width| is_too_wide(width, low, search))).count()
    }
}

fn is_too_wide(width: u64, low: u64, search: &Search) -> bool {
    width as f64 > (low as f64 * search.precision).max(1.0)
}

#[cfg(test)]
mod tests;
