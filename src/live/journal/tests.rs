use super::*;

#[test]
fn a_reader_gets_every_entry_in_order_however_many_there_are() {
    const ENTRIES: u32 = 200_000;
    let journal = Journal::new();
    std::thread::scope(|scope| {
        scope.spawn(|| (0..ENTRIES).fold(&journal, Journal::push));
        let (mut unread, mut expected) = (&journal, 0);
        while expected < ENTRIES {
            if let Some((&entry, rest)) = unread.first() {
                assert_eq!(entry, expected);
                (unread, expected) = (rest, expected + 1);
            }
        }
        assert!(unread.first().is_none());
    });
}
