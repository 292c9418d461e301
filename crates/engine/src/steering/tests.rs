use super::*;

#[test]
fn a_short_key_or_a_table_for_other_workers_is_not_trusted() {
    assert!(Rss::new(&[7; 40], &[0, 1], 2).is_some());
    assert!(Rss::new(&[7; 39], &[0, 1], 2).is_none());
    for table in [&[][..], &[0, 0], &[0, 1, 2]] {
        assert!(Rss::new(&[7; 40], table, 2).is_none(), "{table:?}");
    }
}
