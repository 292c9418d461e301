//! Work that a client has waited too long for: by its timeout, or when the run ends.

use freshet_base::stats::Failure;
use freshet_base::timer::Time;
use freshet_scenario::Role;

use super::lifecycle::End;
use super::phases::SWEEP_BUDGET;
use super::{Device, Worker};
use crate::flow::{Marks, Stage};

/// No shorter wait is overdue, in microseconds. A peer may delay an ACK so long (RFC 9293 3.8.6.3).
const LEAST_PATIENCE: u64 = 500_000;

/// When and where [`Marks::HEARD`] is next cleared, so that at the run's end it shows which
/// connections are still moving.
#[derive(Debug)]
pub(super) struct Hush {
    pub at: Time,
    next: u32,
}

impl Hush {
    pub const NEVER: Self = Self {
        at: Time::NEVER,
        next: 0,
    };
}

impl<D: Device> Worker<D> {
    /// The fewest microseconds in which this connection could reach its timeout.
    #[inline(always)]
    fn time_left(&self, id: u32, now: Time) -> Option<u64> {
        let flow = &self.flows[id];
        let timeout = self.groups[usize::from(flow.group)].script.timeout_micros?;
        match &flow.stage {
            Stage::Working(session) if flow.marks.contains(Marks::LIVE) => {
                Some(timeout.saturating_sub(session.transaction_age(now)?))
            }
            _ => None,
        }
    }

    /// Makes its timer fire by the earliest that it could time out. Only firing moves a timer
    /// later, so the transactions in between need do nothing for their timeout.
    #[inline(always)]
    pub(super) fn watch_timeout(&mut self, id: u32, now: Time) {
        if let Some(left) = self.time_left(id, now) {
            let due = now.tick_after(left.max(1));
            if self.flows[id]
                .entry
                .due()
                .is_none_or(|it| due.is_before(it))
            {
                self.flows.arm(id, due);
            }
        }
    }

    #[inline(always)]
    pub(super) fn timed_out(&self, id: u32, now: Time) -> Option<Failure> {
        (self.time_left(id, now)? == 0).then(|| match self.flows[id].connection.was_established() {
            true => Failure::ResponseTimeout,
            false => Failure::ConnectTimeout,
        })
    }

    /// What is open at `end` will be judged.
    pub(super) fn plan_hush(&mut self, end: Time) {
        let hush = &mut self.timeline.hush;
        if hush.next == 0 && self.role == Role::Client {
            hush.at = Time(end.0.saturating_sub(LEAST_PATIENCE * 1000));
        }
    }

    /// Clears the mark of a few connections on each turn.
    #[cold]
    pub(super) fn hush(&mut self) {
        let (hush, used) = (&mut self.timeline.hush, self.flows.used());
        let last = used.min(hush.next.saturating_add(SWEEP_BUDGET));
        (hush.next..last).for_each(|id| self.flows[id].marks -= Marks::HEARD);
        hush.next = last;
        if last == used {
            hush.at = Time::NEVER;
        }
    }

    /// Allows each population twice the longest wait that it has seen end.
    pub(super) fn fix_patience(&mut self) {
        for group in &mut self.groups {
            let latencies = group.stats.latency.named();
            let longest = latencies.iter().map(|it| it.1.max()).fold(0, u64::max);
            group.patience = LEAST_PATIENCE.max(2 * longest);
        }
    }

    /// Counts all that is open as unfinished, when a run is stopped with no time to close it.
    pub fn give_up(&mut self, now: Time) {
        if self.groups.iter().any(|group| group.live > 0) {
            self.end_sustain(now);
            self.fix_patience();
            (0..self.flows.used()).for_each(|id| self.end(id, End::Unfinished, now));
        }
    }

    /// The run has ended before this connection did. Tells one that has stalled from one that was
    /// merely in flight.
    #[cold]
    pub(super) fn count_if_overdue(&mut self, id: u32, now: Time) {
        let flow = &self.flows[id];
        let group = &mut self.groups[usize::from(flow.group)];
        let (Role::Client, Stage::Working(session)) = (self.role, &flow.stage) else {
            return;
        };
        let waits_for_turn = flow.marks.contains(Marks::QUEUED) && flow.connection.holds_back_all();
        let is_moving =
            flow.marks.contains(Marks::HEARD) && session.is_amid_message(&flow.connection);
        let Some(mut waited) = session
            .waited(now)
            .filter(|_| !waits_for_turn && !is_moving)
        else {
            return;
        };
        // A paced sender may leave any one stream idle for long, but it answers a close at once.
        if group.script.receives_stream()
            && flow.connection.was_established()
            && self.team.run.scenario.load.bandwidth.is_some()
        {
            waited = waited.min((now - self.timeline.closing_since).as_micros() as u64);
        }
        if waited > group.patience {
            let counters = &mut group.stats.counters;
            counters.connections_overdue += 1;
            counters.transactions_overdue += u64::from(session.transaction_age(now).is_some());
        }
    }
}
