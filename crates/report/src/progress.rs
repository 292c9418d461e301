//! The line per second.

use std::time::Duration;

use freshet_scenario::{Latency, Scenario, Transport};
use freshet_stats::{Phase, Progress, Second, Snapshot, is_unconfirmed, lost_share};

use crate::figures::{bit_rate, micros, percent, ratio, rounded};

/// Turns running totals into what happened since the last line.
pub struct Ticker {
    has_tcp: bool,
    has_udp: bool,
    has_tls: bool,
    /// The medians of the last record.
    jitter: Option<u64>,
    handshake: Option<u64>,
    last: Option<(Duration, Snapshot)>,
}

/// Its name, its width and its cell.
type Column = (&'static str, usize, String);

impl Ticker {
    pub fn new(scenario: &Scenario) -> Self {
        let all = scenario.populations.iter();
        let leading = all.filter(|it| it.role() == scenario.leading_role());
        let uses = |transport| leading.clone().any(|it| it.uses(transport));
        Self {
            has_tcp: uses(Transport::Tcp),
            has_udp: uses(Transport::Udp),
            has_tls: leading.clone().any(|it| it.workload.tls.is_some()),
            jitter: None,
            handshake: None,
            last: None,
        }
    }

    /// Takes the record of the second that the next line is about.
    pub fn note(&mut self, second: &Second) {
        let median = |kind: Latency| Some(second.leading()?.latency_us.get(kind.name())?.p50);
        (self.jitter, self.handshake) = (median(Latency::Jitter), median(Latency::TlsHandshake));
    }

    /// Describes the client if there is one. The first line comes with the columns' names.
    pub fn line(&mut self, progress: &Progress) -> String {
        let now = progress.client.or(progress.server).unwrap_or_default();
        let last = self.last.replace((progress.elapsed, now));
        let (then, earlier) = last.unwrap_or_default();
        let columns = self.columns(&now, &earlier, progress.elapsed.saturating_sub(then));
        let time = format!("{:.0}s", progress.elapsed.as_secs_f64());
        let mut names = format!("{:>5} {:9}", "time", "phase");
        let mut line = format!("{time:>5} {:9}", phase_name(progress.phase));
        for (name, width, cell) in columns {
            names += &format!(" {name:>width$}");
            line += &format!(" {cell:>width$}");
        }
        match last {
            Some(_) => line,
            None => format!("{names}\n{line}"),
        }
    }

    fn columns(&self, now: &Snapshot, earlier: &Snapshot, span: Duration) -> Vec<Column> {
        let rate = |count: u64| ratio(count as f64, span.as_secs_f64());
        let count = |count: u64| rounded(count as f64);
        let known = |cell: Option<String>| cell.unwrap_or("-".into());
        let time = |median: Option<u64>| known(median.map(|it| micros(it as f64)));
        let new = &now.counters - &earlier.counters;
        let goodput = bit_rate(rate(new.goodput_bytes()) * 8.0);
        let goodput = (!is_unconfirmed(&now.counters)).then_some(goodput);
        let mut columns = vec![
            ("conns", 6, count(now.established)),
            ("conn/s", 6, rounded(rate(new.connections_established))),
            ("trans/s", 7, rounded(rate(new.transactions))),
            ("goodput", 12, known(goodput)),
        ];
        if self.has_tcp {
            columns.extend([
                ("tx pps", 7, rounded(rate(new.packets_sent))),
                ("retx", 6, count(new.retransmits)),
            ]);
        }
        if self.has_tls {
            columns.extend([
                ("tls/s", 6, rounded(rate(new.tls_handshakes))),
                ("tls p50", 7, time(self.handshake)),
            ]);
        }
        if self.has_udp {
            // A loss is counted later than an arrival, so one second's own share would mislead.
            let share = lost_share(&now.counters);
            columns.extend([
                ("sent", 6, count(new.datagrams_sent)),
                ("recvd", 6, count(new.datagrams_received)),
                ("lost", 6, known(share.map(|_| count(new.datagrams_lost)))),
                ("loss", 6, known(share.map(percent))),
                ("reord", 5, count(new.datagrams_reordered)),
                ("dup", 5, count(new.datagrams_duplicated)),
                ("jitter", 7, time(self.jitter)),
            ]);
        }
        columns.extend([
            ("failed", 6, count(new.connections_failed)),
            ("drops", 6, count(now.drops.saturating_sub(earlier.drops))),
        ]);
        columns
    }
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
