//! What became of the work that was begun, in figures and in words.

use freshet_stats::is_unconfirmed;

use super::datagrams;
use super::demand::Demand;
use super::side::{Counts, Side};
use crate::figures::{bytes, counted, exact, list};

/// Connections that were left open, and were not merely in flight. Where they were piling up,
/// that is all of them.
pub fn overdue(side: &Side) -> u64 {
    let counters = &side.totals.counters;
    match side.sustain.connections_queued {
        0 => counters.connections_overdue,
        _ => counters.connections_open(),
    }
}

/// Those of them that were waiting for a transaction, and not only for a close.
pub fn overdue_transactions(side: &Side) -> u64 {
    let counters = &side.totals.counters;
    let only_closing = (counters.connections_overdue).saturating_sub(counters.transactions_overdue);
    overdue(side).saturating_sub(only_closing)
}

/// Connections that failed or were overdue.
pub fn lost(side: &Side) -> u64 {
    side.totals.counters.connections_failed + overdue(side)
}

fn commonest(counts: &Counts) -> Option<(&str, u64)> {
    let most = counts.iter().max_by_key(|it| it.1).filter(|it| *it.1 > 0);
    most.map(|(name, count)| (name.as_str(), *count))
}

/// What a client never did, though it was meant to. A signal may come before it has had the time.
pub fn nothing_done(
    demand: &Demand,
    side: &Side,
    server: Option<&Side>,
    interrupted: bool,
) -> Option<&'static str> {
    let counters = &side.totals.counters;
    let was_in_flight = 2 * lost(side) < counters.connections_opened;
    if counters.connections_established == 0 {
        Some("no connection was established")
    } else if counters.transactions > 0 || (interrupted && was_in_flight) {
        None
    } else if demand.streams {
        let may_have_arrived = was_in_flight
            && counters.transactions_unfinished == 0
            && datagrams::has_unchecked(side)
            && !datagrams::none_arrived(side, server);
        (counters.goodput_bytes() == 0 && !may_have_arrived).then_some("no payload was delivered")
    } else {
        let was_under_way = was_in_flight && !has_moved_little(counters.goodput_bytes(), side);
        (demand.transacts && !was_under_way).then_some("no transaction was completed")
    }
}

/// Whether `bytes` are no more than a segment for each connection, of a size that crosses any path
/// (RFC 9293 3.7.1).
pub fn has_moved_little(bytes: u64, side: &Side) -> bool {
    bytes / 536 <= side.totals.counters.connections_established
}

/// Sentences on what was completed, and on all that was not.
pub fn outcome(side: &Side) -> Vec<String> {
    let counters = &side.totals.counters;
    let connections = format!(
        "{} of {}",
        exact(counters.connections_completed),
        counted(counters.connections_opened, "connection")
    );
    let completed = match counters.transactions + counters.transactions_unfinished {
        0 if is_unconfirmed(counters) => format!("Completed: {connections}."),
        0 => format!(
            "Completed: {connections}, with {} of payload.",
            bytes(counters.goodput_bytes())
        ),
        _ => format!(
            "Completed: {connections} and {}.",
            counted(counters.transactions, "transaction")
        ),
    };
    let troubles = [
        failed(side),
        left_open(side),
        unanswered(side),
        unexpected(side),
    ];
    std::iter::once(completed)
        .chain(troubles.into_iter().flatten())
        .collect()
}

/// Sentences on what went wrong within a step.
pub fn troubles(side: &Side) -> impl Iterator<Item = String> {
    [failed(side), unanswered(side), unexpected(side)]
        .into_iter()
        .flatten()
}

/// Whether anything failed, was lost, was overdue or had an unexpected status.
pub fn is_troubled(side: &Side) -> bool {
    lost(side) > 0
        || side.totals.counters.datagrams_lost > 0
        || side.details.unexpected_responses() > 0
}

fn were(count: u64, noun: &str) -> String {
    let verb = if count == 1 { "was" } else { "were" };
    format!("{} {verb}", counted(count, noun))
}

fn failed(side: &Side) -> Option<String> {
    let failed = side.totals.counters.connections_failed;
    let (reason, most) = commonest(&side.details.failures)?;
    let how = match most == failed {
        true => "as",
        false => "most often as",
    };
    Some(format!(
        "{} failed, {how} {reason}.",
        counted(failed, "connection")
    ))
}

fn left_open(side: &Side) -> Option<String> {
    let open = side.totals.counters.connections_open();
    let left = were(open, "connection");
    (open > 0).then(|| match overdue(side) {
        0 => format!("{left} cut off by the end of the run."),
        all if all == open => format!("{left} left open and overdue."),
        some => format!("{left} left open, {} of them overdue.", exact(some)),
    })
}

fn unanswered(side: &Side) -> Option<String> {
    let count = side.totals.counters.transactions_unfinished;
    (count > 0).then(|| format!("{} never answered in full.", were(count, "request")))
}

fn unexpected(side: &Side) -> Option<String> {
    let count = side.details.unexpected_responses();
    (count > 0).then(|| {
        let all = counted(side.details.responses(), "response");
        format!(
            "{} of {all} had an unexpected status ({}).",
            exact(count),
            list(side.details.unexpected())
        )
    })
}
