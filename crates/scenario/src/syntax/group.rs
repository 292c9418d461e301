//! What lines up a group of machines: a shard and a date.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use chrono::{DateTime, SecondsFormat, Utc};

use super::{Parsed, quote};
use crate::Shard;

/// The end of the year 9999, in Unix seconds.
const LAST_SECOND: u64 = 253_402_300_799;

/// `I/N`.
pub fn shard(text: &str) -> Parsed<Shard> {
    let number = |text: &str| text.trim().parse::<u32>().ok();
    let numbers = text.split_once('/');
    let shown = quote(text);
    match numbers.and_then(|(index, count)| number(index).zip(number(count))) {
        None => Err(format!("{shown} is not of the form I/N, such as 2/4")),
        Some((_, count)) if !(1..=Shard::MAX_COUNT).contains(&count) => Err(format!(
            "{shown}: there may be from 1 to {} shards",
            Shard::MAX_COUNT
        )),
        Some((index, count)) if !(1..=count).contains(&index) => Err(format!(
            "there is no shard {shown}: they are numbered from 1/{count} to {count}/{count}"
        )),
        Some((index, count)) => Ok(Shard { index, count }),
    }
}

/// RFC 3339, or Unix seconds with or without a fraction.
pub fn date(text: &str) -> Parsed<SystemTime> {
    let shown = quote(text);
    let date = match (unix_time(text), DateTime::parse_from_rfc3339(text)) {
        (Some(since_epoch), _) => Some(since_epoch),
        (_, Ok(date)) => SystemTime::from(date).duration_since(UNIX_EPOCH).ok(),
        _ if DateTime::parse_from_rfc3339(&format!("{text}Z")).is_ok() => {
            return Err(format!(
                "{shown} is ambiguous: machines may be in different time zones; \
                 add Z for UTC, or an offset such as +02:00"
            ));
        }
        _ => {
            return Err(format!(
                "{shown} is not a date and time, such as 2031-05-17T09:30:00Z, or Unix seconds, \
                 such as $(date -d '30 seconds' +%s)"
            ));
        }
    };
    let date = date.filter(|since_epoch| since_epoch.as_secs() <= LAST_SECOND);
    date.map(|since_epoch| UNIX_EPOCH + since_epoch)
        .ok_or_else(|| {
            format!("{shown} is not in the years 1970 to 9999: a number counts seconds, not less")
        })
}

fn unix_time(text: &str) -> Option<Duration> {
    let text = text.strip_prefix('@').unwrap_or(text);
    let (seconds, fraction) = text.split_once('.').unwrap_or((text, "0"));
    let is_number = |it: &str| !it.is_empty() && it.bytes().all(|byte| byte.is_ascii_digit());
    if !is_number(seconds) || !is_number(fraction) {
        return None;
    }
    let nanoseconds = format!("{fraction:0<9.9}").parse().ok()?;
    let seconds = seconds.parse().unwrap_or(u64::MAX);
    Some(Duration::new(seconds, nanoseconds))
}

/// In UTC, with as many decimals as it takes, so that [`date`] reads it back exactly.
pub fn rfc3339(date: SystemTime) -> String {
    DateTime::<Utc>::from(date).to_rfc3339_opts(SecondsFormat::AutoSi, true)
}

#[cfg(test)]
mod tests;
