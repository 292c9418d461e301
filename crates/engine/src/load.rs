//! Opens a client's connections as its schedules call for them, and notes what holds them back.

use freshet_base::stats::{Limit, Limits};
use freshet_base::timer::Time;

use crate::device::Device;
use crate::schedule::Demand;
use crate::stack::Stack;

/// A longer gap between two turns is a stall.
const STALL_NANOS: u64 = 1_000_000;

#[derive(Debug)]
pub(crate) struct Load {
    /// When the worker last had a turn for new work.
    pub last_turn: Time,
    /// No schedule wants a connection before this.
    quiet_until: Time,
    /// In nanoseconds.
    pub held_back: Limits,
}

impl Load {
    pub fn new(now: Time) -> Self {
        Self {
            last_turn: now,
            quiet_until: now,
            held_back: Limits::default(),
        }
    }

    /// Opens what is due, for as long as there is room. Returns whether it opened any.
    #[inline]
    pub fn open_due(&mut self, stack: &mut Stack<impl Device>) -> bool {
        let now = stack.now();
        if now.0 > self.last_turn.0 + STALL_NANOS {
            self.note_stall(stack, now);
        }
        now >= self.quiet_until
            && stack.resources.cpu.run(
                #[inline(always)]
                || self.open_each(stack, now),
            )
    }

    #[inline(always)]
    fn open_each(&mut self, stack: &mut Stack<impl Device>, now: Time) -> bool {
        let mut busy = false;
        self.quiet_until = Time::NEVER;
        for index in stack.populations_in_turn() {
            let population = &mut stack.populations[index];
            if population.stats.counters.connections_opened == 0 {
                population.first_attempt = now;
            }
            let limit = loop {
                let population = &stack.populations[index];
                let demand =
                    (population.opener.as_ref()).map(|it| it.schedule.demand(population.live, now));
                let due = match demand {
                    None | Some(Demand::Nothing) => break None,
                    Some(Demand::Capped(limit)) => break Some(limit),
                    Some(Demand::Open(due)) => due,
                };
                if let Err(limit) = stack.connect(index, due) {
                    break Some(limit);
                }
                if let Some(opener) = &mut stack.populations[index].opener {
                    opener.schedule.note_opened(now);
                }
                busy = true;
            };
            if let Some(limit) = limit {
                self.held_back[limit] += (now - self.last_turn).as_nanos() as u64;
            }
            if let Some(opener) = &stack.populations[index].opener {
                self.quiet_until = self.quiet_until.min(opener.schedule.quiet_until());
            }
        }
        busy
    }

    /// The worker has had no turn until `now`, so it alone held back whatever fell due.
    #[cold]
    pub fn note_stall(&mut self, stack: &Stack<impl Device>, now: Time) {
        if !stack.resources.egress.is_blocked {
            let since = next_opening(stack).max(self.last_turn);
            self.held_back[Limit::Generator] += (now - since).as_nanos() as u64;
        }
    }
}

/// When a schedule next wants a connection.
pub(crate) fn next_opening(stack: &Stack<impl Device>) -> Time {
    let populations = stack.populations.iter();
    let wakes = populations.filter_map(|it| Some(it.opener.as_ref()?.schedule.next_wake(it.live)));
    wakes.min().unwrap_or(Time::NEVER)
}
