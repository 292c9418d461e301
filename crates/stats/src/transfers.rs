//! What each `bulk` connection did, and how evenly they shared the path.

use std::net::SocketAddr;
use std::ops::AddAssign;
use std::time::Duration;

use freshet_base::stats::Failure;

/// How a connection ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum End {
    Completed,
    Failed(Failure),
    /// The run ended first. It is reported as open.
    Unfinished,
}

/// One `bulk` connection, as one of its ends saw it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Transfer {
    /// By index in the scenario.
    pub population: usize,
    pub local: SocketAddr,
    pub remote: SocketAddr,
    pub sends: bool,
    /// Acknowledged to a sender, or read by a receiver.
    pub bytes: u64,
    /// From the start of the load until it was established, if it was.
    pub start: Option<Duration>,
    /// From then until its last byte if it completed, and otherwise until it ended.
    pub span: Duration,
    /// In microseconds, when it ended.
    pub srtt: Option<u32>,
    pub retransmits: u64,
    pub end: End,
}

impl Transfer {
    /// Bits per second, if it took any time.
    pub fn goodput(&self) -> Option<f64> {
        (!self.span.is_zero()).then(|| self.bytes as f64 * 8.0 / self.span.as_secs_f64())
    }
}

/// Running sums of connections' goodputs.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Goodputs {
    pub count: u64,
    pub sum: f64,
    pub squares: f64,
}

impl Goodputs {
    /// Jain's index, unless nothing moved.
    pub fn fairness(&self) -> Option<f64> {
        let most = self.count as f64 * self.squares;
        (most > 0.0).then(|| (self.sum * self.sum / most).min(1.0))
    }
}

impl Extend<f64> for Goodputs {
    fn extend<I: IntoIterator<Item = f64>>(&mut self, goodputs: I) {
        for goodput in goodputs {
            self.count += 1;
            self.sum += goodput;
            self.squares += goodput * goodput;
        }
    }
}

impl AddAssign<&Self> for Goodputs {
    fn add_assign(&mut self, other: &Self) {
        self.count += other.count;
        self.sum += other.sum;
        self.squares += other.squares;
    }
}

/// The `bulk` connections of a worker or a side.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Transfers {
    count: u64,
    /// The first to end.
    first: Vec<Transfer>,
    goodputs: Goodputs,
    /// A connection went unrecorded, so the rest would mislead.
    pub is_partial: bool,
}

impl Transfers {
    /// The most connections that a result lists, which is the most that iperf3 opens.
    pub const MOST_LISTED: usize = 128;

    /// One that never allocates when it records.
    pub fn reserved() -> Self {
        Self {
            first: Vec::with_capacity(Self::MOST_LISTED),
            ..Self::default()
        }
    }

    pub fn record(&mut self, transfer: Transfer) {
        self.count += 1;
        self.goodputs.extend(transfer.goodput());
        if self.first.len() < Self::MOST_LISTED {
            self.first.push(transfer);
        }
    }

    /// Every one, if they are few enough.
    pub fn each(&self) -> Option<&[Transfer]> {
        (!self.is_partial && self.count <= Self::MOST_LISTED as u64).then_some(&self.first)
    }

    pub fn goodputs(&self) -> Option<Goodputs> {
        (!self.is_partial).then_some(self.goodputs)
    }
}

impl AddAssign<&Self> for Transfers {
    fn add_assign(&mut self, other: &Self) {
        self.count += other.count;
        self.first.extend(&other.first);
        self.first.truncate(Self::MOST_LISTED);
        self.goodputs += &other.goodputs;
        self.is_partial |= other.is_partial;
    }
}

#[cfg(test)]
mod tests;
