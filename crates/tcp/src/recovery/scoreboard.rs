//! The SACK scoreboard (RFC 6675 section 3): the flight as runs of bytes that share a fate.

use freshet_base::pool::{List, ListMut, ListPool};
use freshet_base::timer::Micros;
use freshet_wire::{Block, Seq};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Fate {
    #[default]
    InFlight,
    /// Something sent after it was delivered at this time.
    Overtaken(Micros),
    /// Sent again without being known lost, so both copies count as in flight.
    Doubled,
    Lost,
    Sacked,
}

/// A retransmission, and its place in the order of sending.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Resent {
    pub at: Micros,
    /// New data below this was sent before it.
    pub snd_nxt: Seq,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Run {
    pub(super) range: Block,
    pub(super) fate: Fate,
    pub(super) resent: Option<Resent>,
}

/// Empty, or runs that cover the flight from `snd_una` with no gaps. Whatever was sent since the
/// last edit lies beyond them.
#[derive(Debug, Default)]
pub(super) struct Scoreboard {
    runs: List,
    sacked: u32,
    lost: u32,
    doubled: u32,
}

impl Scoreboard {
    pub fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    pub fn sacked(&self) -> u32 {
        self.sacked
    }

    pub fn lost(&self) -> u32 {
        self.lost
    }

    /// SetPipe of RFC 6675 section 4.
    pub fn pipe(&self, flight: u32) -> u32 {
        (flight + self.doubled).saturating_sub(self.sacked + self.lost)
    }

    pub fn runs<'a>(&self, pool: &'a ListPool<Run>) -> &'a [Run] {
        pool.get(self.runs)
    }

    pub fn clear(&mut self, pool: &mut ListPool<Run>) {
        pool.release(&mut self.runs);
        *self = Self::default();
    }

    /// Runs `change`, which may split runs at up to `splits` places, on runs that reach to the end
    /// of `flight`. Returns `None`, with nothing changed, if the pool has no room for that.
    pub fn edit<R>(
        &mut self,
        pool: &mut ListPool<Run>,
        flight: Block,
        splits: usize,
        change: impl FnOnce(&mut Runs) -> R,
    ) -> Option<R> {
        let mut runs = Runs(pool.edit(&mut self.runs, splits + 1)?);
        let start = runs.0.last().map_or(flight.start, |run| run.range.end);
        if start != flight.end {
            let range = Block { start, ..flight };
            runs.0.extend(&[Run {
                range,
                ..Run::default()
            }]);
        }
        let result = change(&mut runs);
        runs.join();
        (self.sacked, self.lost, self.doubled) = (0, 0, 0);
        for run in runs.all().iter() {
            match run.fate {
                Fate::Sacked => self.sacked += run.range.size(),
                Fate::Lost => self.lost += run.range.size(),
                Fate::Doubled => self.doubled += run.range.size(),
                Fate::InFlight | Fate::Overtaken(_) => {}
            }
        }
        let says_nothing = |run: &Run| run.fate == Fate::InFlight && run.resent.is_none();
        if runs.all().iter().all(says_nothing) {
            self.clear(pool);
        }
        Some(result)
    }
}

pub(super) struct Runs<'a>(ListMut<'a, Run>);

impl Runs<'_> {
    pub fn all(&mut self) -> &mut [Run] {
        &mut self.0
    }

    /// Exactly the bytes of `block`. Takes two splits.
    pub fn within(&mut self, block: Block) -> &mut [Run] {
        let first = self.split(block.start);
        let end = self.split(block.end);
        &mut self.0[first..end]
    }

    /// Exactly the bytes before `seq`. Takes one split.
    pub fn before(&mut self, seq: Seq) -> &mut [Run] {
        let end = self.split(seq);
        &mut self.0[..end]
    }

    pub fn remove_first(&mut self, count: usize) {
        self.0.remove(0..count);
    }

    /// Makes `seq` the start of a run, and returns that run's index.
    fn split(&mut self, seq: Seq) -> usize {
        let index = self.0.partition_point(|run| run.range.end <= seq);
        match self.0.get_mut(index) {
            Some(run) if run.range.start < seq => {
                let mut upper = *run;
                (run.range.end, upper.range.start) = (seq, seq);
                self.0.insert(index + 1, upper);
                index + 1
            }
            _ => index,
        }
    }

    /// Joins neighbours that nothing tells apart.
    fn join(&mut self) {
        let runs = &mut *self.0;
        let mut kept: usize = 0;
        for index in 0..runs.len() {
            let run = runs[index];
            match kept.checked_sub(1).map(|last| &mut runs[last]) {
                Some(last)
                    if last.fate == run.fate
                        && (run.fate == Fate::Sacked || last.resent == run.resent) =>
                {
                    last.range.end = run.range.end;
                }
                _ => {
                    runs[kept] = run;
                    kept += 1;
                }
            }
        }
        let len = runs.len();
        self.0.remove(kept..len);
    }
}
