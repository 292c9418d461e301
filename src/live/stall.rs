//! Gives an end to a run that has no duration and whose peer has stopped answering.

use std::time::Duration;

use freshet_base::figures;
use freshet_base::stats::Counters;
use freshet_scenario::{Population, Protocol, Role, Scenario};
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
        + counters.connections_opened
        + counters.connections_established
        + counters.connections_completed
        + counters.connections_failed
        + counters.retransmits
        + counters.syn_retransmits
}

/// Whether the ramp-up or `bandwidth` may be what holds the client back.
fn is_paced(scenario: &Scenario, counters: &Counters, now: Duration) -> bool {
    let bits = counters.goodput_bytes() as f64 * 8.0;
    let paid_for = (scenario.load.bandwidth).map_or(0.0, |rate| bits / rate as f64);
    now.as_secs_f64() < scenario.phases.ramp_up.as_secs_f64() + paid_for
}

/// In seconds.
fn patience(scenario: &Scenario) -> f64 {
    let longest_wait = |it: &Population| {
        let (think, timeout) = match &it.workload.protocol {
            Protocol::Rr(it) | Protocol::Http(it, _) => (it.think, it.timeout.unwrap_or_default()),
            Protocol::Bulk { .. } => Default::default(),
        };
        think + it.tcp.max_rto.max(it.tcp.fin_wait).max(timeout)
    };
    let clients = (scenario.populations.iter()).filter(|it| it.role() == Role::Client);
    let wait = clients.map(longest_wait).max().unwrap_or_default();
    let gap = scenario.load.rate.map_or(0.0, |rate| LONGEST_GAP / rate);
    (wait + MARGIN).as_secs_f64() + gap
}

#[cfg(test)]
mod tests {
    use freshet_stats::{Phase, Snapshot};

    use super::*;

    /// The second in which a run is ended, if its one connection moves 1 kB and then nothing.
    fn ended_at(flags: &str) -> Option<u64> {
        ended_by(Stall::default(), flags)
    }

    fn ended_by(mut stall: Stall, flags: &str) -> Option<u64> {
        let line = format!("loopback --workload rr --requests 2 --total 1 {flags}");
        let scenario = freshet_scenario::scenario_from_args(line.split_whitespace()).unwrap();
        let mut client = Snapshot::default();
        (
            client.counters.connections_opened,
            client.counters.bytes_acked,
        ) = (1, 1000);
        (1..1000).find(|&second| {
            let progress = Progress {
                elapsed: Duration::from_secs(second),
                phase: Phase::Sustain,
                client: Some(client),
                server: None,
            };
            stall.watch(&scenario, &progress)
        })
    }

    #[test]
    fn only_a_wait_that_the_scenario_does_not_explain_ends_a_run() {
        assert_eq!(ended_at(""), Some(66));
        assert_eq!(ended_at("--think 100s"), Some(166));
        assert_eq!(ended_at("--timeout 200s"), Some(206));
        assert_eq!(ended_at("--bandwidth 40"), Some(264));
        assert_eq!(ended_at("--duration 1h"), None);
    }

    #[test]
    fn the_peer_is_not_blamed_for_time_in_which_the_process_was_stopped() {
        let mut stall = Stall::default();
        stall.excuse(Duration::from_secs(500));
        assert_eq!(ended_by(stall, ""), Some(565));
    }
}
