use super::*;

const NOTICE: Duration = Duration::from_millis(2);
const HOUR: Duration = Duration::from_secs(3600);

#[test]
fn a_date_that_was_missed_starts_the_load_at_once_and_says_how_late() {
    let (wait, note) = StartTime(SystemTime::now() - HOUR).keep(NOTICE);
    assert_eq!(wait, NOTICE);
    assert!(note.unwrap().starts_with("The load started 36"));
}

#[test]
fn a_date_ahead_is_waited_for() {
    let start_time = StartTime(SystemTime::now() + HOUR);
    let (wait, note) = start_time.keep(NOTICE);
    assert!(!start_time.is_near() && note.is_none());
    assert!((HOUR / 2..=HOUR).contains(&wait));
}
