//! State that a connection borrows once it meets loss or reordering, and returns once it is idle.

use freshet_base::error::{Error, Result};

use super::coarse::Coarse;
use super::congestion::Cubic;
use super::connection::{Connection, State, Status};
use super::context::{Context, Pools};
use super::reassembly::Reassembly;
use super::recovery::Recovery;
use super::timers::Timer;

#[derive(Debug, Default)]
pub(super) struct Extra {
    pub recovery: Recovery,
    pub cubic: Option<Cubic>,
    pub reassembly: Reassembly,
}

/// What a connection has of an [`Extra`]. It is one of these:
///
/// - Nothing.
/// - One that is *awake*, which every ACK and every segment to send must consult.
/// - One that is *asleep*, which matters only at the next sign of loss, or when the window grows.
/// - Nothing, but the *history* that it kept of one: what loss and reordering taught it of the path.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Loan(i32);

impl Loan {
    /// The low bits are one more than an index, or a history.
    const VALUE: i32 = (1 << 30) - 1;
    const ASLEEP: i32 = i32::MIN;
    const HISTORY: i32 = i32::MIN | 1 << 30;

    pub fn check_room(connections: usize) -> Result<()> {
        match connections <= Self::VALUE as usize {
            true => Ok(()),
            false => Err(Error::Usage(format!(
                "one worker holds at most {} connections: ask for fewer, or add workers",
                Self::VALUE
            ))),
        }
    }

    #[inline(always)]
    pub fn is_none(self) -> bool {
        self.0 == 0
    }

    #[inline(always)]
    pub fn is_awake(self) -> bool {
        self.0 > 0
    }

    #[inline(always)]
    pub fn index(self) -> Option<u32> {
        // Without the sign, a history is beyond every index, and so is zero once one is taken off.
        let index = (self.0 & i32::MAX).wrapping_sub(1) as u32;
        (index < Self::VALUE as u32).then_some(index)
    }

    #[inline(always)]
    pub fn index_if_awake(self) -> Option<u32> {
        self.index().filter(|_| self.is_awake())
    }
}

/// In a history, the bits above CUBIC's `w_max`.
const HAS_CUBIC: u32 = 1 << 16;
const RACK_SHIFT: u32 = 17;

impl Connection {
    /// Returns whatever it has borrowed.
    #[inline(always)]
    pub fn release(&mut self, pools: &mut Pools) {
        if let Some(index) = self.loan.index() {
            self.return_extra(index, pools);
        }
    }

    #[inline(never)]
    fn return_extra(&mut self, index: u32, pools: &mut Pools) {
        let extra = &mut pools.extras[index];
        extra.recovery.release(&mut pools.runs);
        extra.reassembly.clear(&mut pools.pieces, &mut pools.bytes);
        pools.extras.take_back(index);
        self.loan = Loan::default();
        self.status -= Status::RECOVERING;
    }

    /// The index of its [`Extra`], which it borrows or wakes. [`Connection::settle_extra`] follows.
    pub(super) fn borrow_extra(&mut self, pools: &mut Pools) -> u32 {
        let index = self.loan.index().unwrap_or_else(|| {
            let index = pools.extras.lend();
            let history = (self.loan.0 & Loan::VALUE) as u32;
            let extra = &mut pools.extras[index];
            extra.recovery.recall(history >> RACK_SHIFT);
            if history & HAS_CUBIC != 0 {
                let w_max = Coarse::from_bits(history as u16).get();
                extra.cubic = Some(Cubic::recalled(w_max, self.ssthresh));
            }
            index
        });
        self.loan = Loan(index as i32 + 1);
        index
    }

    /// As [`Connection::rest_extra`], where nothing else would start the timer that returns it.
    pub(super) fn settle_extra(&mut self, cx: &mut Context) {
        self.rest_extra(cx.pools);
        if self.timer == Timer::Off && self.flight() == 0 && self.state != State::Closed {
            self.start_idle_timer(cx);
        }
    }

    /// Returns an [`Extra`] that holds nothing, and lets one sleep that has no work in hand.
    pub(super) fn rest_extra(&mut self, pools: &mut Pools) {
        let Some(extra) = self.loan.index().map(|index| &pools.extras[index]) else {
            return;
        };
        if extra.recovery.watches_acks() || !extra.reassembly.is_unused() {
            return;
        }
        match extra.cubic.is_some() || extra.recovery.remembers() {
            true => self.loan.0 |= Loan::ASLEEP,
            false => self.release(pools),
        }
    }

    /// Trades the [`Extra`] of a connection that has gone idle for its history. Returns false if it
    /// is still needed, for data above a gap.
    pub(super) fn keep_only_history(&mut self, pools: &mut Pools) -> bool {
        let Some(extra) = self.loan.index().map(|index| &pools.extras[index]) else {
            return true;
        };
        if !extra.reassembly.is_unused() || self.is(Status::RECOVERING) {
            return false;
        }
        let w_max = extra.cubic.and_then(|cubic| cubic.history());
        let history = extra.recovery.history() << RACK_SHIFT
            | w_max.map_or(0, |it| HAS_CUBIC | u32::from(Coarse::new(it).bits()));
        self.release(pools);
        if history != 0 {
            self.loan = Loan(Loan::HISTORY | history as i32);
        }
        true
    }
}
