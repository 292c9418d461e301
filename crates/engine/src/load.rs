//! Starts a client's connections and requests as its schedules call for them, and notes what holds them back.

use freshet_base::stats::{Limit, Limits};
use freshet_base::timer::Time;

use crate::device::Device;
use crate::population::Population;
use crate::schedule::Demand;
use crate::stack::Stack;

/// A longer gap between two turns is a stall.
const STALL_NANOS: u64 = 1_000_000;
/// When the load changes, what is later than this is given up.
const GRACE_NANOS: u64 = 10_000_000;

#[derive(Debug)]
pub(crate) struct Load {
    /// When the worker last had a turn for new work.
    pub last_turn: Time,
    /// No schedule wants a connection before this.
    quiet_until: Time,
    /// In nanoseconds.
    pub held_back: Limits,
    has_request_rate: bool,
    /// Requests or connections could take all of a turn's frames, so they take turns to go first.
    requests_go_last: bool,
    /// What the schedules that have ended called for.
    ended: Scheduled,
}

/// What open loops have called for.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Scheduled {
    pub connections: u64,
    pub transactions: u64,
    /// Those of the transactions that have not been started.
    pub unsent: u64,
}

impl Scheduled {
    fn add_requests(&mut self, population: &Population, end: Time) {
        if let Some(starts) = &population.requests {
            self.transactions += starts.made + starts.missed(end);
            self.unsent += starts.missed(end);
        }
    }
}

impl Load {
    pub fn new(stack: &Stack<impl Device>) -> Self {
        let now = stack.now();
        Self {
            has_request_rate: (stack.populations.iter()).any(|it| it.workload.has_request_rate),
            requests_go_last: false,
            ended: Scheduled::default(),
            last_turn: now,
            quiet_until: now,
            held_back: Limits::default(),
        }
    }

    /// Starts what is due, for as long as there is room. Returns whether it did any work.
    #[inline]
    pub fn open_due(&mut self, stack: &mut Stack<impl Device>) -> bool {
        let now = stack.now();
        if now.0 > self.last_turn.0 + STALL_NANOS {
            self.note_stall(stack, now);
        }
        let has_asked = self.has_request_rate && {
            self.requests_go_last ^= true;
            !self.requests_go_last && self.request_each(stack, now)
        };
        let has_opened = now >= self.quiet_until
            && stack.resources.cpu.run(
                #[inline(always)]
                || self.open_each(stack, now),
            );
        has_asked | has_opened | (self.requests_go_last && self.request_each(stack, now))
    }

    #[inline(never)]
    fn request_each(&mut self, stack: &mut Stack<impl Device>, now: Time) -> bool {
        let mut busy = false;
        for index in stack.populations_in_turn() {
            let before = stack.populations[index].workload.requests_made();
            let limit = stack.start_requests(index).err();
            let population = &mut stack.populations[index];
            busy |= population.workload.requests_made() > before;
            if let (Some(limit), Some(starts)) = (limit, &population.requests) {
                self.held_back[limit] += (now - self.last_turn.max(starts.due)).as_nanos() as u64;
                // Its total has ended, while other populations go on.
                if population.live == 0 && population.is_spent() {
                    self.end_requests(population, now);
                }
            }
        }
        busy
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
            if let Some(opener) = &mut population.opener {
                opener.schedule.begin_turn(now);
            }
            if population.excess() > 0 {
                stack.shed(index);
                busy = true;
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

    /// The schedules have changed.
    pub fn wake(&mut self) {
        self.quiet_until = Time(0);
    }

    /// Another load begins `at` this time, and is not to make up for the last.
    pub fn start_afresh(&mut self, stack: &mut Stack<impl Device>, at: Time) {
        let overdue = Time(at.0.saturating_sub(GRACE_NANOS));
        for population in &mut stack.populations {
            if let Some(opener) = &mut population.opener {
                opener.schedule.start_afresh(overdue);
            }
            population.give_up_requests(overdue, at);
            population.spread_pauses(at);
        }
        self.wake();
    }

    /// What has been called for before `end`.
    pub fn scheduled(&self, stack: &Stack<impl Device>, end: Time) -> Scheduled {
        let mut all = self.ended;
        for population in &stack.populations {
            all.connections +=
                (population.opener.as_ref()).map_or(0, |it| it.schedule.scheduled(end));
            all.add_requests(population, end);
        }
        all
    }

    /// Ends the schedules.
    pub fn end(&mut self, stack: &mut Stack<impl Device>, at: Time) {
        for population in &mut stack.populations {
            if let Some(opener) = population.opener.take() {
                self.ended.connections += opener.schedule.scheduled(at);
            }
            self.end_requests(population, at);
        }
    }

    /// A script that is under way may then finish at its own pace.
    fn end_requests(&mut self, population: &mut Population, at: Time) {
        // One that has only just fallen due says nothing of the peer's latency.
        population.give_up_requests(Time(at.0.saturating_sub(STALL_NANOS)), at);
        self.ended.add_requests(population, at);
        (population.requests, population.may_request) = (None, true);
    }

    /// The worker has had no turn until `now`, so it alone held back whatever fell due.
    #[cold]
    pub fn note_stall(&mut self, stack: &Stack<impl Device>, now: Time) {
        if !stack.resources.egress.is_blocked {
            let since = next_start(stack).max(self.last_turn);
            self.held_back[Limit::Generator] += (now - since).as_nanos() as u64;
        }
    }
}

/// When a schedule next wants a connection or a request.
fn next_start(stack: &Stack<impl Device>) -> Time {
    let populations = stack.populations.iter();
    let wakes =
        populations.filter_map(|it| Some(it.opener.as_ref()?.schedule.next_opening(it.live)));
    wakes.fold(stack.next_request(), Time::min)
}

/// When a schedule next has work.
pub(crate) fn next_wake(stack: &Stack<impl Device>) -> Time {
    let changes = stack.populations.iter().filter_map(|it| {
        let schedule = &it.opener.as_ref().filter(|_| !it.is_spent())?.schedule;
        Some(if it.excess() > 0 {
            Time(0)
        } else {
            schedule.changes_at()
        })
    });
    changes.fold(next_start(stack), Time::min)
}
