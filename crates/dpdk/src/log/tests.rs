use super::telling_line;

#[test]
fn the_first_complaint_is_quoted() {
    let log = "EAL: Detected CPU lcores: 2\n\
               tun_alloc(): Unable to open the device\n\
               EAL: Failed to attach device\n";
    let line = telling_line(log);
    assert_eq!(line, Some("tun_alloc(): Unable to open the device"));
}

#[test]
fn the_last_line_is_quoted_when_none_complains() {
    assert_eq!(telling_line("one\ntwo\n\n"), Some("two"));
    assert_eq!(telling_line("\n"), None);
}
