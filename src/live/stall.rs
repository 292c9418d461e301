//! Gives an end to a run that has no duration and whose peer has stopped answering.

use std::time::Duration;

use freshet_base::figures;
use freshet_base::stats::Counters;
use freshet_scenario::{Population, Role, Scenario};
use freshet_stats::Progress;

/// How much longer than any of the client's own timers a run may stand still.
const MARGIN: Duration = Duration::from_secs(5);
/// Random arrivals seldom leave a gap of this many intervals.
const LONGEST_GAP: f64 = 10.0;

#[derive(Debug, Default)]
pub struct Stall {
    /// The work done when that last changed, and the time then.
    last: (u64, Duration),
    /// When the workers last came back from being stopped.
    excused: Duration,
    /// Why the run must end, once it must.
    pub note: Option<String>,
}

impl Stall {
    /// The peer is not to blame for the time before `until`.
    pub fn excuse(&mut self, until: Duration) {
        self.excused = self.excused.max(until);
    }

    /// Takes in a second's totals. Returns whether the run must end.
    pub fn watch(&mut self, scenario: &Scenario, progress: &Progress) -> bool {
        let Some(client) = progress
            .client
            .filter(|_| scenario.phases.sustain.is_none())
        else {
            return false;
        };
        let (counters, now) = (&client.counters, progress.elapsed);
        let is_waiting = counters.connections_open() > 0 && !is_paced(scenario, counters, now);
        if work(counters) != self.last.0 || !is_waiting {
            self.last = (work(counters), now);
        }
        let still = now.saturating_sub(self.last.1.max(self.excused));
        if self.note.is_none() && still.as_secs_f64() >= patience(scenario) {
            self.note = Some(format!(
                "the run was ended because nothing had moved for {}: the peer left {} waiting. \
                 Check that it runs the same workload, or give --duration to wait longer",
                figures::time(still),
                figures::counted(counters.connections_open(), "connection"),
            ));
        }
        self.note.is_some()
    }
}

/// A count that rises with any progress. Retransmission counts, because TCP ends that itself.
fn work(counters: &Counters) -> u64 {
    counters.goodput_bytes()
        + counters.datagrams_sent
        + counters.connections_opened
        + counters.connections_established
        + counters.connections_completed
        + counters.connections_failed
        + counters.retransmits
        + counters.syn_retransmits
}

/// Whether the ramp-up or `bandwidth` may be what holds the client back. A datagram is paid for
/// whether or not it is confirmed.
fn is_paced(scenario: &Scenario, counters: &Counters, now: Duration) -> bool {
    let bits = (counters.goodput_bytes() + counters.datagram_bytes_sent) as f64 * 8.0;
    let paid_for = (scenario.load.bandwidth).map_or(0.0, |rate| bits / rate as f64);
    now.as_secs_f64() < scenario.phases.ramp_up.as_secs_f64() + paid_for
}

/// In seconds.
fn patience(scenario: &Scenario) -> f64 {
    let longest_wait = |it: &Population| {
        let protocol = &it.workload.protocol;
        let (think, timeout) = (
            protocol.longest_pause(),
            protocol.timeout().unwrap_or_default(),
        );
        think + it.tcp.max_rto.max(it.tcp.fin_wait).max(timeout)
    };
    let clients = (scenario.populations.iter()).filter(|it| it.role() == Role::Client);
    let wait = clients.map(longest_wait).max().unwrap_or_default();
    let rates = [scenario.load.rate, scenario.load.request_rate];
    let gap: f64 = rates
        .into_iter()
        .flatten()
        .map(|rate| LONGEST_GAP / rate)
        .sum();
    (wait + MARGIN).as_secs_f64() + gap
}

#[cfg(test)]
mod tests;
