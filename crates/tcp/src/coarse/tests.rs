use super::*;

#[test]
fn values_keep_their_order_and_eleven_bits() {
    let values = (0..32).flat_map(|bit| [1u32 << bit, (1 << bit) + ((1 << bit) - 1)]);
    let values: Vec<_> = values.collect();
    assert!(values.is_sorted_by_key(|&value| Coarse::new(value)));
    for value in values {
        let coarse = Coarse::new(value);
        assert!(value - coarse.get() <= value / 2048);
        assert!(coarse.exceeds(coarse.get() - 1) && !coarse.exceeds(coarse.get()));
    }
}
