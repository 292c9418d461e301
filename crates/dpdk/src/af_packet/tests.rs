use super::*;

#[test]
fn a_block_is_whole_pages_of_any_size_and_fits_the_shortest_ring() {
    for page in [4 << 10, 16 << 10, 64 << 10] {
        assert_eq!(SLOT * slots_in_block(page) % page, 0);
        assert!(slots_in_block(page) <= 512);
    }
}
