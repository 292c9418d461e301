use super::*;

const NOTICE: Duration = Duration::from_millis(2);
const HOUR: Duration = Duration::from_secs(3600);

#[test]
fn a_date_that_was_missed_starts_the_load_at_once_and_says_how_late() {
    let (wait, note) = Appointment(SystemTime::now() - HOUR).keep(NOTICE);
    assert_eq!(wait, NOTICE);
    assert!(note.unwrap().starts_with("The load started 36"));
}

#[test]
fn a_date_ahead_is_waited_for() {
    let appointment = Appointment(SystemTime::now() + HOUR);
    let (wait, note) = appointment.keep(NOTICE);
    assert!(!appointment.is_near() && note.is_none());
    assert!((HOUR / 2..=HOUR).contains(&wait));
}
