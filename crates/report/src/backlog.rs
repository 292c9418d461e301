//! Whether an open loop's connections, or its requests, were piling up when its sustain phase ended.
//!
//! A peer that keeps up has the rate times a connection's lifetime in hand (Little's law). One that
//! does not has more each second, even if a long ramp-down then lets it finish them all.

use std::time::Duration;

use freshet_base::stats::Counters;
use freshet_scenario::Latency;
use freshet_stats::Second;

use super::demand::Demand;
use super::load::SLACK;
use super::side::{Side, timed};
use super::tls;

/// A connection may take this many times as long as the first did, and then these seconds more.
const SLOWER: f64 = 1.25;
const JITTER: f64 = 0.025;
/// A connection that takes more than this share of the run leaves no rate to be seen.
const LONGEST_LIFE: f64 = 0.75;
/// A backlog of fewer seconds' load, which has only just appeared, is a pause of the peer's.
const PAUSE: f64 = 0.5;

/// The connections that had piled up, or zero. `first_lifetime` is that of the first to complete.
pub fn queued(
    demand: &Demand,
    side: &Side,
    series: &[Second],
    first_lifetime: Option<Duration>,
) -> u64 {
    let Some(rate) = demand.rate else {
        return 0;
    };
    let sustain = &side.sustain;
    let end = demand.ramp_up + sustain.seconds;
    let lasts = demand.connections_last(side);
    // `sustained` is what the phase had counted by then.
    let pending = |open: u64, established: u64, sustained: &Counters| match lasts {
        true => (open.saturating_sub(established) + tls::under_way(side, sustained)) as f64,
        false => open as f64,
    };
    let (designed, lifetime) = match lasts {
        true => {
            let least = |kind| {
                side.details
                    .latency(kind)
                    .map_or(0.0, |it| it.min as f64 / 1e6)
            };
            (0.0, least(Latency::Connect) + least(Latency::TlsHandshake))
        }
        false => {
            let first = first_lifetime.map_or(0.0, |it| it.as_secs_f64());
            (demand.lifetime, first.max(demand.lifetime))
        }
    };
    let usual = rate * (SLOWER * lifetime).min(LONGEST_LIFE * end);
    // More than chance and `seconds` of the slack can add to `level`.
    let exceeds = |count: f64, level: f64, seconds: f64| {
        let level = level + rate * JITTER;
        count > level + 3.0 * level.sqrt() + demand.workers() as f64 + SLACK * rate * seconds
    };
    let last = pending(
        sustain.connections_open_at_end,
        sustain.connections_at_end,
        &sustain.counters,
    );

    let (mut so_far, mut sustained) = (Counters::default(), Counters::default());
    let mut earlier = Vec::new();
    for (_, until, second) in timed(series) {
        let Some(client) = &second.client else { break };
        let until = until - demand.start;
        so_far += &client.counters;
        if until > demand.ramp_up {
            sustained += &client.counters;
        }
        if until >= demand.ramp_up && until <= end - PAUSE {
            let count = pending(so_far.connections_open(), client.established, &sustained);
            earlier.push((until, count));
        }
    }
    let halfway = earlier
        .iter()
        .rfind(|it| it.0 <= end - sustain.seconds / 2.0);
    let is_steady = halfway.is_some_and(|&(then, count)| !exceeds(last, count, end - then));
    let is_pause = last - usual <= rate * PAUSE
        && (earlier.last()).is_some_and(|it| it.1 - usual <= (last - usual) / 4.0);
    match exceeds(last, usual, end) && !is_steady && !is_pause {
        true => (last - rate * designed) as u64,
        false => 0,
    }
}

/// Under a request rate, the transactions in progress that had piled up, or zero.
pub fn queued_requests(demand: &Demand, side: &Side, series: &[Second]) -> u64 {
    let (Some(rate), sustain) = (demand.request_rate, &side.sustain) else {
        return 0;
    };
    let least = (side.details.latency(Latency::Transaction)).map_or(0.0, |it| it.min as f64 / 1e6);
    let open = sustain.transactions_open_at_end as f64;
    let exceeds = |count: f64, level: f64, seconds: f64| {
        count > level + 3.0 * open.sqrt() + rate * (JITTER + SLACK * seconds)
    };
    // Slow answers alone keep many in progress, so they must also have grown in the second half.
    let end = demand.start + demand.ramp_up + sustain.seconds;
    let (mut growth, mut seconds) = (0.0, 0.0);
    for (from, until, second) in timed(series) {
        if let Some(client) = &second.client
            && from
                >= (end - sustain.seconds / 2.0)
                    .floor()
                    .max(end - sustain.seconds)
            && until <= end + JITTER
        {
            let ended = client.counters.transactions + client.counters.transactions_unfinished;
            growth += client.asked.request_rate.unwrap_or(0.0) * second.span - ended as f64;
            seconds += second.span;
        }
    }
    let is_steady = seconds > 0.0 && !exceeds(growth, 0.0, seconds);
    match exceeds(open, rate * SLOWER * least, sustain.seconds) && !is_steady {
        true => (open - rate * least) as u64,
        false => 0,
    }
}
