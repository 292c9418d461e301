//! The line a second.

use std::time::Duration;

use freshet_stats::{Phase, Progress, Snapshot};

use crate::figures::{bit_rate, ratio, rounded};

/// Turns running totals into what happened since the last line.
#[derive(Default)]
pub struct Ticker {
    last: Option<(Duration, Snapshot)>,
}

impl Ticker {
    /// Describes the client if there is one. The first line comes with the columns' names.
    pub fn line(&mut self, progress: &Progress) -> String {
        let now = progress.client.or(progress.server).unwrap_or_default();
        let last = self.last.replace((progress.elapsed, now));
        let (then, earlier) = last.unwrap_or_default();
        let seconds = progress.elapsed.saturating_sub(then).as_secs_f64();
        let rate = |count: u64| ratio(count as f64, seconds);
        let new = &now.counters - &earlier.counters;
        let line = columns([
            &format!("{:.0}s", progress.elapsed.as_secs_f64()),
            phase_name(progress.phase),
            &rounded(now.established as f64),
            &rounded(rate(new.connections_established)),
            &rounded(rate(new.transactions)),
            &bit_rate(rate(new.goodput_bytes()) * 8.0),
            &rounded(rate(new.packets_sent)),
            &rounded(new.retransmits as f64),
            &rounded(new.connections_failed as f64),
            &rounded(now.drops.saturating_sub(earlier.drops) as f64),
        ]);
        let names = [
            "time", "phase", "conns", "conn/s", "trans/s", "goodput", "tx pps", "retx", "failed",
            "drops",
        ];
        match last {
            Some(_) => line,
            None => format!("{}\n{line}", columns(names)),
        }
    }
}

fn columns([time, phase, a, b, c, goodput, d, e, f, g]: [&str; 10]) -> String {
    format!("{time:>5} {phase:9} {a:>6} {b:>6} {c:>7} {goodput:>12} {d:>7} {e:>6} {f:>6} {g:>6}")
}

pub fn phase_name(phase: Phase) -> &'static str {
    match phase {
        Phase::Init => "init",
        Phase::RampUp => "ramp-up",
        Phase::Sustain => "sustain",
        Phase::RampDown => "ramp-down",
        Phase::Finished => "finished",
    }
}
