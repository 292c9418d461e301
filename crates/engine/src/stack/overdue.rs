//! Work that a client has waited too long for: by its timeout, or when the run ends.

use freshet_app::{Application, Ending};
use freshet_base::stats::Failure;
use freshet_scenario::Role;
use freshet_tcp::State;

use super::{Connections, End, Stack};
use crate::device::Device;
use crate::flow::Marks;
use crate::population::Population;

/// No shorter wait is overdue, in microseconds. A peer may delay an ACK so long (RFC 9293 3.8.6.3).
pub(crate) const LEAST_PATIENCE: u64 = 500_000;

impl<D: Device> Connections<'_, D> {
    /// The fewest microseconds in which this connection could reach its timeout.
    #[inline(always)]
    fn time_left(&self, id: u32) -> Option<u64> {
        let timeout = self.population.workload.timeout_micros?;
        let flow = &self.flows[id];
        let session = flow
            .stage
            .session()
            .filter(|_| flow.marks.contains(Marks::LIVE))?;
        let age = session.transaction_age(&self.resources.now)?;
        Some(timeout.saturating_sub(age.saturating_sub(self.resources.side.lateness(id).into())))
    }

    /// Makes its timer fire by the earliest that it could time out. Only firing moves a timer
    /// later, so the transactions in between need do nothing for their timeout.
    #[inline(always)]
    pub(super) fn watch_timeout(&mut self, id: u32) {
        if let Some(left) = self.time_left(id) {
            self.flows
                .arm_by(id, self.resources.now.tick_after(left.max(1)));
        }
    }

    #[inline(always)]
    pub(super) fn timed_out(&self, id: u32) -> Option<Failure> {
        (self.time_left(id)? == 0).then(|| match self.flows[id].connection.was_established() {
            true => Failure::ResponseTimeout,
            false => Failure::ConnectTimeout,
        })
    }
}

impl<D: Device> Stack<D> {
    /// Whether this is a handshake that is not worth retrying: the run has been interrupted, or is
    /// ending with no sign of a peer.
    #[inline]
    pub fn is_abandoning(&self, id: u32) -> bool {
        let (state, ending) = (self.flows[id].connection.state(), self.resources.ending);
        let is_unanswered = |it: &Population| it.stats.counters.connections_established == 0;
        ending != Ending::NotYet
            && matches!(state, State::SynSent | State::SynReceived)
            && (ending == Ending::Now || self.populations.iter().all(is_unanswered))
    }

    /// Allows each population twice the longest wait that it has seen end.
    pub fn fix_patience(&mut self) {
        for population in &mut self.populations {
            let longest = population.stats.latency.longest_wait();
            population.patience = LEAST_PATIENCE.max(2 * longest);
        }
    }

    /// The run has ended before this connection did, if it is live.
    #[cold]
    pub fn end_unfinished(&mut self, id: u32) {
        if self.flows[id].marks.contains(Marks::UDP) {
            self.connections_with(id).end_datagrams(id, End::Unfinished);
        } else if self.flows[id].marks.contains(Marks::LIVE) {
            self.count_if_overdue(id);
            self.activate(id).end(End::Unfinished);
        }
    }

    /// Tells a connection that has stalled from one that was merely in flight.
    fn count_if_overdue(&mut self, id: u32) {
        let mut it = self.activate(id);
        let waits_for_tls = it.with_tls(false, |tls| tls.waits_for_itself()) == Some(true);
        let (holds_back_all, is_amid_message) = it
            .with_own_socket(|session, socket, _| {
                let connection = &*socket.connection;
                (
                    connection.holds_back_all(),
                    session.is_amid_message(connection),
                )
            })
            .unwrap_or_default();
        let (flow, now) = (&self.flows[id], &self.resources.now);
        let population = &mut self.populations[usize::from(flow.population)];
        let (Role::Client, Some(session)) = (self.resources.role, flow.stage.session()) else {
            return;
        };
        let waits_for_turn =
            waits_for_tls || (flow.marks.contains(Marks::QUEUED) && holds_back_all);
        let is_moving = flow.marks.contains(Marks::HEARD) && is_amid_message;
        let Some(mut waited) = (session.waited(now)).filter(|_| !waits_for_turn && !is_moving)
        else {
            return;
        };
        // A paced sender may leave any one stream idle for long, but it answers a close at once.
        if population.workload.receives_stream()
            && flow.connection.was_established()
            && self.is_paced
        {
            waited = waited.min((now.time() - self.closing_since).as_micros() as u64);
        }
        if waited > population.patience {
            let counters = &mut population.stats.counters;
            counters.connections_overdue += 1;
            counters.transactions_overdue += u64::from(session.transaction_age(now).is_some());
        }
    }
}
