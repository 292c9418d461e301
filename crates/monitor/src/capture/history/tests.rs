use super::*;

#[test]
fn offsets_go_on_where_sequence_numbers_wrap() {
    let stream = Stream {
        first: Some(Seq(u32::MAX - 9)),
        end: (3 << 32) + 5,
    };
    assert_eq!(stream.offset(Seq(0)), (3 << 32) + 10);
    assert_eq!(stream.offset(Seq(u32::MAX - 19)), (3 << 32) - 10);
}
