use super::*;

#[test]
fn figures_are_rounded_to_three_digits_in_the_right_unit() {
    let rounded = [0.0, 0.012345, 9.996, 999.4, 999.6, 1_234_567.0].map(rounded);
    assert_eq!(rounded, ["0", "0.0123", "10", "999", "1k", "1.23M"]);
    assert_eq!(percent(0.00001), "0.001%");
    assert_eq!(memory(3 << 29), "1.5 GiB");
    let times = [90.0, 180.0, 5400.0].map(long_time);
    assert_eq!(times, ["90 s", "3 min", "1.5 h"]);
    assert_eq!(exact(1_000_000), "1,000,000");
}
