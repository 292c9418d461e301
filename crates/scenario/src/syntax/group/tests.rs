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
