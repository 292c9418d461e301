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
mod tests {
    use super::*;

    /// The dates are RFC 3339 5.8's, and the seconds are from GNU date.
    #[test]
    fn a_date_is_the_same_in_any_zone_and_as_unix_seconds() {
        for (text, millis) in [
            ("1985-04-12T23:20:50.52Z", 482_196_050_520),
            ("482196050.52", 482_196_050_520),
            ("1996-12-19T16:39:57-08:00", 851_042_397_000),
            ("1996-12-20 00:39:57z", 851_042_397_000),
            ("851042397", 851_042_397_000),
            ("@851042397.0000000001", 851_042_397_000),
        ] {
            let expected = UNIX_EPOCH + Duration::from_millis(millis);
            assert_eq!(date(text), Ok(expected), "{text}");
            assert_eq!(date(&rfc3339(expected)), Ok(expected));
        }
    }

    #[test]
    fn what_is_no_date_is_refused_with_the_cure() {
        for (text, cure) in [
            ("2031-05-17T09:30:00", "add Z for UTC"),
            ("2031-02-30T09:30:00Z", "is not a date"),
            ("09:30", "is not a date"),
            ("30s", "is not a date"),
            ("-5", "is not a date"),
            ("", "is not a date"),
            ("1937-01-01T12:00:27.87+00:20", "1970 to 9999"),
            ("1936776600000", "counts seconds"),
            ("99999999999999999999999.9", "counts seconds"),
        ] {
            let message = date(text).unwrap_err();
            assert!(message.contains(cure), "{text}: {message}");
        }
    }

    #[test]
    fn shards_are_numbered_from_one() {
        assert_eq!(shard("2 / 4"), Ok(Shard { index: 2, count: 4 }));
        for (text, cure) in [
            ("0/4", "from 1/4 to 4/4"),
            ("5/4", "from 1/4 to 4/4"),
            ("1/0", "from 1 to 4096"),
            ("1/4097", "from 1 to 4096"),
            ("2", "I/N"),
            ("-1/2", "I/N"),
            ("1/2/3", "I/N"),
        ] {
            let message = shard(text).unwrap_err();
            assert!(message.contains(cure), "{text}: {message}");
        }
    }
}
